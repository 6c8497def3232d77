"""`cross_validate`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.censoring import censored_problem
from ..analysis.scores import Comparison, ScoredFit, ScoredVariable, score_each
from ..analysis.walls import with_walls
from ..data.options import Options
from ..data.problem import Problem
from ..data.rows import labels_of, measured_values, member_rows
from ..exceptions import ObjmapError, listed, warn
from ..formats.fit import fit_coordinates
from ..model.amount import as_names
from ..numerics.arrays import Ints
from ..solvers.source import Table


def cross_validate(ds: xr.Dataset, var: Any, options: Options, by: Any) -> xr.Dataset:
    return score_each(
        ds, var, options, lambda problem: _cross_validate(problem, as_names(by, "by=")), "cross_validate"
    )


def _cross_validate(problem: Problem, keys: tuple[Hashable, ...]) -> ScoredFit:
    labels = _labels(problem, keys) if keys else None
    fitted, site_variance = censored_problem(problem)
    count = len(fitted.table.at)
    fitted = with_walls(fitted, list(fitted.table.points[problem.observed.rows].T))
    table = fitted.table
    walls = len(table.at) - count
    if labels is not None:
        labels = np.append(labels, labels.max() + 1 + np.arange(walls))
    result = Comparison.of(table.values.shape)
    for series in table.series():
        posterior = fitted.process.condition(Table.of(series), "leave_out")
        groups = None if labels is None else labels[series.rows]
        found = posterior.leave_out(groups, wanted=series.rows < count if walls else None, test=not walls)
        result.add(table.cells_of(series), table.noise.signal.ravel()[series.slices], found)
    if site_variance.any():
        # The prediction of a site is that of the value which it stands for.
        result.residual += np.asarray(problem.observed.table.values) - table.values
        result.variance -= site_variance
    members = []
    for channel in problem.wanted_channels:
        given = problem.raw or problem.members[channel]
        rows = member_rows(problem.members)[channel]
        residual, error = result.take(rows, fitted.channel_gains[channel])
        scored = ScoredVariable.of(given, measured_values(given), residual, error, problem.transform)
        scored.report_lost("the others cannot determine the mean")
        # The solver's chi-squared would count the shore's zeros as data.
        members.append(replace(scored, exact=False) if walls else scored)
    return ScoredFit.of(members, result, fit_coordinates(fitted.result_record))


def _labels(problem: Problem, keys: tuple[Hashable, ...]) -> Ints:
    observed = problem.observed
    labels = labels_of(problem.members, keys)
    names = listed(member.name for member in problem.members)
    missing = int(np.count_nonzero(labels[observed.rows] < 0))
    if missing:
        warn(f"{missing} positions of {names} have no {listed(keys)}, so each is left out alone.")
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    if all(len(np.unique(labels[rows])) < 2 for rows in observed.table.groups):
        raise ObjmapError(
            f"by={listed(keys)} makes one group of all the observations of {names} that are mapped "
            "together, so none would be left to map it from. Name a label with several values."
        )
    return labels
