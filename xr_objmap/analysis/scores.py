"""Observations beside their predictions, and the Dataset that reports their scores."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..cf.attributes import Attributes, difference_attributes, quantified, title_of, value_attributes
from ..cf.variables import Variables
from ..data.observations import ObservedVariable
from ..data.options import Options
from ..data.problem import Problem, read_problem
from ..data.results import assemble
from ..data.rows import measured_values, own_coordinates, unfolded
from ..data.selection import for_each_selected
from ..data.transforms import Bounded, Direction, Transform
from ..exceptions import ObjmapError, warn
from ..model import units
from ..numerics.arrays import Floats, Ints
from ..numerics.scores import calibration_scores, error_scores, normal_crps, quantile_crps
from ..solvers.base import Residuals
from .declared import warn_of_declared_limits
from .staleness import warn_of_renaming

_SCORES = {
    "rmse": "root mean square residual",
    "bias": "mean residual",
    "crps": "mean continuous ranked probability score",
    "coverage_68": "share of residuals within one error",
    "coverage_95": "share of residuals within 1.96 errors",
    "chi2": "chi-squared of the whitened residuals per degree of freedom",
    "p_value": "two-sided probability of such a chi-squared if the model holds",
}


@dataclass(frozen=True)
class ScoredVariable:
    """One variable's values against their predictions, as (row, column), in its own units."""

    observed: ObservedVariable
    residual: Floats
    error: Floats
    z: Floats
    crps: Floats
    predicted: Floats | None = None  #: if that is not the value less the residual
    exact: bool = True  #: whether the solver's chi-squared holds, as it does for normal observations

    @classmethod
    def of(
        cls,
        observed: ObservedVariable,
        values: Floats,
        residual: Floats,
        error: Floats,
        transform: Transform | None,
    ) -> "ScoredVariable":
        """`residual` and `error` are those of the transformed `values`."""
        if transform is None:
            return cls(observed, residual, error, residual / error, normal_crps(residual, error))
        if isinstance(transform, Direction):
            return cls._of_angles(observed, values, residual, error, transform)
        centre = transform.forward(values) - residual

        def quantile(score: float) -> Floats:
            return transform.back(centre + score * error)  # type: ignore[no-any-return]

        half = (quantile(1) - quantile(-1)) / 2
        z = _quantile_residuals(residual / error, transform.censored(values))
        crps = quantile_crps(values, quantile)
        return cls(observed, values - quantile(0), half, z, crps, exact=not isinstance(transform, Bounded))

    @classmethod
    def _of_angles(
        cls, observed: ObservedVariable, values: Floats, residual: Floats, error: Floats, direction: Direction
    ) -> "ScoredVariable":
        """`residual` and `error` have two columns, the components, for each one of `values`."""
        components = direction.components(xr.Variable(("row", "column"), values)).values
        mapped = np.moveaxis(components - residual.reshape(components.shape), -1, 0)
        predicted = direction.back(direction.angle(*mapped))
        spread = direction.spread(
            mapped[0], mapped[1], np.square(error).reshape(components.shape).sum(axis=-1)
        )
        missed = direction.difference(values, predicted)
        return cls(observed, missed, spread, missed / spread, normal_crps(missed, spread), predicted, False)

    def times(self, factor: float) -> "ScoredVariable":
        return replace(
            self,
            residual=self.residual * factor,
            error=self.error * factor,
            crps=self.crps * factor,
            predicted=None if self.predicted is None else self.predicted * factor,
        )

    def report_lost(self, why: str) -> None:
        name = self.observed.name
        known = int(np.isfinite(self.z).sum())
        if not known:
            raise ObjmapError(
                f"No observation of {name!r} can be predicted: {why}. Give more data, or a known mean=."
            )
        lost = self.observed.count - known
        if lost:
            warn(
                f"{lost} observations of {name!r} cannot be predicted, as {why}. They are NaN, and not in "
                "the scores."
            )

    def fields(self) -> Variables:
        observed = self.observed
        name = observed.name
        attrs = observed.attrs
        title = title_of(name, attrs)
        unit = attrs.get("units")
        error = f"standard error of the prediction of {title}, noise included"
        fields: dict[str, tuple[Floats, Attributes]] = {
            "predicted": (
                measured_values(observed) - self.residual if self.predicted is None else self.predicted,
                value_attributes(name, attrs),
            ),
            "error": (self.error, difference_attributes(error, unit)),
            "residual": (
                self.residual,
                difference_attributes(f"observed less predicted {title}", unit),
            ),
            "z": (self.z, {"long_name": "residual over its standard error", "units": "1"}),
        }
        return {
            key: quantified(unfolded(observed, *field), observed.pint_unit) for key, field in fields.items()
        }


def _quantile_residuals(z: Floats, sides: Ints) -> Floats:
    """Each censored residual drawn from the forecast's tail beyond its bound (Dunn and Smyth 1996).

    If the model holds, all are then standard normal. The draws are the same in every run.
    """
    if not sides.any():
        return z
    share = 1.0 - np.random.default_rng(0).uniform(size=z.shape)
    drawn = -sides * special.ndtri_exp(np.log(share) + special.log_ndtr(-sides * z))
    return np.where(sides == 0, z, drawn)


@dataclass(frozen=True)
class ScoredFit:
    """Variables that were predicted together, and so have one chi-squared."""

    members: list[ScoredVariable]
    squares: float
    freedom: int
    coords: Variables  #: that record the model

    @classmethod
    def of(cls, members: list[ScoredVariable], found: "Comparison", coords: Variables) -> "ScoredFit":
        """Residuals that cannot be whitened are taken as independent."""
        if all(one.exact for one in members):
            return cls(members, found.squares, found.freedom, coords)
        z = np.concatenate([one.z[np.isfinite(one.z)] for one in members])
        return cls(members, float(z @ z), len(z), coords)


def score_report(checks: Sequence[ScoredFit], prefixed: bool, source: xr.Dataset, action: str) -> xr.Dataset:
    """If `prefixed`, each variable's names start with its own, and the plain ones score them all together."""
    parts: list[tuple[Variables, Variables]] = []
    for check in checks:
        for one in check.members:
            found = one.fields() | _scores([one], check.squares, check.freedom)
            named = {f"{one.observed.name}_{key}" if prefixed else key: v for key, v in found.items()}
            parts.append((named, own_coordinates(one.observed) | check.coords))
    if prefixed:
        every = [one for check in checks for one in check.members]
        parts.append((_scores(every, sum(c.squares for c in checks), sum(c.freedom for c in checks)), {}))
    taken = {key for variables, _ in parts for key in variables}
    axes = {key for variables, coords in parts for key in (*coords, *_dims(variables))}
    # A depth called `z` gives way to the standardised residual.
    renamed = {key: f"{key}_coordinate" for key in axes & taken}
    if renamed:
        parts = [
            (
                _renamed(variables, renamed),
                {renamed.get(k, k): v for k, v in _renamed(coords, renamed).items()},
            )
            for variables, coords in parts
        ]
    return assemble(parts, source, action).assign_attrs(title="Validation of an objective map")


def _scores(members: Sequence[ScoredVariable], squares: float, freedom: int) -> Variables:
    """Those with units are left out unless the variables have the same."""
    z, residual, crps = (
        np.concatenate([getattr(one, key)[np.isfinite(one.z)] for one in members])
        for key in ("z", "residual", "crps")
    )
    first = members[0].observed
    found = Variables()
    unit = first.attrs.get("units")
    others = (one.observed.attrs.get("units") for one in members[1:])
    if all(unit and other and units.factor(other, unit) == 1 for other in others):
        for key, value in error_scores(residual, crps).items():
            found[key] = xr.Variable((), value, difference_attributes(_SCORES[key], unit))
    for key, value in calibration_scores(z, squares, freedom).items():
        found[key] = xr.Variable((), value, {"long_name": _SCORES[key], "units": "1"})
    found["chi2"].attrs["degrees_of_freedom"] = np.int32(freedom)
    return {key: quantified(variable, first.pint_unit) for key, variable in found.items()}


def _dims(variables: Variables) -> set[Hashable]:
    return {d for variable in variables.values() for d in variable.dims}


def _renamed(variables: Variables, names: dict[Hashable, str]) -> Variables:
    return {
        key: xr.Variable([names.get(d, d) for d in v.dims], v.data, v.attrs, v.encoding)
        for key, v in variables.items()
    }


@dataclass
class Comparison:
    """Observations against their predictions, in the solver's terms."""

    residual: Floats
    variance: Floats
    squares: float = 0.0
    freedom: int = 0

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Comparison":
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    def add(self, cells: Any, signal: Floats, found: Residuals) -> None:
        self.residual[cells] = found.values
        self.variance[cells] = np.outer(found.variance, signal)
        self.squares += float(np.sum(found.squares / signal))
        self.freedom += found.freedom * len(signal)

    def take(self, cells: Any, gain: float) -> tuple[Floats, Floats]:
        """The residuals and errors of one channel."""
        return self.residual[cells] / gain, np.sqrt(self.variance[cells]) / gain


def score_each(
    ds: xr.Dataset, var: Any, options: Options, check: Callable[[Problem], ScoredFit], action: str
) -> xr.Dataset:
    def one(name: Any) -> tuple[ScoredFit, int]:
        problem = read_problem(ds, name, options)
        warn_of_declared_limits(problem, bounds=False)
        warn_of_renaming(problem)
        return check(problem), len(problem.wanted_channels)

    results = for_each_selected(ds, var, options, one)
    return score_report([found for found, _ in results], sum(count for _, count in results) > 1, ds, action)
