"""Observations beside their predictions, and the Dataset that reports them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..model import units
from ..numerics import scores
from ..numerics.arrays import Floats
from ..problems import ObjmapError, warn
from . import output, per_observation
from .observations import Observations
from .transforms import Transform
from .variables import Variables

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
class Checked:
    """One variable's values against their predictions, as (row, column), in its own units."""

    observed: Observations
    residual: Floats
    error: Floats
    z: Floats
    crps: Floats

    @classmethod
    def of(
        cls,
        observed: Observations,
        values: Floats,
        residual: Floats,
        error: Floats,
        transform: Transform | None,
    ) -> "Checked":
        """`residual` and `error` are those of the transformed `values`."""
        if transform is None:
            return cls(observed, residual, error, residual / error, scores.normal_crps(residual, error))
        centre = transform.forward(values) - residual

        def quantile(score: float) -> Floats:
            return transform.back(centre + score * error)  # type: ignore[no-any-return]

        half = (quantile(1) - quantile(-1)) / 2
        return cls(
            observed, values - quantile(0), half, residual / error, scores.quantile_crps(values, quantile)
        )

    def times(self, factor: float) -> "Checked":
        return replace(
            self, residual=self.residual * factor, error=self.error * factor, crps=self.crps * factor
        )

    def report_lost(self, why: str) -> None:
        name, known = self.observed.name, int(np.isfinite(self.z).sum())
        if not known:
            raise ObjmapError(
                f"No observation of {name!r} can be predicted: {why}. Give more data, or a known mean=."
            )
        if lost := self.observed.count - known:
            warn(
                f"{lost} observations of {name!r} cannot be predicted, as {why}. They are NaN, and not in "
                "the scores."
            )

    def fields(self) -> Variables:
        observed = self.observed
        name, attrs = observed.name, observed.attrs
        title, unit = output.title(name, attrs), attrs.get("units")
        error = f"standard error of the prediction of {title}, noise included"
        fields: dict[str, tuple[Floats, output.Attributes]] = {
            "predicted": (
                per_observation.measured(observed) - self.residual,
                output.value_attributes(name, attrs),
            ),
            "error": (self.error, output.difference_attributes(error, unit)),
            "residual": (
                self.residual,
                output.difference_attributes(f"observed less predicted {title}", unit),
            ),
            "z": (self.z, {"long_name": "residual over its standard error", "units": "1"}),
        }
        return {
            key: output.quantified(per_observation.unfolded(observed, *field), observed.pint_unit)
            for key, field in fields.items()
        }


@dataclass(frozen=True)
class Check:
    """Variables that were predicted together, and so have one chi-squared."""

    members: list[Checked]
    squares: float
    freedom: int
    coords: Variables  #: that record the model


def report(checks: Sequence[Check], prefixed: bool, source: xr.Dataset, action: str) -> xr.Dataset:
    """If `prefixed`, each variable's names start with its own, and the plain ones score them all together."""
    parts: list[tuple[Variables, Variables]] = []
    for check in checks:
        for one in check.members:
            found = one.fields() | _scores([one], check.squares, check.freedom)
            named = {f"{one.observed.name}_{key}" if prefixed else key: v for key, v in found.items()}
            parts.append((named, per_observation.own_coordinates(one.observed) | check.coords))
    if prefixed:
        every = [one for check in checks for one in check.members]
        parts.append((_scores(every, sum(c.squares for c in checks), sum(c.freedom for c in checks)), {}))
    taken = {key for variables, _ in parts for key in variables}
    axes = {key for variables, coords in parts for key in (*coords, *_dims(variables))}
    # A depth called `z` gives way to the standardised residual.
    if renamed := {key: f"{key}_coordinate" for key in axes & taken}:
        parts = [
            (
                _renamed(variables, renamed),
                {renamed.get(k, k): v for k, v in _renamed(coords, renamed).items()},
            )
            for variables, coords in parts
        ]
    return output.assemble(parts, source, action).assign_attrs(title="Validation of an objective map")


def _scores(members: Sequence[Checked], squares: float, freedom: int) -> Variables:
    """Those with units are left out unless the variables have the same."""
    z, residual, crps = (
        np.concatenate([getattr(one, key)[np.isfinite(one.z)] for one in members])
        for key in ("z", "residual", "crps")
    )
    first, found = members[0].observed, Variables()
    unit = first.attrs.get("units")
    others = (one.observed.attrs.get("units") for one in members[1:])
    if all(unit and other and units.factor(other, unit) == 1 for other in others):
        for key, value in scores.sizes(residual, crps).items():
            found[key] = xr.Variable((), value, output.difference_attributes(_SCORES[key], unit))
    for key, value in scores.calibration(z, squares, freedom).items():
        found[key] = xr.Variable((), value, {"long_name": _SCORES[key], "units": "1"})
    found["chi2"].attrs["degrees_of_freedom"] = np.int32(freedom)
    return {key: output.quantified(variable, first.pint_unit) for key, variable in found.items()}


def _dims(variables: Variables) -> set[Hashable]:
    return {d for variable in variables.values() for d in variable.dims}


def _renamed(variables: Variables, names: dict[Hashable, str]) -> Variables:
    return {
        key: xr.Variable([names.get(d, d) for d in v.dims], v.data, v.attrs, v.encoding)
        for key, v in variables.items()
    }
