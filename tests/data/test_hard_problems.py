"""Input that makes the system singular, degenerate or large."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    GRID_LAT,
    GRID_LON,
    LAT,
    LON,
    MODEL,
    TEMP,
    N,
    assert_map,
    dense,
    expected,
    grid,
    mapped,
    places,
    refused,
    table,
    warned,
)

NODES = places(GRID_LON, GRID_LAT[:, None])


def on_grid(layers):
    return [layer.reshape(3, 4) for layer in layers]


@pytest.mark.parametrize("change", [0.0, 1.0])
def test_repeated_positions(change):
    ds = xr.concat([table(), table(temp=(TEMP + change, "degC")).isel(obs=slice(10))], "obs")
    assert_map(mapped(ds), on_grid(dense(places(ds.lon.values, ds.lat.values), ds.temp.values, NODES)))
    with warned("10 observations.*mean is used"):
        result = mapped(ds, covariance=om.Markov(1.0, "100 km"))
    assert_map(result, expected(TEMP + change / 2 * (np.arange(N) < 10), noise=0.0), atol=1e-5)


def test_a_noise_free_gaussian_on_dense_data():
    x = np.linspace(0, 10, 200)
    ds, target = xr.Dataset({"temp": ("x", np.sin(x))}, {"x": x}), om.grid(x=(0, 10, 0.37))
    with warned("jitter of 1e-08"):
        result = mapped(ds, target, covariance=om.Gaussian(1.0, 2.0))
    np.testing.assert_allclose(result.temp, np.sin(target.x), atol=1e-3)
    assert ((result.temp_error >= 0) & (result.temp_error < 1e-3)).all()


@pytest.mark.parametrize(
    "ds",
    [table(temp=np.full(N, 4.0)), table().isel(obs=[0]), table().isel(obs=0), table().isel(obs=[0, 1])],
    ids=["constant", "one", "scalar", "two"],
)
def test_too_little_for_a_fit_is_enough_for_a_map(ds):
    points = places(ds.lon.values, ds.lat.values)
    assert_map(mapped(ds), on_grid(dense(points, ds.temp.values.ravel(), NODES)))
    with refused(r"(?i)constant|too few|determine"):
        ds.objmap.fit_covariance("temp")


def test_collinear_points():
    ds = table(lon=np.full(N, -40.0))
    assert_map(mapped(ds), on_grid(dense(places(-40.0, LAT), TEMP, NODES)))
    with refused("terms of the mean: 'x'"):
        mapped(ds, mean="linear")


def test_more_terms_than_observations():
    with refused(r"'x y', 'y\^2'"):
        mapped(table().isel(obs=slice(4)), mean="quadratic")


@pytest.mark.parametrize(
    "ds", [table(temp=np.full(N, np.nan)), table().isel(obs=[]), table(lon=np.full(N, np.nan))]
)
def test_no_valid_observation(ds):
    with refused("no valid observation"):
        mapped(ds)
    with refused("no valid observation"):
        ds.objmap.fit_covariance("temp")


def test_an_empty_slice():
    ds = table().assign(temp=(("run", "obs"), [TEMP, TEMP * np.nan])).assign_coords(run=["a", "b"])
    with warned("no valid observation.*'run' \\('b'\\)"):
        result = mapped(ds)
    assert_map(result.sel(run="a"))
    assert result.sel(run="b").to_dataarray().isnull().all()


@pytest.mark.parametrize("bad", [-1.0, np.nan, "-1 m", "nan m"])
def test_bad_parameters(bad):
    for build, name in ((om.Markov, "variance"), (om.Markov, "length"), (om.Noise, "std")):
        with refused(name):
            build(**{name: bad})


@pytest.mark.filterwarnings("ignore:The target is far")
@pytest.mark.parametrize("km", [1e-3, 1e5])
def test_extreme_lengths(km):
    result = mapped(table(), covariance=om.Markov(1.0, f"{km} km") + om.Noise(0.1))
    assert_map(result, on_grid(dense(places(LON, LAT) * 100 / km, TEMP, NODES * 100 / km)))


def test_a_mooring_of_100000_readings():
    random, count = np.random.default_rng(2), 100_000
    site = random.integers(0, N, count)
    values = TEMP[site] + random.normal(0, 0.3, count)
    ds = table(lon=LON[site] + random.normal(0, 1e-6, count), lat=LAT[site], temp=values)
    tracemalloc.start()
    result = mapped(ds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    each = np.bincount(site)
    estimate, error = expected(np.bincount(site, values) / each, noise=0.1 / each)
    assert np.sqrt(np.mean(((result.temp - estimate) / error) ** 2)) < 0.02
    np.testing.assert_allclose(result.temp_error, error, rtol=0.02)
    assert peak < 1e9  # the whole matrix would take 80 GB


def test_a_solve_too_large_is_refused_at_the_call():
    lon, lat, temp = np.random.default_rng(3).uniform(0, 40, (3, 300_000))
    with refused("300,000.*tolerance"):
        table(lon=lon, lat=lat, temp=temp).objmap.interpolate(grid(lon=[5]), covariance=MODEL, tolerance=0)


@pytest.mark.parametrize("family", [om.Exponential, om.Markov, om.Spherical])
def test_the_error_at_an_exact_observation_is_zero(family):
    result = mapped(table(), table().drop_vars("temp"), covariance=family(1.0, "100 km"))
    assert_map(result, (TEMP, 0.0), atol=1e-3)
    assert (result.temp_error >= 0).all()
