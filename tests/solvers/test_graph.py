"""The map is lazy, and the same however it is computed."""

import os
import subprocess
import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.utils import key_split

import xr_objmap as om
from tests.solvers.cases import CASES, floats, square, uniform


@pytest.fixture(scope="module")
def case():
    return floats(1500, 0, cells=96, mean="linear")


@pytest.fixture(scope="module")
def expected(case):
    return case.map().compute(scheduler="synchronous")


def assert_same(mapped, expected):
    for name in expected.data_vars:
        np.testing.assert_allclose(mapped[name], expected[name], rtol=0, atol=1e-11)


class Tasks(Callback):
    """Counts the tasks that run, by their name on the dashboard."""

    def _start(self, graph):
        self.run = Counter()

    def _pretask(self, key, graph, state):
        self.run[key_split(key)] += 1


@pytest.mark.parametrize("workers", [1, 3])
def test_the_number_of_threads_changes_nothing(case, expected, workers):
    assert_same(case.map().compute(scheduler="threads", num_workers=workers), expected)


@pytest.mark.parametrize("name", ["floats-constant", "image", "dense-markov", "space-time"])
def test_the_order_of_observations_changes_nothing(name):
    case = CASES[name](900, 0)
    order = np.random.default_rng(0).permutation(len(case.values))
    assert_same(case.map(case.dataset.isel(obs=order)), case.map().compute())


def test_dask_backed_values_give_the_same_map(case, expected):
    assert_same(case.map(case.dataset.chunk(obs=400)), expected)


def test_chunks_change_nothing(case, expected):
    mapped = case.map(chunks={"x": 10, "y": 96})
    assert mapped.v.data.chunksize == (96, 10)
    assert_same(mapped, expected)


def test_nothing_is_computed_at_the_call(case):
    def refuse(*args, **kwargs):
        raise AssertionError("computed early")

    with dask.config.set(scheduler=refuse):
        assert isinstance(case.map().v_error.data, da.Array)


def test_one_task_gives_a_block_its_estimate_and_error(case):
    mapped = case.map()
    with Tasks() as tasks:
        mapped.compute()
    assert tasks.run["objmap_map_v"] == mapped.v.data.npartitions > 1


def test_a_corner_costs_only_its_own_block(case, expected):
    with Tasks() as tasks:
        corner = case.map().isel(x=slice(5), y=slice(5)).compute()
    assert tasks.run["objmap_map_v"] == 1
    assert_same(corner, expected.isel(x=slice(5), y=slice(5)))


def test_one_day_reads_only_the_values_near_it():
    points = uniform(np.random.default_rng(0), 40_000, x=(0, 300), y=(0, 300), time=(0, 4000))
    days = np.sort(points.pop("time"))
    read = set()

    def load(block, block_id=None):
        read.add(block_id)
        return block

    values = da.from_array(np.sin(days), chunks=1000).map_blocks(load, meta=np.empty(0))
    ds = xr.Dataset({"v": ("obs", values)}, {k: ("obs", v) for k, v in {**points, "time": days}.items()})
    grid = xr.Dataset(coords={"time": np.arange(0.0, 4000, 20), **square(300, 32)})
    model = om.Markov(1.0, {"horizontal": 100.0, "time": 2.0}) + om.Noise(0.1)
    mapped = ds.objmap.interpolate(grid, "v", covariance=model, mean=0.0)
    read.clear()
    assert mapped.v.sel(time=1000.0).notnull().all()
    assert 0 < len(read) <= 10


def test_a_global_solve_past_the_memory_limit_is_refused_at_the_call(case):
    with dask.config.set({"objmap.memory-limit": "10 MiB"}):
        with pytest.raises(om.ObjmapError, match=r"1,500 observations needs .*MiB.*tolerance.*memory-limit"):
            case.map(tolerance=0)
        assert case.map().v[0, 0].notnull()


@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="this dask plans too few operations")
@pytest.mark.slow
def test_query_planning_gives_the_same_map(expected, tmp_path):
    # The setting is read when dask.array is imported, so it needs a process of its own.
    script = (
        "import sys, numpy, dask.array; from tests.solvers.cases import floats\n"
        "assert dask.array.array_expr_enabled()\n"
        "mapped = floats(1500, 0, cells=96, mean='linear').map().compute()\n"
        "numpy.save(sys.argv[1], [mapped.v, mapped.v_error])"
    )
    environment = {
        **os.environ,
        "DASK_ARRAY__QUERY_PLANNING": "True",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", script, tmp_path / "maps.npy"], env=environment, check=True)
    estimate, error = np.load(tmp_path / "maps.npy")
    assert_same({"v": estimate, "v_error": error}, expected)
