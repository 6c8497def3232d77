"""Times in all their forms."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DAYS,
    MODEL_T,
    TEMP,
    TIME,
    N,
    assert_map,
    dense,
    expected,
    grid,
    mapped,
    refused,
    replaced,
    table,
    warned,
    without,
)

INDEX = pd.DatetimeIndex(TIME)
ON_THE_15TH = expected(along=[(DAYS / 5, 10 / 5)])


def at(ds, time="2010-06-15", **options):
    return mapped(ds, grid(time=time), covariance=MODEL_T, **options)


def text(pattern, index=INDEX):
    return index.strftime(pattern).to_numpy(dtype=object)


def in_calendar(days, calendar):
    return cftime.num2date(days, "days since 2010-06-05", calendar)


FORMS = {
    **{unit: {"time": TIME.astype(f"datetime64[{unit}]")} for unit in ("s", "ms", "us", "ns")},
    "zone": {"time": INDEX.tz_localize("UTC").tz_convert("Asia/Tokyo")},
    "objects": {"time": INDEX.to_pydatetime()},
    "cftime": {"time": in_calendar(DAYS, "standard")},
    "julian": {"time": in_calendar(DAYS - 13, "julian")},
    "undecoded": {"time": (DAYS, "days since 2010-06-05")},
    "undecoded zone": {"t0": (DAYS * 24, "hours since 2010-06-05 02:00:00 +02:00")},
    "units in the name": {"Time (days since 2010-06-05)": DAYS},
    "iso": {"time": text("%Y-%m-%dT%H:%M:%SZ")},
    "iso zone": {"time": text("%Y-%m-%d %H:%M+09:00", INDEX + pd.Timedelta("9h"))},
    "bytes": {"Date": text("%Y-%m-%d %H:%M").astype("S")},
    "day first": {"date": text("%d/%m/%Y %H:%M")},
    "month first": {"date": text("%m/%d/%y %I:%M %p")},
    "dotted": {" DATE ": text(" %d.%m.%Y %H:%M ")},
    "named month": {"datetime": text("%d-%b-%Y %H:%M")},
    "digits": {"dates": text("%Y%m%d%H%M%S").astype(float)},
    "two columns": {"DATE": text("%Y%m%d").astype(int), "TIME": text("%H%M").astype(int)},
    "two texts": {"date": text("%Y-%m-%d"), "time": text("%H:%M")},
    "date and clock": {"date": INDEX.normalize(), "time": text("%I:%M:%S %p")},
    "date and full time": {"date": text("%Y-%m-%d"), "time": TIME},
    "parts": {name: getattr(INDEX, name).to_numpy() for name in ("year", "month", "day", "hour")},
    "any name": {"collected": text("%Y-%m-%d %H:%M")},
    "whole hours": {"date": text("%Y-%m-%d"), "time": INDEX.hour.to_numpy()},
    "an hour column": {"date": text("%Y-%m-%d"), "Hour": INDEX.hour.to_numpy()},
    "a needless hour": {"date": TIME, "hour": INDEX.hour.to_numpy()},
    "odv": {"yyyy-mm-ddThh:mm:ss.sss": text("%Y-%m-%dT%H:%M:%S.000")},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_time(form):
    assert_map(at(table(**FORMS[form])), ON_THE_15TH)


@pytest.mark.parametrize(
    "time",
    [
        ((), 10, {"units": "days since 2010-06-05"}),
        "2010-06-15",
        cftime.DatetimeGregorian(2010, 6, 15),
        np.datetime64("2010-06-15", "D"),
    ],
)
def test_forms_of_the_targets_time(time):
    assert_map(mapped(table(time=TIME), grid().assign_coords(time=time), covariance=MODEL_T), ON_THE_15TH)


def test_dates_that_may_be_either_way_round():
    dates = np.array([f"{1 + i % 12:02}/06/2010" for i in range(N)])
    with refused("day-first or month-first"):
        at(table(date=dates))
    with refused("day-first or month-first"):
        at(table(date=replaced(text("%d/%m/%Y"), 0, "06/25/2010")))


def test_text_that_is_no_date():
    with refused("'soon' at position 4"):
        at(table(time=replaced(text("%Y-%m-%d"), 4, "soon")))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap"])
def test_model_calendars(calendar):
    ds, time = table(time=in_calendar(DAYS, calendar)), in_calendar(10, calendar)
    result = at(ds, time)
    assert_map(result, ON_THE_15TH)
    assert result.time == time
    assert_map(
        at(table(time=(DAYS, {"units": "days since 2010-06-05", "calendar": calendar})), time), ON_THE_15TH
    )
    with refused(f"'{calendar}'.*'standard'"):
        at(ds)


def test_numbers_against_dates():
    with refused("plain numbers.*dates"):
        at(table(time=DAYS))


def test_elapsed_time():
    assert_map(at(table(time=(DAYS * 24, "hours")), "10 days"), ON_THE_15TH)
    assert_map(at(table(time=TIME - np.datetime64("2010-06-05")), np.timedelta64(240, "h")), ON_THE_15TH)


@pytest.mark.parametrize(
    "time",
    [
        replaced(TIME, 2, "NaT"),
        replaced(text("%Y-%m-%d %H:%M"), 2, ""),
        replaced(text("%d/%m/%Y %H:%M"), 2, np.nan),
        replaced(in_calendar(DAYS, "standard"), 2, np.nan),
        (replaced(DAYS, 2, np.nan), "days since 2010-06-05"),
        (replaced(DAYS - 13, 2, np.nan), {"units": "days since 2010-06-05", "calendar": "julian"}),
        (replaced(DAYS, 2, 9.97e36), "days since 2010-06-05"),
    ],
)
def test_a_missing_time_is_counted(time):
    with warned("Left out 1 of 30"):
        assert_map(at(table(time=time)), expected(without(2), [(DAYS / 5, 2)]))


def test_two_time_variables():
    with refused("'start', 'end'"):
        at(table(start=TIME, end=TIME + np.timedelta64(60, "s")))
    assert_map(at(table(JULD=TIME, JULD_LOCATION=TIME + np.timedelta64(60, "s"))), ON_THE_15TH)
    assert_map(
        at(table(start=TIME, end=TIME + np.timedelta64(60, "s")), coords={"time": "start"}), ON_THE_15TH
    )


def test_fractions_of_a_second_survive():
    start, ticks = np.datetime64("2024-03-01T17:00", "ns"), np.arange(N) * 7
    ds = xr.Dataset({"temp": ("time", TEMP)}, {"time": start + ticks.astype("timedelta64[ms]")})
    model = om.Markov(1.0, "20 ms") + om.Noise(0.1)
    result = mapped(ds, om.grid(time=[start + np.timedelta64(50, "ms")]), covariance=model)
    assert_map(result, dense(ticks[:, None] / 20, TEMP, np.array([[2.5]])), atol=1e-6)
