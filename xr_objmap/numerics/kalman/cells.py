"""Where a target's cells are, and how a field on them is read at other points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..arrays import Bools, Floats
from ..geometry import EARTH_RADIUS_KM, HORIZONTAL, Space, wrap
from ..gridded import Line, Mesh
from .lattice import Lattice, Sparse
from .spatial import Spatial

_NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Cells:
    """The wet nodes of a target, which has no dimension of length one (unless it is one node)."""

    space: Space
    nodes: Floats  #: (*shape, axis)
    wet: Bools

    @cached_property
    def points(self) -> Floats:
        return self.nodes[self.wet]

    @cached_property
    def _along(self) -> list[list[int]]:
        """For each dimension, the axes that vary along it."""
        changes = (np.moveaxis(np.diff(self.nodes, axis=d), -1, 0) for d in range(self.wet.ndim))
        return [
            [axis for axis, step in enumerate(change) if np.abs(step).max(initial=0) > 0]
            for change in changes
        ]

    @property
    def varying(self) -> list[int]:
        """The axes along which the cells differ."""
        return sorted({axis for axes in self._along for axis in axes})

    def _is_longitude(self, axis: int) -> bool:
        return self.space.sphere and self.space.axes[axis] == "x"

    @cached_property
    def _lines(self) -> list[tuple[int, Floats]] | None:
        """If the grid is rectilinear and in order, each dimension's axis and its values."""
        if any(len(axes) != 1 for axes in self._along) or len(self.varying) < self.wet.ndim:
            return None
        lines = []
        for d, (axis,) in enumerate(self._along):
            values = np.moveaxis(self.nodes[..., axis], d, 0).reshape(self.wet.shape[d], -1)[:, 0]
            values = np.unwrap(values, period=360.0) if self._is_longitude(axis) else values
            if abs(np.sign(np.diff(values)).sum()) < len(values) - 1:
                return None
            lines.append((axis, values))
        return lines

    @property
    def structured(self) -> bool:
        """Whether neighbours in the grid are neighbours in space."""
        curvilinear = self.wet.ndim == 2 and [self.space.axes[a] for a in self.varying] == list(HORIZONTAL)
        return self._lines is not None or (curvilinear and max(map(len, self._along)) == 2)

    @cached_property
    def lattice(self) -> Lattice:
        periods = [0] * self.wet.ndim
        for d, (axis, values) in enumerate(self._lines or ()):
            gap, step = 360.0 - np.ptp(values), np.abs(np.diff(values)).max()
            if self._is_longitude(axis) and -1e-3 * step < gap < 1.5 * step:
                periods[d] = len(values) - int(gap < 1e-3 * step)  # the last meridian may be the first again
        return Lattice(self.wet, tuple(periods))

    @cached_property
    def steps(self) -> Floats:
        """The displacement for one step along each dimension, as (cell, axis, dimension)."""
        columns = []
        for d in range(self.wet.ndim):
            nodes = self.nodes.copy()
            if self._is_longitude(0):
                nodes[..., 0] = np.unwrap(nodes[..., 0], period=360.0, axis=d)
            columns.append(np.gradient(nodes, axis=d)[self.wet])
        steps, axes = np.stack(columns, axis=-1), self.space.axes
        if self.space.sphere:
            steps[:, : len(self.space.horizontal)] *= np.radians(EARTH_RADIUS_KM)
        if self._is_longitude(0):
            latitude = self.points[:, 1, None] if "y" in axes else self.space.latitude
            steps[:, 0] *= np.cos(np.radians(latitude))
        return steps

    def locate(self, points: Floats) -> Floats:
        """Fractional indices as (dimension, point), NaN beyond half a cell from a structured grid."""
        if self._lines is None:
            x, y = self.nodes[..., 0], self.nodes[..., 1]
            return np.array(Mesh(x, y, self.space.sphere).locate(points[:, 0], points[:, 1]))
        found = []
        for (axis, values), period in zip(self._lines, self.lattice.periods, strict=True):
            sign, wanted = np.sign(values[1] - values[0]), points[:, axis]
            if self._is_longitude(axis):
                wanted = wrap(wanted, (values[0] + values[-1]) / 2)
            found.append(
                Line.of(sign * values[: period or None], 360.0 if period else None).locate(sign * wanted)
            )
        return np.array(found)

    def holds(self, points: Floats) -> Bools:
        """Which points lie in the line, surface or volume of a structured grid, be it beyond its ends."""
        fixed = [axis for axis in range(len(self.space.axes)) if axis not in self.varying]
        alike = np.isclose(points[:, fixed], self.points[0, fixed], rtol=1e-7)
        return np.asarray(alike.all(axis=1) & self.structured)

    def regression(self, points: Floats, spatial: Spatial) -> tuple[Sparse, Floats]:
        """Weights on the nearest cells by ordinary kriging, and the variance that they leave out."""
        tree = cKDTree(self._places(self.points, spatial))
        sites, back = np.unique(points, axis=0, return_inverse=True)
        count = min(_NEIGHBOURS, len(self.points))
        distances, near = tree.query(self._places(sites, spatial), k=range(1, count + 1))
        weights, left = np.zeros(near.shape), np.zeros(len(sites))
        weights[:, 0] = 1.0
        for i in np.flatnonzero(distances[:, 0] > 1e-9):
            joint = spatial.among(np.vstack([self.points[near[i]], sites[i]]))
            joint /= (scale := joint[-1, -1] or 1.0)
            system = np.ones_like(joint)
            system[:-1, :-1], system[-1, -1] = joint[:-1, :-1] + 1e-8 * np.eye(count), 0.0
            weights[i] = np.linalg.solve(system, np.append(joint[-1, :-1], 1.0))[:-1]
            left[i] = scale * (signed := np.append(weights[i], -1.0)) @ joint @ signed
        rows = np.arange(0, near.size + 1, count)
        matrix = sparse.csr_array((weights.ravel(), near.ravel(), rows), shape=(len(sites), len(self.points)))
        return matrix[back.ravel()], left.clip(min=0.0)[back.ravel()]

    def _places(self, points: Floats, spatial: Spatial) -> Floats:
        return self.space.cartesian(points) if spatial.kernel is None else spatial.kernel.places(points)
