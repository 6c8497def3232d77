"""Flows from heights, velocities and radials."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.quiver import Quiver

import xr_objmap as om
from tests.verbs.dense import RADIUS, Waves, globe, plane

G, OMEGA = 9.80665, 7.292115e-5
SPEED, METRES = {"units": "m/s"}, {"units": "m"}
DERIVE = {"vorticity": om.Vorticity(), "divergence": om.Divergence()}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def test_geostrophy_and_its_vorticity_on_the_sphere():
    random = np.random.default_rng(0)
    ds = globe(
        random.uniform(10, 14, 50),
        random.uniform(-42, -38, 50),
        h=("obs", random.normal(0, 10, 50), {"units": "cm"}),
    )
    grid = om.grid(lon=(11.99, 12.01, 0.002), lat=(-40.01, -39.99, 0.002))
    model = om.Gaussian(std="10 cm", length="100 km") + om.Noise(std="2 cm")
    out = ds.objmap.interpolate(grid, om.Currents(height="h"), covariance=model, derive=DERIVE).compute()
    f, cos, metres = (
        2 * OMEGA * np.sin(np.radians(out.lat)),
        np.cos(np.radians(out.lat)),
        np.radians(RADIUS * 1e3),
    )

    def east(field):
        return field.differentiate("lon") / metres / cos

    def north(field):
        return field.differentiate("lat") / metres

    expected = {
        "u": -G / f * north(out.h / 100),
        "v": G / f * east(out.h / 100),
        "vorticity": east(out.v) - north(out.u * cos) / cos,
        "divergence": east(out.u) + north(out.v * cos) / cos,
    }
    for name, field in expected.items():
        np.testing.assert_allclose(
            out[name][1:-1, 1:-1], field.transpose("lat", "lon")[1:-1, 1:-1], rtol=2e-3
        )
    assert (out.h.units, out.u.units, out.vorticity_error.units) == ("cm", "m s-1", "s-1")
    assert out.u.standard_name == "surface_geostrophic_eastward_sea_water_velocity"


def test_a_streamfunction_gives_no_divergence():
    random = np.random.default_rng(1)
    u, v = (("obs", random.normal(size=40), SPEED) for _ in "uv")
    ds = globe(random.uniform(0, 5, 40), random.uniform(58, 62, 40), east=u, north=v)
    model = om.Gaussian(std="5e4 m2/s", length="100 km") + om.Noise(std="10 cm/s")
    grid = om.grid(lon=(2, 2.01, 0.002), lat=(60, 60.01, 0.002))
    out = ds.objmap.interpolate(
        grid, om.Currents(u="east", v="north"), covariance=model, derive=DERIVE
    ).compute()
    stretch, squeeze = out.u.differentiate("lon"), (out.v * np.cos(np.radians(out.lat))).differentiate("lat")
    assert abs(stretch + squeeze)[1:-1, 1:-1].max() < 1e-4 * abs(stretch).max()
    assert abs(out.divergence).max() < 1e-12 * abs(out.vorticity).max()
    assert out.streamfunction.units == "m2 s-1"


def test_a_uniform_flow_is_the_default_mean():
    points = np.column_stack([np.arange(8.0), np.zeros(8)])
    ds = plane(points, units="cm/s", u=np.full(8, 30.0), v=np.full(8, -10.0))
    model = om.Markov(1e4, 3) + om.Noise(1.0)
    out = ds.objmap.interpolate(
        om.grid(x=[2.0, 60.0], y=[0.0, 50.0]), om.Currents(u="u", v="v"), covariance=model
    )
    np.testing.assert_allclose([out.u, out.v], np.broadcast_to([[[0.3]], [[-0.1]]], (2, 2, 2)), rtol=1e-6)


def test_velocities_lower_the_error_of_the_height_as_much_as_the_map_says():
    random = np.random.default_rng(2)
    field, scale = Waves(60.0, random), 0.1 * G / (2 * OMEGA * np.sin(np.radians(35))) / 1e3
    a, b, targets = (random.uniform(0, 1200, (n, 2)) for n in (250, 400, 3000))
    heights = plane(a, units="m", h=0.1 * field(a) + random.normal(0, 0.02, 250))
    noise = random.normal(0, 0.05, (2, 400))
    drifters = plane(b, units="m/s", u=-scale * field(b, 1) + noise[0], v=scale * field(b, 0) + noise[1])
    ds = xr.concat([heights, drifters], "obs", data_vars="all")
    signal = om.Gaussian(0.01, 60) + om.Noise(std="2 cm", on="h")
    alone = ds.objmap.interpolate(plane(targets), "h", covariance=signal).compute()
    both = om.Currents(height="h", u="u", v="v", latitude=35)
    model = signal + om.Noise(std="5 cm/s")
    joint, whole = (
        ds.objmap.interpolate(plane(targets), both, covariance=model, tolerance=t).compute()
        for t in (0.02, 0)
    )
    true = [rms(out.h - 0.1 * field(targets)) for out in (alone, joint)]
    np.testing.assert_allclose(true, [rms(alone.h_error), rms(joint.h_error)], rtol=0.12)
    assert true[1] < 0.65 * true[0]
    for name in "huv":
        assert rms((joint[name] - whole[name]) / whole[f"{name}_error"]) < 0.02
        np.testing.assert_allclose(joint[f"{name}_error"], whole[f"{name}_error"], rtol=0.02)


@pytest.fixture(scope="module")
def radials():
    random = np.random.default_rng(3)
    psi, chi, points = Waves(12.0, random), Waves(12.0, random), random.uniform(0, 100, (500, 2))
    u, v = -2 * psi(points, 1) + chi(points, 0), 2 * psi(points, 0) + chi(points, 1)
    heading = random.uniform(0, 360, 500)
    radial = u * np.sin(np.radians(heading)) + v * np.cos(np.radians(heading)) + random.normal(0, 0.03, 500)
    ds = plane(points, units="cm/s", velo=100 * radial, head=("obs", heading, {"units": "degree"}))
    flow = om.Currents(radial="velo", direction="head", divergent=True)
    return ds.objmap.fit_covariance(flow, om.Gaussian()), u


def test_a_fit_to_radials_finds_both_parts_of_the_flow_and_the_noise(radials):
    stream, noise, potential = sorted(
        radials[0].objmap.covariance().terms, key=lambda t: (bool(t.coupled), t.is_noise)
    )
    assert np.sqrt(stream.variance.m_as("m**4/s**2")) == pytest.approx(2000, rel=0.3)
    assert np.sqrt(potential.variance.matrix.item()) == pytest.approx(1000, rel=0.3)
    assert [t.length.m_as("km") for t in (stream, potential)] == pytest.approx([12, 12], rel=0.15)
    assert np.sqrt(noise.variance.m_as("cm**2/s**2")) == pytest.approx(3, rel=0.25)


def test_a_stored_fit_of_currents_maps_them(radials, tmp_path):
    fitted, u = radials
    fitted.to_netcdf(tmp_path / "fit.nc")
    out = xr.load_dataset(tmp_path / "fit.nc").objmap.interpolate(fitted).compute()
    assert set(out.data_vars) == {
        f"{name}{end}" for name in ("streamfunction", "u", "v") for end in ("", "_error")
    }
    assert rms((out.u - u) / out.u_error) == pytest.approx(1, abs=0.2)


def test_geostrophy_is_nan_at_the_equator():
    random = np.random.default_rng(4)
    ds = globe(
        random.uniform(0, 5, 30), random.uniform(-5, 5, 30), h=("obs", random.normal(0, 0.1, 30), METRES)
    )
    with pytest.warns(om.ObjmapWarning, match="equator"):
        out = ds.objmap.interpolate(
            om.grid(lon=[2.0], lat=[-3, -1, 0, 1.9, 2.5]),
            om.Currents(height="h"),
            covariance=om.Markov(0.01, "200 km"),
        )
    assert out.h.notnull().all()
    for name in ("u", "v_error"):
        assert out[name].isnull().values.ravel().tolist() == [False, True, True, True, False]


def test_currents_that_cannot_be_mapped_are_refused():
    ds = plane(np.array([[0.0, 0], [3, 4]]), units="m", h=[1.0, 2.0], t=("obs", [1.0, 2], {"units": "K"}))
    for flow, message in [
        (om.Currents(height="h"), "needs a latitude"),
        (om.Currents(height="t", latitude=30), "cannot be converted to 'm'"),
        (om.Currents(u="h"), "is in 'm'"),
        (om.Currents(height="adt"), "no variable 'adt'"),
    ]:
        with pytest.raises(om.ObjmapError, match=message):
            ds.objmap.interpolate(ds, flow, covariance=om.Gaussian(1, 5))


def test_the_figure_has_arrows_along_the_flow(radials):
    out = radials[0].objmap.interpolate(om.grid(x=(0, 100, 10), y=(0, 100, 10))).compute()
    figure = out.objmap.plot.map()
    (arrows,) = [drawn for drawn in figure.axes[0].collections if isinstance(drawn, Quiver)]
    np.testing.assert_allclose([arrows.U, arrows.V], [out.u.values.ravel(), out.v.values.ravel()])
    plt.close(figure)


@pytest.mark.parametrize(
    "signal", [om.Markov(0.01, "60 km"), om.Matern(0.01, "50 km", nu=2.2), om.Gaussian(0.01, "120 km")]
)
@pytest.mark.slow
def test_tiled_currents_on_a_fine_grid_hold_the_tolerance(signal):
    random = np.random.default_rng(5)
    lon, lat = random.uniform(0, 16, 1200), random.uniform(30, 43, 1200)
    height = 0.1 * Waves(2.0, random)(np.column_stack([lon, lat])) + random.normal(0, 0.03, 1200)
    ds, grid = globe(lon, lat, h=("obs", height, METRES)), om.grid(lon=(5, 11, 0.08), lat=(33, 39, 0.08))
    options = {
        "covariance": signal + om.Noise(ratio=0.1),
        "derive": {"mixed": om.Derivative("y") - 2 * om.Derivative("x")},
    }
    tiled, whole = (
        ds.objmap.interpolate(grid, om.Currents(height="h"), tolerance=t, **options).compute()
        for t in (0.02, 0)
    )
    for name in ("h", "u", "v", "mixed"):
        deviation = (tiled[name] - whole[name]) / whole[f"{name}_error"]
        assert rms(deviation) < 0.02 and abs(deviation).max() < 0.1
        np.testing.assert_allclose(tiled[f"{name}_error"], whole[f"{name}_error"], rtol=0.02)
