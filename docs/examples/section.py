"""Temperature, salinity and oxygen along WOCE section A03, from its bottle file.

Data: WOCE and CCHDO; chief scientist V. Tereschenkov. XR_OBJMAP_DATA names the folder of public data.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import xr_objmap as om

path = Path(os.environ["XR_OBJMAP_DATA"]) / "hydrography" / "a03_hy1.csv"
bottles = pd.read_csv(path, header=5, skiprows=[6], na_values=-999).iloc[:-1].to_xarray()

for name, units in {"CTDPRS": "dbar", "CTDTMP": "degC", "SALNTY": "PSS-78", "OXYGEN": "umol/kg"}.items():
    bottles[name].attrs["units"] = units
stations = bottles[["LONGITUDE", "LATITUDE", "DEPTH"]].groupby(bottles.STNNBR).max()
target = stations.merge(om.grid(pressure=("0 dbar", "5800 dbar", "40 dbar")))
good = bottles.objmap.select_good()
figure, rows = plt.subplots(3, 2, figsize=(13, 9), sharex=True, sharey=True, layout="constrained")
for name, axes in zip(["CTDTMP", "SALNTY", "OXYGEN"], rows, strict=True):
    section = good.objmap.interpolate(target, name, axes=["x", "y", "z"], bathymetry=stations.DEPTH)
    section.objmap.plot.map(ax=axes, contours=6, robust=True)
figure.savefig("section.png", dpi=80)
