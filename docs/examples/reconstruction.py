"""Tropical Pacific temperature from rainfall, trained on 1982-2000 and tested on 2001-2010.

Reads two files from the folder of public data that XR_OBJMAP_DATA names: NOAA's optimum-interpolation SST
(Reynolds et al. 2007), and precipitation on a 20 degree grid from the tests of Niclas Rieger's xmca.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xr_objmap  # noqa: F401

folder = Path(os.environ["XR_OBJMAP_DATA"]) / "climate"
rain = xr.load_dataset(folder / "coarse_global_prcp.nc").sel(lat=slice(21, -21))
sst = xr.load_dataset(folder / "oisst_tropical_pacific_1982-2010.nc").sst
sst = sst.where(sst != 0)  # land
taught = sst.sel(time=slice("1982", "2000"))

model = rain.objmap.fit_reconstruction(taught, climatology="month")
estimate = model.predict(rain)
nino = {"lat": slice(5, -5), "lon": slice(190, 240)}
gauges = model.design(5, nino)
print(model, model.skill(rain, sst.sel(time=slice("2001", "2010"))), gauges, sep="\n")


def index(field):
    anomalies = field.groupby("time.month") - taught.groupby("time.month").mean()
    return anomalies.sel(nino).mean(["lat", "lon"])


figure, (series, chart) = plt.subplots(2, 1, figsize=(8, 5.4), layout="constrained")
series.axvspan(taught.time.values[0], taught.time.values[-1], color="0.92", label="training")
index(sst).plot(ax=series, color="0.15", linewidth=1, label="observed")
index(estimate.sst).plot(ax=series, color="C3", linewidth=1, label="from rainfall")
series.set(title="Niño-3.4 index", ylim=(-2.6, 4), xlabel="", ylabel="anomaly [K]")
series.legend(ncols=3, loc="upper right", fontsize="small")
estimate.sst_error.isel(time=0).plot(ax=chart, cmap="magma_r", cbar_kwargs={"label": "standard error [K]"})
chart.set(title="Expected error, and the five best rainfall cells for Niño-3.4", facecolor="0.8")
chart.set(xlabel="longitude [°E]", ylabel="latitude [°N]", xlim=(120, 292), ylim=(-25, 25))
for rank, lon, lat in zip(gauges["rank"].values, gauges.lon.values % 360, gauges.lat.values, strict=True):
    chart.annotate(
        rank, (lon, lat), ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "white"}
    )
figure.savefig("reconstruction.png", dpi=80)
