"""Block kriging: the estimate of a weighted sum of a field and its error, with no matrix of cell by cell.

With weights ``w`` and the gain ``a`` on the data, the error variance is ``w' K w - 2 a' c + a' C a``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import pivoted
from ..numerics.neighbours import bounding_boxes, compact_groups, halve
from .kriging import Sample, TrendEstimate

_CELL = 128


@dataclass(frozen=True)
class Quadrature:
    """A weighted sum of one of a kernel's outputs at some points."""

    kernel: Kernel
    output: int
    points: Floats
    weights: Floats
    terms: Floats  #: that sum of the trend's terms
    tolerance: float
    rest: float = 0.0  #: the variance of what thinning the points left out

    @classmethod
    def of(
        cls, kernel: Kernel, trend: Basis, output: int, points: Floats, weights: Floats, tolerance: float
    ) -> "Quadrature":
        """The sum from as few of the points as the tolerance allows."""
        whole = cls(kernel, output, points, weights, weights @ trend.toward(points)[:, output], tolerance)
        return whole._thinned() if tolerance else whole

    @cached_property
    def reach(self) -> Floats:
        """Beyond which covariances are taken as zero."""
        return self.kernel.reach(1e-5) * (1.0 if self.tolerance else np.inf)

    @cached_property
    def variance(self) -> float:
        """That of the sum, before any observation."""
        features = self.kernel.embed(self.points)
        places = self.kernel.search_coordinates(self.points)
        among = blockwise_product(
            lambda i, j: self.kernel.among(features[i], features[j], self.output), places, places, self.reach
        )
        return float(self.weights @ among(self.weights)) + self.rest

    def covariance_of(self, sample: Sample) -> Callable[[Floats], Floats]:
        """Multiplication by the covariance matrix of some observations, noise included."""
        features = sample.features
        signal = blockwise_product(
            lambda i, j: self.kernel(features[i], features[j]), sample.places, sample.places, self.reach
        )
        return lambda vector: signal(vector) + sample.noise * vector

    def estimate(self, sample: Sample, solve: Callable[[Floats], Floats]) -> tuple[Floats, Floats, Floats]:
        """Each slice's estimate, its error variance and the trend's part, given a way to ``C^-1 right``."""
        kernel = self.kernel
        targets = kernel.embed(self.points)

        def toward(i: Ints, j: Ints) -> Floats:
            cross = kernel.toward(sample.features[i], targets[j])
            return cross.reshape(len(i), kernel.outputs, -1)[:, self.output]

        places = kernel.search_coordinates(self.points)
        cross = blockwise_product(toward, sample.places, places, self.reach)(self.weights)
        solved = solve(np.column_stack([sample.basis, cross]))
        mean = TrendEstimate.solve((sample.basis.T @ solved)[None])
        of_mean = solved[:, :-1] @ (mean.covariance[0] @ self.terms)
        gain = of_mean + solved @ np.append(-mean.coefficients[:, 0], 1.0)
        # This is the error of the gain that was found, so an inexact solve changes it only to second order.
        variance = self.variance - 2 * float(gain @ cross) + float(gain @ self.covariance_of(sample)(gain))
        return (
            gain @ sample.values,
            np.full(sample.values.shape[1], max(variance, 0.0)),
            of_mean @ sample.values,
        )

    def _thinned(self) -> "Quadrature":
        """The same sum from fewer points, where the first pivots of a Cholesky factor fix a cell's mean."""
        own = self
        if len(self.points) > _CELL:
            sides = halve(self.kernel.search_coordinates(self.points))
            low, high = (
                replace(self, points=self.points[s], weights=self.weights[s])._thinned() for s in sides
            )
            points = np.vstack([low.points, high.points])
            own = replace(
                self, points=points, weights=np.append(low.weights, high.weights), rest=low.rest + high.rest
            )
        if not 1 < len(own.points) <= _CELL:
            return own
        features = self.kernel.embed(own.points)
        factor, order = pivoted(self.kernel.among(features, features, self.output))
        parts = own.weights[order] @ factor
        left = np.append(np.cumsum(np.square(parts)[::-1])[::-1][1:], 0.0)
        kept = 1 + int(np.argmax(left <= 1e-5 * self.tolerance * np.square(parts).sum()))
        if not factor.size or kept > 0.7 * len(own.points):
            return own
        weights = solve_triangular(factor[:kept, :kept], parts[:kept], lower=True, trans="T")
        return replace(
            own, points=own.points[order[:kept]], weights=weights, rest=own.rest + float(left[kept - 1])
        )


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
