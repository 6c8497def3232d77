"""om.grid and om.track."""

import cftime
import numpy as np
import pandas as pd
import pytest

import xr_objmap as om
from tests.data.cases import (
    LON,
    TIME,
    refused,
    table,
)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ((0, 0.3, 0.1), [0, 0.1, 0.2, 0.3]),
        ((0, 1, 0.4), [0, 0.4, 0.8]),
        ((2, 0, -1), [2, 1, 0]),
        (("0 km", "1 km", "500 m"), [0, 0.5, 1]),
        ([3, 1, 2], [3, 1, 2]),
        (range(2), [0, 1]),
        (5, 5),
    ],
)
def test_numbers(given, values):
    assert om.grid(x=given).x.values.tolist() == values


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (("2010-01", "2010-03", "MS"), ["2010-01", "2010-02", "2010-03"]),
        (("2010-01-15", "2010-03-15", "1 month"), ["2010-01-15", "2010-02-15", "2010-03-15"]),
        *(
            (("2010-01-01", "2010-01-03", step), ["2010-01-01", "2010-01-03"])
            for step in ("2D", "2 days", "48h", np.timedelta64(2, "D"), pd.Timedelta("2D"))
        ),
        (
            (np.datetime64("2010-01-01", "ns"), np.datetime64("2010-01-02", "ns"), "1D"),
            ["2010-01-01", "2010-01-02"],
        ),
        (pd.date_range("2010-01-01 09:00", periods=1, tz="Asia/Tokyo"), ["2010-01-01"]),
        ("2010-06-15T12:00Z", "2010-06-15T12"),
        ("15 June 2010", "2010-06-15"),
    ],
)
def test_times(given, values):
    np.testing.assert_array_equal(om.grid(time=given).time, np.array(values, "datetime64[s]"))


def test_a_span_of_elapsed_time():
    assert om.grid(time=(0, 2, 1)).time.values.tolist() == [0, 1, 2]
    assert om.grid(time=("0 days", "1 day", "12 h")).time.values.tolist() == [0, 0.5, 1]


def test_the_ends_may_come_from_data():
    ds = table(time=TIME)
    target = om.grid(lon=(ds.lon.min(), ds.lon.max(), 1), time=(ds.time.min(), ds.time.max(), "1h"))
    np.testing.assert_allclose(target.lon, LON.min() + np.arange(4))
    np.testing.assert_array_equal(target.time[[0, -1]], [TIME.min(), TIME.max()])


def test_a_model_calendar():
    days = [cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)]
    assert om.grid(time=(days[0], days[2], "1 day")).time.values.tolist() == days


@pytest.mark.parametrize(
    "axes",
    [
        {"x": (0, 10, 50)},
        {"x": (0, 10, 0)},
        {"x": (0, 10)},
        {"x": []},
        {"x": [np.nan]},
        {"lat": (0, 100, 1)},
        {"lon": (170, -170, 1)},
        {"time": ("2010-01-01", "2010-01-02", "MS")},
        {"time": ("2010-01-01", "2010-01-09", 1)},
        {},
    ],
)
def test_refusals(axes):
    with refused(f"{next(iter(axes), 'axis')}"):
        om.grid(**axes)


def test_a_track_follows_great_circles():
    track = om.track((170, 0), (-170, 0), (-170, 10), spacing="250 km", time="2010-01-01")
    degrees = track.distance.values / (6371.0088 * np.pi / 180)
    np.testing.assert_allclose(track.lon, 170 + degrees.clip(max=20))
    np.testing.assert_allclose(track.lat, (degrees - 20).clip(min=0), atol=1e-9)
    np.testing.assert_allclose(np.diff(track.distance)[:-1], 250)
    assert degrees[-1] == pytest.approx(30)
    assert om.track((0, 60), (180, 60), spacing="10 km").lat.max() > 89.9
    with refused("spacing"):
        om.track((0, 0), (1, 1), spacing=10)
