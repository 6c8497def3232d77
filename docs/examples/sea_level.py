"""Daily Mediterranean sea level and geostrophic currents from altimeter passes, with the coast.

Data: SSALTO/DUACS by CLS and CNES, distributed by AVISO and the E.U. Copernicus Marine Service.
XR_OBJMAP_DATA names the folder of public data. The shoreline needs the extra "coast".
"""

import os
from pathlib import Path

import pandas as pd

import xr_objmap as om

path = Path(os.environ["XR_OBJMAP_DATA"]) / "altimetry" / "ADT_20140515_20140604.dat"
passes = pd.read_csv(path, sep=r"\s+", names=["lon", "lat", "time", "adt"]).to_xarray()

passes.time.attrs = {"units": "days since 1950-01-01"}
passes.adt.attrs = {"units": "m", "long_name": "absolute dynamic topography"}
grid = om.grid(lon=(-5.5, 36.5, 0.125), lat=(30, 46, 0.125), time=("2014-05-20", "2014-05-29", "D"))
fitted = passes.objmap.fit_covariance(om.Currents(height="adt"), om.Markov(), grid=grid, coast=True)
daily = fitted.objmap.interpolate(grid, chunks={"time": 1})
day = daily.sel(time="2014-05-25").compute()
day.objmap.plot.map().savefig("sea_level.png", dpi=90)
