"""Positions, levels and masks as their metadata declare them, and results that can be written."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om

RANDOM = np.random.default_rng(0)
LON = RANDOM.uniform(0, 4, 40)
LAT = RANDOM.uniform(30, 34, 40)
LEVEL = RANDOM.uniform(0, 100, 40)
EAST = {"units": "degrees_east"}
NORTH = {"units": "degrees_north"}
DATA = xr.Dataset({"v": ("obs", LON)}, {"lon": ("obs", LON), "lat": ("obs", LAT)})
GRID = om.grid(lon=(1, 3, 1), lat=(31, 33, 1))
MODEL = om.Gaussian(4.0, "500 km") + om.Noise(1e-6)
DEEP = om.Markov(1.0, {"horizontal": "300 km", "z": "50 m"}) + om.Noise(0.01)


def mapped(data=DATA, target=GRID, model=MODEL, **options):
    return data.objmap.interpolate(target, "v", covariance=model, **options)


def assert_is_longitude(result, lon=GRID.lon):
    np.testing.assert_allclose(result.v - lon, 0, atol=0.01)


def staggered():
    j, i = np.mgrid[0:5, 0:5]
    dims = ("j", "i")
    positions = {"TLONG": (i + 0.0, EAST), "TLAT": (j + 30.0, NORTH)}
    positions |= {"ULONG": (i + 0.5, EAST), "ULAT": (j + 30.5, NORTH)}
    fields = {"v": (i + 0.5, {"coordinates": "ULONG ULAT"}), "t": (i + 0.0, {"coordinates": "TLONG TLAT"})}
    return xr.Dataset({name: (dims, *parts) for name, parts in (positions | fields).items()})


@pytest.mark.parametrize("read", [xr.decode_cf, xr.Dataset.copy])
def test_the_coordinates_attribute_places_a_variable(read):
    assert_is_longitude(mapped(read(staggered())))


def test_the_coordinates_attribute_places_a_target():
    target = xr.decode_cf(staggered()).v[1:3, 1:3]
    result = mapped(target=target)
    assert_is_longitude(result, target.ULONG.variable)
    assert "TLONG" not in result.coords


@pytest.mark.parametrize("nominal", [((), 2.0, EAST), ("obs", LON * np.nan, EAST)], ids=["scalar", "empty"])
def test_a_position_that_varies_wins_over_a_nominal_or_empty_one(nominal):
    data = DATA.rename(lon="precise_lon").assign_coords(lon=nominal)
    assert_is_longitude(mapped(data))


@pytest.mark.parametrize("empty", [((), np.nan), ("obs", LON * np.nan)], ids=["scalar", "column"])
def test_an_empty_longitude_is_an_error_and_no_numpy_warning(empty):
    with pytest.raises(om.ObjmapError, match="position is missing in 'lon'"):
        mapped(DATA.assign_coords(lon=empty))


@pytest.mark.parametrize(
    ("levels", "attrs"),
    [
        (1000 - 5 * LEVEL, {"units": "hPa", "standard_name": "air_pressure", "axis": "Z"}),
        (-LEVEL / 100, {"standard_name": "ocean_s_coordinate_g2", "positive": "up"}),
        (25 + LEVEL / 50, {"units": "kg m-3", "axis": "Z"}),
    ],
)
def test_levels_that_are_no_depths_are_not_pooled_in_silence(levels, attrs):
    data = DATA.assign_coords(lev=("obs", levels, attrs))
    with pytest.warns(om.ObjmapWarning, match="in 'lev', and all are pooled"):
        mapped(data)
    assert_is_longitude(mapped(data, axes=("x", "y")))


@pytest.mark.parametrize(("unit", "scale"), [("bar", 0.1), ("Pa", 1e4), ("MPa", 0.01), ("10 kPa", 1)])
def test_a_sea_pressure_in_any_unit_is_a_depth(unit, scale):
    def in_units(values, unit):
        return "obs", values, {"units": unit, "standard_name": "sea_water_pressure"}

    model = om.Markov(1.0, {"horizontal": "300 km", "z": "50 dbar"}) + om.Noise(0.01)
    target = GRID.assign_coords(depth=50.0)
    expected = mapped(DATA.assign_coords(p=in_units(LEVEL, "dbar")), target, model)
    got = mapped(DATA.assign_coords(p=in_units(LEVEL * scale, unit)), target, model)
    np.testing.assert_allclose(got.v, expected.v)


AIR = {"units": "hPa", "standard_name": "air_pressure", "axis": "Z"}
SIGMA = {"standard_name": "ocean_sigma_coordinate", "positive": "up"}


@pytest.mark.parametrize(
    ("attrs", "theirs"), [(AIR, {"units": "dbar"}), (AIR, {"units": "m"}), (SIGMA, {"units": "m"})]
)
def test_levels_of_different_kinds_are_refused(attrs, theirs):
    target = GRID.assign_coords(z=((), 10.0, theirs))
    model = om.Markov(1.0, {"horizontal": "300 km", "z": 50}) + om.Noise(0.01)
    with pytest.raises(om.ObjmapError, match=r"is counted|cannot be converted"):
        mapped(DATA.assign_coords(lev=("obs", LEVEL, attrs)), target, model)


def test_a_height_above_the_ground_is_not_silently_an_altitude():
    data = DATA.assign_coords(z=("obs", LEVEL, {"standard_name": "height", "units": "m"}))
    target = GRID.assign_coords(z=((), 10.0, {"standard_name": "altitude", "units": "m"}))
    with pytest.warns(om.ObjmapWarning, match="above the ground.*above sea level"):
        mapped(data, target, DEEP)


SEA = GRID.lon > 1.5


@pytest.mark.parametrize(
    ("codes", "attrs"),
    [
        ((1, 2), {"flag_masks": [1, 2, 8], "flag_meanings": "water land sea_ice"}),
        ((9, 2), {"flag_masks": [1, 2, 8], "flag_meanings": "water land sea_ice"}),
        ((0, 3), {"flag_values": [0, 3], "flag_meanings": "open_ocean land"}),
        ((1, np.nan), {}),
        ((17.5, np.nan), {}),
    ],
)
def test_a_mask_of_codes_is_read_by_its_metadata(codes, attrs):
    result = mapped(mask=xr.where(SEA, *codes).assign_attrs(attrs))
    assert (result.v.notnull() == SEA).all()


def test_a_mask_that_cannot_be_read_is_reported():
    with pytest.raises(om.ObjmapError, match=r"only 0 and NaN.*notnull"):
        mapped(mask=xr.where(SEA, 0, np.nan))
    with pytest.raises(om.ObjmapError, match="none of those is water"):
        mapped(mask=xr.where(SEA, 1, 2).assign_attrs(flag_values=[1, 2], flag_meanings="forest town"))
    with pytest.warns(om.ObjmapWarning, match="'1', '2' rather than true and false"):
        mapped(mask=xr.where(SEA, 1, 2))
    with pytest.warns(om.ObjmapWarning, match="1 on land"):
        mapped(mask=xr.where(SEA, 0, 1).assign_attrs(standard_name="land_binary_mask"))


@pytest.mark.parametrize("read", [xr.decode_cf, xr.Dataset.copy])
def test_a_packed_range_is_not_written_beside_unpacked_values(read, tmp_path):
    netcdf = pytest.importorskip("netCDF4")
    packed = {**NORTH, "scale_factor": 0.01, "valid_range": np.array([3000, 3400], "i2")}
    target = read(GRID.assign_coords(lat=("lat", np.array([3100, 3200], "i2"), packed)))
    mapped(target=target).to_netcdf(tmp_path / "map.nc")
    with netcdf.Dataset(tmp_path / "map.nc") as file:
        np.testing.assert_allclose(np.ma.filled(file["lat"][:], np.nan), [31, 32])


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_pandas_own_types_are_written(backend, tmp_path):
    if backend == "pyarrow":
        pytest.importorskip(backend)
    frame = pd.DataFrame(
        {
            "lon": [1.5, 2.5],
            "lat": [31.5, 32.5],
            "cast": [1, None],
            "name": ["a", None],
            "moored": [True, False],
            "time": pd.to_datetime(["2010-01-01T12:00+02:00", "2010-01-02T12:00+02:00"]),
        }
    )
    frame = frame.convert_dtypes(dtype_backend=backend).assign(kind=pd.Categorical(["b", "c"]))
    points = frame.to_xarray().set_coords(list(frame))
    known = points.assign(v=("index", [1.0, 2.0]))
    checked = known.objmap.cross_validate("v", covariance=MODEL, mean=0, axes=("x", "y"))
    for number, result in enumerate([mapped(target=points), checked]):
        result.to_netcdf(tmp_path / f"{number}.nc")
        with xr.open_dataset(tmp_path / f"{number}.nc") as written:
            assert written.time[0] == np.datetime64("2010-01-01T10:00")
            np.testing.assert_array_equal(written.cast, [1, np.nan])
            assert [*written.name.values, *written.kind.values] == ["a", "", "b", "c"]


def test_lazy_coordinates_take_the_chunks_of_the_fields(tmp_path):
    pytest.importorskip("zarr")
    target = xr.decode_cf(staggered()).t.chunk(2).isel(i=slice(1, None))
    checked = DATA.chunk(15).isel(obs=slice(5, None)).objmap.cross_validate(covariance=MODEL)
    for number, result in enumerate([mapped(target=target), mapped(target=target, chunks=3), checked]):
        assert all(len(set(sizes[:-1])) <= 1 for sizes in result.chunks.values())
        result.to_zarr(tmp_path / f"{number}.zarr", consolidated=False)


def test_attributes_name_only_what_is_there():
    result = DATA.rename(v="Temp [°C]").objmap.interpolate(GRID, covariance=MODEL)
    assert "ancillary_variables" not in result["Temp [°C]"].attrs
    assert result.Conventions == "CF-1.11"
    dated = mapped(target=om.grid(lon=[1], lat=[31], time="2010-06-15"))
    assert dated.time.units_metadata == "leap_seconds: none"
    assert dated.Conventions.split()[0] == "CF-1.12"


@pytest.mark.parametrize("layout", ["contiguous", "indexed"])
def test_the_advice_on_selecting_from_a_ragged_array_works(layout):
    sizes = np.array([2, 3, 4])
    link = {
        "contiguous": ("station", sizes, {"sample_dimension": "obs"}),
        "indexed": ("obs", np.repeat([0, 1, 2], sizes), {"instance_dimension": "station"}),
    }
    coords = {"lon": ("station", [3.0, 1, 2]), "lat": ("station", [31.0, 32, 33])}
    casts = xr.Dataset({"v": ("obs", np.repeat([3.0, 1, 2], sizes)), "link": link[layout]}, coords)
    with pytest.raises(om.ObjmapError, match=r"Dataset.where leaves it.*ds.assign\("):
        mapped(casts.where(casts.v < 2.5).where(casts.lon > 0))
    result = mapped(casts.assign(v=casts.v.where(casts.v < 2.5)))
    assert result.v.sel(lon=1, lat=32).values == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("var", [None, "temp"])
@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("station;lon;lat;temp\na;1.5;31.5;10.5\n", "sep=';'"),
        ("station;lon;lat;temp\na;1,5;31,5;10,5\n", "sep=';'"),
        ("station\tlon\tlat\ttemp\na\t1.5\t31.5\t10.5\n", r"sep='\\t'"),
        ("Cruise 7,,,\nstation,lon,lat,temp\na,1.5,31.5,10.5\n", "skiprows="),
        ('lon,lat,depth,temp\n1.5,31.5,"1,200",10.5\n', "thousands=','"),
        ("Cruise 7 in the North Sea\nstation,lon,lat,temp\na,1.5,31.5,10.5\n", "skiprows="),
    ],
)
def test_a_misread_table_is_told_the_option_of_read_csv(text, advice, var):
    with pytest.raises(om.ObjmapError, match=advice):
        pd.read_csv(io.StringIO(text)).to_xarray().objmap.interpolate(GRID, var, covariance=MODEL)
