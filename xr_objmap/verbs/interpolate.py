"""`interpolate`."""

from typing import Any

import xarray as xr

from ..analysis.integrals import with_integrals
from ..analysis.maps import MappedProblem
from ..cf.variables import Variables
from ..data.options import MapOptions, Options, check_target
from ..data.problem import read_problem
from ..data.results import assemble, rechunked
from ..data.selection import for_each_variable, is_guess, only_one, select_variables
from ..model.operators import Operator, split_integrals
from ..model.subjects import checked_operators
from ..streaming.problems import streamed_map


def interpolate(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, derive: Any = None
) -> xr.Dataset:
    check_target(grid, "interpolate")
    names = select_variables(ds, var, options)
    operators = checked_operators(derive, "derive")
    if operators:
        only_one(names, "derive=")
    local, integrals = split_integrals(operators)

    def one(name: Any) -> tuple[Variables, Variables]:
        mapped = None if integrals else streamed_map(ds, name, options, grid, local, how)
        if mapped is None:
            problem = read_problem(ds, name, options, grid, derive=local)
            mapped = MappedProblem.of(problem, problem.targets(how.mask, how.bathymetry))
        return _map(mapped, how, integrals)

    results = for_each_variable(names, one, lenient=is_guess(ds, var))
    return rechunked(assemble(results, ds, "interpolate", grid), how.chunks)


def _map(
    mapped: MappedProblem, how: MapOptions, integrals: dict[str, Operator]
) -> tuple[Variables, Variables]:
    """The data variables and the coordinates of one problem's map."""
    variables = with_integrals(mapped.variables(mapped.estimates(how)), mapped, integrals, how)
    mapped.warn_of_equator()
    return variables, mapped.coordinates(mapped.targets.coords)
