"""The covariance in a fixed basis: ``P = B p B' + diag(rest**2)``.

The step and the errors are projected on the basis by least squares. What it cannot hold is carried along
as a standard error, which no observation lowers: it counts as their noise, and in the reported error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Floats
from .analysis import Analysis, Spread
from .evolution import Evolution
from .full import Adjoint, Full, Gain
from .lattice import Lattice, Sparse
from .motion import Operator
from .schedule import Batch
from .spatial import Spatial
from .step import Sources, Step, sandwich

_COLUMNS = 128


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[no-any-return]


def coarse_basis(lattice: Lattice, factor: int) -> Sparse:
    """Cubic interpolation from a lattice with about one node in `factor` along each dimension."""
    shape, scales = [], []
    for size, period in zip(lattice.wet.shape, lattice.periods, strict=True):
        intervals = -(-(period or size - 1) // factor)
        shape.append(intervals + (not period))
        scales.append(intervals / (period or size - 1))
    periods = tuple(size * bool(period) for size, period in zip(shape, lattice.periods, strict=True))
    coarse = Lattice(np.ones(shape, dtype=bool), periods)
    basis = coarse.interpolation(lattice.nodes * np.array(scales)[:, None], 4)
    return basis[:, np.unique(basis.indices)]


def leading_modes(evolution: Evolution, count: int) -> Floats:
    """Eigenvectors of the initial and the model error together, each taken at a variance of one."""
    errors, size = evolution.errors, evolution.cells
    parts = [(s, s.variance.mean()) for s in (errors.initial, errors.model) if s and s.variance.any()]

    def times(x: Floats) -> Floats:
        return sum((spatial.times(x) / variance for spatial, variance in parts), np.zeros_like(x))

    # Subspace iteration; with a subspace as large as the grid it is exact at once.
    span = np.random.default_rng(0).standard_normal((size, min(size, count + max(10, count // 4))))
    for _ in range(4):
        span = linalg.qr(times(span), mode="economic", overwrite_a=True)[0]
    return span @ np.linalg.eigh(span.T @ times(span))[1][:, : -count - 1 : -1]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Subspace:
    """A basis for vectors, as the columns of a sparse or dense matrix."""

    basis: Any

    @cached_property
    def _inverse_gram(self) -> Floats:
        return np.linalg.pinv(_dense(self.basis.T @ self.basis), rcond=1e-8, hermitian=True)

    def fitted(self, x: Any) -> Floats:
        """The coefficients that come nearest to some vectors."""
        return self._inverse_gram @ _dense(self.basis.T @ x)

    def projected(self, spatial: Spatial) -> Floats:
        """The covariance of the coefficients."""
        strips = (self.basis[:, i : i + _COLUMNS] for i in range(0, self.basis.shape[1], _COLUMNS))
        matrix = (
            np.hstack([self.fitted(spatial.times(_dense(strip))) for strip in strips]) @ self._inverse_gram
        )
        return (matrix + matrix.T) / 2

    @cached_property
    def _rows(self) -> tuple[Any, Floats]:
        """The columns and the values in each row of a sparse basis, filled out with zeros."""
        counts = np.diff(self.basis.indptr)
        present = np.arange(counts.max()) < counts[:, None]
        columns, values = np.zeros(present.shape, dtype=np.intp), np.zeros(present.shape)
        columns[present], values[present] = self.basis.indices, self.basis.data
        return columns, values

    def variance(self, matrix: Floats) -> Floats:
        """The diagonal of ``basis matrix basis'``."""
        if not sparse.issparse(self.basis):
            return np.einsum("ij,ij->i", self.basis @ matrix, self.basis)  # type: ignore[no-any-return]
        columns, values = self._rows
        parts = (np.einsum("ij,ij->i", matrix[c[:, None], columns], values) for c in columns.T)
        return sum((part * v for part, v in zip(parts, values.T, strict=True)), np.zeros(len(values)))


class Reduced(Full):
    """The spread is `p` and `rest`. The basis is a `coarse` one, or else so many `leading_modes`."""

    def __init__(self, evolution: Evolution, count: int, coarse: Sparse | None = None) -> None:
        super().__init__(evolution)
        self.count, self.coarse = count, coarse
        self.fields = evolution.shown // evolution.cells
        self.size = self.fields * count + evolution.size - evolution.shown
        self._projections: dict[Spatial, tuple[Floats, Floats]] = {}
        self._steps: dict[Step, tuple[Floats, Floats, Floats]] = {}

    @cached_property
    def on_cells(self) -> Subspace:
        return Subspace(leading_modes(self.evolution, self.count) if self.coarse is None else self.coarse)

    @cached_property
    def on_state(self) -> Subspace:
        """The basis for the field and for its forcing error. The boundary's error is kept whole."""
        blocks, edge = [self.on_cells.basis] * self.fields, self.evolution.size - self.evolution.shown
        if self.coarse is None:
            return Subspace(linalg.block_diag(*blocks, np.eye(edge)))
        return Subspace(sparse.block_diag([*blocks, sparse.eye_array(edge)], format="csr"))

    @property
    def stored(self) -> int:
        return self.size**2 + self.evolution.size + (self.coarse is None) * self.evolution.cells * self.count

    def start(self) -> Spread:
        return super().start(), np.sqrt(self._missed(self.evolution.initial_errors()))

    def forecast(self, spread: Spread, step: Step) -> Spread:
        _, before, after = self._step(step)
        moved = step.apply(np.sqrt(spread[1] ** 2 + before)[:, None])[:, 0]
        return super().forecast(spread[0], step), np.sqrt(moved**2 + after)

    def analyse(self, spread: Spread, batch: Batch, innovations: Floats) -> Analysis:
        matrix, rest = spread
        gain = Gain.of(
            matrix, batch.operator @ self.on_state.basis, batch.noise + (batch.operator @ rest) ** 2
        )
        return self.analysed((gain.reduce(matrix), rest), gain, innovations)

    def variance(self, spread: Spread) -> Floats:
        return self.on_state.variance(spread[0]) + spread[1] ** 2  # type: ignore[no-any-return]

    def smoothed(self, spread: Spread, adjoint: Adjoint) -> tuple[Floats, Floats | None]:
        matrix, rest = spread
        change = self.lifted(matrix @ adjoint.mean)
        if adjoint.matrix is None:
            return change, None
        return change, self.variance((matrix - matrix @ adjoint.matrix @ matrix, rest))

    def save(self, spread: Spread) -> Floats:
        modes = self.on_cells.basis.ravel() if self.coarse is None else ()
        return np.concatenate([spread[0].ravel(), spread[1], modes])

    def load(self, numbers: Floats) -> Spread:
        matrix, rest, modes = np.split(numbers, np.cumsum([self.size**2, self.evolution.size]))
        if modes.size:  # modes of equal variance come out mixed differently on another machine
            self.on_cells = Subspace(modes.reshape(-1, self.count))
        return super().load(matrix), rest

    def factors(self, step: Step) -> tuple[Operator, ...]:
        return (self._step(step)[0],)

    def lifted(self, x: Floats) -> Floats:
        return self.on_state.basis @ x  # type: ignore[no-any-return]

    def summed(self, sources: Sources) -> Floats | None:
        total = None
        for source in sources:
            loading, matrix = source.loading, None
            if self._is_reduced(source.spatial):
                loading, matrix = loading @ self.on_cells.basis, self._projection(source.spatial)[0]
            part = sandwich(
                (self.on_state.fitted(loading),), source.spatial.matrix if matrix is None else matrix
            )
            total = part if total is None else total + part
        return total

    def _is_reduced(self, spatial: Spatial) -> bool:
        return spatial in (self.evolution.errors.initial, self.evolution.errors.model)

    def _projection(self, spatial: Spatial) -> tuple[Floats, Floats]:
        """A covariance in the basis, and the variance that is missed."""
        if spatial not in self._projections:
            matrix = self.on_cells.projected(spatial)
            self._projections[spatial] = (
                matrix,
                (spatial.variance - self.on_cells.variance(matrix)).clip(min=0),
            )
        return self._projections[spatial]

    def _missed(self, sources: Sources) -> Floats:
        parts = (
            s.loading.power(2) @ self._projection(s.spatial)[1]
            for s in sources
            if self._is_reduced(s.spatial)
        )
        return sum(parts, np.zeros(self.evolution.size))

    def _step(self, step: Step) -> tuple[Floats, Floats, Floats]:
        """A step in the basis, and the variance that is missed of its errors before and after."""
        if (found := self._steps.get(step)) is None:
            matrix = self.on_state.fitted(step.apply(self.on_state.basis))
            found = matrix, self._missed(step.before), self._missed(step.after)
            self._steps = {**dict(list(self._steps.items())[-1:]), step: found}
        return found
