"""Logs, masks and means as people keep them. Each gives the clean survey's map, or is refused."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DAYS,
    DEPTH,
    GRID_LAT,
    GRID_LON,
    LAT,
    LON,
    MODEL,
    MODEL_T,
    MODEL_Z,
    TEMP,
    N,
    assert_map,
    expected,
    grid,
    mapped,
    refused,
    table,
    warned,
)

ELAPSED = DAYS + np.arange(N) / 1440
WHEN = (pd.Timestamp("2010-06-05") + pd.to_timedelta(ELAPSED, "D")).round("min")
DATE, CLOCK = WHEN.normalize().values, WHEN.strftime("%H:%M").to_numpy(str)
YMD = {"year": WHEN.year.values, "month": WHEN.month.values, "day": WHEN.day.values}
HOUR, MINUTE = WHEN.hour.values, WHEN.minute.values
CLOCKS = {
    "hhmm": {**YMD, "hour": 100 * HOUR + MINUTE},
    "hr and min": {**YMD, "hr": HOUR, "min": MINUTE},
    "decimal hour": {"date": DATE, "hour": (HOUR + MINUTE / 60, "hours")},
    "hour and minute": {"date": DATE, "hour": HOUR, "minute": MINUTE},
    "hour as text": {"Date": DATE, "Hour (UTC)": CLOCK},
    "prefixed": {"sample_date": DATE, "sample_time": CLOCK},
    "zoned": {"UTC Date": DATE, "UTC Time": CLOCK},
    "timestamp beside date": {"Date": DATE, "timestamp_utc": WHEN.values},
    "ahead of UTC": {"time": (WHEN + pd.Timedelta("2h")).strftime("%Y-%m-%d %H:%M UTC+2").to_numpy(str)},
}


@pytest.mark.parametrize("form", CLOCKS)
def test_the_time_of_day_is_kept(form):
    found = mapped(table(**CLOCKS[form]), grid(time="2010-06-15"), covariance=MODEL_T)
    assert_map(found, expected(along=[(ELAPSED / 5, 2.0)]))


def test_a_daily_minimum_is_not_a_minute():
    found = mapped(table(**YMD, min=-TEMP), grid(time="2010-06-15"), covariance=MODEL_T)
    assert_map(found, expected(along=[(np.floor(ELAPSED) / 5, 2.0)]))


def about(mean, shift=0.0):
    estimate, error = expected(TEMP - mean, known_mean=True)
    return estimate + mean + shift, error


LEVEL = xr.DataArray(np.full((2, 2), 15.0), {"lat": [20, 40], "lon": [-50, -30]})
WEEKS = xr.DataArray([0.0, 0.0], {"time": pd.to_datetime(["2010-06-01", "2010-07-01"], utc=True)})


@pytest.mark.parametrize(
    "mean", [15, LEVEL, (LEVEL + 273.15).rename("T [K]"), xr.DataArray(288.15, name="T [K]")]
)
def test_a_stored_mean_keeps_its_units(mean):
    fitted = table().objmap.fit_covariance("temp", MODEL, mean=mean)
    assert_map(mapped(fitted, covariance=None), about(15))
    assert_map(mapped(table(temp=(TEMP + 273.15, "K")), covariance=fitted), about(15, 273.15))


def test_a_background_with_a_time_zone_is_stored():
    fitted = table(time=WHEN.values).objmap.fit_covariance("temp", MODEL, mean=LEVEL + WEEKS, axes=("x", "y"))
    assert_map(mapped(fitted, grid(time="2010-06-15"), covariance=None, axes=("x", "y")), about(15))


DIFFERENCE = {"units": "K", "units_metadata": "temperature: difference"}


@pytest.mark.parametrize("mean", [pint.Quantity(15, "delta_degC"), xr.DataArray(15.0, attrs=DIFFERENCE)])
def test_a_mean_that_is_a_difference_gets_no_offset(mean):
    assert_map(mapped(table(), mean=mean), about(15))
    assert_map(mapped(table().objmap.fit_covariance("temp", MODEL, mean=mean), covariance=None), about(15))


def test_months_count_from_one():
    ds, target, months = (
        table(time=WHEN.values),
        grid(time="2010-06-15"),
        xr.DataArray(np.arange(12.0), dims="month"),
    )
    unlabelled, labelled = (
        mapped(ds, target, covariance=MODEL_T, mean=m)
        for m in (months, months.assign_coords(month=range(1, 13)))
    )
    xr.testing.assert_allclose(unlabelled.temp, labelled.temp)
    for labels in (np.arange(12), list("JFMAmjxasOND")):
        with refused("'month' must be numbers that count from 1"):
            mapped(ds, target, covariance=MODEL_T, mean=months.assign_coords(month=labels))


WANTED = np.arange(12).reshape(3, 4) < 5


def test_a_curvilinear_mask_in_another_order_is_refused():
    lon, lat = np.meshgrid(GRID_LON, GRID_LAT)
    target = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    mask = xr.DataArray(WANTED, target.coords, ("j", "i"))
    assert_map(mapped(table(), target, mask=mask), [np.where(WANTED, e, np.nan) for e in expected()])
    with refused("mask= and the target differ in 'lat'"):
        mapped(table(), target, mask=mask[::-1])
    with refused("not a Dataset"):
        mapped(table(), target, mask=mask.to_dataset(name="sea"))


@pytest.mark.parametrize(
    "mask",
    [
        np.ma.masked_where(~WANTED, np.ones((3, 4))),
        xr.DataArray(np.where(WANTED, 1, -127), dims=("lat", "lon"), attrs={"_FillValue": -127}),
    ],
)
def test_the_missing_cells_of_a_mask_are_not_wanted(mask):
    assert_map(mapped(table(), mask=mask), [np.where(WANTED, layer, np.nan) for layer in expected()])


@pytest.mark.parametrize("name", ["lon", "sst"])
def test_a_fill_in_the_target_is_not_mapped(name):
    target = xr.Dataset(
        {"lon": ("at", GRID_LON), "lat": ("at", [30.0] * 4), "sst": ("at", [14.0, 15, 16, 17])}
    )
    ds, trend = table(sst=LAT - 15), om.Trend(covariates="sst")
    clean = mapped(ds, target, mean=trend)
    with warned(f"target's '{name}' holds the undeclared fill -999"):
        found = mapped(ds, target.assign({name: target[name].where(target["at"] > 0, -999)}), mean=trend)
    np.testing.assert_allclose(found.temp, np.r_[np.nan, clean.temp[1:]])


def test_degrees_with_a_column_of_minutes_are_refused():
    with refused("'lat_deg' holds whole degrees, and 'lat_min'"):
        mapped(table(lat=None, lat_deg=np.trunc(LAT), lat_min=LAT % 1 * 60))
    assert_map(mapped(table(lat_min=LAT - 1, lon=(-LON, "deg. W"))))


def test_fathoms_and_nautical_miles():
    found = mapped(
        table(**{"Depth (fm)": DEPTH / 1.8288}), grid(depth=75), covariance=MODEL_Z, mean="constant"
    )
    assert_map(found, expected(along=[(DEPTH / 150, 0.5)]), atol=1e-5)
    assert_map(mapped(table(), covariance=om.Markov(1.0, f"{100 / 1.852} nm") + om.Noise(0.1)))


def test_a_varying_parameter_has_units_in_its_name_and_must_be_decoded():
    std = (LEVEL * 1000 / 15).rename("sd [mK]")
    assert_map(mapped(table(), covariance=om.Markov(std=std, length="100 km") + om.Noise(0.1)))
    with refused("must be decoded.*scale_factor"):
        om.Markov(std=std.assign_attrs(scale_factor=0.01))


def test_padding_does_not_split_a_label():
    assert_map(mapped(table(cruise=np.array(["a", "a "] * 15)), batch="cruise").squeeze("cruise"))


def test_a_reconstruction_takes_either_convention_of_longitude():
    random = np.random.default_rng(0)
    modes = random.normal(size=(40, 3))
    values = modes @ random.normal(size=(3, 7)) + 0.3 * random.normal(size=(40, 7))
    ds = xr.Dataset({"p": (("time", "lon"), values)}, {"time": np.arange(40), "lon": np.arange(-30, 31, 10)})
    trained = ds.objmap.fit_reconstruction(ds.p.mean("lon").rename("q"), "p", modes=3)
    turned = ds.assign_coords(lon=ds.lon % 360).sortby("lon")
    xr.testing.assert_allclose(trained.predict(turned), trained.predict(ds))
