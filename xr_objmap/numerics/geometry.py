"""Positions on a plane or on the sphere."""

from dataclasses import dataclass

import numpy as np
import scipy

from .arrays import Floats

EARTH_RADIUS_KM = 6371.0088
AXES = ("x", "y", "z", "time")
HORIZONTAL = ("x", "y")
KM_PER_DEGREE = np.pi / 180 * EARTH_RADIUS_KM


@dataclass(frozen=True)
class Space:
    """The mapped axes, which are the leading columns of every array of points.

    On the sphere `x` and `y` are longitude and latitude in degrees. If only longitude is
    mapped, the points lie on the parallel at `latitude`.
    """

    axes: tuple[str, ...]
    sphere: bool = False
    latitude: float = 0.0

    @property
    def horizontal(self) -> tuple[str, ...]:
        return tuple(axis for axis in self.axes if axis in HORIZONTAL)

    @property
    def directions(self) -> tuple[str, ...]:
        """The axis that each column of `cartesian` lies along."""
        if not self.sphere:
            return self.axes
        return ("horizontal",) * 3 + self.axes[len(self.horizontal) :]

    def cartesian(self, points: Floats) -> Floats:
        """Coordinates in which separation is Euclidean: on the sphere, the chord in km."""
        if not self.sphere:
            return points[:, : len(self.axes)]
        lon, lat = self._angles(points)
        up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.hstack([EARTH_RADIUS_KM * up, points[:, len(self.horizontal) : len(self.axes)]])

    def compass(self, points: Floats) -> tuple[Floats, Floats]:
        """Unit vectors to the east and to the north of each point on the sphere."""
        lon, lat = self._angles(points)
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)])
        north = np.column_stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        return east, north

    def _angles(self, points: Floats) -> tuple[Floats, Floats]:
        lon = points[:, 0] if "x" in self.axes else np.zeros(len(points))
        lat = points[:, self.axes.index("y")] if "y" in self.axes else np.full(len(points), self.latitude)
        return np.radians(lon), np.radians(lat)


def wrap(longitude: Floats, centre: float = 0.0) -> Floats:
    """The same longitudes within 180 degrees of `centre`.

    >>> wrap(np.array([350.0, -190.0, 180.0]))
    array([ -10.,  170., -180.])
    """
    return longitude - 360.0 * np.floor((longitude - centre + 180.0) / 360.0)


def longitude_span(longitude: Floats) -> tuple[float, float]:
    """Centre and width of the shortest arc that holds all the longitudes."""
    ordered = np.unique(wrap(longitude))
    gaps = np.diff(ordered, append=ordered[0] + 360.0)
    widest = int(np.argmax(gaps))
    width = 360.0 - float(gaps[widest])
    return float(ordered[widest]) - width / 2, width


def local_frame(centre: Floats) -> Floats:
    """A rotation whose columns point east, north and up at a Cartesian position."""
    lon = np.degrees(np.arctan2(centre[1], centre[0]))
    lat = np.degrees(np.arctan2(centre[2], np.hypot(centre[0], centre[1])))
    east, north = Space(HORIZONTAL, sphere=True).compass(np.array([[lon, lat]]))
    return np.column_stack([east[0], north[0], np.cross(east[0], north[0])])


def squared_distance(a: Floats, b: Floats) -> Floats:
    """Between every point of one set and every one of another."""
    return scipy.spatial.distance.cdist(a, b, "sqeuclidean")  # type: ignore[no-any-return]
