"""The covariances between any rows of two sets of points, with the work on each point done once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..numerics.arrays import Floats, Ints

Rows = Ints | slice
EVERY = slice(None)


class Filler(Protocol):
    """Fills matrices between points that it has laid out, each as a row, so that rows can be chosen later."""

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Both sides, from a kernel's features."""

    def __call__(
        self, a: Floats, b: Floats, dtype: Any, upper: int | None, onto: Floats | None = None
    ) -> Floats:
        """A new matrix, or one that has been added `onto`. `upper` is as for `Pairs`."""


@dataclass(frozen=True)
class ByNumpy:
    """The `Filler` for what the compiled loops do not know."""

    matrix: Callable[[Floats, Floats], Floats]

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return a, b

    def __call__(
        self, a: Floats, b: Floats, dtype: Any, upper: int | None, onto: Floats | None = None
    ) -> Floats:
        found = np.ascontiguousarray(self.matrix(a, b), dtype=dtype)
        return found if onto is None else np.add(onto, found, out=onto)


class Pairs:
    """The sum of what some fillers give. It cannot leave its process."""

    def __init__(self, fillers: list[Filler], a: Floats, b: Floats) -> None:
        self._parts = [(filler, *filler.points(a, b)) for filler in fillers]

    def __call__(
        self, rows: Rows = EVERY, columns: Rows = EVERY, dtype: Any = np.float64, upper: int | None = None
    ) -> Floats:
        """In single precision it is good to about 1e-7 of the variance, in under half the time.

        Below a diagonal that starts at the row `upper`, entries are finite and mean nothing.
        """
        result = None
        for filler, left, right in self._parts:
            onto = None if result is None else np.ascontiguousarray(result)
            result = filler(_chosen(left, rows), _chosen(right, columns), dtype, upper, onto)
        assert result is not None
        return result


def _chosen(points: Floats, rows: Rows) -> Floats:
    return points[rows] if isinstance(rows, slice) else points.take(rows, axis=0)
