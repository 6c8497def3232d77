"""Input and output as the CF conventions and the netCDF User Guide define them."""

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
    MODEL,
    MODEL_T,
    MODEL_Z,
    TEMP,
    TIME,
    N,
    assert_map,
    expected,
    grid,
    mapped,
    refused,
    replaced,
    table,
    warned,
    without,
)

AT_100_M = expected(along=[(DEPTH / 150, 100 / 150)])
ON_JUNE_15 = expected(along=[(DAYS / 5, 2)])
_anomaly = expected(TEMP - 15, known_mean=True)
ABOUT_15 = _anomaly[0] + 15, _anomaly[1]
PACKING = {"scale_factor": 0.01, "add_offset": 10.0}


def packed(values, dtype="i2"):
    return np.round((values - 10) * 100).astype(dtype)


def level(value, **attrs):
    return xr.DataArray(np.full((2, 2), float(value)), {"lat": [20, 40], "lon": [-50, -30]}, attrs=attrs)


def at_depth(ds, **axis):
    return mapped(ds, grid(**(axis or {"depth": 100})), covariance=MODEL_Z, mean="constant")


def on_june_15(ds):
    return mapped(ds, grid(time="2010-06-15"), covariance=MODEL_T)


@pytest.fixture(params=["as stored", "decoded"])
def opened(request):
    return xr.decode_cf if request.param == "decoded" else xr.Dataset.copy


@pytest.mark.parametrize("unit", ["degrees", "Degrees", "DEGREES", "degs", "degree", "decimal degrees"])
def test_plain_degrees_count_east_and_north(unit):
    assert_map(mapped(table(lon=(LON, unit), lat=(LAT, unit))))


@pytest.mark.parametrize("unit", ["degrees_south", "degrees_S", "degreesS", "degree_S", "deg S", "°S"])
def test_degrees_south(unit):
    assert_map(mapped(table(lat=(-LAT, unit))))


def test_only_degrees_east_are_labelled_longitude():
    plain = mapped(table(), grid().assign_coords(lon=("lon", GRID_LON, {"units": "degrees"})))
    assert (plain.lon.units, plain.lon.standard_name) == ("degrees_east", "longitude")
    west = mapped(table(), grid().assign_coords(lon=("lon", -GRID_LON, {"units": "degrees_west"})))
    assert west.lon.units == "degrees_west" and "standard_name" not in west.lon.attrs
    assert_map(plain)
    assert_map(west)


def test_a_rotated_pole_compares_only_with_itself():
    east, north = (
        {"standard_name": f"grid_{axis}", "units": "degrees"} for axis in ("longitude", "latitude")
    )
    ds = table(lon=(LON, east), lat=(LAT, north))
    with refused("rotated pole.*Earth's pole"):
        mapped(ds)
    result = mapped(ds, xr.Dataset(coords={"lat": ("lat", GRID_LAT, north), "lon": ("lon", GRID_LON, east)}))
    assert_map(result)
    assert result.lon.units == "degrees"


@pytest.mark.parametrize("ends", [np.array([0, -6], "i1"), [0, -6], [0, 250]])
def test_unsigned_bytes(opened, ends):
    counts = np.round(TEMP * 8.5)
    assert counts.min() < 128 < counts.max()
    stored = replaced(replaced(counts, 1, 255), 2, 253).astype("u1").view("i1")
    attrs = {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": ends, "scale_factor": 0.5}
    with warned("Left out 1 of 29.*0 to 125"):
        result = mapped(opened(table(temp=(stored, attrs))))
    assert_map(result, expected(replaced(counts / 2, [1, 2], np.nan)))


@pytest.mark.parametrize("declared", [-9.1, "-9.1", [-5, -9.1]])
def test_a_missing_value_in_another_type_than_the_variable(declared):
    ds = table(temp=(replaced(TEMP, 1, -9.1).astype("f4"), {"missing_value": declared}))
    assert_map(mapped(ds), expected(without(1)), atol=1e-5)


def test_the_valid_range_of_packed_floats_is_packed(opened):
    attrs = PACKING | {"valid_range": np.array([-1200.0, 3000.0])}
    with warned("Left out 1 of 30.*-2 to 40"):
        result = mapped(opened(table(temp=(packed(replaced(TEMP, 2, 60), "f8"), attrs))))
    assert_map(result, expected(without(2)))


def test_the_default_fill_among_packed_integers(opened):
    with warned("Left out 1 of 30"):
        result = mapped(opened(table(temp=(replaced(packed(TEMP), 2, -32767), PACKING))))
    assert_map(result, expected(without(2)))


def test_packing_in_arrays_of_one_number():
    assert_map(mapped(table(temp=(packed(TEMP), {key: np.array([v]) for key, v in PACKING.items()}))))


@pytest.mark.parametrize(("bad", "attrs"), [(77, {"valid_max": 40}), (-999, {})])
def test_a_background_is_screened_wherever_it_is_used(bad, attrs):
    nodes = {"lat": [20.0, 28, 29, 33, 40], "lon": [-50.0, -43, -37, -30]}
    field = xr.DataArray(np.full((5, 4), 15.0), nodes, attrs={"units": "degC", **attrs})
    field[1, 1] = bad
    with warned("background holds"):
        fitted = table().objmap.fit_covariance("temp", MODEL, mean=field)
    assert_map(fitted.objmap.interpolate(grid()).compute(), ABOUT_15)
    slope = {"slope": om.Derivative("x")}
    with warned("background holds"):
        found = mapped(table(), mean=field, derive=slope).slope
    xr.testing.assert_equal(found, mapped(table(), mean=field.where(field == 15), derive=slope).slope)


def test_a_multiple_of_the_standard_error():
    model = om.Markov(1.0, "100 km") + om.Noise(error="spread")
    twice = np.full(N, 2 * 0.1**0.5)
    assert_map(mapped(table(spread=(twice, {"standard_error_multiplier": 2})), covariance=model))
    with refused("standard_error_multiplier.*positive"):
        mapped(table(spread=(twice, {"standard_error_multiplier": 0})), covariance=model)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units_metadata": "temperature: difference"},
        {"standard_name": "sea_water_temperature_anomaly"},
        {"standard_name": "dew_point_depression"},
        {"cell_methods": "time: standard_deviation"},
    ],
)
@pytest.mark.parametrize("mean", ["15 degC", "27 degF", level(15, units="degC")], ids=["C", "F", "field"])
def test_differences_of_temperature_convert_without_an_offset(attrs, mean):
    result = mapped(table(temp=(TEMP, {"units": "K", **attrs})), mean=mean)
    assert_map(result, ABOUT_15)
    assert result.temp.units_metadata == "temperature: difference"
    assert type(result.temp.units) is str


def test_a_stored_background_stays_a_difference():
    field = level(15, units="degC", units_metadata="temperature: difference")
    fitted = table(temp=(TEMP, "K")).objmap.fit_covariance("temp", MODEL, mean=field)
    assert_map(fitted.objmap.interpolate(grid()).compute(), ABOUT_15)


def test_a_transport_of_celsius_is_not_relabelled_as_kelvins():
    result = mapped(table(temp=(TEMP, "degC m/s")))
    assert (result.temp.units, result.temp.units_metadata) == ("degC m s-1", "temperature: unknown")
    assert result.temp_error.units == "K m s-1"


def test_standard_names_that_mark_what_is_no_measurement():
    names = "status_flag", "spike_test_quality_flag", "number_of_observations", "depth standard_error"
    others = {f"v{i}": (DAYS, {"standard_name": name}) for i, name in enumerate(names)}
    assert list(mapped(table(**others), var=None)) == ["temp", "temp_error"]


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "sea water temperature"},
        {"standard_name": "sea_water_temperature", "units": "K2", "cell_methods": "time: variance"},
    ],
)
def test_a_standard_name_that_would_be_false_is_left_off(attrs):
    result = mapped(table(temp=(TEMP, attrs), sal=TEMP, lat=(LAT, {"standard_name": "ship lat"})), var=None)
    assert_map(result)
    assert "standard_name" not in result.temp.attrs | result.temp_error.attrs


@pytest.mark.parametrize(
    ("unit", "per_day"),
    [
        ("Days Since 2010-06-05", 1),
        ("days after 2010-06-05", 1),
        ("hr since 2010-6-4 18:00:00 -6:00", 24),
        ("hours since 2010-06-05 05:30:00 5:30", 24),
        ("hours since 2010-06-05 05:30:00 0530", 24),
        ("hours since 2010-06-05 02:00 2", 24),
    ],
)
def test_time_units(unit, per_day):
    assert_map(on_june_15(table(time=(DAYS * per_day, unit))), ON_JUNE_15)


def test_months_since_a_date_are_refused():
    with refused("'months since 2010-06-05' of the 'standard' calendar"):
        on_june_15(table(time=(DAYS / 30, "months since 2010-06-05")))


def test_julian_dates_fall_in_julian_months():
    time = np.full(N, 25.0), {"units": "days since 2010-05-01", "calendar": "julian"}
    assert mapped(table(time=time), batch="time.month").month.values.tolist() == [5]


def test_a_model_calendar_has_no_leap_seconds():
    attrs = {"units": "days since 2010-06-05", "calendar": "noleap"}
    target = grid().assign_coords(time=((), 10.0, attrs))
    for form in (target, xr.decode_cf(target)):
        result = mapped(table(time=(DAYS, attrs)), form, covariance=MODEL_T)
        assert_map(result, ON_JUNE_15)
        assert "units_metadata" not in result.time.attrs


def test_a_time_that_identifies_the_profiles_is_still_the_time():
    assert_map(on_june_15(table(time=(TIME, {"cf_role": "profile_id"}))), ON_JUNE_15)


@pytest.mark.parametrize("attrs", [{"positive": "DOWN"}, {"axis": "z"}])
def test_positive_and_axis_in_either_case(attrs):
    assert_map(at_depth(table(k=(DEPTH, {"units": "m", **attrs})).set_coords("k")), AT_100_M)


def test_a_pressure_is_known_by_its_attributes():
    wanted = expected(along=[(DEPTH / 151.5, 100 / 151.5)])
    assert_map(at_depth(table(k=(DEPTH, "dbar")).set_coords("k"), pres=100), wanted)
    named = DEPTH * 1e4, {"units": "Pa", "standard_name": "sea_water_pressure"}
    assert_map(at_depth(table(k=named), pres=100), wanted)


def test_the_depth_of_the_sea_floor_is_no_axis():
    assert_map(mapped(table(depth=(DEPTH, {"units": "m", "standard_name": "sea_floor_depth_below_geoid"}))))


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"standard_name": "height_above_sea_floor", "units": "m"}, "from the sea floor"),
        ({"standard_name": "ocean_s_coordinate_g2"}, "model's levels"),
    ],
)
def test_verticals_that_are_no_depths(attrs, message):
    with refused(f"{message}.*from the surface"):
        at_depth(table(k=(DEPTH, {"positive": "up", **attrs})).set_coords("k"))


def test_a_depth_in_decibars_is_not_labelled_depth():
    assert "standard_name" not in om.grid(depth=["10 dbar"]).depth.attrs


def ragged(size, link, attrs, stations=N):
    """One station for each observation, in a file with room for `size` samples."""
    ds = xr.Dataset({"temp": ("obs", np.append(TEMP, np.full(size - N, np.nan)))})
    ds["lon"], ds["lat"] = (("station", np.resize(values, stations)) for values in (LON, LAT))
    return ds.assign(link=("station" if "sample_dimension" in attrs else "obs", link, attrs))


def test_ragged_arrays_with_room_for_more(opened):
    counts, index = {"sample_dimension": "obs"}, {"instance_dimension": "station"}
    fill = {"_FillValue": 9999}
    assert_map(mapped(opened(ragged(N + 2, np.append(np.ones(N, int), 9999), counts | fill, N + 1))))
    assert_map(mapped(opened(ragged(N + 1, np.append(np.arange(N), 9999), index | fill))))


def test_ragged_arrays_that_do_not_add_up():
    with refused("add up to 29"):
        mapped(ragged(N, np.ones(N - 1, int), {"sample_dimension": "obs"}, N - 1))
    with refused("'link' reaches 30.*30 entries"):
        mapped(ragged(N, np.arange(N) + 1, {"instance_dimension": "station"}))


@pytest.mark.parametrize("as_coordinate", [False, True])
def test_the_targets_grid_mapping_is_the_maps(as_coordinate, tmp_path):
    projection = {"grid_mapping_name": "polar_stereographic", "standard_parallel": 70.0}
    target = om.grid(x=GRID_LON, y=GRID_LAT).assign(crs=((), 0, projection))
    target = target.set_coords("crs") if as_coordinate else target
    before = target.copy(deep=True)
    mapped(table(lon=None, lat=None, x=(LON, "km"), y=(LAT, "km")), target).to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as written:
        assert written.temp.grid_mapping == written.temp_error.grid_mapping == "crs"
        assert written.crs.attrs == projection
    xr.testing.assert_identical(target, before)


def test_no_attribute_names_a_variable_that_the_map_lacks():
    target = grid(time=["2010-06-15"]).assign_coords(span=(("time", "ends"), TIME[None, :2]))
    target.time.attrs["climatology"] = "span"
    target = target.assign_coords(sigma=((), 0.5, {"formula_terms": "sigma: sigma eta: zeta depth: h"}))
    result = mapped(table(time=TIME), target, covariance=MODEL_T)
    assert_map(result.isel(time=0), ON_JUNE_15)
    assert "climatology" not in result.time.attrs and "formula_terms" not in result.sigma.attrs


def test_the_units_of_an_anomaly_are_plain_text():
    result = mapped(table(temp=(TEMP, {"units": "fluffs", "standard_name": "air_temperature_anomaly"})))
    assert type(result.temp.units) is type(result.temp_error.units) is str
