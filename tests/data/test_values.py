"""Values, their types, fills and units."""

import numpy as np
import pandas as pd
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
from xr_objmap.model import units


def test_nan_is_not_measured():
    assert_map(mapped(table(temp=without(0, 7))), expected(without(0, 7)))


@pytest.mark.parametrize(
    ("fill", "shown"),
    [
        *((fill, str(fill)) for fill in (-999, -9999, 99999, -99.9, 9999.9, -32767, -999.999)),
        (1e20, r"1e\+20"),
        (-1e10, r"-1e\+10"),
        (9.96921e36, r"9.97e\+36"),
        (np.inf, "inf"),
        (-np.inf, "-inf"),
    ],
)
@pytest.mark.parametrize("form", ["f8", "f4", "dask"])
def test_undeclared_fills(fill, shown, form):
    ds = table(temp=replaced(TEMP, [1, 20], fill).astype(form.replace("dask", "f8")))
    with warned(f"Left out 2 of 30.*{shown}"):
        result = mapped(ds.chunk(obs=8) if form == "dask" else ds)
    assert_map(result, expected(without(1, 20)), atol=1e-5)


def test_fills_in_most_rows_and_in_all():
    with warned("Left out 25 of 30"):
        assert_map(mapped(table(temp=replaced(TEMP, range(25), -999))), expected(without(*range(25))))
    with refused("no valid observation.*-999"):
        mapped(table(temp=np.full(N, -999.0)))


def test_a_real_value_that_equals_a_fill_is_kept():
    height = replaced((TEMP - 15) * 1000, 0, -999.0)
    assert_map(mapped(table(temp=height)), expected(height), atol=1e-5)


def test_declared_fills_and_packing_that_were_not_decoded():
    packed = replaced(np.round((TEMP - 10) * 100).astype("i2"), 5, 7777)
    attrs = {"scale_factor": 0.01, "add_offset": 10.0, "_FillValue": 7777}
    assert_map(mapped(table(temp=(packed, attrs))), expected(without(5)))


@pytest.mark.parametrize("attrs", [{"valid_range": [-2.0, 40.0]}, {"valid_max": 40}, {"valid_max": "40."}])
def test_valid_range(attrs):
    with warned("Left out 1 of 30.*valid range"):
        assert_map(mapped(table(temp=(replaced(TEMP, 2, 60), attrs))), expected(without(2)))


def test_valid_range_in_packed_integers():
    packed = np.round((replaced(TEMP, 2, 60) - 10) * 100).astype("i2")
    attrs = {"scale_factor": 0.01, "add_offset": 10.0, "valid_range": np.array([-1200, 3000], "i2")}
    with warned("Left out 1 of 30.*-2 to 40"):
        assert_map(mapped(xr.decode_cf(table(temp=(packed, attrs)))), expected(without(2)))


def test_a_stale_valid_range_is_ignored_and_longitudes_are_exempt():
    with warned("range is ignored"):
        assert_map(mapped(table(temp=(TEMP + 273.15, {"valid_max": 40.0}))), expected(TEMP + 273.15))
    assert_map(mapped(table(lon=(LON + 360 * (np.arange(N) < 3), {"valid_range": [-180.0, 180.0]}))))


WHOLE = np.round(TEMP * 10)


@pytest.mark.parametrize("dtype", ["i2", "u1", "f2", "f4", ">f8", ">i4", object, str, "S"])
def test_types_of_number(dtype):
    assert_map(mapped(table(temp=WHOLE.astype(dtype))), expected(WHOLE))


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "string", "category"])
def test_pandas_types(dtype):
    values = replaced(WHOLE, 3, np.nan)
    frame = pd.DataFrame({"lon": LON, "lat": LAT, "temp": values}).astype({"temp": dtype, "lon": "Float64"})
    assert_map(mapped(frame.to_xarray()), expected(values))


def test_big_endian_positions_and_target():
    target = xr.Dataset(coords={"lat": ("j", GRID_LAT.astype(">f8")), "lon": ("i", GRID_LON.astype(">f4"))})
    assert_map(mapped(table(lon=LON.astype(">f8")), target))


def test_numbers_as_text():
    assert_map(mapped(table(temp=np.char.replace(TEMP.astype(str), ".", ","))))
    with refused("'degC' at position 0"):
        mapped(table(temp=replaced(TEMP.astype(object), 0, "degC")))
    with refused("'1,234'"):
        mapped(table(temp=replaced(WHOLE.astype(int).astype(object), 0, "1,234")))
    with refused("real numbers"):
        mapped(table(temp=TEMP + 1j))


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e5), (1e-12, 0), (1e12, 0), (1e20, 0)])
def test_magnitudes(scale, offset):
    model = om.Markov(scale**2, "100 km") + om.Noise(0.1 * scale**2)
    result = mapped(table(temp=TEMP * scale + offset), covariance=model)
    assert_map(result.assign(temp=(result.temp - offset)) / scale)


@pytest.mark.parametrize(
    "unit",
    [
        *("degC", "degree_Celsius", "degrees_C", "degrees C", "deg C", "DEG C", "degrees celsius"),
        *("ITS-90", "IPTS-68", "°C", "Celsius", "deg_C", "ITS-90, deg C", "℃", "ºC", "C"),
    ],
)
def test_spellings_of_celsius(unit):
    model = om.Markov(std="1000 mK", length="100 km") + om.Noise("0.1 K2")
    result = mapped(table(temp=(TEMP, unit)), covariance=model, mean="288.15 K")
    estimate, error = expected(TEMP - 15, known_mean=True)
    assert_map(result, (estimate + 15, error))
    assert result.temp_error.units == "K"
    assert units.parse(result.temp.units) == units.registry().degC


@pytest.mark.parametrize(
    ("unit", "one"),
    [
        *((unit, "1 psu") for unit in ("psu", "PSU", "PSS-78", "1e-3", "1", "ppt", "g/kg")),
        ("1e-3", "1 PSS-78"),
        *((unit, "10 kPa") for unit in ("db", "dbar", "decibars", "DBAR")),
        ("Sv", "1e6 m3 s-1"),
        ("m s-1", "100 cm/sec"),
        ("m/s", "3.6 km h-1"),
        ("cm/sec", "0.01 m.s-1"),
        ("meter second-1", "1 m/s"),
        ("mm/day", "0.7 cm/week"),
        ("UMOL/KG", "0.001 mmol kg-1"),
        ("micromoles per kilogram", "1 umol/kg"),
        ("mg/m^3", "1 ug/L"),
        ("%", "1 percent"),
        ("degF", f"{5 / 9} degC"),
    ],
)
def test_units_in_the_oceans_sense(unit, one):
    model = om.Markov(std=one, length="100 km") + om.Noise(0.1)
    assert_map(mapped(table(temp=(TEMP, unit)), covariance=model))


@pytest.mark.parametrize("unit", ["fluffs per net", "1/(", "10**10**10", None])
def test_units_that_nobody_can_parse(unit):
    result = mapped(table(temp=(TEMP, {"units": unit} if unit else {})))
    assert_map(result)
    assert result.temp.attrs.get("units") == result.temp_error.attrs.get("units") == unit


def test_a_parameter_of_the_wrong_dimension():
    with refused("'m'.*'degC'"):
        mapped(table(), covariance=om.Markov(std="1 m", length="100 km"))
    with refused("'days'.*'km'"):
        mapped(table(), covariance=om.Markov(1.0, "100 days"))
    with refused("'m'.*'degC'"):
        mapped(table(), mean="3 m")
    with refused("bare length"):
        mapped(table(), covariance=om.Markov(1.0, 100))


def test_errors_of_each_observation():
    std = np.linspace(0.1, 1, N)
    model = om.Markov(1.0, "100 km") + om.Noise(error="spread")
    assert_map(mapped(table(spread=(std * 1e3, "mK")), var=None, covariance=model), expected(noise=std**2))
    for bad in (-1.0, np.nan):
        with refused("'spread' is negative or NaN"):
            mapped(table(spread=replaced(std, 0, bad)), covariance=model)
    ds = table(temp=without(0), spread=replaced(std, 0, np.nan))
    assert_map(mapped(ds, covariance=model), expected(without(0), noise=std**2))


@pytest.mark.parametrize("name", ["sea temp", "température", "NO3/NO2", " temp ", "Temp [°C]"])
def test_odd_names_are_kept(name):
    result = mapped(table(temp=None, **{name: TEMP}), var=None)
    assert_map(result, var=name)
    assert result.objmap.covariance(name).signal_variance == 1


def test_an_output_name_that_is_taken():
    with refused("'temp_error' is already taken"):
        mapped(table(temp_error=DAYS), var=["temp", "temp_error"])
    with refused("'temp' is already taken"):
        mapped(table(), grid().assign_coords(temp=1.0))


def test_only_measurements_are_mapped_unasked():
    whole = np.arange(N, dtype=float)
    others = (
        "temp_qc",
        "CTDTMP_FLAG_W",
        "temp_error",
        "Station",
        "cycle_number",
        "DBINDEX",
        "year",
        "tempQC",
    )
    ds = table(sal=TEMP + 20, ship=np.full(N, "Calypso"), n=np.arange(N), **dict.fromkeys(others, whole))
    ds = ds.assign(StationID=("obs", whole), Bottom_Depth=("obs", DEPTH * 10))
    assert set(mapped(ds, var=None).data_vars) == {"temp", "temp_error", "sal", "sal_error"}


def test_a_column_with_a_stray_cell_is_not_passed_over_in_silence():
    with warned("Skipped 'oxygen'.*'<0.1' at position 3"):
        assert_map(mapped(table(oxygen=replaced(TEMP.astype(str), 3, "<0.1")), var=None))


def test_a_table_as_it_comes(tmp_path):
    frame = pd.DataFrame(
        {"Ship": "Calypso", " Date": pd.DatetimeIndex(TIME), "LONGITUDE ": LON, " Lat": LAT, " Temp": TEMP}
    )
    lines = frame.assign(remarks=np.nan).to_csv(index=False).splitlines()
    (tmp_path / "a.csv").write_text("\n".join([*lines[:5], ",,,,,", "", *lines[5:], ",,,,,"]))
    ds = pd.read_csv(tmp_path / "a.csv").to_xarray()
    result = mapped(ds, grid(time="2010-06-15"), None, MODEL_T)
    assert_map(result, expected(along=[(DAYS / 5, 2)]), var=" Temp")
    assert_map(mapped(ds, var="temp"), var=" Temp")
