"""The `mean=` argument: a known value, a background field, or terms to estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..model import units
from ..model.amount import Amount, is_quantity
from ..model.frame import Frame
from ..model.trend import Trend
from ..numerics import basis
from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL
from ..problems import ObjmapError, listed
from .background import Chunks, interpolate_field, screened
from .coordinates import Coordinate
from .side import Overrides, Side, axis_of
from .times import MODEL_YEARS
from .variables import dequantified, units_in

_NAMED = {"constant": Trend(0), "linear": Trend(1), "quadratic": Trend(2)}


@dataclass(frozen=True, eq=False)
class MeanModel:
    """`given` is None for the default: a constant or, if depth is mapped, a profile."""

    given: Trend | Amount | xr.DataArray | str | None
    coords: Overrides | None = None

    @classmethod
    def of(cls, mean: Any, coords: Overrides | None = None) -> "MeanModel":
        if isinstance(mean, str) and mean in (*_NAMED, "profile"):
            return cls(_NAMED.get(mean, mean))
        if mean is None or isinstance(mean, Trend) or (isinstance(mean, xr.DataArray) and mean.ndim):
            return cls(mean, coords)
        try:
            return cls(_known(mean))
        except ObjmapError:
            raise ObjmapError(
                f"mean= takes {listed([*_NAMED, 'profile'])}, a finite number, a background DataArray or an "
                f"om.Trend, not {type(mean).__name__ if hasattr(mean, 'dims') else repr(mean)}."
            ) from None

    @property
    def axes(self) -> tuple[str, ...]:
        """The axes that the mean needs, whether or not they are mapped."""
        if isinstance(self.given, Trend):
            named = (self.given.axes or ()) if self.given.degree else ()
            return (*named, "time") if self.given.harmonics and "time" not in named else named
        return ("z",) if isinstance(self.given, str) else ()

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.given.covariates if isinstance(self.given, Trend) else ()

    def offset(self, unit: str | None, name: str, average: float) -> float:
        """A number to take from the values: the known mean, or their average, to keep the digits."""
        if isinstance(self.given, Amount):
            scale, shift = _conversion(self.given.units, unit, "The mean", repr(name))
            return self.given.value * scale + shift
        return 0.0 if isinstance(self.given, xr.DataArray) else average

    def background(self, side: Side, unit: str | None, chunks: Chunks) -> xr.Variable | None:
        """The background, if there is one, at the positions of a side and in the variable's units."""
        if not isinstance(self.given, xr.DataArray):
            return None
        field = in_units(self.given, unit, report=side.observed)
        return interpolate_field(field, side, "background", self.coords, chunks)

    def basis(self, points: Floats, columns: Sequence[Coordinate], frame: Frame) -> basis.Basis:
        """The terms to estimate, scaled to the observations' points."""
        if isinstance(self.given, Amount | xr.DataArray):
            return basis.Basis()
        where = {axis_of(c.kind): i for i, c in enumerate(columns) if c.kind != "covariate"}
        parts: list[basis.Part] = [basis.Constant()]
        if isinstance(self.given, Trend):
            parts += _trend(self.given, points, columns, where, frame)
        elif self.given is not None or "z" in frame.space.axes:
            parts.append(basis.Profile.of(points, where["z"]))
        terms = basis.Basis(tuple(parts))
        if terms.size > 1 and (lost := terms.undetermined(points)):
            raise ObjmapError(
                f"The {len(points)} positions of {frame.variable!r} cannot determine these terms of the "
                f"mean: {listed(lost)}. Use a trend with fewer terms, or mean='constant'."
            )
        return terms


def _known(mean: Any) -> Amount:
    """One value, with units that say whether it is a difference."""
    amount = Amount.of(mean, "mean")
    if is_quantity(mean):
        mean = xr.DataArray(type(mean)(np.zeros(1), mean.units))
    if not isinstance(mean, xr.DataArray):
        return amount
    return Amount(amount.value, units_in(mean.name, dequantified(mean.variable)[0]))


def _trend(
    trend: Trend, points: Floats, columns: Sequence[Coordinate], where: Mapping[str, int], frame: Frame
) -> list[basis.Part]:
    parts: list[basis.Part] = []
    if trend.degree:
        axes = trend.axes or frame.space.horizontal or frame.space.axes
        if not trend.axes and len(axes) > 1 and axes != HORIZONTAL:
            raise ObjmapError(
                f"Say along which of {listed(axes)} the polynomial runs, with om.Trend(axes=...)."
            )
        angular = columns[where[axes[0]]].kind in ("lon", "lat")
        parts.append(basis.Polynomial.of(points, {axis: where[axis] for axis in axes}, trend.degree, angular))
    for period in trend.period if trend.harmonics else ():
        time = columns[where["time"]]
        if period.units is None and time.calendar:
            raise ObjmapError(
                f"A bare period ({period!r}) is ambiguous along dates. Write '{period.value:g} days'."
            )
        length = period.to(time.units, "The period", repr(time.name))
        if units.parse(period.units or "") == units.parse("year"):
            length *= MODEL_YEARS.get(time.calendar or "", 365.25) / 365.25
        for n in range(1, trend.harmonics + 1):
            label = f"harmonic {n} of {period!r}".replace("'", "")
            parts.append(
                basis.Harmonic(where["time"], length / n, (f"cosine of {label}", f"sine of {label}"))
            )
    return parts + [
        basis.Covariate.of(points, i, str(c.name)) for i, c in enumerate(columns) if c.kind == "covariate"
    ]


def in_units(background: xr.DataArray, unit: str | None, report: bool) -> xr.DataArray:
    """The valid values of a background, in the observations' units."""
    field = screened(background, "background", report)
    own = units_in(field.name, field.variable)
    scale, shift = _conversion(own, unit or own, "The background", "the observations")
    return xr.DataArray(field.values * scale + shift, field.coords, field.dims)


def _conversion(source: str | None, target: str | None, what: str, owner: str) -> tuple[float, float]:
    """The factor and offset from one unit to another. Amount words the error if there are none."""
    if source and target and (found := units.linear(source, target)):
        return found
    return Amount(1.0, source).to(target, what, owner), 0.0
