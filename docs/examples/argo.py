"""Monthly maps of near-surface temperature from an ERDDAP Argo file, for its last whole year.

The model is chosen without every fifth float, checked on those, and then used for all of them.

Usage: python docs/examples/argo.py FILE.nc [OUTPUT_FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xr_objmap as om


def shallowest_good(path):
    """One row for each profile: its shallowest level with good flags."""
    ds = xr.load_dataset(path).objmap.select_good("temp", keep=[1, 2])
    ds = ds.dropna("row", subset=["temp", "pres"]).sortby("pres")
    profiles = ds[["platform_number", "cycle_number", "direction"]].to_dataframe()
    return ds.isel(row=~profiles.duplicated().values)[
        ["temp", "longitude", "latitude", "time", "platform_number"]
    ]


def main(path, folder="."):
    obs = shallowest_good(path)
    withheld = obs.platform_number.astype(int).values % 5 == 0
    fitted = obs.isel(row=~withheld).objmap.fit_covariance("temp")
    print(fitted.objmap.summary())
    test = obs.isel(row=withheld)
    predicted = fitted.objmap.interpolate(test, include_noise=True).compute()
    misfit = test.temp - predicted.temp
    rms = float(np.sqrt((misfit**2).mean()))
    covered = float((abs(misfit) < 1.96 * predicted.temp_error).mean())
    print(f"{obs.sizes['row']} profiles. Withheld floats: rms {rms:.2f} K, {covered:.1%} within 1.96 errors")

    year = int(obs.time.dt.year.max()) - 1
    grid = om.grid(
        lon=(np.floor(obs.longitude.min().item()), np.ceil(obs.longitude.max().item()), 0.25),
        lat=(np.floor(obs.latitude.min().item()), np.ceil(obs.latitude.max().item()), 0.25),
        time=(f"{year}-01", f"{year}-12", "MS"),
    )
    grid["time"] = grid.time.copy(data=grid.time.values + np.timedelta64(14, "D"))
    mapped = obs.objmap.interpolate(grid, "temp", covariance=fitted).compute()
    mapped.to_netcdf(Path(folder) / "argo_temperature.nc")

    best = mapped.isel(time=int(mapped.temp_error.mean(["lon", "lat"]).argmin("time")))
    that_month = obs.isel(row=abs(obs.time - best.time).values < np.timedelta64(15, "D"))
    best.objmap.plot.map(data=that_month).savefig(Path(folder) / "argo_temperature.png", dpi=110)
    print(f"Wrote argo_temperature.nc and argo_temperature.png in {Path(folder).resolve()}")
    return rms, covered


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:3])
