"""Cheaper forms of the error covariance: a steady one, one in a reduced basis, and an ensemble's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import solve_triangular

from ..exceptions import ObjmapError
from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import Space, squared_distance
from ..numerics.grid import Lattice, Sparse
from ..numerics.neighbours import box_distance, compact_groups
from .errors import SpatialCovariance
from .evolution import ErrorSources, Evolution, Step, sandwich
from .kalman import Adjoint, Analysis, ErrorCovariance, FullCovariance, Gain, Whitener
from .motion import MatrixLike
from .schedule import ObservationBatch

_SETTLED = 1e-11
_COLUMNS = 128
_TILE = 256


def same_network(a: ObservationBatch, b: ObservationBatch) -> bool:
    if a.operator.shape != b.operator.shape or not np.allclose(a.noise, b.noise, rtol=1e-9, atol=0.0):
        return False
    return not (a.operator != b.operator).nnz


class SteadyCovariance(FullCovariance):
    """A `cycle` of steps that ends with an analysis of the `network`, repeated for ever.

    Every analysis starts from the cycle's forecast covariance, and a run from its analysed one.
    """

    def __init__(self, evolution: Evolution, cycle: Sequence[Step], network: ObservationBatch) -> None:
        super().__init__(evolution)
        self.durations = [step.duration for step in cycle]
        self.network = network
        forecast = self._cycled(cycle)
        self.gain = Gain.of(forecast, network.operator, network.noise)
        self.course = [self.gain.reduce(forecast)]
        for step in cycle[:-1]:
            self.course.append(super().forecast(self.course[-1], step))
        self.course.append(forecast)

    def start(self) -> ErrorCovariance:
        return self.course[0]

    def forecast(self, spread: ErrorCovariance, step: Step) -> ErrorCovariance:
        for known, duration, following in zip(self.course, self.durations, self.course[1:], strict=False):
            if spread is known and np.isclose(step.duration, duration, rtol=1e-9, atol=0.0):
                return following
        return super().forecast(spread, step)

    def analyse(self, spread: ErrorCovariance, batch: ObservationBatch, innovations: Floats) -> Analysis:
        if same_network(batch, self.network):
            return self.analysed(self.course[0], self.gain, innovations)
        return super().analyse(self.course[-1], batch, innovations)

    def _through(self, covariance: Floats, cycle: Sequence[Step]) -> Floats:
        for step in cycle:
            covariance = super().forecast(covariance, step)
        return covariance

    def _cycled(self, cycle: Sequence[Step]) -> Floats:
        """Repeat the cycle while that is cheaper than doubling, which takes dense products."""
        forecast = gained = self._through(np.zeros((self.size, self.size)), cycle)
        for _ in range(self.size // (8 * len(cycle))):
            gain = Gain.of(forecast, self.network.operator, self.network.noise)
            last = forecast
            forecast = self._through(gain.reduce(forecast), cycle)
            if _settled(forecast, last):
                return forecast
        transition = np.eye(self.size)
        for step in cycle:
            transition = step.apply(transition)
        seen = sparse.diags_array(self.network.noise**-0.5) @ self.network.operator
        return riccati(transition, (seen.T @ seen).toarray(), gained)


def _settled(new: Floats, old: Floats) -> bool:
    return bool(np.abs(np.diagonal(new) - np.diagonal(old)).max() <= _SETTLED * np.diagonal(new).max())


def riccati(transition: Floats, information: Floats, gained: Floats) -> Floats:
    """Solve ``P = M (P^-1 + information)^-1 M' + gained``. Each pass doubles the cycles that are covered.

    >>> float(riccati(np.eye(1), np.eye(1), np.eye(1))[0, 0].round(6))  # the golden ratio
    1.618034
    """
    back = transition.T
    covariance = gained
    size = len(gained)
    for _ in range(24):
        with np.errstate(over="ignore", invalid="ignore"):
            solved = np.linalg.solve(np.eye(size) + information @ covariance, np.hstack([back, information]))
            last = covariance
            covariance = covariance + back.T @ covariance @ solved[:, :size]
            information = information + back @ solved[:, size:] @ back.T
            back = back @ solved[:, :size]
        if not np.abs(back).max() < 1e50:
            break
        if _settled(covariance, last):
            return (covariance + covariance.T) / 2
    raise ObjmapError(
        "The covariance has no equilibrium for om.Steady: errors that the observations do not see grow "
        "without end. Give the dynamics a damping or a timescale, or leave economy= out."
    )


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix  # type: ignore[no-any-return]


def coarse_basis(lattice: Lattice, factor: int) -> Sparse:
    """Cubic interpolation from a lattice with about one node in `factor` along each dimension."""
    shape = []
    scales = []
    for size, period in zip(lattice.wet.shape, lattice.periods, strict=True):
        intervals = -(-(period or size - 1) // factor)
        shape.append(intervals + (not period))
        scales.append(intervals / (period or size - 1))
    periods = tuple(size if period else 0 for size, period in zip(shape, lattice.periods, strict=True))
    coarse = Lattice(np.ones(shape, dtype=bool), periods)
    basis = coarse.interpolation(lattice.nodes * np.array(scales)[:, None], 4)
    return basis[:, np.unique(basis.indices)]


def leading_modes(covariances: Sequence[SpatialCovariance], count: int) -> Floats:
    """Eigenvectors of the sum of some covariances, each taken at a variance of one."""
    size = covariances[0].size
    parts = [(s, s.variance.mean()) for s in covariances if s.variance.any()]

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

    def projected(self, spatial: SpatialCovariance) -> Floats:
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
        columns = np.zeros(present.shape, dtype=np.intp)
        values = np.zeros(present.shape)
        columns[present] = self.basis.indices
        values[present] = self.basis.data
        return columns, values

    def variance(self, matrix: Floats) -> Floats:
        """The diagonal of ``basis matrix basis'``."""
        if not sparse.issparse(self.basis):
            return np.einsum("ij,ij->i", self.basis @ matrix, self.basis)  # type: ignore[no-any-return]
        columns, values = self._rows
        parts = (np.einsum("ij,ij->i", matrix[c[:, None], columns], values) for c in columns.T)
        return sum((part * v for part, v in zip(parts, values.T, strict=True)), np.zeros(len(values)))


class ReducedCovariance(FullCovariance):
    """A reduced-rank filter (Fukumori and Malanotte-Rizzoli 1995): ``P = B p B' + diag(rest**2)``.

    The step and the errors are projected by least squares on a `coarse` basis, or else on so many
    `leading_modes`. What that cannot hold is carried as the standard error `rest`, which no observation
    lowers: it counts as their noise, and in the reported error. There is one basis for the cells, and one for
    each of the boundary's errors.
    """

    def __init__(self, evolution: Evolution, count: int, coarse: Sparse | None = None) -> None:
        super().__init__(evolution)
        errors = evolution.errors
        edge = evolution.physics.motion.edge
        self._kinds = [[s for s in (errors.initial, errors.model) if s], *([s] for s, _ in errors.boundary)]
        self._repeats = [
            evolution.shown // evolution.cells,
            *(process.order for _, process in errors.boundary),
        ]
        self._coarse = None
        along = min(len(edge), int(np.ceil(2 * len(edge) * np.sqrt(count / evolution.cells))))
        if coarse is not None:
            on_edge = coarse[edge][:, np.unique(coarse[edge].indices)]
            self._coarse = [coarse, *[on_edge] * len(errors.boundary)]
            along = on_edge.shape[1]
        self._counts = [count, *[along] * len(errors.boundary)]
        self.size = int(np.dot(self._counts, self._repeats))
        self._projections: dict[SpatialCovariance, tuple[Floats, Floats]] = {}
        self._steps: dict[Step, tuple[Floats, Floats, Floats]] = {}

    @cached_property
    def _subspaces(self) -> list[Subspace]:
        return list(map(Subspace, self._coarse or map(leading_modes, self._kinds, self._counts)))

    def _subspace(self, spatial: SpatialCovariance) -> Subspace:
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

    def start(self) -> ErrorCovariance:
        return super().start(), np.sqrt(self._missed(self.evolution.initial_errors()))

    def forecast(self, spread: ErrorCovariance, step: Step) -> ErrorCovariance:
        _, before, after = self._step(step)
        moved = step.apply(np.sqrt(spread[1] ** 2 + before)[:, None])[:, 0]
        return super().forecast(spread[0], step), np.sqrt(moved**2 + after)

    def analyse(self, spread: ErrorCovariance, batch: ObservationBatch, innovations: Floats) -> Analysis:
        matrix, rest = spread
        gain = Gain.of(
            matrix, batch.operator @ self.on_state.basis, batch.noise + (batch.operator @ rest) ** 2
        )
        return self.analysed((gain.reduce(matrix), rest), gain, innovations)

    def variance(self, spread: ErrorCovariance) -> Floats:
        return self.on_state.variance(spread[0]) + spread[1] ** 2  # type: ignore[no-any-return]

    def smoothed(self, spread: ErrorCovariance, adjoint: Adjoint) -> tuple[Floats, Floats | None]:
        matrix, rest = spread
        change = self.lifted(matrix @ adjoint.mean)
        if adjoint.matrix is None:
            return change, None
        return change, self.variance((matrix - matrix @ adjoint.matrix @ matrix, rest))

    def save(self, spread: ErrorCovariance) -> Floats:
        modes = [] if self._coarse else [subspace.basis for subspace in self._subspaces]
        return np.concatenate([np.ravel(part) for part in (*spread, *modes)])

    def load(self, numbers: Floats) -> ErrorCovariance:
        matrix, rest, *modes = np.split(numbers, np.cumsum(self._lengths)[:-1])
        if modes:
            self._subspaces = [Subspace(m.reshape(-1, n)) for m, n in zip(modes, self._counts, strict=True)]
        return super().load(matrix), rest

    def factors(self, step: Step) -> tuple[MatrixLike, ...]:
        return (self._step(step)[0],)

    def lifted(self, x: Floats) -> Floats:
        return self.on_state.basis @ x  # type: ignore[no-any-return]

    def summed(self, sources: ErrorSources) -> Floats | None:
        total = None
        for source in sources:
            loading = self.on_state.fitted(source.loading @ self._subspace(source.spatial).basis)
            part = sandwich((loading,), self._projection(source.spatial)[0])
            total = part if total is None else total + part
        return total

    def _projection(self, spatial: SpatialCovariance) -> tuple[Floats, Floats]:
        """A covariance in its basis, and the variance that is missed."""
        if spatial not in self._projections:
            subspace = self._subspace(spatial)
            matrix = subspace.projected(spatial)
            self._projections[spatial] = matrix, (spatial.variance - subspace.variance(matrix)).clip(min=0)
        return self._projections[spatial]

    def _missed(self, sources: ErrorSources) -> Floats:
        parts = (source.loading.power(2) @ self._projection(source.spatial)[1] for source in sources)
        return sum(parts, np.zeros(self.evolution.size))

    def _step(self, step: Step) -> tuple[Floats, Floats, Floats]:
        """A step in the basis, and the variance that is missed of its errors before and after."""
        found = self._steps.get(step)
        if found is None:
            matrix = self.on_state.fitted(step.apply(self.on_state.basis))
            found = matrix, self._missed(step.before), self._missed(step.after)
            self._steps = {**dict(list(self._steps.items())[-1:]), step: found}
        return found


def taper(a: Floats, b: Floats) -> Floats:
    """Wendland's correlation ``(1 - r)**4 (1 + 4 r)``, which ends at a distance of one.

    >>> taper(np.zeros((1, 1)), np.array([[0.0], [0.5], [1.0]]))
    array([[1.    , 0.1875, 0.    ]])
    """
    r = squared_distance(a, b)
    r = np.sqrt(np.minimum(r, 1.0, out=r), out=r)
    result = np.square(np.square(1.0 - r))
    result *= 4.0 * r + 1.0
    return result  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class EnsembleCovariance:
    """An ensemble square-root filter (Whitaker and Hamill 2002), localised by a taper.

    It holds the members' departures from the mean, and the number of steps taken. That number seeds each
    step's draws, so a run that is continued draws what a whole one would.
    """

    evolution: Evolution
    count: int
    seed: int
    space: Space
    reach: Floats  #: where the taper ends, along each Cartesian direction

    @property
    def stored(self) -> int:
        return self.evolution.size * self.count + 1

    def start(self) -> ErrorCovariance:
        generator = np.random.default_rng([self.seed, 0])
        return _centred(sum(s.draw(generator, self.count) for s in self.evolution.initial_errors())), 0

    def forecast(self, spread: ErrorCovariance, step: Step) -> ErrorCovariance:
        members, steps = spread
        return _centred(step.perturb(members, np.random.default_rng([self.seed, steps + 1]))), steps + 1

    def analyse(self, spread: ErrorCovariance, batch: ObservationBatch, innovations: Floats) -> Analysis:
        """The members take the square-root gain ``P H' L'^-1 (L + sqrt(R))^-1``, with no drawn noise."""
        members, steps = spread
        seen = batch.operator @ members
        places = self._places(batch.points)
        weighted = seen.T / (self.count - 1)
        covariance = (seen @ weighted) * taper(places, places) + np.diag(batch.noise)
        whitener = Whitener(covariance)
        lower = whitener.forward(covariance).T + np.diag(np.sqrt(batch.noise))
        whitened = whitener.forward(innovations)
        weights = whitener.backward(np.hstack([whitened, -solve_triangular(lower, seen, lower=True)]))
        change = np.zeros((len(members), weights.shape[1]))
        for rows, own in self._tiles:
            near = np.flatnonzero(box_distance(places.T, own.min(axis=0), own.max(axis=0)) < 1)
            if len(near):
                change[rows] = (members[rows] @ weighted[:, near] * taper(own, places[near])) @ weights[near]
        columns = whitened.shape[1]
        return Analysis((members + change[:, columns:], steps), change[:, :columns], whitened, whitener)

    def variance(self, spread: ErrorCovariance) -> Floats:
        return np.einsum("ij,ij->i", spread[0], spread[0]) / (self.count - 1)  # type: ignore[no-any-return]

    def save(self, spread: ErrorCovariance) -> Floats:
        return np.append(*spread)  # type: ignore[no-any-return]

    def load(self, numbers: Floats) -> ErrorCovariance:
        return numbers[:-1].reshape(-1, self.count), int(numbers[-1])

    def _places(self, points: Floats) -> Floats:
        return self.space.cartesian(points) / self.reach

    @cached_property
    def _tiles(self) -> list[tuple[Ints, Floats]]:
        errors = self.evolution.errors
        points = [errors.initial.points] * (self.evolution.shown // self.evolution.cells)
        points += [spatial.points for spatial, process in errors.boundary for _ in range(process.order)]
        places = self._places(np.concatenate(points))
        return [(rows, places[rows]) for rows in compact_groups(places, _TILE)]


def _centred(members: Floats | int) -> Floats:
    return members - np.mean(members, axis=1, keepdims=True)  # type: ignore[no-any-return]
