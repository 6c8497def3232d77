"""Linear operators on fields, as weighted sums of partial derivatives at points near each position."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import HORIZONTAL, KM_PER_DEGREE, Space
from .correlations import Correlation

#: Geostrophy fails within this many degrees of the equator.
EQUATOR = 2.0


@dataclass(frozen=True)
class PartialDerivative:
    """One term of a form, but for its constant factor."""

    field: int = 0
    partial: tuple[int, ...] = ()  #: columns of the points to differentiate along, in ascending order
    offset: tuple[float, ...] = ()  #: along each mapped axis; in km on the sphere
    sine: int = 0  #: the powers of the sine and the cosine of latitude that weigh it
    cosine: int = 0
    heading: int = 0  #: 1 or 2 if the sine or the cosine of the observation's direction does too

    def weight(self, latitude: Any, direction: Any) -> Any:
        """The factor that depends on the position. Angles are in degrees."""
        weight = 1.0
        if self.sine:
            sine, least = np.sin(np.radians(latitude)), np.sin(np.radians(EQUATOR))
            weight = (np.copysign(np.maximum(abs(sine), least), sine) if self.sine < 0 else sine) ** self.sine
        if self.cosine:
            weight = weight * np.maximum(np.cos(np.radians(latitude)), 1e-9) ** self.cosine
        return weight * (np.sin, np.cos)[self.heading - 1](np.radians(direction)) if self.heading else weight


@dataclass(frozen=True)
class LinearFunctional:
    derivatives: tuple[tuple[PartialDerivative, float], ...] = ()

    @classmethod
    def of(cls, derivatives: Iterable[tuple[PartialDerivative, float]]) -> "LinearFunctional":
        summed: dict[PartialDerivative, list[float]] = {}
        for deriv, factor in derivatives:
            summed.setdefault(deriv, []).append(factor)
        return cls(tuple((t, sum(f)) for t, f in summed.items() if abs(sum(f)) > 1e-12 * max(map(abs, f))))

    @classmethod
    def value(cls, field: int = 0) -> "LinearFunctional":
        return cls(((PartialDerivative(field), 1.0),))

    def __add__(self, other: "LinearFunctional") -> "LinearFunctional":
        return LinearFunctional.of(self.derivatives + other.derivatives)

    def times(
        self, factor: float = 1.0, sine: int = 0, cosine: int = 0, heading: int = 0
    ) -> "LinearFunctional":
        return LinearFunctional.of(
            (
                replace(
                    deriv,
                    sine=deriv.sine + sine,
                    cosine=deriv.cosine + cosine,
                    heading=heading or deriv.heading,
                ),
                factor * own,
            )
            for deriv, own in self.derivatives
        )

    def derivative(self, space: Space, axis: str) -> "LinearFunctional":
        """Per unit of the axis, which on the sphere is a km to the east or north."""
        column = space.axes.index(axis)
        derivatives = [
            (replace(deriv, partial=tuple(sorted((*deriv.partial, column)))), factor)
            for deriv, factor in self.derivatives
        ]
        if not space.sphere or axis not in HORIZONTAL:
            return LinearFunctional.of(derivatives)
        for deriv, factor in self.derivatives if axis == "y" else ():
            for power, step in ((deriv.sine, -1), (-deriv.cosine, 1)):
                turned = replace(deriv, sine=deriv.sine + step, cosine=deriv.cosine - step)
                derivatives.append((turned, factor * power * np.pi / 180))
        return LinearFunctional.of(derivatives).times(1 / KM_PER_DEGREE, cosine=-(axis == "x"))

    def averaged(self, space: Space, axis: str, width: float, nodes: int) -> "LinearFunctional":
        """The mean over a span round each point, by Gauss-Legendre quadrature."""
        along = np.array([name == axis for name in space.axes]) * width / 2
        return LinearFunctional.of(
            (
                replace(deriv, offset=tuple((np.array(deriv.offset or 0.0) + node * along).tolist())),
                factor * weight / 2,
            )
            for deriv, factor in self.derivatives
            for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True)
        )

    def gain(self, field: int) -> float:
        """What it makes of a field that is one everywhere."""
        return sum(factor for deriv, factor in self.derivatives if deriv.field == field and not deriv.partial)

    @cached_property
    def offsets(self) -> tuple[tuple[float, ...], ...]:
        return tuple(dict.fromkeys(deriv.offset for deriv, _ in self.derivatives)) or ((),)

    @property
    def order(self) -> int:
        return max((len(deriv.partial) for deriv, _ in self.derivatives), default=0)

    def weights(
        self, space: Space, points: Floats, direction: Any
    ) -> dict[tuple[int, tuple[int, ...]], Floats]:
        """For each field and partial derivative, its weight at the `nodes`, as (point or one, node)."""
        latitude = latitude_of(space, points)
        found: dict[tuple[int, tuple[int, ...]], Floats] = {}
        for deriv, factors in self._by_node.items():
            weight = np.reshape(deriv.weight(latitude, direction), (-1, 1)) * factors
            found[deriv.field, deriv.partial] = found.get((deriv.field, deriv.partial), 0.0) + weight
        return found

    @cached_property
    def _by_node(self) -> dict[PartialDerivative, Floats]:
        found: dict[PartialDerivative, Floats] = {}
        index = {offset: i for i, offset in enumerate(self.offsets)}
        for deriv, factor in self.derivatives:
            found.setdefault(replace(deriv, offset=()), np.zeros(len(index)))[index[deriv.offset]] += factor
        return found

    def nodes(self, space: Space, points: Floats) -> Floats:
        """The points at which the fields are taken, those of each position together."""
        if self.offsets == ((),):
            return points
        count = len(space.axes)
        shifts = np.array([offset or (0.0,) * count for offset in self.offsets]) * np.ones(
            (len(points), 1, 1)
        )
        if space.sphere:
            shifts[:, :, : len(space.horizontal)] /= KM_PER_DEGREE
            if "x" in space.axes:
                shifts[:, :, 0] *= np.reshape(
                    PartialDerivative(cosine=-1).weight(latitude_of(space, points), 0.0), (-1, 1)
                )
        moved = np.repeat(points, len(self.offsets), axis=0)
        moved[:, :count] += shifts.reshape(-1, count)
        return moved


def latitude_of(space: Space, points: Floats) -> Any:
    return points[:, space.axes.index("y")] if space.sphere and "y" in space.axes else space.latitude


def central_difference(function: Any, points: Floats, partial: tuple[int, ...], steps: Floats) -> Any:
    """A partial derivative of a function of points, by central differences with a step for each column."""
    if not partial:
        return function(points)
    step = np.zeros(points.shape[1])
    step[partial[0]] = steps[partial[0]]
    ahead, behind = (
        central_difference(function, points + sign * step, partial[1:], steps) for sign in (1, -1)
    )
    return (ahead - behind) / (2 * steps[partial[0]])


@dataclass(frozen=True)
class Channels:
    """What is observed and what is wanted."""

    observed: tuple[LinearFunctional, ...]
    wanted: tuple[LinearFunctional, ...]
    column: int  #: that of the channel; the direction's is the next

    def split(self, points: Floats) -> Iterator[tuple[int, Ints]]:
        """Each channel among some observations, with its rows."""
        channel = self.index(points)
        for index in range(len(self.observed)):
            if len(rows := np.flatnonzero(channel == index)):
                yield index, rows

    def index(self, points: Floats) -> Ints:
        return (
            points[:, self.column].astype(np.intp)
            if len(self.observed) > 1
            else np.zeros(len(points), np.intp)
        )

    def weights(
        self, functional: LinearFunctional, space: Space, points: Floats
    ) -> dict[tuple[int, tuple[int, ...]], Floats]:
        return functional.weights(
            space, points, points[:, self.column + 1] if points.shape[1] > self.column else 0.0
        )

    def scaled(self, observed: Floats, wanted: Floats) -> "Channels":
        pairs = ((self.observed, observed), (self.wanted, wanted))
        first, second = (tuple(f.times(float(s)) for f, s in zip(*pair, strict=True)) for pair in pairs)
        return Channels(first, second, self.column)


@dataclass(frozen=True, eq=False)
class SharedError:
    """Error that is common to observations with the same non-negative label."""

    column: int
    covariance: Floats  #: between channels
    decay: Correlation | None
    reaches: bool  #: whether a label's observations lie at more than one place

    def add_to(self, matrix: Floats, a: Floats, b: Floats, channels: Channels) -> None:
        """Add its covariance between two sets of observations."""
        same = np.where(a[:, self.column] < 0, -2, a[:, self.column])[:, None] == b[:, self.column]
        rows, columns = np.flatnonzero(same.any(axis=1)), np.flatnonzero(same.any(axis=0))
        if not len(rows):
            return
        whole = 2 * len(rows) * len(columns) > matrix.size
        where: Any = ... if whole else np.ix_(rows, columns)
        a, b, same = (a, b, same) if whole else (a[rows], b[columns], same[where])
        lone = len(self.covariance) == 1
        size = (
            self.covariance.item() if lone else self.covariance[np.ix_(channels.index(a), channels.index(b))]
        )
        common = same * size
        if self.decay is not None:
            metric = self.decay.metric
            r2, amplitude = metric.separation(metric.embed(a), metric.embed(b))
            common *= self.decay.shape(r2) if amplitude is None else self.decay.shape(r2) * amplitude
        matrix[where] += common
