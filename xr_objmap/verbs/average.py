"""`average`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import output, stored
from ..labelled.targets import Targets, read_targets
from ..labelled.variables import Variables
from ..labelled.weights import cell_sizes, given_weights
from ..model.subjects import checked_operators
from ..numerics import averaging
from ..numerics.arrays import Floats, Ints, group_columns
from ..problems import ObjmapError, warn
from ..tiles import work
from ..tiles.limits import check_global_solve
from .checks import check_reach, report_slices, unmappable_slices
from .fit import each_variable
from .interpolate import records, solvable
from .labeller import Labeller, equatorial
from .options import Options, chosen_names
from .problem import Problem, read_problem
from .settled import Settled


def average(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, weights: Any, mask: Any, derive: Any
) -> xr.Dataset:
    if grid is None:
        raise ObjmapError("average needs a target. Build one with om.grid.")
    operators = checked_operators(derive, "derive")

    def one(name: Any) -> tuple[Variables, Variables]:
        return _average(read_problem(ds, name, options, grid, derive=operators), weights, mask)

    results = each_variable(
        chosen_names(ds, var, options), one, lenient=var is None and not stored.fitted_names(ds)
    )
    return output.assemble(results, ds, "average").assign_attrs(title="Mean of an objective map")


def _average(problem: Problem, weights: Any, mask: Any) -> tuple[Variables, Variables]:
    assert problem.target is not None
    if problem.transform is not None:
        raise ObjmapError(
            "The mean of a transformed field is not linear in the data. Average draws from simulate instead."
        )
    targets = read_targets(problem.target, problem.observed, mask)
    if set(targets.slices.dims) & set(targets.mapped):
        raise ObjmapError(
            "average needs a target whose batch coordinate is a dimension of its own, or a scalar."
        )
    settled = solvable(problem)
    observed = settled.problem.observed
    lost = unmappable_slices(observed)
    report_slices(observed, lost, targets.slices.values)
    check_reach(observed, settled.kernel, targets.plain)
    cells = cell_sizes(targets, observed.frame.space) if weights is None else given_weights(weights, targets)
    kept = {d: size for d, size in targets.sizes.items() if d not in targets.mapped}
    slices = targets.slices.set_dims(kept).values.ravel() if kept else targets.slices.values.reshape(1)
    slices = np.where(lost[slices], -1, slices)
    variables: Variables = {}
    for index, one in enumerate(problem.outputs):
        if one.shown:
            labeller = Labeller(problem, settled, targets, np.zeros_like(lost), index)
            known = xr.Variable((), 0.0) + labeller.known_mean(None)
            shares = _shares(labeller, cells.where(known.notnull(), 0.0), kept)
            estimate, variance = _solve(settled, targets, shares, slices, index)
            estimate += (known.fillna(0.0).set_dims(shares.sizes) * shares).sum(targets.mapped).values.ravel()
            found = [
                xr.Variable(tuple(kept), values.reshape(tuple(kept.values())))
                for values in (estimate, np.sqrt(variance))
            ]
            attrs = [
                describe(one.name, one.attrs)
                for describe in (output.value_attributes, output.error_attributes)
            ]
            variables |= labeller.finished(
                dict(zip(("", "_error"), zip(found, attrs, strict=True), strict=True))
            )
    coords = {name: v for name, v in targets.coords.items() if set(v.dims) <= kept.keys()}
    return variables, {**output.labelled_coordinates(coords, targets.side), **records(settled)}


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
    settled: Settled, targets: Targets, shares: xr.Variable, slices: Ints, index: int
) -> tuple[Floats, Floats]:
    """The estimate and the error variance for each of the slices, whose weights are the rows of `shares`."""
    problem, kernel, gain = settled.problem, settled.kernel, settled.output_gains[index]
    table, tolerance = problem.observed.table, problem.options.tolerance
    job, weights = (
        replace(settled.job(problem, True), tolerance=tolerance),
        shares.values.reshape(len(slices), -1),
    )
    points = np.column_stack([np.broadcast_to(c, targets.plain.shape).ravel() for c in targets.plain.columns])
    result = np.full((2, len(slices)), np.nan)
    if not tolerance:
        check_global_solve(int(table.counts.max()))
    for alike in group_columns(weights.T):
        if not np.isfinite(own := weights[alike[0]]).all():
            continue
        over = averaging.Quadrature(points[own != 0], own[own != 0])
        terms = over.weights @ job.basis.toward(over.points)[:, index]
        over = over.thinned(kernel, index, tolerance * 1e-5) if tolerance else over
        for series in table.series(
            np.isin(np.arange(table.counts.size), slices[alike]).reshape(table.counts.shape)
        ):
            levels = (level.ravel()[series.slices] for level in (settled.noise.white, settled.noise.signal))
            patch = work.prepare(job, True, series.points, series.values, series.errors[:, None], *levels)
            for number, sample in enumerate(patch.samples):
                found = averaging.average(kernel, sample, over, terms, index, tolerance)
                for column in np.flatnonzero(patch.sample_of == number):
                    which = series.slices[column]
                    variance = found[1] * settled.noise.signal.ravel()[which] / gain**2
                    result[:, alike[slices[alike] == which]] = [
                        [found[0][patch.column_of[column]] / gain],
                        [variance],
                    ]
    return result[0], result[1]
