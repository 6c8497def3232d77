"""Block kriging: the estimates of weighted sums of a field and their errors, with no matrix of cell by cell.

With weights ``w`` and the gain ``a`` on the data, the error variance is ``w' K w - 2 a' c + a' C a``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import pivoted
from ..numerics.neighbours import bounding_boxes, compact_groups, halve
from .kriging import Job, TrendEstimate, pieces

#: The most nodes that are thinned together, and that of a sum that is small.
CELL = 128
#: The nodes in one block of a large sum's covariance with itself.
_BLOCK = 512


@dataclass(frozen=True)
class Sums:
    """Weighted sums of one of a kernel's outputs. A node with a weight of zero is padding."""

    output: int
    points: Floats  #: (sum, node, column), all finite
    weights: Floats  #: (sum, node)


@dataclass(frozen=True)
class Integrals:
    """Variances are over that of the signal."""

    estimate: Floats  #: (slice, sum)
    background: Floats  #: (slice, sum): that of the estimated trend
    variance: Floats  #: of each sum's error
    prior: Floats  #: each sum's variance before any observation


@dataclass(frozen=True)
class Nodes:
    """The nodes of some sums, one sum after another, and no more of them than the tolerance needs."""

    job: Job  #: whose kernel has the one output
    points: Floats
    weights: Floats
    starts: Ints  #: of each sum, and then the end of the last
    terms: Floats  #: (sum, term): the sums of the trend's terms
    rest: Floats  #: the variance of what thinning left out of each sum

    @classmethod
    def of(cls, job: Job, over: Sums) -> "Nodes":
        channels = replace(job.kernel.channels, wanted=(job.kernel.channels.wanted[over.output],))
        job = replace(
            job, kernel=replace(job.kernel, channels=channels), basis=replace(job.basis, channels=channels)
        )
        real = over.weights != 0
        real[:, 0] |= ~real.any(axis=1)
        starts = np.append(0, real.sum(axis=1).cumsum())
        points = over.points[real]
        weights = over.weights[real]
        terms = np.add.reduceat(weights[:, None] * job.basis.toward(points)[:, 0], starts[:-1])
        if not job.tolerance or real.shape[1] <= CELL:
            return cls(job, points, weights, starts, terms, np.zeros(len(terms)))
        features = job.kernel.embed(points)
        places = job.kernel.search_coordinates(points)
        sums = np.split(np.arange(len(points)), starts[1:-1])
        rows, kept, rest = zip(
            *(_thinned(job, features, places, own, weights[own]) for own in sums), strict=True
        )
        starts = np.cumsum([0, *map(len, rows)])
        return cls(job, points[np.concatenate(rows)], np.concatenate(kept), starts, terms, np.array(rest))

    def __len__(self) -> int:
        return len(self.terms)

    @cached_property
    def features(self) -> Floats:
        return self.job.kernel.embed(self.points)

    @cached_property
    def places(self) -> Floats:
        return self.job.kernel.search_coordinates(self.points)

    @cached_property
    def kept_terms(self) -> Floats:
        """`terms`, from the nodes that thinning kept."""
        terms = self.weights[:, None] * self.job.basis.toward(self.points)[:, 0]
        return np.add.reduceat(terms, self.starts[:-1])

    def of_sums(self, sums: Ints) -> tuple[Ints, Ints]:
        """The nodes of some sums, and where among those each sum starts."""
        sizes = self.starts[sums + 1] - self.starts[sums]
        starts = sizes.cumsum() - sizes
        return np.arange(sizes.sum()) + (self.starts[sums] - starts).repeat(sizes), starts

    def covariance(self, observed: Floats, sums: Ints) -> Floats:
        """That of some embedded observations with some sums."""
        nodes, starts = self.of_sums(sums)
        owner = np.searchsorted(starts, np.arange(len(nodes)), side="right") - 1
        result = np.zeros((len(observed), len(sums)))
        for part in pieces(len(nodes), len(observed)):
            cross = self.job.kernel.toward(observed, self.features.take(nodes[part], axis=0))
            cross *= self.weights[nodes[part]]
            owners, firsts = np.unique(owner[part], return_index=True)
            result[:, owners] += np.add.reduceat(cross, firsts, axis=1)
        return result

    def prior_with(self, points: Floats, number: int) -> Floats:
        """The covariance of the output at some points with one sum."""
        kernel = self.job.kernel
        features = kernel.embed(points)
        places = kernel.search_coordinates(points)
        groups, boxes = self._grouped(np.arange(*self.starts[number : number + 2]))
        result = np.zeros(len(points))
        for own in compact_groups(places, _BLOCK):
            for j in self._near(boxes, bounding_boxes(places, [own])[0]):
                result[own] += (
                    kernel.among(features[own], self.features[groups[j]], 0) @ self.weights[groups[j]]
                )
        return result

    def prior(self, large: Callable[[Ints], float] | None = None) -> Floats:
        """The variance of each sum. `large` may give that of one with thousands of nodes."""
        result = self.rest.copy()
        for sums in self._batches():
            nodes, starts = self.of_sums(sums)
            if len(nodes) > _BLOCK:
                result[sums] += large(nodes) if large and len(nodes) > 8 * _BLOCK else self._blockwise(nodes)
                continue
            features = self.features[nodes]
            matrix = self.job.kernel.among(features, features, 0) * self.weights[nodes]
            owner = np.searchsorted(starts, np.arange(len(nodes)), side="right") - 1
            rows = np.add.reduceat(matrix, starts, axis=1)[np.arange(len(nodes)), owner]
            result[sums] += np.add.reduceat(rows * self.weights[nodes], starts)
        return result

    def integrals(
        self, mean: TrendEstimate, anomaly: Floats, of_terms: Floats, left: Floats, prior: Floats
    ) -> Integrals:
        """From the estimates of the data less their trend and of its terms, and the variance `left`."""
        background = self.terms @ mean.coefficients
        return Integrals(
            (background + anomaly).T,
            background.T,
            left.clip(min=0.0) + mean.variance_of(self.terms - of_terms),
            prior,
        )

    def _batches(self) -> Iterator[Ints]:
        """Runs of sums with few nodes in all, or single sums."""
        count = max(2 * CELL // int(np.diff(self.starts).max()), 1)
        return (np.arange(start, min(start + count, len(self))) for start in range(0, len(self), count))

    def _blockwise(self, nodes: Ints) -> float:
        """The variance of one sum, from the blocks of its covariance that lie within reach."""
        kernel = self.job.kernel
        groups, boxes = self._grouped(nodes)
        total = 0.0
        for i, ours in enumerate(groups):
            for j in self._near(boxes[: i + 1], boxes[i]):
                matrix = kernel.among(self.features[ours], self.features[groups[j]], 0)
                total += (1 + (i != j)) * float(self.weights[ours] @ matrix @ self.weights[groups[j]])
        return total

    def _grouped(self, nodes: Ints) -> tuple[list[Ints], Floats]:
        """Compact groups of some nodes, and their boxes."""
        groups = [nodes[group] for group in compact_groups(self.places[nodes], _BLOCK)]
        return groups, bounding_boxes(self.places, groups)

    def _near(self, boxes: Floats, box: Floats) -> Ints:
        """Those of some boxes that lie within reach of one."""
        gaps = np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1])
        return np.flatnonzero((gaps <= self._reach).all(axis=1))

    @cached_property
    def _reach(self) -> Floats:
        return self.job.kernel.reach(1e-5) * (1.0 if self.job.tolerance else np.inf)


def _thinned(
    job: Job, features: Floats, places: Floats, rows: Ints, weights: Floats
) -> tuple[Ints, Floats, float]:
    """The same sum from fewer rows, where the first pivots of a Cholesky factor fix a cell's mean.

    Also gives the variance of what is left out.
    """
    rest = 0.0
    if len(rows) > CELL:
        first, second = halve(places.take(rows, axis=0))
        low = _thinned(job, features, places, rows[first], weights[first])
        high = _thinned(job, features, places, rows[second], weights[second])
        rows = np.append(low[0], high[0])
        weights = np.append(low[1], high[1])
        rest = low[2] + high[2]
    if not 1 < len(rows) <= CELL:
        return rows, weights, rest
    own = features.take(rows, axis=0)
    factor, order = pivoted(job.kernel.among(own, own, 0))
    parts = weights[order] @ factor
    left = np.append(np.cumsum(np.square(parts)[::-1])[::-1][1:], 0.0)
    kept = 1 + int(np.argmax(left <= 1e-5 * job.tolerance * np.square(parts).sum()))
    if not factor.size or kept > 0.7 * len(rows):
        return rows, weights, rest
    weights = solve_triangular(factor[:kept, :kept], parts[:kept], lower=True, trans="T", check_finite=False)
    return rows[order[:kept]], weights, rest + float(left[kept - 1])
