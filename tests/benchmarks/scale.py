"""Time and memory as problems grow: ``python -m tests.benchmarks.scale``."""

import tempfile
import time
import warnings
from pathlib import Path

import cloudpickle
import dask
import numpy as np
import xarray as xr
from scipy import ndimage

import xr_objmap as om
from tests.benchmarks.timing import alone, run, timed
from tests.solvers.cases import square, track_points, uniform
from tests.solvers.dense import labelled


def survey(count, seed=0):
    """Noisy samples of a Markov field of length 20 km, one for every 100 km2, and a grid of 5 km."""
    rng, cells = np.random.default_rng(seed), round(2 * np.sqrt(count))
    k2 = np.add.outer(np.fft.fftfreq(cells, 5.0) ** 2, np.fft.rfftfreq(cells, 5.0) ** 2) * (2 * np.pi) ** 2
    field = np.fft.irfft2(
        np.fft.rfft2(rng.normal(size=(cells, cells))) * (1 + 400 * k2) ** -1.25, (cells, cells)
    )
    points = uniform(rng, count, x=(0, 5.0 * (cells - 1)), y=(0, 5.0 * (cells - 1)))
    field /= field.std()
    values = ndimage.map_coordinates(field, [points["y"] / 5, points["x"] / 5]) + 0.3 * rng.normal(size=count)
    ds = xr.Dataset({"v": ("obs", values)}, {k: labelled("obs", k, v) for k, v in points.items()})
    axes = {k: labelled(k, k, v) for k, v in square(5.0 * (cells - 1), cells).items()}
    return ds, xr.DataArray(field, dims=("y", "x"), coords=axes)


def _fit_and_map(count):
    ds, truth = survey(count)
    fit, fitted = timed(ds.objmap.fit_covariance)
    seconds, mapped = timed(lambda: fitted.objmap.interpolate(truth).compute())
    return fit, seconds, float((abs(mapped.v - truth) < 1.96 * mapped.v_error).mean()), truth.shape


def million():
    """the default fit and map, for a tenth of an area and for all of it."""
    totals = []
    for count in (100_000, 1_000_000):
        (fit, seconds, covered, shape), peak = alone(_fit_and_map, count)
        totals.append(fit + seconds)
        print(
            f"{count:,} onto {shape}: fit {fit:.1f} s, map {seconds:.1f} s, {peak:.2f} GB, coverage "
            f"{covered:.3f}"
        )
    print(f"{totals[1] / totals[0]:.1f} times")


def _write_passes(days, path):
    """Each day flies a tenth of the tracks over a square of 1000 km."""
    once, rng = track_points(1000.0), np.random.default_rng(0)
    track = np.cumsum(np.hypot(*(np.diff(c, prepend=0) for c in once.values())) > 7)
    rows = [np.flatnonzero(track % 10 == 3 * day % 10) for day in range(days)]
    points = {k: v[np.concatenate(rows)] for k, v in once.items()}
    points["time"] = np.arange(days).repeat([len(r) for r in rows]) + 0.0
    values = np.sin(points["x"] / 100 + points["time"] / 9) + 0.3 * rng.normal(size=len(points["x"]))
    ds = xr.Dataset({"v": ("obs", values)}, {k: labelled("obs", k, v) for k, v in points.items()})
    ds.chunk(obs=5000).to_zarr(path, consolidated=False)
    return len(values)


def _stream(days, folder):
    count = _write_passes(days, folder / "passes.zarr")
    axes = {"time": np.arange(days + 0.0), **square(1000, 200)}
    grid = xr.Dataset(coords={k: labelled(k, k, v) for k, v in axes.items()})
    model = om.Markov(1.0, {"horizontal": "30 km", "time": "2 days"}) + om.Noise(0.1)
    ds = xr.open_zarr(folder / "passes.zarr", consolidated=False)
    mapped = ds.objmap.interpolate(grid, "v", covariance=model)
    one_day = timed(mapped.isel(time=days // 2).compute)[0]
    return (
        count,
        mapped.nbytes / 1e9,
        one_day,
        timed(lambda: mapped.to_zarr(folder / "maps.zarr", consolidated=False))[0],
    )


def streaming():
    """daily maps of 200 x 200 cells in space and time, from tracks in Zarr to Zarr."""
    for days in (45, 365):
        with tempfile.TemporaryDirectory() as folder:
            (count, size, one_day, seconds), peak = alone(_stream, days, Path(folder))
        print(
            f"{days} days, {count:,} observations, {size:.2f} GB of maps: {seconds:.0f} s, {peak:.2f} GB; "
            f"one day {one_day:.1f} s"
        )


RECORD_MODEL = om.Markov(1.0, {"horizontal": "30 km", "time": "2 days"}) + om.Noise(0.1)
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def _ocean(x, y, time):
    """Forty waves from the spectrum of `RECORD_MODEL`."""
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(40, 3)) / np.sqrt(rng.chisquare(3, (40, 1))) / [30, 30, 2]
    phases = rng.uniform(0, 2 * np.pi, 40)
    angles = (k * x + m * y + w * time + p for (k, m, w), p in zip(numbers, phases, strict=True))
    return sum(np.cos(angle.astype(np.float32)) for angle in angles) / np.sqrt(20)


def _write_record(count, path):
    """So many observations, along the tracks of `_write_passes`, in chunks of 100,000."""
    once, rng = track_points(1000.0), np.random.default_rng(0)
    track = np.cumsum(np.hypot(*(np.diff(c, prepend=0) for c in once.values())) > 7)
    cycle = np.argsort(7 * track % 10, kind="stable")
    for start in range(0, count, 1_000_000):
        number = np.arange(start, min(start + 1_000_000, count))
        points = {k: v[cycle[number % len(cycle)]] for k, v in once.items()}
        points["time"] = number * (10 / len(cycle))
        values = _ocean(**points) + 0.3 * rng.normal(size=len(number))
        ds = xr.Dataset({"v": ("obs", values)}, {k: labelled("obs", k, v) for k, v in points.items()})
        ds.chunk(obs=100_000).to_zarr(path, consolidated=False, **({"append_dim": "obs"} if start else {}))


def _daily(days, cells):
    axes = {"time": np.asarray(days, dtype=float), **square(1000, cells)}
    return xr.Dataset(coords={k: labelled(k, k, v) for k, v in axes.items()})


def _covered(mapped):
    days = (mapped.time - labelled("time", "time", np.zeros(1))[1][0]) / np.timedelta64(1, "D")
    return float((abs(mapped.v - _ocean(mapped.x, mapped.y, days)) < 1.96 * mapped.v_error).mean())


def _one_day(path):
    with dask.config.set(num_workers=2):
        start = time.process_time()
        ds = xr.open_zarr(path, consolidated=False)
        lazy = ds.objmap.interpolate(_daily([100], 200), covariance=RECORD_MODEL)
        planned = time.process_time()
        mapped = lazy.compute()
        return planned - start, time.process_time() - planned, _covered(mapped)


def _fit_record(path):
    with dask.config.set(num_workers=2):
        start = time.process_time()
        fitted = xr.open_zarr(path, consolidated=False).objmap.fit_covariance("v", om.Markov())
        return time.process_time() - start, fitted.objmap.covariance()


def _year_on_cluster(path):
    from distributed import Client

    out = path.with_name("year.zarr")
    with Client(**CLUSTER), warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        ds = xr.open_zarr(path, consolidated=False)
        lazy = ds.objmap.interpolate(
            _daily(range(365), 50).isel(x=slice(8), y=slice(8)), covariance=RECORD_MODEL
        )
        lazy.to_zarr(out, mode="w", consolidated=False)
    size = len(cloudpickle.dumps(dict(lazy.__dask_graph__())))
    return size / 1e6, _covered(xr.open_zarr(out, consolidated=False).isel(time=slice(0, None, 30)).compute())


def records():
    """one day, a fit, and a corner's year on two processes, from a short record in Zarr and a long one."""
    for count in (1_000_000, 20_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "record.zarr"
            _write_record(count, path)
            (call, solve, covered), peak = alone(_one_day, path)
            print(f"{count:,}: one day {peak:.2f} GB, CPU {call:.0f} + {solve:.0f} s, coverage {covered:.3f}")
            (seconds, model), peak = alone(_fit_record, path)
            print(f"  fit {peak:.2f} GB, CPU {seconds:.0f} s: {model}")
            (size, covered), peak = alone(_year_on_cluster, path)
            print(f"  a year: client {peak:.2f} GB, graph {size:.1f} MB, coverage {covered:.3f}")


def planning():
    """the call, with nothing computed."""
    ds, truth = survey(1_000_000)
    model = om.Markov(1.0, "20 km") + om.Noise(0.1)
    for cells in (2000, 25_600):
        grid = xr.Dataset(
            coords={k: labelled(k, k, v) for k, v in square(float(truth.x.max()), cells).items()}
        )
        seconds, mapped = timed(lambda grid=grid: ds.objmap.interpolate(grid, covariance=model))
        print(f"1,000,000 onto {cells} x {cells}: {mapped.v.data.npartitions:,} blocks in {seconds:.1f} s")


def distributed():
    """a million observations in Zarr, on two processes; a warning of a large graph is an error."""
    from distributed import Client

    ds, truth = survey(1_000_000)
    model = om.Markov(1.0, "20 km") + om.Noise(0.1)
    with tempfile.TemporaryDirectory() as folder:
        ds.chunk(obs=100_000).to_zarr(folder, consolidated=False)
        with Client(**CLUSTER), warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            stored = xr.open_zarr(folder, consolidated=False)
            seconds, mapped = timed(lambda: stored.objmap.interpolate(truth, covariance=model).compute())
    print(f"{seconds:.0f} s, coverage {float((abs(mapped.v - truth) < 1.96 * mapped.v_error).mean()):.3f}")


if __name__ == "__main__":
    run(million, streaming, records, planning, distributed)
