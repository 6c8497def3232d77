"""A tiled map stays within the tolerance of one dense solve."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from tests.solvers.cases import CASES, floats, tracks
from tests.solvers.dense import assert_within, seams

SOME = slice(None, None, 5)


@pytest.mark.parametrize("name", CASES)
def test_the_default_tolerance_holds(name):
    case = CASES[name](1200, 1)
    assert_within(case.map(), case.solve(SOME), cells=SOME)


@pytest.mark.parametrize("tolerance", [0.1, 1e-3, 1e-5])
def test_other_tolerances_hold(tolerance):
    case = floats(1500, 2, mean="constant")
    assert_within(case.map(tolerance=tolerance), case.solve(SOME), tolerance, SOME)


@pytest.mark.parametrize(("count", "tolerance"), [(500, 0.5), (900, 0)])
def test_few_observations_or_no_tolerance_give_the_global_solve(count, tolerance):
    case = floats(count, 3, mean="linear")
    assert_within(case.map(tolerance=tolerance), case.solve(), 1e-9)


@pytest.mark.parametrize(
    "case",
    [
        floats(1000, 4, cells=150),
        tracks(1400, 4, cells=180),
        tracks(1400, 4, "Gaussian", 100.0, cells=180),
    ],
    ids=["floats", "tracks", "gaussian"],
)
def test_a_fine_grid_has_no_seams(case):
    mapped = case.map().compute()
    assert len(case.map().v.chunks[0]) > 1
    assert seams(mapped.v.values, case.solve(error=False)[0]) < 0.5
    assert_within(mapped, case.solve(slice(None, None, 41)), cells=slice(None, None, 41))


def test_the_estimate_is_the_same_without_its_error():
    case = floats(1200, 5, cells=100, mean="constant")
    alone, both = case.map(outputs=()), case.map().compute()
    assert list(alone.data_vars) == ["v"]
    np.testing.assert_array_equal(alone.v, both.v)


def test_a_mask_leaves_the_wanted_cells_within_tolerance():
    case = floats(1500, 6, cells=100, mean="constant")
    grid = case.grid
    mask = np.sin(grid.y / 90) * np.cos(grid.x / 130) > 0.5
    mapped = case.map(mask=mask).compute()
    xr.testing.assert_equal(mapped.v.notnull().reset_coords(drop=True), mask)
    wanted = np.flatnonzero(mask)
    assert_within(mapped, case.solve(wanted), cells=wanted)


def test_each_slice_of_a_batch_is_within_tolerance_whatever_its_gaps():
    case = floats(1200, 7, cells=24, mean="constant")
    values = case.draw(5) + np.arange(5)
    values[case.points["x"] < 300, 1] = np.nan
    values[::2, 3] = np.nan
    values[400:, 4] = np.nan
    mapped = case.map(case.dataset.assign(v=(("obs", "run"), values))).compute()
    for run, column in enumerate(values.T):
        there = np.isfinite(column)
        one = replace(case, points={k: v[there] for k, v in case.points.items()})
        one.values = column[there]
        assert_within(mapped.isel(run=run), one.solve())
