"""Fit and prediction in space and time, beside GPBoost: ``python -m tests.benchmarks.peers [case ...]``.

Both fit an exponential covariance with a length in space, a length in time and a nugget, about a constant,
and predict the withheld values with their errors. GPBoost uses its Vecchia approximation with 30 neighbours,
and needs minutes for each case. ``--alone`` leaves it out, and ``--times`` keeps the first part of a record.
`XR_OBJMAP_DATA` must name the folder of public data.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xr_objmap as om
from xr_objmap.numerics.arrays import shuffled
from xr_objmap.numerics.geometry import Space

MODEL = om.Exponential(length={"horizontal": None, "time": None})
START = np.datetime64("2016-01-01", "ns")
DAY = np.timedelta64(1, "D")


def read(name):
    return xr.load_dataset(Path(os.environ["XR_OBJMAP_DATA"]) / name)


def argo(field):
    """The globe at 100 dbar. Every fifth float is withheld: a float's rows end where time or place jumps."""
    ds = read("global/argo2016_global.nc").sel(pres=100, drop=True)
    jump = np.hypot(np.diff(ds.lon), np.diff(ds.lat)) > 3
    floats = np.cumsum(np.r_[False, jump | (np.diff(ds.time) < 0 * DAY)])
    coords = {name: ("obs", ds[name].values) for name in ("lon", "lat", "time")}
    return xr.Dataset({"value": ("obs", ds.temp.values), "withheld": ("obs", floats % 5 == 0)}, coords)


def kaust(scheme, field):
    """A simulated field at 1,000 sites and 100 times (Abdulah et al. 2022)."""
    ds = read("benchmarks/kaust2022_2a.nc").sel(scheme=scheme).isel(field=field)
    value, withheld, x, y, t = (
        one.values.ravel() for one in xr.broadcast(ds.value, ds.is_test, ds.x, ds.y, ds.t)
    )
    coords = {"x": ("obs", x), "y": ("obs", y), "time": ("obs", START + t.astype(int) * DAY)}
    return xr.Dataset({"value": ("obs", value), "withheld": ("obs", withheld == 1)}, coords)


CASES = {
    "argo": argo,
    "sites": lambda field: kaust("sites", field),
    "random": lambda field: kaust("random", field),
}


def ours(known, wanted):
    target = wanted.drop_vars(["value"])
    mapped = known.objmap.interpolate(target, var="value", covariance=MODEL, include_noise=True).compute()
    return mapped.value.values, mapped.value_error.values


def theirs(known, wanted):
    import gpboost

    def points(ds):
        days = (ds.time.values - START) / DAY
        if "x" in ds.coords:
            return np.column_stack([days, ds.x, ds.y])
        return np.column_stack(
            [days, Space(("x", "y"), sphere=True).cartesian(np.column_stack([ds.lon, ds.lat]))]
        )

    model = gpboost.GPModel(
        gp_coords=points(known),
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=30,
    )
    model.fit(known.value.values.astype(float), X=np.ones((known.sizes["obs"], 1)))
    found = model.predict(
        gp_coords_pred=points(wanted), X_pred=np.ones((wanted.sizes["obs"], 1)), predict_var=True
    )
    return found["mu"], np.sqrt(found["var"])


def measure(name, program, known, wanted):
    wall = time.perf_counter()
    processor = time.process_time()
    estimate, error = program(known, wanted)
    processor = time.process_time() - processor
    wall = time.perf_counter() - wall
    miss = estimate - wanted.value.values
    rmse = np.sqrt(np.mean(miss**2))
    z = np.sqrt(np.mean((miss / error) ** 2))
    print(
        f"  {name:10} {wall:7.1f} s ({processor:.1f} s of processor), RMSE {rmse:.4f}, rms z {z:.2f}",
        flush=True,
    )
    return wall, rmse


def compare(case, field, times, alone):
    ds = CASES[case](field)
    ds = ds.isel(obs=(ds.time <= ds.time.min() + times * (ds.time.max() - ds.time.min())).values)
    known, wanted = (ds[["value"]].isel(obs=ds.withheld.values == side) for side in (False, True))
    print(f"{case}: {known.sizes['obs']:,} known, {wanted.sizes['obs']:,} withheld", flush=True)
    with warnings.catch_warnings(action="ignore"):  # loads the libraries
        ours(known.isel(obs=shuffled(known.sizes["obs"])[:150]), wanted.isel(obs=slice(10)))
    seconds, rmse = measure("xr_objmap", ours, known, wanted)
    if not alone:
        their_seconds, their_rmse = measure("GPBoost", theirs, known, wanted)
        print(f"  {their_seconds / seconds:.1f} times faster, RMSE {rmse / their_rmse - 1:+.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--field", type=int, default=0, choices=range(3), help="which simulated field")
    parser.add_argument("--times", type=float, default=1.0, help="the share of the record to keep")
    parser.add_argument("--alone", action="store_true", help="do not run GPBoost")
    arguments = parser.parse_args()
    if not set(arguments.cases) <= set(CASES):
        parser.error(f"the cases are {', '.join(CASES)}")
    for case in arguments.cases or CASES:
        compare(case, arguments.field, arguments.times, arguments.alone)
