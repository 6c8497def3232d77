"""`interpolate`."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ..labelled import output
from ..labelled.targets import read_targets
from ..labelled.variables import Variables
from ..model.subjects import checked_operators
from ..problems import ObjmapError, listed
from ..tiles.graph import build_map
from .chosen import chosen_names, each_variable, is_guess, only_one
from .labeller import Labeller, labellers_of, warn_of_equator
from .options import MapOptions, Options, check_target
from .problem import Problem, read_problem
from .results import rechunked


def interpolate(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, derive: Any = None
) -> xr.Dataset:
    check_target(grid, "interpolate")
    names, operators = chosen_names(ds, var, options), checked_operators(derive, "derive")
    if operators:
        only_one(names, "derive=")

    def one(name: Any) -> tuple[Variables, Variables]:
        return _map(read_problem(ds, name, options, grid, derive=operators), how)

    results = each_variable(names, one, lenient=is_guess(ds, var))
    return rechunked(output.assemble(results, ds, "interpolate", grid), how.chunks)


def _map(problem: Problem, how: MapOptions) -> tuple[Variables, Variables]:
    """The data variables and the coordinates of one problem's map."""
    assert problem.target is not None
    targets = read_targets(problem.target, problem.observed, how.mask)
    labellers = labellers_of(problem, targets)
    variables = map_variables(labellers, how)
    warn_of_equator(problem, targets)
    return variables, labellers[0].coordinates(targets.coords)


def map_variables(labellers: Sequence[Labeller], how: MapOptions) -> Variables:
    """The map of each output that is shown."""
    settled, targets = labellers[0].settled, labellers[0].targets
    observed, job = settled.problem.observed, settled.job(how.needs_variance)
    layers = build_map(job, observed.table, settled.noise, targets.plain, str(observed.name))
    variables: Variables = {}
    for labeller, own in zip(labellers, layers, strict=True):
        if labeller.quantity.shown:
            found = labeller.variables(own, how.outputs, how.include_noise)
            if taken := [name for name in found if name in variables]:
                raise ObjmapError(
                    f"The name {listed(taken)} is already taken in the result. Rename one of the two."
                )
            variables |= found
    return variables
