"""A target as the cells and times of an evolving field, and other gridded fields on those cells."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..model.frame import Frame
from ..numerics.arrays import Floats
from ..numerics.gridded import Line
from ..numerics.kalman.cells import Cells
from ..numerics.kalman.motion import Record
from ..problems import ObjmapError, listed
from ..tiles.table import Array
from .background import interpolate_field
from .coordinates import Coordinate
from .lazy import require_full_arrays
from .observations import Observations
from .side import Overrides, Side
from .targets import Targets, read_targets


@dataclass(frozen=True, eq=False)
class Domain:
    observed: Observations
    targets: Targets
    coords: Overrides | None
    along: Hashable | None  #: the dimension of time, unless that is a scalar
    times: Floats
    columns: Floats  #: (*spatial dimensions, column): the points at the first time
    wet: Any  #: (*spatial dimensions)

    @classmethod
    def read(cls, side: Side, observed: Observations, mask: Any, coords: Overrides | None) -> "Domain":
        require_full_arrays("assimilate")
        axes = observed.frame.space.axes
        if "time" not in axes or len(axes) < 2:
            fix = "a position" if "time" in axes else "a time, as in om.grid(..., time=(start, stop, step))"
            raise ObjmapError(
                f"assimilate needs time and a spatial axis, but the observations and the target share only "
                f"{listed(axes)}. Give both {fix}."
            )
        if observed.table.counts.size > 1:
            raise ObjmapError(
                f"assimilate takes one field at a time, but {observed.name!r} has slices along "
                f"{listed(batch.name for batch in observed.roles.batches)}. Select each in turn."
            )
        targets = read_targets(side, observed, mask)
        columns = [
            xr.Variable(targets.mapped, c) if targets.mapped else xr.Variable((), c[0])
            for c in _whole(targets)
        ]
        dims, times = side["time"].dims, targets.plain.columns[len(axes) - 1].ravel()
        moving = any(set(dims) & set(side[c.kind].dims) for c in observed.columns[: len(axes) - 1])
        if len(dims) > 1 or moving or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
            raise ObjmapError(
                f"The target's {side['time'].name!r} must increase along a dimension of its own. Sort it, "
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
    def side(self) -> Side:
        """The target at its first time."""
        first = {} if self.along is None else {self.along: 0}
        side = Side(xr.Dataset(coords=self.targets.coords).isel(first), self.coords)
        if self.frame.space.sphere:
            side.take_as_degrees()
        return side

    @property
    def _dims(self) -> dict[Hashable, int]:
        return {d: self.targets.sizes[d] for d in self.targets.mapped if d != self.along}

    def on_cells(self, variable: xr.Variable) -> Floats:
        return variable.squeeze().set_dims(self._dims).values[self.wet]  # type: ignore[no-any-return]

    def record(self, field: xr.DataArray, what: str, start: float) -> Record:
        """A field on the cells, at those of its times that a run from `start` needs. NaN where it ends."""
        own = Side.of_field(field, self.coords)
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
            times, slabs = line.nodes[needed], [field.isel({dims[0]: i}) for i in line.order[needed]]
        elif cycles := [d for d in field.dims if str(d).lower() in ("month", "dayofyear", "season")]:
            raise ObjmapError(f"The {what} varies along {listed(cycles)}. Give it times, or select one.")
        values = [self.on_cells(interpolate_field(slab, self.side, what, self.coords)) for slab in slabs]
        return Record(times, np.array(values))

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
        variable, mask = variable.transpose(*self.targets.mapped), self.targets.plain.mask
        if self.along is not None and mask.shape[self.targets.mapped.index(self.along)] > 1:
            variable = variable.where(xr.Variable(variable.dims, np.broadcast_to(mask, variable.shape)))
        data = variable.data[None] if variable.ndim else variable.data[None, None]
        return self.targets.arrange(data, np.zeros(1, dtype=bool))


def _whole(targets: Targets) -> list[Floats]:
    return [np.broadcast_to(column, targets.plain.shape) for column in targets.plain.columns]


def _spread(block: Floats, wet: Any) -> Floats:
    result = np.full((len(block), *wet.shape), np.nan)
    result.reshape(len(block), -1)[:, wet.ravel()] = block
    return result
