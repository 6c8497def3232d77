"""Time and memory as problems grow: ``python -m tests.benchmarks.scale``."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import fft, linalg, ndimage
from scipy.sparse.linalg import LinearOperator, cg

import xr_objmap as om
from tests.benchmarks.timing import alone, run, timed
from tests.tiles.cases import square, track_points, uniform
from tests.tiles.dense import Case, deviations, labelled, single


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


def _cluster_case(family):
    rng = np.random.default_rng(0)
    case = Case(uniform(rng, 100_000, x=(200, 270), y=(200, 270)), square(470, 128), single(family, 100.0))
    case.values = np.sin(case.points["x"] / 60) * np.cos(case.points["y"] / 80) + 0.3 * rng.normal(
        size=100_000
    )
    return case


def _map_cluster(family):
    case = _cluster_case(family)
    return timed(lambda: case.map().compute())


def _reduced_solve(case, knots):
    """The global solve for a field that, inside the cluster, is interpolated from a grid of knots."""
    x, y = map(np.ravel, np.meshgrid(*[np.linspace(200, 270, knots)] * 2))
    at = {"x": x, "y": y}
    lower = linalg.cholesky(case.covariance(at, at) + 1e-10 * np.eye(len(x)), lower=True)

    def features(points, rows):
        return linalg.solve_triangular(
            lower, case.covariance(at, {k: v[rows] for k, v in points.items()}), lower=True
        )

    precision, right = np.eye(len(x)), np.zeros(len(x))
    for rows in np.array_split(np.arange(len(case.values)), 50):
        part = features(case.points, rows)
        precision += part @ part.T / case.noise
        right += part @ case.values[rows] / case.noise
    part, factor = features(case.targets, slice(None, None, 7)), linalg.cho_factor(precision)
    spread = linalg.cho_solve(factor, part)
    return right @ spread, np.sqrt(1 - np.sum(part * (part - spread), axis=0))


def cluster():
    """100,000 observations within one length, against a solve on fine knots."""
    for family, knots in (("Gaussian", 20), ("Markov", 50)):
        (seconds, mapped), peak = alone(_map_cluster, family)
        exact = _reduced_solve(_cluster_case(family), knots)
        rms, largest, relative = deviations(
            mapped.v.values.ravel()[::7], mapped.v_error.values.ravel()[::7], exact
        )
        print(
            f"{family}: {seconds:.1f} s, {peak:.2f} GB; rms {rms:.4f}, largest {largest:.3f}, error "
            f"{relative:.4f}"
        )


def _rough_case():
    """An exponential field on a lattice, where Fourier transforms give the global solve."""
    x, y = map(np.ravel, np.meshgrid(*[np.linspace(200, 270, 317)] * 2))
    case = Case({"x": x, "y": y}, square(470, 128), single("Exponential", 100.0))
    rng = np.random.default_rng(0)
    k2 = (
        np.add.outer(np.fft.fftfreq(1024, 70 / 316) ** 2, np.fft.rfftfreq(1024, 70 / 316) ** 2) * 4 * np.pi**2
    )
    spectrum = 2 * np.pi * 1e4 * (1 + 1e4 * k2) ** -1.5 / (70 / 316) ** 2
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(1024, 1024))) * np.sqrt(spectrum))
    case.values = field[:317, :317].ravel() + np.sqrt(case.noise) * rng.normal(size=len(x))
    return case


def _map_rough():
    case = _rough_case()
    return timed(lambda: case.map().compute())


def _lattice_solver(noise):
    """``C^-1 b`` on that lattice, by conjugate gradients."""
    lags = np.fft.fftfreq(640, 1 / 640) * 70 / 316
    spectrum = fft.rfft2(np.exp(-np.hypot(*np.meshgrid(lags, lags)) / 100.0)).real
    waves = np.square(np.pi * np.arange(317) / 70)
    rough = noise + 2 * np.pi * 1e4 * (1 + 1e4 * np.add.outer(waves, waves)) ** -1.5 / (70 / 316) ** 2

    def multiply(v):
        return (
            fft.irfft2(fft.rfft2(v.reshape(317, 317), (640, 640)) * spectrum)[:317, :317].ravel() + noise * v
        )

    def guide(v):
        return fft.idctn(fft.dctn(v.reshape(317, 317), norm="ortho") / rough, norm="ortho").ravel()

    matrix, inverse = (LinearOperator((317**2,) * 2, f, dtype=float) for f in (multiply, guide))
    return lambda b: cg(matrix, b, rtol=1e-9, M=inverse)[0]


def rough():
    """100,489 observations within one length of an exponential, which cannot be condensed much."""
    (seconds, mapped), peak = alone(_map_rough)
    case = _rough_case()
    solve, near = _lattice_solver(case.noise), np.hypot(*(v - 235 for v in case.targets.values())) < 60

    def toward(cell):
        return case.covariance(case.points, {k: v[[cell]] for k, v in case.targets.items()})[:, 0]

    cells, weights = np.union1d(np.flatnonzero(near), np.arange(0, len(near), 29)), solve(case.values)
    estimate, error = mapped.v.values.ravel(), mapped.v_error.values.ravel()
    scaled = (estimate[cells] - [toward(cell) @ weights for cell in cells]) / error[cells]
    relative = [error[i] / np.sqrt(1 - toward(i) @ solve(toward(i))) - 1 for i in cells[::40]]
    print(
        f"{seconds:.0f} s, {peak:.2f} GB; rms {np.sqrt(np.mean(scaled**2)):.4f}, largest "
        f"{np.abs(scaled).max():.3f}, error {np.abs(relative).max():.4f}"
    )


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
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with tempfile.TemporaryDirectory() as folder:
        ds.chunk(obs=100_000).to_zarr(folder, consolidated=False)
        with Client(**options), warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            stored = xr.open_zarr(folder, consolidated=False)
            seconds, mapped = timed(lambda: stored.objmap.interpolate(truth, covariance=model).compute())
    print(f"{seconds:.0f} s, coverage {float((abs(mapped.v - truth) < 1.96 * mapped.v_error).mean()):.3f}")


if __name__ == "__main__":
    run(million, streaming, cluster, rough, planning, distributed)
