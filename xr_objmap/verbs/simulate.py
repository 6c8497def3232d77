"""`simulate`."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from ..analysis.maps import REALIZATION, MappedProblem, checked_draws, realizations
from ..cf.variables import Variables
from ..data.lazy import require_full_arrays
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import assemble, rechunked
from ..data.selection import for_each_selected
from ..exceptions import ObjmapError


def simulate(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, n: int, seed: Any
) -> xr.Dataset:
    check_target(grid, "simulate")
    require_full_arrays("simulate")
    random = checked_draws(n, seed)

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
    estimates = mapped.draws(how, n, seed)
    companions = mapped.variables(mapped.estimates(how)) if how.outputs else {}
    mapped.warn_of_equator()
    return companions | mapped.variables(estimates), mapped.coordinates(
        {REALIZATION: realizations(n), **targets.coords}
    )
