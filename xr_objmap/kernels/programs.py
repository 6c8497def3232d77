"""A sum of products of correlations, as the instructions that `loops` runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..numerics.jit import Step
from ..numerics.lanes import work_space
from . import correlations, loops
from .anisotropy import Metric
from .correlations import Correlation, Lookup, Mixture, Shape
from .derivatives import matern_derivative_lookups

#: Each step for values, and its form for jets.
_FOR_JETS = {
    loops.squares: loops.jet_squares,
    loops.varying_square: loops.jet_varying_square,
    loops.on_sphere: loops.jet_on_sphere,
    loops.travelling: loops.jet_on_sphere,
    loops.amplitude: loops.jet_amplitude,
    loops.gaussian: loops.jet_gaussian,
    loops.matern: loops.jet_matern,
    loops.spline: loops.jet_spline,
}
_CLOSED_FORMS = (
    (correlations.gaussian, loops.gaussian, 0),
    (correlations.exponential, loops.matern, 0),
    (correlations.markov, loops.matern, 1),
    (correlations.spherical, loops.spherical, 0),
)
#: Steps that would round too coarsely in single precision. Their programs run in double.
_DOUBLE = {loops.on_sphere, loops.travelling, loops.jet_on_sphere, loops.spline, loops.jet_spline}

#: A step, or one of the loops' own operations, and four operands.
Instruction = tuple[Step | int, int, int, int, int]


@dataclass(frozen=True, eq=False)
class Program:
    """Instructions, and the splines that they use. It holds addresses, so it cannot leave its process."""

    instructions: tuple[Instruction, ...]
    splines: Floats
    outputs: int
    _linked: dict[Any, tuple[Ints, Any]] = field(default_factory=dict)

    def __call__(
        self,
        sizes: Floats,
        a: Floats,
        b: Floats,
        channel: int = -1,
        dtype: Any = np.float64,
        upper: int | None = None,
        onto: Floats | None = None,
    ) -> Floats:
        """The matrix between two sets of points, as (a, output and b), added `onto` another if one is given.

        `sizes` is as (term, channel of a, channel of b), and the points' column `channel` says which.
        """
        code, own = self._linked.get(dtype) or self._link(dtype)
        if own is not dtype:
            found = self(sizes, a, b, channel, own, upper).astype(dtype)
            return found if onto is None else np.add(onto, found, out=onto)
        out = np.empty((len(a), self.outputs * len(b)), dtype) if onto is None else onto
        diagonal = len(a) if upper is None else upper
        space = work_space(loops.vectors_needed(b.shape[1], self.outputs), dtype)
        by_output = out.reshape(len(a), self.outputs, len(b))
        loops.fill(
            code,
            self.splines,
            _plain(sizes),
            channel,
            _plain(a),
            _plain(b),
            diagonal,
            onto is not None,
            space,
            by_output,
        )
        return out

    def _link(self, dtype: Any) -> tuple[Ints, Any]:
        """The instructions with their steps' addresses, and the precision of those."""
        own = np.float64 if any(step in _DOUBLE for step, *_ in self.instructions) else dtype
        code = [
            (step.address(own) if isinstance(step, Step) else step, *operands)
            for step, *operands in self.instructions
        ]
        return self._linked.setdefault(dtype, (np.array(code, dtype=np.int64).reshape(-1, 5), own))

    def __reduce__(self) -> str:
        raise TypeError("A compiled program cannot be pickled.")


class Assembler:
    """Writes a `Program`, one factor at a time."""

    def __init__(self) -> None:
        self._code: list[Instruction] = []
        self._lookups: list[Lookup] = []

    def step(self, step: Step, first: int = 0, second: int = 0, third: int = -1, width: int = 0) -> None:
        """With the `width` that separates columns from their derivatives, it is the step's form for jets."""
        self._code.append((_FOR_JETS[step] if width else step, first, second, third, width))

    def correlation(self, part: Correlation, start: int, jets: bool = False) -> None:
        """Multiply the term by a known correlation, whose embedded columns are from `start` on."""
        width = part.metric.width * jets
        self._separation(part.metric, start, width)
        self._shape(part, width)

    def sloped(self, part: Correlation, start: int, direction: int | None) -> None:
        """The same for a linear metric, with derivatives by its square and along any direction at `a`."""
        self._separation(part.metric, start, 0)
        self.step(loops.along, start, 0 if direction is None else part.metric.width, direction or 0)
        self._shape(part, part.metric.width)

    def directional(self, output: int, start: int, count: int, weight: int) -> None:
        """Add to an output, whose direction has `count` columns after that of its value's weight."""
        self._code.append((loops.directional, start, count, weight + 1, output))

    def _shape(self, part: Correlation, width: int) -> None:
        form = _form(part.shape)
        assert form is not None
        if isinstance(form, Lookup):
            self.step(loops.spline, len(self._lookups), width=width)
            self._lookups += [form, *(matern_derivative_lookups(part.smoothness) if width else ())]
        else:
            self.step(*form, width=width)

    def add(self, term: int, output: int = 0) -> None:
        """Add the term to an output, and start another."""
        self._code.append((loops.ADD, term, output, 0, 0))

    def only_within(self, label: int) -> None:
        """Make the one term that has been written zero unless this column of two points agrees."""
        self._code.insert(0, (loops.SAME_LABEL, label, len(self._code), 0, 0))

    def program(self, outputs: int = 1) -> Program:
        return Program(tuple(self._code), _splines(tuple(self._lookups)), outputs)

    def _separation(self, metric: Metric, start: int, width: int) -> None:
        """`Metric.between`."""
        groups = metric._groups
        scales = start + metric.width - len(groups)
        local = start + metric.euclidean
        done = start
        if metric.varies:
            self.step(loops.amplitude, scales - 1, width=width)
        if metric.curved:
            done += 3
            if any(metric.velocity):
                self.step(loops.travelling, start, local, start + len(metric.space.directions) - 1, width)
            else:
                self.step(loops.on_sphere, start, local, width=width)
        for scale, (_, columns) in enumerate(groups, start=scales):
            first = start + columns[0]
            if first > done:
                self.step(loops.squares, done, first, width=width)
            if first >= done:
                done = first + len(columns)
                self.step(loops.varying_square, first, done, scale, width)
        if done < local:
            self.step(loops.squares, done, local, width=width)


def are_known(parts: Sequence[Correlation]) -> bool:
    """Whether the loops have the formulas of these correlations."""
    return all(type(part.metric) is Metric and _form(part.shape) is not None for part in parts)


def _form(shape: Shape) -> tuple[Step, int] | Lookup | None:
    """The step and its operand, or the spline, that gives a correlation."""
    if isinstance(shape, Mixture):
        return correlations.mixture_lookup(shape)
    if isinstance(shape, partial) and shape.func is correlations.matern:
        nu = shape.keywords["nu"]
        return (loops.matern, 2) if nu == 2.5 else correlations.matern_lookup(nu)
    return next(((step, operand) for known, step, operand in _CLOSED_FORMS if shape is known), None)


@lru_cache(maxsize=16)
def _splines(lookups: tuple[Lookup, ...]) -> Floats:
    """Their coefficients, by spline, piece and power."""
    return np.concatenate([np.empty(0), *(one.coefficients.T.ravel() for one in lookups)])


def _plain(array: Floats) -> Floats:
    """An array of the one type that the loops are compiled for."""
    result = np.ascontiguousarray(array, dtype=np.float64)
    return result if result.flags.writeable and result.flags.aligned else result.copy()
