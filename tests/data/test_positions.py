"""Horizontal and vertical positions, as files hold them."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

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

AT_100_M = expected(along=[(DEPTH / 150, 100 / 150)])
X, Y = np.round(1e5 * (LON + 42)), np.round(1e5 * (LAT - 28))
KM = {"x": [0.0, 100.0, 250.0], "y": [50.0, 300.0]}
ON_PLANE = [
    layer.reshape(2, 3)
    for layer in dense(np.c_[X, Y] / 1e5, TEMP, np.reshape(np.meshgrid(*KM.values()), (2, -1)).T / 100)
]


def plane(x=0.0, y=0.0):
    shifts = {"x": x, "y": y}
    return xr.Dataset(coords={k: (k, np.add(KM[k], shifts[k]), {"units": "km"}) for k in "yx"})


@pytest.mark.parametrize("ours", [0, 360, 720, 360 * (np.arange(N) % 3 - 1)])
@pytest.mark.parametrize("theirs", [0, 360, np.array([0, 360, 720, -360])])
def test_any_convention_of_longitude(ours, theirs):
    result = mapped(table(lon=LON + ours), grid(lon=GRID_LON + theirs))
    assert_map(result)
    np.testing.assert_array_equal(result.lon, GRID_LON + theirs)


@pytest.mark.parametrize("shift", [40, 220])
@pytest.mark.parametrize("mean", ["constant", "quadratic"])
def test_across_greenwich_and_the_dateline(shift, mean):
    clean = mapped(table(), mean=mean)
    result = mapped(table(lon=(LON + shift + 180) % 360 - 180), grid(lon=(GRID_LON + shift) % 360), mean=mean)
    assert_map(result, (clean.temp, clean.temp_error))


@pytest.mark.parametrize("pole", [1, -1])
def test_round_a_pole_is_the_rotated_problem(pole):
    turn = Rotation.align_vectors([0, 0, pole], places(-40, 30)[0])[0]

    def turned(lon, lat):
        x, y, z = turn.apply(places(lon, lat)).T
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    lon, lat = turned(LON, LAT)
    nodes = dict(zip(("lon", "lat"), turned(GRID_LON, GRID_LAT[:, None]), strict=True))
    target = xr.Dataset(coords={k: (("j", "i"), v.reshape(3, 4)) for k, v in nodes.items()})
    assert_map(mapped(table(lon=lon, lat=lat), target))


def test_a_repeated_meridian_and_a_pole_have_one_value():
    ds = table(lon=LON + 220, lat=LAT + 57.5)
    result = mapped(ds, om.grid(lon=(-180, 180, 30), lat=(84, 90, 2)))
    np.testing.assert_allclose(result.temp.sel(lon=-180), result.temp.sel(lon=180), atol=1e-10)
    assert np.ptp(result.temp.sel(lat=90).values) < 1e-10 < np.ptp(result.temp.sel(lat=88).values)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ("Longitude", "Latitude"),
        ("LONG", "LAT"),
        ("lon_rho", "lat_rho"),
        ("nav_lon", "nav_lat"),
        ("Lon_Dec", "Lat_Dec"),
        ("Longitude [degrees_east]", "Latitude [degrees_north]"),
        ("Longitude (°E)", "Latitude (°N)"),
        ("Longitude (deg)", "Latitude (deg)"),
        (" lon ", " lat "),
        ("\ufefflon", "lat\xa0"),
        ("decimalLongitude", "decimalLatitude"),
        ("LonDec", "LatDec"),
        ("TLONG", "TLAT"),
    ],
)
def test_names_of_longitude_and_latitude(lon, lat):
    assert_map(mapped(table().rename(lon=lon, lat=lat)))
    assert_map(mapped(table(), xr.Dataset(coords={lat: GRID_LAT, lon: GRID_LON})))


@pytest.mark.parametrize(
    ("east", "north"),
    [("degrees_east", "degrees_north"), ({"standard_name": "longitude"}, {"standard_name": "latitude"})],
)
def test_attributes_say_more_than_names(east, north):
    assert_map(mapped(table(lon=None, lat=None, y=(LON, east), x=(LAT, north))))


def test_degrees_west_and_radians():
    assert_map(mapped(table(lon=(-LON, "degrees_west"))))
    assert_map(mapped(table(lon=-LON).rename(lon="Longitude (°W)")))
    assert_map(mapped(table(lon=(np.radians(LON), "radians"), lat=(np.radians(LAT), "rad"))))


def test_words_that_only_look_like_axes():
    assert_map(mapped(table(long_wave=DEPTH, lat_qc=DAYS, mixed_layer_depth=DEPTH, lat_error=DAYS)))


def test_two_candidates_are_listed_and_coords_chooses():
    ds = table(lon=None, lon_start=LON, lon_end=LON + 1)
    with refused("'lon_start', 'lon_end'.*coords="):
        mapped(ds)
    assert_map(mapped(ds, coords={"x": "lon_start"}))


def test_coords_names_what_is_not_recognised():
    ds = table().rename(lon="a", lat="b")
    with refused("coords="):
        mapped(ds)
    assert_map(mapped(ds, coords={"x": "a", "y": "b"}))
    with refused("'c'"):
        mapped(ds, coords={"x": "c", "y": "b"})


@pytest.mark.parametrize("lat", [LAT + 100, LAT * 1e5])
def test_latitude_beyond_90(lat):
    with refused("Latitude 'lat'.*swapped"):
        mapped(table(lat=lat))
    with refused("Latitude 'lat'"):
        mapped(table(), xr.Dataset(coords={"lon": GRID_LON, "lat": lat}))


def test_sphere_and_plane_need_a_side_with_both():
    flat = table(lon=None, lat=None, x=(X, "m"), y=(Y, "m"))
    with refused("on the sphere but the target is on a plane"):
        mapped(table(), plane())
    with refused("on a plane but the target is on the sphere"):
        mapped(flat)
    both = table(x=(X, "m"), y=(Y, "m"))
    assert_map(mapped(both))
    assert_map(mapped(both, plane()), ON_PLANE)
    target = plane().assign_coords(lon=("x", [1.0, 2.0, 3.0]), lat=("y", [1.0, 2.0]))
    assert_map(mapped(flat, target), ON_PLANE)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i4", "u4"])
def test_large_projected_positions_in_other_units(dtype):
    x, y = (X + 9e6).astype(dtype), (Y + 1e7).astype(dtype)
    assert_map(mapped(table(lon=None, lat=None, x=(x, "m"), y=(y, "m")), plane(9e3, 1e4)), ON_PLANE)


def test_x_and_y_in_different_units():
    assert_map(mapped(table(lon=None, lat=None, x=(X, "m"), y=(Y / 1e3, "km")), plane()), ON_PLANE)


def test_a_position_that_looks_like_a_fill_but_is_among_the_others():
    x = replaced(X - 2e5, 0, -9999.0)
    result = mapped(table(lon=None, lat=None, x=(x, "m"), y=(Y, "m")), plane(x=-200))
    clean = mapped(table(lon=None, lat=None, x=(x + 2e5, "m"), y=(Y, "m")), plane())
    np.testing.assert_allclose(result.temp, clean.temp)


def test_targets_of_every_shape():
    wanted = np.array(expected())
    assert_map(mapped(table(), grid(lat=GRID_LAT[::-1])), wanted[:, ::-1])
    field = xr.DataArray(np.zeros((4, 3)), {"lon": GRID_LON, "lat": GRID_LAT})
    assert_map(mapped(table(), field), wanted.transpose(0, 2, 1))
    assert_map(mapped(table(), field.to_dataset(name="old")), wanted.transpose(0, 2, 1))
    lon, lat = np.meshgrid(GRID_LON, GRID_LAT)
    assert_map(mapped(table(), xr.Dataset({"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)})))
    points = xr.Dataset(coords={"lon": ("p", lon.ravel()), "lat": ("p", lat.ravel())})
    assert_map(mapped(table(), points), wanted.reshape(2, -1))
    assert_map(mapped(table(), points.isel(p=[5])), wanted[:, 1, [1]])
    assert_map(mapped(table(), points.isel(p=5)), wanted[:, 1, 1])
    assert_map(mapped(table(), grid(lat=30.0)), wanted[:, 1])


def test_a_target_point_with_no_position_is_nan():
    target = xr.Dataset(coords={"lon": ("p", [-41.0, np.nan]), "lat": ("p", [30.0, 30.0])})
    assert_map(mapped(table(), target), [[layer[1, 1], np.nan] for layer in expected()])


@pytest.mark.parametrize(
    "column",
    [
        {"depth": (DEPTH, "m")},
        {"depth": DEPTH},
        {"DEPTH": (-DEPTH, "m")},
        {"Depth [km]": DEPTH / 1e3},
        {"depth_m": DEPTH},
        {"depth": (-DEPTH, {"units": "m", "positive": "down"})},
        {"depth": (DEPTH, {"units": "m", "positive": "up"})},
        {"z": (-DEPTH, {"units": "m", "positive": "up"})},
        {"z": (-DEPTH, "m")},
        {"k": (DEPTH * 100, {"units": "cm", "standard_name": "depth"})},
    ],
)
def test_depth_and_height(column):
    assert_map(mapped(table(**column), grid(depth=100), covariance=MODEL_Z, mean="constant"), AT_100_M)


@pytest.mark.parametrize("column", [{"depth": DEPTH}, {"z": (-DEPTH, "m")}])
@pytest.mark.parametrize("level", [{"depth": -100}, {"height": -100}, {"z": "-100 m"}])
def test_the_depth_and_height_of_a_target(column, level):
    assert_map(mapped(table(**column), grid(**level), covariance=MODEL_Z, mean="constant"), AT_100_M)


def test_a_height_is_a_measurement_unless_the_target_has_its_levels():
    ds = table(height=(-DEPTH, "m"))
    assert_map(mapped(ds))
    assert_map(mapped(ds, grid(height=-100), covariance=MODEL_Z, mean="constant"), AT_100_M)


def test_pressure_is_converted_to_depth():
    gsw = pytest.importorskip("gsw")
    model = om.Exponential(1e6, {"z": "3000 m"}) + om.Noise(1e-6)
    depth = np.linspace(0, 5000, 200)
    pres = gsw.p_from_z(-depth, 30)
    # Each variable is its own depth, so the map shows where the target was put.
    for ours, theirs in (
        ({"pres": ("obs", pres, {"units": "decibar"})}, om.grid(depth=depth[10::50])),
        ({"depth": ("obs", depth)}, om.grid(pres=pres[10::50])),
    ):
        ds = xr.Dataset({"temp": ("obs", depth), "lat": 30.0, **ours})
        np.testing.assert_allclose(mapped(ds, theirs, covariance=model).temp, depth[10::50], atol=1.0)


def test_air_pressure_is_not_taken_for_a_depth():
    ds = table().assign_coords(plev=("obs", 1000 - DEPTH, {"units": "hPa"}))
    with refused("'m'.*'hPa'"):
        mapped(ds, grid(height=1500), covariance=MODEL_Z)
    assert_map(mapped(table(pressure=(1000 + DEPTH, "hPa"))))


def test_adjusted_values_take_the_adjusted_pressure():
    ds = table(pres=DEPTH + 30, pres_adjusted=DEPTH, temp_adjusted=TEMP)
    model = om.Markov(1.0, {"horizontal": "100 km", "z": "150 dbar"}) + om.Noise(0.1)
    assert_map(mapped(ds, grid(pres=100), "temp_adjusted", model, mean="constant"), AT_100_M, "temp_adjusted")
    assert_map(mapped(ds, grid(pres=130), "temp", model, mean="constant"), AT_100_M)


def test_the_sea_floor_is_not_taken_for_the_depth():
    ds = table(DEPTH=4000 + DAYS, CTDPRS=DEPTH)
    model = om.Markov(1.0, {"horizontal": "100 km", "z": "150 dbar"}) + om.Noise(0.1)
    assert_map(mapped(ds, grid(pres=100), covariance=model, mean="constant"), AT_100_M)


@pytest.mark.parametrize("missing", [np.nan, -999.0, 99999.0, np.inf])
@pytest.mark.parametrize("name", ["lon", "lat"])
def test_a_missing_position_is_counted(missing, name):
    ds = table()
    ds[name][[3, 4]] = missing
    with warned("Left out 2 of 30"):
        assert_map(mapped(ds), expected(without(3, 4)))


def test_an_empty_row_is_no_observation():
    ds = table().where(xr.DataArray(np.arange(N) != 3, dims="obs"))
    assert_map(mapped(ds), expected(without(3)))


@pytest.mark.parametrize("layout", ["contiguous", "indexed"])
def test_ragged_arrays(layout):
    sizes = np.array([7, 0, 3, 9, 5, 6])
    cast = np.repeat(np.arange(6), sizes)
    order = np.arange(N) if layout == "contiguous" else np.random.default_rng(1).permutation(N)
    ds = table(lon=None, lat=None, depth=DEPTH).isel(obs=order)
    ds = ds.assign(lon=("cast", LON[:6]), lat=("cast", LAT[:6]))
    if layout == "contiguous":
        ds["row_size"] = ("cast", sizes, {"sample_dimension": "obs"})
    else:
        ds["parent"] = ("obs", cast[order], {"instance_dimension": "cast"})
    options = {"target": grid(depth=100), "covariance": MODEL_Z, "var": None}
    flat = mapped(table(lon=LON[cast], lat=LAT[cast], depth=DEPTH), **options)
    xr.testing.assert_allclose(mapped(ds, **options), flat)
    if layout == "contiguous":
        with refused("row sizes"):
            mapped(ds.isel(obs=slice(9)), **options)


def test_multiindex_on_either_side():
    assert_map(mapped(table().set_index(obs=["lat", "lon"])))
    result = mapped(table(), grid().stack(point=["lat", "lon"]))
    assert_map(result.unstack("point"))


def test_a_target_dimension_of_no_use():
    with refused("'member'"):
        mapped(table(), grid(member=[1, 2]))
    with refused("'depth'"):
        mapped(table(), grid(depth=[0, 100]))


def test_a_target_far_away():
    mean, error = dense(places(LON, LAT), TEMP, places(140, -30))
    with warned("far from all"):
        assert_map(mapped(table(), om.grid(lon=[140], lat=-30)), (mean, error))
    with warned("far from all"):
        result = mapped(table(time=TIME), grid(time="2020-01-01"), covariance=MODEL_T, mean=3.0)
    assert_map(result, (np.full((3, 4), 3.0), 1.0))
