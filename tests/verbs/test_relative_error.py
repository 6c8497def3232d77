"""The error of a streamfunction is that of the field less its mean over the target."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.solvers.kinds import EDDIES, passes, survey
from xr_objmap.solvers import relative

LENGTH = 3e4
VARIANCE = 4e7
NOISE = 0.03**2
MODEL = om.Gaussian(VARIANCE, "30 km") + om.Noise(NOISE)
FLOW = om.Currents(u="u", v="v")
GRID = om.grid(x=("0 m", 5e4, 1e4), y=("0 m", 4e4, 1e4))


def velocities(count=15):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 5e4, (2, count))
    values = {name: ("obs", random.normal(0, 0.1, count), {"units": "m s-1"}) for name in "uv"}
    return xr.Dataset(values, {"x": ("obs", x, {"units": "m"}), "y": ("obs", y, {"units": "m"})})


def dense_error(ds, wanted, uniform_flow):
    """From finite differences of the field's own covariance, with a vague prior on any uniform flow."""
    cells = np.column_stack([a.ravel() for a in np.meshgrid(GRID.x, GRID.y)])[wanted.ravel()]
    at = np.column_stack([ds.x, ds.y])
    step = 10.0
    dx, dy = step * np.eye(2)
    points = np.vstack([at - dy, at + dy, at + dx, at - dx, cells])
    field = VARIANCE * np.exp(-np.square(points[:, None] - points).sum(axis=-1) / LENGTH**2)
    field += uniform_flow * 1e3 * (points - 2.5e4) @ (points - 2.5e4).T
    rows = np.eye(len(points))
    south, north, east, west = np.split(rows[: 4 * len(at)], 4)
    seen = np.vstack([south - north, east - west]) / (2 * step)
    asked = rows[4 * len(at) :] - rows[4 * len(at) :].mean(axis=0)
    cross = seen @ field @ asked.T
    gain = np.linalg.solve(seen @ field @ seen.T + NOISE * np.eye(len(seen)), cross)
    return np.sqrt(np.diag(asked @ field @ asked.T - cross.T @ gain))


@pytest.mark.parametrize("mean", [None, 0])
def test_the_error_is_that_of_a_dense_solve_for_the_field_less_its_mean(mean):
    ds = velocities()
    mask = (GRID.y + GRID.x > 1e4).drop_attrs(deep=False)
    out = ds.objmap.interpolate(GRID, FLOW, covariance=MODEL, mean=mean, mask=mask)
    error = out.streamfunction_error.values
    np.testing.assert_allclose(error[mask.values], dense_error(ds, mask.values, mean is None), rtol=2e-3)
    assert np.isnan(error[~mask.values]).all()
    assert "less its horizontal mean" in out.streamfunction_error.long_name


@pytest.mark.parametrize("mean", [None, 0])
def test_anchors_give_the_same_error_where_one_solve_is_too_dear(monkeypatch, mean):
    ds = velocities(60)
    monkeypatch.setattr(relative, "is_dense_cheaper", lambda *_: False)
    error = ds.objmap.interpolate(GRID, FLOW, covariance=MODEL, mean=mean).streamfunction_error.values.ravel()
    np.testing.assert_allclose(
        error, dense_error(ds, np.ones(error.size, dtype=bool), mean is None), rtol=0.02
    )


def test_anchors_hold_the_tolerance_at_each_level_with_shared_errors(monkeypatch):
    drifters = survey(300, 0, passes, [EDDIES], 0.05, offset=0.05, seen="radials")
    monkeypatch.setattr(relative, "is_dense_cheaper", lambda *_: False)
    np.testing.assert_array_less(drifters.deviations(), (0.02, 0.1, 0.02))


def test_each_time_has_its_own_constant():
    ds = velocities().assign_coords(time=("obs", np.zeros(15)))
    model = om.Gaussian(VARIANCE, {"horizontal": "30 km", "time": 5.0}) + om.Noise(NOISE)
    out = ds.objmap.interpolate(GRID.assign_coords(time=[0.0, 4.0]), FLOW, covariance=model, mean=0)
    expected = dense_error(ds, np.ones(30, dtype=bool), False)
    np.testing.assert_allclose(out.streamfunction_error.sel(time=0).values.ravel(), expected, rtol=2e-3)
