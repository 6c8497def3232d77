"""The one covariance function: of one field or several, seen through any linear functionals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import Space
from .correlations import Correlation, Term
from .derivatives import functional_covariance, functional_variance
from .functionals import Channels, Functionals, LinearFunctional, SharedError
from .pairs import ByNumpy, Filler, Pairs
from .slopes import StoredSlopes

if TYPE_CHECKING:
    from .compiled import Layout, Side

#: Entries of a matrix evaluated at a time, so that the temporaries stay in cache.
_CACHE = 1 << 17
#: How far an error that never decays is followed, in reaches of the signal.
_FOLLOWED = 3.0


@dataclass(frozen=True, eq=False)
class Kernel:
    """A bound model as plain numbers: a linear model of coregionalisation, with errors that groups share.

    ``cov(L f_i, M f_j) = sum(term.variance * term.coupling[i][j] * L M' prod(term.correlations))``

    Observations and targets are first `embed`-ded, once, as the rows of one array of features. Every other
    method takes those. Independent noise is no part of a kernel.

    Matrices are filled by compiled loops. The NumPy forms here serve what those do not know, such as a user's
    own family, and are their reference in the tests.
    """

    space: Space
    terms: tuple[Term, ...]
    channels: Channels = field(default_factory=Channels)
    shared: tuple[SharedError, ...] = ()
    compile: bool = True  #: if not, only the NumPy forms are used

    @property
    def variance(self) -> float:
        """The typical variance of the first field."""
        return sum(term.variance for term in self.terms)

    @cached_property
    def correlations(self) -> tuple[Correlation, ...]:
        return tuple(part for term in self.terms for part in term.correlations)

    @property
    def outputs(self) -> int:
        """How many quantities are mapped at each target."""
        return len(self.channels.wanted)

    @cached_property
    def pointwise(self) -> bool:
        """Whether a position says all about an observation: it is the field's value, with no shared error."""
        return self.channels.direct and not self.shared and len(self.terms[0].coupling) == 1

    @cached_property
    def isotropic(self) -> bool:
        """Whether the covariance is a function of the distance between `search_coordinates` alone."""
        return self.pointwise and self._one_linear_term

    @cached_property
    def radial(self) -> bool:
        """Whether that distance says how much an observation matters, even to a first derivative."""
        if self.isotropic:
            return True
        if self.shared or not self._one_linear_term or self.correlations[0].smoothness <= 1:
            return False
        seen = [functional.multiple for functional in self.channels.observed]
        if len(seen) > 1 or seen[0] is None or seen[0][0]:
            return False
        return all(
            one.order < 2 and one.offsets == ((),) and not any(deriv.field for deriv, _ in one.derivatives)
            for one in self.channels.wanted
        )

    @property
    def _one_linear_term(self) -> bool:
        metric = self.correlations[0].metric
        return len(self.correlations) == 1 and metric.linear and not metric.warps

    def times(self, factor: float) -> "Kernel":
        """The covariance multiplied by a number."""
        return replace(
            self,
            terms=tuple(replace(term, variance=term.variance * factor) for term in self.terms),
            shared=tuple(replace(error, covariance=error.covariance * factor) for error in self.shared),
        )

    def normalised(self) -> "Kernel":
        """The same covariance with a variance of one."""
        if len(self.terms) == 1 and not self.shared:  # exactly one, which spares a product at every call
            return replace(self, terms=(replace(self.terms[0], variance=1.0),))
        return self.times(1 / self.variance)

    def scaled(self, observed: Floats, wanted: Floats) -> "Kernel":
        """The covariance of the channels and outputs, each multiplied by a number."""
        gains = np.outer(observed, observed)
        shared = tuple(replace(error, covariance=error.covariance * gains) for error in self.shared)
        return replace(self, channels=self.channels.scaled(observed, wanted), shared=shared)

    def embed(self, at: Functionals | Floats) -> Floats:
        """The features of some observations, or of targets at some positions.

        They are each correlation's coordinates and then, unless the kernel is `pointwise`, any `slopes` and
        the functionals.
        """
        position = at.position if isinstance(at, Functionals) else at
        columns = [part.metric.embed(position) for part in self.correlations]
        if not self.pointwise:
            functionals = at if isinstance(at, Functionals) else Functionals.at(at)
            columns += [*self.slopes.embed(position), position[:, : len(self.space.axes)], functionals.tags]
        return np.hstack(columns)

    @cached_property
    def columns(self) -> tuple[slice, ...]:
        """The columns of the features that belong to each of the `correlations`."""
        ends = accumulate((part.metric.width for part in self.correlations), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(ends))

    @cached_property
    def slopes(self) -> StoredSlopes:
        return StoredSlopes.of(self.correlations, self.columns, self.channels)

    def functionals(self, features: Floats) -> Functionals:
        """What was embedded, for a kernel that is not `pointwise`."""
        start = self.slopes.stop
        stop = start + len(self.space.axes)
        return Functionals.at(features[:, start:stop], features[:, stop:])

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """The covariance matrix of two sets of observations."""
        return self.pairs(a, b)()

    def upper(self, a: Floats) -> Floats:
        """``self(a, a)`` on and above the diagonal, in about half the time. What lies below means nothing."""
        return self.pairs(a, a)(upper=0)

    def pairs(self, a: Floats, b: Floats) -> Pairs:
        """What gives the covariance of any rows of some observations with any of some others."""
        return Pairs([self._signal_filler, *self._error_fillers], a, b)

    def matrices(self, a: Floats) -> Callable[[Ints], Floats]:
        """What gives the matrix of any rows of some observations, on and above its diagonal."""
        pairs = self.pairs(a, a)
        return lambda rows: pairs(rows, rows, upper=0)

    def signal_pairs(self, a: Floats) -> Pairs:
        """`pairs` among some observations, without the errors that they share."""
        return Pairs([self._signal_filler], a, a)

    def error_pairs(self, a: Floats) -> list[Pairs]:
        """The same for each shared error alone."""
        return [Pairs([filler], a, a) for filler in self._error_fillers]

    def pairs_toward(self, a: Floats, targets: Floats) -> Pairs:
        """What gives `toward` for any rows of some observations and any of some targets."""
        return Pairs([self._target_filler], a, targets)

    @cached_property
    def _signal_filler(self) -> Filler:
        observed = self.channels.observed
        return self._filler(observed, (observed,)) or ByNumpy(self._signal_between)

    @cached_property
    def _target_filler(self) -> Filler:
        outputs = tuple((one,) for one in self.channels.wanted)
        return self._filler(self.channels.observed, outputs) or ByNumpy(self._toward_each)

    @cached_property
    def _error_fillers(self) -> list[Filler]:
        def by_numpy(error: SharedError, a: Floats, b: Floats) -> Floats:
            result = np.zeros((len(a), len(b)))
            error.add_to(result, self.functionals(a), self.functionals(b))
            return result

        def filler(error: SharedError) -> Filler | None:
            from .compiled import ErrorFiller

            return ErrorFiller.of(self._layout, error)

        return [(self.compile and filler(one)) or ByNumpy(partial(by_numpy, one)) for one in self.shared]

    def _signal_between(self, a: Floats, b: Floats) -> Floats:
        observed = self.channels.observed
        if len(observed) == 1:
            return self._between(observed[0], a, observed, b)[:, 0]
        result = np.empty((len(a), len(b)))
        for first, rows in self._split(a):
            for second, columns in self._split(b):
                result[np.ix_(rows, columns)] = self._between(first, a[rows], [second], b[columns])[:, 0]
        return result

    def _filler(self, ours: "Side", outputs: "tuple[Side, ...]") -> Filler | None:
        """The compiled form of the covariance of some functionals with others, if there is one."""
        if not self.compile:
            return None
        try:
            return self._fillers[ours, outputs]
        except KeyError:
            from .compiled import filler

            return self._fillers.setdefault((ours, outputs), filler(self._layout, ours, outputs))

    @cached_property
    def _fillers(self) -> "dict[tuple[Side, tuple[Side, ...]], Filler | None]":
        return {}

    @cached_property
    def _layout(self) -> "Layout":
        from .compiled import Layout  # numba takes half a second to import

        return Layout(self.space, self.terms, self.columns, self.slopes)

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, since compiled programs cannot leave their process."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def within(self, groups: Floats) -> Floats:
        """The covariance matrix of each of a stack of sets of observations."""
        if not self.isotropic:
            return np.stack([self(group, group) for group in groups])
        r2 = np.zeros((*groups.shape[:2], groups.shape[1]))
        for along in np.moveaxis(groups, 2, 0).copy():
            step = along[:, :, None] - along[:, None]
            r2 += np.square(step, out=step)
        result = self.correlations[0].shape(r2)
        result *= self.variance
        return result

    def toward(self, a: Floats, targets: Floats) -> Floats:
        """The covariance of observations with the outputs at some targets, as (row, output and target)."""
        return self.pairs_toward(a, targets)()

    def _toward_each(self, a: Floats, targets: Floats) -> Floats:
        wanted = self.channels.wanted
        if len(self.channels.observed) == 1:
            result = self._between(self.channels.observed[0], a, wanted, targets)
        else:
            result = np.empty((len(a), len(wanted), len(targets)))
            for functional, rows in self._split(a):
                result[rows] = self._between(functional, a[rows], wanted, targets)
        return result.reshape(len(a), len(wanted) * len(targets))

    def among(self, a: Floats, b: Floats, output: int) -> Floats:
        """The covariance of one output between two sets of targets."""
        functional = self.channels.wanted[output]
        return self._between(functional, a, [functional], b)[:, 0]

    def prior(self, targets: Floats) -> Floats:
        """The variance of the outputs at some targets, in the order of `toward`."""
        variances = np.concatenate([self._variance_of(one, targets) for one in self.channels.wanted])
        return variances.clip(1e-100)  # an output that is zero by construction can still be divided by

    def signal(self, a: Floats) -> Floats:
        """The variance of some observations without any of their noise."""
        if len(self.channels.observed) == 1:
            return self._variance_of(self.channels.observed[0], a)
        result = np.empty(len(a))
        for functional, rows in self._split(a):
            result[rows] = self._variance_of(functional, a[rows])
        return result

    def diagonal(self, a: Floats) -> Floats:
        """The variance of some observations, with the errors that they share."""
        result = self.signal(a)
        for error in self.shared:
            at = self.functionals(a)
            variance = error.covariance[at.channel, at.channel] * (at.labels[:, error.label] >= 0)
            if error.decay is not None and error.decay.metric.varies:
                variance *= error.decay.metric.variance(error.decay.metric.embed(at.position))
            result += variance
        return result

    def search_coordinates(self, position: Floats) -> Floats:
        """Coordinates, in lengths, in which near points are well correlated. They guide every search."""
        cartesian = self.space.cartesian(position)
        if self.radial:
            return cartesian @ self.correlations[0].metric.transform
        return cartesian * self._scales

    def reach(self, tolerance: float) -> Floats:
        """How far an observation can matter, along each direction of `search_coordinates`."""
        reach = self._signal_reach(tolerance)
        offsets = np.array([offset for one in self.channels.every for offset in one.offsets if offset])
        if len(offsets):
            widest = np.abs(offsets).max(axis=0)
            if self.space.sphere:
                flat = len(self.space.horizontal)
                widest = np.r_[[np.linalg.norm(widest[:flat])] * 3, widest[flat:]]
            reach = reach + 2 * widest * self._scales
        furthest = _FOLLOWED * reach
        for error in self.shared:
            if error.reaches and error.decay is None:
                reach = furthest
            elif error.reaches and error.decay is not None:
                decayed = error.decay.metric.extent * error.decay.reach(tolerance) * self._scales
                reach = np.maximum(reach, np.minimum(decayed, furthest))
        return reach

    def _signal_reach(self, tolerance: float) -> Floats:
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

    def _split(self, a: Floats) -> Iterator[tuple[LinearFunctional, Ints]]:
        return self.channels.split(self.functionals(a).channel)

    def _between(
        self, functional: LinearFunctional, a: Floats, others: Sequence[LinearFunctional], b: Floats
    ) -> Floats:
        """The covariance of one functional at `a` with several others at `b`, as (a, other, b)."""
        fillers = [own for other in others if (own := self._filler((functional,), ((other,),))) is not None]
        if len(fillers) == len(others):
            matrices = [Pairs([own], a, b)() for own in fillers]
            return matrices[0][:, None] if len(others) == 1 else np.stack(matrices, axis=1)
        sizes = self._sizes(functional, others[0]) if len(others) == 1 else None
        if sizes is None:
            at = self.functionals
            return functional_covariance(self.space, self.terms, functional, at(a), others, at(b))
        curved = not all(part.metric.linear for part in self.correlations)
        step = max(1, (_CACHE // 16 if curved else _CACHE) // max(len(b), 1))
        if len(a) <= 1.5 * step:
            return self._evaluate(sizes, a, b)[:, None]
        result = np.empty((len(a), len(b)))
        for start in range(0, len(a), step):
            result[start : start + step] = self._evaluate(sizes, a[start : start + step], b)
        return result[:, None]

    def _sizes(self, first: LinearFunctional, second: LinearFunctional) -> list[float] | None:
        """Each term's covariance between two multiples of fields at one place, or None for others."""
        if first.multiple is None or second.multiple is None:
            return None
        i, p = first.multiple
        j, q = second.multiple
        return [p * q * term.variance * term.coupling[i][j] for term in self.terms]

    def _by_term(self, sizes: Sequence[float]) -> Iterator[tuple[float, list[tuple[Correlation, slice]]]]:
        """The size and the correlations, with their columns, of each term that is not zero."""
        columns = iter(self.columns)
        for term, size in zip(self.terms, sizes, strict=True):
            factors = [(part, next(columns)) for part in term.correlations]
            if size:
                yield size, factors

    def _evaluate(self, sizes: Sequence[float], a: Floats, b: Floats) -> Floats:
        total = None
        for size, factors in self._by_term(sizes):
            matrices = (part(a[:, own], b[:, own]) for part, own in factors)
            matrix = next(matrices)
            for other in matrices:
                matrix *= other
            if size != 1.0:
                matrix *= size
            total = matrix if total is None else np.add(total, matrix, out=total)
        return np.zeros((len(a), len(b))) if total is None else total

    def _variance_of(self, functional: LinearFunctional, a: Floats) -> Floats:
        sizes = self._sizes(functional, functional)
        if sizes is None:
            stored = partial(self.slopes.derivatives, a)
            return functional_variance(self.space, self.terms, functional, self.functionals(a), stored)
        result = np.zeros(len(a))
        for size, factors in self._by_term(sizes):
            result += size * prod(part.metric.variance(a[:, own]) for part, own in factors)
        return result
