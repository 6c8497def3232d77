"""The signal covariance as plain numbers: a sum of products of correlations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Floats
from .geometry import Space
from .metrics import Metric

#: A correlation as a function of the squared separation in lengths. It may overwrite its argument.
Shape = Callable[[Floats], Floats]

#: Entries of a matrix evaluated at a time, so that the temporaries stay in cache.
_CACHE = 1 << 17


@dataclass(frozen=True)
class Correlation:
    shape: Shape
    metric: Metric
    smoothness: float = 0.5  #: the field has derivatives of every order below this

    def reach(self, tolerance: float) -> float:
        """The separation, in lengths, beyond which an observation cannot move a map by `tolerance`."""
        r = np.geomspace(1e-3, 1e3, 600)
        envelope = np.maximum.accumulate(np.abs(self.shape(r * r))[::-1])[::-1]
        core, tail = (r[np.count_nonzero(envelope[:-1] > level)] for level in (1 / np.e, tolerance / 10))
        # A correlation that ends abruptly screens badly: influence passes from datum to datum well
        # beyond it. How abruptly is measured against the Markov family, which needs no allowance.
        knee = r[np.count_nonzero(envelope[:-1] > 0.002)]
        allowance = max(0.0, 1.4 * (3.9 - knee / core)) * np.log(tolerance) / np.log(0.02)
        return float(tail + knee * allowance)


@dataclass(frozen=True)
class Term:
    variance: float
    correlations: tuple[Correlation, ...]


@dataclass(frozen=True)
class Kernel:
    """A covariance function. Points are first `embed`-ded, once, and then paired by calling it."""

    space: Space
    terms: tuple[Term, ...]

    @property
    def variance(self) -> float:
        return sum(term.variance for term in self.terms)

    @cached_property
    def correlations(self) -> tuple[Correlation, ...]:
        return tuple(part for term in self.terms for part in term.correlations)

    def normalised(self) -> "Kernel":
        """The same covariance with a variance of one."""
        total = self.variance
        return Kernel(self.space, tuple(Term(t.variance / total, t.correlations) for t in self.terms))

    def embed(self, points: Floats) -> Floats:
        return np.hstack([part.metric.embed(points) for part in self.correlations])

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """The covariance matrix of two sets of embedded points."""
        curved = not all(part.metric.linear for part in self.correlations)
        rows = max(1, (_CACHE // 16 if curved else _CACHE) // max(len(b), 1))
        if len(a) <= 1.5 * rows:
            return self._evaluate(a, b)
        result = np.empty((len(a), len(b)))
        for start in range(0, len(a), rows):
            result[start : start + rows] = self._evaluate(a[start : start + rows], b)
        return result

    def within(self, groups: Floats) -> Floats:
        """The covariance matrix of each of a stack of sets of embedded points."""
        if not self.simple:
            return np.stack([self(group, group) for group in groups])
        r2 = np.zeros((*groups.shape[:2], groups.shape[1]))
        for along in np.moveaxis(groups, 2, 0).copy():
            step = along[:, :, None] - along[:, None]
            r2 += np.square(step, out=step)
        result = self.correlations[0].shape(r2)
        result *= self.variance
        return result

    @property
    def outputs(self) -> int:
        """How many quantities are mapped at each target."""
        return 1

    def toward(self, a: Floats, targets: Floats) -> Floats:
        """The covariance of observations with the outputs at some targets, as (row, output and target)."""
        return self(a, targets)

    def prior(self, targets: Floats) -> Floats:
        """The variance of the outputs at some embedded targets, in the order of `toward`."""
        return self.diagonal(targets)

    def diagonal(self, a: Floats) -> Floats:
        """The variance of some embedded observations, but for their white noise."""
        result, start = np.zeros(len(a)), 0
        for term in self.terms:
            own: Floats | float = term.variance
            for part in term.correlations:
                own = own * part.metric.variance(a[:, start : (start := start + part.metric.width)])
            result += own
        return result

    def among(self, a: Floats, b: Floats, output: int) -> Floats:
        """The covariance of one output between two sets of embedded targets."""
        return self(a, b)

    def _evaluate(self, a: Floats, b: Floats) -> Floats:
        products, start = [], 0
        for term in self.terms:
            factors = []
            for part in term.correlations:
                columns = slice(start, start := start + part.metric.width)
                r2, amplitude = part.metric.separation(a[:, columns], b[:, columns])
                factors += [part.shape(r2)] if amplitude is None else [part.shape(r2), amplitude]
            for factor in factors[1:]:
                factors[0] *= factor
            if term.variance != 1.0:
                factors[0] *= term.variance
            products.append(factors[0])
        for product in products[1:]:
            products[0] += product
        return products[0]

    @property
    def simple(self) -> bool:
        """Whether the covariance is a function of the distance between `places` alone."""
        return len(self.correlations) == 1 and self.correlations[0].metric.linear

    @property
    def radial(self) -> bool:
        """Whether the distance between `places` alone says how much an observation matters."""
        return self.simple

    def places(self, points: Floats) -> Floats:
        """Coordinates, in lengths, in which near points are well correlated. They guide every search."""
        cartesian = self.space.cartesian(points)
        return cartesian @ self.correlations[0].metric.transform if self.radial else cartesian * self._scales

    def reach(self, tolerance: float) -> Floats:
        """How far an observation can matter, along each direction of `places`."""
        if self.radial:
            return np.full(len(self.space.directions), self.correlations[0].reach(tolerance))
        # A product ends where its first factor does, and a sum where its last term does.
        ends = [
            np.min([part.metric.extent * part.reach(tolerance) for part in term.correlations], axis=0)
            for term in self.terms
        ]
        return np.max(ends, axis=0) * self._scales  # type: ignore[no-any-return]

    @cached_property
    def _scales(self) -> Floats:
        steepness = sum(
            term.variance * np.square(part.metric.transform).sum(axis=1)
            for term in self.terms
            for part in term.correlations
        )
        return np.maximum(np.sqrt(steepness / self.variance), 1e-100)  # type: ignore[no-any-return]
