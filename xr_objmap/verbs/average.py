"""`average`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fitted import FittedProblem
from ..analysis.maps import Labeller, equatorial, labellers_of
from ..cf.variables import Variables
from ..data.options import MapOptions, Options, check_target
from ..data.problem import Problem, read_problem
from ..data.results import assemble, rechunked
from ..data.selection import for_each_selected, only_one, select_variables
from ..data.targets import LabelledTarget, cell_sizes, given_weights, read_targets
from ..exceptions import ObjmapError, warn
from ..model.subjects import checked_operators
from ..numerics.arrays import Floats, Ints, group_columns
from ..solvers.integrals import Quadrature, integrate_sample
from ..solvers.resources import check_global_solve
from ..solvers.tiled.mean import prepare_patch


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
    assert problem.target is not None
    if problem.transform is not None:
        raise ObjmapError(
            "The mean of a transformed field is not linear in the data. Average draws from simulate instead."
        )
    targets = read_targets(problem.target, problem.observed, how.mask)
    if set(targets.slices.dims) & set(targets.mapped):
        raise ObjmapError(
            "average needs a target whose batch coordinate is a dimension of its own, or a scalar."
        )
    labellers = labellers_of(problem, targets)
    lost, space = labellers[0].lost, problem.observed.frame.space
    cells = cell_sizes(targets, space) if weights is None else given_weights(weights, targets)
    kept = {d: size for d, size in targets.sizes.items() if d not in targets.mapped}
    slices = targets.slices.set_dims(kept).values.ravel() if kept else targets.slices.values.reshape(1)
    slices = np.where(lost[slices], -1, slices)
    variables: Variables = {}
    for labeller in labellers:
        if labeller.quantity.shown:
            variables |= _labelled(labeller, cells, kept, slices, how.outputs, how.include_noise)
    coords = {name: v for name, v in targets.coords.items() if set(v.dims) <= kept.keys()}
    return variables, labellers[0].coordinates(coords)


def _labelled(
    labeller: Labeller,
    cells: xr.Variable,
    kept: dict[Any, int],
    slices: Ints,
    wanted: Collection[str],
    include_noise: bool,
) -> Variables:
    """The mean of one output, on the dimensions that are `kept`."""
    fitted, targets = labeller.fitted, labeller.targets
    known = xr.Variable((), 0.0) + labeller.known_mean(None)
    shares = _shares(labeller, cells.where(known.notnull(), 0.0), kept)
    offset = (known.fillna(0.0).set_dims(shares.sizes) * shares).sum(targets.mapped).values.ravel()
    weights = shares.values.reshape(len(slices), -1)
    estimate, variance, skill, background = _solve(fitted, targets, weights, slices, labeller.index, wanted)
    if include_noise:
        noise = np.broadcast_to(labeller.new_noise(), fitted.noise.signal.shape).ravel()
        variance = variance + noise[slices] * np.square(weights).sum(axis=1)
    layers = {
        "": estimate + offset,
        "_error": np.sqrt(variance),
        "_skill": skill,
        "_background": background + offset,
    }
    fields = {
        suffix: xr.Variable(tuple(kept), values.reshape(tuple(kept.values())))
        for suffix, values in layers.items()
        if not suffix or suffix[1:] in wanted
    }
    return labeller.finished(fields)


def _shares(labeller: Labeller, cells: xr.Variable, kept: dict[Any, int]) -> xr.Variable:
    """Weights that add up to one over the wanted cells, with the mapped dimensions last."""
    targets = labeller.targets
    wanted = targets.plain.take([slice(None)] * len(targets.plain.shape)).wanted()[0]
    if (near := equatorial(labeller.problem, labeller.quantity, targets) & wanted).any():
        warn(
            f"Geostrophy fails near the equator, so {near.sum()} cells are left out of the mean of "
            f"{labeller.quantity.name!r}."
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


def _solve(
    fitted: FittedProblem,
    targets: LabelledTarget,
    weights: Floats,
    slices: Ints,
    index: int,
    wanted: Collection[str],
) -> Floats:
    """Estimate, error variance, skill and estimated mean of each slice, for its row of `weights`."""
    problem, kernel, gain = fitted.problem, fitted.kernel, fitted.output_gains[index]
    table, tolerance = problem.observed.table, problem.options.tolerance
    job = replace(fitted.job(), tolerance=tolerance)
    points = np.column_stack([np.broadcast_to(c, targets.plain.shape).ravel() for c in targets.plain.columns])
    result = np.full((4, len(slices)), np.nan)
    if not tolerance:
        check_global_solve(int(table.counts.max()))
    for alike in group_columns(weights.T):
        if not np.isfinite(own := weights[alike[0]]).all():
            continue
        over = Quadrature(points[own != 0], own[own != 0])
        terms = over.weights @ job.basis.toward(over.points)[:, index]
        over = over.thinned(kernel, index, tolerance * 1e-5) if tolerance else over
        prior = over.variance(kernel, index, tolerance) + 1e-100 if "skill" in wanted else np.nan
        for series in table.series(table.marked(slices[alike])):
            levels = (level.ravel()[series.slices] for level in (fitted.noise.nugget, fitted.noise.signal))
            patch = prepare_patch(job, True, series.points, series.values, series.errors[:, None], *levels)
            for number, sample in enumerate(patch.samples):
                estimate, mean, variance = integrate_sample(kernel, sample, over, terms, index, tolerance)
                for column in np.flatnonzero(patch.sample_of == number):
                    which, place = series.slices[column], patch.column_of[column]
                    result[:, alike[slices[alike] == which]] = [
                        [estimate[place] / gain],
                        [variance * fitted.noise.signal.ravel()[which] / gain**2],
                        [1 - variance / prior],
                        [mean[place] / gain],
                    ]
    return result
