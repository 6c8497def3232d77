"""A covariance on fixed points: as a matrix, as a product and as random draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..arrays import Floats, Ints, shuffled
from ..kernel import Kernel
from ..partition import cells

#: Points that are factorised together at first, in each later group, and of each kind of neighbour.
_FIRST, _GROUP, _NEAR = 1024, 64, 96
_JITTER = 1e-5


@dataclass(frozen=True)
class _Group:
    """``x[rows] = weights x[given] + root z[rows]``."""

    rows: Ints
    given: Ints
    weights: Floats
    root: Floats


@dataclass(frozen=True, eq=False)
class Spatial:
    """A kernel, if there is one, plus a variance that is `white` in space.

    Draws, and products unless they are `exact`, use a factor whose size is linear in the points: they are
    taken from coarse to fine, in groups, each conditioned on its neighbours among those before.
    """

    kernel: Kernel | None
    white: float
    points: Floats
    exact: bool = True

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def variance(self) -> Floats:
        own = 0.0 if self.kernel is None else self.kernel.diagonal(self.kernel.embed(self.points))
        return np.full(self.size, self.white) + own  # type: ignore[no-any-return]

    @property
    def reach(self) -> Floats | None:
        """Where the correlation has faded (2.6 Gaussian lengths), along each Cartesian direction."""
        if self.kernel is None:
            return None
        terms = ([part.metric.extent * part.reach(0.5) for part in t.correlations] for t in self.kernel.terms)
        return np.max([np.min(parts, axis=0) for parts in terms], axis=0)  # type: ignore[no-any-return]

    def among(self, points: Floats) -> Floats:
        """The covariance matrix of any points."""
        if self.kernel is None:
            return self.white * np.eye(len(points))
        features = self.kernel.embed(points)
        matrix = self.kernel(features, features)
        matrix[np.diag_indices(len(points))] += self.white
        return matrix

    @cached_property
    def matrix(self) -> Floats:
        return self.among(self.points)

    def times(self, x: Floats) -> Floats:
        if self.kernel is None:
            return self.white * x
        if self.exact:
            return self.matrix @ x
        x = x.copy()
        for group in reversed(self._groups):
            own = x[group.rows]
            x[group.given] += group.weights.T @ own
            x[group.rows] = group.root.T @ own
        return self._coloured(x)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        white = generator.standard_normal((self.size, count))
        return np.sqrt(self.white) * white if self.kernel is None else self._coloured(white)

    def _coloured(self, x: Floats) -> Floats:
        for group in self._groups:
            x[group.rows] = group.weights @ x[group.given] + group.root @ x[group.rows]
        return x

    @cached_property
    def _groups(self) -> list[_Group]:
        assert self.kernel is not None
        groups = []
        for rows, given in _coarse_to_fine(self.kernel.places(self.points)):
            joint, k = self.among(self.points[np.concatenate([given, rows])]), len(given)
            joint[np.diag_indices(len(joint))] += _JITTER * self.kernel.variance
            lower = np.linalg.cholesky(joint)
            weights = lower[k:, :k].T
            if k:
                weights = solve_triangular(lower[:k, :k], weights, lower=True, trans="T", check_finite=False)
            groups.append(_Group(rows, given, weights.T.copy(), lower[k:, k:].copy()))
        return groups


def _coarse_to_fine(places: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Groups of points, each with its neighbours in the coarser levels and earlier in its own."""
    order, sizes = shuffled(len(places)), [len(places)]
    while sizes[-1] > _FIRST:
        sizes.append(sizes[-1] // 4)
    taken = np.zeros(len(places), dtype=bool)
    yield order[: sizes[-1]], order[:0]
    for done, end in pairwise(reversed(sizes)):
        coarser, level = order[:done], order[done:end]
        above, beside = cKDTree(places[coarser]), cKDTree(places[level])
        for group in cells(places[level], _GROUP):
            rows = level[group]
            near = _nearest(beside, places[rows], level)
            yield rows, np.r_[_nearest(above, places[rows], coarser)[:_NEAR], near[taken[near]][:_NEAR]]
            taken[rows] = True


def _nearest(tree: cKDTree, group: Floats, names: Ints) -> Ints:
    """The points of a tree that are round a group, in order of their distance from it."""
    index = tree.query(group.mean(axis=0), k=min(5 * _NEAR, tree.n))[1]
    return names[index[np.argsort(cdist(tree.data[index], group).min(axis=1).round(9), kind="stable")]]  # type: ignore[no-any-return]


def factor_bytes(points: int) -> int:
    """The memory of a `Spatial` that is not exact."""
    return 8 * points * (_GROUP + 2 * _NEAR)


def root(matrix: Floats) -> Floats:
    """``R`` with ``R R' = matrix``, for a small covariance that may be singular. It varies smoothly."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(min=0.0))) @ vectors.T  # type: ignore[no-any-return]
