"""Which axes are mapped, batched and pooled."""

import numpy as np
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
    MODEL_T,
    MODEL_Z,
    TEMP,
    TIME,
    N,
    assert_map,
    dense,
    expected,
    grid,
    mapped,
    places,
    refused,
    replaced,
    table,
    warned,
    without,
)
from xr_objmap.data.options import Options
from xr_objmap.data.problem import read_problem

STEPS = np.datetime64("2010-06-05") + np.array([0, 10, 20]).astype("timedelta64[D]")
LEVELS = np.array([0.0, 100.0, 300.0])
THREE = np.array([TEMP, without(2, 9) * 2, TEMP[::-1]])
STATIONS = table().assign(temp=(("time", "obs"), THREE)).assign_coords(time=STEPS)
PROFILES = table(time=TIME).assign(temp=(("obs", "depth"), THREE.T)).assign_coords(depth=LEVELS)
CASTS = table(time=TIME).assign(
    temp=(("obs", "level"), THREE.T), depth=(("obs", "level"), LEVELS + DAYS[:, None])
)
IMAGES = grid(time=STEPS).assign(temp=(("time", "lat", "lon"), THREE[:, :12].reshape(3, 3, 4)))


@pytest.mark.parametrize(
    ("ds", "target", "along", "batched", "pooled"),
    [
        (table(time=TIME), grid(), "x y", "", "time"),
        (table(time=TIME), grid(time=STEPS), "x y time", "", ""),
        (table(time=TIME), None, "x y time", "", ""),
        *((ds, grid(), "x y", "time", "") for ds in (STATIONS, IMAGES)),
        *((ds, grid(time=STEPS), "x y time", "", "") for ds in (STATIONS, IMAGES)),
        *((ds, None, "x y", "time", "") for ds in (STATIONS, IMAGES)),
        (PROFILES, grid(), "x y", "depth", "time"),
        (PROFILES, grid(time=STEPS), "x y time", "depth", ""),
        (PROFILES, None, "x y time", "depth", ""),
        (PROFILES.where(PROFILES.temp > 14), None, "x y time", "depth", ""),
        (CASTS, None, "x y z time", "", ""),
    ],
)
def test_the_rules(ds, target, along, batched, pooled):
    roles = read_problem(ds, "temp", Options(), target).observed.roles
    assert roles.mapped == tuple(along.split())
    assert [batch.name for batch in roles.batches] == batched.split()
    assert roles.pooled == tuple(pooled.split())


def test_pooling_depth():
    for target in (grid(), grid(time=STEPS)):
        with refused("Give the target a depth"):
            mapped(CASTS, target, covariance=MODEL_T)
    assert_map(mapped(table(depth=DEPTH / 10)))
    assert_map(mapped(table(depth=DEPTH), axes=("x", "y")))


def test_pooling_time():
    ds = table(time=TIME + np.arange(N).astype("timedelta64[W]"))
    with warned("all times are pooled"):
        assert_map(mapped(ds))
    assert_map(mapped(ds, axes=("x", "y")))
    assert_map(mapped(ds, coords={"time": None}))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("ds", "dim"), [(STATIONS, "time"), (PROFILES, "depth")])
def test_each_slice_is_its_own_map(ds, dim, lazy):
    result = mapped(ds.chunk({dim: 2, "obs": 11}) if lazy else ds)
    assert result.temp.dims == (dim, "lat", "lon")
    np.testing.assert_array_equal(result[dim], ds[dim])
    for i, values in enumerate(THREE):
        assert_map(result.isel({dim: i}), expected(values))


def test_a_dimension_of_the_data_that_is_mapped():
    points = places(LON, LAT, np.array([0, 10, 20])[:, None] / 5)
    wanted = dense(points, THREE.ravel(), places(GRID_LON, GRID_LAT[:, None], 7 / 5))
    assert_map(mapped(STATIONS, grid(time="2010-06-12"), covariance=MODEL_T), np.reshape(wanted, (2, 3, 4)))


def test_the_target_selects_slices():
    result = mapped(STATIONS, grid(time=STEPS[[2, 0]]), batch="time")
    assert_map(result, np.stack([expected(THREE[2]), expected(THREE[0])], axis=1))
    assert_map(mapped(PROFILES, grid(z="-100 m"), batch="depth"), expected(THREE[1]))
    assert_map(mapped(STATIONS, grid(time=STEPS[1]), axes=("x", "y")), expected(THREE[1]))
    with warned("1 of the target's 2 values"):
        result = mapped(PROFILES, grid(depth=[100, 150]), batch="depth")
    assert_map(result, np.stack([expected(THREE[1]), np.full((2, 3, 4), np.nan)], axis=1))
    with refused("No value of the target's 'depth'"):
        mapped(PROFILES, grid(depth=150), batch="depth")


def test_scattered_points_select_their_own_slices():
    target = xr.Dataset({"lon": ("p", GRID_LON[:3]), "lat": ("p", GRID_LAT), "time": ("p", STEPS[::-1])})
    wanted = np.transpose([np.array(expected(THREE[2 - i]))[:, i, i] for i in range(3)])
    assert_map(mapped(STATIONS, target, batch="time"), wanted)


FIRST = np.arange(N) < 12
HALVES = np.stack([expected(np.where(rows, TEMP, np.nan)) for rows in (FIRST, ~FIRST)], axis=1)


@pytest.mark.parametrize("dtype", [str, object, "S"])
def test_batch_by_a_label(dtype):
    ds = table(cruise=np.where(FIRST, "a", "b").astype(dtype))
    assert_map(mapped(ds, batch="cruise"), HALVES)
    assert_map(mapped(ds, grid(cruise=["b", "a"]), batch="cruise"), HALVES[:, ::-1])


def test_batch_by_a_part_of_the_date():
    ds = table(date=np.where(FIRST, "2001-03-04", "2007-08-01"))
    assert_map(
        mapped(ds.assign(date=("obs", replaced(ds.date.values, 0, "1995-03-09"))), batch="time.month"), HALVES
    )
    for key in ("time.month", "date.month"):
        result = mapped(ds, batch=key)
        assert_map(result, HALVES)
        assert result.month.values.tolist() == [3, 8]
    assert_map(mapped(ds, grid(month=8), batch="time.month"), HALVES[:, 1])
    assert_map(mapped(ds, grid(time=["2020-08-15", "2020-03-15"]), batch="time.month"), HALVES[:, ::-1])
    assert_map(mapped(ds, batch="time.season").sel(season=["MAM", "JJA"]), HALVES)
    assert_map(mapped(ds, batch="time"), HALVES)
    with refused("'moon'"):
        mapped(ds, batch="time.moon")


def test_a_label_and_a_dimension_together():
    result = mapped(PROFILES.assign(leg=("obs", np.where(FIRST, 1, 2))), batch="leg")
    assert_map(result.sel(leg=2, depth=300), expected(np.where(FIRST, np.nan, THREE[2])))


def test_a_single_time_with_no_length():
    ds = table(time=np.full(N, STEPS[0]))
    assert_map(mapped(ds, grid(time=STEPS[0])))
    with refused("all at time"):
        mapped(ds, grid(time=STEPS[1]))
    assert_map(mapped(ds, grid(time=STEPS[1]), covariance=MODEL_T), expected(along=[(0.0, 2.0)]))


def test_a_mapped_axis_needs_a_length():
    with refused("no length along 'time'"):
        mapped(table(time=TIME), grid(time=STEPS))


def test_a_section_in_distance_and_depth():
    ds = xr.Dataset(
        {"temp": ("n", TEMP), "distance": ("n", 20 * DAYS, {"units": "km"}), "depth": ("n", DEPTH)}
    )
    result = mapped(ds, om.grid(x=["150000 m"], depth=30), covariance=MODEL_Z, mean="constant")
    assert_map(result, dense(np.c_[DAYS / 5, DEPTH / 150], TEMP, np.array([[1.5, 0.2]])))


def test_a_track_through_a_survey():
    track = om.track((-42, 28), (-39, 31), spacing="100 km", depth=[30, 60])
    result = mapped(table(depth=DEPTH), track, covariance=MODEL_Z, mean="constant")
    nodes = places(track.lon.values, track.lat.values, np.array([[0.2], [0.4]]))
    assert_map(result, np.reshape(dense(places(LON, LAT, DEPTH / 150), TEMP, nodes), (2, 2, -1)))
    assert result.temp.dims == ("depth", "distance")


def test_the_data_as_their_own_target():
    gappy = IMAGES.where(IMAGES.lon + IMAGES.lat != -11)
    xr.testing.assert_allclose(mapped(gappy, gappy, batch="time"), mapped(gappy))
    ds = table().assign_coords(obs=np.arange(N))
    assert_map(mapped(ds, ds), dense(places(LON, LAT), TEMP, places(LON, LAT)))
