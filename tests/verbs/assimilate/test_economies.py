"""Each economy against the full filter, and the steady one against SciPy."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import xr_objmap as om

GRID = om.grid(x=(0, 20, 1), y=(0, 16, 1), time=(0, 6, 1))


def survey():
    rng = np.random.default_rng(0)
    x, y, time = rng.uniform(0, 20, 90), rng.uniform(0, 16, 90), np.repeat(np.arange(1.0, 7), 15)
    h = 5 + np.sin((x - 0.8 * time) / 3) * np.cos((y - 0.3 * time) / 4) + rng.normal(0, 0.3, 90)
    return xr.Dataset({"h": ("obs", h)}, {"x": ("obs", x), "y": ("obs", y), "time": ("obs", time)})


def run(economy, method="filter", timescale=None, dynamics=None, **more):
    return (
        survey()
        .objmap.assimilate(
            GRID,
            covariance=om.Gaussian(1.0, 6.0) + om.Noise(std=0.3),
            dynamics=dynamics or om.Advection((0.8, 0.3), diffusivity=0.05, boundary_error=1.0),
            model_error=om.ModelError(om.Gaussian(0.05, 6.0), per=1, timescale=timescale),
            economy=economy,
            method=method,
            **more,
        )
        .compute()
    )


def loss(out, full):
    """The estimate's departure in units of the error, and the error's relative departure."""
    ratios = (out.h - full.h) / full.h_error, out.h_error / full.h_error - 1
    return [float(np.sqrt((ratio**2).mean())) for ratio in ratios]


@pytest.mark.parametrize("economy", [om.Coarse(1), om.Modes(1000)])
def test_an_economy_that_saves_nothing_loses_nothing(economy):
    more = {"method": "smoother", "timescale": 3, "mask": (GRID.x < 9) & (GRID.x + GRID.y != 20)}
    with pytest.warns(om.ObjmapWarning, match="on its mask"):
        xr.testing.assert_allclose(run(economy, **more), run(None, **more), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", ["filter", "smoother"])
def test_finer_grids_and_more_modes_approach_the_full_answer(method):
    """In a closed gyre, where no inflow makes a front that is finer than the covariances."""
    x, y = np.pi * GRID.x / 20, np.pi * GRID.y / 16
    gyre = om.Advection((np.sin(x) * np.cos(y), -0.8 * np.cos(x) * np.sin(y)))
    full = run(None, method, dynamics=gyre)
    for rough, fine in ((om.Coarse(4), om.Coarse(2)), (om.Modes(20), om.Modes(100))):
        worse, better = (loss(run(economy, method, dynamics=gyre), full) for economy in (rough, fine))
        assert max(better) < 0.1
        assert np.less(better, worse).all()


def test_a_larger_ensemble_approaches_the_full_answer():
    full = run(None)
    small, large = (loss(run(om.Ensemble(n, seed=1)), full) for n in (30, 500))
    assert large[0] < min(0.15, small[0] / 2)
    assert large[1] < min(0.04, small[1] / 2)


def test_an_ensemble_is_seeded_and_local():
    one = survey().isel(obs=[0]).assign_coords(x=("obs", [4.0]), y=("obs", [5.0]))
    first, again, other = (
        one.objmap.assimilate(
            GRID,
            covariance=om.Gaussian(1.0, 6.0) + om.Noise(0.1),
            mean=0,
            dynamics=om.Persistence(),
            model_error=None,
            economy=om.Ensemble(20, localisation=3, seed=seed),
        ).h[-1]
        for seed in (1, 1, 2)
    )
    xr.testing.assert_identical(first, again)
    assert not first.equals(other)
    np.testing.assert_array_equal(abs(first) > 1e-30, np.hypot(GRID.y - 5, GRID.x - 4) < 6)


def moored(size, decay=0.97, gap=1, **more):
    x, time = np.arange(float(size)), np.arange(gap, 40 * gap + 1, gap)
    values = np.random.default_rng(0).normal(size=(40, len(x[3::7])))
    obs = xr.Dataset({"h": (("time", "x"), values)}, {"time": time, "x": x[3::7]})
    matrix = decay * (0.5 * np.eye(size) + 0.5 * np.roll(np.eye(size), 1, axis=0))
    settings = {
        "covariance": om.Gaussian(1.0, 3.0) + om.Noise(0.2),
        "mean": 0,
        "dynamics": om.LinearDynamics(matrix, 1),
        "model_error": om.ModelError(om.Markov(0.1, 1.5), per=1),
        "economy": om.Steady(),
    }
    return obs, om.grid(x=x, time=(0, 40 * gap, 1)), matrix, settings | more


@pytest.mark.parametrize(("size", "decay", "gap"), [(20, 0.97, 1), (20, 1.05, 3), (90, 0.2, 1)])
def test_the_steady_covariance_solves_the_riccati_equation(size, decay, gap):
    obs, grid, matrix, settings = moored(size, decay, gap)
    r = np.abs(np.subtract.outer(grid.x.values, grid.x.values)) / 1.5
    powers = [np.linalg.matrix_power(matrix, k) for k in range(gap + 1)]
    gained, seen = sum(m @ (0.1 * (1 + r) * np.exp(-r)) @ m.T for m in powers[:-1]), np.eye(size)[3::7]
    noise = 0.2 * np.eye(len(seen))
    forecast = linalg.solve_discrete_are(powers[-1].T, seen.T, gained, noise)
    gain = np.linalg.solve(seen @ forecast @ seen.T + noise, seen @ forecast).T
    state = np.zeros(size)
    for values in obs.h.values:
        state = powers[-1] @ state + gain @ (values - seen @ powers[-1] @ state)
    out = obs.objmap.assimilate(grid, **settings).compute()
    expected = np.diag(forecast - gain @ seen @ forecast)
    np.testing.assert_allclose(out.h_error[::gap] ** 2, np.tile(expected, (41, 1)), rtol=1e-9)
    np.testing.assert_allclose(out.h[-1], state, atol=1e-9)


@pytest.mark.parametrize("method", ["filter", "smoother"])
def test_the_full_covariance_settles_to_the_steady_one(method):
    obs, grid, _, settings = moored(20, gap=2, method=method)
    steady, full = (obs.objmap.assimilate(grid, **settings | more) for more in ({}, {"economy": None}))
    np.testing.assert_allclose(steady.h_error[60:], full.h_error[60:], rtol=1e-5)


def test_steady_says_when_it_does_not_apply():
    obs, grid, _, settings = moored(20)
    with pytest.warns(om.ObjmapWarning, match="only a guide"):
        obs.where((obs.time != 5) | (obs.x != 3)).objmap.assimilate(grid, **settings)
    with pytest.raises(om.ObjmapError, match="no equilibrium"):
        obs.objmap.assimilate(grid, **settings | {"dynamics": om.Persistence()})
    with pytest.raises(om.ObjmapError, match="does not change"):
        obs.objmap.assimilate(grid, **settings | {"dynamics": om.Advection(np.cos(grid.time))})


def test_a_full_covariance_past_the_limit_is_refused_with_the_ways_out():
    grid = om.grid(x=np.linspace(0, 20, 256), y=np.linspace(0, 16, 256), time=(0, 6, 1))
    with pytest.raises(om.ObjmapError, match=r"65,536 by 65,536.*Coarse.*Modes.*Ensemble.*Steady"):
        survey().objmap.assimilate(
            grid, covariance=om.Gaussian(1.0, 6.0), dynamics=om.Persistence(), model_error=None
        )


def test_representers_draw_their_error_if_no_covariance_fits():
    exact = run(None, "smoother")
    with (
        dask.config.set({"objmap.memory-limit": "8 MB"}),
        pytest.warns(om.ObjmapWarning, match="random draws"),
    ):
        drawn = run(None, "representer")
    np.testing.assert_allclose(drawn.h, exact.h, atol=1e-8)
    assert loss(drawn, exact)[1] < 0.13
