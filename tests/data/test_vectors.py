"""Velocities are turned to what their standard names say."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

pyproj = pytest.importorskip("pyproj")

FLOW = om.Gaussian(1e8, "300 km") + om.Noise(1e-8)
CURRENTS = om.Currents(u="u", v="v")
EAST_NORTH = ("eastward_sea_water_velocity", "northward_sea_water_velocity")
X_Y = ("sea_water_x_velocity", "sea_water_y_velocity")
SPEED = 0.1
X, Y = np.meshgrid(np.linspace(8e5, 10e5, 6), np.linspace(-3e5, -1e5, 5))
LON, LAT = pyproj.Transformer.from_crs(3413, 4326, always_xy=True).transform(X, Y)
# A flow along x of the polar stereographic plane, whose y axis points to the pole along 45W.
TURN = np.radians(LON + 45)
TRUTH = {
    EAST_NORTH: (SPEED * np.cos(TURN), -SPEED * np.sin(TURN)),
    X_Y: (np.full(X.shape, SPEED), np.zeros(X.shape)),
}
PLANE = xr.Dataset(coords={"y": Y[:, 0], "x": X[0], "crs": ((), 0, pyproj.CRS(3413).to_cf())})
MESH = xr.Dataset(coords={"lon": (("y", "x"), LON), "lat": (("y", "x"), LAT)})


def flow(grid, names):
    attrs = ({"units": "m s-1", "standard_name": name} for name in names)
    return grid.assign({k: (("y", "x"), c, a) for k, c, a in zip("uv", TRUTH[names], attrs, strict=True)})


@pytest.mark.parametrize("names", TRUTH)
@pytest.mark.parametrize("target", [PLANE, MESH], ids=["onto plane", "onto mesh"])
@pytest.mark.parametrize("grid", [PLANE, MESH], ids=["plane", "mesh"])
def test_currents_are_true_to_the_names_that_they_carry(grid, target, names):
    mapped = flow(grid, names).objmap.interpolate(target, CURRENTS, covariance=FLOW, outputs=())
    expected = TRUTH[mapped.u.standard_name, mapped.v.standard_name]
    np.testing.assert_allclose([mapped.u, mapped.v], expected, atol=0.01 * SPEED)


def test_withheld_currents_are_turned_alike():
    data = flow(PLANE, EAST_NORTH)
    scores = data.isel(y=[0, 2, 4]).objmap.validate(data.isel(y=[1, 3]), CURRENTS, covariance=FLOW)
    assert abs(scores.u_residual).max() < 0.01 * SPEED
    assert abs(scores.v_residual).max() < 0.01 * SPEED


def test_bearings_from_north_are_turned_on_a_declared_plane():
    bearing = np.random.default_rng(0).uniform(0, 2 * np.pi, X.shape)
    east, north = TRUTH[EAST_NORTH]
    radial = east * np.sin(bearing) + north * np.cos(bearing)
    data = PLANE.assign(r=(("y", "x"), radial, {"units": "m/s"}), head=(("y", "x"), np.degrees(bearing)))
    mapped = data.objmap.interpolate(PLANE, om.Currents(radial="r", direction="head"), covariance=FLOW)
    np.testing.assert_allclose([mapped.u, mapped.v], TRUTH[X_Y], atol=0.01 * SPEED)


def test_what_cannot_be_turned_is_reported():
    scattered = flow(MESH, X_Y).stack(obs=("y", "x")).reset_index("obs", drop=True)
    with pytest.warns(om.ObjmapWarning, match="used unturned, as nothing says where the grid points"):
        scattered.objmap.interpolate(MESH, CURRENTS, covariance=FLOW)
    gappy = flow(PLANE, EAST_NORTH).copy(deep=True)
    gappy.v[0, :2] = np.nan
    with pytest.warns(om.ObjmapWarning, match="Left out 2 observations of 'u'"):
        gappy.objmap.interpolate(PLANE, CURRENTS, covariance=FLOW)


def test_a_background_in_another_projection_is_read_where_it_lies():
    nodes = np.linspace(-2e6, 2e6, 81)
    x, y = np.meshgrid(nodes, nodes)
    lat = pyproj.Transformer.from_crs(6931, 4326, always_xy=True).transform(x, y)[1]
    coords = {"y": nodes, "x": nodes, "ease": ((), 0, pyproj.CRS(6931).to_cf())}
    background = xr.DataArray(lat, coords, ("y", "x"))
    model = om.Markov(1.0, "100 km") + om.Noise(0.1)
    for grid, target in ((PLANE, MESH), (MESH, PLANE), (PLANE, PLANE)):
        data = grid.assign(h=(("y", "x"), LAT))
        mapped = data.objmap.interpolate(target, "h", covariance=model, mean=background, outputs="background")
        np.testing.assert_allclose(mapped.h_background, LAT, atol=0.01)


def test_errors_are_turned_with_their_vectors():
    data = flow(PLANE, EAST_NORTH).assign(su=((), 1.0, {"units": "cm/s"}), sv=((), 0.2, {"units": "m/s"}))
    by_hand = flow(PLANE, X_Y).assign(
        su=(("y", "x"), np.hypot(0.01 * np.cos(TURN), 0.2 * np.sin(TURN))),
        sv=(("y", "x"), np.hypot(0.01 * np.sin(TURN), 0.2 * np.cos(TURN))),
    )
    model = FLOW + om.Noise(error="su", on="u") + om.Noise(error="sv", on="v")
    found, expected = (one.objmap.interpolate(PLANE, CURRENTS, covariance=model) for one in (data, by_hand))
    np.testing.assert_allclose(
        [found.u_error, found.v_error], [expected.u_error, expected.v_error], rtol=1e-3
    )
