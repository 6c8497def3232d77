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
