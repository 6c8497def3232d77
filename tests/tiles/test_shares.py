"""A block that holds much of the work is mapped by several tasks, and is as good for it."""

from dataclasses import replace

import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split

from tests.tiles.cases import cap, clusters, floats, series, space_time, square, tracks, uniform
from tests.tiles.dense import Case, assert_within, seams, single
from xr_objmap.solvers.tiled import plan


class Results(Callback):
    """Keeps what the tasks of one kind return. Each is run once more, as it would be for a lost worker."""

    def __init__(self, step):
        super().__init__()
        self.name, self.first, self.again = f"objmap_{step}_v", [], []

    def _pretask(self, key, graph, state):
        if key_split(key) == self.name:
            self.again.append(graph[key](state["cache"]))

    def _posttask(self, key, result, graph, state, worker):
        if key_split(key) == self.name:
            self.first.append(result)


def computed(lazy, step="map"):
    with Results(step) as results:
        return lazy.compute(scheduler="synchronous", optimize_graph=False), results


def tiles(progress):
    return [rows.tolist() for pieces in progress.pieces for rows, _ in pieces]


@pytest.fixture
def eager_to_share(monkeypatch):
    monkeypatch.setattr(plan, "_BRIEF", 1e-3)


@pytest.fixture(scope="module")
def case():
    return floats(5000, 0, cells=60, mean="linear")


def test_a_coarse_grid_is_one_chunk_and_many_tasks(case):
    mapped, results = computed(lazy := case.map())
    counts = [len(tiles(progress)) for progress in results.first]
    assert lazy.v.data.npartitions == 1
    assert max(counts) < sum(counts) / 4
    assert list(map(tiles, results.first)) == list(map(tiles, results.again))
    assert_within(mapped, case.solve())


def test_neither_threads_nor_the_order_of_observations_change_a_shared_block(case):
    expected = case.map().compute(scheduler="synchronous")
    shuffled = case.dataset.isel(obs=np.random.default_rng(0).permutation(5000))
    for name, mapped in case.map(shuffled).compute(num_workers=5).items():
        np.testing.assert_allclose(mapped, expected[name], rtol=0, atol=1e-11)


def test_the_shares_of_the_mean_add_up_to_the_whole(case, monkeypatch):
    _, shared = computed(case.map(), "weigh")
    monkeypatch.setattr(plan, "_WIDE", 1)
    _, whole = computed(case.map(), "weigh")
    assert sum(part.any() for part in shared.first) > len(whole.first)
    np.testing.assert_allclose(sum(shared.first), sum(whole.first), rtol=1e-11)


@pytest.mark.usefixtures("eager_to_share")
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
def test_a_shared_block_is_within_tolerance(case):
    mapped, results = computed(case.map())
    assert len(results.first) >= 16
    assert_within(mapped, case.solve())


@pytest.mark.usefixtures("eager_to_share")
@pytest.mark.parametrize("make", [floats, tracks])
def test_shares_leave_no_seams(make):
    case = make(1400, 2, cells=120)
    mapped, results = computed(case.map())
    assert len(results.first) >= 16
    assert seams(mapped.v.values, case.solve(error=False)[0]) < 0.5


@pytest.mark.usefixtures("eager_to_share")
def test_slices_with_their_own_gaps_share_a_masked_block():
    case = floats(1200, 3, cells=20, mean="constant")
    present = np.random.default_rng(0).random((1200, 3)) < [1.0, 0.8, 0.6]
    ds = case.dataset.assign(v=(("obs", "run"), np.where(present, case.values[:, None], np.nan)))
    mask = case.grid.y + case.grid.x < 1400
    mapped, results = computed(case.map(ds, mask=mask))
    assert len(results.first) >= 16
    assert {len(progress.pieces) for progress in results.first} == {3}
    wanted = mask.values.ravel()
    for run, rows in enumerate(present.T):
        alone = replace(case, points={k: v[rows] for k, v in case.points.items()})
        alone.values = case.values[rows]
        assert_within(mapped.isel(run=run), alone.solve(wanted), cells=wanted)
    assert (mapped.v.notnull() == mask).all()


def tasks_of_each_block(points, cells):
    case = Case(points, square(3000, cells), single("Markov", 30.0))
    case.values = np.zeros(len(points["x"]))
    lazy = case.map().v.data
    keys = [key for key in lazy.dask if key_split(key) == "objmap_map_v"]
    counts = np.zeros(lazy.numblocks, dtype=int)
    np.add.at(counts, tuple(np.array([key[2:4] for key in keys]).T), 1)
    return counts


def test_tasks_go_where_the_observations_are():
    points = uniform(np.random.default_rng(0), 20_000, x=(0, 3000), y=(0, 3000))
    assert (tasks_of_each_block(points, 512) == 1).all()
    for column in points.values():
        column[2000:] /= 5
    counts = tasks_of_each_block(points, 512)
    assert counts[0, 0] >= 9
    assert (counts[2:, 2:] == 1).all()
