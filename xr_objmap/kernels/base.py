"""The signal covariance as plain numbers: a sum of products of correlations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.geometry import Space
from .correlations import Correlation, Term
from .derivatives import correlation_dual, embedding_derivatives, sum_present
from .functionals import Channels, LinearFunctional, PartialDerivative, SharedError

#: Entries of a matrix evaluated at a time, so that the temporaries stay in cache.
_CACHE = 1 << 17
#: Pairs of nodes evaluated at a time. A jet holds a dozen such arrays.
_PAIRS = 1 << 15
#: How far an error that never decays is followed, in reaches of the signal.
_FOLLOWED = 3.0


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

    def search_coordinates(self, points: Floats) -> Floats:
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


@dataclass(frozen=True, eq=False)
class JointKernel(Kernel):
    """Each term has a matrix that couples the fields, relative to its variance. Features are points."""

    couplings: tuple[Floats, ...]
    channels: Channels
    shared: tuple[SharedError, ...] = ()

    @property
    def simple(self) -> bool:
        return False

    @cached_property
    def radial(self) -> bool:
        """It is for a simple field, observed as it is and mapped with at most its first derivatives."""
        observed, wanted = self.channels.observed, self.channels.wanted
        direct = (
            len(observed) == 1
            and [deriv for deriv, _ in observed[0].derivatives] == [PartialDerivative()]
            and not self.shared
        )
        local = all(
            f.order < 2 and f.offsets == ((),) and not any(t.field for t, _ in f.derivatives) for f in wanted
        )
        return (
            direct and local and Kernel(self.space, self.terms).simple and self.correlations[0].smoothness > 1
        )

    @property
    def outputs(self) -> int:
        return len(self.channels.wanted)

    def normalised(self) -> "JointKernel":
        size = self.variance
        terms = tuple(Term(term.variance / size, term.correlations) for term in self.terms)
        return replace(
            self, terms=terms, shared=tuple(replace(s, covariance=s.covariance / size) for s in self.shared)
        )

    def scaled(self, observed: Floats, wanted: Floats) -> "JointKernel":
        """The covariance of the channels and outputs, each multiplied by a number."""
        shared = tuple(
            replace(s, covariance=s.covariance * np.outer(observed, observed)) for s in self.shared
        )
        return replace(self, channels=self.channels.scaled(observed, wanted), shared=shared)

    def embed(self, points: Floats) -> Floats:
        return points

    def reach(self, tolerance: float) -> Floats:
        reach = super().reach(tolerance)
        offsets = np.array(
            [
                o
                for functional in self.channels.observed + self.channels.wanted
                for o in functional.offsets
                if o
            ]
        )
        if len(offsets):
            widest, flat = np.abs(offsets).max(axis=0), len(self.space.horizontal)
            widest = (
                np.r_[[np.linalg.norm(widest[:flat])] * 3, widest[flat:]] if self.space.sphere else widest
            )
            reach = reach + 2 * widest * self._scales
        followed = [
            _FOLLOWED * reach
            if s.decay is None
            else s.decay.metric.extent * s.decay.reach(tolerance) * self._scales
            for s in self.shared
            if s.reaches
        ]
        return np.max([reach, *(np.minimum(far, _FOLLOWED * reach) for far in followed)], axis=0)  # type: ignore[no-any-return]

    def __call__(self, a: Floats, b: Floats) -> Floats:
        functionals, lone = self.channels.observed, len(self.channels.observed) == 1
        result = self.between(functionals[0], a, functionals, b)[:, 0] if lone else np.empty((len(a), len(b)))
        for first, rows in () if lone else self.channels.split(a):
            for second, columns in self.channels.split(b):
                result[np.ix_(rows, columns)] = self.between(
                    functionals[first], a[rows], [functionals[second]], b[columns]
                )[:, 0]
        for error in self.shared:
            error.add_to(result, a, b, self.channels)
        return result

    def toward(self, a: Floats, targets: Floats) -> Floats:
        wanted = self.channels.wanted
        if len(self.channels.observed) == 1:
            return self.between(self.channels.observed[0], a, wanted, targets).reshape(
                len(a), len(wanted) * len(targets)
            )
        result = np.empty((len(a), len(wanted), len(targets)))
        for channel, rows in self.channels.split(a):
            result[rows] = self.between(self.channels.observed[channel], a[rows], wanted, targets)
        return result.reshape(len(a), len(wanted) * len(targets))

    def among(self, a: Floats, b: Floats, output: int) -> Floats:
        functional = self.channels.wanted[output]
        return self.between(functional, a, [functional], b)[:, 0]

    def prior(self, targets: Floats) -> Floats:
        # An output that is zero by construction is given a variance that can still be divided by.
        return np.concatenate(
            [self.variance_of(functional, targets) for functional in self.channels.wanted]
        ).clip(1e-100)

    def signal(self, a: Floats) -> Floats:
        """The variance of some observations without any of their noise."""
        result = np.empty(len(a))
        for channel, rows in self.channels.split(a):
            result[rows] = self.variance_of(self.channels.observed[channel], a[rows])
        return result

    def diagonal(self, a: Floats) -> Floats:
        own = self.channels.index(a)
        return sum((s.covariance[own, own] * (a[:, s.column] >= 0) for s in self.shared), self.signal(a))

    def between(
        self, functional: LinearFunctional, a: Floats, others: Sequence[LinearFunctional], b: Floats
    ) -> Floats:
        """The covariance of one form at some points with several at others, as (point, form, point)."""
        if len(others) == 1 and (plain := self._plain(functional, others[0])) is not None:
            return plain(plain.embed(a), plain.embed(b))[:, None]
        result = np.zeros((len(a), len(others), len(b)))
        nodes = len(functional.offsets)
        for offsets in dict.fromkeys(other.offsets for other in others) if result.size else ():
            alike = [i for i, other in enumerate(others) if other.offsets == offsets]
            there = self._features(others[alike[0]], b)
            weights = [self.channels.weights(others[i], self.space, b) for i in alike]
            step = max(_PAIRS // (len(b) * len(offsets) * nodes), -(-24 // nodes))
            for start in range(0, len(a), step):
                part = a[start : start + step]
                duals = self._duals(self._features(functional, part), there)
                own = {
                    k: w[:, :, None, None]
                    for k, w in self.channels.weights(functional, self.space, part).items()
                }
                for i, theirs in zip(alike, weights, strict=True):
                    found = self._sum(duals, own, theirs, (len(part), nodes, len(b), len(offsets)))
                    if found is not None:
                        single = nodes * len(offsets) == 1
                        result[start : start + step, i] = (
                            found[:, 0, :, 0] if single else found.sum(axis=(1, 3))
                        )
        return result

    def _plain(self, first: LinearFunctional, second: LinearFunctional) -> Kernel | None:
        """The covariance of two forms that are each a multiple of a field, which needs no jets."""
        if any(
            len(functional.derivatives) != 1
            or functional.derivatives[0][0] != PartialDerivative(functional.derivatives[0][0].field)
            for functional in (first, second)
        ):
            return None
        (a, p), (b, q) = first.derivatives[0], second.derivatives[0]
        pairs = zip(self.terms, self.couplings, strict=True)
        terms = tuple(
            Term(p * q * t.variance * c[a.field, b.field], t.correlations)
            for t, c in pairs
            if c[a.field, b.field]
        )
        return Kernel(self.space, terms) if terms else None

    def variance_of(self, functional: LinearFunctional, points: Floats) -> Floats:
        """The variance of a form at each point."""
        if not len(points):
            return np.empty(0)
        if not any(part.metric.varies for part in self.correlations):
            # It then depends on nothing but latitude and direction, which a grid repeats.
            key = (
                points[:, self.space.axes.index("y")]
                if self.space.sphere and "y" in self.space.axes
                else 0 * points[:, 0]
            )
            if any(deriv.heading for deriv, _ in functional.derivatives):
                key = key + 1j * points[:, self.channels.column + 1]
            _, first, back = np.unique(key, return_index=True, return_inverse=True)
            if len(first) < len(points):
                return self.variance_of(functional, points[first])[back]
        nodes, parts = len(functional.offsets), []
        for start in range(0, len(points), step := max(_PAIRS // nodes**2, 1)):
            part = points[start : start + step]
            own, weights = (
                self._features(functional, part),
                self.channels.weights(functional, self.space, part),
            )
            left, right = ({k: np.expand_dims(w, axis) for k, w in weights.items()} for axis in (2, 1))
            found = self._sum(self._duals(own, own, nodes), left, right, (len(part), nodes, nodes))
            parts.append(np.zeros(len(part)) if found is None else found.sum(axis=(1, 2)))
        return np.concatenate(parts)

    def _features(self, functional: LinearFunctional, points: Floats) -> list[list[Any]]:
        nodes = functional.nodes(self.space, points)
        return [
            [embedding_derivatives(part.metric, nodes) for part in term.correlations] for term in self.terms
        ]

    def _duals(self, a: list[list[Any]], b: list[list[Any]], group: int = 0) -> list[Any]:
        duals = []
        for term, left, right in zip(self.terms, a, b, strict=True):
            dual, *rest = (
                correlation_dual(*each, group) for each in zip(term.correlations, left, right, strict=True)
            )
            for factor in rest:
                dual = dual * factor
            duals.append(dual)
        return duals

    def _sum(self, duals: list[Any], left: Any, right: Any, shape: tuple[int, ...]) -> Any:
        """The weighted sum of the terms' derivatives, node by node, or None if it is zero."""
        flat = (shape[0] * shape[1], shape[2] * shape[3]) if len(shape) == 4 else shape
        rows = []
        for (first, alpha), outer in left.items():
            inner, lone = [], outer.item() if outer.size == 1 else 1.0
            for (second, beta), weight in right.items():
                partial = (*((0, c) for c in alpha), *((1, c) for c in beta))
                for term, coupling, dual in zip(self.terms, self.couplings, duals, strict=True):
                    if coupling[first, second] and (value := dual[partial]) is not None:
                        factor = lone * term.variance * coupling[first, second] * weight
                        inner.append(np.broadcast_to(value, flat).reshape(shape) * factor)
            rows.append(sum_present(inner) if outer.size == 1 or not inner else sum_present(inner) * outer)
        return sum_present(rows)
