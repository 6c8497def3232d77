"""A target as columns of water: where they stand, their depths, and which points are wanted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from . import output, stored
from .casts import Casts
from .contraction import rows_per_chunk
from .lazy import require_full_arrays
from .means import MeanModel
from .side import Overrides, Side
from .targets import read_mask
from .variables import Variables, require
from .vertical import Vertical, read_floor


@dataclass(frozen=True)
class Columns:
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
    ) -> "Columns":
        require_full_arrays("interpolate_profiles")
        side = Side(grid, coords)
        if isinstance(bathymetry, str) and not bathymetry.lstrip("+- ")[:1].isdigit():
            bathymetry = grid[require(side.variables, bathymetry, "in the target for bathymetry=")]
            side.scores["z"].pop(bathymetry.name, None)
        if casts.observed.side.has("lon") and casts.observed.side.has("lat"):
            side.take_as_degrees()
        vertical = Vertical.of(casts, side)
        across = {d for kind in side.scores if kind != "z" and side.has(kind) for d in side.dims(kind)}
        down = set(vertical.depth.dims) - across
        variables = {k: v for k, v in side.variables.items() if not str(k).startswith(stored.PREFIX)}
        vertical_names = {*side.scores["z"], *(k for k, v in variables.items() if down & set(v.dims))}
        level = {k: v.to_base_variable() for k, v in variables.items() if k not in vertical_names}
        flat = xr.Dataset(level).set_coords([k for k in level if k in grid.coords])

        dims = [d for d in grid.dims if d in across | down or any(d in c.dims for c in grid.coords.values())]
        order = next((list(v.dims) for v in variables.values() if set(v.dims) == set(dims)), dims)
        if isinstance(grid, xr.DataArray):
            order = list(grid.dims)
        if vertical.coords:
            times = set(side.dims("time")) if side.has("time") else set()
            place = int(len(order) > 1 and order[0] in times)
            order[place:place] = vertical.depth.dims
        kept = [k for k in variables if k in vertical_names and (k in grid.coords or k in side.scores["z"])]
        own = {k: variables[k] for k in kept if set(variables[k].dims) <= across | down}
        sizes = {**grid.sizes, **vertical.depth.sizes}
        gained = {
            d: size for d, size in casts.sizes.items() if d not in order and d in getattr(mask, "dims", ())
        }
        return cls(
            flat,
            vertical,
            output.labelled_coordinates({**own, **vertical.coords}, side, casts.observed.side),
            tuple(order),
            read_mask(mask, side, {**gained, **{d: sizes[d] for d in order}}),
            None if bathymetry is None else read_floor(bathymetry, casts, side, coords),
            coords,
        )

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
        depth, rows = self.vertical.depth, rows_per_chunk(like, None)
        chunks = {d: like.chunksizes.get(d, rows) for d in depth.dims}
        return replace(self.vertical, depth=depth.chunk(chunks)) if chunks else self.vertical

    def background(self, mean: MeanModel, casts: Casts, chunks: Mapping[Any, tuple[int, ...]]) -> xr.Variable:
        """A background field at every point."""
        side = Side(self.flat.assign_coords(self.coords), self.overrides)
        sizes = {d: chunks.get(d, (size,)) for d, size in side.source.sizes.items()}
        found = mean.background(side, casts.observed.frame.units, sizes)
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
