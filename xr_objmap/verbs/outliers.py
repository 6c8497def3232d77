"""`flag_outliers`, and a fit that withstands them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import output, per_observation
from ..labelled.numbers import Census, valid_range
from ..labelled.observations import Observations
from ..labelled.per_observation import channel_of_rows, each_slice, spans, without
from ..labelled.sites import cast_labels
from ..labelled.variables import Variables, dequantified
from ..numerics.arrays import Bools
from ..numerics.resistant import far_from_all
from ..problems import ObjmapError, warn
from ..tiles.outliers import find_outliers
from ..tiles.table import NoiseLevels
from .checks import silenced
from .chosen import each_chosen
from .fit import fit_again, needs_fit
from .members import as_given, wanted_channels, with_all_values
from .options import Options
from .problem import Problem, read_problem
from .settled import Settled, settle

THRESHOLD = 4.0
_FITS = 3


def flag_outliers(ds: xr.Dataset, var: Any, options: Options, threshold: float) -> xr.Dataset:
    if not isinstance(threshold, int | float | np.number) or not threshold > 0:
        raise ObjmapError(f"threshold must be a positive number of errors, but is {threshold!r}.")

    def one(name: Any) -> Variables:
        with silenced("Left out .*: it holds"):
            problem = read_problem(ds, name, options)
        # An error that is allowed to each cast would excuse the bad ones.
        flagged = screened(replace(problem, cast_errors=False), float(threshold))[0]
        rows = spans(problem.members)
        members = {channel: as_given(problem, channel) for channel in wanted_channels(problem)}
        return {f"{m.name}_outlier": _flags(m, flagged[rows[c]], threshold) for c, m in members.items()}

    results = each_chosen(ds, var, options, one)
    return ds.assign({name: flags for found in results for name, flags in found.items()})


def _flags(observed: Observations, flagged: Bools, threshold: float) -> xr.Variable:
    name = observed.name
    if (share := flagged.sum() / observed.count) > 0.1 and flagged.sum() > 5:
        warn(
            f"{share:.0%} of the values of {name!r} are flagged, which suggests a covariance that does "
            "not suit them more than gross errors. Check it with cross_validate, or raise threshold=."
        )
    attrs: output.Attributes = {
        "long_name": f"whether {output.title(name, observed.attrs)} is an outlier",
        "comment": f"invalid, or more than {threshold:g} errors from the map of the other observations",
    }
    return per_observation.unfolded(observed, flagged | _invalid(observed), attrs)


def screened(problem: Problem, threshold: float = THRESHOLD) -> tuple[Bools, Settled]:
    """The outliers, as (row, column), and the model. What is open in that is fitted without them.

    A fit stored with the data was made with the outliers, so it is made again.
    """
    observed, fit, model = problem.observed, problem.fit, problem.model
    stale = fit if fit is not None and fit.method != "given" and problem.options.covariance is None else None
    flagged = _far_from_all(observed, max(threshold, THRESHOLD))
    if stale is None and not needs_fit(model, observed.frame):
        with silenced("The spread of"):
            settled = settle(problem)
        return _search(settled, threshold, flagged), settled
    # Real data have tails, so each fit trims more than the last. Few are made, and none at a low threshold.
    for done in range(_FITS):
        with silenced():
            clean = replace(problem, observed=without(observed, flagged))
            if stale is not None:
                clean = replace(clean, fit=fit_again(clean, stale))
            settled = with_all_values(problem, settle(clean))
        flagged, before = _search(settled, max(threshold, THRESHOLD), flagged), flagged
        if np.count_nonzero(flagged != before) <= (0.6 if done else 0.0) * flagged.sum():
            break
    return (flagged if threshold >= THRESHOLD else _search(settled, threshold, flagged)), settled


def _far_from_all(observed: Observations, threshold: float) -> Bools:
    table = observed.table
    flagged, channel = np.zeros(table.values.shape, dtype=bool), channel_of_rows(observed)
    for part in each_slice(table, NoiseLevels(np.zeros(table.counts.shape), np.ones(table.counts.shape))):
        for own in (channel[part.rows] == index for index in range(channel.max() + 1)):
            if own.sum() > 5 * max(observed.basis.size, 1):
                terms, values = observed.basis(part.observed.points[own]), part.observed.values[own, 0]
                flagged[part.rows[own], part.columns[0]] = far_from_all(terms, values, threshold)
    return flagged


def _search(settled: Settled, threshold: float, start: Bools) -> Bools:
    problem = settled.problem
    flagged, job = np.zeros_like(start), settled.job()
    for part in each_slice(problem.observed.table, settled.noise):
        casts = cast_labels(problem.observed, part.rows)
        found = find_outliers(job, part.observed, threshold, start[part.cells][:, 0], casts)
        flagged[part.cells] = found[:, None]
    return flagged


def _invalid(observed: Observations) -> Bools:
    """Fills, and values outside the valid range."""
    values = per_observation.measured(observed)
    valid = valid_range(dequantified(observed.side.variables[observed.name])[0])
    return np.isnan(Census.of(values, valid).screen(valid)(values)) & ~np.isnan(values)  # type: ignore[no-any-return]
