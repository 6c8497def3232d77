"""Public data, split into known and withheld rows that have nothing but their positions.

XR_OBJMAP_DATA names their folder. The automatic model was developed on `PICKED` and `DEVELOPED`. Nothing in
it was tuned to `UNSEEN`.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

DATA = Path(os.environ.get("XR_OBJMAP_DATA", "."))
UNITS = {"lon": "degrees_east", "lat": "degrees_north", "pres": "dbar", "depth": "m"}


def split(values, withheld, **coords):
    """The known and the withheld rows."""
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


def southern_ocean(var, pressure, remainder):
    ds = xr.load_dataset(DATA / "argo" / "argo_reference_southern_ocean.nc")
    apart = abs(ds.pres - pressure).fillna(np.inf)
    values = ds[var].isel(level=apart.argmin("level")).where(apart.min("level") < 0.1 * pressure)
    dates = pd.to_datetime((ds.dates.values // 1e6).astype(int).astype(str), format="%Y%m%d")
    floats = pd.factorize(pd.Series(ds.source.values).astype(str).str.split("_").str[0])[0]
    return split(values, floats % 5 == remainder, lon=ds.long, lat=ds.lat, time=dates)


def global_argo(pressure=100, remainder=0):
    ds = xr.load_dataset(DATA / "global" / "argo2016_global.nc").sel(pres=pressure)
    jumps = np.hypot(np.diff(ds.lon), np.diff(ds.lat)) > 3
    runs = np.append(0, np.cumsum(jumps | (np.diff(ds.time) < np.timedelta64(0))))
    return split(ds.temp, runs % 5 == remainder, lon=ds.lon, lat=ds.lat, time=ds.time)


def altimetry(remainder=0, west=-180, east=180):
    lon, lat, days, height = np.loadtxt(DATA / "altimetry" / "ADT_20140515_20140604.dat").T
    passes = np.append(0, np.cumsum(np.abs(np.diff(days)) > 0.01))
    dates = np.datetime64("1950-01-01") + (days * 86400e3).astype("m8[ms]")
    height = np.where((west < lon) & (lon < east), height, np.nan)
    return split(height, passes % 5 == remainder, lon=lon, lat=lat, time=dates)


def winds():
    ds = xr.load_dataset(DATA / "global" / "jason3_windspeed.nc")
    hours = (ds.time - ds.time.min()) // np.timedelta64(1, "h")
    return split(ds.windspeed, hours % 5 == 0, lon=ds.lon, lat=ds.lat, time=ds.time)


def a03(var="CTDTMP", remainder=0):
    rows = pd.read_csv(DATA / "hydrography" / "a03_hy1.csv", skiprows=[0, 1, 2, 3, 4, 6], na_values=-999)[:-1]
    withheld = pd.factorize(rows.STNNBR)[0] % 5 == remainder
    return split(rows[var], withheld, lon=rows.LONGITUDE, lat=rows.LATITUDE, pres=rows.CTDPRS)


def calcofi(var="t_degc", quarter=3, remainder=0):
    rows = pd.read_csv(DATA / "hydrography" / "calcofi_bottle_2016.csv").query(f"quarter == {quarter}")
    withheld = rows.groupby(["lon", "lat"], sort=False).ngroup() % 5 == remainder
    return split(rows[var], withheld, lon=rows.lon, lat=rows.lat, depth=rows.depth_m)


def west_coast(var, remainder):
    rows = pd.read_csv(DATA / "hydrography" / "WCOA2013_hy1.csv", skiprows=31, na_values=-999)
    withheld = pd.factorize(rows.STNNBR)[0] % 5 == remainder
    return split(rows[var], withheld, lon=rows.LONGITUDE, lat=rows.LATITUDE, pres=rows.CTDPRS)


def adcp(var):
    ds = xr.load_dataset(DATA / "velocity" / "gocd_v3_sadcp.nc").isel(z=slice(0, 60, 5))
    ds["spell"] = ("time", np.arange(ds.time.size) // 4)
    rows = ds[[var, "longitude", "latitude", "depth", "spell"]].to_dataframe()
    return split(rows[var], rows.spell % 5 == 0, lon=rows.longitude, lat=rows.latitude, depth=rows.depth)


def pm10(months=(1, 2), remainder=0):
    rows = pd.read_csv(DATA / "benchmarks" / "pm10_germany_2005.csv", parse_dates=["date"])
    rows = rows[rows.date.dt.month.isin(months)]
    withheld = pd.factorize(rows.station)[0] % 4 == remainder
    return split(rows.pm10, withheld, lon=rows.lon, lat=rows.lat, time=rows.date)


def cells(field, count, seed, **names):
    """So many random cells of a field, and 2,000 others. `names` has the field's name for each axis."""
    rows = field.to_dataframe(name="v").reset_index().dropna(subset="v")
    rows = rows.sample(count + 2000, random_state=seed)
    return split(rows.v, np.arange(len(rows)) >= count, **{k: rows[name] for k, name in names.items()})


def glorys(var="thetao", seed=0):
    field = xr.load_dataset(DATA / "model" / "small_glorys_region.nc")[var].squeeze()
    box = field.sel(longitude=slice(35, 60), latitude=slice(-48, -33))
    return cells(box, 500, seed, lon="longitude", lat="latitude")


def arctic(var):
    field = xr.load_dataset(DATA / "model" / "Arctic20_1to5Feb_2016.nc")[var].isel(time=0, depth=0)
    return cells(field, 400, 0, x="X", y="Y")


def pacific():
    sst = xr.load_dataset(DATA / "climate" / "oisst_tropical_pacific_1982-2010.nc").sst
    return cells(sst.where(sst > 0).isel(time=slice(120)), 2000, 0, lon="lon", lat="lat", time="time")


def mediterranean():
    height = xr.load_dataset(DATA / "altimetry" / "dt_med_allsat_phy_l4_2005T2.nc").adt
    return cells(height.sel(longitude=slice(0, 10)), 1500, 0, lon="longitude", lat="latitude", time="time")


def chesapeake():
    field = xr.load_dataset(DATA / "coasts" / "chesapeake_cbofs_salinity_20220904.nc").salinity
    return cells(field, 400, 0, lon="lon", lat="lat")


def heaton(name="satellite"):
    rows = xr.load_dataset(DATA / "benchmarks" / f"heaton_{name}.nc").to_dataframe().reset_index()
    return split(rows.train.where(rows.is_test == 0, rows.truth), rows.is_test == 1, x=rows.lon, y=rows.lat)


def gauges(name, var, seed=None):
    rows = pd.read_csv(DATA / "benchmarks" / f"{name}.csv")
    withheld = rows.is_train.values == 0
    if seed is not None:
        withheld = np.random.default_rng(seed).permutation(withheld)
    return split(rows[var], withheld, x=rows.x, y=rows.y)


def meuse(var="zinc", remainder=0):
    rows = pd.read_csv(DATA / "benchmarks" / "meuse.csv")
    return split(np.log(rows[var]), rows.index % 3 == remainder, x=rows.x, y=rows.y)


def table(name, var):
    rows = pd.read_csv(DATA / "coasts" / f"{name}.csv")
    return split(
        rows[var], np.random.default_rng(0).uniform(size=len(rows)) < 0.3, lon=rows.lon, lat=rows.lat
    )


#: The cases for which a model was picked from a few named ones, with its CRPS.
PICKED = {
    "gulf_stream": (partial(argo, "gulf_stream_0-20"), 1.231),
    "labrador": (partial(argo, "labrador_0-10"), 0.283),
    "altimetry": (altimetry, 0.0150),
    "a03": (a03, 0.181),
    "pm10": (pm10, 3.81),
    "glorys": (glorys, 0.369),
    "global_argo": (global_argo, 0.644),
    "heaton": (heaton, 0.699),
    "sic97": (partial(gauges, "sic97", "rainfall"), 28.2),
}
DEVELOPED = {
    "atlantic_salinity": partial(argo, "northeast_atlantic_0-10", "psal", 1),
    "gulf_stream_salinity": partial(argo, "gulf_stream_0-20", "psal", 2),
    "southern_ocean": partial(southern_ocean, "temp", 200, 0),
    "a03_oxygen": partial(a03, "OXYGEN", 2),
    "a03_salinity": partial(a03, "SALNTY", 1),
    "calcofi": calcofi,
    "calcofi_salinity": partial(calcofi, "salinity", 1, 1),
    "west_coast": partial(west_coast, "CTDTMP", 0),
    "adcp": partial(adcp, "u"),
    "pm10_summer": partial(pm10, (7, 8), 1),
    "pm10_spring": partial(pm10, (3, 4), 2),
    "glorys_height": partial(glorys, "zos", 1),
    "glorys_salinity": partial(glorys, "so", 2),
    "arctic": partial(arctic, "temperature"),
    "pacific": pacific,
    "winds": winds,
    "sic2004": partial(gauges, "sic2004", "routine"),
    "sic2004_release": partial(gauges, "sic2004", "joker"),
    "sic97_shuffled": partial(gauges, "sic97", "rainfall", 1),
    "meuse": meuse,
    "aral": partial(table, "aral_chlorophyll", "chl"),
}
UNSEEN = {
    "atlantic": partial(argo, "northeast_atlantic_0-10", "temp", 3),
    "labrador_salinity": partial(argo, "labrador_0-10", "psal", 2),
    "southern_salinity": partial(southern_ocean, "sal", 50, 1),
    "global_200": partial(global_argo, 200, 2),
    "altimetry_east": partial(altimetry, 3, 15),
    "a03_silicate": partial(a03, "SILCAT", 3),
    "calcofi_spring": partial(calcofi, "t_degc", 2, 2),
    "calcofi_oxygen": partial(calcofi, "o2sat", 4, 3),
    "west_coast_oxygen": partial(west_coast, "OXYGEN", 2),
    "pm10_autumn": partial(pm10, (10, 11), 3),
    "glorys_mixed_layer": partial(glorys, "mlotst", 3),
    "glorys_current": partial(glorys, "uo", 4),
    "arctic_salinity": partial(arctic, "salinity"),
    "mediterranean": mediterranean,
    "chesapeake": chesapeake,
    "heaton_simulated": partial(heaton, "simulated"),
    "meuse_copper": partial(meuse, "copper", 1),
    "black_sea": partial(table, "blacksea_mld", "mld"),
}
CASES = {name: load for name, (load, _) in PICKED.items()} | DEVELOPED | UNSEEN
