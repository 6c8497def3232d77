"""What plot.map draws."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DEPTH,
    GRID_LAT,
    LAT,
    LON,
    MODEL_T,
    MODEL_Z,
    TIME,
    expected,
    grid,
    mapped,
    refused,
    table,
)

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def panels(result, **options):
    return result.objmap.plot.map(**options).axes[:2]


def shown(axes):
    return axes.collections[0].get_array()


def test_a_grid_with_the_positions():
    estimate, error = panels(mapped(table(), grid(lat=GRID_LAT[::-1])))
    np.testing.assert_allclose([shown(estimate), shown(error)], expected())
    np.testing.assert_allclose(np.sort(error.lines[0].get_data()), np.sort([LON, LAT]))
    assert (estimate.get_xlabel(), estimate.get_ylabel()) == ("lon [degrees_east]", "lat [degrees_north]")


def test_a_result_from_a_file_takes_the_observations(tmp_path):
    mapped(table()).to_netcdf(tmp_path / "map.nc")
    result = xr.load_dataset(tmp_path / "map.nc")
    assert not panels(result)[1].lines
    np.testing.assert_allclose(panels(result, data=table())[1].lines[0].get_xdata(), LON)


def test_across_the_dateline():
    estimate, error = panels(mapped(table(lon=LON + 220), grid(lon=[178, 179, -180, -178.5])))
    np.testing.assert_allclose(shown(estimate), expected()[0])
    np.testing.assert_allclose(error.lines[0].get_xdata(), LON + 220)
    assert estimate.get_xlim() == (177.5, 182.25)


def test_a_series():
    ds = table(lon=None, lat=None, time=TIME)
    result = mapped(ds, om.grid(time=("2010-06-05", "2010-06-25", "6h")), covariance=MODEL_T)
    (axes,) = result.objmap.plot.map().axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), result.temp)
    assert np.abs(axes.lines[1].get_xdata() - TIME).max() <= np.timedelta64(1, "s")


def test_a_track_and_a_section():
    ends = (-42, 28), (-38, 32)
    line = mapped(table(), om.track(*ends, spacing="20 km"))
    assert line.objmap.plot.map().axes[0].get_xlabel() == "distance [km]"
    target = om.track(*ends, spacing="20 km", depth=(0, 400, 20), time="2010-06-15")
    section = mapped(table(depth=DEPTH), target, covariance=MODEL_Z)
    estimate, _ = panels(section)
    np.testing.assert_allclose(shown(estimate), section.temp)
    assert estimate.yaxis_inverted()


def test_scattered_points():
    result = mapped(table(), table().drop_vars("temp"))
    estimate, _ = panels(result)
    np.testing.assert_allclose(estimate.collections[0].get_offsets(), np.c_[LON, LAT])
    np.testing.assert_allclose(shown(estimate), result.temp)


def test_a_curvilinear_grid_and_a_further_dimension():
    j, i = np.mgrid[-15:16, -15:16] / 8
    target = xr.Dataset({"lon": (("j", "i"), -40 + i - j / 2), "lat": (("j", "i"), 30 + j + i / 2)})
    result = mapped(table(depth=DEPTH), target.assign_coords(depth=[50, 90]), covariance=MODEL_Z)
    estimate, _ = panels(result)
    np.testing.assert_allclose(shown(estimate), result.temp.sel(depth=50))
    assert estimate.figure.get_suptitle() == "temp, depth = 50"


def test_nothing_to_draw():
    with refused("draws a result"):
        table().objmap.plot.map()
    with refused("nothing to draw"):
        mapped(table(), om.grid(lon=-40, lat=30)).objmap.plot.map()


def test_a_description_names_what_is_drawn():
    field = om.Field("temp", transform="log")
    survey, model = om.tutorial.survey(50), om.Markov(0.01, "70 km") + om.Noise(0.001)
    out = survey.objmap.interpolate(survey.truth[::20, ::20], field, covariance=model)
    titles = [[axes.get_title() for axes in out.objmap.plot.map(var).axes] for var in (field, "temp")]
    assert titles[0] == titles[1]
