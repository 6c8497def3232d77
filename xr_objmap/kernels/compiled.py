"""A kernel's matrices by the compiled loops: how its points are laid out, and the program for them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.geometry import Space
from . import loops
from .correlations import Correlation, Term
from .derivatives import EmbeddingDerivatives, embedding_derivatives
from .functionals import Functionals, LinearFunctional, SharedError
from .pairs import Filler
from .programs import Assembler, Program, are_known
from .slopes import StoredSlopes

#: One functional, or one for each channel.
Side = tuple[LinearFunctional, ...]
#: The pairs of nodes that are held at a time, where a functional has several.
_PAIRS = 1 << 18
#: With fewer columns than this a matrix is filled as its transpose, since the loops run along rows.
_NARROW = 128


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


def filler(layout: Layout, ours: Side, outputs: tuple[Side, ...]) -> Filler | None:
    """What gives the covariance of some functionals with each of some others, if the loops can.

    They cannot for a family or a metric that they do not know, nor for second derivatives.
    """
    theirs = sum(outputs, ())
    every = ours + theirs
    if not all(are_known(term.correlations) for term in layout.terms) or any(one.order > 1 for one in every):
        return None
    if len(outputs) == 1 and all(one.multiple for one in every):
        return Values.of(layout, ours, theirs)
    if any(len({one.offsets for one in side}) > 1 for side in (ours, theirs)):
        return None
    return Weighted.of(layout, ours, outputs)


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
        return cls(assembler.program(), sizes, layout.channel if sizes[0].size > 1 else -1)

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return a, b

    def __call__(
        self, a: Floats, b: Floats, dtype: Any, upper: int | None, onto: Floats | None = None
    ) -> Floats:
        if onto is None and upper is None and len(b) < min(_NARROW, len(a) // 2):
            return self.program(self.sizes.mT, b, a, self.channel, dtype).T
        return self.program(self.sizes, a, b, self.channel, dtype, upper, onto)


@dataclass(frozen=True)
class _Summand:
    """A term between one field on the left and, in some outputs, all that it is coupled with."""

    factors: list[tuple[Correlation, slice]]
    left: Floats  #: the weight of each field
    right: Floats
    sloped: tuple[bool, ...]  #: whether each of its correlations is differentiated
    outputs: tuple[int, ...]

    @property
    def slopes(self) -> list[tuple[Correlation, slice]]:
        return [factor for factor, sloped in zip(self.factors, self.sloped, strict=True) if sloped]

    @property
    def straight(self) -> bool:
        """Whether one derivative by a squared distance serves every output. If not, each takes jets."""
        return len(self.slopes) < 2 and all(part.metric.linear for part, _ in self.slopes)


@dataclass(frozen=True, eq=False)
class Weighted:
    """Between weighted sums of values and first derivatives, at one node or several.

    A node's derivatives add up to one, along a direction of its own. For each summand a node has each
    correlation's embedded columns and the weight of its value. With jets, the columns are followed by their
    derivative along that direction. Without, the weight is, and the two are repeated for each output.
    """

    layout: Layout
    ours: Side
    outputs: tuple[Side, ...]
    summands: list[_Summand]
    program: Program

    @classmethod
    def of(cls, layout: Layout, ours: Side, outputs: tuple[Side, ...]) -> "Weighted":
        summands = list(_summands(layout, ours, outputs))
        assembler = Assembler()
        start = 0
        for summand in summands:
            sloped: list[tuple[Correlation, int]] = []
            plain: list[tuple[Correlation, int]] = []
            for (part, _), has_slope in zip(summand.factors, summand.sloped, strict=True):
                (sloped if has_slope else plain).append((part, start))
                start += part.metric.width * (1 + (has_slope and not summand.straight))
            for part, first in plain:
                assembler.correlation(part, first)
            if not summand.straight:
                for part, first in sloped:
                    assembler.correlation(part, first, jets=True)
                assembler.step(loops.contract, start)
                assembler.add(0, *summand.outputs)
                start += 1
                continue
            first = width = 0
            for part, first in sloped:
                width = part.metric.width
                assembler.sloped(part, first, start + 1 if _has_slope(ours) else None)
            assembler.step(loops.gradient, start)
            for output in summand.outputs:
                assembler.directional(output, first, width * _has_slope(outputs[output]), start)
                start += 1 + width
        return cls(layout, ours, outputs, summands, assembler.program(len(outputs)))

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        here = _Nodes(self.layout, self.ours, a)
        there = [here]
        if a is not b or self.outputs != (self.ours,):
            derivatives: dict[object, EmbeddingDerivatives] = {}
            there = [_Nodes(self.layout, side, b, derivatives) for side in self.outputs]
        left = self._laid_out([here] * len(there), [one.left for one in self.summands])
        return left, self._laid_out(there, [one.right for one in self.summands])

    def _laid_out(self, nodes: list["_Nodes"], gains: list[Floats]) -> Floats:
        """As (row, node, column), given the nodes of each output and the weight of each field."""
        shape = (len(nodes[0].features), len(nodes[0].side[0].offsets))
        columns: list[Floats] = [np.empty((shape[0] * shape[1], 0))]
        for summand, own in zip(self.summands, gains, strict=True):
            first = nodes[summand.outputs[0]]
            for factor, sloped in zip(summand.factors, summand.sloped, strict=True):
                columns.append(first.embedded(*factor))
                if sloped and not summand.straight:
                    columns.append(first.along(factor[0], own))
            for output in summand.outputs:
                columns.append(nodes[output].of_value(own))
                columns += [nodes[output].along(part, own) for part, _ in summand.slopes if summand.straight]
        joined = np.hstack(columns)
        return joined.reshape(*shape, joined.shape[1])

    def __call__(
        self, a: Floats, b: Floats, dtype: Any, upper: int | None, onto: Floats | None = None
    ) -> Floats:
        sizes = np.ones((1, 1, 1))
        if a.shape[1] == b.shape[1] == 1:
            return self.program(sizes, a[:, 0], b[:, 0], -1, dtype, upper, onto)
        width = len(self.outputs) * len(b)
        result = np.zeros((len(a), width), dtype) if onto is None else onto
        there = _flat(b)
        step = max(_PAIRS // max(width * b.shape[1] * a.shape[1], 1), 1)
        for start in range(0, len(a), step):
            part = a[start : start + step]
            by_node = self.program(sizes, _flat(part), there, dtype=dtype)
            by_row = by_node.reshape(*part.shape[:2], width * b.shape[1]).sum(axis=1)
            result[start : start + step] += by_row.reshape(len(part), width, b.shape[1]).sum(axis=2)
        return result


def _has_slope(side: Side) -> bool:
    return any(one.order for one in side)


def _flat(nodes: Floats) -> Floats:
    return nodes.reshape(nodes.shape[0] * nodes.shape[1], nodes.shape[2])


def _summands(layout: Layout, ours: Side, outputs: tuple[Side, ...]) -> Iterator[_Summand]:
    left = [deriv for one in ours for deriv, _ in one.derivatives]
    rights = [[deriv for one in side for deriv, _ in one.derivatives] for side in outputs]
    for term, factors in zip(layout.terms, layout.factors, strict=True):
        for own in sorted({deriv.field for deriv in left}):
            coupling = term.variance * np.array(term.coupling[own])
            coupled = [[deriv for deriv in right if coupling[deriv.field]] for right in rights]
            reached = tuple(output for output, right in enumerate(coupled) if right)
            differentiated = any(deriv.partial for deriv in chain(left, *coupled) if coupling[deriv.field])
            # A rough correlation is constant along every axis that has a derivative, or it was refused.
            sloped = tuple(part.smoothness > 1 and differentiated for part in term.correlations)
            summand = _Summand(factors, np.eye(len(coupling))[own], coupling, sloped, reached)
            if not summand.straight:
                yield from (replace(summand, outputs=(output,)) for output in reached)
            elif reached:
                yield summand


@dataclass(frozen=True, eq=False)
class _Nodes:
    """The nodes of some functionals, whose rows are a kernel's features."""

    layout: Layout
    side: Side
    features: Floats
    _derivatives: dict[object, EmbeddingDerivatives] = field(default_factory=dict)

    def embedded(self, part: Correlation, own: slice) -> Floats:
        return part.metric.embed(self._position) if self._moved else self.features[:, own]

    def of_value(self, gains: Floats) -> Floats:
        """The weight of the value, as a column, given that of each field."""
        return (gains @ self._weights[:, 0])[:, None]

    def along(self, part: Correlation, gains: Floats) -> Floats:
        """The derivative of the embedded columns along each node's direction."""
        direction = np.tensordot(gains, self._weights[:, 1:], axes=1)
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
    """The `Filler` of a shared error."""

    layout: Layout
    error: SharedError
    program: Program

    @classmethod
    def of(cls, layout: Layout, error: SharedError) -> "ErrorFiller | None":
        """None if the loops do not know its decay."""
        assembler = Assembler()
        if error.decay is not None:
            if not are_known([error.decay]):
                return None
            assembler.correlation(error.decay, 2)
        assembler.add(0)
        assembler.only_within(0)
        return cls(layout, error, assembler.program())

    def points(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        left = self._laid_out(a)
        return left, left if a is b else self._laid_out(b)

    def _laid_out(self, features: Floats) -> Floats:
        """The label, the channel, and the embedded columns of the decay."""
        at = self.layout.functionals(features)
        decay = self.error.decay
        embedded = [] if decay is None else [decay.metric.embed(at.position)]
        return np.column_stack([at.labels[:, self.error.label].astype(float), at.channel, *embedded])

    def __call__(
        self, a: Floats, b: Floats, dtype: Any, upper: int | None, onto: Floats | None = None
    ) -> Floats:
        sizes = self.error.covariance[None]
        return self.program(sizes, a, b, 1 if sizes.size > 1 else -1, dtype, upper, onto)
