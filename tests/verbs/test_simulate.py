"""Draws against the dense posterior."""

from functools import partial

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xr_objmap as om
from xr_objmap.analysis.fitted import fitted_problem
from xr_objmap.data.options import Options
from xr_objmap.data.problem import read_problem
from xr_objmap.kernels.spectral import prior_draw

MODEL = om.Markov(2.0, 1.0) + om.Noise(0.1)


def scattered(n, side):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, side, (2, n))
    return xr.Dataset(
        {"h": ("obs", 5 + np.sin(x) + random.normal(0, 0.3, n), {"units": "m"})},
        {"x": ("obs", x), "y": ("obs", y)},
    )


def assert_covariance(draws, expected):
    """For centred (draw, point): within 4.5 standard errors everywhere, and 1.25 in root mean square."""
    std = np.sqrt(np.diag(expected))
    z = (draws.T @ draws / len(draws) - expected) / np.sqrt(
        (np.outer(std, std) ** 2 + expected**2) / len(draws)
    )
    assert np.abs(z).max() < 4.5
    assert np.sqrt(np.mean(z**2)) < 1.25 or len(z) < 10  # too few entries for their mean to settle


def test_draws_have_the_dense_posterior_across_tiles():
    ds, grid = scattered(800, 16), om.grid(x=(0, 19.9, 0.1), y=(0, 19.9, 0.1))
    mask = xr.DataArray(np.zeros((200, 200), bool), dims=("y", "x"))
    lazy = ds.objmap.simulate(grid, n=2, covariance=MODEL).h
    edge = lazy.chunksizes["x"][0]
    assert edge < 150
    mask.values[
        np.ix_([edge - 2, edge, edge + 3, 199], [edge - 6, edge - 1, edge, edge + 2, edge + 8, 199])
    ] = True
    drawn = ds.objmap.simulate(grid, n=1024, seed=1, covariance=MODEL, mask=mask).h
    rows, columns = (xr.DataArray(i, dims="cell") for i in np.nonzero(mask.values))
    drawn = drawn.isel(y=rows, x=columns)

    points = np.column_stack([np.append(ds.x, drawn.x), np.append(ds.y, drawn.y)])
    r = cdist(points, points)
    prior = 2 * (1 + r) * np.exp(-r) + 1e5  # an unknown constant
    gain = np.linalg.solve(prior[:800, :800] + 0.1 * np.eye(800), prior[:800, 800:]).T
    posterior, anomalies = prior[800:, 800:] - gain @ prior[:800, 800:], drawn.values - gain @ ds.h.values
    assert np.abs(anomalies.mean(axis=0) / np.sqrt(np.diag(posterior) / 1024)).max() < 4
    assert_covariance(anomalies, posterior)


LAG = np.linspace(0, 600, 40)
NORTHWARD = xr.DataArray([1.0, 3.0], {"lat": [70.0, 73.0]})
KERNELS = {
    "varying": om.Markov(
        NORTHWARD, {"horizontal": (80 * NORTHWARD).assign_attrs(units="km"), "time": "9 days"}
    ),
    "varying and curved": om.Gaussian(
        1.0,
        {
            "x": (150 * NORTHWARD).assign_attrs(units="km"),
            "y": "200 km",
            "time": (2 * NORTHWARD).assign_attrs(units="days"),
        },
    ),
    "rough": om.Exponential(1.0, {"horizontal": "200 km", "time": "5 days"}),
    "sum": om.Gaussian(1.0, {"horizontal": "150 km", "time": "3 days"}) + om.Matern(0.5, "900 km", nu=2.5),
    "product": om.Spherical(2.0, "300 km") * om.Markov(1.0, {"time": "2 days"}),
    "curved": om.Markov(
        1.0, {"x": "300 km", "y": "80 km", "time": "9 days"}, angle=20, velocity={"x": "50 cm/s"}
    ),
    "table": om.Tabulated(
        xr.DataArray(LAG, attrs={"units": "km"}), np.exp(-((LAG / 250) ** 2)) * np.sinc(LAG / 150)
    )
    * om.Gaussian(1.0, {"time": "9 days"}),
}


@pytest.mark.parametrize("name", KERNELS)
def test_prior_draws_have_the_covariance_of_any_kernel(name):
    lon, lat, days = np.random.default_rng(0).uniform([0, 70, 0], [12, 73, 4], (24, 3)).T
    time = np.datetime64("2020-01-01") + (days * 86400).astype("timedelta64[s]")
    ds = xr.Dataset({"h": ("obs", lat)}, {"lon": ("obs", lon), "lat": ("obs", lat), "time": ("obs", time)})
    problem = read_problem(ds, "h", Options(KERNELS[name] + om.Noise(0.1)))
    kernel, points = fitted_problem(problem).kernel, problem.observed.table.points
    draws = np.hstack([prior_draw(kernel, points, points[:8], (seed,), 32) for seed in range(100)])
    assert_covariance(draws.T, kernel(kernel.embed(points), kernel.embed(points)))


def test_draws_are_lazy_seeded_and_the_same_in_any_chunks():
    ds, grid = scattered(60, 5), om.grid(x=(0, 5, 0.5), y=(0, 5, 1))

    def drawn(source, seed, **options):
        return source.objmap.simulate(grid, n=3, seed=seed, covariance=MODEL, **options).h

    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed early")):
        first = drawn(ds, 7)
    assert first.dims == ("realization", "y", "x")
    np.testing.assert_allclose(drawn(ds.chunk(7), 7, chunks={"x": 3}), first, atol=1e-5)
    np.testing.assert_array_equal(drawn(ds.pint.quantify(), 7).pint.dequantify(), first)
    assert (drawn(ds, 8) != first).all()
    unseeded = drawn(ds, None)
    np.testing.assert_array_equal(unseeded.compute(), unseeded.compute())


def test_each_slice_has_draws_of_its_own_with_the_error_of_its_map():
    ds = scattered(30, 3).assign_coords(cruise=("obs", list("ab") * 15))
    ds["h"] = (ds.h * xr.DataArray([1.0, 2.0], dims="depth")).where(np.arange(60).reshape(30, 2) % 7 > 0)
    ds["h_std"] = ds.h / 10
    options = {"covariance": MODEL + om.Noise(error="h_std"), "batch": "cruise", "include_noise": True}
    grid = om.grid(x=[1.0], y=[2.0])
    mapped = ds.objmap.interpolate(grid, "h", **options)
    drawn = ds.objmap.simulate(grid, "h", n=1000, seed=0, outputs=["error"], **options)
    np.testing.assert_allclose(drawn.h_error, mapped.h_error)
    assert_covariance(((drawn.h - mapped.h) / mapped.h_error).values.reshape(1000, 4), np.eye(4))


@pytest.mark.parametrize(
    ("options", "message"), [({"n": 0}, "n must be"), ({"n": 2, "seed": -1}, "seed must be")]
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(om.ObjmapError, match=message):
        scattered(9, 2).objmap.simulate(om.grid(x=[0.0], y=[0.0]), covariance=MODEL, **options)


@pytest.mark.parametrize("family", [om.Markov, partial(om.Matern, nu=1.2), partial(om.Matern, nu=2.5)])
@pytest.mark.slow
def test_currents_are_drawn_with_their_error_among_data_far_closer_than_the_length(family):
    ds = scattered(100, 3).assign(u=lambda ds: (ds.h / 100).assign_attrs(units="m/s"))
    ds = ds.assign_coords({axis: ds[axis].assign_attrs(units="km") for axis in "xy"})
    grid = ds[["x", "y"]].isel(obs=slice(3))
    model = family(std="1e5 m2/s", length="200 km") + om.Noise(std="2 cm/s")
    drawn = ds.objmap.simulate(
        grid, om.Currents(u="u"), n=512, seed=0, covariance=model, outputs=["error"]
    ).compute()
    for name in "uv":
        np.testing.assert_allclose(
            drawn[name].std("realization"), drawn[f"{name}_error"], rtol=4 / np.sqrt(1024)
        )
