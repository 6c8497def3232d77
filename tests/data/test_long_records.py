"""A record that is streamed gives the map and the warnings of the same record in memory."""

import pickle
import shutil
import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from xr_objmap.formats.fit import load_fit
from xr_objmap.streaming import record, thinning

COUNT = 6000
START = np.datetime64("2020-01-01T00", "ns")
LENGTH = {"horizontal": "60 km", "time": "1 day"}
MODEL = om.Markov(1.0, LENGTH) + om.Noise(0.1)
GRID = om.grid(lon=(0, 4, 0.5), lat=(40, 43, 0.5), time="2020-03-01")


@pytest.fixture(autouse=True)
def short_spans(monkeypatch):
    monkeypatch.setattr(record, "LONG", 1000)
    monkeypatch.setattr(record, "SPAN", 700)
    monkeypatch.setattr(record, "SAMPLE", 1500)


def tracks(count=COUNT, days=1500, seed=0):
    """In time order, with nothing in the east of the grid, where the mean matters."""
    rng = np.random.default_rng(seed)
    day = np.sort(rng.uniform(0, days, count))
    lon = rng.uniform(0, 2.5, count)
    lat = rng.uniform(40, 43, count)
    values = 10 + np.sin(2 * lon + day) + np.cos(2 * lat - day / 2) + 0.3 * rng.normal(size=count)
    time = START + (day * 86400e9).astype("timedelta64[ns]")
    return xr.Dataset(
        {"v": ("obs", values, {"units": "m"})},
        {"lon": ("obs", lon), "lat": ("obs", lat), "time": ("obs", time)},
    )


def is_streamed(result):
    return any(str(key[0]).startswith("objmap_reader") for key in result.__dask_graph__())


def mapped_both_ways(ds, var="v", grid=GRID, streamed=True, **options):
    options = {"covariance": MODEL, "tolerance": 0.005, **options}
    results = []
    for one in (ds.chunk(900), ds):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", om.ObjmapWarning)
            result = one.objmap.interpolate(grid, var, **options)
        results.append((result, sorted((str(w.message), w.category.__name__) for w in said)))
    (lazy, warned), (whole, expected) = results
    assert is_streamed(lazy) == streamed
    assert warned == expected
    lazy, whole = lazy.compute(), whole.compute()
    for name in whole.data_vars:
        error = whole.get(f"{name}_error", whole.get(str(name).replace("_background", "_error")))
        assert float((abs(lazy[name] - whole[name]) / error).max()) < options["tolerance"]
    return [message for message, _ in warned]


BACKGROUND = xr.DataArray([[9.0, 10], [10, 11]], {"lat": [39.0, 42.9], "lon": [-1.0, 5]}, ("lat", "lon"))


@pytest.mark.parametrize(
    "options",
    [
        {"outputs": ("error", "background")},
        {"mean": 9.0},
        {"mean": BACKGROUND},
        {"mean": om.Trend(1, covariates=["wind"])},
        {"covariance": MODEL + om.Noise(error="spread"), "include_noise": True},
        {"derive": {"slope": om.Derivative("x")}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_map_is_that_of_the_whole_record(options):
    ds = tracks(1200, 240)
    ds = ds.assign(spread=0.2 + 0.1 * np.sin(ds.lon), wind=np.cos(3 * ds.lat))
    mapped_both_ways(ds, grid=GRID.assign(wind=np.cos(3 * GRID.lat)), **options)


def test_coupled_variables_are_streamed():
    ds = tracks(1000, 300)
    ds["w"] = (30 * ds.v + np.cos(ds.lat)).where(ds.lon > 1)
    signal = om.Markov(om.Cross(["v", "w"], [[1.0, 20.0], [20.0, 900.0]]), LENGTH)
    mapped_both_ways(ds, ["v", "w"], covariance=signal + om.Noise(ratio=0.1))


def test_currents_are_read_whole():
    ds = tracks(1000, 2000)
    ds = ds.assign(u=(ds.v - 10).assign_attrs(units="m/s"), v=np.sin(ds.lon).assign_attrs(units="m/s"))
    model = om.Markov(1e9, LENGTH) + om.Noise(0.1)
    assert not is_streamed(
        ds.chunk(900).objmap.interpolate(GRID, om.Currents(u="u", v="v"), covariance=model)
    )


def test_warnings_count_the_whole_record():
    ds = tracks()
    ds.v[[5, 3000, 3001]] = -999.0
    ds.v[4000] = 50.0
    ds.v[100:1500] = np.nan
    ds.v.attrs["valid_max"] = 30.0
    ds.lat[[2000, 5999]] = [np.nan, -999.0]
    ds.time[2500:2507] = np.datetime64("NaT", "ns")
    meanings = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    ds["v_qc"] = "obs", np.where(np.arange(COUNT) % 500 == 250, 4, 1), meanings
    said = " ".join(mapped_both_ways(ds, mean=10.0))
    assert "Left out 4 of 4600" in said
    assert "Left out 9 of 4600" in said
    assert "9 values of 'v' are used although they are flagged" in said


def test_an_axis_is_read_alike_in_every_span():
    """Alone, the first spans' levels would be taken to point up, and the value -99.9 for a fill."""
    ds = tracks(2000).drop_vars("time")
    ds = ds.assign_coords(z=("obs", np.linspace(-200, 200, 2000), {"units": "m"}))
    ds.v[[10, 1900]] = [-99.9, -120.0]
    model = om.Markov(100.0, {"horizontal": "60 km", "z": "1 m"}) + om.Noise(10.0)
    grid = GRID.drop_vars("time").assign_coords(z=("z", [-199.0], {"units": "m"}))
    assert not mapped_both_ways(ds, grid=grid, covariance=model, mean=10.0)


def test_time_may_be_the_index():
    mapped_both_ways(tracks(1500).swap_dims(obs="time"), mean=10.0)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": MODEL + om.Noise(0.1, by="cruise")},
        {"covariance": om.Exponential(1.0, LENGTH)},
        {"batch": "time.year", "covariance": om.Markov(1.0, "60 km") + om.Noise(1.0)},
    ],
    ids=["labels", "no noise", "batch"],
)
def test_what_cannot_be_streamed_is_read_whole(options):
    mapped_both_ways(tracks(1200).assign(cruise=("obs", np.arange(1200) // 40)), streamed=False, **options)


def test_a_fault_in_one_span_is_told_of_the_whole_record():
    ds = tracks().assign(spread=("obs", np.full(COUNT, 0.1)))
    ds.spread[[2222, 4444]] = -1.0
    with pytest.raises(om.ObjmapError, match="negative or NaN for 2 values"):
        ds.chunk(900).objmap.interpolate(GRID, "v", covariance=MODEL + om.Noise(error="spread"))


def test_only_a_target_far_from_the_record_is_warned_of():
    far = GRID.assign_coords(time=[np.datetime64("2024-01-01", "ns")])
    assert "far from all" in mapped_both_ways(tracks(1000, 200), grid=far, mean=10.0)[0]


@pytest.mark.parametrize("uneven", [False, True])
def test_the_mean_comes_from_a_draw_only_if_that_holds_the_tolerance(uneven, monkeypatch):
    found = []
    trend = thinning.Thinning.trend
    monkeypatch.setattr(thinning.Thinning, "trend", lambda *a: found.append(trend(*a)) or found[-1])
    monkeypatch.setattr(record, "SPAN", 3000)
    ds = tracks(12_000, days=4000)
    if uneven:  # a third of the observations crowd into one warm place
        crowd = np.arange(12_000) % 3 == 0
        ds.lon[crowd] = 1.0 + ds.lon[crowd] / 100
        ds.lat[crowd] = 41.0 + ds.lat[crowd] / 1000
        ds.v[crowd] += 1.5
    mapped_both_ways(ds, tolerance=0.2, outputs=("error", "background"))
    assert [mean is None for mean in found] == [uneven]


def test_one_day_reads_the_spans_near_it_and_the_graph_holds_no_rows(tmp_path):
    sizes = []
    for count in (2100, 6300):
        store = tmp_path / f"{count}.zarr"
        tracks(count, count / 10).chunk(700).to_zarr(store, consolidated=False, zarr_format=3)
        stored = xr.open_zarr(store, consolidated=False)
        lazy = stored.objmap.interpolate(GRID, covariance=MODEL, mean=10.0)
        graph = dict(dask.optimize(lazy.v.data)[0].__dask_graph__())
        sizes.append(len(pickle.dumps(graph)))
    assert sizes[1] < 1.2 * sizes[0]
    expected = lazy.compute()
    (store / "v/c/7").unlink()
    xr.testing.assert_identical(lazy.compute(), expected)
    shutil.rmtree(store / "lon")
    with pytest.raises(om.ObjmapError, match="changed or deleted"):
        lazy.compute()


def test_a_fit_reads_a_sample_and_then_serves_the_whole_record(monkeypatch):
    monkeypatch.setattr(record, "SAMPLE", 900)
    rng = np.random.default_rng(0)
    ds = tracks(4000).drop_vars(["lon", "lat"])
    steps = np.exp(-np.diff(ds.time.values, prepend=START) / np.timedelta64(2, "D"))
    signal = [rng.normal()]
    for step in steps[1:]:  # an Ornstein-Uhlenbeck process, whose covariance is the exponential
        signal.append(step * signal[-1] + np.sqrt(1 - step**2) * rng.normal())
    ds.v[:] = signal + 0.5 * rng.normal(size=4000)
    ds.v[[7, 3333]] = -999.0
    with pytest.warns(om.ObjmapWarning, match="Left out 2 of 4000"):
        fitted = ds.chunk(900).objmap.fit_covariance("v", om.Exponential())
    assert load_fit(fitted, "v").count < 1000
    model = fitted.objmap.covariance()
    assert model.signal_variance == pytest.approx(1.0, rel=0.25)
    assert model.noise_variance == pytest.approx(0.25, rel=0.25)
    said = mapped_both_ways(fitted.compute(), grid=GRID.drop_vars(["lon", "lat"]), covariance=None)
    assert len(said) == 1


def test_a_fit_of_fewer_observations_is_compared_with_all_of_them():
    ds = tracks(2500)
    few = ds.isel(obs=slice(300)).objmap.fit_covariance("v", om.Markov(length=LENGTH), mean=10.0)
    said = mapped_both_ways(ds.assign_coords(objmap_fit_v=few.objmap_fit_v), covariance=None)
    assert "there are now 2500" in said[0]


def test_a_cluster_streams_a_year_to_zarr(tmp_path):
    distributed = pytest.importorskip("distributed")
    tracks(1000).chunk(400).to_zarr(tmp_path / "in.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "in.zarr", consolidated=False)
    year = om.grid(lon=(0, 4, 2), lat=(40, 43, 3), time=("2020-01-01", "2020-12-31", "1 day"))
    expected = stored.objmap.interpolate(year, covariance=MODEL).compute()
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster,
        distributed.Client(cluster),
    ):
        lazy = stored.objmap.interpolate(year, covariance=MODEL)
        lazy.to_zarr(tmp_path / "out.zarr", consolidated=False)
    assert is_streamed(lazy)
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr", consolidated=False).v, expected.v)
