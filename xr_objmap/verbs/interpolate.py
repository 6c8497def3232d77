"""`interpolate`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ..labelled import output, stored
from ..labelled.positions import Positions
from ..labelled.targets import read_targets
from ..labelled.variables import Variables, dequantified
from ..model.covariance import parts
from ..model.subjects import checked_operators
from ..problems import ObjmapError, listed
from ..tiles.graph import build_map
from .checks import checked_slices
from .chosen import chosen_names, each_variable, is_guess
from .labeller import Labeller, warn_of_equator
from .options import MapOptions, Options, check_target
from .problem import Problem, read_problem
from .robust import reweighted
from .settled import Settled, settle


def interpolate(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, derive: Any = None
) -> xr.Dataset:
    check_target(grid, "interpolate")
    names, operators = chosen_names(ds, var, options), checked_operators(derive, "derive")
    if operators and len(names) > 1:
        raise ObjmapError(f"derive= acts on one variable. Name one of {listed(names)}.")

    def one(name: Any) -> tuple[Variables, Variables]:
        return map_variable(read_problem(ds, name, options, grid, derive=operators), how)

    results = each_variable(names, one, lenient=is_guess(ds, var))
    return rechunked(output.assemble(results, ds, "interpolate", grid), how.chunks)


def rechunked(result: xr.Dataset, chunks: Any) -> xr.Dataset:
    """The result in the chunks that the user asked for, or else in even ones, which Zarr needs."""
    if isinstance(chunks, Mapping) and (unknown := [d for d in chunks if d not in result.dims]):
        raise ObjmapError(
            f"chunks= names {listed(unknown)}, but the map's dimensions are {listed(result.dims)}."
        )
    changed: Variables = {}
    for name in result.data_vars:
        variable, unit = dequantified(result.variables[name])
        even = {d: max(variable.chunksizes.get(d, [size])) for d, size in variable.sizes.items()}
        asked = (
            chunks
            if isinstance(chunks, Mapping)
            else dict.fromkeys(even if chunks is not None else (), chunks)
        )
        try:
            variable = variable.chunk(even | {d: size for d, size in asked.items() if d in even})
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ObjmapError(
                f"chunks={chunks!r} does not suit a map of {dict(variable.sizes)}: {error}"
            ) from None
        changed[name] = output.quantified(variable, unit)
    return result.assign(changed)


def solvable(problem: Problem) -> Settled:
    """The problem settled, with normal noise that gives the same map as any heavy-tailed noise."""
    settled = settle(problem)
    if any("distribution" in part._options for part in parts(settled.bound)):
        problem, settled = reweighted(problem, settled)
        return replace(settled, problem=problem)
    return settled


def map_variable(problem: Problem, how: MapOptions) -> tuple[Variables, Variables]:
    """The data variables and the coordinates of one problem's map."""
    assert problem.target is not None
    wanted, targets = how.wanted(), read_targets(problem.target, problem.observed, how.mask)
    settled = solvable(problem)
    observed = settled.problem.observed
    lost = checked_slices(observed, settled.kernel, targets)
    job = settled.job(settled.problem, error=bool({"error", "skill"} & set(wanted)))
    layers = build_map(job, observed.table, settled.noise, targets.plain, str(observed.name))
    variables: Variables = {}
    for index, own in enumerate(layers):
        if problem.outputs[index].shown:
            found = Labeller(problem, settled, targets, lost, index).variables(own, wanted, how.include_noise)
            if taken := [name for name in found if name in variables]:
                raise ObjmapError(
                    f"The name {listed(taken)} is already taken in the result. Rename one of the two."
                )
            variables |= found
    warn_of_equator(problem, targets)
    return variables, output.labelled_coordinates(targets.coords, targets.side, observed.side) | records(
        settled
    )


def records(settled: Settled) -> Variables:
    """The coordinates that say which model made a result, and remember where its observations were."""
    observed = settled.problem.observed
    table = replace(observed.table, points=observed.table.points[:, : len(observed.columns)])
    positions = Positions.sample(replace(observed, table=table))
    return {
        name: positions.attach(record) for name, record in stored.coordinates(settled.result_record).items()
    }
