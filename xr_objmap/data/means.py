"""The `mean=` argument: a known value, a background field, or terms to estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import comb
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes, Overrides, axis_of
from ..cf.classes import Classes
from ..cf.climatology import as_time_of_year
from ..cf.coordinates import Coordinate
from ..cf.missing import screened_field
from ..cf.reprojection import located
from ..cf.times import MODEL_YEARS
from ..cf.variables import dequantified, units_in
from ..exceptions import ObjmapError, listed
from ..kernels.basis import (
    ClassOffsets,
    Constant,
    Covariate,
    CycleByDepth,
    DepthSpline,
    FieldTrend,
    Harmonic,
    Polynomial,
    TrendTerm,
    dependent_terms,
)
from ..kernels.functionals import LinearFunctional
from ..model import units
from ..model.amount import Amount, is_quantity
from ..model.chosen import CyclicProfile
from ..model.frame import Frame
from ..model.trend import Trend
from ..numerics import limits
from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL, Space
from .background import Chunks, interpolate_field

_NAMED = {"constant": Trend(0), "linear": Trend(1), "quadratic": Trend(2)}


@dataclass(frozen=True, eq=False)
class MeanModel:
    """`given` is None for the default: a constant or, if depth is mapped, a profile."""

    given: Trend | Amount | xr.DataArray | str | None
    coords: Overrides | None = None
    #: Variables that a covariance follows. They are read after the covariates, and are no part of the mean.
    followed: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()  #: axes that are read for the covariance, and are no part of the mean

    @classmethod
    def of(cls, mean: Any, coords: Overrides | None = None) -> "MeanModel":
        if isinstance(mean, str) and mean in (*_NAMED, "profile"):
            return cls(_NAMED.get(mean, mean))
        if isinstance(mean, xr.DataArray) and mean.ndim:
            mean = as_time_of_year(mean)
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
        """The axes that the mean, or the covariance, needs whether or not they are mapped."""
        return tuple(dict.fromkeys((*self._own_axes, *self.needs)))

    @property
    def _own_axes(self) -> tuple[str, ...]:
        if isinstance(self.given, CyclicProfile):
            return ("z", "time")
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

    def background(self, axes: Axes, unit: str | None, chunks: Chunks) -> xr.Variable | None:
        """The background, if there is one, at the positions of a side and in the variable's units."""
        if not isinstance(self.given, xr.DataArray):
            return None
        field = background_in_units(self.given, unit, report=axes.observed)
        return interpolate_field(field, axes, "background", self.coords, chunks)

    def trend(self, points: Floats, columns: Sequence[Coordinate], frame: Frame) -> FieldTrend:
        """The terms to estimate, scaled to the observations' points."""
        if isinstance(self.given, Amount | xr.DataArray):
            return FieldTrend()
        where = {axis_of(c.kind): i for i, c in enumerate(columns) if c.kind != "covariate"}
        parts: list[TrendTerm] = [Constant()]
        if isinstance(self.given, Trend):
            parts += _trend(self.given, points, columns, where, frame)
        elif self.given is not None or "z" in frame.space.axes:
            parts.append(DepthSpline.of(points, where["z"]))
        if isinstance(self.given, CyclicProfile):
            coarse = DepthSpline.of(points, where["z"], share=0.5)
            parts += [CycleByDepth(part, coarse) for part in parts if isinstance(part, Harmonic)]
            parts.append(DepthSpline.of(points, where["z"]))
        terms = FieldTrend(tuple(parts))
        limits.TREND_TERMS.check(terms.size, f"The mean of {frame.variable!r}")
        if terms.size > 1 and (lost := dependent_terms(terms(points), terms.names)):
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
) -> list[TrendTerm]:
    parts: list[TrendTerm] = []
    if trend.degree:
        axes = trend.axes or frame.space.horizontal or frame.space.axes
        if not trend.axes and len(axes) > 1 and axes != HORIZONTAL:
            raise ObjmapError(
                f"Say along which of {listed(axes)} the polynomial runs, with om.Trend(axes=...)."
            )
        angular = columns[where[axes[0]]].kind in ("lon", "lat")
        limits.TREND_TERMS.check(comb(trend.degree + len(axes), len(axes)), f"A degree of {trend.degree}")
        parts.append(Polynomial.of(points, {axis: where[axis] for axis in axes}, trend.degree, angular))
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
            parts.append(Harmonic(where["time"], length / n, (f"cosine of {label}", f"sine of {label}")))
    covariates = [i for i, column in enumerate(columns) if column.kind == "covariate"]
    for i in covariates[: len(trend.covariates)]:
        column = columns[i]
        if isinstance(column, Classes):
            parts.append(ClassOffsets.of(points, i, str(column.name), column.meanings))
        else:
            parts.append(Covariate.of(points, i, str(column.name)))
    return parts


def background_in_units(background: xr.DataArray, unit: str | None, report: bool) -> xr.DataArray:
    """The valid values of a background, in the observations' units."""
    field = screened_field(background, "background", report)
    own = units_in(field.name, field.variable)
    scale, shift = _conversion(own, unit or own, "The background", "the observations")
    return xr.DataArray(field.values * scale + shift, field.coords, field.dims)


def _conversion(source: str | None, target: str | None, what: str, owner: str) -> tuple[float, float]:
    """The factor and offset from one unit to another. Amount words the error if there are none."""
    if source and target and (found := units.linear(source, target)):
        return found
    return Amount(1.0, source).to(target, what, owner), 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatorMean(MeanModel):
    """The mean of one channel or output. It has no terms: those belong to the fields."""

    functional: LinearFunctional
    fields: tuple[str | None, ...]  #: their units; the mean is that of the first, and of any that is observed
    offsets: Mapping[int, float] = field(default_factory=dict)  #: those that are settled, by field
    space: Space
    axes_like: tuple[Coordinate, ...]  #: the mapped axes, in the units of the form
    direction: str | None = None
    shift: float = 0.0  #: added by the conversion to the variable's units

    @property
    def covariates(self) -> tuple[str, ...]:
        return (*super().covariates, *filter(None, [self.direction]))

    @property
    def direct(self) -> int | None:
        """The field that the form is, if it is one."""
        return next(
            (i for i in range(len(self.fields)) if self.functional == LinearFunctional.value(i)), None
        )

    def offset(self, unit: str | None, name: str, average: float) -> float:
        if self.direct is not None and self.direct not in self.offsets:
            return super().offset(self.fields[self.direct], name, average)
        known = dict(self.offsets)
        if isinstance(self.given, Amount) and 0 not in known:
            known[0] = super().offset(self.fields[0], name, 0.0)
        return self.shift + sum(self.functional.gain(i) * value for i, value in known.items())

    def background(self, axes: Axes, unit: str | None, chunks: Chunks) -> xr.Variable | None:
        if not isinstance(self.given, xr.DataArray):
            return None
        if self.direct is not None:
            return super().background(axes, self.fields[self.direct], chunks)
        if self.functional.offsets != ((),):
            raise ObjmapError(
                "om.Average cannot be used about a background field. Map the anomaly from it instead."
            )
        latitude = axes["lat"].values if self.space.sphere and "y" in self.space.axes else self.space.latitude
        direction = axes.covariate(self.direction).values if self.direction else 0.0
        result = xr.Variable((), self.shift)
        level = background_in_units(self.given, self.fields[0], report=axes.observed)
        slopes = (deriv.partial for deriv, _ in self.functional.derivatives if deriv.field == 0)
        across = any(self.space.axes[column] in HORIZONTAL for partial in slopes for column in partial)
        if across and located(axes, Axes(level, self.coords)) is not axes:
            raise ObjmapError(
                "A background in another coordinate system cannot be differentiated. Interpolate it to a "
                "grid in that of the observations."
            )
        for deriv, factor in self.functional.derivatives:
            if deriv.field == 0:
                slope = interpolate_field(
                    self._differentiated(level, deriv.partial), axes, "background", self.coords, chunks
                )
                result = result + slope * factor * xr.apply_ufunc(deriv.weight, latitude, direction)
        return result

    def _differentiated(self, given: xr.DataArray, partial: tuple[int, ...]) -> xr.DataArray:
        own = Axes(given, self.coords)
        values = given.values
        for column in partial:
            like = self.axes_like[column]
            nodes = own[like.kind].like(like).values if own.has(like.kind) else None
            seasonal = like.kind == "time" and {"month", "dayofyear"} & set(given.dims)
            if seasonal or (nodes is not None and nodes.ndim > 1):
                raise ObjmapError(
                    f"The background has no coordinate of its own along {like.name!r}, so it cannot be "
                    "differentiated along it. Interpolate it to a rectilinear grid with that axis."
                )
            if nodes is None or nodes.size < 2:
                values = 0 * values
                continue
            line = np.unwrap(nodes.values, period=360) if like.kind == "lon" else nodes.values
            values = np.gradient(
                values, line, axis=given.get_axis_num(nodes.dims[0]), edge_order=2 if len(line) > 2 else 1
            )
        return given.copy(data=values)
