"""The call with no arguments, on withheld public data: ``python -m tests.benchmarks.automatic [case ...]``.

XR_OBJMAP_DATA names the folder of the data. ``--quick`` scores ``search="quick"``, and ``--summary`` prints
what was chosen. The search was developed on the `DEVELOPED` cases, and only checked on the `OTHERS`.
The case ``plain`` is of simulated fields.
"""

import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

import xr_objmap as om
from tests.verbs.dense import covariance, draw, plane

DATA = Path(os.environ.get("XR_OBJMAP_DATA", "."))
UNITS = {"lon": "degrees_east", "lat": "degrees_north", "pres": "dbar", "depth": "m"}


def split(values, withheld, **coords):
    """The known and the withheld rows, with nothing but their positions."""
    coords = {k: ("obs", np.asarray(v), {"units": UNITS[k]} if k in UNITS else {}) for k, v in coords.items()}
    ds = xr.Dataset({"v": ("obs", np.asarray(values, dtype=float))}, coords)
    present = np.isfinite(ds.v.values)
    withheld = np.asarray(withheld, dtype=bool)
    return ds.isel(obs=present & ~withheld), ds.isel(obs=present & withheld)


def argo(name, var="temp", remainder=0):
    rows = xr.load_dataset(DATA / "argo" / f"erddap_argo_{name}dbar.nc").to_dataframe()
    if f"{var}_qc" in rows:
        rows = rows[rows[f"{var}_qc"] == "1"]
    rows = rows.dropna(subset=[var, "longitude"]).sort_values("pres", kind="stable")
    rows = rows.drop_duplicates(["platform_number", "time"])
    withheld = rows.platform_number.astype(int) % 5 == remainder
    return split(rows[var], withheld, lon=rows.longitude, lat=rows.latitude, time=rows.time)


def altimetry():
    lon, lat, days, height = np.loadtxt(DATA / "altimetry" / "ADT_20140515_20140604.dat").T
    passes = np.append(0, np.cumsum(np.abs(np.diff(days)) > 0.01))
    dates = np.datetime64("1950-01-01") + (days * 86400e3).astype("m8[ms]")
    return split(height, passes % 5 == 0, lon=lon, lat=lat, time=dates)


def a03(var="CTDTMP", remainder=0):
    rows = pd.read_csv(DATA / "hydrography" / "a03_hy1.csv", skiprows=[0, 1, 2, 3, 4, 6], na_values=-999)[:-1]
    withheld = pd.factorize(rows.STNNBR)[0] % 5 == remainder
    return split(rows[var], withheld, lon=rows.LONGITUDE, lat=rows.LATITUDE, pres=rows.CTDPRS)


def calcofi(var="t_degc", quarter=3):
    rows = pd.read_csv(DATA / "hydrography" / "calcofi_bottle_2016.csv").query(f"quarter == {quarter}")
    withheld = rows.groupby(["lon", "lat"], sort=False).ngroup() % 5 == 0
    return split(rows[var], withheld, lon=rows.lon, lat=rows.lat, depth=rows.depth_m)


def pm10(months=(1, 2), remainder=0):
    rows = pd.read_csv(DATA / "benchmarks" / "pm10_germany_2005.csv", parse_dates=["date"])
    rows = rows[rows.date.dt.month.isin(months)]
    withheld = pd.factorize(rows.station)[0] % 4 == remainder
    return split(rows.pm10, withheld, lon=rows.lon, lat=rows.lat, time=rows.date)


def glorys(var="thetao", seed=0):
    field = xr.load_dataset(DATA / "model" / "small_glorys_region.nc")[var].squeeze()
    rows = field.sel(longitude=slice(35, 60), latitude=slice(-48, -33)).to_dataframe().reset_index()
    rows = rows.dropna(subset=var).sample(2500, random_state=seed)
    return split(rows[var], np.arange(2500) >= 500, lon=rows.longitude, lat=rows.latitude)


def global_argo():
    ds = xr.load_dataset(DATA / "global" / "argo2016_global.nc").sel(pres=100)
    jumps = np.hypot(np.diff(ds.lon), np.diff(ds.lat)) > 3
    runs = np.append(0, np.cumsum(jumps | (np.diff(ds.time) < np.timedelta64(0))))
    return split(ds.temp, runs % 5 == 0, lon=ds.lon, lat=ds.lat, time=ds.time)


def heaton():
    ds = xr.load_dataset(DATA / "benchmarks" / "heaton_satellite.nc")
    rows = ds.to_dataframe().reset_index()
    return split(rows.train.where(rows.is_test == 0, rows.truth), rows.is_test == 1, x=rows.lon, y=rows.lat)


def gauges(name, var):
    rows = pd.read_csv(DATA / "benchmarks" / f"{name}.csv")
    return split(rows[var], rows.is_train == 0, x=rows.x, y=rows.y)


def meuse():
    rows = pd.read_csv(DATA / "benchmarks" / "meuse.csv")
    return split(np.log(rows.zinc), rows.index % 3 == 0, x=rows.x, y=rows.y)


DEVELOPED = {
    "gulf_stream": partial(argo, "gulf_stream_0-20"),
    "labrador": partial(argo, "labrador_0-10"),
    "altimetry": altimetry,
    "a03": a03,
    "pm10": pm10,
    "glorys": glorys,
    "global_argo": global_argo,
    "heaton": heaton,
    "sic97": partial(gauges, "sic97", "rainfall"),
}
OTHERS = {
    "atlantic_salinity": partial(argo, "northeast_atlantic_0-10", "psal", 1),
    "a03_oxygen": partial(a03, "OXYGEN", 2),
    "calcofi": calcofi,
    "pm10_summer": partial(pm10, (7, 8), 1),
    "glorys_height": partial(glorys, "zos", 1),
    "sic2004": partial(gauges, "sic2004", "routine"),
    "sic2004_release": partial(gauges, "sic2004", "joker"),
    "meuse": meuse,
}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def report(name, search, summary):
    known, withheld = (DEVELOPED | OTHERS)[name]()
    start = time.process_time()
    fitted = known.objmap.fit_covariance("v", search=search)
    seconds = time.process_time() - start
    if summary:
        print(fitted.objmap.summary(), flush=True)
    if withheld.v.size > 5000:
        withheld = withheld.isel(obs=slice(None, None, withheld.v.size // 3000))
    mapped = fitted.objmap.interpolate(withheld.drop_vars("v"), include_noise=True).compute()
    misfit = withheld.v.values - mapped.v.values
    z = misfit / mapped.v_error.values
    crps = np.mean(mapped.v_error.values * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    print(
        f"{name}: RMSE {rms(misfit):.4g}, CRPS {crps:.4g}, rms z {rms(z):.2f}, fit {seconds:.1f} s",
        flush=True,
    )
    for depth in withheld.coords.keys() & {"pres", "depth"}:
        print(
            "  by quartile of depth:",
            pd.Series(z).groupby(pd.qcut(withheld[depth].values, 4, False)).agg(rms).round(2).tolist(),
        )
    if name == "global_argo":
        print(
            "  by 20 degrees:",
            pd.Series(z).groupby(withheld.lat.values // 20 * 20).agg(rms).round(2).to_dict(),
        )


def plain_fields(count=300):
    """How often a field of one plain term gets no more than that, and what is lost to the true model."""
    simple = []
    losses = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        family, length = ((om.Exponential, 150), (om.Markov, 70), (om.Gaussian, 130))[seed % 3]
        points = random.uniform(0, 1000, (2 * count, 2))
        matrix = covariance(points, points, family, length) + 0.05 * np.eye(2 * count)
        ds = plane(points, v=draw(matrix, random))
        fitted = ds.isel(obs=slice(count)).objmap.fit_covariance()
        model = fitted.objmap.covariance()
        signal = model.terms[0]
        extras = signal.aspect != 1 or signal.scale is not None or hasattr(model, "mean")
        simple.append(len(model.terms) == 2 and not extras)
        ours, true = (
            float(fitted.objmap.validate(ds.isel(obs=slice(count, None)), covariance=one).crps)
            for one in (model, family(1.0, length) + om.Noise(0.05))
        )
        losses.append(ours / true - 1)
    print(f"{sum(simple)} of {len(simple)} stay plain; CRPS {np.mean(losses):.1%} above the truth's")


if __name__ == "__main__":
    warnings.showwarning = lambda message, *_, **__: print("  warning:", str(message)[:100])
    dask.config.set(scheduler="synchronous", num_workers=1)
    for case in [name for name in sys.argv[1:] if not name.startswith("--")] or DEVELOPED | OTHERS:
        if case == "plain":
            plain_fields()
            continue
        report(case, "quick" if "--quick" in sys.argv else "full", "--summary" in sys.argv)
