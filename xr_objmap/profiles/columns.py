"""A target as columns of water: their levels, the sea floor that ends them, and which points are wanted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import labelled_coordinates
from ..cf.axes import Axes, Overrides
from ..cf.variables import Variables, dequantified, require
from ..data.integrals import IntegralRule
from ..data.lazy import require_full_arrays, rows_per_chunk
from ..data.means import MeanModel
from ..data.seas.floors import in_units_of, is_a_name, read_floor
from ..data.targets import read_mask
from ..exceptions import ObjmapError
from ..formats.fit import FIT_PREFIX
from ..numerics.arrays import Bools, Floats, Ints
from .casts import Casts

#: The dimension of the levels that the casts reach, and that of all the levels at the casts themselves.
LEVEL = "objmap_level"
DOWN = "objmap_down"
_ON_AXIS = ("standard_name", "long_name", "units", "positive", "axis")


@dataclass(frozen=True)
class Vertical:
    """Depths are downwards, and in the units of the casts'."""

    levels: Floats  #: on which the modes are found, ascending
    depth: xr.Variable  #: of each point of the result
    coords: Variables  #: that the result gains

    @classmethod
    def of(cls, casts: Casts, target: Axes | None) -> "Vertical":
        """The target's levels if it has any; else sensible ones, which a target without depths gains."""
        if target is None or not target.has("z"):
            return cls._own(casts)
        depth = target["z"].like(casts.depth, casts.latitude).values
        others = {d for kind in target.scores if kind != "z" and target.has(kind) for d in target.dims(kind)}
        distinct = np.unique(depth.values[np.isfinite(depth.values)])
        if not distinct.size:
            raise ObjmapError(f"The target's {target['z'].name!r} has no valid value. Give it depths.")
        if (depth.ndim <= 1 and not set(depth.dims) & others) or len(distinct) <= 100:
            return cls(distinct, depth, {})
        # Depths that differ from point to point, as on terrain-following levels, lie between the levels.
        levels = np.union1d(casts.samples.levels(), distinct[[0, -1]])
        return cls(levels[(levels >= distinct[0]) & (levels <= distinct[-1])], depth, {})

    @classmethod
    def _own(cls, casts: Casts) -> "Vertical":
        ours = casts.depth
        stored = dequantified(casts.observed.axes.variables[ours.name])[0]
        attrs = {key: stored.attrs[key] for key in _ON_AXIS if key in stored.attrs}
        attrs = {"long_name": str(ours.name), "positive": "up" if ours.flipped else "down"} | attrs
        attrs |= {"units": ours.units} if ours.units else {}
        values = ours.values.values
        shared = (
            ours.values.ndim == 1 and len(casts.observed.layout.rows) > 1 and ours.dims[0] not in casts.sizes
        )
        if shared and len(np.unique(values[np.isfinite(values)])) == len(values) <= 1000:
            dim = ours.dims[0]
            levels = values
        else:
            dim = ours.name
            levels = casts.samples.levels()
        label = xr.Variable((dim,), -levels if ours.flipped else levels, attrs)
        return cls(np.sort(levels), xr.Variable((dim,), levels), {ours.name: label})

    def at(self, values: Floats, *dims: Hashable) -> xr.Variable:
        """(..., level) values at the result's depths: linear between the levels, and NaN outside them."""
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            partial(_between, self.levels, values),
            self.depth,
            output_core_dims=[dims],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": dict(zip(dims, values.shape, strict=False))},
        )

    def of_columns(self, columns: xr.Variable, reached: Bools) -> xr.Variable:
        """A field that is given along `LEVEL`, on the levels that are `reached`, at the result's depths."""
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            partial(_of_columns, self.levels[reached]),
            columns,
            self.depth,
            input_core_dims=[[LEVEL], []],
            dask="parallelized",
            output_dtypes=[float],
        )


def between_levels(levels: Floats, columns: Floats, depth: Floats, column: Ints) -> Floats:
    """(column, level) values, each of some `column` at a `depth`: linear between levels, and NaN outside."""
    place = np.interp(depth, levels, np.arange(len(levels)))
    slack = 2e-7 * np.abs(depth)  # single precision
    inside = (depth >= levels[0] - slack) & (depth <= levels[-1] + slack)
    place = np.where(inside, place, 0.0).round(5)
    above = columns[column, np.floor(place).astype(int)]
    below = columns[column, np.ceil(place).astype(int)]
    return np.where(inside, above + (below - above) * (place % 1), np.nan)


def _of_columns(levels: Floats, columns: Floats, depth: Floats) -> Floats:
    table = columns.reshape(-1, len(levels))
    return between_levels(levels, table, depth, np.arange(len(table)).reshape(columns.shape[:-1]))


def _between(levels: Floats, values: Floats, depth: Floats) -> Floats:
    rows = values.reshape(-1, len(levels))
    found = [np.interp(depth, levels, row, left=np.nan, right=np.nan) for row in rows]
    return np.stack(found, axis=-1).reshape(np.shape(depth) + values.shape[:-1])


@dataclass(frozen=True)
class WaterColumns:
    flat: xr.Dataset  #: the target without its vertical
    vertical: Vertical
    coords: Variables  #: of the result, which `flat` lacks
    order: tuple[Hashable, ...]  #: of the target's dimensions, and that of any levels that it gains
    mask: xr.Variable
    floor: xr.Variable | None  #: as `Vertical.depth`
    overrides: Overrides | None

    @classmethod
    def of(
        cls,
        grid: xr.Dataset | xr.DataArray,
        casts: Casts,
        coords: Overrides | None,
        mask: Any,
        bathymetry: Any,
        levels: Floats | None = None,
    ) -> "WaterColumns":
        """`levels` are those of the modes, if they are not to follow from the target."""
        require_full_arrays("interpolate_profiles")
        axes = Axes(grid, coords)
        if is_a_name(bathymetry):
            bathymetry = grid[require(axes.variables, bathymetry, "in the target for bathymetry=")]
            axes = axes.without_depth(bathymetry.name)
        if casts.observed.axes.has("lon") and casts.observed.axes.has("lat"):
            axes = axes.in_degrees()
        vertical = Vertical.of(casts, axes)
        if levels is not None:
            vertical = replace(vertical, levels=levels)
        across = {d for kind in axes.scores if kind != "z" and axes.has(kind) for d in axes.dims(kind)}
        down = set(vertical.depth.dims) - across
        variables = {k: v for k, v in axes.variables.items() if not str(k).startswith(FIT_PREFIX)}
        vertical_names = {*axes.scores["z"], *(k for k, v in variables.items() if down & set(v.dims))}
        level = {k: v.to_base_variable() for k, v in variables.items() if k not in vertical_names}
        flat = xr.Dataset(level).set_coords([k for k in level if k in grid.coords])

        dims = [d for d in grid.dims if d in across | down or any(d in c.dims for c in grid.coords.values())]
        order = next((list(v.dims) for v in variables.values() if set(v.dims) == set(dims)), dims)
        if isinstance(grid, xr.DataArray):
            order = list(grid.dims)
        if vertical.coords:
            times = set(axes.dims("time")) if axes.has("time") else set()
            place = int(len(order) > 1 and order[0] in times)
            order[place:place] = vertical.depth.dims
        kept = [k for k in variables if k in vertical_names and (k in grid.coords or k in axes.scores["z"])]
        own = {k: variables[k] for k in kept if set(variables[k].dims) <= across | down}
        sizes = {**grid.sizes, **vertical.depth.sizes}
        gained = {
            d: size for d, size in casts.sizes.items() if d not in order and d in getattr(mask, "dims", ())
        }
        floor = None
        if bathymetry is not None:
            read = read_floor(bathymetry, Axes(casts.positions, {**(coords or {}), "z": None}), axes, coords)
            floor = in_units_of(read, casts.depth, casts.latitude)
        return cls(
            flat,
            vertical,
            labelled_coordinates({**own, **vertical.coords}, axes, casts.observed.axes),
            tuple(order),
            read_mask(mask, axes, {**gained, **{d: sizes[d] for d in order}}),
            floor,
            coords,
        )

    @classmethod
    def at_casts(cls, casts: Casts, levels: Floats) -> "WaterColumns":
        """The columns of the casts themselves, along `DOWN`."""
        vertical = Vertical(levels, xr.Variable(DOWN, levels), {})
        return cls(casts.positions, vertical, {}, (*casts.sizes, DOWN), xr.Variable((), True), None, None)

    def at_nodes(self, rule: IntegralRule, casts: Casts) -> "WaterColumns":
        """The columns on the nodes of an integral."""
        mask = xr.DataArray(rule.at_nodes(self.mask))
        found = WaterColumns.of(rule.grid, casts, self.overrides, mask, None, self.vertical.levels)
        return replace(found, floor=None if self.floor is None else rule.at_nodes(self.floor))

    @property
    def axes(self) -> Axes:
        """Those of the result."""
        return Axes(self.flat.assign_coords(self.coords), self.overrides)

    @property
    def down(self) -> list[Hashable]:
        """The dimensions that run along a column."""
        return [d for d in self.vertical.depth.dims if d not in self.flat.dims]

    @property
    def thickness(self) -> xr.Variable:
        """Of each cell, which reaches half way to its neighbours."""
        depth = self.vertical.depth
        if len(self.down) != 1 or depth.sizes[self.down[0]] < 2:
            return xr.Variable((), 1.0)
        axis = depth.get_axis_num(self.down[0])
        order = np.argsort(depth.values, axis)
        layers = np.gradient(np.take_along_axis(depth.values, order, axis), axis=axis)
        return xr.Variable(depth.dims, np.nan_to_num(np.take_along_axis(layers, order.argsort(axis), axis)))

    @property
    def wet(self) -> xr.Variable:
        """True at the points that are wanted and are not under the sea floor."""
        depth = self.vertical.depth
        return self.mask if self.floor is None else self.mask & (self.floor >= depth - 1e-6 * abs(depth))

    def upwards(self, casts: Casts) -> bool:
        """Whether the result's vertical axis points up."""
        axes = self.axes
        return (axes["z"] if axes.has("z") and axes["z"].signed else casts.depth).flipped

    @property
    def wanted_above(self) -> xr.DataArray | None:
        """True at the columns in which any point is wanted."""
        down = [d for d in self.mask.dims if d in self.order and d not in self.flat.dims]
        wanted = self.mask.any(down)
        if self.floor is not None:
            wanted = wanted & (self.floor >= self.vertical.levels[0])
        return None if wanted.all() else xr.DataArray(wanted)

    def chunked(self, like: xr.Variable) -> Vertical:
        """The vertical, lazy, in chunks that suit those of a horizontal map."""
        depth = self.vertical.depth
        rows = rows_per_chunk(like, None)
        chunks = {d: like.chunksizes.get(d, rows) for d in depth.dims}
        return replace(self.vertical, depth=depth.chunk(chunks)) if chunks else self.vertical

    def background(self, mean: MeanModel, casts: Casts, chunks: Mapping[Any, tuple[int, ...]]) -> xr.Variable:
        """A background field at every point."""
        axes = self.axes
        sizes = {d: chunks.get(d, (size,)) for d, size in axes.source.sizes.items()}
        found = mean.background(axes, casts.observed.frame.units, sizes)
        assert found is not None
        return found

    def arranged(self, field: xr.Variable) -> xr.Variable:
        """A field in the result's order, NaN where it is not wanted or is under the sea floor."""
        if self.floor is not None:
            depth = self.vertical.depth
            floor = self.floor.chunk({d: field.chunksizes[d] for d in self.floor.dims})
            field = field.where(floor >= depth - 1e-6 * abs(depth))
        if not self.mask.all():
            field = field.where(self.mask)
        return field.transpose(..., *(d for d in self.order if d in field.dims))
