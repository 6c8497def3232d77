"""The options of plot.map, and what it makes of masks, differences, projections and users' text."""

import io

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

plt = pytest.importorskip("matplotlib.pyplot")
MODEL = om.Markov(1.44, "70 km") + om.Noise(0.04)
GRID = om.grid(lon=(-66, -54, 0.5), lat=(32, 40, 0.5))
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "straight_vertical_longitude_from_pole": -45.0,
    "standard_parallel": 70.0,
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def survey():
    return om.tutorial.survey(200)[["temp"]]


@pytest.fixture(scope="module")
def result(survey):
    return survey.objmap.interpolate(GRID, covariance=MODEL).compute()


def image(figure, panel=0):
    return figure.axes[panel].collections[0]


def test_it_draws_on_the_users_axes(result):
    figure, (left, right, spare) = plt.subplots(1, 3)
    assert result.objmap.plot.map(ax=[left, right], add_colorbar=False) is figure
    np.testing.assert_allclose(left.collections[0].get_array(), result.temp)
    np.testing.assert_allclose(right.collections[0].get_array(), result.temp_error)
    result.objmap.plot.map(ax=spare, cbar_kwargs={"label": "warmth"})
    assert [len(figure.axes), figure.axes[-1].get_ylabel(), figure.get_suptitle()] == [4, "warmth", ""]
    assert plt.get_fignums() == [figure.number]


def test_the_usual_options_style_the_estimate(result):
    figure = result.objmap.plot.map(cmap="cividis", vmin=15, vmax=21, figsize=(7, 3))
    assert (image(figure).get_cmap().name, image(figure).get_clim()) == ("cividis", (15, 21))
    assert image(figure, 1).get_clim()[1] == pytest.approx(float(result.temp_error.max()))
    assert tuple(figure.get_size_inches()) == (7, 3)
    robust = image(result.objmap.plot.map(robust=True)).get_clim()
    np.testing.assert_allclose(robust, np.percentile(result.temp, [2, 98]))
    assert sum(image(result.objmap.plot.map(center=18)).get_clim()) == pytest.approx(36)
    assert list(image(result.objmap.plot.map(levels=[16, 18, 20])).norm.boundaries) == [16, 18, 20]


def test_contours_follow_the_estimate(result):
    lines = result.objmap.plot.map(contours=[18.0]).axes[0].collections[-1]
    lon, lat = lines.get_paths()[0].vertices.T
    along = result.temp.interp(lon=xr.DataArray(lon), lat=xr.DataArray(lat))
    assert float(abs(along - 18).median()) < 0.01


def test_masked_cells_are_shaded(survey):
    water = (GRID.lon + GRID.lat < -22).transpose("lat", "lon")
    figure = survey.objmap.interpolate(GRID, covariance=MODEL, mask=water).objmap.plot.map()
    for axes in figure.axes[:2]:
        np.testing.assert_array_equal(axes.collections[1].get_array().mask, water)


def test_a_difference_diverges_from_zero_however_lopsided(survey, result):
    warmer = (survey.isel(obs=slice(150)) + 3).objmap.interpolate(GRID, "temp", covariance=MODEL)
    figure = (result - warmer.drop_vars("objmap_fit_temp")).objmap.plot.map()
    assert [sum(image(figure, panel).get_clim()) for panel in (0, 1)] == [0, 0]
    assert image(result.objmap.plot.map()).get_clim()[0] > 10


def test_many_observations_are_thinned_but_a_lone_one_stays():
    x, y = np.append(np.random.default_rng(0).uniform(0, 5, (2, 4000)), [[9.0], [9.0]], axis=1)
    ds = xr.Dataset({"h": ("obs", 0 * x)}, {"x": ("obs", x), "y": ("obs", y)})
    grid = om.grid(x=(0, 10, 1), y=(0, 10, 1))
    drawn = xr.Dataset({"h": grid.x * grid.y, "h_error": grid.x + grid.y}).objmap.plot.map(data=ds)
    dots = np.column_stack(drawn.axes[1].lines[0].get_data())
    assert 500 < len(dots) <= 26**2 + 1
    assert [9.0, 9.0] in dots.tolist()


def test_currents_show_the_velocitys_error(survey):
    heights = (survey / 10).rename(temp="adt")
    heights.adt.attrs = {"units": "m"}
    model = om.Markov(0.01, "70 km") + om.Noise(4e-4)
    flow = heights.objmap.interpolate(GRID, om.Currents(height="adt"), covariance=model).compute()
    np.testing.assert_allclose(
        image(flow.objmap.plot.map(), 2).get_array(), np.hypot(flow.u_error, flow.v_error)
    )


def test_titles_are_clean_and_users_text_stays_text(result):
    name = r"cost in $\nonsense$"
    odd = result.assign_coords(blank=np.bytes_(b""), ship=np.bytes_(b"Meteor "), crs=((), 0, POLAR))
    odd["temp"] = odd.temp.assign_attrs(long_name=name, units="$^$")
    figure = odd.objmap.plot.map()
    assert figure.get_suptitle() == f"{name}, ship = Meteor"
    figure.savefig(io.BytesIO())


def test_users_text_stays_text_in_the_other_figures(survey):
    named = survey.rename(temp="$^$")
    named["$^$"].attrs["long_name"] = "$^$"
    for figure in (
        named.objmap.plot.covariance(covariance=MODEL),
        named.objmap.cross_validate(covariance=MODEL).objmap.plot.validation(),
    ):
        figure.savefig(io.BytesIO())
        assert "$^$" in [figure.get_suptitle(), figure.axes[0].get_title()]


def polar_field():
    grid = om.grid(x=np.arange(-2000.0, -999, 250), y=np.arange(-500.0, 501, 250))
    for axis in "xy":
        grid[axis].attrs["units"] = "km"
    return xr.Dataset({"h": grid.y + grid.x}).assign_coords(crs=((), 0, POLAR))


def test_a_projected_grid_is_drawn_in_its_own_plane():
    field = polar_field()
    field = field.assign_coords(lon=field.h / 100, lat=70 + field.h / 500)
    assert field.objmap.plot.map("h").axes[0].get_xlabel() == "x [km]"


def test_a_projection_puts_cells_where_they_are(result):
    ccrs = pytest.importorskip("cartopy.crs")
    pyproj = pytest.importorskip("pyproj")
    axes = result.objmap.plot.map(projection=ccrs.Mercator()).axes[0]
    np.testing.assert_allclose(axes.get_extent(ccrs.PlateCarree()), [-66.25, -53.75, 31.75, 40.25], atol=0.05)
    axes = polar_field().objmap.plot.map("h", projection=ccrs.PlateCarree()).axes[0]
    to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(POLAR), "EPSG:4326", always_xy=True)
    placed = (axes.collections[0].get_transform() - axes.transData).transform([[-1500.0, 250.0]])
    np.testing.assert_allclose(placed[0], to_degrees.transform(-1.5e6, 2.5e5), atol=0.2)


def test_a_projection_of_a_section_is_refused():
    ccrs = pytest.importorskip("cartopy.crs")
    grid = om.grid(lon=(0, 5, 1), depth=(0, 50, 10))
    with pytest.raises(om.ObjmapError, match="projection needs a map"):
        xr.Dataset({"h": grid.depth + grid.lon}).objmap.plot.map("h", projection=ccrs.Mercator())


def test_observations_in_degrees_are_drawn_in_the_plane_of_a_projected_grid():
    pyproj = pytest.importorskip("pyproj")
    to_degrees = pyproj.Transformer.from_crs(pyproj.CRS.from_cf(POLAR), "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform([-1.2e6, -9e5], [2e5, 3e5])
    points = xr.Dataset({"h": ("n", [1.0, 2.0])}, {"lon": ("n", lon), "lat": ("n", lat)})
    grid = om.grid(x=("-1500 km", "-500 km", "250 km"), y=("0 km", "500 km", "250 km"))
    mapped = points.objmap.interpolate(grid.assign_coords(crs=((), 0, POLAR)), covariance=MODEL)
    (dots,) = mapped.objmap.plot.map().axes[1].lines
    np.testing.assert_allclose(dots.get_xydata(), [[-1200, 200], [-900, 300]], atol=0.01)
