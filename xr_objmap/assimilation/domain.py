"""A target as the cells and times of an evolving field, and how the cells are read at other points."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import cKDTree

from ..cf.axes import Axes, Overrides
from ..cf.coordinates import Coordinate
from ..data.background import interpolate_field
from ..data.lazy import require_full_arrays
from ..data.observations import ObservedVariable
from ..data.targets import LabelledTarget, read_targets
from ..exceptions import ObjmapError, listed
from ..model.frame import Frame
from ..numerics.arrays import Bools, Floats
from ..numerics.geometry import EARTH_RADIUS_KM, HORIZONTAL, Space, wrap
from ..numerics.grid import Lattice, Line, Mesh, Sparse
from ..solvers.source import Array
from .errors import SpatialCovariance
from .motion import TimeSeries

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
            gap = 360.0 - np.ptp(values)
            step = np.abs(np.diff(values)).max()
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
        steps = np.stack(columns, axis=-1)
        axes = self.space.axes
        if self.space.sphere:
            steps[:, : len(self.space.horizontal)] *= np.radians(EARTH_RADIUS_KM)
        if self._is_longitude(0):
            latitude = self.points[:, 1, None] if "y" in axes else self.space.latitude
            steps[:, 0] *= np.cos(np.radians(latitude))
        return steps

    def locate(self, points: Floats) -> Floats:
        """Fractional indices as (dimension, point), NaN beyond half a cell from a structured grid."""
        if self._lines is None:
            x = self.nodes[..., 0]
            y = self.nodes[..., 1]
            return np.array(Mesh(x, y, self.space.sphere).locate(points[:, 0], points[:, 1]))
        found = []
        for (axis, values), period in zip(self._lines, self.lattice.periods, strict=True):
            sign = np.sign(values[1] - values[0])
            wanted = points[:, axis]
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

    def regression(self, points: Floats, spatial: SpatialCovariance) -> tuple[Sparse, Floats]:
        """Weights on the nearest cells by ordinary kriging, and the variance that they leave out."""
        tree = cKDTree(self._places(self.points, spatial))
        sites, back = np.unique(points, axis=0, return_inverse=True)
        count = min(_NEIGHBOURS, len(self.points))
        distances, near = tree.query(self._places(sites, spatial), k=range(1, count + 1))
        weights = np.zeros(near.shape)
        left = np.zeros(len(sites))
        weights[:, 0] = 1.0
        for i in np.flatnonzero(distances[:, 0] > 1e-9):
            joint = spatial.among(np.vstack([self.points[near[i]], sites[i]]))
            scale = joint[-1, -1] or 1.0
            joint /= scale
            system = np.ones_like(joint)
            system[:-1, :-1] = joint[:-1, :-1] + 1e-8 * np.eye(count)
            system[-1, -1] = 0.0
            weights[i] = np.linalg.solve(system, np.append(joint[-1, :-1], 1.0))[:-1]
            signed = np.append(weights[i], -1.0)
            left[i] = scale * signed @ joint @ signed
        rows = np.arange(0, near.size + 1, count)
        matrix = sparse.csr_array((weights.ravel(), near.ravel(), rows), shape=(len(sites), len(self.points)))
        return matrix[back.ravel()], left.clip(min=0.0)[back.ravel()]

    def _places(self, points: Floats, spatial: SpatialCovariance) -> Floats:
        return (
            self.space.cartesian(points)
            if spatial.kernel is None
            else spatial.kernel.search_coordinates(points)
        )


@dataclass(frozen=True, eq=False)
class Domain:
    observed: ObservedVariable
    targets: LabelledTarget
    coords: Overrides | None
    along: Hashable | None  #: the dimension of time, unless that is a scalar
    times: Floats
    columns: Floats  #: (*spatial dimensions, column): the points at the first time
    wet: Any  #: (*spatial dimensions)

    @classmethod
    def read(cls, axes: Axes, observed: ObservedVariable, mask: Any, coords: Overrides | None) -> "Domain":
        require_full_arrays("assimilate")
        mapped = observed.frame.space.axes
        if "time" not in mapped or len(mapped) < 2:
            fix = "a position" if "time" in mapped else "a time, as in om.grid(..., time=(start, stop, step))"
            raise ObjmapError(
                f"assimilate needs time and a spatial axis, but the observations and the target share only "
                f"{listed(mapped)}. Give both {fix}."
            )
        if observed.table.counts.size > 1:
            raise ObjmapError(
                f"assimilate takes one field at a time, but {observed.name!r} has slices along "
                f"{listed(batch.name for batch in observed.roles.batches)}. Select each in turn."
            )
        targets = read_targets(axes, observed, mask)
        columns = [
            xr.Variable(targets.mapped, c) if targets.mapped else xr.Variable((), c[0])
            for c in _whole(targets)
        ]
        dims = axes["time"].dims
        times = targets.plain.columns[len(mapped) - 1].ravel()
        moving = any(set(dims) & set(axes[c.kind].dims) for c in observed.columns[: len(mapped) - 1])
        if len(dims) > 1 or moving or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
            raise ObjmapError(
                f"The target's {axes['time'].name!r} must increase along a dimension of its own. Sort it, "
                "with no repeats, or assimilate on a grid and interpolate the result."
            )
        if (targets.slices.values < 0).any():
            raise ObjmapError(f"The target is not at the one depth or label that {observed.name!r} has.")
        first = dict.fromkeys(dims, 0)
        points = np.stack([column.isel(first).values for column in columns], axis=-1)
        wanted = np.broadcast_to(targets.plain.mask, targets.plain.shape).reshape(columns[0].shape)
        wet = xr.Variable(targets.mapped, wanted).any(dims).values & np.isfinite(points).all(axis=-1)
        return cls(observed, targets, coords, dims[0] if dims else None, times, points, wet).within(True)

    def within(self, known: Any) -> "Domain":
        """The domain without the cells that are not `known`."""
        wet = np.array(self.wet)
        wet[self.wet] = known
        if not wet.any():
            raise ObjmapError("No cell is left to map. Check mask=, and that mean= covers the target.")
        return replace(self, wet=wet)

    @property
    def clock(self) -> Coordinate:
        """The observations' time, in whose terms all times are."""
        return self.observed.columns[len(self.frame.space.axes)]

    @cached_property
    def frame(self) -> Frame:
        """The observations' frame without time."""
        frame = self.observed.frame
        return replace(frame, space=replace(frame.space, axes=frame.space.axes[:-1]))

    @cached_property
    def cells(self) -> Cells:
        shape = tuple(size for size in self.wet.shape if size > 1) or (1,)
        nodes = self.columns[..., : len(self.frame.space.axes)]
        return Cells(self.frame.space, nodes.reshape(*shape, -1), self.wet.reshape(shape))

    @cached_property
    def axes(self) -> Axes:
        """The target at its first time."""
        first = {} if self.along is None else {self.along: 0}
        axes = Axes(xr.Dataset(coords=self.targets.coords).isel(first), self.coords)
        if self.frame.space.sphere:
            axes = axes.in_degrees()
        return axes

    @property
    def _dims(self) -> dict[Hashable, int]:
        return {d: self.targets.sizes[d] for d in self.targets.mapped if d != self.along}

    def on_cells(self, variable: xr.Variable) -> Floats:
        return variable.squeeze().set_dims(self._dims).values[self.wet]  # type: ignore[no-any-return]

    def record(self, field: xr.DataArray, what: str, start: float) -> TimeSeries:
        """A field on the cells, at those of its times that a run from `start` needs. NaN where it ends."""
        own = Axes.of_field(field, self.coords)
        times: Floats = np.zeros(1)
        slabs = [field]
        if own.has("time") and len(dims := own["time"].dims) == 1:
            line = Line.of(own["time"].like(self.clock).values.values)
            first, last = line.locate(np.array([start, self.times[-1]]))
            if np.isnan(first + last):
                raise ObjmapError(
                    f"The times of the {what} do not cover the run. Extend them, or select one of them to "
                    "hold throughout."
                )
            needed = slice(int(first), int(np.ceil(last)) + 1)
            times = line.nodes[needed]
            slabs = [field.isel({dims[0]: i}) for i in line.order[needed]]
        elif cycles := [d for d in field.dims if str(d).lower() in ("month", "dayofyear", "season")]:
            raise ObjmapError(f"The {what} varies along {listed(cycles)}. Give it times, or select one.")
        values = [self.on_cells(interpolate_field(slab, self.axes, what, self.coords)) for slab in slabs]
        return TimeSeries(times, np.array(values))

    def arrange(self, layer: Array) -> xr.Variable:
        """A lazy (time, cell) array on the result's dimensions."""
        layer = layer.map_blocks(
            _spread,
            self.wet,
            chunks=(layer.chunks[0], *self.wet.shape),
            meta=np.empty((0,) * (1 + self.wet.ndim)),
            drop_axis=1,
            new_axis=list(range(1, 1 + self.wet.ndim)),
        )
        variable = (
            xr.Variable(self._dims, layer[0])
            if self.along is None
            else xr.Variable((self.along, *self._dims), layer)
        )
        variable = variable.transpose(*self.targets.mapped)
        mask = self.targets.plain.mask
        if self.along is not None and mask.shape[self.targets.mapped.index(self.along)] > 1:
            variable = variable.where(xr.Variable(variable.dims, np.broadcast_to(mask, variable.shape)))
        data = variable.data[None] if variable.ndim else variable.data[None, None]
        return self.targets.arrange(data, np.zeros(1, dtype=bool))


def _whole(targets: LabelledTarget) -> list[Floats]:
    return [np.broadcast_to(column, targets.plain.shape) for column in targets.plain.columns]


def _spread(block: Floats, wet: Any) -> Floats:
    result = np.full((len(block), *wet.shape), np.nan)
    result.reshape(len(block), -1)[:, wet.ravel()] = block
    return result
