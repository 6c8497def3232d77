"""`cross_validate` and `validate`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fitted import as_given, fitted_problem, transform_of, wanted_channels
from ..analysis.scores import Comparison, ScoredFit, ScoredVariable, score_each
from ..data.options import Options
from ..data.problem import Problem
from ..data.rows import each_part, labels_of, measured_values, member_rows
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import fit_coordinates
from ..model.amount import as_names
from ..numerics.arrays import Ints
from ..solvers.tiled.leave_out import leave_out


def cross_validate(ds: xr.Dataset, var: Any, options: Options, by: Any) -> xr.Dataset:
    return score_each(
        ds, var, options, lambda problem: _cross_validate(problem, as_names(by, "by=")), "cross_validate"
    )


def _cross_validate(problem: Problem, keys: tuple[Hashable, ...]) -> ScoredFit:
    labels = _labels(problem, keys) if keys else None
    fitted = fitted_problem(problem)
    table, job = fitted.problem.observed.table, fitted.job()
    result, members = Comparison.of(table.values.shape), []
    for part in each_part(table, fitted.noise):
        own = None if labels is None else labels[part.rows]
        result.add(part.cells, part.signal, leave_out(job, part.observed, own))
    for channel in wanted_channels(problem):
        given, rows = as_given(problem, channel), member_rows(problem.members)[channel]
        residual, error = result.take(rows, fitted.channel_gains[channel])
        members.append(
            ScoredVariable.of(given, measured_values(given), residual, error, transform_of(problem, channel))
        )
        members[-1].report_lost("the others cannot determine the mean")
    return ScoredFit(members, result.squares, result.freedom, fit_coordinates(fitted.result_record))


def _labels(problem: Problem, keys: tuple[Hashable, ...]) -> Ints:
    observed, labels = problem.observed, labels_of(problem.members, keys)
    names = listed(member.name for member in problem.members)
    if missing := int(np.count_nonzero(labels[observed.rows] < 0)):
        warn(f"{missing} positions of {names} have no {listed(keys)}, so each is left out alone.")
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    if all(len(np.unique(labels[rows])) < 2 for rows in observed.table.groups):
        raise ObjmapError(
            f"by={listed(keys)} makes one group of all the observations of {names} that are mapped "
            "together, so none would be left to map it from. Name a label with several values."
        )
    return labels
