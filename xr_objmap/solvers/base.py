"""The interface of a solver. Every verb that solves goes through it."""

from dataclasses import dataclass
from typing import Protocol

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..numerics.arrays import Bools, Floats, Ints
from .integrals import Integrals, Sums
from .kriging import TrendEstimate
from .source import Array, Observations, ObservationSource
from .target import Target


@dataclass(frozen=True)
class Prediction:
    """One output, each array as (slice, *target), with slices ordered by group and then by column."""

    estimate: Array
    variance: Array  #: of the error, over the signal variance; None unless it was asked for
    background: Array  #: the estimated trend


@dataclass(frozen=True)
class Residuals:
    """Observations less their predictions from other observations."""

    values: Floats  #: (row, slice)
    variance: Floats  #: noise included, over the signal variance
    squares: Floats  #: for each slice, of the whitened residuals; NaN unless they were asked for
    freedom: int  #: of each slice's `squares`


class Posterior(Protocol):
    """A kernel and a trend, conditioned on observations. Making one computes nothing.

    `predict` takes any source. The other methods compute at once, and need all the slices of the source to
    have the same rows and noise.
    """

    @property
    def exact(self) -> bool:
        """Whether its answers are those of one global solve, but for rounding."""

    def predict(self, target: Target, *, variance: bool, name: str = "map") -> list[Prediction]:
        """A lazy map of each of the kernel's outputs. Its tasks are called after `name`."""

    def trend(self) -> TrendEstimate:
        """The generalised least-squares coefficients of the trend."""

    def leave_out(
        self, groups: Ints | None = None, *, wanted: Bools | None = None, test: bool = True
    ) -> Residuals:
        """Predict each observation from those of other `groups`, or from all the others.

        Rows that are not `wanted` may come back as NaN, which saves their cost. `test` asks for the
        chi-squared.
        """

    def withhold(self, withheld: Observations) -> Residuals:
        """Predict other observations. They are NaN if there is nothing to estimate the trend from."""

    def sums(self, over: Sums) -> Integrals:
        """Weighted sums of one output, for each slice. Many cost little more than one."""


class Solver(Protocol):
    """A way to solve the kriging equations."""

    def condition(self, kernel: Kernel, trend: Basis, data: ObservationSource) -> Posterior:
        """The kernel must have a variance of one."""
