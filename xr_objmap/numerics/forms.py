"""Linear operators on fields, as weighted sums of partial derivatives at points near each position."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Floats
from .geometry import EARTH_RADIUS_KM, HORIZONTAL, Space

KM_PER_DEGREE = np.pi / 180 * EARTH_RADIUS_KM
#: Geostrophy fails within this many degrees of the equator.
EQUATOR = 2.0


@dataclass(frozen=True)
class Tap:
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
class Form:
    taps: tuple[tuple[Tap, float], ...] = ()

    @classmethod
    def of(cls, taps: Iterable[tuple[Tap, float]]) -> "Form":
        summed: dict[Tap, list[float]] = {}
        for tap, factor in taps:
            summed.setdefault(tap, []).append(factor)
        return cls(tuple((t, sum(f)) for t, f in summed.items() if abs(sum(f)) > 1e-12 * max(map(abs, f))))

    @classmethod
    def value(cls, field: int = 0) -> "Form":
        return cls(((Tap(field), 1.0),))

    def __add__(self, other: "Form") -> "Form":
        return Form.of(self.taps + other.taps)

    def times(self, factor: float = 1.0, sine: int = 0, cosine: int = 0, heading: int = 0) -> "Form":
        return Form.of(
            (
                replace(
                    tap, sine=tap.sine + sine, cosine=tap.cosine + cosine, heading=heading or tap.heading
                ),
                factor * own,
            )
            for tap, own in self.taps
        )

    def derivative(self, space: Space, axis: str) -> "Form":
        """Per unit of the axis, which on the sphere is a km to the east or north."""
        column = space.axes.index(axis)
        taps = [
            (replace(tap, partial=tuple(sorted((*tap.partial, column)))), factor) for tap, factor in self.taps
        ]
        if not space.sphere or axis not in HORIZONTAL:
            return Form.of(taps)
        for tap, factor in self.taps if axis == "y" else ():
            for power, step in ((tap.sine, -1), (-tap.cosine, 1)):
                turned = replace(tap, sine=tap.sine + step, cosine=tap.cosine - step)
                taps.append((turned, factor * power * np.pi / 180))
        return Form.of(taps).times(1 / KM_PER_DEGREE, cosine=-(axis == "x"))

    def averaged(self, space: Space, axis: str, width: float, nodes: int) -> "Form":
        """The mean over a span round each point, by Gauss-Legendre quadrature."""
        along = np.array([name == axis for name in space.axes]) * width / 2
        return Form.of(
            (
                replace(tap, offset=tuple((np.array(tap.offset or 0.0) + node * along).tolist())),
                factor * weight / 2,
            )
            for tap, factor in self.taps
            for node, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True)
        )

    def gain(self, field: int) -> float:
        """What it makes of a field that is one everywhere."""
        return sum(factor for tap, factor in self.taps if tap.field == field and not tap.partial)

    @cached_property
    def offsets(self) -> tuple[tuple[float, ...], ...]:
        return tuple(dict.fromkeys(tap.offset for tap, _ in self.taps)) or ((),)

    @property
    def order(self) -> int:
        return max((len(tap.partial) for tap, _ in self.taps), default=0)

    def weights(
        self, space: Space, points: Floats, direction: Any
    ) -> dict[tuple[int, tuple[int, ...]], Floats]:
        """For each field and partial derivative, its weight at the `nodes`, as (point or one, node)."""
        latitude = latitude_of(space, points)
        found: dict[tuple[int, tuple[int, ...]], Floats] = {}
        for tap, factors in self._by_node.items():
            weight = np.reshape(tap.weight(latitude, direction), (-1, 1)) * factors
            found[tap.field, tap.partial] = found.get((tap.field, tap.partial), 0.0) + weight
        return found

    @cached_property
    def _by_node(self) -> dict[Tap, Floats]:
        found: dict[Tap, Floats] = {}
        index = {offset: i for i, offset in enumerate(self.offsets)}
        for tap, factor in self.taps:
            found.setdefault(replace(tap, offset=()), np.zeros(len(index)))[index[tap.offset]] += factor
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
                shifts[:, :, 0] *= np.reshape(Tap(cosine=-1).weight(latitude_of(space, points), 0.0), (-1, 1))
        moved = np.repeat(points, len(self.offsets), axis=0)
        moved[:, :count] += shifts.reshape(-1, count)
        return moved


def latitude_of(space: Space, points: Floats) -> Any:
    return points[:, space.axes.index("y")] if space.sphere and "y" in space.axes else space.latitude


def difference(function: Any, points: Floats, partial: tuple[int, ...], steps: Floats) -> Any:
    """A partial derivative of a function of points, by central differences with a step for each column."""
    if not partial:
        return function(points)
    step = np.zeros(points.shape[1])
    step[partial[0]] = steps[partial[0]]
    ahead, behind = (difference(function, points + sign * step, partial[1:], steps) for sign in (1, -1))
    return (ahead - behind) / (2 * steps[partial[0]])
