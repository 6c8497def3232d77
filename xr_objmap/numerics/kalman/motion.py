"""What moves a field: nothing, or a matrix. A current is in `advection`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..arrays import Floats, Ints
from .lattice import Sparse

#: Anything with ``@`` and ``.T``.
Operator = Any


def applied(factors: tuple[Operator, ...], x: Any) -> Any:
    """The product of some factors, applied in turn, with `x`."""
    for factor in factors:
        x = factor @ x
    return x


def reversed_factors(factors: tuple[Operator, ...]) -> tuple[Operator, ...]:
    """The factors of the transposed product."""
    return tuple(factor.T for factor in reversed(factors))


@dataclass(frozen=True, eq=False)
class Record:
    """Values that are linear between some times, and constant beyond them."""

    times: Floats
    values: Floats  #: (time, ...)

    @property
    def steady(self) -> bool:
        return len(self.times) == 1

    def spacing(self, start: float, end: float) -> float:
        """The shortest of its intervals that overlap two times."""
        overlapping = (self.times[1:] > start + 1e-9) & (self.times[:-1] < end - 1e-9)
        return float(np.diff(self.times)[overlapping].min(initial=np.inf))

    def at(self, time: float) -> Floats:
        place = float(np.interp(time, self.times, np.arange(len(self.times))))
        before: Floats = self.values[int(place)]
        return before + place % 1 * (self.values[int(place) + 1] - before) if place % 1 else before


@dataclass(frozen=True)
class Move:
    """The motion over one step."""

    factors: tuple[Operator, ...]  #: applied in turn
    age: Floats  #: the share of the step that what arrives in each cell spent inside the grid
    inflow: Sparse  #: (cell, edge cell): where it came in, if it did


@dataclass(frozen=True, eq=False)
class Motion:
    """No motion."""

    continuous: ClassVar[bool] = False  #: whether errors move during the step in which they arise
    discrete: ClassVar[bool] = False  #: whether it exists only for whole steps

    size: int

    @property
    def steady(self) -> bool:
        return True

    @property
    def edge(self) -> Ints:
        """The cells through which anything can flow in."""
        return np.empty(0, dtype=np.intp)

    def longest(self, start: float, end: float) -> float:
        """The longest step that is accurate between two times."""
        return np.inf

    def carried(self, position: Floats, start: Floats, end: float) -> Floats:
        """Where what is at some positions at their `start` times is at the time `end`."""
        return position

    def move(self, start: float, duration: float, padding: int) -> Move:
        """The factors are for a state with `padding` more entries after the cells, which they leave alone."""
        return Move((), np.ones(self.size), sparse.csr_array((self.size, 0)))


@dataclass(frozen=True, eq=False)
class MatrixMotion(Motion):
    """A matrix on all the nodes of a grid, of which `cells` are wet. The rest hold zero."""

    discrete = True

    matrix: Operator
    cells: Ints
    step: float

    def longest(self, start: float, end: float) -> float:
        return self.step

    def move(self, start: float, duration: float, padding: int) -> Move:
        if isinstance(self.matrix, LinearOperator):
            chosen = sparse.eye_array(self.matrix.shape[0], format="csr")[self.cells]
            factors: tuple[Operator, ...] = (chosen.T, self.matrix, chosen)
        else:
            factors = (self.matrix[self.cells][:, self.cells],)
        factor = padded(factors[0], padding) if sparse.issparse(self.matrix) else _Leading(factors, self.size)
        return Move((factor,), np.ones(self.size), sparse.csr_array((self.size, 0)))


def padded(matrix: Sparse, padding: int) -> Sparse:
    """A matrix that leaves some more entries as they are."""
    return sparse.block_diag([matrix, sparse.eye_array(padding)], format="csr") if padding else matrix


@dataclass(frozen=True)
class _Leading:
    """Factors that act on the first `size` rows alone."""

    factors: tuple[Operator, ...]
    size: int

    @property
    def T(self) -> "_Leading":
        return _Leading(reversed_factors(self.factors), self.size)

    def __matmul__(self, x: Any) -> Floats:
        x = x.toarray() if sparse.issparse(x) else x
        return np.vstack([applied(self.factors, x[: self.size]), x[self.size :]])
