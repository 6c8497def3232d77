"""Observations halved again and again, so that the data round a tile can be condensed without its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.condense import condense
from ..numerics.partition import halve, spacing, within_reach
from ..numerics.sample import Sample
from .eager import Runner
from .job import Job
from .plan import PATCH

#: The most observations in a tile.
TILE = 192
#: Condensed observations are used if they are at most this share of the others.
_WORTH = 0.7
#: The observations that a tile's groups must have, on average, to be condensed one by one.
_MEMBERS = 6

Span = tuple[int, int]


@dataclass(frozen=True)
class Node:
    """A run of rows that lie together."""

    span: Span
    low: Floats
    high: Floats
    halves: tuple["Node", ...]

    @property
    def rows(self) -> Ints:
        return np.arange(*self.span)

    def parts(self, most: int) -> Iterator["Node"]:
        if self.span[1] - self.span[0] <= most or not self.halves:
            yield self
        else:
            for half in self.halves:
                yield from half.parts(most)


def arrange(places: Floats, start: int = 0) -> tuple[Ints, Node]:
    """An order of the points, and the tree of runs in that order."""
    order: Ints = np.arange(len(places))
    halves: list[Node] = []
    if len(places) > TILE:
        first, second = halve(places)
        (before, left), (after, right) = (
            arrange(places[first], start),
            arrange(places[second], start + len(first)),
        )
        order, halves = np.append(first[before], second[after]), [left, right]
    return order, Node((start, start + len(places)), places.min(axis=0), places.max(axis=0), tuple(halves))


@dataclass(frozen=True)
class Tree:
    """The sample holds the observations in the order of `root` and, after them, condensed ones."""

    job: Job
    sample: Sample
    root: Node
    usable: Bools  #: the observations that others may be mapped from
    labels: Ints  #: for each row of the sample: its group, or -1 if it is never left out
    ranks: Ints  #: for each row of the sample: its place in the order of the observations
    condensed: dict[Span, Ints]  #: the rows of the sample that stand for the usable ones of a node
    by_group: dict[Span, Ints]  #: the same for a tile, with each row made from one group

    @classmethod
    def of(cls, runner: Runner, sample: Sample, root: Node, usable: Bools, labels: Ints) -> "Tree":
        scales = sample.spacing.copy()
        scales[usable] = spacing(sample.places[usable])
        sample, ranks = replace(sample, spacing=scales), np.arange(len(sample))
        tree = cls(runner.job, sample, root, usable, labels, ranks, {}, {})
        found = [item for part in runner.each(_condense, tree, list(root.parts(PATCH))) for item in part]
        ends = np.cumsum([len(sample), *(len(fewer.sample) for fewer in found)])
        for fewer, start, stop in zip(found, ends, ends[1:], strict=False):
            (tree.by_group if fewer.by_group else tree.condensed)[fewer.span] = np.arange(start, stop)
        return replace(
            tree,
            sample=Sample.join([sample, *(fewer.sample for fewer in found)]),
            labels=np.concatenate([labels, *(fewer.labels for fewer in found)]),
            ranks=np.concatenate([ranks, *(np.full(len(fewer.labels), fewer.span[0]) for fewer in found)]),
        )

    def near(self, rows: Ints, apart: Bools) -> tuple[Ints, Floats]:
        """The usable rows within reach of some rows of one tile, and their distances from those.

        No observation that must be kept `apart` is condensed, unless with its own group in another tile.
        """
        places = self.sample.places[rows]
        low, high = places.min(axis=0), places.max(axis=0)
        start, stop = low - self.job.reach, high + self.job.reach
        found, waiting = [rows[:0]], [self.root]
        while waiting:
            node = waiting.pop()
            if (node.low > stop).any() or (node.high < start).any():
                continue
            own, packed = slice(*node.span), node.span in self.condensed
            if packed and not (apart[own] & self.usable[own]).any():
                found.append(self.condensed[node.span])
            elif node.span in self.by_group and not own.start <= rows[0] < own.stop:
                found.append(self.by_group[node.span])
            elif node.halves and (packed or self.by_group or own.stop - own.start > PATCH):
                waiting.extend(node.halves)
            else:
                found.append(node.rows[self.usable[own]])
        pool = np.concatenate(found)
        near, distance = within_reach(
            self.sample.places.take(pool, axis=0).T.copy(), low, high, self.job.reach
        )
        return pool[near], distance


@dataclass(frozen=True)
class _Fewer:
    span: Span
    sample: Sample
    labels: Ints
    by_group: bool


def _condense(tree: Tree, node: Node) -> list[_Fewer]:
    """Whatever is worth condensing in a node and below it."""
    rows = node.rows[tree.usable[node.rows]]
    if not (found := _fewer(tree, node, {-1: rows}, by_group=False)):
        return []
    labels, counts = np.unique(tree.labels[rows], return_counts=True)
    if not node.halves and len(labels) > 1 and len(rows) >= _MEMBERS * len(counts):
        groups = {label: rows[tree.labels[rows] == label] for label in labels.tolist()}
        found += _fewer(tree, node, groups, by_group=True)
    return found + [fewer for half in node.halves for fewer in _condense(tree, half)]


def _fewer(tree: Tree, node: Node, groups: dict[int, Ints], by_group: bool) -> list[_Fewer]:
    job, count = tree.job, sum(map(len, groups.values()))
    if not count:
        return []
    parts = [condense(job.kernel, tree.sample.take(rows), job.tolerance)[0] for rows in groups.values()]
    if len(sample := Sample.join(parts)) > _WORTH * count:
        return []
    labels = np.repeat(list(groups), [len(part) for part in parts])
    return [_Fewer(node.span, replace(sample, spacing=spacing(sample.places)), labels, by_group)]
