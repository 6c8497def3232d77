"""The same map comes from a cluster of processes on this machine."""

import os
import pickle

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.solvers.cases import floats, square, uniform

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def case():
    return floats(1500, 0, cells=160, mean="constant")


@pytest.mark.parametrize("lazy", [False, True])
def test_a_cluster_gives_the_same_map(client, case, lazy):
    mapped = case.map(case.dataset.chunk(obs=400) if lazy else None)
    xr.testing.assert_allclose(mapped.compute(scheduler=client), mapped.compute(), rtol=0, atol=1e-11)


def test_a_cluster_gives_the_same_global_solve(client):
    mapped = floats(600, 0, cells=96, mean="linear").map(tolerance=0)
    xr.testing.assert_allclose(mapped.compute(scheduler=client), mapped.compute(), rtol=0, atol=1e-11)


def test_a_worker_lost_midway_changes_nothing(client, case, tmp_path):
    def die_once(block, block_id=None):
        if block_id == (1, 1) and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    mapped = case.map().v.data
    result = mapped.map_blocks(die_once, meta=np.empty((0, 0))).compute(scheduler=client)
    assert (tmp_path / "died").exists()
    np.testing.assert_allclose(result, mapped.compute(), rtol=0, atol=1e-11)


def task_sizes(ds):
    model = om.Markov(1.0, 20.0) + om.Noise(0.1)
    mapped = ds.objmap.interpolate(xr.Dataset(coords=square(3000, 256)), "v", covariance=model)
    return np.array([len(pickle.dumps(task)) for task in mapped.v.data.dask.values()])


@pytest.fixture(scope="module")
def table():
    columns = uniform(np.random.default_rng(0), 100_000, x=(0, 3000), y=(0, 3000), v=(0, 1))
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


def test_observations_in_memory_enter_the_graph_once_and_in_pieces(table):
    sizes = task_sizes(table)
    assert table.nbytes < sizes.sum() < 1.2 * table.nbytes
    assert sizes.max() < table.nbytes / 20


def test_observations_in_a_store_stay_out_of_the_graph(table, tmp_path):
    pytest.importorskip("zarr")
    table.chunk(obs=25_000).to_zarr(tmp_path / "table.zarr", consolidated=False)
    assert task_sizes(xr.open_zarr(tmp_path / "table.zarr", consolidated=False)).sum() < 0.3 * table.nbytes
