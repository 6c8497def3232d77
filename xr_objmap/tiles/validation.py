"""Mapping observations from the others, by one global solve or in tiles. The signal variance is one."""

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.joint import JointKernel
from ..numerics.leave_out import Misfits, against_mean, apart, misfits, without_groups
from ..numerics.likelihood import about_mean
from ..numerics.sample import Sample
from ..numerics.solver import Mean, System
from .eager import Observed, Runner
from .held_out import leave_out_tiles, nearest, whiten_tiles
from .job import Job
from .limits import check_global_solve
from .plan import FEW
from .threads import one_blas_thread
from .tree import TILE, Node, Tree, arrange

#: A group with a larger share of the observations moves the mean so far that all is solved again.
_LARGE = 1 / 12
#: The most withheld observations that a global solve whitens together.
_TOGETHER = 2048
_TILES_A_TASK = 16
_WITHIN_REACH = 4000


@dataclass(frozen=True)
class Residuals:
    """Observations less the map from the others."""

    values: Floats  #: (row, slice)
    variance: Floats  #: noise included
    squares: Floats  #: for each slice, of the whitened residuals; NaN unless they were asked for
    freedom: int  #: of each slice's `squares`


def is_whole(job: Job, count: int) -> bool:
    """Whether so many observations get one global solve."""
    return count <= FEW or not job.tolerance


def _is_cheaper_whole(job: Job, observed: Observed) -> bool:
    """Also where covariances are dear to evaluate and every tile would reach all of a moderate number."""
    if is_whole(job, len(observed)):
        return True
    if not isinstance(job.kernel, JointKernel) or len(observed) > _WITHIN_REACH:
        return False
    return bool((np.ptp(job.kernel.places(observed.points), axis=0) <= job.reach).all())


def leave_out(
    job: Job, observed: Observed, labels: Ints | None = None, test: bool = True, wanted: Bools | None = None
) -> Residuals:
    """Map each observation from those with another label, or from all the others.

    `test` asks for the chi-squared. Rows that are not `wanted` may come back as NaN, which saves their cost.
    """
    labels = np.arange(len(observed)) if labels is None else np.unique(labels, return_inverse=True)[1]
    if _is_cheaper_whole(job, observed):
        with one_blas_thread():
            return _leave_out_whole(job, observed, labels)
    large = np.bincount(labels) > _LARGE * len(labels)
    runner, everywhere = Runner(job, observed), np.ones(len(observed), dtype=bool)
    mean, tiled = runner.mean(), ~large[labels]
    if wanted is not None:
        tiled &= np.isin(labels, labels[wanted])
    order, tree = _tree(runner, _sample(job, observed, mean), everywhere, np.where(tiled, labels, -1))
    values, variance = np.full_like(observed.values, np.nan), np.full(len(observed), np.nan)
    if tiled.any():
        found = _tiled(runner, tree, np.argsort(order)[tiled])
        values[tiled], variance[tiled] = without_groups(found, labels[tiled], mean)
    for label in np.flatnonzero(large):
        rows, rest = np.flatnonzero(labels == label), np.flatnonzero(labels != label)
        again = withhold(job, observed.take(rest), observed.take(rows))
        values[rows], variance[rows] = again.values, again.variance
    if not test:
        return Residuals(values, variance, np.full(observed.values.shape[1], np.nan), 0)
    white = np.vstack(runner.each(whiten_tiles, tree, _tasks(tree.root)))
    return Residuals(values, variance, *_chi_squared(white, job.basis.size))


def withhold(job: Job, known: Observed, withheld: Observed) -> Residuals:
    """Map the withheld observations from the known ones. NaN if there are none to give the mean."""
    if not len(known) and job.basis.size:
        nothing = np.full(withheld.values.shape, np.nan)
        return Residuals(nothing, nothing[:, 0], np.zeros(withheld.values.shape[1]), 0)
    both = known.join(withheld)
    if _is_cheaper_whole(job, known):
        with one_blas_thread():
            found, mean = _withhold_whole(job, both, len(known))
    else:
        runner = Runner(job, known)
        mean, usable = runner.mean(), np.arange(len(both)) < len(known)
        order, tree = _tree(runner, _sample(job, both, mean), usable, np.where(usable, -1, 0))
        found = _tiled(runner, tree, np.argsort(order)[len(known) :])
    return Residuals(*against_mean(found, mean), len(withheld))


def _sample(job: Job, observed: Observed, mean: Mean | None = None) -> Sample:
    sample = Sample.of(
        job.kernel, observed.points, observed.noise, job.basis(observed.points), observed.values
    )
    if not sample.noise.all():
        # Noise-free repeats cannot be merged here, as each needs its own residual.
        _, place, count = np.unique(sample.features.round(8), axis=0, return_inverse=True, return_counts=True)
        sample = replace(sample, noise=np.maximum(sample.noise, 1e-9 * (count[place.ravel()] > 1)))
    return (
        sample if mean is None else replace(sample, values=sample.values - sample.basis @ mean.coefficients)
    )


def _solve_whole(job: Job, observed: Observed, count: int) -> tuple[System, Mean]:
    """The system of the first `count` observations, with all the values taken about its mean."""
    check_global_solve(count)
    system = System(job.kernel, _sample(job, observed), np.arange(count))
    equations, terms = system.normal_equations(), job.basis.size
    mean = Mean.solve(np.array([np.column_stack([equations[:, :terms], b]) for b in equations[:, terms:].T]))
    system.sample = replace(system.sample, values=observed.values - system.sample.basis @ mean.coefficients)
    return system, mean


def _leave_out_whole(job: Job, observed: Observed, labels: Ints) -> Residuals:
    system, mean = _solve_whole(job, observed, len(observed))
    values, variance = without_groups(misfits(system, labels, system.rows, len(labels)), labels, mean)
    return Residuals(values, variance, *_chi_squared(system.whitened(), job.basis.size))


def _withhold_whole(job: Job, both: Observed, count: int) -> tuple[Misfits, Mean]:
    system, mean = _solve_whole(job, both, count)
    sample = system.sample
    found = Misfits.empty(len(both) - count, job.basis.size + both.values.shape[1])
    order, root = arrange(sample.places[count:])
    nodes = [root] if len(order) <= _TOGETHER else list(root.parts(TILE))
    for node in nodes:
        rows, earlier = order[node.rows] + count, order[: node.span[0]] + count
        found.put(rows - count, apart(system, nearest(sample, earlier, rows), rows))
    return found, mean


def _chi_squared(white: Floats, terms: int) -> tuple[Floats, int]:
    found = about_mean(white, np.zeros(len(white)), terms)
    return np.square(found.z).sum(axis=0), found.freedom


def _tree(runner: Runner, sample: Sample, usable: Bools, labels: Ints) -> tuple[Ints, Tree]:
    order, root = arrange(sample.places)
    return order, Tree.of(runner, sample.take(order), root, usable[order], labels[order])


def _tasks(root: Node) -> list[list[Node]]:
    tiles = list(root.parts(TILE))
    return [tiles[i : i + _TILES_A_TASK] for i in range(0, len(tiles), _TILES_A_TASK)]


def _tiled(runner: Runner, tree: Tree, rows: Ints) -> Misfits:
    """The misfits of the tree's labelled rows, in the order of `rows`."""
    found = Misfits.empty(len(rows), tree.sample.basis.shape[1] + tree.sample.values.shape[1])
    position = np.zeros(len(tree.usable), dtype=np.intp)
    position[rows] = np.arange(len(rows))
    for parts in runner.each(leave_out_tiles, tree, _tasks(tree.root)):
        for own, part in parts:
            found.put(position[own], part)
    return found
