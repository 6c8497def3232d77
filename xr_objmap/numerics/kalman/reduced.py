"""The covariance in a fixed basis: ``P = B p B' + diag(rest**2)``.

The step and the errors are projected on the basis by least squares. What it cannot hold is carried along
as a standard error, which no observation lowers: it counts as their noise, and in the reported error.
"""

from collections.abc import Sequence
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


def leading_modes(covariances: Sequence[Spatial], count: int) -> Floats:
    """Eigenvectors of the sum of some covariances, each taken at a variance of one."""
    size, parts = covariances[0].size, [(s, s.variance.mean()) for s in covariances if s.variance.any()]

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
    """The spread is `p` and `rest`. The basis is a `coarse` one, or else so many `leading_modes`.

    There is one basis for the cells, and one for each of the boundary's errors.
    """

    def __init__(self, evolution: Evolution, count: int, coarse: Sparse | None = None) -> None:
        super().__init__(evolution)
        errors, edge = evolution.errors, evolution.physics.motion.edge
        self._kinds = [[s for s in (errors.initial, errors.model) if s], *([s] for s, _ in errors.boundary)]
        self._repeats = [
            evolution.shown // evolution.cells,
            *(process.order for _, process in errors.boundary),
        ]
        self._coarse = None
        along = min(len(edge), int(np.ceil(2 * len(edge) * np.sqrt(count / evolution.cells))))
        if coarse is not None:
            on_edge = coarse[edge][:, np.unique(coarse[edge].indices)]
            self._coarse, along = [coarse, *[on_edge] * len(errors.boundary)], on_edge.shape[1]
        self._counts = [count, *[along] * len(errors.boundary)]
        self.size = int(np.dot(self._counts, self._repeats))
        self._projections: dict[Spatial, tuple[Floats, Floats]] = {}
        self._steps: dict[Step, tuple[Floats, Floats, Floats]] = {}

    @cached_property
    def _subspaces(self) -> list[Subspace]:
        return list(map(Subspace, self._coarse or map(leading_modes, self._kinds, self._counts)))

    def _subspace(self, spatial: Spatial) -> Subspace:
        return next(
            found for kind, found in zip(self._kinds, self._subspaces, strict=True) if spatial in kind
        )

    @cached_property
    def on_state(self) -> Subspace:
        blocks = [
            s.basis for s, times in zip(self._subspaces, self._repeats, strict=True) for _ in range(times)
        ]
        return Subspace(
            sparse.block_diag(blocks, format="csr") if self._coarse else linalg.block_diag(*blocks)
        )

    @property
    def _lengths(self) -> list[int]:
        """Of what is saved. Modes are, as those of equal variance come out mixed differently elsewhere."""
        modes = [kind[0].size * count for kind, count in zip(self._kinds, self._counts, strict=True)]
        return [self.size**2, self.evolution.size, *(() if self._coarse else modes)]

    @property
    def stored(self) -> int:
        return sum(self._lengths)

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
        modes = [] if self._coarse else [subspace.basis for subspace in self._subspaces]
        return np.concatenate([np.ravel(part) for part in (*spread, *modes)])

    def load(self, numbers: Floats) -> Spread:
        matrix, rest, *modes = np.split(numbers, np.cumsum(self._lengths)[:-1])
        if modes:
            self._subspaces = [Subspace(m.reshape(-1, n)) for m, n in zip(modes, self._counts, strict=True)]
        return super().load(matrix), rest

    def factors(self, step: Step) -> tuple[Operator, ...]:
        return (self._step(step)[0],)

    def lifted(self, x: Floats) -> Floats:
        return self.on_state.basis @ x  # type: ignore[no-any-return]

    def summed(self, sources: Sources) -> Floats | None:
        total = None
        for source in sources:
            loading = self.on_state.fitted(source.loading @ self._subspace(source.spatial).basis)
            part = sandwich((loading,), self._projection(source.spatial)[0])
            total = part if total is None else total + part
        return total

    def _projection(self, spatial: Spatial) -> tuple[Floats, Floats]:
        """A covariance in its basis, and the variance that is missed."""
        if spatial not in self._projections:
            subspace = self._subspace(spatial)
            matrix = subspace.projected(spatial)
            self._projections[spatial] = matrix, (spatial.variance - subspace.variance(matrix)).clip(min=0)
        return self._projections[spatial]

    def _missed(self, sources: Sources) -> Floats:
        parts = (source.loading.power(2) @ self._projection(source.spatial)[1] for source in sources)
        return sum(parts, np.zeros(self.evolution.size))

    def _step(self, step: Step) -> tuple[Floats, Floats, Floats]:
        """A step in the basis, and the variance that is missed of its errors before and after."""
        if (found := self._steps.get(step)) is None:
            matrix = self.on_state.fitted(step.apply(self.on_state.basis))
            found = matrix, self._missed(step.before), self._missed(step.after)
            self._steps = {**dict(list(self._steps.items())[-1:]), step: found}
        return found
