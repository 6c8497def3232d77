"""Models as plain data that JSON can hold. Reading one back runs no code of the file's."""

import base64
import zlib
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..cf.missing import as_floats
from ..cf.variables import dequantified, units_in, variables_of
from ..model.amount import Amount
from ..model.covariance import Component, Covariance, product_of, sum_of
from ..model.operators import Combination, Operator
from ..model.parameters import Varying
from ..model.subjects import Coupled, Currents, Description, Field
from ..model.trend import Trend

Convert = Callable[[Any], Any]
_KEPT = (
    "units",
    "units_metadata",
    "calendar",
    "standard_name",
    "axis",
    "positive",
    "cartesian_axis",
    "_CoordinateAxisType",
)


def amount_to_data(amount: Amount | None) -> Any:
    return None if amount is None else [amount.value, amount.units]


def amount_from_data(data: Any) -> Amount | None:
    if data is None:
        return None
    value, units = data
    return Amount(Amount.of(float(value), "A stored number").value, None if units is None else str(units))


def covariance_to_data(covariance: Covariance, field: Convert) -> Any:
    """A list of terms, each a list of factors. `field` turns a DataArray into data."""
    return [[_part_to_data(part, field) for part in term.factors] for term in covariance.terms]


def covariance_from_data(data: Any, field: Convert) -> Covariance:
    terms = [tuple(_part_from_data(part, field) for part in factors) for factors in data]
    if not terms or not all(terms):
        raise ValueError("the covariance is empty")
    return sum_of([product_of(factors) for factors in terms])


def _part_to_data(part: Component, field: Convert) -> Any:
    numbers = {key: amount_to_data(amount) for key, amount in part._amounts.items()}
    options = {key: field(v.field) if isinstance(v, Varying) else v for key, v in part._options.items()}
    return {"kind": type(part).__name__, "numbers": numbers, "options": options}


def _part_from_data(data: Any, field: Convert) -> Component:
    part = object.__new__(Component.kinds[data["kind"]])
    numbers = {key: amount_from_data(value) for key, value in data["numbers"].items()}
    options = {
        k: Varying.of(field(v), k) if k.startswith("varying.") else _frozen(v)
        for k, v in data["options"].items()
    }
    part._set(numbers, options)
    type(part)(**part._arguments())  # the constructor refuses what no model could hold
    return part


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def description_to_data(description: Description, field: Convert) -> Any:
    data = dict(vars(description))
    if isinstance(description, Field):
        data |= {
            "name": str(description.name),
            "observe": {k: _operator_to_data(v) for k, v in description.observe.items()},
        }
    elif isinstance(description, Currents) and isinstance(description.divergent, Covariance):
        data["divergent"] = covariance_to_data(description.divergent, field)
    return {"kind": type(description).__name__, **data}


def description_from_data(data: Any, field: Convert) -> Description:
    if data["kind"] == "Field":
        observe = {name: _operator_from_data(terms) for name, terms in data["observe"].items()}
        return Field(data["name"], transform=data["transform"], observe=observe)
    if data["kind"] == "Coupled":
        return Coupled(tuple(data["names"]), tuple(data["wanted"]))
    divergent = (
        data["divergent"]
        if isinstance(data["divergent"], bool)
        else covariance_from_data(data["divergent"], field)
    )
    return Currents(
        **{**{key: value for key, value in data.items() if key != "kind"}, "divergent": divergent}
    )


def _operator_to_data(operator: Operator) -> Any:
    """A list of terms: a factor, a kind, and the constructor's arguments."""
    terms = []
    for factor, part in operator._terms:
        plain, named = part._arguments()
        terms.append(
            [
                amount_to_data(factor),
                type(part).__name__,
                plain,
                {k: amount_to_data(v) for k, v in named.items()},
            ]
        )
    return terms


def _operator_from_data(data: Any) -> Operator:
    terms = []
    for factor, kind, plain, named in data:
        part = Operator.kinds[kind](*plain, **{key: amount_from_data(value) for key, value in named.items()})
        terms.append((Amount.of(amount_from_data(factor), "A stored factor"), part))
    return terms[0][1] if len(terms) == 1 and terms[0][0] == Amount(1.0) else Combination(tuple(terms))


def trend_to_data(trend: Trend) -> Any:
    return {**vars(trend), "period": [amount_to_data(period) for period in trend.period]}


def trend_from_data(data: Any) -> Trend:
    return Trend(**{**data, "period": [amount_from_data(period) for period in data["period"]]})


def field_to_data(field: xr.DataArray) -> Any:
    variable = dequantified(field.variable)[0]
    values = as_floats(field.name, variable)
    values.attrs = variable.attrs | ({"units": unit} if (unit := units_in(field.name, variable)) else {})
    coords = {str(name): _variable_to_data(name, v) for name, v in variables_of(field).items() if v.ndim}
    return {"values": _variable_to_data(field.name, values), "coords": coords}


def field_from_data(data: Any) -> xr.DataArray:
    coords = {name: _variable_from_data(variable) for name, variable in data["coords"].items()}
    values = _variable_from_data(data["values"])
    return xr.DataArray(values, coords=coords, attrs=values.attrs)


def _variable_to_data(name: Hashable, variable: xr.Variable) -> Any:
    variable = dequantified(variable)[0].compute()
    variable.encoding = {}
    if getattr(variable.dtype, "tz", None):
        variable = xr.Variable(variable.dims, np.asarray(variable.data.tz_convert(None)), variable.attrs)
    if variable.dtype.kind == "M" or hasattr(variable.values.flat[0], "calendar"):
        variable = xr.coders.CFDatetimeCoder().encode(variable, name)
    elif variable.dtype.kind == "m":
        variable = xr.Variable(variable.dims, variable.values / np.timedelta64(1, "D"), {"units": "days"})
    attrs = {key: str(variable.attrs[key]) for key in _KEPT if key in variable.attrs}
    data = {"dims": list(map(str, variable.dims)), "shape": variable.shape, "attrs": attrs}
    if variable.dtype.kind not in "fiub":
        return {**data, "text": variable.values.astype(str).ravel().tolist()}
    return {
        **data,
        "float64": base64.b64encode(zlib.compress(variable.values.astype("<f8").tobytes(), 1)).decode(),
    }


def _variable_from_data(data: Any) -> xr.Variable:
    if "text" in data:
        values = np.array(data["text"], dtype=str)
    else:
        values = np.frombuffer(zlib.decompress(base64.b64decode(data["float64"])), dtype="<f8")
    return xr.Variable(data["dims"], values.reshape(data["shape"]), dict(data["attrs"]))
