"""Which solver a problem gets. Every threshold between an exact solve and an approximate one is here."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from .base import Posterior, Solver
from .dense import DenseSolver
from .source import ObservationSource
from .tiled.solver import TiledSolver

Purpose = Literal["predict", "leave_out", "integrate"]

#: Up to this many observations, one factorisation takes less time than planning tiles.
ALWAYS_DENSE = 500
#: An error that whole groups share needs halos as wide as the groups, so a dense solve is cheaper up to here.
SHARED_DENSE = 8000
#: A weighted sum needs one solve. Conjugate gradients overtake a factorisation at about this size.
INTEGRAL_DENSE = 6000
#: Where covariances are dear and every tile would reach all the data, leaving out is dense up to here.
WITHIN_REACH_DENSE = 4000


@dataclass(frozen=True)
class GaussianProcess:
    """A prior with a variance of one, and how closely its posterior must match one global solve."""

    kernel: Kernel
    trend: Basis
    tolerance: float

    def condition(self, data: ObservationSource, purpose: Purpose = "predict") -> Posterior:
        return choose_solver(self.kernel, data, self.tolerance, purpose).condition(
            self.kernel, self.trend, data
        )


def choose_solver(
    kernel: Kernel, data: ObservationSource, tolerance: float, purpose: Purpose = "predict"
) -> Solver:
    """The cheapest solver that meets the tolerance."""
    count = int(data.summary.counts.max())
    dense_up_to = ALWAYS_DENSE
    if any(error.reaches for error in kernel.shared):
        dense_up_to = SHARED_DENSE
    elif purpose == "integrate":
        dense_up_to = INTEGRAL_DENSE
    elif purpose == "leave_out" and tolerance and not kernel.pointwise and count > ALWAYS_DENSE:
        extent = np.ptp(data.partitions(kernel, 0, count).boxes[0], axis=0)
        if (extent <= kernel.reach(tolerance)).all():
            dense_up_to = WITHIN_REACH_DENSE
    if not tolerance or count <= dense_up_to:
        return DenseSolver()
    return TiledSolver(tolerance, ALWAYS_DENSE)
