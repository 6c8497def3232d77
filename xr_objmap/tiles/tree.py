"""Observations halved again and again, so that the data round a tile can be condensed without its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.condense import condense
from ..numerics.partition import box_distance, halve, spacing
from ..numerics.sample import Sample
from .eager import Runner
from .job import Job
from .plan import PATCH

#: The most observations in a tile.
TILE = 192
#: Condensed observations are used if they are at most this share of the others.
_WORTH = 0.7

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
    condensed: dict[Span, Ints]  #: the rows of the sample that stand for the usable ones of a node

    @classmethod
    def of(cls, runner: Runner, sample: Sample, root: Node, usable: Bools) -> "Tree":
        scales = sample.spacing.copy()
        scales[usable] = spacing(sample.places[usable])
        plain = cls(runner.job, replace(sample, spacing=scales), root, usable, {})
        found = [item for part in runner.each(_condense, plain, list(root.parts(PATCH))) for item in part]
        ends = np.cumsum([len(sample), *(len(fewer) for _, fewer in found)])
        rows = {span: np.arange(ends[i], ends[i + 1]) for i, (span, _) in enumerate(found)}
        return replace(plain, sample=Sample.join([plain.sample, *(f for _, f in found)]), condensed=rows)

    def near(self, rows: Ints, apart: Bools) -> tuple[Ints, Floats]:
        """The usable rows within reach of some others, and their distances. None `apart` is condensed."""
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
            elif node.halves and (packed or own.stop - own.start > PATCH):
                waiting.extend(node.halves)
            else:
                found.append(node.rows[self.usable[own]])
        pool = np.concatenate(found)
        places = self.sample.places.take(pool, axis=0)
        within = ((places >= start) & (places <= stop)).all(axis=1)
        return pool[within], box_distance(places[within].T, low, high)


def _condense(tree: Tree, node: Node) -> list[tuple[Span, Sample]]:
    rows = node.rows[tree.usable[node.rows]]
    if not tree.job.tolerance or not len(rows):
        return []
    fewer = condense(tree.job.kernel, tree.sample.take(rows), tree.job.tolerance)[0]
    if len(fewer) > _WORTH * len(rows):
        return []
    below = [item for half in node.halves for item in _condense(tree, half)]
    return [(node.span, replace(fewer, spacing=spacing(fewer.places))), *below]
