"""The covariance of a simple kernel in single precision, which takes half the time."""

import numpy as np

from .arrays import Floats
from .kernel import Kernel


class SingleCovariance:
    """Between some observations and any run of some targets, good to about 1e-7 of the variance.

    The squared separations are one matrix product. That stays in double precision, since it is a
    difference of large numbers and rough families need its last digits.
    """

    def __init__(self, kernel: Kernel, observations: Floats, targets: Floats) -> None:
        self.shape, self.variance = kernel.correlations[0].shape, kernel.variance
        a, b = observations - targets[0], (targets - targets[0]).T.copy()
        # The lengths are raised by more than the product's rounding, so that no result is negative.
        squares = np.einsum("ij,ij->i", a, a) * (1 + 4e-15), np.einsum("ij,ij->j", b, b) * (1 + 4e-15)
        self.left = np.column_stack([-2.0 * a, squares[0], np.ones(len(a))])
        self.right = np.vstack([b, np.ones(len(targets)), squares[1]])

    def __call__(self, part: slice) -> Floats:
        result = self.shape((self.left @ self.right[:, part]).astype(np.float32))
        return (result if self.variance == 1.0 else self.variance * result).astype(np.float32, copy=False)
