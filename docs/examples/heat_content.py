"""Monthly heat content of the upper 700 dbar in the Southern Ocean (50-70 E, 50-60 S), with its error.

The data are reference profiles of the International Argo Program, doi:10.17882/42182. They are in degrees
Celsius, so the heat is that above 0 C: their integral over pressure, times the specific heat over gravity.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xr_objmap as om

argo = xr.load_dataset(Path(os.environ["XR_OBJMAP_DATA"]) / "argo/argo_reference_southern_ocean.nc")

grid = om.grid(lon=(51, 69, 2), lat=(-59.5, -50.5, 1), pres=(0, 700, 25), time=("2009-01", "2011-12", "MS"))
model = {"modes": 5, "covariance": om.Exponential(), "mean": om.Trend(1, harmonics=1)}
field = argo.objmap.interpolate_profiles(grid, "temp", extend="15 dbar", **model)
heat = {"heat": om.Integral(z=(0, 700)) * 4.07e-3}  # GJ m-2 for each K dbar
series = argo.objmap.average(grid, dim=["lon", "lat"], derive=heat, covariance=field).compute()
draws = argo.objmap.simulate(grid, n=32, seed=0, covariance=field).temp.integrate("pres") * 4.07e-3
draws = draws.weighted(np.cos(np.radians(grid.lat))).mean(["lon", "lat"]).rename("heat content").compute()
draws.plot.line(x="time", color="0.8", linewidth=0.6, add_legend=False, figsize=(10, 4))
plt.errorbar(grid.time.values, series.heat.values, 1.96 * series.heat_error.values, fmt=".-")
plt.title("Heat to 700 dbar [GJ m$^{-2}$]: 95% error bars, and draws").figure.savefig("heat_content.png")
