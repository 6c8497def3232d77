"""Separation in correlation lengths: geometric anisotropy, travelling features, and varying lengths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from operator import add, mul
from typing import Any, Protocol

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.geometry import EARTH_RADIUS_KM, Space, squared_distance
from ..numerics.grid import Surface, SurfaceProduct

_UPPER = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


class Warp(Protocol):
    """More coordinates for each point, in lengths. Straight distance in them adds to the separation."""

    @property
    def width(self) -> int: ...

    def __call__(self, points: Floats, partial: tuple[int, ...] = ()) -> Floats:
        """The coordinates, or a partial derivative of them by some columns of the points."""


@dataclass(frozen=True)
class Metric:
    """``r^2 = h' S^-1 h`` for a separation ``h``, with lengths, a rotation and a travelling speed.

    `lengths` has one value for each axis, infinite where the correlation is constant. `angle` is in radians
    and `velocity` is per unit of time, for each axis. Each length may vary by its entry of `scales`, and the
    variance by `size`. Then ``S`` is the mean of the two points' shape matrices (Paciorek and Schervish
    2006). `warps` add dimensions to the space, which keeps valid any family that is so in all dimensions.
    """

    space: Space
    lengths: tuple[float, ...]
    angle: float = 0.0
    velocity: tuple[float, ...] = ()
    scales: tuple[Surface | None, ...] = ()
    size: Surface | SurfaceProduct | None = None
    warps: tuple[Warp, ...] = ()

    @property
    def varies(self) -> bool:
        return self.size is not None or any(self.scales)

    @property
    def linear(self) -> bool:
        """Whether the separation is the distance between embedded points."""
        return not (self.curved or self.varies)

    @cached_property
    def active(self) -> tuple[int, ...]:
        """The axes along which the correlation, or the variance, changes."""
        carried = {"time"} if any(self.velocity) else set()
        carried |= set(self.space.horizontal) if self.angle else set()
        pairs = enumerate(zip(self.space.axes, self.lengths, strict=True))
        return tuple(
            i
            for i, (axis, length) in pairs
            if length < np.inf or axis in carried or self.varies or self.warps
        )

    @cached_property
    def curved(self) -> bool:
        """Whether east and north matter on the sphere, so that no linear map gives the separation."""
        if not self.space.sphere:
            return False
        flat = len(self.space.horizontal)
        return len(set(self.lengths[:flat])) > 1 or len(set(self.scales[:flat])) > 1 or any(self.velocity)

    @cached_property
    def transform(self) -> Floats:
        """The linear map from Cartesian coordinates to correlation lengths (roughly so, if `curved`)."""
        space = self.space
        flat = len(self.space.horizontal)
        if space.sphere:
            mean = np.exp(np.mean(np.log(self.lengths[:flat])))
            return np.diag(1.0 / np.array([mean] * 3 + list(self.lengths[flat:])))
        matrix = np.eye(len(space.axes))
        if any(self.velocity):
            matrix[space.axes.index("time")] -= self.velocity
        if flat == 2:
            cos = np.cos(self.angle)
            sin = np.sin(self.angle)
            matrix[:, :2] = matrix[:, :2] @ np.array([[cos, -sin], [sin, cos]])
        return matrix / np.array(self.lengths)  # type: ignore[no-any-return]

    @property
    def extent(self) -> Floats:
        """The greatest separation along each Cartesian direction that is within one length."""
        space = self.space
        flat = len(self.space.horizontal)
        extent = np.array(self.lengths)
        for axis, scale in enumerate(self.scales):
            extent[axis] *= 1.0 if scale is None else scale.values.max()
        if space.sphere or self.angle:
            extent[:flat] = extent[:flat].max(initial=0.0)
        for axis, speed in enumerate(self.velocity):
            if speed:
                moved = slice(flat) if space.sphere and axis < flat else axis
                extent[moved] += abs(speed) * self.lengths[space.axes.index("time")]
        return np.r_[[extent[0]] * 3, extent[flat:]] if space.sphere else extent

    @property
    def euclidean(self) -> int:
        """Number of leading columns that are coordinates: the position, and then the `warps`."""
        return len(self.space.directions) + sum(warp.width for warp in self.warps)

    def warped(self, points: Floats, partial: tuple[int, ...] = ()) -> Floats:
        """The columns of the `warps`, or a partial derivative of them."""
        return np.hstack([np.empty((len(points), 0)), *(warp(points, partial) for warp in self.warps)])

    @property
    def width(self) -> int:
        """Number of columns that `embed` gives."""
        return self.euclidean + 9 * self.curved + (2 + len(self._groups)) * self.varies

    def embed(self, points: Floats) -> Floats:
        """What `separation` needs to know of each point."""
        scaled = self.space.cartesian(points) @ self.transform
        if self.warps:
            scaled = np.hstack([scaled, self.warped(points)])
        return scaled if self.linear else np.hstack([scaled, self.local(points)])

    def local(self, points: Floats) -> Floats:
        """The columns after the position: shape and velocity; then size, amplitude and squared scales."""
        shapes = [self._local_shapes(points)] if self.curved else []
        if not self.varies:
            return shapes[0]
        size = np.ones(len(points)) if self.size is None else np.sqrt(self.size(points))
        scales = [self._scale(points, axes) for axes, _ in self._groups]
        powers = (
            scale ** (len(columns) / 2) for scale, (_, columns) in zip(scales, self._groups, strict=True)
        )
        return np.column_stack(
            [*shapes, size, prod(powers, start=size), *(np.square(scale) / 2 for scale in scales)]
        )

    def variance(self, features: Floats) -> Floats | float:
        """The variance at some embedded points, over the typical one."""
        return np.square(features[:, -2 - len(self._groups)]) if self.varies else 1.0

    def separation(self, a: Floats, b: Floats) -> tuple[Floats, Floats | None]:
        """`between` every point of one set and every one of another."""
        if self.linear:
            return squared_distance(a, b), None
        return self.between(list(a.T[:, :, None]), list(np.ascontiguousarray(b.T)))

    def between(self, a: Sequence[Any], b: Sequence[Any]) -> tuple[Any, Any]:
        """Squared separation in lengths, and the factor (or None) that keeps the covariance valid.

        The columns of the embedded points are arrays that broadcast, or jets. Where the lengths vary, as east
        and north ones do on the sphere, this is the construction of Paciorek and Schervish (2006).
        """
        n = self.euclidean
        first = self.width - len(self._groups)
        steps = {i: a[i] - b[i] for i in range(3 if self.curved else 0, n)}
        squares = {i: step * step for i, step in steps.items()}
        terms = []
        factors = [a[first - 1] * b[first - 1]] if self.varies else []
        if self.curved:
            horizontal, amplitude = self._on_sphere(a, b)
            terms = [horizontal]
            factors = [*factors, amplitude]
        for index, (_, columns) in enumerate(self._groups, start=first):
            if columns[0] in squares:
                shrink = (a[index] + b[index]) ** -1.0
                terms.append(reduce(add, (squares.pop(i) for i in columns)) * shrink)
                factors += [shrink] * (len(columns) // 2) + [shrink**0.5] * (len(columns) % 2)
        return reduce(add, [*terms, *squares.values()]), reduce(mul, factors) if factors else None

    def _on_sphere(self, a: Sequence[Any], b: Sequence[Any]) -> tuple[Any, Any]:
        """A travelling speed shears each shape in time, which its Schur complement eliminates."""
        n = self.euclidean
        time = len(self.space.directions) - 1
        h = [a[i] - b[i] for i in range(3)]
        s = [a[i] + b[i] for i in range(n, n + 6)]
        if any(self.velocity):
            lag = a[time] - b[time]
            va = [a[i] * 0.5 for i in range(n + 6, n + 9)]
            vb = [b[i] * 0.5 for i in range(n + 6, n + 9)]
            h = [h[i] - (va[i] + vb[i]) * lag for i in range(3)]
            turn = [va[i] - vb[i] for i in range(3)]
            s = [entry + turn[i] * turn[j] for entry, (i, j) in zip(s, _UPPER, strict=True)]
        # Gaussian elimination of the 3 x 3 mean shape, for all pairs at once.
        p = s[1] / s[0]
        q = s[2] / s[0]
        second = s[3] - p * s[1]
        cross = s[4] - p * s[2]
        t = cross / second
        third = s[5] - q * s[2] - t * cross
        u = h[1] - p * h[0]
        w = h[2] - q * h[0] - t * u
        return h[0] * h[0] / s[0] + u * u / second + w * w / third, ((s[0] * second * third) ** 0.5) ** -1.0

    @cached_property
    def _groups(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The axes whose lengths vary together, each with their Cartesian columns."""
        space = self.space
        flat = len(self.space.horizontal)
        varying = [axis for axis, scale in enumerate(self.scales) if scale is not None]
        together = bool(varying) and varying[0] < flat and (space.sphere or len(set(self.scales[:flat])) == 1)
        shift = len(space.directions) - len(space.axes)
        alone: list[tuple[tuple[int, ...], tuple[int, ...]]] = [
            ((axis,), (axis + shift,)) for axis in varying if not together or axis >= flat
        ]
        if not together:
            return alone
        return [(tuple(range(flat)), tuple(range(flat + shift))), *alone]

    def _scale(self, points: Floats, axes: Sequence[int]) -> Floats:
        """The geometric mean of these axes' lengths, each over its typical one."""
        scales = [self.scales[axis] for axis in axes] if self.scales else [None]
        if len(set(scales)) == 1:
            return np.ones(len(points)) if scales[0] is None else scales[0](points)
        return np.sqrt(prod(self._scale(points, [axis]) for axis in axes))

    def _local_shapes(self, points: Floats) -> Floats:
        """Half of each point's shape matrix, of determinant one unless lengths vary, and its velocity."""
        axes = self.space.axes
        flat = len(self.space.horizontal)
        east, north = self.space.compass(points)
        mean = 1.0 / self.transform[0, 0]
        # East and north lose their meaning within about a length of a pole, so the lengths merge there.
        cap = np.clip(max(self.lengths[:flat]) / EARTH_RADIUS_KM, 0.01, 0.2)
        away = -np.expm1(-np.square(north[:, 2] / cap))
        scale = self._scale(points, range(flat))
        stretch = (self.lengths[0] / mean * self._scale(points, [0]) / scale) ** (2 * away)
        cos = np.cos(self.angle)
        sin = np.sin(self.angle)
        along = cos * east + sin * north
        across = cos * north - sin * east
        shape = [
            (i == j)
            + (stretch - 1) * along[:, i] * along[:, j]
            + (1 / stretch - 1) * across[:, i] * across[:, j]
            for i, j in _UPPER
        ]
        velocity = np.zeros_like(east)
        if any(self.velocity):
            speed = dict(zip(axes, self.velocity, strict=True))
            heading = speed.get("x", 0.0) * east + speed.get("y", 0.0) * north
            velocity = heading * (away * self.lengths[axes.index("time")] / mean)[:, None]
        return np.column_stack([np.column_stack(shape) * np.square(scale)[:, None] / 2, velocity])
