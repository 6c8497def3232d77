"""The estimate of a weighted mean of a field and its error, with no matrix of cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import LinearOperator, cg

from ..fitting.reml import LikelihoodBlocks
from ..kernels.base import Kernel
from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import Cholesky, pivoted
from ..numerics.neighbours import bounding_boxes, compact_groups, halve
from .kriging import KrigingSystem, Sample, TrendEstimate

_CELL = 128
#: With no more observations than this, the covariance matrix is factorised.
DIRECT = 6000


@dataclass(frozen=True)
class Quadrature:
    """A weighted sum of one output at some points. `rest` is the variance of what thinning them left out."""

    points: Floats
    weights: Floats
    rest: float = 0.0

    def variance(self, kernel: Kernel, output: int, tolerance: float) -> float:
        """That of the sum, before any observation."""
        features, places = kernel.embed(self.points), kernel.search_coordinates(self.points)
        among = blockwise_product(
            lambda i, j: kernel.among(features[i], features[j], output),
            places,
            places,
            _reach(kernel, tolerance),
        )
        return float(self.weights @ among(self.weights)) + self.rest

    def thinned(self, kernel: Kernel, output: int, loss: float) -> "Quadrature":
        """The same sum from fewer points, wherever a few fix a cell's mean to within `loss`."""
        own = self
        if len(self.points) > _CELL:
            sides = halve(kernel.search_coordinates(self.points))
            a, b = (Quadrature(self.points[s], self.weights[s]).thinned(kernel, output, loss) for s in sides)
            own = Quadrature(
                np.vstack([a.points, b.points]), np.append(a.weights, b.weights), a.rest + b.rest
            )
        if not 1 < len(own.points) <= _CELL:
            return own
        features = kernel.embed(own.points)
        factor, order = pivoted(kernel.among(features, features, output))
        parts = own.weights[order] @ factor
        left = np.append(np.cumsum(np.square(parts)[::-1])[::-1][1:], 0.0)
        kept = 1 + int(np.argmax(left <= loss * np.square(parts).sum()))
        if not factor.size or kept > 0.7 * len(own.points):
            return own
        weights = solve_triangular(factor[:kept, :kept], parts[:kept], lower=True, trans="T")
        return Quadrature(own.points[order[:kept]], weights, own.rest + float(left[kept - 1]))


def _reach(kernel: Kernel, tolerance: float) -> Floats:
    return kernel.reach(1e-5) * (1.0 if tolerance else np.inf)


def blockwise_product(
    matrix: Callable[[Ints, Ints], Floats], rows: Floats, columns: Floats, reach: Floats
) -> Callable[[Floats], Floats]:
    """Multiplication by a covariance matrix between two sets of places, a block within reach at a time."""
    sides = [compact_groups(places, 512) for places in (rows, columns)]
    low, high = bounding_boxes(columns, sides[1]).transpose(1, 0, 2)

    def multiply(vectors: Floats) -> Floats:
        result = np.zeros((len(rows), *vectors.shape[1:]))
        for group in sides[0]:
            gap = np.maximum(low - rows[group].max(axis=0), rows[group].min(axis=0) - high)
            for near in np.flatnonzero((gap <= reach).all(axis=1)):
                result[group] += matrix(group, sides[1][near]) @ vectors[sides[1][near]]
        return result

    return multiply


def integrate_sample(
    kernel: Kernel, sample: Sample, over: Quadrature, terms: Floats, output: int, tolerance: float
) -> tuple[Floats, Floats, float]:
    """Each slice's estimate of a sum and the mean's part in it, and the error variance of the estimate.

    `terms` is that sum of the mean's terms.
    """
    targets, places = kernel.embed(over.points), kernel.search_coordinates(over.points)
    reach = _reach(kernel, tolerance)

    def toward(i: Ints, j: Ints) -> Floats:
        return kernel.toward(sample.features[i], targets[j]).reshape(len(i), kernel.outputs, -1)[:, output]

    prior = over.variance(kernel, output, tolerance)
    cross = blockwise_product(toward, sample.places, places, reach)(over.weights)
    right = np.column_stack([sample.basis, cross])
    solved, spread = _solve(kernel, sample, right, reach, tolerance)
    count = len(terms)
    mean = TrendEstimate.solve((right[:, :count].T @ solved)[None])
    of_mean = solved[:, :count] @ (mean.covariance[0] @ terms)
    gain = of_mean + solved @ np.append(-mean.coefficients[:, 0], 1.0)
    # This is the error of the gain that was found, so an inexact solve changes it only to second order.
    variance = max(prior - 2 * float(gain @ cross) + spread(gain), 0.0)
    return gain @ sample.values, of_mean @ sample.values, variance


def _solve(
    kernel: Kernel, sample: Sample, right: Floats, reach: Floats, tolerance: float
) -> tuple[Floats, Callable[[Floats], float]]:
    """``C^-1 right``, and the function ``a' C a``."""
    count, features = len(sample), sample.features
    signal = blockwise_product(
        lambda i, j: kernel(features[i], features[j]), sample.places, sample.places, reach
    )

    def multiply(vector: Floats) -> Floats:
        return signal(vector) + sample.noise * vector

    if count <= DIRECT or not tolerance:
        factor = KrigingSystem(kernel, sample, np.arange(count)).factor
        return factor.backward(factor.forward(right.copy())), lambda gain: float(gain @ multiply(gain))
    operator, guide = (
        LinearOperator((count, count), f, dtype=float) for f in (multiply, _rough_inverse(kernel, sample))
    )
    solved = [cg(operator, column, rtol=tolerance * 1e-4, maxiter=200, M=guide)[0] for column in right.T]
    return np.column_stack(solved), lambda gain: float(gain @ multiply(gain))


def _rough_inverse(kernel: Kernel, sample: Sample) -> Callable[[Floats], Floats]:
    """The inverse that the blocks of the likelihood imply."""
    index = np.arange(len(sample), dtype=float)[:, None]
    arranged = LikelihoodBlocks.of(sample.places, index, index[:, :0], index, index, len(sample))
    blocks = []
    for local, given in arranged.blocks:
        rows, factor = arranged.points[local, 0].astype(np.intp), Cholesky()
        factor.extend(sample.among(kernel, rows))
        blocks.append((rows, factor.forward(np.eye(len(rows)))[given:].copy()))

    def apply(vector: Floats) -> Floats:
        result = np.zeros(len(vector))
        for rows, whitened in blocks:
            result[rows] += whitened.T @ (whitened @ vector[rows])
        return result

    return apply
