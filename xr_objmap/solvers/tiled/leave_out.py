"""Cross-validation in tiles: each is solved with its own halo, and its groups are left out in closed form."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from scipy.spatial import cKDTree

from ...numerics.arrays import Bools, Floats, Ints, smallest, spaced, union
from ...numerics.neighbours import thinning_scales, within_reach
from ..graph import compute_each
from ..kriging import Job, KrigingSystem, Sample, precision_for, vecchia_factor
from ..leave_out import KrigingResiduals, leave_out_residuals, residual_weights, withheld_residuals
from ..vecchia import EARLIER, Conditional, nearest_earlier
from .compression import WORTH, Node, Span, Tree, arrange, condense
from .halo import HaloSize, Probes, grow_halo, initial_neighbours

#: A group with a larger share of the observations moves the trend so far that all is solved again.
LARGE_GROUP = 1 / 12
#: The most observations in a tile, and in a branch of the tree that one task condenses.
_TILE = 192
_BRANCH = 4096
#: The observations that a tile's groups must have, on average, to be condensed one by one.
_MEMBERS = 6
#: A group with more rows than this in and round a tile is mapped from a system of its own.
_CROWD = 128
_PROBES = 32
#: See `_misfit_probes`.
_PADDING = 100.0
_TILES_A_TASK = 16
#: The tolerance by which the precision is chosen, where halos serve only a covariance.
_ROUNDED = 0.01
Tile = TypeVar("Tile", Node, Ints)


@dataclass(frozen=True)
class HeldOut:
    """A `Tree` of observations, with the groups that are to be left out of it."""

    job: Job
    tree: Tree
    order: Ints  #: the observation that each row of the tree is
    usable: Bools  #: the rows that others may be predicted from
    labels: Ints  #: for each row of the tree's sample: its group, or -1 if it is never left out
    ranks: Ints  #: for each row of the tree's sample: the first row of the observations that it stands for
    by_group: dict[Span, Ints]  #: the rows that stand for a tile, each made from one group
    weights: Floats | None = None  #: ``Q d`` for each observation, if a global solve has given them

    @classmethod
    def of(cls, job: Job, sample: Sample, usable: Bools, labels: Ints) -> "HeldOut":
        order, root = arrange(sample.places)
        sample = sample.take(order)
        usable = usable[order]
        labels = labels[order]
        sample.spacing[usable] = thinning_scales(sample.places[usable])
        parts = [
            (node, sample.take(node.rows), usable[node.rows], labels[node.rows])
            for node in root.parts(_BRANCH)
        ]
        branches = compute_each(_condense_branch, job, parts)
        tree = Tree.join(sample, root, [branch for branch, _ in branches])
        ranks = np.arange(len(tree.sample))
        for span, rows in reversed(tree.condensed.items()):
            ranks[rows[rows >= len(sample)]] = span[0]
        samples = [tree.sample]
        all_labels = [labels, np.full(len(ranks) - len(labels), -1)]
        all_ranks = [ranks]
        by_group: dict[Span, Ints] = {}
        end = len(ranks)
        for span, fewer, groups in (tile for _, tiles in branches for tile in tiles):
            by_group[span] = np.arange(end, end + len(fewer))
            end += len(fewer)
            samples.append(fewer)
            all_labels.append(groups)
            all_ranks.append(np.full(len(fewer), span[0]))
        tree = replace(tree, sample=Sample.join(samples))
        return cls(job, tree, order, usable, np.concatenate(all_labels), np.concatenate(all_ranks), by_group)

    def with_weights(self, weights: Floats) -> "HeldOut":
        """Given ``Q d``, a halo need only serve the residuals' covariance, but must hold whole groups."""
        return replace(self, weights=weights, by_group={})

    def residuals(self) -> KrigingResiduals:
        """Those of the observations that have a group, in the order that they came in."""
        sample = self.tree.sample
        labelled = np.flatnonzero(self.labels[: len(self.order)] >= 0)
        place = np.zeros(len(self.order), dtype=np.intp)
        place[labelled[np.argsort(self.order[labelled])]] = np.arange(len(labelled))
        found = KrigingResiduals.empty(len(labelled), sample.basis.shape[1] + sample.values.shape[1])
        for parts in compute_each(_leave_out_tiles, self, _in_tasks(self._tiles())):
            for rows, part in parts:
                found.put(place[rows], part)
        return found

    def whitened(self) -> Floats:
        """The terms of the trend and the values, each row given those before it, in standard deviations."""
        return np.vstack(compute_each(_whiten_tiles, self, _in_tasks(list(self.tree.root.parts(_TILE)))))

    def near(self, rows: Ints, apart: Bools) -> tuple[Ints, Floats]:
        """The usable rows within reach of some rows of one tile, and their distances from those.

        No observation that must be kept `apart` is condensed, unless with its own group in another tile.
        """
        tree = self.tree
        places = tree.sample.places[rows]
        low = places.min(axis=0)
        high = places.max(axis=0)
        start = low - self.job.reach
        stop = high + self.job.reach
        found = [rows[:0]]
        waiting = [tree.root]
        while waiting:
            node = waiting.pop()
            if (node.low > stop).any() or (node.high < start).any():
                continue
            own = slice(*node.span)
            is_condensed = node.span in tree.condensed
            if is_condensed and not (apart[own] & self.usable[own]).any():
                found.append(tree.condensed[node.span])
            elif node.span in self.by_group and not own.start <= rows[0] < own.stop:
                found.append(self.by_group[node.span])
            elif node.halves and (is_condensed or own.stop - own.start > _BRANCH):
                waiting.extend(node.halves)
            else:
                found.append(node.rows[self.usable[own]])
        pool = np.concatenate(found)
        near, distance = within_reach(
            tree.sample.places.take(pool, axis=0).T.copy(), low, high, self.job.reach
        )
        return pool[near], distance

    def _tiles(self) -> list[Ints]:
        """The rows that have a group. With `weights`, each group is in the tile of its middle row."""
        rows = np.flatnonzero(self.labels[: len(self.order)] >= 0)
        home = rows
        if self.weights is not None:
            _, group, sizes = np.unique(self.labels[rows], return_inverse=True, return_counts=True)
            home = rows[group.argsort(kind="stable")][sizes.cumsum() - (sizes + 1) // 2][group]
        tile = np.searchsorted([node.span[1] for node in self.tree.root.parts(_TILE)], home, side="right")
        order = tile.argsort(kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(tile[order])) + 1) if len(rows) else []


def _in_tasks(tiles: list[Tile]) -> list[list[Tile]]:
    return [tiles[i : i + _TILES_A_TASK] for i in range(0, len(tiles), _TILES_A_TASK)]


def _condense_branch(
    job: Job, part: tuple[Node, Sample, Bools, Ints]
) -> tuple[Tree, list[tuple[Span, Sample, Ints]]]:
    """The tree of one node and, for each tile that is worth it, its groups condensed one by one."""
    root, sample, usable, labels = part
    tree = Tree.of(job.kernel, sample, root, usable, job.tolerance)
    for rows in tree.condensed.values():
        new = rows >= len(sample)
        tree.sample.spacing[rows[new]] = thinning_scales(tree.sample.places[rows])[new]
    tiles = []
    for node in root.parts(_TILE):
        rows = node.rows - root.span[0]
        rows = rows[usable[rows]]
        groups = np.unique(labels[rows])
        if node.span in tree.condensed and 1 < len(groups) <= len(rows) / _MEMBERS:
            members = (sample.take(rows[labels[rows] == group]) for group in groups)
            fewer = [condense(job.kernel, own, job.tolerance)[0] for own in members]
            if sum(map(len, fewer)) <= WORTH * len(rows):
                tiles.append(
                    (node.span, Sample.join(fewer).spaced(), np.repeat(groups, list(map(len, fewer))))
                )
    return tree, tiles


def _leave_out_tiles(held_out: HeldOut, tiles: list[Ints]) -> list[tuple[Ints, KrigingResiduals]]:
    """Some rows at a time, the residuals of all the rows of these tiles."""
    solver = _TileSolver(held_out)
    return [found for rows in tiles for found in solver.tile(rows)]


def _whiten_tiles(held_out: HeldOut, nodes: list[Node]) -> Floats:
    sample = held_out.tree.sample
    blocks = []
    for node in nodes:
        later = held_out.ranks >= node.span[0]
        pool, distance = held_out.near(node.rows, later)
        earlier = ~later[pool]
        chosen = initial_neighbours(distance[earlier], sample.spacing[pool[earlier]], EARLIER)
        blocks.append(Conditional(pool[earlier][chosen], node.rows))
    return vecchia_factor(held_out.job.kernel, sample, blocks).whiten(sample.columns)[0]


class _TileSolver:
    """Solves neighbouring tiles, each starting from the size of halo that the last one needed."""

    def __init__(self, held_out: HeldOut) -> None:
        self.held_out = held_out
        self.labels = held_out.labels
        self.kernel = held_out.job.kernel
        self.sample = held_out.tree.sample
        self.tolerance = held_out.job.tolerance
        self.size = HaloSize.starting(self.kernel.space, per_axis=100.0)

    def tile(self, rows: Ints) -> list[tuple[Ints, KrigingResiduals]]:
        own = self.labels[rows]
        if not self.held_out.usable[rows].all():
            return [(rows, self._apart(rows))]
        pool, distance = self._near(rows)
        if self.held_out.weights is not None:
            places = self.sample.places
            distance = cKDTree(places[rows]).query(places[pool])[0]
            return [(rows, self._together(rows, pool, distance, precision_for(self.sample.noise, _ROUNDED)))]
        labels, counts = np.unique(
            self.labels[np.append(rows, self._guess(pool, distance))], return_counts=True
        )
        crowds = np.intersect1d(labels[counts > _CROWD], own)
        found = [(rows[own == label], self._apart(rows[own == label])) for label in crowds]
        rest = rows[~np.isin(own, crowds)]
        if len(rest):
            found.append((rest, self._together(rest, *(self._near(rest) if found else (pool, distance)))))
        return found

    def _members(self, rows: Ints) -> Bools:
        return np.isin(self.labels, self.labels[rows], kind="table")

    def _near(self, rows: Ints) -> tuple[Ints, Floats]:
        pool, distance = self.held_out.near(rows, self._members(rows))
        others = ~np.isin(pool, rows)
        return pool[others], distance[others]

    def _guess(self, pool: Ints, distance: Floats) -> Ints:
        neighbours = int(self.size.neighbours)
        count = neighbours + min(int(np.count_nonzero(distance == 0)), 2 * neighbours)
        return pool[initial_neighbours(distance, self.sample.spacing[pool], count)]

    def _together(
        self, rows: Ints, pool: Ints, distance: Floats, dtype: Any = np.float64
    ) -> KrigingResiduals:
        """Any number of groups, in closed form from one system."""
        system = KrigingSystem(self.kernel, self.sample, np.append(rows, self._guess(pool, distance)), dtype)
        pool = np.append(rows, pool)
        distance = np.append(np.zeros(len(rows)), distance)
        if len(system.rows) < len(pool):
            probes = self._misfit_probes(system, len(rows), pool, distance)
            self._grow(system, pool, distance, probes, self.tolerance / np.sqrt(_PADDING))
        held_out = self.held_out
        weights = held_out.weights
        if weights is not None:  # condensed rows are in no group, so any weights do for them
            weights = weights[held_out.order.take(system.rows, mode="clip")]
        return leave_out_residuals(
            system, self.labels[system.rows], held_out.ranks[system.rows], len(rows), weights
        )

    def _misfit_probes(self, system: KrigingSystem, count: int, pool: Ints, distance: Floats) -> Probes:
        """The misfits that depend most on the halo.

        A misfit is ``w' Q d``, so the rows of ``L^-1 w`` hold what each observation does for it, as those
        of ``L^-1 c`` do for a map. They add up to its variance instead of being taken from one. That is
        padded, and the tolerance shrunk to match, so that what is left stays a fixed multiple of it.
        """
        weights = residual_weights(system, self.labels[system.rows], count)
        squares = np.square(system.factor.forward(weights.copy()))
        # Halos that serve only a covariance have no slack, so every misfit is then a probe.
        chosen = _exposed(squares, squares.sum(axis=0)) if self.held_out.weights is None else np.arange(count)
        table = np.vstack([weights[:, chosen], np.zeros(len(chosen))])
        position = np.full(len(self.sample), -1)
        trace = np.zeros(len(self.sample))
        # A trace of nearness lets rows that are not yet in the system be ranked.
        position[system.rows] = np.arange(len(system.rows))
        trace[pool] = 1e-20 / (1.0 + distance)
        variance = (1 + _PADDING) * squares.sum(axis=0)[chosen]
        return Probes(lambda rows: table[position[rows]] + trace[rows, None], variance)

    def _apart(self, rows: Ints) -> KrigingResiduals:
        """Rows of one group, mapped from a system that holds none of the group."""
        kernel = self.kernel
        sample = self.sample
        members = self._members(rows)
        pool, distance = self.held_out.near(rows, members)
        distance = distance[~members[pool]]
        pool = pool[~members[pool]]
        system = KrigingSystem(kernel, sample, self._guess(pool, distance))
        if len(system.rows) < len(pool):
            prior = kernel.diagonal(sample.features[rows]) + sample.noise[rows]
            squares = np.square(system.factor.forward(sample.covariance(kernel, system.rows, rows)))
            chosen = _exposed(squares, prior - squares.sum(axis=0))
            probes = Probes(lambda i: sample.covariance(kernel, i, rows[chosen]), prior[chosen])
            self._grow(system, pool, distance, probes, self.tolerance)
        return withheld_residuals(
            system, nearest_earlier(sample.places, np.flatnonzero(members[: rows[0]]), rows), rows
        )

    def _grow(
        self, system: KrigingSystem, pool: Ints, distance: Floats, probes: Probes, tolerance: float
    ) -> None:
        inside = min(
            int(np.count_nonzero(distance == 0)), max(len(system.rows) - int(self.size.neighbours), 0)
        )
        self.size.learn(grow_halo(system, pool, distance, inside, probes, tolerance), tolerance)


def _exposed(squares: Floats, variance: Floats) -> Ints:
    """The columns that the last rows do most for, beside their variance, and a few of the rest."""
    share = squares[-max(len(squares) // 4, 1) :].sum(axis=0) / np.maximum(variance, 1e-300)
    return union(smallest(-share, 3 * _PROBES // 4), spaced(np.arange(len(share)), _PROBES // 4))
