"""Data and targets in different coordinate systems, against fields that are known in closed form."""

import sys

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

pyproj = pytest.importorskip("pyproj")

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 15.0,
    "grid_north_pole_longitude": -140.0,
}
SYSTEMS = {"sphere": None, "utm": 32633, "stereographic": 3413, "equal area": 6931, "rotated": POLE}
MODEL = om.Gaussian(1.0, "300 km") + om.Noise(1e-8)
FLOW = om.Gaussian(1e9, "400 km") + om.Noise(1e-8)
RANDOM = np.random.default_rng(0)
LON = RANDOM.uniform(10, 20, 80)
LAT = RANDOM.uniform(74, 77, 80)
THERE = np.array([13.0, 15.0, 17.0]), np.array([75.0, 76.0, 75.5])


def field(lon, lat):
    return np.sin(lon / 10) + lat / 3


def crs_of(system):
    return pyproj.CRS.from_cf(system) if isinstance(system, dict) else pyproj.CRS(system)


def project(system, lon, lat):
    return pyproj.Transformer.from_crs(4326, crs_of(system), always_xy=True).transform(lon, lat)


def placed(system, lon, lat, dim="obs", unit=None):
    """Points with bare x and y, of which only the grid mapping says anything."""
    if system is None:
        return xr.Dataset(coords={"lon": (dim, lon), "lat": (dim, lat)})
    x, y = np.array(project(system, lon, lat)) / (1000 if unit == "km" else 1)
    attrs = {"units": unit} if unit else {}
    mapping = system if isinstance(system, dict) else crs_of(system).to_cf()
    return xr.Dataset({"crs": ((), 0, mapping)}, {"x": (dim, x, attrs), "y": (dim, y, attrs)})


def observed(system):
    return placed(system, LON, LAT).assign(h=("obs", field(LON, LAT)))


@pytest.mark.parametrize("ours", SYSTEMS)
def test_a_map_does_not_depend_on_how_its_places_are_written(ours):
    data = observed(SYSTEMS[ours])
    maps = []
    for system in SYSTEMS.values():
        target = placed(system, *THERE, "p", "km" if isinstance(system, int) else None)
        before = target.copy(deep=True)
        mapped = data.objmap.interpolate(target, "h", covariance=MODEL)
        xr.testing.assert_identical(target, before)
        for name in target.coords:
            np.testing.assert_array_equal(mapped[name], target[name])
        assert not [name for name in mapped.coords if "borrowed" in name]
        maps.append(mapped.h.values)
    np.testing.assert_allclose(maps, np.broadcast_to(maps[0], (len(maps), 3)), atol=1e-5)
    np.testing.assert_allclose(maps[0], field(*THERE), atol=2e-3)


def test_a_geographic_grid_mapping_makes_x_and_y_the_sphere():
    got = observed(4326).objmap.interpolate(placed(4326, *THERE, "p"), "h", covariance=MODEL)
    expected = observed(None).objmap.interpolate(placed(None, *THERE, "p"), "h", covariance=MODEL)
    np.testing.assert_allclose(got.h, expected.h)


def test_false_origins_are_in_the_unit_of_the_positions():
    target = placed(32633, *THERE, "p", "km")
    del target.crs.attrs["crs_wkt"]
    target.crs.attrs["false_easting"] = 500.0
    mapped = observed(None).objmap.interpolate(target, covariance=MODEL)
    np.testing.assert_allclose([mapped.lon, mapped.lat], THERE, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
def test_a_result_opens_in_place_in_rioxarray(tmp_path):
    rioxarray = pytest.importorskip("rioxarray")
    x = np.arange(1300e3, 1500e3, 50e3)
    y = np.arange(-700e3, -850e3, -50e3)
    target = xr.Dataset(coords={"x": x, "y": y}).rio.write_crs(3413)
    mapped = observed(None).objmap.interpolate(target, covariance=MODEL, mask=target.x > 1310e3)
    assert mapped.h.rio.crs.to_epsg() == 3413
    assert mapped.h.isnull().sum() == len(y)
    mapped.to_netcdf(tmp_path / "map.nc")
    with rioxarray.open_rasterio(f"netcdf:{tmp_path}/map.nc:h") as opened:
        assert opened.rio.crs.to_epsg() == 3413
        assert opened.rio.bounds() == (1275e3, -825e3, 1475e3, -675e3)


@pytest.mark.parametrize("decoded", [True, "all"])
def test_a_result_keeps_its_targets_cell_bounds(decoded, tmp_path):
    target = om.grid(lon=[13.0, 15.0], lat=[75.0], time=["2010-01-16"])
    target["lon_bnds"] = ("lon", "nv"), [[12.0, 14.0], [14.0, 16.0]]
    target["time_bnds"] = ("time", "nv"), np.array([["2010-01-01", "2010-02-01"]], "datetime64[ns]")
    target.lon.attrs["bounds"] = "lon_bnds"
    target.time.attrs["bounds"] = "time_bnds"
    if decoded == "all":
        target = xr.decode_cf(target, decode_coords="all")
    mapped = observed(None).objmap.interpolate(target, covariance=MODEL)
    assert list(mapped) == ["h", "h_error"]
    mapped.to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as written:
        for name in ("lon", "time"):
            np.testing.assert_array_equal(written[written[name].attrs["bounds"]], target[f"{name}_bnds"])


def test_an_average_weighs_cells_by_their_bounds():
    target = om.grid(lon=[12.0, 16.0], lat=[75.0])
    target["edges"] = ("lon", "nv"), [[11.0, 13.0], [13.0, 19.0]]
    target.lon.attrs["bounds"] = "edges"
    mean = observed(None).objmap.average(target, covariance=MODEL)
    assert mean.h.item() == pytest.approx(0.25 * field(12, 75) + 0.75 * field(16, 75), abs=2e-3)


@pytest.mark.parametrize("ours", [4326, 32633])
def test_the_points_of_a_geodataframe_are_positions(ours):
    geopandas = pytest.importorskip("geopandas")

    def table(lon, lat, code, **columns):
        frame = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(lon, lat), crs=4326)
        return frame.to_crs(code)

    data = table(LON, LAT, ours, h=field(LON, LAT))
    mapped = data.to_xarray().objmap.interpolate(table(*THERE, 3413).to_xarray(), covariance=MODEL)
    np.testing.assert_allclose(mapped.h, field(*THERE), atol=2e-3)
    np.testing.assert_allclose(mapped.x, project(3413, *THERE)[0])
    assert pyproj.CRS.from_cf(mapped.crs.attrs).to_epsg() == 3413
    areas = data.to_crs(32633).assign(geometry=lambda frame: frame.buffer(1)).to_xarray()
    with pytest.raises(om.ObjmapError, match="centroids"):
        areas.objmap.interpolate(placed(None, *THERE), covariance=MODEL)


def test_without_pyproj_one_system_is_mapped_and_two_are_refused(monkeypatch):
    data = placed(3413, LON, LAT, unit="km").assign(h=("obs", field(LON, LAT)))
    same, other = (placed(code, *THERE, "p", "km") for code in (3413, 6931))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert data.objmap.interpolate(same, "h", covariance=MODEL).h.notnull().all()
    with pytest.raises(om.ObjmapError, match="pip install"):
        data.objmap.interpolate(other, "h", covariance=MODEL)


def test_a_grid_mapping_that_says_too_little_is_refused():
    target = placed(3413, *THERE, "p", "km")
    target.crs.attrs = {"grid_mapping_name": "polar_stereographic"}
    with pytest.raises(om.ObjmapError, match="Cannot read the grid mapping 'crs': it lacks"):
        observed(None).objmap.interpolate(target, covariance=MODEL)


def test_a_lost_grid_mapping_of_another_name_is_reported():
    data = observed(3413)
    data.h.attrs["grid_mapping"] = "stereographic"
    target = placed(6931, *THERE, "p", "m").assign(ice=("p", [0, 0, 1], {"grid_mapping": "crs"}))
    with pytest.warns(om.ObjmapWarning, match="taken for one plane"):
        data[["h"]].objmap.interpolate(target, covariance=om.Markov(1.0, 1e6) + om.Noise(0.1))


def test_places_that_a_projection_cannot_reach_are_nan():
    view = "+proj=ortho +lat_0=75 +lon_0=15"
    mapped = observed(view).objmap.interpolate(om.grid(lon=[15.0], lat=[75.0, -75.0]), "h", covariance=MODEL)
    np.testing.assert_allclose(mapped.h.squeeze(), [field(15, 75), np.nan], atol=2e-3)


@pytest.mark.parametrize("length", [2, "2 degrees"])
def test_a_length_may_be_in_the_degrees_of_a_geographic_x_and_y(length):
    target = placed(4326, *THERE, "p")
    with pytest.warns(om.ObjmapWarning, match="degrees of arc. Write '222.4 km'"):
        got = observed(4326).objmap.interpolate(target, "h", covariance=om.Markov(1, length) + om.Noise(0.1))
    expected = observed(4326).objmap.interpolate(
        target, "h", covariance=om.Markov(1, "222.39 km") + om.Noise(0.1)
    )
    np.testing.assert_allclose(got.h_error, expected.h_error, rtol=1e-4)


@pytest.mark.parametrize(("first", "second"), [(32633, 3413), (None, 3413), (3413, None)])
def test_coupled_variables_may_be_in_different_systems(first, second):
    def both(system):
        parts = []
        for name, own, rows in (("a", first, slice(30)), ("b", system, slice(30, None))):
            part = placed(own, LON[rows], LAT[rows], name + "_obs")
            part[name] = name + "_obs", field(LON[rows], LAT[rows])
            for key in {"x", "y"} & set(part.variables):
                part[key].attrs["standard_name"] = f"projection_{key}_coordinate"
            if own is not None:
                part[name].attrs["grid_mapping"] = f"crs_{name}"
            parts.append(part.rename({key: f"{key}_{name}" for key in part.variables if key != name}))
        return xr.merge(parts)

    model = om.Markov(om.Cross(["a", "b"], [[1, 0.9], [0.9, 1]]), "100 km") + om.Noise(0.01)
    target = placed(first, *THERE, "p")
    got, expected = (both(one).objmap.interpolate(target, "a", covariance=model) for one in (second, first))
    np.testing.assert_allclose([got.a, got.a_error], [expected.a, expected.a_error], atol=1e-6)


@pytest.mark.parametrize("use", ["follow", "scale", "mean"])
def test_a_stored_field_keeps_its_grid_mapping(use):
    x, y = project(3413, LON, LAT)
    plane = xr.Dataset(coords={"y": np.linspace(y.min(), y.max(), 9), "x": np.linspace(x.min(), x.max(), 8)})
    plane = plane.assign_coords(polar=((), 0, crs_of(3413).to_cf()))
    given = 2 + np.sin(plane.y / 1e5) * np.cos(plane.x / 1e5)
    length = {"horizontal": "100 km", "contour": 0.5} if use == "follow" else "100 km"
    model = om.Markov(1.0, length, **({} if use == "mean" else {use: given})) + om.Noise(0.1)
    keywords = {"covariance": model, "mean": given if use == "mean" else None}
    data = observed(32633)
    target = placed(32633, *THERE, "p")
    stored = data.objmap.fit_covariance("h", **keywords).objmap.interpolate(target, "h")
    direct = data.objmap.interpolate(target, "h", **keywords)
    np.testing.assert_allclose([stored.h, stored.h_error], [direct.h, direct.h_error], rtol=1e-5)
