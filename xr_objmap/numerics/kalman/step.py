"""One step of a linear model with its errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from .lattice import Sparse
from .motion import Move, Operator, applied, reversed_factors
from .spatial import Spatial


@dataclass(frozen=True, eq=False)
class Source:
    """An error ``loading e`` of the state, where `e` has a spatial covariance. Sources are independent."""

    spatial: Spatial
    loading: Sparse

    def times(self, x: Floats) -> Floats:
        return self.loading @ self.spatial.times(self.loading.T @ x)  # type: ignore[no-any-return]

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return self.loading @ self.spatial.draw(generator, count)  # type: ignore[no-any-return]


Sources = tuple[Source, ...]


@dataclass(frozen=True, eq=False)
class Step:
    """``x <- M (x + before) + after``, where `M` is the factors, applied in turn."""

    duration: float
    before: Sources
    factors: tuple[Operator, ...]
    after: Sources
    move: Move | None = None  #: what it was built from

    def apply(self, x: Any) -> Any:
        return applied(self.factors, x)

    def adjoint(self, x: Any) -> Any:
        return applied(reversed_factors(self.factors), x)

    def perturb(self, errors: Floats, generator: np.random.Generator) -> Floats:
        """Some draws of the state's error, a step later."""
        count = errors.shape[1]
        moved = self.apply(sum((source.draw(generator, count) for source in self.before), errors))
        return sum((source.draw(generator, count) for source in self.after), moved)


def sandwich(factors: tuple[Operator, ...], matrix: Floats) -> Floats:
    """``M matrix M'`` for a symmetric matrix, as a new array."""
    for factor in factors:
        matrix = factor @ transposed(factor @ matrix)
    return matrix


def transposed(matrix: Floats) -> Floats:
    """A contiguous copy of the transpose, made in strips that stay in cache."""
    result = np.empty(matrix.shape[::-1])
    for start in range(0, len(matrix), 64):
        result[:, start : start + 64] = matrix[start : start + 64].T
    return result
