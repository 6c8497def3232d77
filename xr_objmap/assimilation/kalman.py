"""The Kalman filter, and its smoother in the adjoint form of Bryson, Frazier and Bierman.

Between data ``x <- M x`` and ``P <- M P M' + Q``. At them ``K = P H' (H P H' + R)^-1``, ``x <- x + K (d - H
x)`` and ``P <- P - K H P``. A `CovarianceForm` says how ``P`` is held.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import Cholesky
from ..solvers.kriging import TrendEstimate
from .evolution import ErrorSources, Evolution, Step, sandwich, transposed
from .motion import MatrixLike, applied, reversed_factors
from .schedule import ObservationBatch, Run

#: A covariance, in whatever form its carrier holds it. It is never changed in place.
ErrorCovariance = Any
#: Matrices of the covariance's size that a filter holds at once.
FILTER_MATRICES = 8


class Whitener:
    """The factor ``L`` of the innovations' covariance, which may be in any units.

    A small, well-conditioned one is inverted by NumPy. SciPy's BLAS has threads of its own, which after each
    call would spin beside NumPy's and slow the step's large products by half.
    """

    def __init__(self, covariance: Floats) -> None:
        self.scale = np.sqrt(np.diagonal(covariance))[:, None]
        correlation = covariance / self.scale / self.scale.T
        self.factor = Cholesky()
        self.inverse = _small_inverse(correlation)
        if self.inverse is None:
            self.factor.extend(correlation)

    def forward(self, b: Floats) -> Floats:
        """``L^-1 b``."""
        return (
            self.factor.forward(b / self.scale) if self.inverse is None else self.inverse @ (b / self.scale)
        )

    def backward(self, b: Floats) -> Floats:
        """``L'^-1 b``."""
        return (self.factor.backward(b.copy()) if self.inverse is None else self.inverse.T @ b) / self.scale

    @property
    def log_determinant(self) -> float:
        logs = self.factor.log_diagonal() if self.inverse is None else -np.log(np.diagonal(self.inverse))
        return 2 * float(logs.sum() + np.log(self.scale).sum())


def _small_inverse(correlation: Floats) -> Floats | None:
    if not 0 < len(correlation) <= 600:
        return None
    try:
        lower = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return None
    return np.tril(np.linalg.inv(lower)) if np.diagonal(lower).min() > 1e-2 else None


@dataclass(frozen=True)
class Analysis:
    spread: ErrorCovariance
    increment: Floats  #: of the mean
    whitened: Floats  #: the innovations, whitened
    whitener: Whitener
    gain: Any = None  #: what a smoother needs beside


class CovarianceForm(Protocol):
    """A way to carry the error covariance."""

    @property
    def stored(self) -> int:
        """The length of what `save` gives."""

    def start(self) -> ErrorCovariance: ...
    def forecast(self, spread: ErrorCovariance, step: Step) -> ErrorCovariance: ...
    def analyse(self, spread: ErrorCovariance, batch: ObservationBatch, innovations: Floats) -> Analysis: ...
    def variance(self, spread: ErrorCovariance) -> Floats: ...
    def save(self, spread: ErrorCovariance) -> Floats: ...
    def load(self, numbers: Floats) -> ErrorCovariance: ...


@dataclass(frozen=True)
class InnovationSums:
    """Sums over the innovations so far. They give the mean's terms by generalised least squares."""

    products: Floats  #: of the whitened innovations' columns
    log_determinant: float = 0.0
    count: int = 0

    def plus(self, whitened: Floats, whitener: Whitener) -> "InnovationSums":
        determinant = self.log_determinant + whitener.log_determinant
        return InnovationSums(self.products + whitened.T @ whitened, determinant, self.count + len(whitened))

    def terms(self) -> tuple[Floats, Floats]:
        """The weight of each column of a mean, and the error covariance of all but the last, which is one."""
        equations = self.products[:-1].copy()
        equations[:, -1] *= -1
        mean = TrendEstimate.solve(equations[None])
        return np.append(mean.coefficients[:, 0], 1.0), mean.covariance[0]

    def combined(self, mean: Floats, variance: Floats | None) -> Floats:
        """The estimate and, given the variance about a known mean, its standard error."""
        weights, covariance = self.terms()
        if variance is None:
            return (mean @ weights)[None]
        extra = np.einsum("ij,ij->i", mean[:, :-1] @ covariance, mean[:, :-1])
        return np.array([mean @ weights, np.sqrt(variance.clip(min=0.0) + extra.clip(min=0.0))])

    def scores(self) -> Floats:
        """Chi-squared per degree of freedom, and the log-likelihood at the estimated mean."""
        weights, covariance = self.terms()
        chi2 = float(weights @ self.products @ weights)
        freedom = self.count - round(float(np.sum(covariance * self.products[:-1, :-1])))
        deviance = chi2 + self.log_determinant + self.count * np.log(2 * np.pi)
        return np.array([chi2 / freedom if freedom else np.nan, -deviance / 2])


@dataclass(frozen=True)
class Gain:
    """``K = cross' L^-1``, where ``cross = L^-1 H P`` and ``L L' = H P H' + R``."""

    operator: MatrixLike
    whitener: Whitener
    cross: Floats

    @classmethod
    def of(cls, covariance: Floats, operator: MatrixLike, noise: Floats) -> "Gain":
        seen = operator @ covariance
        whitener = Whitener(operator @ seen.T + np.diag(noise))
        return cls(operator, whitener, whitener.forward(seen))

    def reduce(self, covariance: Floats) -> Floats:
        """``P - K H P``, kept exactly symmetric: unstable dynamics would amplify any other part."""
        result = transposed(covariance)
        result += covariance
        result *= 0.5
        result -= self.cross.T @ self.cross
        return result


@dataclass(frozen=True)
class Adjoint:
    """What later data add to a filter's state: ``P mean`` to its mean, and ``-P matrix P`` to `P`."""

    mean: Floats
    matrix: Floats | None

    def before_step(self, factors: tuple[MatrixLike, ...]) -> "Adjoint":
        back = reversed_factors(factors)
        return Adjoint(applied(back, self.mean), None if self.matrix is None else sandwich(back, self.matrix))

    def before_analysis(self, gain: Gain, whitened: Floats) -> "Adjoint":
        mean = self.mean + gain.operator.T @ gain.whitener.backward(whitened - gain.cross @ self.mean)
        if self.matrix is None:
            return Adjoint(mean, None)
        # J'J + (I - J'G) A (I - G'J), for J = L^-1 H and G = cross, is A + J'U + U'J.
        seen = gain.cross @ self.matrix
        inner = gain.whitener.backward(seen @ gain.cross.T + np.eye(len(seen)))
        half = gain.operator.T @ gain.whitener.backward((gain.operator.T @ inner).T / 2 - seen)
        half += self.matrix / 2
        return Adjoint(mean, half + transposed(half))


class FullCovariance:
    """``P <- M P M' + Q`` between data, and ``P <- P - K H P`` at them."""

    def __init__(self, evolution: Evolution) -> None:
        self.evolution = evolution
        self.size = evolution.size
        self._errors: tuple[Step, Floats | None, Floats | None] | None = None

    @property
    def stored(self) -> int:
        return self.size**2

    def start(self) -> ErrorCovariance:
        return self.summed(self.evolution.initial_errors())

    def forecast(self, spread: ErrorCovariance, step: Step) -> ErrorCovariance:
        errors = self._errors
        if errors is None or errors[0] is not step:
            self._errors = None
            errors = self._errors = step, self.summed(step.before), self.summed(step.after)
        _, before, after = errors
        result = sandwich(self.factors(step), spread if before is None else spread + before)
        if after is not None:
            result += after
        return result

    def analyse(self, spread: ErrorCovariance, batch: ObservationBatch, innovations: Floats) -> Analysis:
        gain = Gain.of(spread, batch.operator, batch.noise)
        return self.analysed(gain.reduce(spread), gain, innovations)

    def analysed(self, spread: ErrorCovariance, gain: Gain, innovations: Floats) -> Analysis:
        whitened = gain.whitener.forward(innovations)
        return Analysis(spread, self.lifted(gain.cross.T @ whitened), whitened, gain.whitener, gain)

    def variance(self, spread: ErrorCovariance) -> Floats:
        return np.diagonal(spread).copy()

    def smoothed(self, spread: ErrorCovariance, adjoint: Adjoint) -> tuple[Floats, Floats | None]:
        """What later data add to the mean, and the variance that they leave."""
        if adjoint.matrix is None:
            return spread @ adjoint.mean, None
        shown = spread[: self.evolution.shown]
        removed = np.einsum("ij,ij->i", shown @ adjoint.matrix, shown)
        return spread @ adjoint.mean, np.diagonal(shown) - removed

    def save(self, spread: ErrorCovariance) -> Floats:
        return np.ravel(spread)

    def load(self, numbers: Floats) -> ErrorCovariance:
        return numbers.reshape(self.size, self.size)

    def factors(self, step: Step) -> tuple[MatrixLike, ...]:
        """The step, in the space of the covariance."""
        return step.factors

    def lifted(self, x: Floats) -> Floats:
        """Vectors of that space, as states."""
        return x

    def summed(self, sources: ErrorSources) -> Floats | None:
        """The covariance of some errors in that space."""
        if not sources:
            return None
        total = np.zeros((sources[0].loading.shape[0],) * 2)
        for source in sources:
            _add(total, sparse.csr_array(source.loading), source.spatial.matrix)
        return total


def _add(total: Floats, loading: MatrixLike, matrix: Floats) -> None:
    """Add ``loading matrix loading'``. Most loadings only scale the cells, or reach few rows."""
    size = len(matrix)
    diagonal = loading.diagonal()
    rows = np.flatnonzero(np.diff(loading.indptr))
    if np.count_nonzero(diagonal) == np.count_nonzero(loading.data):
        total[:size, :size] += matrix * diagonal * diagonal[:, None]
    elif 2 * len(rows) < len(total):
        total[np.ix_(rows, rows)] += sandwich((loading[rows],), matrix)
    else:
        total += sandwich((loading,), matrix)


@dataclass(frozen=True)
class State:
    """What a filter knows."""

    mean: Floats
    spread: ErrorCovariance
    sums: InnovationSums
    innovations: tuple[tuple[Ints, Floats], ...] = ()  #: whitened, with their rows, if they are kept


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """Reports are (estimate and perhaps error, time, entry of the state that is shown)."""

    run: Run
    form: CovarianceForm
    first: State | None  #: of an earlier run
    error: bool
    keeps_innovations: bool = False

    def start(self) -> State:
        if self.first is not None:
            return self.first
        mean = self.run.evolution.initial_mean()
        return State(mean, self.form.start(), InnovationSums(np.zeros((mean.shape[1],) * 2)))

    def start_knowing(self, last: State) -> State:
        """The first state, with the mean as another run came to know it."""
        return replace(self.start(), sums=last.sums)

    def _visit(self, state: State, span: range) -> Iterator[tuple[int, State, list[Analysis]]]:
        """The state after each node's analyses."""
        for index in span:
            if index:
                step = self.run.step(index)
                mean = self.run.advance(state.mean, step, index)
                state = replace(state, mean=mean, spread=self.form.forecast(state.spread, step))
            analyses = []
            for batch in self.run.nodes[index].batches:
                found = self.form.analyse(state.spread, batch, batch.innovations(state.mean))
                kept = state.innovations
                if self.keeps_innovations:
                    kept = (*kept, (batch.rows, found.whitened))
                sums = state.sums.plus(found.whitened, found.whitener)
                state = State(state.mean + found.increment, found.spread, sums, kept)
                analyses.append(replace(found, spread=None, increment=np.empty(0)))
            yield index, state, analyses

    def _report(self, sums: InnovationSums, mean: Floats, variance: Floats | None) -> Floats:
        shown = slice(self.run.evolution.shown)
        return sums.combined(mean[shown], None if variance is None else variance[shown])

    def filter(self, state: State, span: range) -> tuple[Floats, State]:
        reports = []
        for index, now, _ in self._visit(state, span):
            if self.run.nodes[index].reported:
                variance = self.form.variance(now.spread) if self.error else None
                reports.append(self._report(now.sums, now.mean, variance))
        return np.stack(reports, axis=1), now

    def skip(self, state: State, span: range) -> State:
        for _, now, _ in self._visit(state, span):
            state = now
        return state

    def smooth(
        self, state: State, span: range, later: tuple[Adjoint, State] | None
    ) -> tuple[Floats, tuple[Adjoint, State]]:
        """Filter a stretch from its first state, and sweep back over it.

        `later` is the adjoint at its end with the filter's last state, or None if it ends the run.
        """
        form = self.form
        nodes = self.run.nodes
        assert isinstance(form, FullCovariance)
        visited = [(i, now if nodes[i].reported else None, made) for i, now, made in self._visit(state, span)]
        if later is None:
            last = visited[-1][1]
            size = form.size
            assert last is not None
            later = (
                Adjoint(np.zeros((size, last.mean.shape[1])), np.zeros((size, size)) if self.error else None),
                last,
            )
        adjoint, last = later
        reports = []
        while visited:
            index, filtered, analyses = visited.pop()
            if filtered is not None:
                change, variance = form.smoothed(filtered.spread, adjoint)
                reports.append(self._report(last.sums, filtered.mean + change, variance))
            if index:
                for found in reversed(analyses):
                    adjoint = adjoint.before_analysis(found.gain, found.whitened)
                adjoint = adjoint.before_step(form.factors(self.run.step(index)))
        return np.stack(reports[::-1], axis=1), (adjoint, last)


def whitened_innovations(state: State, count: int) -> Floats:
    """Each observation's whitened innovation, about the mean as it is last known."""
    result = np.full(count, np.nan)
    weights = state.sums.terms()[0]
    for rows, whitened in state.innovations:
        result[rows] = whitened @ weights
    return result
