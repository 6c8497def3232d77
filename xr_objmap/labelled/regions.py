"""A part of a reconstruction's target, given as weights or as a selection."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..problems import ObjmapError, listed
from .records import aligned

Region = xr.DataArray | Mapping[Hashable, Any] | None


def read_region(region: Region, cells: xr.DataArray) -> xr.Variable:
    """The weight of each cell, zero outside the region."""
    if isinstance(region, Mapping):
        region = _selected(cells, region)
    elif region is None:
        region = xr.DataArray(1.0)
    elif isinstance(region, np.ndarray) and region.shape == cells.shape:
        region = xr.DataArray(region, dims=cells.dims)
    if not isinstance(region, xr.DataArray) or not set(region.dims) <= set(cells.dims):
        raise ObjmapError(
            f"A region is a DataArray on the target's dimensions, {listed(cells.dims)}, that is true "
            "inside, or a mapping such as {'lat': slice(-5, 5)}."
        )
    weights: xr.Variable = aligned(region.astype(float), cells, "The region").variable.fillna(0.0)
    return weights


def _selected(cells: xr.DataArray, selection: Mapping[Hashable, Any]) -> xr.DataArray:
    """True where the coordinates have the given values, or lie within a slice that runs either way."""
    inside = xr.DataArray(True)
    for name, wanted in selection.items():
        if name not in cells.coords and name not in cells.dims:
            raise ObjmapError(f"The region names {name!r}, but the target has {listed(cells.coords)}.")
        values = cells[name]
        if isinstance(wanted, slice):
            low = values.min().item() if wanted.start is None else wanted.start
            high = values.max().item() if wanted.stop is None else wanted.stop
            low, high = (low, high) if None in (wanted.start, wanted.stop) else sorted((low, high))
            inside = inside & (values >= low) & (values <= high)
        else:
            inside = inside & values.isin(wanted)
    return inside
