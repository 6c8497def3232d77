"""A day's sea level and currents in the western Mediterranean from altimeter passes, with the coast.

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
passes = passes.isel(index=passes.lon < 9)
grid = om.grid(lon=(-5.5, 8, 0.15), lat=(35, 43.25, 0.15), time="2014-05-25")
model = om.Markov(std="6.3 cm", length={"horizontal": "40 km", "time": "10 days"}) + om.Noise(std="1.5 cm")
day = passes.objmap.interpolate(grid, om.Currents(height="adt"), covariance=model, coast=True).compute()
day.objmap.plot.map().savefig("sea_level.png", dpi=90)
