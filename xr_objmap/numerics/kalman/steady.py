"""The covariance that a fixed network settles to."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...problems import ObjmapError
from ..arrays import Floats
from .analysis import Analysis, Spread
from .evolution import Evolution
from .full import Full, Gain
from .schedule import Batch
from .step import Step

_SETTLED = 1e-11


def same_network(a: Batch, b: Batch) -> bool:
    if a.operator.shape != b.operator.shape or not np.allclose(a.noise, b.noise, rtol=1e-9, atol=0.0):
        return False
    return not (a.operator != b.operator).nnz


class Equilibrium(Full):
    """A `cycle` of steps that ends with an analysis of the `network`, repeated for ever.

    Every analysis starts from the cycle's forecast covariance, and a run from its analysed one.
    """

    def __init__(self, evolution: Evolution, cycle: Sequence[Step], network: Batch) -> None:
        super().__init__(evolution)
        self.durations, self.network = [step.duration for step in cycle], network
        forecast = self._cycled(cycle)
        self.gain = Gain.of(forecast, network.operator, network.noise)
        self.course = [self.gain.reduce(forecast)]
        for step in cycle[:-1]:
            self.course.append(super().forecast(self.course[-1], step))
        self.course.append(forecast)

    def start(self) -> Spread:
        return self.course[0]

    def forecast(self, spread: Spread, step: Step) -> Spread:
        for known, duration, following in zip(self.course, self.durations, self.course[1:], strict=False):
            if spread is known and np.isclose(step.duration, duration, rtol=1e-9, atol=0.0):
                return following
        return super().forecast(spread, step)

    def analyse(self, spread: Spread, batch: Batch, innovations: Floats) -> Analysis:
        if same_network(batch, self.network):
            return self.analysed(self.course[0], self.gain, innovations)
        return super().analyse(self.course[-1], batch, innovations)

    def _through(self, covariance: Floats, cycle: Sequence[Step]) -> Floats:
        for step in cycle:
            covariance = super().forecast(covariance, step)
        return covariance

    def _cycled(self, cycle: Sequence[Step]) -> Floats:
        """Repeat the cycle while that is cheaper than doubling, which takes dense products."""
        forecast = gained = self._through(np.zeros((self.size, self.size)), cycle)
        for _ in range(self.size // (8 * len(cycle))):
            gain = Gain.of(forecast, self.network.operator, self.network.noise)
            forecast, last = self._through(gain.reduce(forecast), cycle), forecast
            if _settled(forecast, last):
                return forecast
        transition = np.eye(self.size)
        for step in cycle:
            transition = step.apply(transition)
        seen = sparse.diags_array(self.network.noise**-0.5) @ self.network.operator
        return riccati(transition, (seen.T @ seen).toarray(), gained)


def _settled(new: Floats, old: Floats) -> bool:
    return bool(np.abs(np.diagonal(new) - np.diagonal(old)).max() <= _SETTLED * np.diagonal(new).max())


def riccati(transition: Floats, information: Floats, gained: Floats) -> Floats:
    """Solve ``P = M (P^-1 + information)^-1 M' + gained``. Each pass doubles the cycles that are covered.

    >>> float(riccati(np.eye(1), np.eye(1), np.eye(1))[0, 0].round(6))  # the golden ratio
    1.618034
    """
    back, covariance, size = transition.T, gained, len(gained)
    for _ in range(24):
        with np.errstate(over="ignore", invalid="ignore"):
            solved = np.linalg.solve(np.eye(size) + information @ covariance, np.hstack([back, information]))
            last, covariance = covariance, covariance + back.T @ covariance @ solved[:, :size]
            information, back = information + back @ solved[:, size:] @ back.T, back @ solved[:, :size]
        if not np.abs(back).max() < 1e50:
            break
        if _settled(covariance, last):
            return (covariance + covariance.T) / 2
    raise ObjmapError(
        "The covariance has no equilibrium for om.Steady: errors that the observations do not see grow "
        "without end. Give the dynamics a damping or a timescale, or leave economy= out."
    )
