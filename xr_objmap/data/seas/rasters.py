"""The horizontal grid of a field, in the observations' coordinates."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ...cf.axes import Axes
from ...cf.coordinates import Coordinate
from ...exceptions import ObjmapError, listed
from ...numerics.arrays import Floats, Ints
from ...numerics.geometry import longitude_span, wrap
from ...numerics.water import Raster


def read_raster(
    field: xr.DataArray, own: Axes, like: Sequence[Coordinate], what: str
) -> tuple[Raster, dict[Hashable, Ints | slice]]:
    """The grid of a field with its `own` axes, and the indexer that puts the field in its order."""
    sphere = like[0].kind == "lon"
    own = own.in_degrees() if sphere else own
    if not all(own.has(axis.kind) for axis in like):
        raise ObjmapError(
            f"{what} needs coordinates that match the observations' {listed(axis.name for axis in like)}, "
            f"but has {listed(field.coords) or 'none'}. Give it those, with assign_coords."
        )
    x, y = (own[axis.kind].like(axis).values for axis in like)
    dims = tuple(dict.fromkeys((*y.dims, *x.dims)))
    others = [d for d in field.dims if d not in dims and field.sizes[d] > 1]
    if len(dims) != 2 or min(field.sizes[d] for d in dims) < 2 or others:
        raise ObjmapError(
            f"{what} must be on a horizontal grid of at least 2 by 2 cells, but has the dimensions "
            f"{dict(field.sizes)}. Select one value along any others, as with isel."
        )
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ObjmapError(f"{what} has cells with no position. Fill in its coordinates, on land too.")
    if x.ndim == 2 or y.ndim == 2:
        sizes = {d: field.sizes[d] for d in dims}
        raster = Raster(x.set_dims(sizes).values, y.set_dims(sizes).values, sphere)
        first, second, last = (
            raster.cartesian(np.array([np.arange(len(raster.y)), np.full(len(raster.y), column)]))
            for column in (0, 1, raster.shape[1] - 1)
        )
        seam, step = (np.median(np.linalg.norm(other - first, axis=1)) for other in (last, second))
        closed = raster.shape[1] > 3 and bool(seam < 1.5 * step)
        return Raster(raster.x, raster.y, sphere, closed), dict.fromkeys(dims, slice(None))
    east = wrap(x.values, longitude_span(x.values)[0]) if sphere else x.values
    east, columns = np.unique(east, return_index=True)
    north, rows = np.unique(y.values, return_index=True)
    closed = sphere and bool(360.0 - np.ptp(east) <= 1.5 * np.diff(east).max())
    if closed:  # every gap is as wide as any other, so the first column is chosen and not found
        east, columns = np.unique(wrap(x.values).round(9), return_index=True)
    return Raster(east, north, sphere, closed), {dims[0]: rows, dims[1]: columns}


def on_raster(field: xr.DataArray, indexer: dict[Hashable, Ints | slice]) -> Floats:
    """A field's values by row and column."""
    variable = field.variable.squeeze([d for d in field.dims if d not in indexer])
    return np.ascontiguousarray(variable.transpose(*indexer).isel(indexer).values)
