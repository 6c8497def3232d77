"""The whole covariance matrix, and the adjoint sweep that smooths with it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats
from .analysis import Analysis, Spread, Whitener
from .evolution import Evolution
from .motion import Operator, applied, reversed_factors
from .schedule import Batch
from .step import Sources, Step, sandwich, transposed

#: Matrices of the covariance's size that a filter holds at once.
FILTER_MATRICES = 8


@dataclass(frozen=True)
class Gain:
    """``K = cross' L^-1``, where ``cross = L^-1 H P`` and ``L L' = H P H' + R``."""

    operator: Operator
    whitener: Whitener
    cross: Floats

    @classmethod
    def of(cls, covariance: Floats, operator: Operator, noise: Floats) -> "Gain":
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

    def before_step(self, factors: tuple[Operator, ...]) -> "Adjoint":
        back = reversed_factors(factors)
        return Adjoint(applied(back, self.mean), None if self.matrix is None else sandwich(back, self.matrix))

    def before_analysis(self, gain: Gain, white: Floats) -> "Adjoint":
        mean = self.mean + gain.operator.T @ gain.whitener.backward(white - gain.cross @ self.mean)
        if self.matrix is None:
            return Adjoint(mean, None)
        # J'J + (I - J'G) A (I - G'J), for J = L^-1 H and G = cross, is A + J'U + U'J.
        seen = gain.cross @ self.matrix
        inner = gain.whitener.backward(seen @ gain.cross.T + np.eye(len(seen)))
        half = gain.operator.T @ gain.whitener.backward((gain.operator.T @ inner).T / 2 - seen)
        half += self.matrix / 2
        return Adjoint(mean, half + transposed(half))


class Full:
    """``P <- M P M' + Q`` between data, and ``P <- P - K H P`` at them."""

    def __init__(self, evolution: Evolution) -> None:
        self.evolution, self.size = evolution, evolution.size
        self._errors: tuple[Step, Floats | None, Floats | None] | None = None

    @property
    def stored(self) -> int:
        return self.size**2

    def start(self) -> Spread:
        return self.summed(self.evolution.initial_errors())

    def forecast(self, spread: Spread, step: Step) -> Spread:
        if (errors := self._errors) is None or errors[0] is not step:
            self._errors = None
            errors = self._errors = step, self.summed(step.before), self.summed(step.after)
        _, before, after = errors
        result = sandwich(self.factors(step), spread if before is None else spread + before)
        if after is not None:
            result += after
        return result

    def analyse(self, spread: Spread, batch: Batch, innovations: Floats) -> Analysis:
        gain = Gain.of(spread, batch.operator, batch.noise)
        return self.analysed(gain.reduce(spread), gain, innovations)

    def analysed(self, spread: Spread, gain: Gain, innovations: Floats) -> Analysis:
        white = gain.whitener.forward(innovations)
        return Analysis(spread, self.lifted(gain.cross.T @ white), white, gain.whitener, gain)

    def variance(self, spread: Spread) -> Floats:
        return np.diagonal(spread).copy()

    def smoothed(self, spread: Spread, adjoint: Adjoint) -> tuple[Floats, Floats | None]:
        """What later data add to the mean, and the variance that they leave."""
        if adjoint.matrix is None:
            return spread @ adjoint.mean, None
        shown = spread[: self.evolution.shown]
        removed = np.einsum("ij,ij->i", shown @ adjoint.matrix, shown)
        return spread @ adjoint.mean, np.diagonal(shown) - removed

    def save(self, spread: Spread) -> Floats:
        return np.ravel(spread)

    def load(self, numbers: Floats) -> Spread:
        return numbers.reshape(self.size, self.size)

    def factors(self, step: Step) -> tuple[Operator, ...]:
        """The step, in the space of the covariance."""
        return step.factors

    def lifted(self, x: Floats) -> Floats:
        """Vectors of that space, as states."""
        return x

    def summed(self, sources: Sources) -> Floats | None:
        """The covariance of some errors in that space."""
        if not sources:
            return None
        total = np.zeros((sources[0].loading.shape[0],) * 2)
        for source in sources:
            _add(total, sparse.csr_array(source.loading), source.spatial.matrix)
        return total


def _add(total: Floats, loading: Operator, matrix: Floats) -> None:
    """Add ``loading matrix loading'``. Most loadings only scale the cells, or reach few rows."""
    size, diagonal = len(matrix), loading.diagonal()
    rows = np.flatnonzero(np.diff(loading.indptr))
    if np.count_nonzero(diagonal) == np.count_nonzero(loading.data):
        total[:size, :size] += matrix * diagonal * diagonal[:, None]
    elif 2 * len(rows) < len(total):
        total[np.ix_(rows, rows)] += sandwich((loading[rows],), matrix)
    else:
        total += sandwich((loading,), matrix)
