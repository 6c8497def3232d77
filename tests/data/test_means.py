"""Known means, trends and backgrounds."""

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
    MODEL_Z,
    TEMP,
    TIME,
    N,
    assert_map,
    expected,
    grid,
    mapped,
    refused,
    table,
    warned,
    without,
)

NODE_LON, NODE_LAT = (a.ravel() for a in np.meshgrid(GRID_LON, GRID_LAT))


def slope(lon, lat):
    return 15 + 0.5 * (lon + 40) - 0.3 * (lat - 30)


def background(lon=(-44, -36, 1), lat=(26, 34, 1)):
    nodes = om.grid(lon=lon, lat=lat)
    return slope(nodes.lon, nodes.lat).drop_attrs(deep=False).assign_attrs(units="degC")


def about(at_data=0.0, at_target=0.0, values=TEMP, **options):
    """The map about `slope` plus something."""
    estimate, error = expected(values - slope(LON, LAT) - at_data, known_mean=True, **options)
    return estimate + slope(GRID_LON, GRID_LAT[:, None]) + at_target, error


def test_a_known_mean():
    estimate, error = expected(TEMP - 14, known_mean=True)
    assert_map(mapped(table(), mean=14), (estimate + 14, error))
    assert_map(mapped(table(), mean=xr.DataArray(287.15, attrs={"units": "K"})), (estimate + 14, error))


@pytest.mark.parametrize(("mean", "size"), [("linear", 3), (om.Trend(1), 3), ("quadratic", 6)])
def test_polynomials(mean, size):
    def terms(x, y):
        return np.column_stack([x**0, x, y, x * x, x * y, y * y][:size])

    both = terms(LON + 40, LAT - 30), terms(NODE_LON + 40, NODE_LAT - 30)
    assert_map(mapped(table(), mean=mean), expected(terms=both))


def test_harmonics_of_a_time_that_is_not_mapped():
    def terms(days):
        return np.column_stack(
            [days**0, *(f(2 * np.pi * days / p) for p in (7, 3) for f in (np.cos, np.sin))]
        )

    mean = om.Trend(period=["1 week", "72 h"])
    wanted = expected(terms=(terms(DAYS), terms(np.full(12, 10.0))))
    assert_map(mapped(table(time=TIME), grid(time="2010-06-15"), mean=mean, axes=("x", "y")), wanted)


def test_a_covariate_in_other_units():
    target = grid().assign(floor=(("lat", "lon"), np.arange(12).reshape(3, 4) / 30, {"units": "km"}))
    terms = np.c_[np.ones(N), DEPTH], np.c_[np.ones(12), np.arange(12) / 0.03]
    mean = om.Trend(covariates="floor")
    assert_map(mapped(table(floor=(DEPTH, "m")), target, var=None, mean=mean), expected(terms=terms))
    with refused("'floor' in the target"):
        mapped(table(floor=DEPTH), mean=mean)


def test_the_default_mean_follows_depth():
    ds = table(depth=DEPTH, temp=20 - DEPTH / 40)
    with warned("far from all"):
        result = mapped(ds, om.grid(lon=0, lat=0, depth=[100, 200, 300]), covariance=MODEL_Z)
    np.testing.assert_allclose(result.temp, 20 - result.depth / 40)


@pytest.mark.parametrize(
    "change",
    [
        lambda b: b,
        lambda b: b.T.isel(lat=slice(None, None, -1)).rename(lon="Longitude", lat="nav_lat"),
        lambda b: b.assign_coords(lon=b.lon + 360).chunk(3),
        lambda b: (b + 273.15).assign_attrs(units="K"),
        lambda b: b.expand_dims(time=[np.datetime64("1990-01-01")], depth=[0.0]),
    ],
)
def test_forms_of_background(change):
    result = mapped(table(), mean=change(background()), outputs=("error", "background"))
    assert_map(result, about())
    np.testing.assert_allclose(result.temp_background, slope(GRID_LON, GRID_LAT[:, None]))


def test_a_curvilinear_background():
    j, i = np.mgrid[-20:21, -20:21] / 5
    lon, lat = -40 + 0.8 * i - 0.6 * j, 30 + 0.6 * i + 0.8 * j
    field = xr.DataArray(slope(lon, lat), {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}, ("j", "i"))
    assert_map(mapped(table(), mean=field), about(), atol=1e-3)
    # Indices that happen to be called x and y say nothing of where a cell is.
    field = field.rename(j="y", i="x").assign_coords(y=np.arange(41), x=np.arange(41))
    target = grid().assign_coords(x=("lon", np.arange(4)), y=("lat", np.arange(3)))
    assert_map(mapped(table(), target, mean=field), about(), atol=1e-3)


def test_a_global_background_has_no_seam():
    nodes = om.grid(lon=(0.5, 359.5, 1), lat=(20, 40, 1))
    field = slope((nodes.lon + 180) % 360 - 220, nodes.lat).drop_attrs(deep=False)
    assert_map(mapped(table(lon=LON + 40), grid(lon=GRID_LON + 40), mean=field), about())


def test_a_background_in_depth():
    field = background() + xr.DataArray([0.0, -5.0], {"z": ("z", [0.0, -500.0], {"units": "m"})})
    result = mapped(table(depth=DEPTH), grid(depth=100), covariance=MODEL_Z, mean=field)
    assert_map(result, about(-DEPTH / 100, -1.0, along=[(DEPTH / 150, 100 / 150)]))


def test_a_monthly_climatology_is_cyclic():
    field = background() + xr.DataArray(np.arange(12.0), {"month": np.arange(1, 13)})
    # New Year is half way from the middle of December to that of January.
    ds = table(time=np.full(N, np.datetime64("2011-01-01")))
    assert_map(mapped(ds, grid(time="2011-01-01"), mean=field), about(5.5, 5.5))
    result = mapped(table(time=np.full(N, np.datetime64("2011-04-16"))), batch="time.month", mean=field)
    assert_map(result.sel(month=4), about(3.0, 3.0))


def test_a_daily_climatology_follows_batched_times():
    field = background() + xr.DataArray(np.arange(366) / 100, {"dayofyear": np.arange(1, 367)})
    result = mapped(
        table().set_coords(["lon", "lat"]).expand_dims(time=[np.datetime64("2011-02-01")]), mean=field
    )
    assert_map(result.squeeze(), about(0.31, 0.31))


def test_observations_off_the_background_are_counted():
    outside = np.flatnonzero(LAT > 31.5)
    with warned(f"Left out {len(outside)} of 30.*background"):
        result = mapped(table(), grid(lat=[28.5, 30, 31, 33]), mean=background(lat=(26, 31.4, 0.2)))
    values = without(*outside) - slope(LON, LAT.clip(max=31.4)) + slope(LON, LAT)
    assert_map(result.isel(lat=slice(3)), about(values=values))
    assert result.sel(lat=33).to_dataarray().isnull().all()


def test_a_background_reaches_one_cell_into_land():
    field = xr.full_like(background(), 15.0)
    estimate, error = expected(TEMP - 15, known_mean=True)
    assert_map(mapped(table(), mean=field.where(field.lat <= 31)), (estimate + 15, error))
    with warned(f"Left out {(LAT > 31).sum()} of"):
        mapped(table(), mean=field.where(field.lat <= 30))


def test_backgrounds_that_cannot_serve():
    with refused("'member'"):
        mapped(table(), mean=background().expand_dims(member=[1, 2]))
    with refused("'m'.*'degC'"):
        mapped(table(), mean=background().assign_attrs(units="m"))
    with refused("must be on a grid"):
        mapped(table(), mean=table().set_coords(["lon", "lat"]).temp)
    for mean in ("cubic", grid()):
        with refused("mean= takes"):
            mapped(table(), mean=mean)


def test_fills_in_a_background():
    with warned("background holds the undeclared fill -999"):
        assert_map(mapped(table(), mean=background().where(background().lat < 34, -999)), about())
