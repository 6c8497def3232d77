"""Linear functionals: what an observation measures of the fields, and what a map gives of them.

A value, a slope, a box's mean and a radial velocity are each a weighted sum of partial derivatives at points
near a position. By linearity, the covariance of two functionals is that sum applied to each side of the
fields' own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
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
    """A derivative of one field at an offset, weighted by latitude and direction."""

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
            sine = np.sin(np.radians(latitude))
            least = np.sin(np.radians(EQUATOR))
            weight = (np.copysign(np.maximum(abs(sine), least), sine) if self.sine < 0 else sine) ** self.sine
        if self.cosine:
            weight = weight * np.maximum(np.cos(np.radians(latitude)), 1e-9) ** self.cosine
        return weight * (np.sin, np.cos)[self.heading - 1](np.radians(direction)) if self.heading else weight


@dataclass(frozen=True)
class LinearFunctional:
    """A weighted sum of partial derivatives, each with its constant factor."""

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

    def weights(self, space: Space, at: "Functionals") -> dict[tuple[int, tuple[int, ...]], Floats]:
        """For each field and partial derivative, its weight at the `nodes`, as (point or one, node)."""
        latitude = latitude_of(space, at.position)
        found: dict[tuple[int, tuple[int, ...]], Floats] = {}
        for deriv, factors in self._by_node.items():
            weight = np.reshape(deriv.weight(latitude, at.direction), (-1, 1)) * factors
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

    @cached_property
    def multiple(self) -> tuple[int, float] | None:
        """The field and the factor, if it is a multiple of one field's value."""
        if len(self.derivatives) != 1:
            return None
        deriv, factor = self.derivatives[0]
        return (deriv.field, factor) if deriv == PartialDerivative(deriv.field) else None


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


@dataclass(frozen=True, eq=False)
class Functionals:
    """Where some observations are, what each of them measures, and which errors they share."""

    position: Floats  #: (row, column): the mapped axes, then whatever else the trend depends on
    channel: Ints  #: which of `Channels.observed` each measures
    direction: Floats  #: of a radial velocity, in degrees clockwise from north
    labels: Ints  #: (row, kind of shared error); rows with the same label share that error, and -1 is none

    @classmethod
    def at(cls, position: Floats, tags: Floats | None = None) -> "Functionals":
        """Those of the first channel at some positions, unless they have `tags`."""
        if tags is not None:
            return cls(position, tags[:, 0].astype(np.intp), tags[:, 1], tags[:, 2:].astype(np.intp))
        count = len(position)
        channel = np.broadcast_to(np.intp(0), count)
        return cls(position, channel, np.broadcast_to(0.0, count), np.empty((count, 0), dtype=np.intp))

    @classmethod
    def join(cls, parts: Sequence["Functionals"]) -> "Functionals":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    @property
    def tags(self) -> Floats:
        """All but the position, as one array."""
        return np.column_stack([self.channel, self.direction, self.labels]).astype(float)

    @property
    def tagged(self) -> bool:
        """Whether the positions alone would not say it all."""
        return bool(self.labels.size or self.channel.any() or self.direction.any())

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, rows: Any) -> "Functionals":
        return Functionals(self.position[rows], self.channel[rows], self.direction[rows], self.labels[rows])


#: The value of the first field.
VALUE: LinearFunctional = LinearFunctional.value()


@dataclass(frozen=True)
class Channels:
    """The functional that each observed variable measures, and that of each output of a map."""

    observed: tuple[LinearFunctional, ...] = (VALUE,)
    wanted: tuple[LinearFunctional, ...] = (VALUE,)
    relative: bool = False  #: whether the first output's error is found elsewhere, so that a map may skip it

    @cached_property
    def direct(self) -> bool:
        """Whether one field is observed as it is, and mapped as it is."""
        return self.observed == self.wanted == (VALUE,)

    @property
    def every(self) -> tuple[LinearFunctional, ...]:
        return self.observed + self.wanted

    def split(self, channel: Ints) -> Iterator[tuple[LinearFunctional, Ints]]:
        """Each functional among some observations, with its rows."""
        for index, functional in enumerate(self.observed):
            rows = np.flatnonzero(channel == index)
            if len(rows):
                yield functional, rows

    def scaled(self, observed: Floats, wanted: Floats) -> "Channels":
        """Each functional multiplied by a number."""
        return Channels(
            tuple(one.times(float(gain)) for one, gain in zip(self.observed, observed, strict=True)),
            tuple(one.times(float(gain)) for one, gain in zip(self.wanted, wanted, strict=True)),
        )


@dataclass(frozen=True, eq=False)
class SharedError:
    """Error that is common to observations with the same label, such as the offset of a track."""

    label: int  #: its column of `Functionals.labels`
    covariance: Floats  #: between channels
    decay: Correlation | None
    reaches: bool  #: whether a label's observations lie at more than one place

    def add_to(self, matrix: Floats, a: Functionals, b: Functionals) -> None:
        """Add its covariance between two sets of observations."""
        ours = a.labels[:, self.label]
        same = np.where(ours < 0, -2, ours)[:, None] == b.labels[:, self.label]
        rows = np.flatnonzero(same.any(axis=1))
        columns = np.flatnonzero(same.any(axis=0))
        if not len(rows):
            return
        where: Any = ...
        if 2 * len(rows) * len(columns) <= matrix.size:
            where = np.ix_(rows, columns)
            a = a[rows]
            b = b[columns]
            same = same[where]
        if len(self.covariance) == 1:
            common = same * self.covariance.item()
        else:
            common = same * self.covariance[np.ix_(a.channel, b.channel)]
        if self.decay is not None:
            metric = self.decay.metric
            common *= self.decay(metric.embed(a.position), metric.embed(b.position))
        matrix[where] += common
