"""Equal calls get equal dask keys, so that they share their work. Calls that differ in anything do not."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

MODEL = om.Markov(1.0, 3.0) + om.Noise(0.1)
GRID = om.grid(x=(0, 20, 2), y=(0, 20, 2))


def observed(count=700, seed=0):
    x, y, time, h = np.random.default_rng(seed).uniform(0, 20, (4, count))
    return xr.Dataset({"h": ("obs", h)}, {"x": ("obs", x), "y": ("obs", y), "time": ("obs", time // 10)})


def casts(seed=0):
    values = np.random.default_rng(seed).normal(size=(12, 3))
    return xr.Dataset({"h": (("x", "depth"), values)}, {"x": np.arange(12.0), "depth": [0.0, 10.0, 20.0]})


def mapped(seed=0, grid=GRID, **arguments):
    return observed(seed=seed).objmap.interpolate(grid, **{"covariance": MODEL, **arguments})


def varying(high):
    return om.Markov(std=xr.DataArray([1.0, high], {"x": [0.0, 20.0]}), length=3.0) + om.Noise(0.1)


def filtered(seed=0, timescale=5.0):
    return observed(60, seed).objmap.assimilate(
        om.grid(x=(0, 20, 4), y=(0, 20, 4), time=[0.0, 1.0]),
        covariance=MODEL,
        dynamics=om.Persistence(timescale),
        model_error=om.ModelError(om.Markov(0.1, 3.0), per=1.0),
    )


CALLS = {
    "tiled": mapped,
    "other data": lambda: mapped(seed=1),
    "other target": lambda: mapped(grid=om.grid(x=(1, 21, 2), y=(0, 20, 2))),
    "masked": lambda: mapped(mask=GRID.x > 4),
    "dense": lambda: mapped(tolerance=0),
    "other family": lambda: mapped(covariance=om.Exponential(1.0, 3.0) + om.Noise(0.1)),
    "other noise": lambda: mapped(covariance=om.Markov(1.0, 3.0) + om.Noise(0.2)),
    "Matern": lambda: mapped(covariance=om.Matern(1.0, 3.0, nu=2.2) + om.Noise(0.1)),
    "varying": lambda: mapped(covariance=varying(2.0)),
    "varying otherwise": lambda: mapped(covariance=varying(3.0)),
    "trend": lambda: mapped(mean="linear"),
    "background": lambda: mapped(mean=xr.DataArray([1.0, 2.0], {"x": [0.0, 20.0]})),
    "derivative": lambda: mapped(derive={"slope": om.Derivative("x")}, outputs=("error", "skill")),
    "lazy values": lambda: observed().chunk(obs=300).objmap.interpolate(GRID, covariance=MODEL),
    "draws": lambda: observed().objmap.simulate(GRID, covariance=MODEL, n=2, seed=0),
    "other draws": lambda: observed().objmap.simulate(GRID, covariance=MODEL, n=2, seed=1),
    "profiles": lambda: casts().objmap.interpolate_profiles(om.grid(x=(0, 11, 1)), covariance=MODEL),
    "filter": filtered,
    "other dynamics": lambda: filtered(timescale=6.0),
    "filter of other data": lambda: filtered(seed=1),
}


def keys(result):
    return {name: variable.data.name for name, variable in result.data_vars.items()}


@pytest.mark.parametrize("name", CALLS)
def test_equal_calls_get_equal_keys(name):
    first = CALLS[name]()
    first.compute()
    assert keys(first) == keys(CALLS[name]())


def test_calls_that_differ_get_different_keys():
    assert len({keys(call())["h"] for call in CALLS.values()}) == len(CALLS)
