"""Ice fraction from points in longitude and latitude, on a polar stereographic grid.

The points are 600 cells of a forecast by the Norwegian Meteorological Institute, whose other cells check the
map. XR_OBJMAP_DATA names the folder of public data. It needs the extra "projections".
"""

import os
from pathlib import Path

import xarray as xr

import xr_objmap as om

path = Path(os.environ["XR_OBJMAP_DATA"]) / "model" / "Arctic20_1to5Feb_2016.nc"
forecast = xr.load_dataset(path).isel(time=0, drop=True)

cells = forecast.aice.clip(0, 1).to_dataframe().dropna().sample(600, random_state=0)
points = cells.reset_index(drop=True).to_xarray()  # longitude, latitude and aice
grid = xr.Dataset(coords={name: forecast[name].variable for name in ("X", "Y", "polar_stereographic")})
sea = forecast.mask.values == 1
ice = points.objmap.interpolate(grid, om.Field("aice", bounds=(0, 1)), mask=sea).compute()
ice.objmap.plot.map(cmap="Blues_r", vmin=0, vmax=1).savefig("sea_ice.png", dpi=90)
