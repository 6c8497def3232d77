"""`simulate`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.maps import MappedProblem
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import Estimate, assemble, rechunked
from ..data.selection import for_each_selected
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
    targets = problem.targets(how.mask)
    if REALIZATION in (*targets.sizes, *targets.coords):
        raise ObjmapError(
            f"The draws go on {REALIZATION!r}, which the data or the target already use. Rename it."
        )
    mapped = MappedProblem.of(problem, targets)
    fitted = mapped.fitted
    gains = fitted.output_gains
    new_noise = [mapped.new_noise(index) * gain**2 * how.include_noise for index, gain in enumerate(gains)]
    draws = build_draws(fitted.process, fitted.table, targets.plain, str(problem.name), n, seed, new_noise)
    numbers = xr.Variable(
        REALIZATION, np.arange(n, dtype=np.int32), {"standard_name": "realization", "units": "1"}
    )
    # Each draw of each slice is laid out as a slice of its own.
    slices = (numbers + n * targets.slices).where(targets.slices >= 0, -1)
    as_slices = replace(targets, sizes={REALIZATION: n, **targets.sizes}, slices=slices)
    drawn = replace(mapped, targets=as_slices, lost=np.repeat(mapped.lost, n))
    estimates = {}
    for index in mapped.shown:
        anomalies = drawn.arranged(index, draws[index] / gains[index])
        estimates[index] = Estimate(anomalies + mapped.known_mean(index, anomalies[0].chunksizes))
    companions = mapped.variables(mapped.estimates(how)) if how.outputs else {}
    mapped.warn_of_equator()
    return companions | mapped.variables(estimates), mapped.coordinates(
        {REALIZATION: numbers, **targets.coords}
    )
