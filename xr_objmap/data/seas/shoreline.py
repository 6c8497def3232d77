"""The global shoreline (GSHHG; Wessel and Smith 1996), as the package roaring-landmask holds it."""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from ...exceptions import ObjmapError
from ...kernels.coast import Sea
from ...numerics.arrays import Bools, Floats
from ...numerics.geometry import longitude_span, wrap
from ...numerics.water import Raster

#: In degrees: the shoreline's own cells, and the least sea that is taken round the observations.
_FINEST = 1 / 240
_MARGIN = 4.0
#: About the most cells that are sampled from it.
_CELLS = 6e6


@cache
def _land() -> Any:
    try:
        import roaring_landmask
    except ImportError:
        raise ObjmapError(
            "coast=True needs the global shoreline. Install it with pip install 'xr_objmap[coast]', or give "
            "a mask or a bathymetry as coast=."
        ) from None
    return roaring_landmask.RoaringMask.new(roaring_landmask.LandmaskProvider.Gshhg)


def is_sea(lon: Floats, lat: Floats) -> Bools:
    """Lakes are land."""
    lon, lat = np.broadcast_arrays(np.nan_to_num(lon), np.nan_to_num(lat))
    land = _land().contains_many(
        wrap(lon.ravel().astype(float)), lat.ravel().clip(-89.99, 89.99).astype(float)
    )
    return ~land.reshape(lon.shape)  # type: ignore[no-any-return]


def sea_around(points: Floats) -> Sea:
    """A mask of the sea round some positions, as fine as its size allows."""
    centre, width = longitude_span(points[:, 0])
    south = points[:, 1].min()
    north = points[:, 1].max()
    margin = 2 ** np.ceil(np.log2(max(_MARGIN, max(width, north - south) / 2)))
    low = np.floor(np.array([centre - width / 2, south]) / margin - 1) * margin
    high = np.ceil(np.array([centre + width / 2, north]) / margin + 1) * margin
    if high[0] - low[0] > 300:
        low[0] = -180.0
        high[0] = 180.0
    return _sampled(low[0], high[0], max(low[1], -90.0), min(high[1], 90.0))


@lru_cache(maxsize=2)
def _sampled(west: float, east: float, south: float, north: float) -> Sea:
    step = max(_FINEST, ((east - west) * (north - south) / _CELLS) ** 0.5)
    lon, lat = (
        np.linspace(low, high, 2 * round((high - low) / step) + 1)[1::2]
        for low, high in ((west, east), (south, north))
    )
    water: Any = np.array([is_sea(lon, parallel) for parallel in lat])
    return Sea(Raster(lon, lat, sphere=True, cyclic=east - west == 360), water)
