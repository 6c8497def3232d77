"""Eight jobs on real data, beside the first release: ``python -m tests.benchmarks.jobs [job ...]``.

`XR_OBJMAP_DATA` must name the folder of public data. The release is taken from git, and needs about twenty
minutes of a core for all eight. ``--alone`` leaves it out. Each job runs in a process of its own, after a
small map that loads the libraries, and is timed from the call to the computed estimate and error.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xr_objmap as om

RELEASE = "8bb45d9"
#: Two maps that are each within the tolerance of the global solve are within twice that of each other.
AGREED = 0.04
#: Where the model is fitted too, the two searches stop at slightly different parameters.
AGREED_FITTED = 0.15


def path(name):
    return Path(os.environ["XR_OBJMAP_DATA"]) / name


def table(coords, **variables):
    """Rows, from ``name=(values, units)``."""
    columns = {k: ("obs", np.asarray(values), {"units": units}) for k, (values, units) in variables.items()}
    return xr.Dataset(columns, {name: ("obs", np.asarray(values)) for name, values in coords.items()})


def steps(first, last, step):
    return np.arange(first, last + step / 2, step)


def days(first, count):
    return pd.date_range(first, periods=count).values


def radar_fit():
    rows = pd.read_csv(path("velocity/radials.csv"))
    place = {"lon": rows.longitude, "lat": rows.latitude}
    ds = table(place, radial=(rows.radial_velocity_cm_s, "cm/s"), heading=(rows.direction_deg, "degree"))
    grid = xr.Dataset(coords={"lat": steps(36.4, 37.1, 0.02), "lon": steps(-122.6, -121.8, 0.02)})
    currents = om.Currents(radial="radial", direction="heading", divergent=True)
    return ds, grid, {"var": currents, "covariance": om.Markov()}


def radar_map():
    rows = pd.read_csv(path("velocity/catalan_radials.csv")).query("PRIM < 4")
    totals = pd.read_csv(path("velocity/catalan_totals.csv"))
    ds = table(
        {"lon": rows.LOND, "lat": rows.LATD}, radial=(rows.VELO, "cm/s"), heading=(rows.HEAD, "degree")
    )
    currents = om.Currents(radial="radial", direction="heading", divergent=om.Markov(2e7, "50 km"))
    model = om.Markov(1.7e7, "40 km") + om.Noise(std="6 cm/s")
    return ds, table({"lon": totals.LOND, "lat": totals.LATD}), {"var": currents, "covariance": model}


def passes(first, count, noise):
    lon, lat, day, adt = np.loadtxt(path("altimetry/ADT_20140515_20140604.dat")).T
    when = np.datetime64("1950-01-01", "ns") + (day * 86400e9).astype("timedelta64[ns]")
    track = np.cumsum(np.abs(np.diff(day, prepend=day[0])) > 0.01)
    ds = table({"lon": lon, "lat": lat, "time": when, "track": track}, adt=(adt, "m"))
    with xr.open_dataset(path("altimetry/dt_med_allsat_phy_l4_2005T2.nc")) as product:
        sea = product.adt.isel(time=0, drop=True).notnull().load()
    grid = xr.Dataset(coords={"time": days(first, count), **sea.coords})
    signal = om.Markov(std="6.3 cm", length={"horizontal": "40 km", "time": "10 days"})
    return ds, grid, {"var": om.Currents(height="adt"), "covariance": signal + noise, "mask": sea}


def sea_level():
    return passes("2014-05-20T12", 10, om.Noise(std="1.5 cm"))


def track_errors():
    noise = om.Noise(std="1.5 cm", by="track", length="170 km") + om.Noise(std="0.5 cm")
    return passes("2014-05-24T12", 2, noise)


def adcp():
    with xr.open_dataset(path("velocity/gocd_v3_sadcp.nc")) as file:
        u, lon, lat, depth = (
            one.values.ravel() for one in xr.broadcast(file.u, file.longitude, file.latitude, file.depth)
        )
    ds = table({"lon": lon, "lat": lat}, u=(u, "m/s"), depth=(depth, "m")).set_coords("depth")
    levels = ("depth", steps(50, 650, 100), {"units": "m"})
    grid = xr.Dataset(coords={"depth": levels, "lat": steps(-14, 21, 0.5), "lon": steps(-177, -158, 0.5)})
    model = om.Markov(std="20 cm/s", length={"horizontal": "80 km", "z": "60 m"}) + om.Noise(std="4 cm/s")
    return ds, grid, {"var": "u", "covariance": model}


def deep_casts():
    with xr.open_dataset(path("argo/argo_reference_southern_ocean.nc")) as file:
        casts = file.isel(profile=slice(None, None, 4))
        temp, lon, lat, pres = (
            one.values.ravel() for one in xr.broadcast(casts.temp, casts.long, casts.lat, casts.pres)
        )
    ds = table({"lon": lon, "lat": lat}, temp=(temp, "degC"), pres=(pres, "dbar")).set_coords("pres")
    levels = ("pres", [50.0, 100, 200, 500, 1000], {"units": "dbar"})
    grid = xr.Dataset(coords={"pres": levels, "lat": steps(-60, -50, 0.25), "lon": steps(50, 70, 0.5)})
    model = (
        om.Markov(0.4, {"horizontal": "150 km", "z": "150 dbar"})
        + om.Exponential(0.1, {"horizontal": "40 km", "z": "200 dbar"})
        + om.Noise(0.002)
    )
    return ds.isel(obs=np.isfinite(temp + pres)), grid, {"var": "temp", "covariance": model}


def global_argo():
    with xr.open_dataset(path("global/argo2016_global.nc")) as file:
        ds = file.sel(pres=100, drop=True).load()
    grid = xr.Dataset(
        coords={"time": days("2016-02-15", 1), "lat": steps(-60, 60, 1), "lon": steps(-60, 19, 1)}
    )
    return (
        ds,
        grid,
        {"var": "temp", "covariance": om.Exponential() + om.Markov(length={"x": None, "y": None})},
    )


def stations():
    rows = pd.read_csv(path("benchmarks/pm10_germany_2005.csv"), parse_dates=["date"])
    rows = rows[rows.date < "2005-07-01"]
    ds = table({"lon": rows.lon, "lat": rows.lat, "time": rows.date}, pm10=(rows.pm10, "ug m-3"))
    grid = xr.Dataset(
        coords={"time": days("2005-03-01", 14), "lat": steps(47.5, 55, 0.25), "lon": steps(6, 15, 0.25)}
    )
    model = (
        om.Exponential(110, {"horizontal": "400 km", "time": "3 days"})
        + om.Exponential(20, {"horizontal": "60 km"})
        + om.Noise(8)
    )
    return ds, grid, {"var": "pm10", "covariance": model}


def swath():
    with xr.open_dataset(path("altimetry/swot_l3_001_155_20230726.nc")) as file:
        ssha, lon, lat = (file[name].values.ravel() for name in ("ssha", "longitude", "latitude"))
    ds = table({"lon": lon, "lat": lat}, ssha=(ssha, "m")).isel(obs=np.isfinite(ssha))
    grid = xr.Dataset(coords={"lat": steps(-58, -53, 0.025), "lon": steps(150, 155, 0.04)})
    model = om.Exponential(std="15 cm", length="300 km") + om.Noise(std="1 cm")
    return ds, grid, {"var": "ssha", "covariance": model}


def drifters():
    """A hundred are carried for 50 days by the currents of one altimetric map, and report once a day."""
    with xr.open_dataset(path("altimetry/nrt_global_allsat_phy_l4_20190223_20190226.nc")) as file:
        flow = (
            file[["ugos", "vgos"]].isel(time=0).sel(latitude=slice(20, 50), longitude=slice(140, 200)).load()
        )
    rng = np.random.default_rng(0)
    place = rng.uniform((155, 30), (170, 40), (100, 2)).T
    rows = []
    for _ in range(200):
        at = flow.interp(longitude=("obs", place[0]), latitude=("obs", place[1]))
        velocity = np.array([at.ugos, at.vgos])
        rows.append(np.vstack([place, velocity + rng.normal(0, 0.05, velocity.shape)]))
        place = place + velocity * 21_600 / 111_195 / [np.cos(np.radians(place[1])), np.ones(100)]
    lon, lat, u, v = np.hstack(rows[::4])
    ds = table({"lon": lon, "lat": lat}, u=(u, "m/s"), v=(v, "m/s"))
    grid = xr.Dataset(coords={"lat": steps(30, 40, 0.125), "lon": steps(155, 170, 0.125)})
    model = om.Markov(4e8, "90 km") + om.Noise(std="5 cm/s")
    return ds, grid, {"var": om.Currents(u="u", v="v"), "covariance": model}


JOBS = {
    job.__name__: job
    for job in (radar_fit, radar_map, sea_level, track_errors, adcp, deep_casts, global_argo, stations)
}
#: Jobs like those, which run only if they are named.
MORE = {job.__name__: job for job in (swath, drifters)}
FITTED = ("radar_fit", "global_argo")


def measure(name, output):
    """Run one job with whichever version was imported, and store its times and its maps."""
    ds, grid, options = (JOBS | MORE)[name]()
    few = ds.isel({dim: slice(None, None, size // 200) for dim, size in ds.sizes.items()})
    coarse = grid.isel({dim: slice(0, None, 8) for dim in grid.dims})
    few.objmap.interpolate(coarse, **{k: v for k, v in options.items() if k != "mask"}).compute()
    wall = time.perf_counter()
    processor = time.process_time()
    mapped = ds.objmap.interpolate(grid, **options).compute()
    seconds = (time.perf_counter() - wall, time.process_time() - processor)
    Path(output).write_bytes(pickle.dumps((seconds, {k: v.values for k, v in mapped.data_vars.items()})))


def in_process(name, package, folder):
    output = Path(folder) / "result.pickle"
    command = [sys.executable, "-P", "-W", "ignore", __file__, name, "--store", output]
    subprocess.run(command, env={**os.environ, "PYTHONPATH": str(package)}, check=True)
    return pickle.loads(output.read_bytes())


def difference(ours, theirs):
    """The largest, among the variables, of the rms difference over the error."""
    found = []
    for name in (name for name in theirs if f"{name}_error" in theirs):
        deviation = (ours[name] - theirs[name]) / theirs[f"{name}_error"]
        if name == "streamfunction":  # no velocity sees its constant
            deviation -= np.nanmean(deviation)
        same_cells = np.array_equal(np.isnan(ours[name]), np.isnan(theirs[name]))
        found.append(np.sqrt(np.nanmean(deviation**2)) if same_cells else np.inf)
    return max(found)


def compare(names, alone):
    root = Path(__file__).parents[2]
    gains = []
    agreed = True
    with tempfile.TemporaryDirectory() as folder:
        if not alone:
            archive = subprocess.check_output(["git", "archive", RELEASE, "xr_objmap"], cwd=root)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in names:
            (wall, processor), ours = in_process(name, root, folder)
            line = f"{name:13} {wall:6.1f} s ({processor:.1f} s of processor)"
            if not alone:
                (before, _), theirs = in_process(name, folder, folder)
                gains.append(before / wall)
                apart = difference(ours, theirs)
                close = apart < (AGREED_FITTED if name in FITTED else AGREED)
                agreed &= close
                line += f", release {before:6.1f} s, {gains[-1]:5.1f} times; {apart:.3f} errors apart"
                line += "" if close else ": THE MAPS DIFFER"
            print(line, flush=True)
    if gains:
        print(f"geometric mean {np.exp(np.mean(np.log(gains))):.1f} times, least {min(gains):.1f}")
    return agreed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=", ".join(JOBS | MORE))
    parser.add_argument("--alone", action="store_true", help="do not run the release")
    parser.add_argument("--store", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not set(arguments.jobs) <= set(JOBS | MORE):
        parser.error(f"the jobs are {', '.join(JOBS | MORE)}")
    if arguments.store:
        measure(*arguments.jobs, arguments.store)
    else:
        sys.exit(not compare(arguments.jobs or list(JOBS), arguments.alone))
