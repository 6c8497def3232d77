"""Models as plain data that JSON can hold. Reading one back runs no code of the file's."""

from typing import Any

from .amount import Amount
from .covariance import Covariance, Part, Product, total
from .trend import Trend


def amount_to_data(amount: Amount | None) -> Any:
    return None if amount is None else [amount.value, amount.units]


def amount_from_data(data: Any) -> Amount | None:
    if data is None:
        return None
    value, units = data
    return Amount(Amount.of(float(value), "A stored number").value, None if units is None else str(units))


def covariance_to_data(covariance: Covariance) -> Any:
    """A list of terms, each a list of factors."""
    return [[_part_to_data(part) for part in term.factors] for term in covariance.terms]


def covariance_from_data(data: Any) -> Covariance:
    terms = [tuple(map(_part_from_data, factors)) for factors in data]
    if not terms or not all(terms):
        raise ValueError("the covariance is empty")
    return total([factors[0] if len(factors) == 1 else Product(factors) for factors in terms])


def _part_to_data(part: Part) -> Any:
    numbers = {key: amount_to_data(amount) for key, amount in part._amounts.items()}
    return {"kind": type(part).__name__, "numbers": numbers, "options": dict(part._options)}


def _part_from_data(data: Any) -> Part:
    part = object.__new__(Part.kinds[data["kind"]])
    numbers = {key: amount_from_data(value) for key, value in data["numbers"].items()}
    part._set(numbers, {key: _frozen(value) for key, value in data["options"].items()})
    type(part)(**part._arguments())  # the constructor refuses what no model could hold
    return part


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def trend_to_data(trend: Trend) -> Any:
    return {**vars(trend), "period": [amount_to_data(period) for period in trend.period]}


def trend_from_data(data: Any) -> Trend:
    return Trend(**{**data, "period": [amount_from_data(period) for period in data["period"]]})
