"""A kernel's matrices by the compiled loops: how its points are laid out, and the program for them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.geometry import Space
from . import loops
from .correlations import Correlation, Term
from .derivatives import EmbeddingDerivatives, embedding_derivatives
from .functionals import Functionals, LinearFunctional, SharedError
from .programs import Assembler, Program, are_known
from .slopes import StoredSlopes

#: One functional, or one for each channel.
Side = tuple[LinearFunctional, ...]
#: The pairs of nodes that are held at a time, where a functional has several.
_PAIRS = 1 << 18


class Filler(Protocol):
    """Fills matrices between points that it has laid out, each as a row, so that rows can be chosen later."""

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Both sides, from a kernel's features."""

    def __call__(self, a: Floats, b: Floats, upper: bool = False) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a kernel's features have each thing."""

    space: Space
    terms: tuple[Term, ...]
    columns: tuple[slice, ...]
    slopes: StoredSlopes

    @cached_property
    def factors(self) -> list[list[tuple[Correlation, slice]]]:
        columns = iter(self.columns)
        return [[(part, next(columns)) for part in term.correlations] for term in self.terms]

    @property
    def channel(self) -> int:
        return self.slopes.stop + len(self.space.axes)

    def functionals(self, features: Floats) -> Functionals:
        return Functionals.at(features[:, self.slopes.stop : self.channel], features[:, self.channel :])


def filler(layout: Layout, ours: Side, theirs: Side) -> Filler | None:
    """What gives the covariance of some functionals with others, if the loops can.

    They cannot for a family or a metric that they do not know, nor for second derivatives.
    """
    every = ours + theirs
    if not all(are_known(term.correlations) for term in layout.terms) or any(one.order > 1 for one in every):
        return None
    if all(one.multiple for one in every):
        return Values.of(layout, ours, theirs)
    if any(len({one.offsets for one in side}) > 1 for side in (ours, theirs)):
        return None
    return Weighted.of(layout, ours, theirs)


@dataclass(frozen=True, eq=False)
class Values:
    """Between multiples of the fields' values. The points are the features themselves."""

    program: Program
    sizes: Floats
    channel: int

    @classmethod
    def of(cls, layout: Layout, ours: Side, theirs: Side) -> "Values":
        left = [one.multiple for one in ours if one.multiple]
        right = [one.multiple for one in theirs if one.multiple]
        sizes = np.array(
            [
                [[p * q * t.variance * t.coupling[i][j] for j, q in right] for i, p in left]
                for t in layout.terms
            ]
        )
        assembler = Assembler()
        for index, factors in enumerate(layout.factors):
            if sizes[index].any():
                for part, own in factors:
                    assembler.correlation(part, own.start)
                assembler.add(index)
        return cls(assembler.program(), sizes, layout.channel if len(ours) > 1 else -1)

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return a, b

    def __call__(self, a: Floats, b: Floats, upper: bool = False) -> Floats:
        return self.program(self.sizes, a, b, self.channel, upper)


@dataclass(frozen=True)
class _Summand:
    """A term between one field on the left, and on the right all that it is coupled with."""

    term: int
    left: Floats  #: the weight of each field
    right: Floats
    sloped: tuple[bool, ...]  #: whether each of its correlations is differentiated


@dataclass(frozen=True, eq=False)
class Weighted:
    """Between weighted sums of values and first derivatives, at one node or several.

    A node's derivatives add up to one, along a direction of its own. For each summand a node has the weight
    of its value, and for each correlation the embedded columns and then their derivative along that way.
    """

    layout: Layout
    ours: Side
    theirs: Side
    summands: list[_Summand]
    program: Program

    @classmethod
    def of(cls, layout: Layout, ours: Side, theirs: Side) -> "Weighted":
        summands = _summands(layout.terms, ours, theirs)
        assembler = Assembler()
        start = 0
        for summand in summands:
            weight = start
            start += 1
            plain = []
            for part, sloped in zip(layout.terms[summand.term].correlations, summand.sloped, strict=True):
                if sloped:
                    assembler.correlation(part, start, jets=True)
                else:
                    plain.append((part, start))
                start += part.metric.width * (1 + sloped)
            assembler.step(loops.contract if any(summand.sloped) else loops.amplitude, weight)
            for part, first in plain:
                assembler.correlation(part, first)
            assembler.add(0)
        return cls(layout, ours, theirs, summands, assembler.program())

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        here = _Nodes(self.layout, self.ours, a)
        there = here if a is b and self.ours == self.theirs else _Nodes(self.layout, self.theirs, b)
        left = here.laid_out([(one, one.left) for one in self.summands])
        return left, there.laid_out([(one, one.right) for one in self.summands])

    def __call__(self, a: Floats, b: Floats, upper: bool = False) -> Floats:
        sizes = np.ones((1, 1, 1))
        if a.shape[1] == b.shape[1] == 1:
            return self.program(sizes, a[:, 0], b[:, 0], upper=upper)
        result = np.empty((len(a), len(b)))
        there = _flat(b)
        step = max(_PAIRS // max(len(there) * a.shape[1], 1), 1)
        for start in range(0, len(a), step):
            part = a[start : start + step]
            by_node = self.program(sizes, _flat(part), there)
            by_row = by_node.reshape(*part.shape[:2], len(there)).sum(axis=1)
            result[start : start + step] = by_row.reshape(len(part), *b.shape[:2]).sum(axis=2)
        return result


def _flat(nodes: Floats) -> Floats:
    return nodes.reshape(nodes.shape[0] * nodes.shape[1], nodes.shape[2])


def _summands(terms: Sequence[Term], ours: Side, theirs: Side) -> list[_Summand]:
    left = [deriv for one in ours for deriv, _ in one.derivatives]
    right = [deriv for one in theirs for deriv, _ in one.derivatives]
    found = []
    for index, term in enumerate(terms):
        for own in sorted({deriv.field for deriv in left}):
            coupling = term.variance * np.array(term.coupling[own])
            coupled = [deriv for deriv in right if coupling[deriv.field]]
            if not coupled:
                continue
            differentiated = any(deriv.partial for deriv in [*left, *coupled] if coupling[deriv.field])
            # A rough correlation is constant along every axis that has a derivative, or it was refused.
            sloped = tuple(part.smoothness > 1 and differentiated for part in term.correlations)
            found.append(_Summand(index, np.eye(len(coupling))[own], coupling, sloped))
    return found


@dataclass(frozen=True, eq=False)
class _Nodes:
    """The nodes of some functionals, whose rows are a kernel's features."""

    layout: Layout
    side: Side
    features: Floats
    _derivatives: dict[object, EmbeddingDerivatives] = field(default_factory=dict)

    def laid_out(self, summands: Sequence[tuple[_Summand, Floats]]) -> Floats:
        """As (row, node, column), given the weight of each field in each summand."""
        count = len(self._position)
        columns: list[Floats] = [np.empty((count, 0))]
        for summand, gains in summands:
            weights = np.einsum("f,fpn->pn", gains, self._weights)
            columns.append(weights[0][:, None])
            for (part, own), sloped in zip(self.layout.factors[summand.term], summand.sloped, strict=True):
                columns.append(part.metric.embed(self._position) if self._moved else self.features[:, own])
                if sloped:
                    columns.append(self._along(part, weights[1:]))
        joined = np.hstack(columns)
        return joined.reshape(len(self.features), len(self.side[0].offsets), joined.shape[1])

    def _along(self, part: Correlation, direction: Floats) -> Floats:
        """The derivative of the embedded columns along a direction, which is as (axis, node)."""
        if self._moved:
            found = embedding_derivatives(part.metric, self._position)
        else:
            found = self.layout.slopes.derivatives(self.features, part.metric, self._position)
        derivative = self._derivatives.setdefault(part.metric, found)
        total = np.zeros((len(self._position), part.metric.width))
        for axis, weight in enumerate(direction):
            slope = derivative((axis,)) if weight.any() else None
            if slope is not None:
                total += weight[:, None] * slope
        return total

    @property
    def _moved(self) -> bool:
        """Whether the nodes lie elsewhere than the points that were embedded."""
        return self.side[0].offsets != ((),)

    @cached_property
    def _at(self) -> Functionals:
        return self.layout.functionals(self.features)

    @cached_property
    def _position(self) -> Floats:
        return self.side[0].nodes(self.layout.space, self._at.position)

    @cached_property
    def _weights(self) -> Floats:
        """As (field, the value and then the derivative along each axis, node)."""
        space = self.layout.space
        shape = (len(self.layout.terms[0].coupling), 1 + len(space.axes))
        result = np.zeros((*shape, len(self.features), len(self.side[0].offsets)))
        for channel, functional in enumerate(self.side):
            rows = slice(None) if len(self.side) == 1 else self._at.channel == channel
            for (own, wrt), weight in functional.weights(space, self._at[rows]).items():
                result[own, 1 + wrt[0] if wrt else 0, rows] = weight
        return result.reshape(*shape, len(self._position))


@dataclass(frozen=True, eq=False)
class ErrorFiller:
    """Adds a shared error to a matrix."""

    error: SharedError
    program: Program

    @classmethod
    def of(cls, error: SharedError) -> "ErrorFiller | None":
        """None if the loops do not know its decay."""
        assembler = Assembler()
        if error.decay is not None:
            if not are_known([error.decay]):
                return None
            assembler.correlation(error.decay, 2)
        assembler.add(0)
        assembler.only_within(0)
        return cls(error, assembler.program())

    def points(self, at: Functionals) -> Floats:
        """The label, the channel, and the embedded columns of the decay."""
        decay = self.error.decay
        embedded = [] if decay is None else [decay.metric.embed(at.position)]
        return np.column_stack([at.labels[:, self.error.label], at.channel, *embedded]).astype(
            float, copy=False
        )

    def add_to(self, matrix: Floats, a: Floats, b: Floats, upper: bool) -> None:
        sizes = self.error.covariance[None]
        self.program(sizes, a, b, 1 if sizes.size > 1 else -1, upper, onto=matrix)
