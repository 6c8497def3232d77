"""Samples of the stored formats, each with what it gave when it was written.

``python -m tests.released.samples fit`` writes ``fit_<version>.nc`` for a format's current version. A file is
written once, when its version is new, and never again. Each case is a group, with `stored` and `gave` in it.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xr_objmap as om
from xr_objmap.model.chosen import CyclicProfile
from xr_objmap.model.noise import FLOAT

FOLDER = Path(__file__).parent
GRID = om.grid(lon=(-60, -58, 0.5), lat=(35, 37, 1.0), time=["2020-01-05"])
FLAT = GRID.drop_vars("time")
LINE = om.grid(x=(0, 11, 1), time=[0.0, 1.0, 2.0, 3.0, 4.0])


def survey(count=60):
    random = np.random.default_rng(1)
    lon, lat = random.uniform(-60, -58, count), random.uniform(35, 37, count)
    days, heading = random.uniform(0, 10, count), random.uniform(0, 360, count)
    wave = np.sin(3 * lon) * np.cos(2 * lat) + 0.3 * np.sin(days / 2)

    def noisy(values, units, std=0.1):
        return "obs", values + random.normal(0, std, count), {"units": units}

    u, v = 0.2 * np.sin(3 * lon) * np.sin(2 * lat), 0.3 * np.cos(3 * lon) * np.cos(2 * lat)
    return xr.Dataset(
        {
            "temp": noisy(15 + wave, "degC"),
            "salt": noisy(35 + 0.3 * wave, "g kg-1", 0.05),
            "slope": noisy(3e-5 * np.cos(3 * lon) * np.cos(2 * lat), "K m-1", 3e-6),
            "adt": noisy(0.1 * wave, "m", 0.01),
            "u": noisy(u, "m s-1", 0.02),
            "v": noisy(v, "m s-1", 0.02),
            "radial": noisy(u * np.sin(np.radians(heading)) + v * np.cos(np.radians(heading)), "m s-1", 0.02),
            "heading": ("obs", heading, {"units": "degree"}),
            "sigma": ("obs", random.uniform(0.05, 0.2, count), {"units": "K"}),
            "track": ("obs", np.arange(count) % 3),
        },
        {
            "lon": ("obs", lon, {"units": "degrees_east"}),
            "lat": ("obs", lat, {"units": "degrees_north"}),
            "time": ("obs", np.datetime64("2020-01-01", "ns") + (days * 86400).astype("timedelta64[s]")),
        },
    )


def on_grid(low, high, units):
    nodes = om.grid(lon=(-61, -57, 1.0), lat=(34, 38, 1.0))
    values = np.linspace(low, high, 25).reshape(5, 5)
    return xr.DataArray(values, nodes.coords, ("lat", "lon"), attrs={"units": units})


def fit_cases():
    """The arguments of `fit_covariance` for each case."""
    noise = om.Noise(std="0.1 K")
    markov = om.Markov(std="1 K", length="60 km")
    in_time = {"horizontal": "60 km", "time": "5 days"}
    table = om.Tabulated(["0 km", "30 km", "60 km", "120 km", "240 km"], [1.0, 0.8, 0.5, 0.15, 0.0])
    cross = om.Cross(["temp", "salt"], [[1.0, 0.25], [0.25, 0.09]])
    flow = om.Markov(1e8, "50 km") + om.Noise(std="2 cm/s")
    slope = {"slope": om.Derivative("x") + om.Derivative("y") * 0.1}
    models = {
        "gaussian": om.Gaussian() + om.Noise(ratio=0.05),
        "markov": om.Markov(),
        "exponential": om.Exponential(length="80 km") + om.Noise(error="sigma"),
        "spherical": om.Spherical(1.0, "150 km") + noise,
        "matern": om.Matern(nu=2.2, length="40 km") + om.Noise(0.01, distribution="student", dof=5),
        "tabulated": table + noise,
        "chosen": None,
        "sum": markov + om.Exponential(0.1, "20 km") + noise,
        "anisotropic": om.Markov(1.0, {"x": "90 km", "y": "40 km"}, angle=30) + noise,
        "varying": om.Markov(std=on_grid(0.5, 1.5, "K"), length=on_grid(40, 80, "km")) + noise,
        "shared_noise": markov + noise + om.Noise(std="0.2 K", by="track", length="100 km"),
    }
    means = {
        "known": 15.0,
        "known_with_units": "288 K",
        "background": on_grid(14, 16, "degC"),
        "trend": om.Trend(1, harmonics=1, period="12 days"),
    }
    timed = {
        "product": markov * om.Exponential(1.0, {"time": "4 days"}) + noise,
        "travelling": om.Markov(1.0, in_time, velocity={"x": "-5 cm/s"}) + noise,
    }
    described = {
        "cross": (None, om.Markov(cross, "60 km") + om.Noise(0.01, on="temp") + om.Noise(0.002, on="salt")),
        "log": (om.Field("temp", transform="log"), om.Markov(length="60 km")),
        "normal_score": (om.Field("temp", transform="normal_score"), om.Markov(length="60 km")),
        "slope": (om.Field("temp", observe=slope), markov + om.Noise()),
        "box": (om.Field("t", observe={"temp": om.Average(horizontal="20 km")}), markov + noise),
        "height": (om.Currents(height="adt"), om.Markov(length="60 km")),
        "vectors": (om.Currents(u="u", v="v"), flow),
        "radials": (
            om.Currents(radial="radial", direction="heading", divergent=om.Markov(1e7, "40 km")),
            flow,
        ),
    }
    flat = {"var": "temp", "grid": FLAT}
    return {
        **{name: {**flat, "covariance": model} for name, model in models.items()},
        **{name: {**flat, "covariance": markov + noise, "mean": mean} for name, mean in means.items()},
        **{name: {"var": "temp", "grid": GRID, "covariance": model} for name, model in timed.items()},
        **{name: {"var": var, "grid": FLAT, "covariance": model} for name, (var, model) in described.items()},
        "trend": {"var": "temp", "axes": ("x", "y"), "covariance": markov + noise, "mean": means["trend"]},
        "batch": {**flat, "covariance": om.Markov(length="60 km"), "batch": "track"},
        "binned": {**flat, "covariance": om.Markov(), "method": "binned"},
        "local": {**flat, "covariance": om.Markov(), "local": "150 km"},
    }


def second_fit_cases():
    """Those that need version 2."""
    noise = om.Noise(std="0.1 K")
    scale = on_grid(0.5, 1.5, "1")
    flat = {"var": "temp", "grid": FLAT}
    markov = om.Markov(1.0, "60 km")
    return {
        "aspect": {**flat, "covariance": om.Markov(1.0, "60 km", aspect=2.5, angle=30) + noise},
        "scale": {**flat, "covariance": om.Markov(1.0, "60 km", scale=scale) + om.Noise(0.01, scale=scale)},
        "windows": {**flat, "covariance": om.Markov(), "local": {"horizontal": "200 km"}},
        "bounds": {**flat, "var": om.Field("temp", bounds=(0, None)), "covariance": markov + noise},
        "direction": {
            **flat,
            "var": om.Field("heading", transform="direction"),
            "covariance": markov + om.Noise(0.1),
        },
    }


def third_fit_cases():
    """Those that need version 3, each with its observations. Only a search chooses these models."""
    random = np.random.default_rng(4)
    start = np.datetime64("2019-11-01", "ns")
    lon, lat = (random.uniform(low, low + 2, (12, 1)) + random.normal(0, 0.02, (12, 10)) for low in (-60, 35))
    days = random.uniform(0, 30, (12, 1)) + 10 * np.arange(10)
    temp = 15 + np.sin(3 * lon) + random.normal(0, 0.3, (12, 1)) + random.normal(0, 0.1, (12, 10))
    columns = {"lon": lon, "lat": lat, "time": start + (days * 86400).astype("m8[s]"), "temp": temp}
    floats = xr.Dataset({name: ("obs", values.ravel()) for name, values in columns.items()})
    casts = floats.assign_coords(depth=("obs", np.arange(120) % 6 * 20.0, {"units": "m"}))
    lengths = {"horizontal": "60 km", "time": "50 days"}
    noise = om.Noise(0.01)
    return {
        "floats": (floats, {"covariance": om.Markov(1.0, lengths) + noise + om.Noise(0.1, by=FLOAT)}),
        "cyclic_profile": (
            casts,
            {
                "covariance": om.Markov(1.0, {**lengths, "z": "40 m"}) + noise,
                "mean": CyclicProfile(period="35 days"),
            },
        ),
    }


def use_fit(name, stored):
    if name == "cyclic_profile":
        return stored.objmap.interpolate(GRID.assign_coords(depth=[10.0, 70.0]))
    if name == "trend":
        return stored.objmap.interpolate(GRID, axes=("x", "y"))
    return stored.objmap.interpolate(GRID if name in ("product", "travelling", "floats") else FLAT)


def drifting():
    random = np.random.default_rng(2)
    x, time = np.tile([1.5, 5.0, 8.5], 4), np.repeat([1.0, 2.0, 3.0, 4.0], 3)
    values = np.sin(x - time) + random.normal(0, 0.1, 12)
    return xr.Dataset({"h": ("obs", values)}, {"x": ("obs", x), "time": ("obs", time)})


def restart_cases():
    """The arguments of `assimilate` that both the first run and its continuation take."""
    white = om.ModelError(om.Markov(0.1, 2.0), per=1.0)
    usual = {"dynamics": om.Advection(0.5, damping=5.0), "model_error": white}
    return {
        "full": usual,
        "coloured": {**usual, "model_error": om.ModelError(om.Markov(0.1, 2.0), per=1.0, timescale=3.0)},
        "boundary": {**usual, "dynamics": om.Advection(0.5, boundary_error=0.3)},
        "steady": {**usual, "economy": om.Steady()},
        "coarse": {**usual, "economy": om.Coarse(2)},
        "modes": {**usual, "economy": om.Modes(6)},
        "ensemble": {**usual, "economy": om.Ensemble(12, seed=3)},
    }


def use_restart(name, stored):
    later = drifting().isel(obs=slice(6, None))
    return later.objmap.assimilate(LINE.isel(time=[2, 3, 4]), restart=stored, **restart_cases()[name])


def stations():
    """Predictors, and a field that they explain."""
    random = np.random.default_rng(3)
    time = pd.date_range("2000-01-01", periods=48, freq="MS")
    modes = random.normal(size=(48, 2))
    rain = modes @ random.normal(size=(2, 4)) + random.normal(0, 0.1, (48, 4))
    rain[5, 1] = np.nan
    sst = (20 + modes @ random.normal(size=(2, 6)) + random.normal(0, 0.1, (48, 6))).reshape(48, 2, 3)
    sst[:, 0, 0] = np.nan
    predictors = xr.Dataset(
        {"rain": (("time", "station"), rain, {"units": "mm"}), "index": ("time", modes[:, 0])},
        {"time": time, "station": [3, 5, 8, 13]},
    )
    coords = {"time": time, "lat": [0.0, 5.0], "lon": [10.0, 15.0, 20.0]}
    return predictors, xr.DataArray(sst, coords, name="sst", attrs={"units": "degC"})


def use_reconstruction(name, stored):
    return om.Reconstruction.from_dataset(stored).predict(stations()[0].isel(time=slice(12)))


def casts():
    ds = survey(24).drop_vars("time")[["temp"]]
    depth = xr.DataArray([5.0, 20, 50, 100], dims="depth", attrs={"units": "m"})
    shapes = ds.temp * np.exp(-depth / 200) + np.sin(5 * ds.lat) * depth / 300
    return ds.assign(temp=shapes.assign_attrs(units="degC")).assign_coords(depth=depth)


def use_profiles(name, stored):
    return casts().objmap.cross_validate("temp", covariance=stored)[["predicted", "error"]]


USES = {
    "fit": use_fit,
    "restart": use_restart,
    "reconstruction": use_reconstruction,
    "profiles": use_profiles,
}


def made(kind):
    """Each case of a format, as this release stores it."""
    if kind == "fit":
        for name, (observations, arguments) in third_fit_cases().items():
            yield name, observations.objmap.fit_covariance("temp", **arguments)
    elif kind == "restart":
        first = drifting().isel(obs=slice(6))
        model = om.Markov(1.0, 2.0) + om.Noise(0.01)
        for name, arguments in restart_cases().items():
            start = LINE.isel(time=[0, 1, 2])
            yield name, first.objmap.assimilate(start, covariance=model, keep_state=True, **arguments)
    elif kind == "profiles":
        grid = FLAT.assign_coords(depth=("depth", [5.0, 30.0, 100.0], {"units": "m"}))
        model = om.Markov(length="60 km") + om.Noise(ratio=0.05)
        for name, arguments in (("plain", {}), ("extended", {"extend": "10 m", "mean": "12 degC"})):
            yield name, casts().objmap.interpolate_profiles(grid, modes=2, covariance=model, **arguments)
    else:
        predictors, field = stations()
        for name, climatology in (("plain", None), ("monthly", "month")):
            model = predictors.objmap.fit_reconstruction(field, ["rain", "index"], climatology=climatology)
            yield name, model.to_dataset()


def write(kind):
    groups = {}
    for name, stored in made(kind):
        stored = stored.compute()
        groups[f"{name}/stored"] = stored
        groups[f"{name}/gave"] = USES[kind](name, stored).compute().reset_coords(drop=True)
    holders = [stored, *(v for key, v in stored.variables.items() if kind != "restart" or "_state" in key)]
    version = next(one.attrs["format_version"] for one in holders if "format_version" in one.attrs)
    if kind == "profiles":
        version = json.loads(stored.objmap_fit_temp.attrs["profiles"])["format_version"]
    path = FOLDER / f"{kind}_{version}.nc"
    if path.exists():
        sys.exit(f"{path} is released, and must stay as it is.")
    xr.DataTree.from_dict(groups).to_netcdf(path)


if __name__ == "__main__":
    warnings.simplefilter("ignore", om.ObjmapWarning)
    write(sys.argv[1])
