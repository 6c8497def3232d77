"""The smoother's answer, found in the space of the data.

With ``S`` the prior covariance of the whole history, the estimate is the free run plus ``S H' b``, where
``(H S H' + R) b = d - H (free run)``. A product with ``S H'`` is one adjoint run and one forward run.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..exceptions import warn
from ..numerics.arrays import Floats
from .evolution import ErrorSources, Step
from .kalman import FullCovariance, InnovationSums, KalmanFilter, State, Whitener
from .schedule import Run

#: Draws from the posterior that give the error, if nothing exact fits in memory.
DRAWS = 50
_ITERATIONS = 3000
#: The state at each node in turn, with any number of columns.
History = Iterable[Floats]


@dataclass(frozen=True, eq=False)
class Representers:
    """The method of representers (Bennett 1992): the smoother's answer, in the space of the data."""

    run: Run
    first: State | None  #: of an earlier run, with the whole covariance
    direct: bool  #: whether to form ``H S H'``, rather than use conjugate gradients
    columns: int  #: how many adjoint runs fit in memory at once
    holds_steps: bool  #: whether all the steps do

    def solve(self, error: str | None) -> tuple[Floats, State]:
        """The reports, as from a `KalmanFilter`, and a state that holds only the evidence.

        The `error` is "exact", which needs a direct solve and room for the prior covariance, or "drawn".
        """
        misfit = self._observed(self._free_run())
        misfit[:, -1] -= np.concatenate([np.empty(0), *(batch.values for batch in self.run.batches)])
        weights = self._solved(-misfit, 1e-11)
        found = InnovationSums(
            -misfit.T @ weights, self._whitener.log_determinant if self._factorised else np.nan, len(misfit)
        )
        if self.first is not None:
            old = self.first.sums
            determinant = old.log_determinant + found.log_determinant
            found = InnovationSums(old.products + found.products, determinant, old.count + found.count)
        variances = {"exact": self._exact_variance, "drawn": self._drawn_variance}[error]() if error else None
        means = zip(self._reported(self._free_run()), self._reported(self._represent(weights)), strict=True)
        reports = [
            found.combined(free + change, None if variances is None else variances[time])
            for time, (free, change) in enumerate(means)
        ]
        kept = ((self._rows, self._whitener.forward(-misfit)),) if self._factorised else ()
        return np.stack(reports, axis=1), State(np.empty(0), None, found, kept)

    @property
    def _factorised(self) -> bool:
        return self.direct and self.run.count > 0

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.concatenate([batch.rows for batch in self.run.batches])

    @cached_property
    def _noise(self) -> Floats:
        return np.concatenate([np.empty(0), *(batch.noise for batch in self.run.batches)])[:, None]

    @cached_property
    def _held(self) -> dict[int, Step]:
        return {i: self.run.step(i) for i in range(1, len(self.run.nodes)) if self.holds_steps}

    def _step(self, index: int) -> Step:
        return self._held.get(index) or self.run.step(index)

    def _free_run(self) -> Iterator[Floats]:
        mean = self.run.evolution.initial_mean() if self.first is None else self.first.mean
        yield mean
        for index in range(1, len(self.run.nodes)):
            mean = self.run.advance(mean, self._step(index), index)
            yield mean

    def _represent(self, weights: Floats) -> Iterator[Floats]:
        """The history ``S H' weights``."""
        evolution = self.run.evolution
        nodes = self.run.nodes
        end = len(weights)
        adjoint = np.zeros((evolution.size, weights.shape[1]))
        forced = []
        for index in reversed(range(len(nodes))):
            for batch in reversed(nodes[index].batches):
                adjoint = adjoint + batch.operator.T @ weights[end - len(batch.rows) : end]
                end -= len(batch.rows)
            if index:
                step = self._step(index)
                after = _times(step.after, adjoint)
                adjoint = step.adjoint(adjoint)
                forced.append(after + step.apply(_times(step.before, adjoint)) if step.before else after)
        state = (
            _times(evolution.initial_errors(), adjoint) if self.first is None else self.first.spread @ adjoint
        )
        yield state
        for index in range(1, len(nodes)):
            state = self._step(index).apply(state) + forced.pop()
            yield state

    def _observed(self, history: History) -> Floats:
        parts = []
        for node, state in zip(self.run.nodes, history, strict=True):
            parts += [batch.operator @ state for batch in node.batches]
        return np.vstack([state[:0], *parts])

    def _reported(self, history: History) -> Iterator[Floats]:
        states = zip(self.run.nodes, history, strict=True)
        return (state[: self.run.evolution.shown] for node, state in states if node.reported)

    def _strips(self, matrix: Floats) -> Iterator[Floats]:
        return (matrix[:, start : start + self.columns] for start in range(0, matrix.shape[1], self.columns))

    def _product(self, weights: Floats) -> Floats:
        """``(H S H' + R) weights``."""
        seen = np.hstack([self._observed(self._represent(strip)) for strip in self._strips(weights)])
        return seen + self._noise * weights

    @cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self._product(np.eye(self.run.count)))

    def _solved(self, right: Floats, tolerance: float) -> Floats:
        if self._factorised:
            return self._whitener.backward(self._whitener.forward(right))
        return (
            conjugate_gradients(self._product, self._preconditioned, right, tolerance)
            if len(right)
            else right
        )

    @cached_property
    def _blocks(self) -> list[Whitener]:
        """Each batch on its own, as if its errors were the initial ones."""
        initial = self.run.evolution.errors.initial
        return [Whitener(initial.among(batch.points) + np.diag(batch.noise)) for batch in self.run.batches]

    def _preconditioned(self, x: Floats) -> Floats:
        parts = np.split(x, np.cumsum([len(block.scale) for block in self._blocks])[:-1])
        return np.vstack([b.backward(b.forward(part)) for b, part in zip(self._blocks, parts, strict=True)])

    def _exact_variance(self) -> Floats:
        """The prior variance, less the squares of the whitened representers."""
        idle = self.run.without_data()
        first = self.first and replace(self.first, sums=InnovationSums(0 * self.first.sums.products))
        kalman = KalmanFilter(idle, FullCovariance(idle.evolution), first, error=True)
        variance: Floats = kalman.filter(kalman.start(), range(len(idle.nodes)))[0][1] ** 2
        for strip in (
            self._strips(self._whitener.backward(np.eye(self.run.count))) if self._factorised else ()
        ):
            variance -= self._squares(self._represent(strip))
        return variance

    def _drawn_variance(self) -> Floats:
        """The variance of prior draws, each less the estimate from its own noisy data."""
        total = np.zeros((self.run.reports, self.run.evolution.shown))
        for seed, strip in enumerate(self._strips(np.empty((0, DRAWS)))):
            count = strip.shape[1]
            noise = np.random.default_rng([seed, 1]).standard_normal((self.run.count, count))
            weights = self._solved(
                self._observed(self._draws(seed, count)) + np.sqrt(self._noise) * noise, 1e-3
            )
            pairs = zip(self._draws(seed, count), self._represent(weights), strict=True)
            total += self._squares(drawn - estimate for drawn, estimate in pairs)
        return total / DRAWS

    def _draws(self, seed: int, count: int) -> Iterator[Floats]:
        generator = np.random.default_rng([seed, 0])
        errors = np.sum([source.draw(generator, count) for source in self.run.evolution.initial_errors()], 0)
        yield errors
        for index in range(1, len(self.run.nodes)):
            errors = self._step(index).perturb(errors, generator)
            yield errors

    def _squares(self, history: History) -> Floats:
        return np.array([np.einsum("ij,ij->i", state, state) for state in self._reported(history)])


def _times(sources: ErrorSources, x: Floats) -> Floats:
    return sum((source.times(x) for source in sources), np.zeros_like(x))


def conjugate_gradients(
    product: Callable[[Floats], Floats], rough: Callable[[Floats], Floats], right: Floats, tolerance: float
) -> Floats:
    """Solve for all columns side by side, so that they share each `product`. `rough` nearly inverts it."""
    solution = np.zeros_like(right)
    residual = right.copy()
    direction = rough(residual)
    size = first = np.einsum("ij,ij->j", residual, direction)
    for _ in range(_ITERATIONS):
        active = size > tolerance**2 * first
        if not active.any():
            return solution
        image = product(direction)
        length = active * size / np.where(active, np.einsum("ij,ij->j", direction, image), 1.0)
        solution += length * direction
        residual -= length * image
        guess = rough(residual)
        last = size
        size = np.einsum("ij,ij->j", residual, guess)
        direction = guess + active * size / np.where(active, last, 1.0) * direction
    left = float(np.sqrt((size / np.maximum(first, 1e-300)).max()))
    if left > max(tolerance, 1e-6):
        warn(
            f"Conjugate gradients left {left:.1g} of the misfit after {_ITERATIONS} iterations. Add "
            "om.Noise(...) to the covariance, or use method='smoother'."
        )
    return solution
