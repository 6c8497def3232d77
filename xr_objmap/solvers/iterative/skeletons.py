"""A tree of clusters, each with the few of its points that stand for it from a distance.

Seen from afar, the covariances with a cluster's points are nearly combinations of those with a few of them,
its skeleton. That is an interpolative decomposition, found here from a sample of the distant points, so it
needs nothing of a kernel but its entries (Martinsson and Rokhlin 2005; Cai, Chow, Erlandson, Saad and Xi
2018).
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...numerics import products, triangular
from ...numerics.arrays import Bools, Floats, Ints, shuffled, smallest
from ...numerics.blocks import Blocks, padded
from ...numerics.cholesky import pivoted
from ...numerics.neighbours import box_distance, compact_groups, halve

#: The covariance matrix of two sets of rows, in some precision.
Entries = Callable[[Ints, Ints, Any], Floats]

#: The most points in a cluster that has no halves.
LEAF = 192
#: A point is distant from a cluster beyond this part of the diagonal of its box.
_APART = 0.3
#: The distant points that are sampled each time their number grows by a factor of e: for a leaf, and for
#: a cluster three levels up, whose skeleton is larger.
_SAMPLED = (60, 160)
#: A distant point is always sampled if it stands for surroundings of this part of its distance.
_LONELY = 0.25
#: A skeleton may hold at most this part of the points that it stands for, and of those that were sampled.
_WORTH = 0.85
_TRUSTED = 0.6
#: The part of a Gram matrix's diagonal that is lost to rounding, and that down to which pivots are good.
_ROUNDING = 2e-15
_SOUND = 1e-8
#: The viewers at which skeletons are tested against the entries themselves, and how far they may miss their
#: aim.
_TESTED = 160
_MISSED = 5.0
#: How many times further any one viewer may be out.
_WORST = 5.0
#: How much finer each try aims, and how much more densely it samples. More digits need more viewers, so
#: double precision starts at the second. The last adds only the viewers that the one before it missed.
_TRIES = ((1, 1), (1, 3), (10, 8), (10, 8))
#: The most viewers that are added to every sample because they were missed.
_ADDED = 200


@dataclass(frozen=True)
class Viewers:
    """The points from which skeletons must look like their clusters."""

    places: Floats
    spacing: Floats  #: from `thinning_scales`
    weight: Floats  #: of each one's squared error
    entries: Entries  #: of the tree's rows with these, which may have several each: (row, kind and point)
    sampled: float = 1.0  #: how densely, beside `_SAMPLED`
    tested: int = 0  #: how many are tested, if more than `_TESTED`


class _Drawn(NamedTuple):
    """Some viewers, and how many each stands for."""

    rows: Ints
    counts: Floats


@dataclass(frozen=True)
class Clusters:
    """A k-d tree as arrays with an entry for each cluster. The root is first."""

    rows: list[Ints]  #: of each leaf; none for the others
    halves: Ints  #: (cluster, 2); -1 for a leaf
    depth: Ints
    low: Floats
    high: Floats

    @classmethod
    def of(cls, places: Floats) -> "Clusters":
        members: list[Ints] = [np.arange(len(places))]
        depth = [0]
        halves = []
        boxes = []
        for number, rows in enumerate(members):
            own = places.take(rows, axis=0)
            boxes.append((own.min(axis=0), own.max(axis=0)))
            if len(rows) <= LEAF:
                halves.append((-1, -1))
                continue
            halves.append((len(members), len(members) + 1))
            members += [rows[side] for side in halve(own)]
            depth += [depth[number] + 1] * 2
            members[number] = rows[:0]
        low, high = np.array(boxes).transpose(1, 0, 2)
        return cls(members, np.array(halves), np.array(depth), low, high)

    def __len__(self) -> int:
        return len(self.rows)

    def is_leaf(self, clusters: Ints) -> Bools:
        return self.halves[clusters, 0] < 0  # type: ignore[no-any-return]

    def margin(self, clusters: Ints | int) -> Floats:
        """The distance beyond which a skeleton serves."""
        return self._margins[clusters]

    @cached_property
    def _margins(self) -> Floats:
        return _APART * np.linalg.norm(self.high - self.low, axis=-1)  # type: ignore[no-any-return]

    def gap(self, clusters: Ints, low: Floats, high: Floats) -> Floats:
        """The distance of each from a box."""
        steps = np.maximum(self.low[clusters] - high, low - self.high[clusters])
        return np.linalg.norm(steps.clip(min=0.0), axis=1)  # type: ignore[no-any-return]

    def seen_from(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The leaves that are near a box, and the largest clusters that are distant from it."""
        every = np.arange(len(self))
        apart = self.gap(every, low, high) > self._margins
        # The halves of a distant cluster are distant too.
        covered = self.halves[apart].ravel()
        largest = apart.copy()
        largest[covered[covered >= 0]] = False
        return np.flatnonzero(~apart & self.is_leaf(every)), np.flatnonzero(largest)

    def pairs(self) -> tuple[Ints, Ints]:
        """Pairs of near leaves, and of distant clusters, that cover one triangle of the matrix."""
        near = []
        distant = []
        waiting: Ints = np.zeros((1, 2), dtype=np.intp)
        while len(waiting):
            a, b = waiting.T
            apart = self.gap(a, self.low[b], self.high[b]) > np.maximum(self.margin(a), self.margin(b))
            leaves = self.is_leaf(a) & self.is_leaf(b)
            distant.append(waiting[apart])
            near.append(waiting[~apart & leaves])
            rest = ~apart & ~leaves
            own = self.halves[a[rest & (a == b)]]
            others = waiting[rest & (a != b)]
            sizes = np.where(self.halves[others, 0] < 0, -1.0, self.margin(others))
            larger, smaller = np.take_along_axis(others, np.argsort(-sizes, axis=1, kind="stable"), axis=1).T
            split = np.column_stack([self.halves[larger].ravel(), smaller.repeat(2)])
            waiting = np.vstack([own[:, [0, 0]], own, own[:, [1, 1]], split])
        return np.concatenate(near), np.concatenate(distant)


@dataclass(frozen=True)
class Skeletons:
    """Weights on the points, and after them on each skeleton, are held in the `slots` of one array."""

    clusters: Clusters
    rows: Ints  #: the point in each slot
    slots: list[Ints]  #: those of each cluster's skeleton
    #: From the leaves up, the interpolation of each skeleton that is smaller than what it stands for, as
    #: (its slots, those of its members).
    transfers: Blocks

    @classmethod
    def of(
        cls,
        places: Floats,
        scale: Floats,
        viewers: Sequence[Viewers],
        accuracy: float,
        pool: Executor,
        dtype: Any = np.float64,
    ) -> "Skeletons":
        """Each point's covariances, times its `scale`, are kept to `accuracy` in the norm over the viewers.

        With an accuracy of zero every point stands for itself.
        """
        clusters = Clusters.of(places)
        samples = list(pool.map(lambda one: dict(_samples(clusters, one)), viewers if accuracy else []))
        rows: Ints = np.arange(len(places))
        slots = list(clusters.rows)
        patterns = []
        transfers = []

        def choose(cluster: int) -> tuple[Ints, Floats] | None:
            own = slots[cluster]
            drawn = [(one, sample[cluster]) for one, sample in zip(viewers, samples, strict=True)]
            return _skeleton(rows[own], scale[own], drawn, accuracy, dtype)

        for depth in range(int(clusters.depth.max()), -1, -1):
            level = np.flatnonzero(clusters.depth == depth)
            for cluster in level[~clusters.is_leaf(level)]:
                slots[cluster] = np.concatenate([slots[half] for half in clusters.halves[cluster]])
            end = len(rows)
            added = [(rows, scale)]
            for cluster, found in zip(level, list(pool.map(choose, level)) if accuracy else [], strict=False):
                if found is not None:
                    kept, interpolation = found
                    members = slots[cluster]
                    slots[cluster] = np.arange(end, end + len(kept))
                    end += len(kept)
                    if len(kept):
                        patterns.append((slots[cluster], members))
                        transfers.append(interpolation.astype(dtype, copy=False))
                    added.append(
                        (rows[members[kept]], np.linalg.norm(interpolation * scale[members], axis=1))
                    )
            rows, scale = map(np.concatenate, zip(*added, strict=True))
        return cls(clusters, rows, slots, Blocks.of(patterns, transfers.__getitem__, dtype))

    @classmethod
    def checked(
        cls,
        places: Floats,
        scale: Floats,
        weights: Floats,
        viewers: Sequence[Viewers],
        accuracy: float,
        pool: Executor,
        dtype: Any = np.float64,
    ) -> "Skeletons":
        """The same, made finer or given up if they are found to miss the accuracy for typical `weights`."""
        for finer, denser in _TRIES[dtype is np.float64 :]:
            more = [replace(one, sampled=denser * one.sampled) for one in viewers]
            found = cls.of(places, scale, more, accuracy / finer, pool, dtype)
            tests = [found._misfits(weights, one, pool, dtype) for one in viewers]
            # Viewers that were not sampled see a few times more than is aimed at.
            limit = _MISSED * accuracy
            if all(max(np.sqrt(np.mean(own**2)), own.max() / _WORST) < limit for _, own in tests):
                return found
            viewers = [_with_worst(one, *test, limit) for one, test in zip(viewers, tests, strict=True)]
        return cls.of(places, scale, viewers, 0.0, pool, dtype)

    def _misfits(self, weights: Floats, viewers: Viewers, pool: Executor, dtype: Any) -> tuple[Ints, Floats]:
        """Some viewers, and the rms of what skeletons change in the effect of some weights on each."""
        gathered = self.gathered(weights[:, None])[:, 0]
        tested = shuffled(len(viewers.places))[: max(viewers.tested, _TESTED)]
        runs = compact_groups(viewers.places[tested], _TESTED)
        together = max(len(tested) // (2 * _TESTED), 1)

        def test(run: Ints) -> tuple[Ints, Floats]:
            groups = [tested[run[group]] for group in compact_groups(viewers.places[tested[run]], together)]
            own = np.concatenate(groups)
            parts = np.array_split(np.arange(len(weights)), len(weights) // 2048 + 1)
            exact = np.sum([weights[i].astype(dtype) @ viewers.entries(i, own, dtype) for i in parts], axis=0)
            found = []
            for group in groups:
                slots = self.seen_from(viewers.places[group])
                effects = gathered[slots].astype(dtype) @ viewers.entries(self.rows[slots], group, dtype)
                found.append(effects.reshape(-1, len(group)))
            squares = np.square(np.hstack(found) - exact.reshape(-1, len(own))).mean(axis=0)
            return own, np.sqrt(squares * viewers.weight[own])

        rows, misfits = zip(*pool.map(test, runs), strict=True)
        return np.concatenate(rows), np.concatenate(misfits)

    def gathered(self, weights: Floats) -> Floats:
        """Weights on the points, and after them those on skeletons with the same effect from afar."""
        result = padded(weights, self.transfers.entries.dtype, len(self.rows))
        self.transfers.sweep(result)
        return np.vstack([weights, result[len(weights) :, : weights.shape[1]]])

    def spread(self, values: Floats) -> Floats:
        """What values in the slots of the skeletons, which follow those of the points, add to the points."""
        points = len(self.rows) - len(values)
        result = padded(np.pad(values, ((points, 0), (0, 0))), self.transfers.entries.dtype)
        self.transfers.sweep(result, back=True)
        return result[:points, : values.shape[1]]

    def seen_from(self, places: Floats) -> Ints:
        """The fewest slots that stand for all the points at some places."""
        near, distant = self.clusters.seen_from(places.min(axis=0), places.max(axis=0))
        return np.concatenate([*(self.clusters.rows[i] for i in near), *(self.slots[i] for i in distant)])


def _with_worst(viewers: Viewers, rows: Ints, misfits: Floats, limit: float) -> Viewers:
    """The same viewers, of which those that were served worst are always sampled."""
    worst = smallest(-misfits, _ADDED)
    spacing = viewers.spacing.copy()
    spacing[rows[worst[misfits[worst] > limit]]] = np.inf
    return replace(viewers, spacing=spacing)


def _samples(clusters: Clusters, viewers: Viewers) -> Iterator[tuple[int, _Drawn]]:
    """For each cluster, a sample of the distant viewers that thins out with their distance."""
    columns = viewers.places.T.copy()
    count = len(viewers.places)
    waiting = [(0, _Drawn(np.arange(count), np.ones(count)))]
    while waiting:
        cluster, (rows, counts) = waiting.pop()
        distance = box_distance(columns.take(rows, axis=1), clusters.low[cluster], clusters.high[cluster])
        near = distance <= clusters.margin(cluster)
        far = np.flatnonzero(~near)
        far = far[np.argsort(distance[far], kind="stable")]
        sampled = viewers.sampled * np.interp(
            clusters.depth.max() - clusters.depth[cluster], [0, 3], _SAMPLED
        )
        chance = np.minimum(sampled * counts[far] / (counts[far].cumsum() + sampled), 1.0)
        chance[viewers.spacing[rows[far]] > _LONELY * distance[far]] = 1.0
        taken = np.diff(np.floor(chance.cumsum() + 0.5), prepend=0.0) > 0
        drawn = _Drawn(rows[far[taken]], counts[far[taken]] / chance[taken])
        yield cluster, drawn
        pool = _Drawn(np.append(rows[near], drawn.rows), np.append(counts[near], drawn.counts))
        waiting += [(int(half), pool) for half in clusters.halves[cluster] if half >= 0]


def _skeleton(
    rows: Ints, scale: Floats, drawn: list[tuple[Viewers, _Drawn]], accuracy: float, dtype: Any
) -> tuple[Ints, Floats] | None:
    """Which of some rows to keep, and the interpolation from them. None if too few could be spared."""
    if not len(rows) or not any(len(sample.rows) for _, sample in drawn) or len(rows) > 8 * LEAF:
        return None
    parts = []
    for viewers, sample in drawn:
        if len(sample.rows):
            entries = viewers.entries(rows, sample.rows, dtype)
            weight = np.sqrt(sample.counts * viewers.weight[sample.rows]).astype(dtype)
            parts.append(entries * np.tile(weight, entries.shape[1] // len(weight)))
    seen = np.hstack(parts, dtype=np.float64)
    seen *= scale[:, None]
    factor, order = _pivoted_rows(seen, accuracy)
    rank = factor.shape[1]
    if not rank:
        return rows[:0], np.empty((0, len(rows)))
    thinned = any((sample.counts > 1).any() for _, sample in drawn)
    if rank > _WORTH * len(rows) or (thinned and rank > _TRUSTED * seen.shape[1]):
        return None
    kept = order[:rank]
    interpolation = np.zeros((rank, len(rows)))
    interpolation[np.arange(rank), kept] = 1.0
    others = factor[rank:, :rank].T
    triangular.solve(factor[:rank, :rank], others, transposed=True)
    interpolation[:, order[rank:]] = others
    return kept, interpolation * scale[kept, None] / scale


def _pivoted_rows(rows: Floats, accuracy: float) -> tuple[Floats, Ints]:
    """The `pivoted` factor of ``rows @ rows.T``, down to an accuracy that its rounding may hide."""
    gram = np.zeros((len(rows), len(rows)))
    products.subtract_square(gram.T, rows, times=-1.0)
    largest = gram.diagonal().max()
    if largest <= accuracy**2:
        return gram[:, :0], np.arange(len(rows))
    if largest * _ROUNDING <= accuracy**2:
        return pivoted(gram, accuracy**2)
    # The first pivots are taken out of the rows themselves, and what is left of those is squared afresh.
    factor, order = pivoted(gram, _SOUND * largest)
    rank = factor.shape[1]
    if rank == len(rows):
        return factor, order
    first, rest = np.vsplit(rows[order], [rank])
    triangular.solve(factor[:rank], first)
    products.subtract_product(rest, factor[rank:], first)
    more, later = _pivoted_rows(rest, accuracy)
    again = np.append(np.arange(rank), rank + later)
    return np.hstack([factor[again], np.pad(more, ((rank, 0), (0, 0)))]), order[again]
