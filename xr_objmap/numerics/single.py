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
        width, origin = targets.shape[1], targets[0][:, None]
        both = np.empty((width + 2, len(observations) + len(targets)))
        left, right = both[:, : len(observations)], both[:, len(observations) :]
        left[:width], right[:width] = observations.T, targets.T
        both[:width] -= origin
        # The lengths are raised by more than the product's rounding, so that no result is negative.
        both[width:] = np.square(both[:width]).sum(axis=0) * (1 + 4e-15)
        left[width + 1] = right[width] = 1.0
        left[:width] *= -2.0
        self.left, self.right = left.T, right

    def __call__(self, part: slice) -> Floats:
        result = self.shape((self.left @ self.right[:, part]).astype(np.float32))
        return (result if self.variance == 1.0 else self.variance * result).astype(np.float32, copy=False)
