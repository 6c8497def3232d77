"""The tasks that map observations from other observations, a tile at a time."""

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, smallest, spaced
from ..numerics.leave_out import Misfits, apart, misfit_weights, misfits
from ..numerics.partition import box_distance
from ..numerics.sample import Sample
from ..numerics.solver import System
from .halo import Probes, first_guess, grow
from .tree import Node, Tree

#: A group with more rows than this in and round a tile is mapped from a system of its own.
_CROWD = 128
#: The earlier observations on which a tile is conditioned to whiten it.
_EARLIER = 160
_PROBES = 32
#: See `_misfit_probes`.
_PADDING = 100.0


def leave_out_tiles(tree: Tree, nodes: list[Node]) -> list[tuple[Ints, Misfits]]:
    """Some rows at a time, the misfits of all the rows of these tiles that belong to a group."""
    solver, found = _Solver(tree), []
    for node in nodes:
        if len(rows := node.rows[tree.labels[node.rows] >= 0]):
            found += solver.tile(rows)
    return found


def whiten_tiles(tree: Tree, nodes: list[Node]) -> Floats:
    """Each row's misfit given those before it, in standard deviations, in the columns of `Misfits`."""
    found = []
    for node in nodes:
        later = tree.ranks >= node.span[0]
        pool, distance = tree.near(node.rows, later)
        pool, distance = pool[~later[pool]], distance[~later[pool]]
        earlier = pool[first_guess(distance, tree.sample.spacing[pool], _EARLIER)]
        found.append(
            System(tree.job.kernel, tree.sample, np.append(earlier, node.rows)).whitened()[len(earlier) :]
        )
    return np.vstack(found)


def nearest(sample: Sample, earlier: Ints, rows: Ints) -> Ints:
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

    def tile(self, rows: Ints) -> list[tuple[Ints, Misfits]]:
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
        return pool[first_guess(distance, self.sample.spacing[pool], count)]

    def _together(self, rows: Ints, pool: Ints, distance: Floats) -> Misfits:
        """Any number of groups, in closed form from one system."""
        system = System(self.kernel, self.sample, np.append(rows, self._guess(pool, distance)))
        pool, distance = np.append(rows, pool), np.append(np.zeros(len(rows)), distance)
        if len(system.rows) < len(pool):
            probes = self._misfit_probes(system, len(rows), pool, distance)
            self._grow(system, pool, distance, probes, self.tolerance / np.sqrt(_PADDING))
        return misfits(system, self.labels[system.rows], self.tree.ranks[system.rows], len(rows))

    def _misfit_probes(self, system: System, count: int, pool: Ints, distance: Floats) -> Probes:
        """The misfits that depend most on the halo.

        A misfit is ``w' Q d``, so the rows of ``L^-1 w`` hold what each observation does for it, as those
        of ``L^-1 c`` do for a map. They add up to its variance instead of being taken from one. That is
        padded, and the tolerance shrunk to match, so that what is left stays a fixed multiple of it.
        """
        weights = misfit_weights(system, self.labels[system.rows], count)
        squares = np.square(system.factor.forward(weights.copy()))
        chosen = _exposed(squares, squares.sum(axis=0))
        table = np.vstack([weights[:, chosen], np.zeros(len(chosen))])
        position, trace = np.full(len(self.sample), -1), np.zeros(len(self.sample))
        # A trace of nearness lets rows that are not yet in the system be ranked.
        position[system.rows], trace[pool] = np.arange(len(system.rows)), 1e-20 / (1.0 + distance)
        variance = (1 + _PADDING) * squares.sum(axis=0)[chosen]
        return Probes(lambda rows: table[position[rows]] + trace[rows, None], variance)

    def _apart(self, rows: Ints) -> Misfits:
        """Rows of one group, mapped from a system that holds none of the group."""
        kernel, sample, members = self.kernel, self.sample, self._members(rows)
        pool, distance = self.tree.near(rows, members)
        pool, distance = pool[~members[pool]], distance[~members[pool]]
        system = System(kernel, sample, self._guess(pool, distance))
        if len(system.rows) < len(pool):
            prior = kernel.diagonal(sample.features[rows]) + sample.noise[rows]
            squares = np.square(system.factor.forward(sample.covariance(kernel, system.rows, rows)))
            chosen = _exposed(squares, prior - squares.sum(axis=0))
            probes = Probes(lambda i: sample.covariance(kernel, i, rows[chosen]), prior[chosen])
            self._grow(system, pool, distance, probes, self.tolerance)
        return apart(system, nearest(sample, np.flatnonzero(members[: rows[0]]), rows), rows)

    def _grow(self, system: System, pool: Ints, distance: Floats, probes: Probes, tolerance: float) -> None:
        first = len(system.rows)
        inside = min(int(np.count_nonzero(distance == 0)), max(first - int(self.halo), 0))
        margin = grow(system, pool, distance, inside, probes, tolerance).margin
        factor = 1.25 if margin > 1 else 1.04 if margin > 0.5 else 0.93 if margin < 0.15 else 1.0
        self.halo = float(np.clip(self.halo * factor, 64.0, 600.0))


def _exposed(squares: Floats, variance: Floats) -> Ints:
    """The columns that the last rows do most for, beside their variance, and a few of the rest."""
    share = squares[-max(len(squares) // 4, 1) :].sum(axis=0) / np.maximum(variance, 1e-300)
    return np.union1d(smallest(-share, 3 * _PROBES // 4), spaced(np.arange(len(share)), _PROBES // 4))
