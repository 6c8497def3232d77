"""A seasonal climatology of temperature off California, written as a CF climatology that `mean=` reads.

The bottles are those of CalCOFI's four cruises of 2016. The relief is NOAA's ETOPO1, and the shore its GLOBE.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import xr_objmap as om

data = Path(os.environ["XR_OBJMAP_DATA"])
box = {"lon": slice(-127, -116), "lat": slice(29, 39)}
relief = xr.load_dataset(data / "model/topo_180W_180E_90S_90N_30min_netcdf.nc").Band1.sel(box)
sea = xr.load_dataset(data / "coasts/globe_sea_mask_2.5min.nc").sea.sel(box)
casts = pd.read_csv(data / "hydrography/calcofi_bottle_2016.csv", parse_dates=["date"]).to_xarray()

grid = om.grid(lon=(-124.5, -117, 0.1), lat=(30, 35.5, 0.1), depth=[0, 10, 20, 30, 50, 75, 100, 200, 500])
casts["temp"] = casts.t_degc.assign_attrs(long_name="temperature", units="degC")
year = casts.objmap.interpolate_profiles(grid, "temp", batch="quarter", coast=sea, bathymetry=relief).load()
cf = {"standard_name": "time", "units": "days since 2016-01-01", "units_metadata": "leap_seconds: none"}
time = xr.Variable("time", [45, 136, 228, 320], cf | {"climatology": "span"})
span = xr.Variable(("time", "nv"), [[0, 91], [91, 182], [182, 274], [274, 366]])
year.temp.attrs["cell_methods"] = "time: mean within years time: mean over years"
year.rename(quarter="time").assign(time=time, span=span).to_netcdf("climatology.nc")
year.temp.sel(depth=50).plot(col="quarter", col_wrap=2, aspect=1.2, subplot_kws={"fc": "0.8"})
plt.suptitle("Temperature at 50 m in 2016", y=1.02).figure.savefig("climatology.png", bbox_inches="tight")
