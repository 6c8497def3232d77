"""Transforms between a variable and the normal field that is mapped: for skew, bounds and directions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..cf.axes import Axes
from ..cf.variables import dequantified, require, units_in
from ..exceptions import ObjmapError, warn
from ..model.amount import Amount
from ..model.subjects import DIRECTION, Field
from ..numerics.arrays import Floats, Ints, spaced
from .dimensions import BatchDimension
from .lazy import require_full_arrays
from .means import MeanModel, background_in_units
from .observations import ObservedVariable, read_observations, standard_errors
from .stacking import VariableRequest

#: The batched dimension, always the last, that holds the two components of a direction.
COMPONENT = "objmap_component"
_KNOTS = 400
_SAMPLE = 200_000
#: Packing in 16 bits moves a value by 1e-5 of the range, so an extreme this near a bound is on it.
_ROUNDING = 1e-4
#: The share of a normal distribution within one standard deviation.
_CENTRAL = 0.6827


class Transform:
    """The identity. `forward` gives the latent values that are mapped, and `back` the variable's own."""

    #: Whether the latent values are in the variable's units.
    keeps_units = True

    def forward(self, values: Any) -> Any:
        return _elementwise(self._forward, values)

    def back(self, latent: Any) -> Any:
        return _elementwise(self._back, latent)

    def error(self, values: Any, std: Any) -> Any:
        """The standard error of latent values, from that of the values."""
        return std

    def error_back(self, latent: Floats, std: Floats) -> Any:
        """The reverse of `error`."""
        return std

    def half_width(self, latent: Any, std: Any) -> Any:
        """Half the width of the central 68% of the variable, if the latent value is normal."""
        return (self.back(latent + std) - self.back(latent - std)) / 2

    def censored(self, values: Floats) -> Ints:
        """-1 for a value on the lower bound, 1 for one on the upper, and 0 for the rest."""
        return np.zeros(values.shape, dtype=np.int8)

    def check(self, values: Floats, name: str) -> None:
        """Refuse, or warn of, values that the variable cannot take."""

    def _forward(self, values: Floats) -> Floats:
        return values

    def _back(self, latent: Floats) -> Floats:
        return latent


class Logarithm(Transform):
    keeps_units = False

    def error(self, values: Any, std: Any) -> Any:
        return std / values

    def error_back(self, latent: Floats, std: Floats) -> Any:
        return std * self.back(latent)

    def check(self, values: Floats, name: str) -> None:
        bad = int((values <= 0).sum())
        if bad:
            raise ObjmapError(
                f"transform='log' needs positive values, but {bad} of {name} are zero or negative. Mask "
                "them, add a constant, use transform='normal_score', or give a detection limit, as in "
                "bounds=(0.1, None)."
            )

    def _forward(self, values: Floats) -> Floats:
        return np.log(np.where(values > 0, values, np.nan))

    def _back(self, latent: Floats) -> Floats:
        return np.exp(latent)


@dataclass(frozen=True, eq=False)
class NormalScores(Transform):
    """The line through some `values` and their normal `scores`. Scores beyond those give the extremes."""

    values: Floats
    scores: Floats
    keeps_units = False

    @classmethod
    def of(cls, sample: Floats, name: str, low: float = -np.inf, high: float = np.inf) -> "NormalScores":
        """The values on a bound have all the scores beyond that of their share."""
        values, counts = np.unique(sample, return_counts=True)
        if len(values) < 2:
            raise ObjmapError(f"Normal scores need values that differ, but {name} is constant.")
        above = np.select([values == low, values == high], [0.25, counts - 0.25], counts / 2)
        scores = special.ndtri((np.cumsum(counts) - above) / len(sample))
        knots = np.unique(
            np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)).clip(max=len(values) - 1)
        )
        knots = spaced(np.arange(len(values)), _KNOTS) if len(values) <= _KNOTS else knots
        return cls(values[knots], scores[knots])

    def error(self, values: Any, std: Any) -> Any:
        return (self.forward(values + std) - self.forward(values - std)) / 2

    def error_back(self, latent: Floats, std: Floats) -> Any:
        return self.half_width(latent, std)

    def _forward(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.scores)

    def _back(self, latent: Floats) -> Floats:
        return np.interp(latent, self.scores, self.values)


@dataclass(frozen=True, eq=False)
class Bounded(Transform):
    """The Tobit model: a latent field, after any `inner` transform, clipped to `low` and `high`."""

    low: float
    high: float
    edges: tuple[float, float]  #: a value at or beyond one of these is on its bound
    slack: float  #: how far beyond a bound rounding may take a value
    inner: Transform

    @classmethod
    def of(cls, field: Field, raw: ObservedVariable) -> "Bounded":
        low, high = (
            default if bound is None else MeanModel.of(bound).offset(raw.frame.units, str(raw.name), 0.0)
            for bound, default in zip(field.bounds or (), (-np.inf, np.inf), strict=True)
        )
        if low >= high:
            raise ObjmapError(f"bounds= takes (lower, upper) with the lower first, not {field.bounds!r}.")
        extremes = np.array([(one.values.min(), one.values.max()) for one in raw.table.series()])
        least = float(extremes.min())
        most = float(extremes.max())
        slack = _ROUNDING * (min(most, high) - max(least, low))
        edges = (
            least if low < least <= low + slack else low,
            most if high - slack <= most < high else high,
        )
        bounded = cls(low, high, edges, max(slack, 0.0), Transform())
        if field.transform == "normal_score":
            inner = NormalScores.of(bounded.forward(_sample(raw)), repr(raw.name), low, high)
            return replace(bounded, inner=inner)
        return replace(bounded, inner=Logarithm()) if field.transform else bounded

    @property
    def keeps_units(self) -> bool:  # type: ignore[override]
        return self.inner.keeps_units

    def error(self, values: Any, std: Any) -> Any:
        return self.inner.error(_elementwise(self._clipped, values), std)

    def error_back(self, latent: Floats, std: Floats) -> Any:
        return self.inner.error_back(latent, std)

    def censored(self, values: Floats) -> Ints:
        return (values >= self.edges[1]).astype(np.int8) - (values <= self.edges[0])

    def check(self, values: Floats, name: str) -> None:
        self.inner.check(values.clip(self.low, self.high), name)
        beyond = int(((values < self.low - self.slack) | (values > self.high + self.slack)).sum())
        if beyond:
            warn(
                f"{beyond} values of {name} are beyond the bounds ({self.low:g}, {self.high:g}), and count "
                "as on them. If they are errors, mask them; if the units differ, change bounds=."
            )

    def _clipped(self, values: Floats) -> Floats:
        return np.where(
            values <= self.edges[0], self.low, np.where(values >= self.edges[1], self.high, values)
        )

    def _forward(self, values: Floats) -> Floats:
        return self.inner._forward(self._clipped(values))

    def _back(self, latent: Floats) -> Floats:
        return self.inner._back(latent).clip(self.low, self.high)


@dataclass(frozen=True, eq=False)
class Direction(Transform):
    """An angle, mapped as the two components of its unit vector.

    They are taken 45 degrees either side of the mean direction, and scaled so that near it each varies just
    as the angle does. So the covariance is in the angle's units, and no result depends on where north is.
    `forward` and `back` act on angles, and `components` and `angle` go to and from what is solved.
    """

    turn: float  #: a full circle, in the variable's units
    start: float  #: the least angle that is reported
    centre: float  #: the mean direction

    @classmethod
    def of(cls, raw: ObservedVariable) -> "Direction":
        unit = raw.frame.units
        in_radians = str(unit).lower().startswith("rad")
        if unit and not in_radians and not str(unit).lower().startswith(("deg", "°", "arc_deg", "angular")):
            raise ObjmapError(
                f"transform='direction' needs degrees or radians, but {raw.name!r} is in {unit!r}. Convert "
                "it, or set its 'units' attribute."
            )
        turn = 2 * np.pi if in_radians else 360.0
        sample = _sample(raw)
        centre = np.angle(np.exp(2j * np.pi * sample / turn).sum()) * turn / (2 * np.pi)
        return cls(turn, -turn / 2 if sample.min() < 0 else 0.0, float(centre))

    def components(self, angles: xr.Variable) -> xr.Variable:
        """With `COMPONENT` as a last dimension."""
        phase = (angles - self.centre) / self._radian + np.pi / 4
        both = xr.Variable.concat([np.cos(phase), np.sin(phase)], COMPONENT)
        return both.transpose(..., COMPONENT) * (np.sqrt(2) * self._radian)  # type: ignore[no-any-return]

    def angle(self, first: Any, second: Any) -> Any:
        return self.centre + (np.arctan2(second, first) - np.pi / 4) * self._radian

    def spread(self, first: Any, second: Any, variance: Any) -> Any:
        """The angle's standard error, from the sum of its components' error variances.

        The truth lies on the circle, so that whole sum is an error of direction. This is the wrapped normal
        with the same mean resultant length, up to the 68% of the circle that knowing nothing gives.
        """
        resultant = np.maximum(first**2 + second**2, 1e-30)
        return np.minimum(np.sqrt(np.log1p(variance / resultant)) * self._radian, _CENTRAL * self.turn / 2)

    def difference(self, angles: Any, others: Any) -> Any:
        """The short way round."""
        return (angles - others + self.turn / 2) % self.turn - self.turn / 2

    def half_width(self, latent: Any, std: Any) -> Any:
        return std

    def check(self, values: Floats, name: str) -> None:
        beyond = int((np.abs(values) > self.turn * (1 + _ROUNDING)).sum())
        if beyond:
            warn(
                f"{beyond} directions of {name} are beyond a full turn, {self.turn:.4g}, and are taken round "
                "the circle. If they are codes, such as for calm or variable, mask them."
            )

    @property
    def _radian(self) -> float:
        return self.turn / (2 * np.pi)

    def _back(self, latent: Floats) -> Floats:
        # A tiny negative angle rounds to a whole turn at the first division.
        return (latent - self.start) % self.turn % self.turn + self.start


def read_transformed(
    field: Field, source: VariableRequest, mean: MeanModel, target: Axes | None
) -> tuple[Transform, ObservedVariable, VariableRequest, MeanModel]:
    """A field's transform, its variable as given, the request for its latent values, and their mean."""
    raw = read_observations(
        source.axes, source.name, source.roles, MeanModel.of(0.0), source.errors, target, True
    )
    transform = _transform_of(field, raw)
    used = raw.table.group_of_rows >= 0
    cells = np.where(used[:, None], raw.table.values, np.nan)
    transform.check(cells, repr(raw.name))
    variables = raw.axes.variables
    values = raw.layout.unfold(cells).transpose(*variables[raw.name].dims)
    latent = {raw.name: transform.forward(values)}
    for key in source.errors:
        std = standard_errors(raw.axes, key, raw.name, raw.frame.units)
        latent[require(variables, key, "")] = transform.error(values, std)
    if isinstance(transform, Direction):
        latent[raw.name] = transform.components(values)
        index = xr.Variable(COMPONENT, np.arange(2))
        batch = BatchDimension(COMPONENT, 2, index, {COMPONENT: index}, COMPONENT)
        source = replace(source, roles=replace(source.roles, batches=(*source.roles.batches, batch)))
    if transform.keeps_units:
        kept = ("units", "units_metadata", "standard_name")
        attrs = {key: raw.attrs[key] for key in kept if raw.attrs.get(key)}
        latent[raw.name] = xr.Variable(latent[raw.name].dims, latent[raw.name].data, attrs)
    source = replace(source, axes=raw.axes.with_variables(latent))
    return transform, raw, source, _latent_mean(transform, mean, raw)


def _transform_of(field: Field, raw: ObservedVariable) -> Transform:
    if field.bounds:
        return Bounded.of(field, raw)
    if field.transform == DIRECTION:
        return Direction.of(raw)
    return Logarithm() if field.transform == "log" else NormalScores.of(_sample(raw), repr(raw.name))


def _sample(raw: ObservedVariable) -> Floats:
    step = raw.count // _SAMPLE + 1
    return np.concatenate([np.sort(series.values.ravel())[::step] for series in raw.table.series()])


def _latent_mean(transform: Transform, mean: MeanModel, raw: ObservedVariable) -> MeanModel:
    """A known mean with units is one of the variable itself. A bare one is already transformed."""
    given = mean.given
    unit = raw.frame.units
    if isinstance(transform, Direction) and isinstance(given, Amount | xr.DataArray):
        raise ObjmapError(
            f"The direction {raw.name!r} cannot be mapped about a known mean. Leave mean= out, give a trend, "
            "or map its departure from that mean as the direction."
        )
    if transform.keeps_units:
        return mean
    if isinstance(given, Amount) and given.units:
        value = np.array(mean.offset(unit, str(raw.name), 0.0))
        return replace(mean, given=Amount(float(transform.forward(value))))
    if isinstance(given, xr.DataArray) and units_in(given.name, dequantified(given.variable)[0]):
        field = background_in_units(given, unit, report=True)
        return replace(mean, given=field.copy(data=transform.forward(field.values)))
    return mean


def _elementwise(function: Callable[[Floats], Floats], values: Any) -> Any:
    if getattr(values, "chunks", None):
        require_full_arrays("A map with transform= or bounds=")
    return xr.apply_ufunc(function, values, dask="parallelized", output_dtypes=[float], keep_attrs=False)
