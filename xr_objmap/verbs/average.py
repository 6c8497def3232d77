"""`average`."""

from collections.abc import Mapping
from math import prod
from typing import Any

import xarray as xr

from ..analysis.integrals import averaged_dims, finished_means, with_integrals
from ..analysis.maps import MappedProblem
from ..analysis.sums import check_linear, shares_of, usable_cells, weighted_sums
from ..cf.variables import Variables
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import assemble
from ..data.selection import for_each_selected, only_one, select_variables
from ..data.targets import cell_sizes, given_weights
from ..model.operators import Operator, split_integrals
from ..model.subjects import checked_operators
from ..numerics import limits


def average(
    ds: xr.Dataset,
    grid: Any,
    var: Any,
    options: Options,
    how: MapOptions,
    weights: Any,
    derive: Any,
    dim: Any = None,
) -> xr.Dataset:
    check_target(grid, "average")
    operators = checked_operators(derive, "derive")
    if operators:
        only_one(select_variables(ds, var, options), "derive=")
    local, integrals = split_integrals(operators)

    def one(name: Any) -> tuple[Variables, Variables]:
        return _average(read_problem(ds, name, options, grid, derive=local), how, weights, integrals, dim)

    return finished_means(assemble(for_each_selected(ds, var, options, one), ds, "average"), dim, how)


def _average(
    problem: Problem, how: MapOptions, weights: Any, integrals: Mapping[str, Operator], dim: Any
) -> tuple[Variables, Variables]:
    check_linear(problem)
    targets = problem.targets(how.mask)
    limits.AVERAGED_CELLS.check(prod(targets.sizes[d] for d in targets.mapped), "average")
    dims = averaged_dims(dim, targets.sizes, targets.mapped)
    mapped = MappedProblem.of(problem, targets)
    if weights is None:
        cells = cell_sizes(targets, problem.observed.frame.space)
    else:
        cells = given_weights(weights, targets)
    cells = cells.set_dims({**cells.sizes, **{d: targets.sizes[d] for d in dims}})
    estimates = {
        index: weighted_sums(mapped, index, shares_of(cells * usable_cells(mapped, index), dims), dims, how)
        for index in mapped.shown
    }
    variables = with_integrals(mapped.variables(estimates), mapped, integrals, how, cells, dims)
    coords = {name: v for name, v in targets.coords.items() if not set(v.dims) & set(dims)}
    return variables, mapped.coordinates(coords)
