"""A number with its units, as a model's parameters are held, and arguments that name variables."""

import datetime
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..exceptions import ObjmapError
from . import units

#: What a user may give: a number, a string such as ``"80 km"``, a pint quantity or a timedelta.
Parameter = Any
_NUMBER = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?:nan|inf)\b)\s*(.*?)\s*", re.DOTALL
)


def is_quantity(value: object) -> bool:
    return hasattr(value, "magnitude") and hasattr(value, "units")


def units_of(quantity: Any) -> str:
    """The units of a quantity from any registry, as a string that we can read."""
    text = format(quantity.units, "D") or "dimensionless"
    text = re.sub(r"\bpractical_salinity_unit\b", "psu", text)
    unit = units.parse(text)
    return text if unit is None or text == "psu" or not units.is_shared(unit) else units.spell(unit)


@dataclass(frozen=True)
class Amount:
    """A value and the string of its units, or None for a bare number."""

    value: float
    units: str | None = None

    @classmethod
    def of(cls, given: Parameter, name: str) -> "Amount":
        """Read what a user gave for the parameter called `name`."""
        if isinstance(given, cls):
            return given
        if hasattr(given, "dims") and hasattr(given, "attrs") and getattr(given, "size", 0) == 1:
            inner = cls.of(given.data.reshape(())[()], name)
            return cls(inner.value, inner.units or given.attrs.get("units"))
        try:
            if isinstance(given, np.timedelta64 | datetime.timedelta):
                day = (
                    np.timedelta64(1, "D")
                    if isinstance(given, np.timedelta64)
                    else datetime.timedelta(days=1)
                )
                amount = cls(float(given / day), "days")
            elif is_quantity(given):
                amount = cls(float(given.magnitude), units_of(given))
            elif isinstance(given, str) and (match := _NUMBER.fullmatch(given)):
                amount = cls(float(match[1]), {"D": "days", "H": "h"}.get(match[2], match[2]) or None)
            else:
                amount = cls(float(given))
        except (TypeError, ValueError):
            raise ObjmapError(
                f"Cannot read {name}={given!r}. Give one number, a string with units such as '80 km', "
                "a pint quantity or a timedelta."
            ) from None
        if not np.isfinite(amount.value):
            raise ObjmapError(f"{name} must be a finite number, but is {given!r}.")
        return amount

    def __repr__(self) -> str:
        if self.units is None:
            return repr(self.value)
        return repr(f"{repr(self.value).removesuffix('.0')} {self.units}")

    def to(self, target: str | None, name: str, owner: str, power: int = 1) -> float:
        """The number as a difference in `owner`'s `target` units, to a power. A bare one is unchanged."""
        if self.units is None:
            return self.value
        if target is None:
            if units.parse(self.units) == units.parse("1"):
                return self.value
            raise ObjmapError(
                f"{name} is {self!r}, but {owner} has no units. Give a bare number, or set the 'units' "
                "attribute."
            )
        scale = units.factor(self.units, target, power)
        if scale is None:
            fix = "Give it in units of that kind"
            if power == 2:
                fix = "A variance is in the units squared; or give std= instead"
            raise ObjmapError(
                f"{name} is in {self.units!r}, which cannot be converted to suit {owner}, in "
                f"{target!r}. {fix}."
            )
        return self.value * scale

    def squared(self) -> "Amount":
        squared = units.for_difference(self.units, 2) if units.is_known(self.units) else None
        return Amount(self.value**2, squared)

    def public(self) -> Any:
        """A quantity of pint's application registry, or a bare number if there are no units."""
        unit = units.parse(self.units or "")
        if unit is None:
            return self.value
        import pint

        return pint.get_application_registry().Quantity(self.value, str(units.of_difference(unit)))  # type: ignore[no-untyped-call]


def in_one_unit(given: Iterable[Parameter], name: str) -> tuple[list[float], str | None]:
    """Several values as numbers in the first units that any of them has.

    >>> in_one_unit([0, "1 km", "1500 m"], "x")
    ([0.0, 1.0, 1.5], 'km')
    """
    amounts = [Amount.of(value, name) for value in given]
    unit = next((amount.units for amount in amounts if amount.units), None)
    return [amount.to(unit, name, "the first value") for amount in amounts], unit


def check_name(given: Any, what: str) -> None:
    """Refuse a variable, or a list, where one name is due."""
    if not isinstance(given, Hashable):
        fix = " Assign it to the Dataset, and give its name." if hasattr(given, "dtype") else ""
        raise ObjmapError(f"{what} takes a name, not a {type(given).__name__}.{fix}")


def as_names(given: Any, what: str) -> tuple[Any, ...]:
    """One name, several or None, as a tuple.

    >>> as_names("track", "by="), as_names(["track", "cycle"], "by="), as_names(None, "by=")
    (('track',), ('track', 'cycle'), ())
    """
    given = given.tolist() if isinstance(given, np.ndarray) else given
    several = isinstance(given, Iterable) and not isinstance(given, str | dict) and not hasattr(given, "dims")
    names = () if given is None else tuple(given) if several else (given,)
    for name in names:
        check_name(name, what)
    return names
