"""The tasks that map observations from other observations, a tile at a time."""

from dataclasses import dataclass, replace

import numpy as np

from ...fitting.reml import about_mean
from ...kernels.base import JointKernel
from ...numerics.arrays import Bools, Floats, Ints, smallest, spaced
from ...numerics.neighbours import box_distance
from ..graph import Runner
from ..kriging import Job, KrigingSystem, Sample, TrendEstimate
from ..leave_out import (
    KrigingResiduals,
    against_mean,
    leave_out_residuals,
    residual_weights,
    withheld_residuals,
    without_groups,
)
from ..resources import check_global_solve, one_blas_thread
from ..source import Observations
from .compression import TILE, Node, Tree, arrange
from .halo import Probes, grow_halo, initial_neighbours
from .plan import FEW

#: A group with more rows than this in and round a tile is mapped from a system of its own.
_CROWD = 128
#: The earlier observations on which a tile is conditioned to whiten it.
_EARLIER = 160
_PROBES = 32
#: See `_misfit_probes`.
_PADDING = 100.0
#: A group with a larger share of the observations moves the mean so far that all is solved again.
_LARGE = 1 / 12
#: The most withheld observations that a global solve whitens together.
_TOGETHER = 2048
_TILES_A_TASK = 16
_WITHIN_REACH = 4000


def leave_out_tiles(tree: Tree, nodes: list[Node]) -> list[tuple[Ints, KrigingResiduals]]:
    """Some rows at a time, the misfits of all the rows of these tiles that belong to a group."""
    solver, found = _Solver(tree), []
    for node in nodes:
        if len(rows := node.rows[tree.labels[node.rows] >= 0]):
            found += solver.tile(rows)
    return found


def whiten_tiles(tree: Tree, nodes: list[Node]) -> Floats:
    """Each row's misfit given those before it, in standard deviations, in the columns of `KrigingResiduals`."""
    found = []
    for node in nodes:
        later = tree.ranks >= node.span[0]
        pool, distance = tree.near(node.rows, later)
        pool, distance = pool[~later[pool]], distance[~later[pool]]
        earlier = pool[initial_neighbours(distance, tree.sample.spacing[pool], _EARLIER)]
        found.append(
            KrigingSystem(tree.job.kernel, tree.sample, np.append(earlier, node.rows)).whitened()[
                len(earlier) :
            ]
        )
    return np.vstack(found)


def nearest_earlier(sample: Sample, earlier: Ints, rows: Ints) -> Ints:
    """Those of the earlier rows on which some others are conditioned to whiten them."""
    places = sample.places[rows]
    distance = box_distance(sample.places.take(earlier, axis=0).T, places.min(axis=0), places.max(axis=0))
    return earlier[smallest(distance, _EARLIER)]


class _Solver:
    """Solves neighbouring tiles, each starting from the size of halo that the last one needed."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.labels = tree, tree.labels
        self.kernel, self.sample = self.tree.job.kernel, self.tree.sample
        self.tolerance = self.tree.job.tolerance
        self.halo = 100.0 * len(self.kernel.space.axes)

    def tile(self, rows: Ints) -> list[tuple[Ints, KrigingResiduals]]:
        own = self.labels[rows]
        if not self.tree.usable[rows].all():
            return [(rows, self._apart(rows))]
        pool, distance = self._near(rows)
        labels, counts = np.unique(
            self.labels[np.append(rows, self._guess(pool, distance))], return_counts=True
        )
        crowds = np.intersect1d(labels[counts > _CROWD], own)
        found = [(rows[own == label], self._apart(rows[own == label])) for label in crowds]
        if len(rest := rows[~np.isin(own, crowds)]):
            found.append((rest, self._together(rest, *(self._near(rest) if found else (pool, distance)))))
        return found

    def _members(self, rows: Ints) -> Bools:
        return np.isin(self.labels, self.labels[rows], kind="table")

    def _near(self, rows: Ints) -> tuple[Ints, Floats]:
        pool, distance = self.tree.near(rows, self._members(rows))
        others = ~np.isin(pool, rows)
        return pool[others], distance[others]

    def _guess(self, pool: Ints, distance: Floats) -> Ints:
        count = int(self.halo) + min(int(np.count_nonzero(distance == 0)), 2 * int(self.halo))
        return pool[initial_neighbours(distance, self.sample.spacing[pool], count)]

    def _together(self, rows: Ints, pool: Ints, distance: Floats) -> KrigingResiduals:
        """Any number of groups, in closed form from one system."""
        system = KrigingSystem(self.kernel, self.sample, np.append(rows, self._guess(pool, distance)))
        pool, distance = np.append(rows, pool), np.append(np.zeros(len(rows)), distance)
        if len(system.rows) < len(pool):
            probes = self._misfit_probes(system, len(rows), pool, distance)
            self._grow(system, pool, distance, probes, self.tolerance / np.sqrt(_PADDING))
        return leave_out_residuals(system, self.labels[system.rows], self.tree.ranks[system.rows], len(rows))

    def _misfit_probes(self, system: KrigingSystem, count: int, pool: Ints, distance: Floats) -> Probes:
        """The misfits that depend most on the halo.

        A misfit is ``w' Q d``, so the rows of ``L^-1 w`` hold what each observation does for it, as those
        of ``L^-1 c`` do for a map. They add up to its variance instead of being taken from one. That is
        padded, and the tolerance shrunk to match, so that what is left stays a fixed multiple of it.
        """
        weights = residual_weights(system, self.labels[system.rows], count)
        squares = np.square(system.factor.forward(weights.copy()))
        chosen = _exposed(squares, squares.sum(axis=0))
        table = np.vstack([weights[:, chosen], np.zeros(len(chosen))])
        position, trace = np.full(len(self.sample), -1), np.zeros(len(self.sample))
        # A trace of nearness lets rows that are not yet in the system be ranked.
        position[system.rows], trace[pool] = np.arange(len(system.rows)), 1e-20 / (1.0 + distance)
        variance = (1 + _PADDING) * squares.sum(axis=0)[chosen]
        return Probes(lambda rows: table[position[rows]] + trace[rows, None], variance)

    def _apart(self, rows: Ints) -> KrigingResiduals:
        """Rows of one group, mapped from a system that holds none of the group."""
        kernel, sample, members = self.kernel, self.sample, self._members(rows)
        pool, distance = self.tree.near(rows, members)
        pool, distance = pool[~members[pool]], distance[~members[pool]]
        system = KrigingSystem(kernel, sample, self._guess(pool, distance))
        if len(system.rows) < len(pool):
            prior = kernel.diagonal(sample.features[rows]) + sample.noise[rows]
            squares = np.square(system.factor.forward(sample.covariance(kernel, system.rows, rows)))
            chosen = _exposed(squares, prior - squares.sum(axis=0))
            probes = Probes(lambda i: sample.covariance(kernel, i, rows[chosen]), prior[chosen])
            self._grow(system, pool, distance, probes, self.tolerance)
        return withheld_residuals(
            system, nearest_earlier(sample, np.flatnonzero(members[: rows[0]]), rows), rows
        )

    def _grow(
        self, system: KrigingSystem, pool: Ints, distance: Floats, probes: Probes, tolerance: float
    ) -> None:
        first = len(system.rows)
        inside = min(int(np.count_nonzero(distance == 0)), max(first - int(self.halo), 0))
        margin = grow_halo(system, pool, distance, inside, probes, tolerance).margin
        factor = 1.25 if margin > 1 else 1.04 if margin > 0.5 else 0.93 if margin < 0.15 else 1.0
        self.halo = float(np.clip(self.halo * factor, 64.0, 600.0))


def _exposed(squares: Floats, variance: Floats) -> Ints:
    """The columns that the last rows do most for, beside their variance, and a few of the rest."""
    share = squares[-max(len(squares) // 4, 1) :].sum(axis=0) / np.maximum(variance, 1e-300)
    return np.union1d(smallest(-share, 3 * _PROBES // 4), spaced(np.arange(len(share)), _PROBES // 4))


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


def _is_cheaper_whole(job: Job, observed: Observations) -> bool:
    """Also where covariances are dear to evaluate and every tile would reach all of a moderate number."""
    if is_whole(job, len(observed)):
        return True
    if not isinstance(job.kernel, JointKernel) or len(observed) > _WITHIN_REACH:
        return False
    return bool((np.ptp(job.kernel.search_coordinates(observed.points), axis=0) <= job.reach).all())


def leave_out(
    job: Job,
    observed: Observations,
    labels: Ints | None = None,
    test: bool = True,
    wanted: Bools | None = None,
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
    whitened = np.vstack(runner.each(whiten_tiles, tree, _tasks(tree.root)))
    return Residuals(values, variance, *_chi_squared(whitened, job.basis.size))


def withhold(job: Job, known: Observations, withheld: Observations) -> Residuals:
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


def _sample(job: Job, observed: Observations, mean: TrendEstimate | None = None) -> Sample:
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


def _solve_whole(job: Job, observed: Observations, count: int) -> tuple[KrigingSystem, TrendEstimate]:
    """The system of the first `count` observations, with all the values taken about its mean."""
    check_global_solve(count)
    system = KrigingSystem(job.kernel, _sample(job, observed), np.arange(count))
    equations, terms = system.normal_equations(), job.basis.size
    mean = TrendEstimate.solve(
        np.array([np.column_stack([equations[:, :terms], b]) for b in equations[:, terms:].T])
    )
    system.sample = replace(system.sample, values=observed.values - system.sample.basis @ mean.coefficients)
    return system, mean


def _leave_out_whole(job: Job, observed: Observations, labels: Ints) -> Residuals:
    system, mean = _solve_whole(job, observed, len(observed))
    values, variance = without_groups(
        leave_out_residuals(system, labels, system.rows, len(labels)), labels, mean
    )
    return Residuals(values, variance, *_chi_squared(system.whitened(), job.basis.size))


def _withhold_whole(job: Job, both: Observations, count: int) -> tuple[KrigingResiduals, TrendEstimate]:
    system, mean = _solve_whole(job, both, count)
    sample = system.sample
    found = KrigingResiduals.empty(len(both) - count, job.basis.size + both.values.shape[1])
    order, root = arrange(sample.places[count:])
    nodes = [root] if len(order) <= _TOGETHER else list(root.parts(TILE))
    for node in nodes:
        rows, earlier = order[node.rows] + count, order[: node.span[0]] + count
        found.put(rows - count, withheld_residuals(system, nearest_earlier(sample, earlier, rows), rows))
    return found, mean


def _chi_squared(whitened: Floats, terms: int) -> tuple[Floats, int]:
    found = about_mean(whitened, np.zeros(len(whitened)), terms)
    return np.square(found.z).sum(axis=0), found.freedom


def _tree(runner: Runner, sample: Sample, usable: Bools, labels: Ints) -> tuple[Ints, Tree]:
    order, root = arrange(sample.places)
    return order, Tree.of(runner, sample.take(order), root, usable[order], labels[order])


def _tasks(root: Node) -> list[list[Node]]:
    tiles = list(root.parts(TILE))
    return [tiles[i : i + _TILES_A_TASK] for i in range(0, len(tiles), _TILES_A_TASK)]


def _tiled(runner: Runner, tree: Tree, rows: Ints) -> KrigingResiduals:
    """The misfits of the tree's labelled rows, in the order of `rows`."""
    found = KrigingResiduals.empty(len(rows), tree.sample.basis.shape[1] + tree.sample.values.shape[1])
    position = np.zeros(len(tree.usable), dtype=np.intp)
    position[rows] = np.arange(len(rows))
    for parts in runner.each(leave_out_tiles, tree, _tasks(tree.root)):
        for own, part in parts:
            found.put(position[own], part)
    return found
