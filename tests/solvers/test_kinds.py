"""The tolerance holds for every output where errors are shared or the observations are velocities."""

import numpy as np
import pytest
import xarray as xr

from tests.solvers.cases import floats, one_cluster
from tests.solvers.dense import assert_within
from tests.solvers.kinds import KINDS


@pytest.mark.parametrize("name", ["cast-offsets", "pass-offsets", "vectors"])
def test_the_default_tolerance_holds(name):
    np.testing.assert_array_less(KINDS[name](1400, 1).deviations(), (0.02, 0.1, 0.02))


@pytest.mark.parametrize(
    "case",
    [one_cluster(1500, 0, "Exponential", mean="constant"), floats(900, 0, cells=110)],
    ids=["crowd", "fine grid"],
)
def test_errors_hold_where_halos_are_grown_for_some_of_the_cells(monkeypatch, case):
    monkeypatch.setattr("xr_objmap.solvers.choice._suits_tiles", lambda *_: False)
    assert_within(case.map(), case.solve())


def test_the_components_of_a_vector_are_left_out_together():
    survey = KINDS["vectors"](1000, 0)
    found, exact = (survey.ds.objmap.cross_validate(**survey.options, tolerance=t) for t in (0.02, 0))
    for name in "uv":
        error = exact[f"{name}_error"]
        assert 0 < abs((found[f"{name}_residual"] - exact[f"{name}_residual"]) / error).max() < 0.1
        np.testing.assert_allclose(found[f"{name}_error"], error, rtol=0.02)


@pytest.mark.parametrize("name", ["cast-offsets", "pass-offsets"])
def test_whole_casts_and_passes_are_left_out_by_the_global_weights(monkeypatch, name):
    monkeypatch.delattr("xr_objmap.solvers.tiled.solver.TiledPosterior.leave_out")
    survey = KINDS[name](1400, 1)
    found, exact = (
        survey.ds.objmap.cross_validate(**survey.options, by="group", tolerance=t) for t in (0.02, 0)
    )
    assert 0 < abs((found.residual - exact.residual) / exact.error).max() < 0.1
    np.testing.assert_allclose(found.error, exact.error, rtol=0.02)


@pytest.mark.parametrize("dense", [False, True])
def test_a_chunk_with_no_wanted_cell_beside_one_that_has_some(monkeypatch, dense):
    monkeypatch.setattr("xr_objmap.solvers.choice._suits_tiles", lambda *_: False)
    case = floats(600, 0, cells=110)
    options = {"tolerance": 0.0 if dense else 0.02, "mean": "constant"}
    whole = case.map(**options)
    mask = whole.x >= whole.x[whole.chunksizes["x"][0] + 1]
    masked = case.map(mask=mask, **options)
    xr.testing.assert_allclose(masked.v, whole.v.where(mask), atol=2e-3)


def test_draws_need_no_errors_from_the_global_solve():
    survey = KINDS["station-offsets"](2500, 0)
    found, exact = (
        survey.ds.objmap.simulate(survey.grid, **survey.options, n=3, seed=0, tolerance=t).h
        for t in (0.02, 0)
    )
    assert 0 < abs((found - exact) / survey.map(tolerance=0).h_error).max() < 0.1


def test_the_estimate_is_the_same_without_its_error_and_on_any_number_of_threads(monkeypatch):
    survey = KINDS["station-offsets"](1200, 2)
    both = survey.map()
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    xr.testing.assert_allclose(survey.map(outputs=()).h, both.h, rtol=0, atol=1e-11)
