"""`cross_validate` and `validate`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import output, per_observation, stored
from ..labelled.observations import Observations
from ..labelled.per_observation import each_part
from ..labelled.variables import Variables
from ..numerics.arrays import Floats, Ints
from ..numerics.scores import scores
from ..problems import ObjmapError, listed, warn
from ..tiles.validation import leave_out
from .fit import each_variable
from .problem import Options, batch_keys, chosen_names, read_problem
from .settled import Settled, settle
from .withheld import Comparison, compare, read_withheld

_SCORES = {
    "rmse": "root mean square residual",
    "bias": "mean residual",
    "crps": "mean continuous ranked probability score",
    "coverage_68": "share of residuals within one error",
    "coverage_95": "share of residuals within 1.96 errors",
    "chi2": "chi-squared of the whitened residuals per degree of freedom",
    "p_value": "two-sided probability of such a chi-squared if the model holds",
}


def cross_validate(ds: xr.Dataset, var: Any, options: Options, by: Any) -> xr.Dataset:
    def one(name: Hashable) -> tuple[Hashable, Variables, Variables]:
        problem = read_problem(ds, name, options)
        observed = problem.observed
        labels = None if by is None else _labels(observed, batch_keys(by))
        settled, result = settle(problem), Comparison.of(observed)
        for part in each_part(observed.table, settled.noise):
            own = None if labels is None else labels[part.rows]
            result.add(part.cells, part.signal, leave_out(settled.job(problem, True), part.observed, own))
        return _labelled(observed, settled, result, "the others cannot determine the mean")

    return _each(ds, var, options, one, "cross_validate")


def validate(ds: xr.Dataset, withheld: Any, var: Any, options: Options) -> xr.Dataset:
    if isinstance(withheld, xr.DataArray) and withheld.name is not None:
        withheld = withheld.to_dataset()
    if not isinstance(withheld, xr.Dataset):
        raise ObjmapError(
            f"validate takes a Dataset of withheld observations first, not {type(withheld).__name__}, as in "
            "validate(withheld, 'temp')."
        )

    def one(name: Hashable) -> tuple[Hashable, Variables, Variables]:
        problem = read_problem(ds, name, options)
        theirs = read_withheld(problem, withheld)
        settled = settle(problem)
        return _labelled(
            theirs, settled, compare(problem, settled, theirs), "their slice has no observations"
        )

    return _each(ds, var, options, one, "validate")


def _each(ds: xr.Dataset, var: Any, options: Options, one: Any, action: str) -> xr.Dataset:
    """One variable's result has plain names. Those of several start with the variable's."""
    lenient = var is None and not stored.fitted_names(ds)
    results = each_variable(chosen_names(ds, var, options), one, lenient)
    parts = [
        ({f"{name}_{key}" if len(results) > 1 else key: v for key, v in variables.items()}, coords)
        for name, variables, coords in results
    ]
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
    return output.assemble(parts, ds, action).assign_attrs(title="Validation of an objective map")


def _dims(variables: Variables) -> set[Hashable]:
    return {d for variable in variables.values() for d in variable.dims}


def _renamed(variables: Variables, names: dict[Hashable, str]) -> Variables:
    return {
        key: xr.Variable([names.get(d, d) for d in v.dims], v.data, v.attrs, v.encoding)
        for key, v in variables.items()
    }


def _labels(observed: Observations, keys: tuple[Hashable, ...]) -> Ints:
    labels = per_observation.labels_of(observed, keys)
    if missing := int(np.count_nonzero(labels[observed.rows] < 0)):
        warn(f"{missing} positions of {observed.name!r} have no {listed(keys)}, so each is left out alone.")
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    if all(len(np.unique(labels[rows])) < 2 for rows in observed.table.groups):
        raise ObjmapError(
            f"by={listed(keys)} makes one group of all the observations of {observed.name!r} that are mapped "
            "together, so none would be left to map it from. Name a label with several values."
        )
    return labels


def _labelled(
    observed: Observations, settled: Settled, result: Comparison, why: str
) -> tuple[Hashable, Variables, Variables]:
    name, attrs, residual = observed.name, observed.attrs, result.residual
    known, error = np.isfinite(residual), np.sqrt(result.variance)
    if not known.any():
        raise ObjmapError(
            f"No observation of {name!r} can be predicted: {why}. Give more data, or a known mean=."
        )
    if lost := observed.count - int(known.sum()):
        warn(
            f"{lost} observations of {name!r} cannot be predicted, as {why}. They are NaN, and not in the "
            "scores."
        )
    title = output.title(name, attrs)

    def difference(label: str) -> output.Attributes:
        return output.difference_attributes(label, attrs.get("units"))

    fields: dict[str, tuple[Floats, output.Attributes]] = {
        "predicted": (per_observation.measured(observed) - residual, output.value_attributes(name, attrs)),
        "error": (error, difference(f"standard error of the prediction of {title}, noise included")),
        "residual": (residual, difference(f"observed less predicted {title}")),
        "z": (residual / error, {"long_name": "residual over its standard error", "units": "1"}),
    }
    variables: Variables = {key: per_observation.unfolded(observed, *field) for key, field in fields.items()}
    for key, value in scores(residual[known], error[known], result.squares, result.freedom).items():
        plain: output.Attributes = {"long_name": _SCORES[key], "units": "1"}
        variables[key] = xr.Variable(
            (), value, difference(_SCORES[key]) if key in ("rmse", "bias", "crps") else plain
        )
    variables["chi2"].attrs["degrees_of_freedom"] = np.int32(result.freedom)
    coords = {
        **per_observation.own_coordinates(observed),
        stored.coordinate_name(name): stored.store(settled.result_record),
    }
    return name, {key: output.quantified(v, observed.pint_unit) for key, v in variables.items()}, coords
