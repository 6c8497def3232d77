"""`average`."""

from typing import Any

import numpy as np
import xarray as xr

from ..analysis.maps import MappedProblem
from ..cf.variables import Variables
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import Estimate, assemble, rechunked
from ..data.selection import for_each_selected, only_one, select_variables
from ..data.targets import cell_sizes, given_weights
from ..exceptions import ObjmapError, warn
from ..model.subjects import checked_operators
from ..numerics.arrays import Floats, Ints, group_columns
from ..solvers.integrals import Quadrature
from ..solvers.source import Table


def average(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, weights: Any, derive: Any
) -> xr.Dataset:
    check_target(grid, "average")
    operators = checked_operators(derive, "derive")
    if operators:
        only_one(select_variables(ds, var, options), "derive=")

    def one(name: Any) -> tuple[Variables, Variables]:
        return _average(read_problem(ds, name, options, grid, derive=operators), how, weights)

    results = for_each_selected(ds, var, options, one)
    result = assemble(results, ds, "average").assign_attrs(title="Mean of an objective map")
    return result if how.chunks is None else rechunked(result, how.chunks)


def _average(problem: Problem, how: MapOptions, weights: Any) -> tuple[Variables, Variables]:
    if problem.transform is not None:
        raise ObjmapError(
            "The mean of a transformed field is not linear in the data. Average draws from simulate instead."
        )
    targets = problem.targets(how.mask)
    if set(targets.slices.dims) & set(targets.mapped):
        raise ObjmapError(
            "average needs a target whose batch coordinate is a dimension of its own, or a scalar."
        )
    mapped = MappedProblem.of(problem, targets)
    cells = (
        cell_sizes(targets, problem.observed.frame.space)
        if weights is None
        else given_weights(weights, targets)
    )
    kept = {d: size for d, size in targets.sizes.items() if d not in targets.mapped}
    estimates = {index: _mean_of(mapped, index, cells, kept, how) for index in mapped.shown}
    coords = {name: v for name, v in targets.coords.items() if set(v.dims) <= kept.keys()}
    return mapped.variables(estimates), mapped.coordinates(coords)


def _mean_of(
    mapped: MappedProblem, index: int, cells: xr.Variable, kept: dict[Any, int], how: MapOptions
) -> Estimate:
    """The mean of one output, on the dimensions that are `kept`."""
    targets = mapped.targets
    slices = targets.slices.set_dims(kept).values.ravel() if kept else targets.slices.values.reshape(1)
    slices = np.where(mapped.lost[slices], -1, slices)
    known = xr.Variable((), 0.0) + mapped.known_mean(index, None)
    shares = _shares(mapped, index, cells.where(known.notnull(), 0.0), kept)
    offset = (known.fillna(0.0).set_dims(shares.sizes) * shares).sum(targets.mapped).values.ravel()
    weights = shares.values.reshape(len(slices), -1)
    value, variance, skill, background = _integrate(mapped, index, weights, slices)
    if how.include_noise:
        variance = variance + mapped.new_noise(index).ravel()[slices] * np.square(weights).sum(axis=1)

    def shaped(values: Floats) -> xr.Variable:
        return xr.Variable(tuple(kept), values.reshape(tuple(kept.values())))

    companions = {"error": np.sqrt(variance), "skill": skill, "background": background + offset}
    return Estimate(shaped(value + offset), **{name: shaped(companions[name]) for name in how.outputs})


def _integrate(mapped: MappedProblem, index: int, weights: Floats, slices: Ints) -> Floats:
    """Estimate, error variance, skill and estimated mean of each slice, for its row of `weights`."""
    process = mapped.fitted.process
    table = mapped.fitted.table
    gain = mapped.fitted.output_gains[index]
    plain = mapped.targets.plain
    points = np.column_stack([np.broadcast_to(c, plain.shape).ravel() for c in plain.columns])
    result = np.full((4, len(slices)), np.nan)
    for alike in group_columns(weights.T):
        own = weights[alike[0]]
        if not np.isfinite(own).all():
            continue
        over = Quadrature.of(
            process.kernel, process.trend, index, points[own != 0], own[own != 0], process.tolerance
        )
        for series in table.series(table.marked(slices[alike])):
            found = process.condition(Table.of(series), "integrate").integrate(over)
            signal = table.noise.signal.ravel()[series.slices]
            skill = 1 - found.variance / (over.variance + 1e-100)
            layers = np.array(
                [found.estimate / gain, found.variance * signal / gain**2, skill, found.background / gain]
            )
            for number, column in zip(series.slices, layers.T, strict=True):
                result[:, alike[slices[alike] == number]] = column[:, None]
    return result


def _shares(mapped: MappedProblem, index: int, cells: xr.Variable, kept: dict[Any, int]) -> xr.Variable:
    """Weights that add up to one over the wanted cells, with the mapped dimensions last."""
    targets = mapped.targets
    wanted = targets.plain.take([slice(None)] * len(targets.plain.shape)).wanted()[0]
    near = mapped.equatorial(index) & wanted
    if near.any():
        warn(
            f"Geostrophy fails near the equator, so {near.sum()} cells are left out of the mean of "
            f"{mapped.problem.outputs[index].name!r}."
        )
    usable = xr.Variable(targets.mapped, (wanted & ~near).reshape([targets.sizes[d] for d in targets.mapped]))
    weights = cells * (usable if targets.mask is None else usable & targets.mask)
    weights = weights.set_dims({**kept, **usable.sizes})
    if not np.isfinite(weights.values).all() or not (totals := weights.sum(targets.mapped)).values.any():
        raise ObjmapError(
            "The weights of the wanted cells must be finite, and must not add up to zero. Check weights= "
            "and mask=."
        )
    return weights / totals.where(totals != 0)  # type: ignore[no-any-return]
