"""The errors of an evolving field: covariances on fixed points, and Gauss-Markov processes in time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import factorial

import numpy as np
from scipy import linalg, optimize

from ..kernels.base import Kernel
from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import Cholesky, cholesky_of
from ..solvers.vecchia import VecchiaFactor, scrambled_blocks

#: The Vecchia factor: the points of its first level, of each later block, and that a block is conditioned on.
_FIRST = 1024
_BLOCK = 64
_NEIGHBOURS = 256
_JITTER = 1e-5


@dataclass(frozen=True, eq=False)
class SpatialCovariance:
    """A kernel, if there is one, plus a variance that is `nugget` in space.

    Draws, and products unless they are `exact`, use a `VecchiaFactor`, whose size is linear in the points.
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
        return self.matrix @ x if self.exact else self._factor.times(x)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        normal = generator.standard_normal((self.size, count))
        return np.sqrt(self.nugget) * normal if self.kernel is None else self._factor.colour(normal)

    @cached_property
    def _factor(self) -> VecchiaFactor:
        kernel = self.kernel
        assert kernel is not None
        blocks = scrambled_blocks(kernel.search_coordinates(self.points), _FIRST, _BLOCK, _NEIGHBOURS)
        return VecchiaFactor(partial(_factorise, replace(self), _JITTER * kernel.variance), blocks)


def _factorise(covariance: SpatialCovariance, jitter: float, rows: Ints) -> Cholesky:
    return cholesky_of(covariance.among(covariance.points[rows]) + jitter * np.eye(len(rows)))


def factor_bytes(points: int) -> int:
    """The memory of a `SpatialCovariance` that is not exact."""
    return 8 * points * (_BLOCK + _NEIGHBOURS)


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
    order = len(drift)
    doublings = int(np.ceil(np.log2(max(np.abs(drift).max() * duration, 1.0))))
    block = np.block([[-drift, intensity], [np.zeros_like(drift), drift.T]])
    both = linalg.expm(block * (duration / 2**doublings))
    transition = both[order:, order:].T
    gained = transition @ both[:order, order:]
    for _ in range(doublings):
        gained = gained + transition @ gained @ transition.T
        transition = transition @ transition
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
        timescale = _e_folding(correlation)
        lags = np.linspace(0.1, 3.0, 30)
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
