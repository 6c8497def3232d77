"""What moves a field: nothing, a matrix, or a current.

A current advects by the semi-Lagrangian method with quintic interpolation, and diffuses exactly. Both are
stable at any step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import ndimage, sparse, special
from scipy.sparse.linalg import LinearOperator

from ..numerics.arrays import Floats, Ints
from ..numerics.grid import SNAP, Lattice, Sparse, onto_rows

#: Anything with ``@`` and ``.T``.
MatrixLike = Any
#: Cells that the current may cross in a step. Errors and forcing are added only at its ends.
COURANT = 2.0
_WIDTH = 6


def applied(factors: tuple[MatrixLike, ...], x: Any) -> Any:
    """The product of some factors, applied in turn, with `x`."""
    for factor in factors:
        x = factor @ x
    return x


def reversed_factors(factors: tuple[MatrixLike, ...]) -> tuple[MatrixLike, ...]:
    """The factors of the transposed product."""
    return tuple(factor.T for factor in reversed(factors))


@dataclass(frozen=True, eq=False)
class TimeSeries:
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

    factors: tuple[MatrixLike, ...]  #: applied in turn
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

    matrix: MatrixLike
    cells: Ints
    step: float

    def longest(self, start: float, end: float) -> float:
        return self.step

    def move(self, start: float, duration: float, padding: int) -> Move:
        if isinstance(self.matrix, LinearOperator):
            chosen = sparse.eye_array(self.matrix.shape[0], format="csr")[self.cells]
            factors: tuple[MatrixLike, ...] = (chosen.T, self.matrix, chosen)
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

    factors: tuple[MatrixLike, ...]
    size: int

    @property
    def T(self) -> "_Leading":
        return _Leading(reversed_factors(self.factors), self.size)

    def __matmul__(self, x: Any) -> Floats:
        x = x.toarray() if sparse.issparse(x) else x
        return np.vstack([applied(self.factors, x[: self.size]), x[self.size :]])


@dataclass(frozen=True, eq=False)
class Current(Motion):
    continuous = True

    lattice: Lattice
    velocity: TimeSeries  #: (time, dimension, cell), in cells per unit of time
    spacing: Floats  #: (dimension, cell): the length of a cell
    diffusivity: float

    @property
    def steady(self) -> bool:
        return self.velocity.steady

    @property
    def edge(self) -> Ints:
        return self.lattice.edge

    def longest(self, start: float, end: float) -> float:
        times = self.velocity.times
        within = times[(times > start) & (times < end)]
        # Cells narrower than is usual, as they are near a pole, resolve nothing more.
        counted = np.minimum(self.spacing / np.median(self.spacing, axis=1, keepdims=True), 1.0)
        speed = max(np.abs(self.velocity.at(time) * counted).max() for time in (start, *within, end))
        return float(min(COURANT / speed if speed else np.inf, self.velocity.spacing(start, end)))

    def carried(self, position: Floats, start: Floats, end: float) -> Floats:
        return self._trace(position, end - start, end, end)[0]

    def move(self, start: float, duration: float, padding: int) -> Move:
        lattice = self.lattice
        origin, age = self._trace(lattice.nodes.astype(float), -duration, start + duration, start)
        entered = age < 1
        rough = self._roughness(start + duration / 2)
        shift = sparse.diags_array((1 - rough) * ~entered) @ lattice.interpolation(origin, _WIDTH)
        if rough.any():
            shift += sparse.diags_array(rough * ~entered) @ lattice.interpolation(origin)
        inflow = (onto_rows(entered) @ lattice.interpolation(origin[:, entered])[:, self.edge]).tocsr()
        factors: tuple[MatrixLike, ...] = (padded(shift.tocsr(), padding),)
        if self.diffusivity:
            rates = sparse.block_diag([self._laplacian, sparse.csr_array((padding, padding))], format="csr")
            factors = (MatrixExponential.of(rates * (self.diffusivity * duration)), *factors)
        return Move(factors, age, inflow)

    def _roughness(self, time: float) -> Floats:
        """The share of linear interpolation: all, where the strain across a cell nears half the speed.

        In a current that the grid barely resolves, high order alone lets ripples grow slowly without end.
        """
        velocity = self.velocity.at(time)
        dimensions = range(self.lattice.wet.ndim)
        field = velocity[:, self._nearest]
        slopes = np.array([np.gradient(field, axis=1 + d)[:, self.lattice.wet] for d in dimensions])
        strain = np.square((slopes + slopes.swapaxes(0, 1)) / 2).sum(axis=(0, 1))
        ratio: Floats = strain / np.maximum(np.maximum(strain, np.square(velocity).sum(axis=0) / 5), 1e-300)
        return ratio**2

    def _trace(self, position: Floats, span: Any, first: float, last: float) -> tuple[Floats, Floats]:
        """Follow the current for a `span` of time, as it is from `first` to `last`, by the midpoint rule.

        A path stops at a coast, and where it leaves the grid. Returns its end and its share inside.
        """
        speed = max(np.abs(self.velocity.at(time)).max() for time in (first, last))
        moves = int(np.clip(np.ceil(speed * np.abs(span).max(initial=0.0) / 0.7), 1, 64))
        share = np.ones(position.shape[1])
        for done in range(moves):
            field = self.velocity.at(first + (last - first) * (done + 0.5) / moves)[:, self._nearest]
            middle = position + self._sample(field, position) * (span / moves / 2)
            change = self._sample(field, middle) * (span / moves)
            beyond = np.abs(position + change - self.lattice.held(position + change))
            # From the edge itself no rounding may stay inside, as errors grow with the root of the share.
            length = np.where(np.abs(change) < beyond + SNAP, beyond, np.abs(change))
            outside = np.where(beyond > SNAP, beyond / np.maximum(length, SNAP), 0.0).max(axis=0)
            ahead = position + change * (1 - outside)
            free = (share == 1) & (self.lattice.cell_at(ahead.round().astype(np.intp)) >= 0)
            position = np.where(free, ahead, position)
            share = np.where(free & (outside > 0), (done + 1 - outside).clip(min=0) / moves, share)
        return position, share

    def _sample(self, field: Floats, position: Floats) -> Floats:
        turn = field[(slice(None), *(slice(period or None) for period in self.lattice.periods))]
        held = self.lattice.held(position)
        return np.array([ndimage.map_coordinates(part, held, order=1, mode="grid-wrap") for part in turn])

    @cached_property
    def _nearest(self) -> Ints:
        """For every node, the nearest cell."""
        wet = self.lattice.wet
        index = ndimage.distance_transform_edt(~wet, return_distances=False, return_indices=True)
        return self.lattice.cell_at(index).clip(min=0)

    @cached_property
    def _laplacian(self) -> Sparse:
        """By finite volumes, with no flux through a coast or an edge."""
        nodes = self.lattice.nodes
        result = sparse.csr_array((self.size, self.size))
        # No cell is taken to be very narrow: at a pole, one has no width at all.
        spacing = np.maximum(self.spacing, 0.02 * np.median(self.spacing, axis=1, keepdims=True))
        area = spacing.prod(axis=0)
        for along, offset in zip(spacing, np.eye(len(nodes), dtype=np.intp)[:, :, None], strict=True):
            for other in (self.lattice.cell_at(nodes + offset), self.lattice.cell_at(nodes - offset)):
                i = np.flatnonzero(other >= 0)
                j = other[i]
                rate = (area[i] / along[i] + area[j] / along[j]) / (along[i] + along[j]) / area[i]
                result += sparse.csr_array((np.r_[rate, -rate], (np.r_[i, i], np.r_[j, i])), result.shape)
        return result


@dataclass(frozen=True)
class MatrixExponential:
    """``exp(A)`` for a sparse matrix with real eigenvalues of at most zero, as a Chebyshev series."""

    doubled: Sparse  #: twice `A`, with its eigenvalues brought within one of zero
    coefficients: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "MatrixExponential":
        half = max(float(abs(matrix).sum(axis=1).max()) / 2, 1e-6)
        terms = 2 * special.ive(np.arange(12 + int(8 * np.sqrt(half))), half)
        terms = terms[: max(2, np.count_nonzero(terms > 1e-8))]
        terms[0] /= 2
        shifted = matrix / half + sparse.eye_array(matrix.shape[0])
        return cls((2 * shifted).tocsr(), terms / terms.sum())  # a constant stays exactly as it is

    @property
    def T(self) -> "MatrixExponential":
        return MatrixExponential(self.doubled.T, self.coefficients)

    def __matmul__(self, x: Any) -> Any:
        older = x
        old = 0.5 * (self.doubled @ x)
        result = self.coefficients[0] * older + self.coefficients[1] * old
        for coefficient in self.coefficients[2:]:
            older, old = old, self.doubled @ old - older
            result += coefficient * old
        return result
