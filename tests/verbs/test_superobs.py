"""Bins against pandas."""

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_objmap as om


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    columns = {name: random.uniform(0, 30, 400) for name in ("x", "y", "a", "b")}
    ds = xr.Dataset({name: ("row", values) for name, values in columns.items()})
    return ds.assign(b=ds.b.where(ds.b > 8), cruise=("row", random.choice(["p", "q"], 400)))


def test_bins_equal_a_group_by(table, tmp_path):
    binned = table.objmap.superobs(size={"x": 10, "y": 5}, batch="cruise")
    frame = table.to_dataframe()
    groups = frame.groupby(["cruise", frame.y // 5, frame.x // 10])
    for name in ("a", "b"):
        np.testing.assert_allclose(binned[name], groups[name].mean())
        np.testing.assert_array_equal(binned[f"{name}_count"], groups[name].count())
    np.testing.assert_array_equal(binned.cruise, groups.cruise.first())
    np.testing.assert_allclose(
        table.objmap.superobs("a", size={"x": 10, "y": 5}, batch="cruise").x, groups.x.mean()
    )
    binned.to_netcdf(tmp_path / "bins.nc")


def test_errors_given_as_a_multiple_come_back_as_standard_errors(table):
    ds = table.assign(spread=("row", np.full(400, 0.6), {"standard_error_multiplier": 2}))
    binned = ds.objmap.superobs("a", size=10, covariance=om.Markov() + om.Noise(error="spread"))
    np.testing.assert_allclose(binned.spread, 0.3 / np.sqrt(binned.a_count))
    assert "standard_error_multiplier" not in binned.spread.attrs


def test_binning_twice_equals_binning_once(table):
    options = {"var": "b", "covariance": om.Markov() + om.Noise(error="a")}
    twice = table.objmap.superobs(size=5, **options).objmap.superobs(size=15, **options)
    xr.testing.assert_allclose(twice, table.chunk(90).objmap.superobs(size=15, **options))
    first = table.where((table.x < 15) & (table.y < 15) & table.b.notnull())
    np.testing.assert_allclose(twice.a[0], np.sqrt((first.a**2).sum()) / first.b.count())


def test_a_bin_on_the_sphere_keeps_its_size_and_its_convention():
    lon, lat = (a.ravel() for a in np.meshgrid(np.arange(170, 190, 0.05), np.arange(60, 64, 0.025)))
    ds = xr.Dataset({"h": ("obs", lon)}, {"lon": ("obs", lon), "lat": ("obs", lat)})
    binned = ds.objmap.superobs(size="50 km")
    np.testing.assert_allclose(binned.lon, binned.h, atol=1e-3)
    cell = 0.05 * 0.025 * 111.195**2 * np.cos(np.radians(binned.lat))
    np.testing.assert_allclose(np.median(binned.h_count * cell), 2500, rtol=0.05)
    assert ds.objmap.superobs(size="1 degree").sizes["obs"] == 80
    with pytest.raises(om.ObjmapError, match="bare size"):
        ds.objmap.superobs(size=50)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_and_batched_depths_are_kept(calendar):
    time = xr.date_range("2001-01-01", periods=72, freq="h", calendar=calendar)
    h = xr.DataArray(
        np.arange(144.0).reshape(72, 2), {"time": time, "depth": [5.0, 9.0]}, attrs={"units": "m"}
    )
    binned = (
        h.to_dataset(name="h").pint.quantify().objmap.superobs(size="1 day", axes="time").pint.dequantify()
    )
    np.testing.assert_allclose(binned.h.T, h.resample(time="1D").mean())
    np.testing.assert_array_equal(binned.depth, h.depth)
    assert binned.time.dt.strftime("%d %H:%M").values.tolist() == ["01 11:30", "02 11:30", "03 11:30"]


def test_an_axis_with_no_size_is_pooled_with_care(table):
    with pytest.warns(om.ObjmapWarning, match="pools"):
        table.assign(time=("row", pd.date_range("2001", periods=400))).objmap.superobs("a", size=10)
    with pytest.raises(om.ObjmapError, match="m of depth"):
        table.assign(depth=table.a * 10).objmap.superobs("a", size=10)
    for size, message in ((0, "positive"), ({"time": 3}, "can be binned"), ({"x": 3}, "no width along 'y'")):
        with pytest.raises(om.ObjmapError, match=message):
            table.objmap.superobs("a", size=size)
