"""A covariance on fixed points: as a matrix, as a product and as random draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import factorial

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..kernels.base import Kernel
from ..numerics.arrays import Floats, Ints, shuffled
from ..numerics.neighbours import compact_groups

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
class SpatialCovariance:
    """A kernel, if there is one, plus a variance that is `nugget` in space.

    Draws, and products unless they are `exact`, use a factor whose size is linear in the points: they are
    taken from coarse to fine, in groups, each conditioned on its neighbours among those before.
    """

    kernel: Kernel | None
    nugget: float
    points: Floats
    exact: bool = True

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def variance(self) -> Floats:
        own = 0.0 if self.kernel is None else self.kernel.diagonal(self.kernel.embed(self.points))
        return np.full(self.size, self.nugget) + own  # type: ignore[no-any-return]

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
            return self.nugget * np.eye(len(points))
        features = self.kernel.embed(points)
        matrix = self.kernel(features, features)
        matrix[np.diag_indices(len(points))] += self.nugget
        return matrix

    @cached_property
    def matrix(self) -> Floats:
        return self.among(self.points)

    def times(self, x: Floats) -> Floats:
        if self.kernel is None:
            return self.nugget * x
        if self.exact:
            return self.matrix @ x
        x = x.copy()
        for group in reversed(self._groups):
            own = x[group.rows]
            x[group.given] += group.weights.T @ own
            x[group.rows] = group.root.T @ own
        return self._coloured(x)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        normal = generator.standard_normal((self.size, count))
        return np.sqrt(self.nugget) * normal if self.kernel is None else self._coloured(normal)

    def _coloured(self, x: Floats) -> Floats:
        for group in self._groups:
            x[group.rows] = group.weights @ x[group.given] + group.root @ x[group.rows]
        return x

    @cached_property
    def _groups(self) -> list[_Group]:
        assert self.kernel is not None
        groups = []
        for rows, given in _coarse_to_fine(self.kernel.search_coordinates(self.points)):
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
        for group in compact_groups(places[level], _GROUP):
            rows = level[group]
            near = _nearest(beside, places[rows], level)
            yield rows, np.r_[_nearest(above, places[rows], coarser)[:_NEAR], near[taken[near]][:_NEAR]]
            taken[rows] = True


def _nearest(tree: cKDTree, group: Floats, names: Ints) -> Ints:
    """The points of a tree that are round a group, in order of their distance from it."""
    index = tree.query(group.mean(axis=0), k=min(5 * _NEAR, tree.n))[1]
    return names[index[np.argsort(cdist(tree.data[index], group).min(axis=1).round(9), kind="stable")]]  # type: ignore[no-any-return]


def factor_bytes(points: int) -> int:
    """The memory of a `SpatialCovariance` that is not exact."""
    return 8 * points * (_GROUP + 2 * _NEAR)


def matrix_root(matrix: Floats) -> Floats:
    """``R`` with ``R R' = matrix``, for a small covariance that may be singular. It varies smoothly."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(min=0.0))) @ vectors.T  # type: ignore[no-any-return]


def discretised(drift: Floats, intensity: Floats, duration: float) -> tuple[Floats, Floats]:
    """The transition of ``dz/dt = drift z + noise`` over a duration, and the covariance that it gains.

    Van Loan's exponential serves for a short time, which is then doubled as often as it takes.

    >>> [float(x[0, 0].round(4)) for x in discretised(-np.eye(1), 2 * np.eye(1), 1.0)]  # 1/e, 1 - 1/e**2
    [0.3679, 0.8647]
    """
    order, doublings = len(drift), int(np.ceil(np.log2(max(np.abs(drift).max() * duration, 1.0))))
    block = np.block([[-drift, intensity], [np.zeros_like(drift), drift.T]])
    both = linalg.expm(block * (duration / 2**doublings))
    transition = both[order:, order:].T
    gained = transition @ both[:order, order:]
    for _ in range(doublings):
        transition, gained = transition @ transition, gained + transition @ gained @ transition.T
    return transition, gained


@dataclass(frozen=True, eq=False)
class Process:
    """A stationary process whose state has the identity as its covariance. Its value is the first entry."""

    drift: Floats
    timescale: float  #: at which the correlation is 1/e

    @property
    def order(self) -> int:
        return len(self.drift)

    def over(self, duration: float) -> tuple[Floats, Floats]:
        return discretised(self.drift, -(self.drift + self.drift.T), duration)

    @classmethod
    def constant(cls) -> "Process":
        return cls(np.zeros((1, 1)), np.inf)

    @classmethod
    def matching(cls, correlation: Callable[[float], float]) -> "Process | None":
        """A process with this correlation, to within 0.01, if there is one among those known."""
        if correlation(1e30) > 0.5:
            return cls.constant()
        timescale, lags = _e_folding(correlation), np.linspace(0.1, 3.0, 30)
        wanted = np.array([correlation(lag * timescale) for lag in lags])
        for drift in _candidates():
            if np.abs([linalg.expm(drift * lag)[0, 0] for lag in lags] - wanted).max() < 0.01:
                return cls(drift / timescale, timescale)
        return None


def _e_folding(correlation: Callable[[float], float]) -> float:
    high = next(2.0**power for power in range(-60, 101) if correlation(2.0**power) < np.exp(-1.0))
    return float(
        optimize.brentq(lambda lag: correlation(lag) - np.exp(-1.0), high / 2, high, xtol=1e-14 * high)
    )


def _candidates() -> Iterator[Floats]:
    """The Matern processes of half-integer order, then a Gaussian one from its spectrum's Taylor series."""
    for order in (1, 2, 3, 4):
        yield _with_poles(np.full(order, -1.0))
    squares = np.roots([(-1) ** k / factorial(k) for k in range(6, -1, -1)])
    yield _with_poles(-np.sqrt(squares))


def _with_poles(poles: Floats) -> Floats:
    """The drift of a `Process` with a timescale of one."""
    drift = np.eye(len(poles), k=1)
    drift[-1] = -np.real(np.poly(poles))[:0:-1]
    driven = np.diag(np.eye(len(poles))[-1])
    lower = np.linalg.cholesky(linalg.solve_continuous_lyapunov(drift, -driven))
    whitened = np.linalg.solve(lower, drift @ lower)
    return whitened * _e_folding(lambda lag: linalg.expm(whitened * lag)[0, 0])
