"""The linear model: a motion with damping, forcing, inflow and errors, cut into steps.

The state is the field on the cells, then any coloured forcing error on the cells, then the processes of
the boundary's error on the edge. At the first time alone it ends with the field at some more `sites`.
A mean has columns: one for each term that is to be estimated, and then the known part.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats
from ..numerics.grid import Sparse
from .errors import Process, SpatialCovariance, discretised, matrix_root
from .motion import MatrixLike, Motion, Move, TimeSeries, applied, padded, reversed_factors

_STEPS_KEPT = 3


@dataclass(frozen=True, eq=False)
class ErrorSource:
    """An error ``loading e`` of the state, where `e` has a spatial covariance. Sources are independent."""

    spatial: SpatialCovariance
    loading: Sparse

    def times(self, x: Floats) -> Floats:
        return self.loading @ self.spatial.times(self.loading.T @ x)  # type: ignore[no-any-return]

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        return self.loading @ self.spatial.draw(generator, count)  # type: ignore[no-any-return]


ErrorSources = tuple[ErrorSource, ...]


@dataclass(frozen=True, eq=False)
class Step:
    """``x <- M (x + before) + after``, where `M` is the factors, applied in turn."""

    duration: float
    before: ErrorSources
    factors: tuple[MatrixLike, ...]
    after: ErrorSources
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


def sandwich(factors: tuple[MatrixLike, ...], matrix: Floats) -> Floats:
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


@dataclass(frozen=True)
class Physics:
    motion: Motion
    decay: float = 0.0  #: a rate
    relaxes: bool = False  #: whether the decay is towards the reference, rather than towards zero
    forcing: TimeSeries | None = None
    boundary: TimeSeries | None = None  #: on the edge; by default the reference
    limit: float = np.inf  #: on the step, beside those of the motion and the records
    step: float | None = None  #: the longest, in place of all those limits

    def longest(self, start: float, end: float) -> float:
        spacings = (record.spacing(start, end) for record in (self.forcing, self.boundary) if record)
        return self.step or min(self.limit, self.motion.longest(start, end), *spacings)


@dataclass(frozen=True)
class ErrorModel:
    initial: SpatialCovariance  #: on the cells, and then on the sites
    model: SpatialCovariance | None = (
        None  #: gained in a unit of time if it is white; else that of the forcing
    )
    timescale: float | None = None  #: of the model's error, if it is coloured
    boundary: tuple[tuple[SpatialCovariance, Process], ...] = ()


@dataclass(frozen=True, eq=False)
class Evolution:
    physics: Physics
    errors: ErrorModel
    reference: Floats  #: the initial mean on the cells, and then on the sites
    _kept: dict[tuple[float, float], Step] = field(default_factory=dict)

    @property
    def cells(self) -> int:
        return self.physics.motion.size

    @property
    def sites(self) -> int:
        return len(self.reference) - self.cells

    @property
    def shown(self) -> int:
        """The entries of the state that are reported: the field, and any forcing error."""
        return self.cells * (1 if self.errors.timescale is None else 2)

    @property
    def size(self) -> int:
        return self.shown + sum(spatial.size * process.order for spatial, process in self.errors.boundary)

    def initial_mean(self) -> Floats:
        return self._initial_loading() @ self.reference  # type: ignore[no-any-return]

    def initial_errors(self) -> ErrorSources:
        rows = self.size + self.sites
        errors = self.errors
        start = self.shown
        sources = [ErrorSource(errors.initial, self._initial_loading())]
        if errors.model is not None and errors.timescale is not None:
            sources.append(ErrorSource(errors.model, _placed(rows, self.cells, self.cells)))
        for spatial, process in errors.boundary:
            for _ in range(process.order):
                sources.append(ErrorSource(spatial, _placed(rows, start, spatial.size)))
                start += spatial.size
        return tuple(sources)

    def _initial_loading(self) -> Sparse:
        rows = self.size + self.sites
        return sparse.hstack([_placed(rows, 0, self.cells), _placed(rows, self.size, self.sites)], "csr")

    def step(self, start: float, end: float) -> Step:
        """The step between two times. One that takes no time drops the sites."""
        if end == start:
            return Step(0.0, (), (_placed(self.size + self.sites, 0, self.size).T,), ())
        duration = float(f"{end - start:.11g}")
        key = (0.0 if self.physics.motion.steady else start, duration)
        step = self._kept.pop(key, None) or self._built(start, duration)
        for old in list(self._kept)[: 1 - _STEPS_KEPT]:
            self._kept.pop(old, None)
        self._kept[key] = step
        return step

    def advance(self, mean: Floats, step: Step, start: float) -> Floats:
        """The mean a step later, with the forcing and the inflow."""
        physics = self.physics
        move = step.move
        duration = step.duration
        mean = np.array(step.apply(mean))
        if move is None:
            return mean
        own = mean[: self.cells]
        reference = self.reference[: self.cells]
        if physics.relaxes:
            own -= np.expm1(-physics.decay * duration) * reference
        if physics.forcing is not None:
            early = np.zeros((self.size, 1))
            early[: self.cells, 0] = physics.forcing.at(start)
            early = applied(move.factors, early)[: self.cells, 0]
            late = _lateness(move) * physics.forcing.at(start + duration)
            own[:, -1] += _decayed(physics.decay, duration) / 2 * (early + late)
        if move.inflow.nnz:
            for time, weights in zip((start, start + duration), self._inflow(move, duration), strict=True):
                if physics.boundary is None:
                    own += weights @ reference[physics.motion.edge]
                else:
                    own[:, -1] += weights @ physics.boundary.at(time)
        return mean

    def _inflow(self, move: Move, duration: float) -> tuple[Sparse, Sparse]:
        """What the cells take of the boundary's values at the start of a step, and at its end."""
        left = np.exp(-self.physics.decay * duration * move.age)
        return _scaled(left * move.age, move.inflow), _scaled(left * (1 - move.age), move.inflow)

    def _built(self, start: float, duration: float) -> Step:
        move = self.physics.motion.move(start, duration, self.size - self.cells)
        kind = self._white if self.errors.timescale is None else self._coloured
        before, first, last, after = kind(move, duration)
        closing = [sparse.vstack([last, sparse.csr_array((self.size - self.shown, self.shown))])]
        for spatial, process in self.errors.boundary:
            columns, sources = self._boundary(move, duration, spatial, process, closing)
            closing = [*closing, columns]
            after = after + sources
        factors = (padded(first, self.size - self.shown), *move.factors, sparse.hstack(closing, "csr"))
        return Step(duration, before, _merged(factors), after, move)

    def _white(self, move: Move, duration: float) -> tuple[ErrorSources, Sparse, Sparse, ErrorSources]:
        """The errors before the move, the matrices on either side of it, and the errors after it.

        The error's integral along a path is by the trapezium rule, weighted to be exact for the decay.
        """
        decay = self.physics.decay
        model = self.errors.model
        own = sparse.eye_array(self.cells, format="csr")
        first = np.exp(-decay * duration) * own
        onto = _placed(self.size, 0, self.cells)
        if model is None:
            return (), first, own, ()
        gained = _decayed(2 * decay, duration)
        if not self.physics.motion.continuous:
            return (), first, own, (ErrorSource(model, np.sqrt(gained) * onto),)
        half = gained / (1 + np.exp(-2 * decay * duration))
        after = onto @ sparse.diags_array(np.sqrt(half * _lateness(move)))
        return (ErrorSource(model, np.sqrt(half) * onto),), first, own, (ErrorSource(model, after),)

    def _coloured(self, move: Move, duration: float) -> tuple[ErrorSources, Sparse, Sparse, ErrorSources]:
        """As `_white`. The field and its forcing error are integrated together, exactly if nothing moves."""
        model = self.errors.model
        timescale = self.errors.timescale
        own = sparse.eye_array(self.cells)
        assert model is not None and timescale is not None
        drift = np.array([[-self.physics.decay, 1.0], [0.0, -1 / timescale]])
        transition, gained = discretised(drift, np.diag([0.0, 2 / timescale]), duration)
        early = late = transition[0, 1] / 2
        if self.physics.motion.discrete:
            early = 0.0
            late = duration
            gained = np.diag([0.0, gained[1, 1]])
        first = sparse.kron([[transition[0, 0], early], [0.0, 1.0]], own, "csr")
        added = sparse.diags_array(late * _lateness(move))
        last = sparse.block_array([[own, added], [None, transition[1, 1] * own]])
        onto = _placed(self.size, 0, self.cells) @ sparse.diags_array(move.age)
        beside = _placed(self.size, self.cells, self.cells)
        after = tuple(ErrorSource(model, a * onto + b * beside) for a, b in matrix_root(gained).T if a or b)
        return (), first, last, after

    def _boundary(
        self, move: Move, duration: float, spatial: SpatialCovariance, process: Process, left: list[Sparse]
    ) -> tuple[Sparse, ErrorSources]:
        """The closing factor's columns for one process, which follow those on the `left`, and its errors."""
        start = sum(block.shape[1] for block in left)
        own = sparse.eye_array(spatial.size)
        onto = _placed(self.size, 0, self.cells)
        count = spatial.size * process.order
        early, late = (onto @ w @ sparse.eye_array(spatial.size, count) for w in self._inflow(move, duration))
        spread = _placed(self.size, start, count) + late
        transition, gained = process.over(duration)
        loadings = (spread @ sparse.kron(c[:, None], own, "csr") for c in matrix_root(gained).T if c.any())
        return early + spread @ sparse.kron(transition, own, "csr"), tuple(
            ErrorSource(spatial, b) for b in loadings
        )


def _placed(rows: int, start: int, count: int) -> Sparse:
    """Puts `count` entries into a longer vector."""
    index = np.arange(count)
    return sparse.csr_array((np.ones(count), (start + index, index)), shape=(rows, count))


def _scaled(weights: Floats, matrix: Sparse) -> Sparse:
    return sparse.diags_array(weights) @ matrix


def _decayed(rate: float, duration: float) -> float:
    """The integral of ``exp(-rate t)``."""
    return float(-np.expm1(-rate * duration) / rate) if rate else duration


def _lateness(move: Move) -> Floats:
    """The weight of a step's end in the trapezium rule. What flowed in has no start."""
    return np.where(move.age < 1, 2 * move.age, 1.0)


def _merged(factors: tuple[MatrixLike, ...]) -> tuple[MatrixLike, ...]:
    """The same product, with neighbours multiplied out where that does not add to the work."""
    result = [factors[0]]
    for factor in factors[1:]:
        if sparse.issparse(factor) and sparse.issparse(result[-1]):
            both = (factor @ result[-1]).tocsr()
            if both.nnz <= factor.nnz + result[-1].nnz + 2 * both.shape[0]:
                result[-1] = both
                continue
        result.append(factor)
    unit = [sparse.issparse(f) and not (f != sparse.eye_array(f.shape[0])).nnz for f in result]
    return tuple(f for f, skipped in zip(result, unit, strict=True) if not skipped) or (result[0],)
