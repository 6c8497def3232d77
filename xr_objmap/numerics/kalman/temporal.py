"""Errors that are correlated in time, as small linear systems driven by white noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import linalg, optimize

from ..arrays import Floats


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
    high = next(2.0**power for power in range(-60, 101) if correlation(2.0**power) < 1 / np.e)
    return float(optimize.brentq(lambda lag: correlation(lag) - 1 / np.e, high / 2, high, xtol=1e-14 * high))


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
