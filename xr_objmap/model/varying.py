"""A parameter that varies in space."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problems import ObjmapError
from . import units
from .amount import Amount, is_quantity, units_of


@dataclass(frozen=True, eq=False, repr=False)
class Varying:
    """A DataArray of positive values. A model holds its `typical` value, and the rest relative to that."""

    field: Any

    @classmethod
    def of(cls, given: Any, name: str) -> "Varying | None":
        """None unless a DataArray with more than one value was given."""
        if isinstance(given, cls):
            return given
        if not hasattr(given, "dims") or given.size == 1:
            return None
        field = given.copy(deep=True).compute()
        if is_quantity(field.data):
            field = field.copy(data=field.data.magnitude).assign_attrs(units=units_of(field.data))
        if packed := field.attrs.keys() & {"scale_factor", "add_offset", "_FillValue", "missing_value"}:
            raise ObjmapError(
                f"A {name} that varies must be decoded, but has a {min(packed)}. Use xr.decode_cf."
            )
        named = [text for text in units.BRACKETS.findall(str(field.name)) if units.parse(text) is not None]
        if named and not field.attrs.get("units"):
            field.attrs["units"] = named[0]
        if field.dtype.kind == "m":
            field = field.copy(data=field.values / np.timedelta64(1, "D")).assign_attrs(units="days")
        known = field.values[~np.isnan(field.values)]
        if not known.size or not np.isfinite(known).all() or known.min() <= 0:
            worst = known.min() if known.size else np.nan
            raise ObjmapError(f"A {name} that varies must be positive and finite, but reaches {worst:g}.")
        return cls(field.astype(float))

    def typical(self, power: int = 1) -> Amount:
        """The mean, or with a `power` of 2 the root mean square."""
        return Amount(
            float(np.nanmean(self.field.values**power) ** (1 / power)), self.field.attrs.get("units")
        )

    def rescaled(self, typical: Amount, power: int = 1) -> "Varying":
        """The field to a power, scaled to another typical value."""
        values = self.field.values**power
        field = self.field.copy(data=values * (typical.value / np.nanmean(values)))
        field.attrs = {"units": typical.units} if typical.units else {}
        return Varying(field)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Varying)
            and self.typical() == other.typical()
            and self.field.equals(other.field)
        )

    def __hash__(self) -> int:
        return hash(self.typical())

    def __repr__(self) -> str:
        values, unit = self.field.values, self.typical().units or ""
        span = f"{np.nanmin(values):.3g} to {np.nanmax(values):.3g} {unit}".strip()
        return f"<{span} along {', '.join(map(str, self.field.dims))}>"
