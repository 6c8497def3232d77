"""Separation measured in correlation lengths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from .arrays import Floats
from .geometry import EARTH_RADIUS_KM, Space

_UPPER = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))


def squared_distance(a: Floats, b: Floats) -> Floats:
    """Squared distances between two sets of points, by one matrix product where that is accurate."""
    if a.shape[0] * b.shape[0] >= 8192:
        width = a.shape[1]
        left, right = np.ones((len(a), width + 2)), np.ones((width + 2, len(b)))
        da, db = a - b[0], np.subtract(b.T, b[0][:, None], out=right[:width])
        np.multiply(da, -2.0, out=left[:, :width])
        np.einsum("ij,ij->i", da, da, out=left[:, width])
        np.einsum("ij,ij->j", db, db, out=right[width + 1])
        size = float(right[width + 1].max())
        if size < 1e4:
            result = left @ right
            # The product loses the digits of the closest pairs, which rough families need.
            i, j = np.divmod(np.flatnonzero(result < 1e-8 * size + 1e-300), len(b))
            if len(i):
                result[i, j] = np.square(a[i] - b[j]).sum(axis=1)
            return result
    return cdist(a, b, "sqeuclidean")  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Metric:
    """Lengths along the axes of a space, with a rotation and a travelling speed.

    `lengths` has one value for each axis, infinite where the correlation is constant. `angle` is in
    radians and `velocity` is per unit of time, for each axis.
    """

    space: Space
    lengths: tuple[float, ...]
    angle: float = 0.0
    velocity: tuple[float, ...] = ()

    @cached_property
    def curved(self) -> bool:
        """Whether east and north matter on the sphere, so that no linear map gives the separation."""
        if not self.space.sphere:
            return False
        return len(set(self.lengths[: len(self.space.horizontal)])) > 1 or any(self.velocity)

    @cached_property
    def transform(self) -> Floats:
        """The linear map from Cartesian coordinates to correlation lengths (roughly so, if `curved`)."""
        space, flat = self.space, len(self.space.horizontal)
        if space.sphere:
            mean = np.exp(np.mean(np.log(self.lengths[:flat])))
            return np.diag(1.0 / np.array([mean] * 3 + list(self.lengths[flat:])))
        matrix = np.eye(len(space.axes))
        if any(self.velocity):
            matrix[space.axes.index("time")] -= self.velocity
        if flat == 2:
            cos, sin = np.cos(self.angle), np.sin(self.angle)
            matrix[:, :2] = matrix[:, :2] @ np.array([[cos, -sin], [sin, cos]])
        return matrix / np.array(self.lengths)  # type: ignore[no-any-return]

    @property
    def extent(self) -> Floats:
        """The greatest separation along each Cartesian direction that is within one length."""
        space, flat = self.space, len(self.space.horizontal)
        extent = np.array(self.lengths)
        if space.sphere or self.angle:
            extent[:flat] = extent[:flat].max(initial=0.0)
        for axis, speed in enumerate(self.velocity):
            if speed:
                moved = slice(flat) if space.sphere and axis < flat else axis
                extent[moved] += abs(speed) * self.lengths[space.axes.index("time")]
        return np.r_[[extent[0]] * 3, extent[flat:]] if space.sphere else extent

    @property
    def width(self) -> int:
        """Number of columns that `embed` gives."""
        return len(self.space.directions) + (9 if self.curved else 0)

    def embed(self, points: Floats) -> Floats:
        """What `separation` needs to know of each point."""
        scaled = self.space.cartesian(points) @ self.transform
        return np.hstack([scaled, self._local_shapes(points)]) if self.curved else scaled

    def separation(self, a: Floats, b: Floats) -> tuple[Floats, Floats | None]:
        """Squared separation in lengths, and the factor (if any) that keeps the covariance valid.

        With east and north lengths on the sphere this is the construction of Paciorek and Schervish
        (2006) on chord vectors. A travelling speed shears each point's shape in space and time; the
        time direction is eliminated here by its Schur complement.
        """
        if not self.curved:
            return squared_distance(a, b), None
        n = len(self.space.directions)
        h = [a[:, i, None] - b[:, i] for i in range(3)]
        s = [a[:, i, None] + b[:, i] for i in range(n, n + 6)]
        if any(self.velocity):
            lag = a[:, n - 1, None] - b[:, n - 1]
            va, vb = a[:, n + 6 : n + 9].T[:, :, None] / 2, b[:, n + 6 : n + 9].T[:, None, :] / 2
            h = [h[i] - (va[i] + vb[i]) * lag for i in range(3)]
            turn = va - vb
            s = [entry + turn[i] * turn[j] for entry, (i, j) in zip(s, _UPPER, strict=True)]
        # Gaussian elimination of the 3 x 3 mean shape, for all pairs at once.
        p, q = s[1] / s[0], s[2] / s[0]
        second, cross = s[3] - p * s[1], s[4] - p * s[2]
        t = cross / second
        third = s[5] - q * s[2] - t * cross
        u = h[1] - p * h[0]
        w = h[2] - q * h[0] - t * u
        r2 = h[0] * h[0] / s[0] + u * u / second + w * w / third
        if n > 3:
            r2 += squared_distance(a[:, 3:n], b[:, 3:n])
        return r2, 1.0 / np.sqrt(s[0] * second * third)

    def _local_shapes(self, points: Floats) -> Floats:
        """Half of each point's shape matrix, whose determinant is one, and its velocity."""
        axes, flat = self.space.axes, len(self.space.horizontal)
        east, north = self.space.compass(points)
        mean = 1.0 / self.transform[0, 0]
        # East and north lose their meaning within about a length of a pole, so the lengths merge there.
        cap = np.clip(max(self.lengths[:flat]) / EARTH_RADIUS_KM, 0.01, 0.2)
        away = -np.expm1(-np.square(north[:, 2] / cap))
        stretch = (self.lengths[0] / mean) ** (2 * away)
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        along, across = cos * east + sin * north, cos * north - sin * east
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
        return np.column_stack([np.column_stack(shape) / 2, velocity])
