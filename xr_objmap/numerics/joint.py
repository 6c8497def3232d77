"""The covariance of observations and outputs that are linear operators on one or more fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Floats
from .channels import Channels, SharedError
from .forms import Form, Tap
from .jets import total
from .kernel import Kernel, Term
from .slopes import correlation_jet, features

#: Pairs of nodes evaluated at a time. A jet holds a dozen such arrays.
_PAIRS = 1 << 15
#: How far an error that never decays is followed, in reaches of the signal.
_FOLLOWED = 3.0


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
        direct = len(observed) == 1 and [tap for tap, _ in observed[0].taps] == [Tap()] and not self.shared
        local = all(
            f.order < 2 and f.offsets == ((),) and not any(t.field for t, _ in f.taps) for f in wanted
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
            [o for form in self.channels.observed + self.channels.wanted for o in form.offsets if o]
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
        forms, lone = self.channels.observed, len(self.channels.observed) == 1
        result = self.between(forms[0], a, forms, b)[:, 0] if lone else np.empty((len(a), len(b)))
        for first, rows in () if lone else self.channels.split(a):
            for second, columns in self.channels.split(b):
                result[np.ix_(rows, columns)] = self.between(
                    forms[first], a[rows], [forms[second]], b[columns]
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
        form = self.channels.wanted[output]
        return self.between(form, a, [form], b)[:, 0]

    def prior(self, targets: Floats) -> Floats:
        # An output that is zero by construction is given a variance that can still be divided by.
        return np.concatenate([self.variance_of(form, targets) for form in self.channels.wanted]).clip(1e-100)

    def signal(self, a: Floats) -> Floats:
        """The variance of some observations without any of their noise."""
        result = np.empty(len(a))
        for channel, rows in self.channels.split(a):
            result[rows] = self.variance_of(self.channels.observed[channel], a[rows])
        return result

    def diagonal(self, a: Floats) -> Floats:
        own = self.channels.index(a)
        return sum((s.covariance[own, own] * (a[:, s.column] >= 0) for s in self.shared), self.signal(a))

    def between(self, form: Form, a: Floats, others: Sequence[Form], b: Floats) -> Floats:
        """The covariance of one form at some points with several at others, as (point, form, point)."""
        if len(others) == 1 and (plain := self._plain(form, others[0])) is not None:
            return plain(plain.embed(a), plain.embed(b))[:, None]
        result = np.zeros((len(a), len(others), len(b)))
        nodes = len(form.offsets)
        for offsets in dict.fromkeys(other.offsets for other in others) if result.size else ():
            alike = [i for i, other in enumerate(others) if other.offsets == offsets]
            there = self._features(others[alike[0]], b)
            weights = [self.channels.weights(others[i], self.space, b) for i in alike]
            step = max(_PAIRS // (len(b) * len(offsets) * nodes), -(-24 // nodes))
            for start in range(0, len(a), step):
                part = a[start : start + step]
                jets = self._jets(self._features(form, part), there)
                own = {
                    k: w[:, :, None, None] for k, w in self.channels.weights(form, self.space, part).items()
                }
                for i, theirs in zip(alike, weights, strict=True):
                    found = self._sum(jets, own, theirs, (len(part), nodes, len(b), len(offsets)))
                    if found is not None:
                        single = nodes * len(offsets) == 1
                        result[start : start + step, i] = (
                            found[:, 0, :, 0] if single else found.sum(axis=(1, 3))
                        )
        return result

    def _plain(self, first: Form, second: Form) -> Kernel | None:
        """The covariance of two forms that are each a multiple of a field, which needs no jets."""
        if any(
            len(form.taps) != 1 or form.taps[0][0] != Tap(form.taps[0][0].field) for form in (first, second)
        ):
            return None
        (a, p), (b, q) = first.taps[0], second.taps[0]
        pairs = zip(self.terms, self.couplings, strict=True)
        terms = tuple(
            Term(p * q * t.variance * c[a.field, b.field], t.correlations)
            for t, c in pairs
            if c[a.field, b.field]
        )
        return Kernel(self.space, terms) if terms else None

    def variance_of(self, form: Form, points: Floats) -> Floats:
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
            if any(tap.heading for tap, _ in form.taps):
                key = key + 1j * points[:, self.channels.column + 1]
            _, first, back = np.unique(key, return_index=True, return_inverse=True)
            if len(first) < len(points):
                return self.variance_of(form, points[first])[back]
        nodes, parts = len(form.offsets), []
        for start in range(0, len(points), step := max(_PAIRS // nodes**2, 1)):
            part = points[start : start + step]
            own, weights = self._features(form, part), self.channels.weights(form, self.space, part)
            left, right = ({k: np.expand_dims(w, axis) for k, w in weights.items()} for axis in (2, 1))
            found = self._sum(self._jets(own, own, nodes), left, right, (len(part), nodes, nodes))
            parts.append(np.zeros(len(part)) if found is None else found.sum(axis=(1, 2)))
        return np.concatenate(parts)

    def _features(self, form: Form, points: Floats) -> list[list[Any]]:
        nodes = form.nodes(self.space, points)
        return [[features(part.metric, nodes) for part in term.correlations] for term in self.terms]

    def _jets(self, a: list[list[Any]], b: list[list[Any]], group: int = 0) -> list[Any]:
        jets = []
        for term, left, right in zip(self.terms, a, b, strict=True):
            jet, *rest = (
                correlation_jet(*each, group) for each in zip(term.correlations, left, right, strict=True)
            )
            for factor in rest:
                jet = jet * factor
            jets.append(jet)
        return jets

    def _sum(self, jets: list[Any], left: Any, right: Any, shape: tuple[int, ...]) -> Any:
        """The weighted sum of the terms' derivatives, node by node, or None if it is zero."""
        flat = (shape[0] * shape[1], shape[2] * shape[3]) if len(shape) == 4 else shape
        rows = []
        for (first, alpha), outer in left.items():
            inner, lone = [], outer.item() if outer.size == 1 else 1.0
            for (second, beta), weight in right.items():
                partial = (*((0, c) for c in alpha), *((1, c) for c in beta))
                for term, coupling, jet in zip(self.terms, self.couplings, jets, strict=True):
                    if coupling[first, second] and (value := jet[partial]) is not None:
                        factor = lone * term.variance * coupling[first, second] * weight
                        inner.append(np.broadcast_to(value, flat).reshape(shape) * factor)
            rows.append(total(inner) if outer.size == 1 or not inner else total(inner) * outer)
        return total(rows)
