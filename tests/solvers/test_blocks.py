"""A block of many tiles, on a coarse grid."""

from dataclasses import replace

import numpy as np
import pytest

from tests.solvers.cases import cap, clusters, floats, series, space_time, tracks
from tests.solvers.dense import assert_within, seams, single
from xr_objmap.solvers.tiled import solver


@pytest.fixture(scope="module")
def case():
    return floats(5000, 0, cells=60, mean="linear")


def test_neither_threads_nor_the_order_of_observations_change_a_coarse_block(case):
    expected = case.map().compute(scheduler="synchronous")
    shuffled = case.dataset.isel(obs=np.random.default_rng(0).permutation(5000))
    for name, mapped in case.map(shuffled).compute(num_workers=5).items():
        np.testing.assert_allclose(mapped, expected[name], rtol=0, atol=1e-11)


def test_the_shares_of_the_trend_add_up_to_the_whole(case, monkeypatch):
    shared = case.map(outputs=("background",)).v_background
    monkeypatch.setattr(solver, "_TREND_TASKS", 1)
    whole = case.map(outputs=("background",)).v_background
    assert len(shared.data.dask) > len(whole.data.dask)
    np.testing.assert_allclose(shared, whole, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "case",
    [
        clusters(2000, 1, mean="constant"),
        cap(2000, 1, 55, 200.0),
        series(2500, 1, "Markov", mean="constant"),
        space_time(1500, 1, single("Markov", 90.0, time=15.0)),
        replace(floats(2000, 1), axes={"y": np.array([500.0]), "x": np.array([600.0])}),
    ],
    ids=["clusters", "pole", "series", "space-time", "one-cell"],
)
@pytest.mark.slow
def test_a_coarse_block_is_within_tolerance(case):
    mapped = case.map().compute()
    assert_within(mapped, case.solve())


@pytest.mark.parametrize("make", [floats, tracks])
def test_tiles_on_a_coarse_grid_leave_no_seams(make):
    case = make(1400, 2, cells=120)
    mapped = case.map().compute()
    assert seams(mapped.v.values, case.solve(error=False)[0]) < 0.5


def test_slices_with_their_own_gaps_share_a_masked_block():
    case = floats(1200, 3, cells=20, mean="constant")
    present = np.random.default_rng(0).random((1200, 3)) < [1.0, 0.8, 0.6]
    ds = case.dataset.assign(v=(("obs", "run"), np.where(present, case.values[:, None], np.nan)))
    mask = case.grid.y + case.grid.x < 1400
    mapped = case.map(ds, mask=mask).compute()
    wanted = mask.values.ravel()
    for run, rows in enumerate(present.T):
        alone = replace(case, points={k: v[rows] for k, v in case.points.items()})
        alone.values = case.values[rows]
        assert_within(mapped.isel(run=run), alone.solve(wanted), cells=wanted)
    assert (mapped.v.notnull() == mask).all()
