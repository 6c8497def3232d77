"""What every task of one map is told."""

from dataclasses import dataclass

from ..numerics.arrays import Floats
from ..numerics.basis import Basis
from ..numerics.kernel import Kernel


@dataclass(frozen=True)
class Job:
    kernel: Kernel  #: with a variance of one
    basis: Basis
    tolerance: float
    reach: Floats  #: from `Kernel.reach`
    error: bool  #: whether the error is wanted

    @property
    def solved(self) -> int:
        """The layers that a solve gives: the estimate of each output and then, if wanted, their errors."""
        return (1 + self.error) * self.kernel.outputs
