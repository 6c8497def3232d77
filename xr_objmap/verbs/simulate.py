"""`simulate`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.maps import Labeller, labellers_of, map_variables, warn_of_equator
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import assemble, rechunked
from ..data.selection import for_each_selected
from ..data.targets import LabelledTarget, read_targets
from ..exceptions import ObjmapError
from ..solvers.sampling import build_draws

REALIZATION = "realization"


def simulate(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, n: int, seed: Any
) -> xr.Dataset:
    check_target(grid, "simulate")
    require_full_arrays("simulate")
    if not isinstance(n, int | np.integer) or isinstance(n, bool) or n < 1:
        raise ObjmapError(f"n must be a whole number of draws, at least 1, but is {n!r}.")
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ObjmapError(
            f"seed must be a whole number that is not negative, or a Generator, not {seed!r}."
        ) from None

    def one(name: Hashable) -> tuple[Variables, Variables]:
        return _draw(read_problem(ds, name, options, grid), how, int(n), int(random.integers(2**63)))

    results = for_each_selected(ds, var, options, one)
    return rechunked(assemble(results, ds, "simulate", grid), how.chunks)


def _draw(problem: Problem, how: MapOptions, n: int, seed: int) -> tuple[Variables, Variables]:
    assert problem.target is not None
    targets = read_targets(problem.target, problem.observed, how.mask)
    if REALIZATION in (*targets.sizes, *targets.coords):
        raise ObjmapError(
            f"The draws go on {REALIZATION!r}, which the data or the target already use. Rename it."
        )
    labellers = labellers_of(problem, targets)
    fitted = labellers[0].fitted
    observed, noise = fitted.problem.observed, fitted.noise
    new_noise = [
        np.broadcast_to(one.new_noise() * gain**2 * how.include_noise, noise.signal.shape)
        for one, gain in zip(labellers, fitted.output_gains, strict=True)
    ]
    job = fitted.job(error=False)
    draws = build_draws(job, observed.table, noise, targets.plain, str(observed.name), n, seed, new_noise)

    numbers = xr.Variable(
        REALIZATION, np.arange(n, dtype=np.int32), {"standard_name": "realization", "units": "1"}
    )
    slices = (numbers + n * targets.slices).where(targets.slices >= 0, -1)
    stacked = replace(targets, sizes={REALIZATION: n, **targets.sizes}, slices=slices)
    variables = map_variables(labellers, how) if how.outputs else {}
    for one, own in zip(labellers, draws, strict=True):
        if one.quantity.shown:
            variables |= _labelled(one, stacked, own / fitted.output_gains[one.index])
    warn_of_equator(problem, targets)
    return variables, labellers[0].coordinates({REALIZATION: numbers, **targets.coords})


def _labelled(labeller: Labeller, stacked: LabelledTarget, draws: Any) -> Variables:
    """One output's draws, with its known mean and in its own terms. `stacked` has the draws as slices."""
    lost = np.repeat(labeller.lost, stacked.sizes[REALIZATION])
    fields = replace(labeller, targets=stacked, lost=lost).arranged(draws)
    fields = fields + labeller.known_mean(fields[0].chunksizes)
    if (transform := labeller.problem.transform) is not None:
        fields = transform.back(fields)
    return labeller.finished({"": fields})
