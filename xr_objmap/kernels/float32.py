"""The covariance of observations with targets in single precision, which takes half the time."""

import numpy as np

from ..numerics.arrays import Floats
from .base import Kernel
from .derivatives import RadialDerivatives, embedding_derivatives

#: The entries that are worked at a time, so that the temporaries stay in cache.
_CACHE = 1 << 16


class Float32Covariance:
    """Between some observations and any run of some targets, good to about 1e-7 of the variance.

    The squared separations are one matrix product. That stays in double precision, since it is a
    difference of large numbers and rough families need its last digits.
    """

    def __init__(self, kernel: Kernel, observations: Floats, targets: Floats) -> None:
        self.shape = kernel.correlations[0].shape
        self.variance = kernel.variance
        width = targets.shape[1]
        origin = targets[0][:, None]
        both = np.empty((width + 2, len(observations) + len(targets)))
        left = both[:, : len(observations)]
        right = both[:, len(observations) :]
        left[:width] = observations.T
        right[:width] = targets.T
        both[:width] -= origin
        # The lengths are raised by more than the product's rounding, so that no result is negative.
        both[width:] = np.square(both[:width]).sum(axis=0) * (1 + 4e-15)
        left[width + 1] = right[width] = 1.0
        left[:width] *= -2.0
        self.left = left.T
        self.right = right

    def __call__(self, part: slice) -> Floats:
        result = self.shape((self.left @ self.right[:, part]).astype(np.float32))
        return (result if self.variance == 1.0 else self.variance * result).astype(np.float32, copy=False)


class Float32Gradients:
    """`Kernel.toward` and `Kernel.prior` in single precision, for a joint kernel that is `radial`."""

    #: The most columns of weights for which `weighted` is quicker than a product with the matrix.
    FEW = 6

    def __init__(self, kernel: Kernel, observed: Floats, targets: Floats) -> None:
        self.part = kernel.correlations[0]
        dtype = np.float32
        size = kernel.variance * kernel.terms[0].coupling[0][0]
        at = kernel.functionals(targets)
        own = embedding_derivatives(self.part.metric, at.position)
        here = targets[:, kernel.columns[0]]
        centre = here.mean(axis=0)
        a = observed[:, kernel.columns[0]] - centre
        b = here - centre
        self.left = np.column_stack([-2 * a, np.ones(len(a)), np.square(a).sum(axis=1)])
        self.short = self.left.astype(dtype)
        self.right = np.vstack([b.T, np.square(b).sum(axis=1), np.ones(len(b))])
        gain = size * kernel.channels.observed[0].gain(0)
        bend = -2 * RadialDerivatives(self.part, np.zeros(1))(1).item()
        #: For each output: the weight of the correlation, and what gives that of its slope, if it has them.
        self.outputs: list[tuple[Floats | None, Floats | None]] = []
        self.prior = np.empty((kernel.outputs, len(b)))
        for index, functional in enumerate(kernel.channels.wanted):
            weights = {p: w for (_, p), w in functional.weights(kernel.space, at).items()}
            level = np.broadcast_to(weights.pop((), np.zeros((1, 1)))[:, 0], len(b))
            along = sum((w * step for p, w in weights.items() if (step := own(p)) is not None), 0 * b)
            self.prior[index] = size * (np.square(level) + bend * np.square(along).sum(axis=1)) + 1e-100
            slope = gain * np.vstack([along.T, 2 * (along * b).sum(axis=1), np.zeros(len(b))])
            self.outputs.append(
                (
                    (gain * level).astype(dtype) if level.any() else None,
                    slope.astype(dtype) if weights else None,
                )
            )

    def __call__(self, part: slice) -> Floats:
        r2 = (self.left @ self.right[:, part]).astype(np.float32)
        slopes = RadialDerivatives(self.part, np.abs(r2, out=r2))
        result = np.empty((len(r2), len(self.outputs), r2.shape[1]), dtype=np.float32)
        first = slopes(1) if any(slope is not None for _, slope in self.outputs) else r2
        for out, (level, slope) in zip(result.transpose(1, 0, 2), self.outputs, strict=True):
            if slope is None:
                np.multiply(slopes(0), 0.0 if level is None else level[part], out=out)
            else:
                np.multiply(self.short @ slope[:, part], first, out=out)
                if level is not None:
                    out += slopes(0) * level[part]
        return result.reshape(len(r2), len(self.outputs) * r2.shape[1])

    def weighted(self, weights: Floats) -> Floats:
        """The covariances' sums with some weights on the observations, as (output, target, column)."""
        count = self.right.shape[1]
        weights = weights.astype(np.float32)
        moments = (weights[:, :, None] * self.short[:, None]).reshape(len(weights), -1)
        values = np.zeros((count, weights.shape[1]))
        slopes = np.zeros((count, moments.shape[1]))
        step = max(_CACHE // count, 16)
        for rows in (slice(start, start + step) for start in range(0, len(weights), step)):
            r2 = (self.left[rows] @ self.right).astype(np.float32)
            derivatives = RadialDerivatives(self.part, np.abs(r2, out=r2))
            values += derivatives(0).T @ weights[rows]
            slopes += derivatives(1).T @ moments[rows]
        result = np.zeros((len(self.outputs), *values.shape))
        for out, (level, slope) in zip(result, self.outputs, strict=True):
            if level is not None:
                out += level[:, None] * values
            if slope is not None:
                out += np.einsum("tck,kt->tc", slopes.reshape(*values.shape, -1), slope)
        return result
