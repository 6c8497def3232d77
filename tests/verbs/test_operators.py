"""Derivatives and averages, mapped and observed."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.dense import RADIUS, Waves, covariance, globe, plane, posterior

DX = {"slope": om.Derivative("x")}


def series(t, values):
    return xr.Dataset({"h": ("time", np.array(values, dtype=float))}, {"time": np.array(t, dtype=float)})


def rate(ds, model, **options):
    out = ds.objmap.interpolate(
        om.grid(time=[0.0]), covariance=model, mean=0, derive={"d": om.Derivative("time")}, **options
    )
    return out.squeeze().compute()


@pytest.mark.parametrize(("family", "variance"), [(om.Gaussian, 2 * 3 / 16), (om.Markov, 3 / 16)])
def test_the_prior_variance_of_a_derivative(family, variance):
    with pytest.warns(om.ObjmapWarning, match="far from"):
        assert rate(series([1e3], [1]), family(3.0, 4.0)).d_error ** 2 == pytest.approx(variance, rel=1e-12)


def test_a_derivative_tends_to_the_first_difference():
    assert rate(series([-1, 1], [2, 5]), om.Gaussian(1.0, 300.0)).d == pytest.approx(1.5, rel=1e-4)


def test_under_noise_the_skill_peaks_near_the_spacing():
    scales = np.array([0.5, 1, 1.5, 2, 3, 6, 12])
    found = [
        rate(series([-1, 1], [2, 5]), om.Gaussian(1.0, s) + om.Noise(0.1), outputs=("skill",)).d_skill
        for s in scales
    ]
    cross = 2 / scales**2 * np.exp(-1 / scales**2)
    np.testing.assert_allclose(
        found, 2 * cross**2 / (1.1 - np.exp(-4 / scales**2)) / (2 / scales**2), rtol=1e-10
    )
    assert scales[np.argmax(found)] in (2, 3)


SMOOTH = [
    (om.Markov, {}, 1),
    (om.Matern, {"nu": 1.8}, 1),
    (om.Matern, {"nu": 2.5}, 2),
    (om.Matern, {"nu": 3.0}, 2),
    (om.Gaussian, {}, 2),
]


@pytest.mark.parametrize(("family", "order", "most"), SMOOTH)
@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("shape", ["round", "turned", "travelling"])
def test_derivatives_equal_fine_differences_of_the_map(family, order, most, sphere, shape):
    random = np.random.default_rng(1)
    x, y, t = random.uniform(0, 4, (3, 40))
    names, scale, start = (("lon", "lat"), 1.0, (178.0, 55.0)) if sphere else (("x", "y"), 100.0, (0.0, 0.0))
    attrs = {} if sphere else {"units": "km"}
    ds = xr.Dataset(
        {"h": ("obs", random.normal(size=40) + x, {"units": "m"})}, {"time": ("obs", t, {"units": "days"})}
    )
    ds = ds.assign_coords(
        {n: ("obs", s + scale * v, attrs) for n, s, v in zip(names, start, (x, y), strict=True)}
    )
    lengths = {"horizontal": "120 km"} if shape == "round" else {"x": "150 km", "y": "90 km"}
    extra = {"round": {}, "turned": {"angle": 25}, "travelling": {"velocity": {"x": "20 km/day"}}}[shape]
    model = family(1.0, {**lengths, "time": "3 days"}, **order, **extra) + om.Noise(0.05)
    step = 2e-3 * np.array([-1, 0, 1])
    grid = om.grid(**{n: s + scale * (1.7 + step) for n, s in zip(names, start, strict=True)}, time=2 + step)
    derive = {
        "".join(a[0] for a in axes): om.Derivative(*axes)
        for axes in [("x",), ("y",), ("time",), ("x", "x"), ("x", "y"), ("y", "y"), ("x", "time")]
        if len(axes) <= most
    }
    derive = {f"d{name}": operator for name, operator in derive.items()}
    out = ds.objmap.interpolate(grid, covariance=model, mean="quadratic", derive=derive).compute()
    dy = 2e-3 * (np.radians(RADIUS * 1e3) if sphere else 1e5)
    metres = {"x": dy * (np.cos(np.radians(56.7)) if sphere else 1), "y": dy, "t": 2e-3 * 86400}
    for name in derive:
        axes, field = name[1:], out.h.values
        for axis in "tyx":
            weights = [[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]][axes.count(axis)]
            field = np.tensordot(weights, field, (0, 0)) / metres[axis] ** axes.count(axis)
        size = out[f"{name}_error"].values[1, 1, 1]
        assert abs(out[name].values[1, 1, 1] - field) < 2e-4 * size, name


@pytest.mark.parametrize(
    "model", [om.Markov(1.0, {"x": "150 km", "y": "90 km"}, angle=20), om.Matern(1.0, "90 km", nu=2.5)]
)
def test_on_the_sphere_a_derivative_has_the_error_of_a_close_difference(model):
    """A short box's mean of the slope is the difference of its ends, whose error `average` gives."""
    random = np.random.default_rng(2)
    ds = globe(random.uniform(0, 4, 30), random.uniform(50, 53, 30), h=("obs", random.normal(size=30)))
    model, half = model + om.Noise(0.1), 1e-3
    slope = ds.objmap.interpolate(om.grid(lon=2.0, lat=51.0), covariance=model, derive=DX)
    ends = om.grid(lon=[2 - half, 2.0, 2 + half], lat=51.0)
    metres = 2 * np.radians(half) * RADIUS * 1e3 * np.cos(np.radians(51))
    big = 1e7
    mean = ds.objmap.average(ends, covariance=model, weights=[-big, 1, big], tolerance=0)
    assert mean.h_error / big / metres == pytest.approx(float(slope.slope_error), rel=2e-3)


@pytest.mark.slow
def test_errors_of_derivatives_are_calibrated_and_tiles_hold_the_tolerance():
    random = np.random.default_rng(3)
    field, points = Waves(40.0, random), random.uniform(0, 900, (1500, 2))
    ds = plane(points, t=field(points) + 0.2 * random.normal(size=1500))
    grid = om.grid(x=(0, 900, 15), y=(0, 900, 15))
    options = {
        "covariance": om.Gaussian(1.0, 40) + om.Noise(0.04),
        "derive": {**DX, "bend": om.Derivative("x", "y")},
    }
    tiled, whole = (ds.objmap.interpolate(grid, tolerance=t, **options).compute() for t in (0.02, 0))
    nodes = np.column_stack([mesh.ravel() for mesh in np.meshgrid(grid.x, grid.y)])
    for name, truth in (("slope", field(nodes, 0) / 1e3), ("bend", field(nodes, 0, 1) / 1e6)):
        error = whole[f"{name}_error"]
        assert np.std((whole[name].values.ravel() - truth) / error.values.ravel()) == pytest.approx(
            1, abs=0.08
        )
        deviation = (tiled[name] - whole[name]) / error
        assert np.sqrt((deviation**2).mean()) < 0.02 and abs(deviation).max() < 0.1
        np.testing.assert_allclose(tiled[f"{name}_error"], error, rtol=0.02)
    assert (tiled.slope.units, tiled.bend_error.units) == ("K m-1", "K m-2")


def test_observed_slopes_match_a_dense_solve():
    random = np.random.default_rng(4)
    a, s, b = (random.uniform(0, 100, (n, 1)) for n in (6, 5, 9))
    values = random.normal(size=11) * np.r_[[1.0] * 6, [0.1] * 5]
    ds = xr.concat([plane(a, t=values[:6]), plane(s, units="K/km", slope=values[6:])], "obs", data_vars="all")
    ds.slope.attrs["units"] = "K/km"
    model = om.Gaussian(2.0, 20) + om.Noise(0.1, on="t") + om.Noise(std="1e-5 K/m", on="slope")
    out = ds.objmap.interpolate(plane(b), om.Field("t", observe=DX), covariance=model)

    def k(p, q):
        return covariance(p, q, om.Gaussian, 20, 2.0)

    def towards(p):
        return -2 * (s - p.T) / 400 * k(s, p)

    slopes = (2 / 400 - 4 * (s - s.T) ** 2 / 400**2) * k(s, s) + 1e-4 * np.eye(5)
    between = np.block([[k(a, a) + 0.1 * np.eye(6), towards(a).T], [towards(a), slopes]])
    terms = np.r_[[1.0] * 6, [0.0] * 5][:, None]
    mean, error = posterior(
        between, np.vstack([k(a, b), towards(b)]), k(b, b), values, terms, np.ones((9, 1))
    )
    np.testing.assert_allclose(out.t, mean, atol=1e-8)
    np.testing.assert_allclose(out.t_error**2, np.diag(error), atol=1e-8)


def test_a_box_mean_is_the_mean_of_the_map_over_the_box():
    random = np.random.default_rng(5)
    ds = plane(random.uniform(0, 100, (40, 2)), units="degC", t=random.normal(size=40) + 10)
    options = {"covariance": om.Markov(1.0, 20) + om.Noise(0.1), "mean": "linear"}
    box = om.Average(x="30 km", y=10)
    out = ds.objmap.interpolate(
        om.grid(x=50.0, y=40.0), derive={"box": box, "rest": box - om.Average(x=1e-3)}, **options
    )
    fine = ds.objmap.average(om.grid(x=(35.25, 64.75, 0.5), y=(35.25, 44.75, 0.5)), tolerance=0, **options)
    np.testing.assert_allclose([out.box, out.box_error], [fine.t, fine.t_error], atol=2e-4)
    assert out.rest == pytest.approx(float(out.box - out.t), abs=1e-6)
    assert (out.box.units, out.rest.units) == ("degC", "K")


def test_the_slope_of_a_background_is_counted():
    x = np.linspace(0, 100, 21)
    background = xr.DataArray(273.15 + 0.002 * x**2, {"x": ("x", x, {"units": "km"})}, attrs={"units": "K"})
    ds = plane(x[::4, None], units="degC", t=0.002 * x[::4] ** 2)
    out = ds.objmap.interpolate(
        om.grid(x=[30.0, 55.0]), covariance=om.Markov(1, 20) + om.Noise(0.1), mean=background, derive=DX
    )
    np.testing.assert_allclose(out.slope, 0.004 * out.x / 1e3, rtol=1e-8)


def test_a_rough_family_is_refused_and_never_chosen():
    random = np.random.default_rng(6)
    points = random.uniform(0, 100, (200, 2))
    rough = np.linalg.cholesky(covariance(points, points, om.Exponential, 20)) @ random.normal(size=200)
    ds, grid = plane(points, t=rough + 0.1 * random.normal(size=200)), om.grid(x=[50.0], y=[50.0])
    with pytest.raises(om.ObjmapError, match=r"Exponential is too rough.*Markov, Gaussian"):
        ds.objmap.interpolate(grid, covariance=om.Exponential(1, 20), derive=DX)
    with pytest.raises(om.ObjmapError, match=r"no second derivative\. Use Gaussian"):
        ds.objmap.interpolate(grid, covariance=om.Markov(1, 20), derive={"d": om.Derivative("x", "y")})
    searched = ds.objmap.fit_covariance()
    assert isinstance(searched.objmap.covariance().terms[0], om.Exponential)
    assert isinstance(searched.objmap.interpolate(grid, derive=DX).objmap.covariance().terms[0], om.Markov)
    fitted = ds.objmap.fit_covariance(search="quick")
    with pytest.warns(om.ObjmapWarning, match="smoother family"):
        assert isinstance(fitted.objmap.interpolate(grid, derive=DX).objmap.covariance().terms[0], om.Markov)


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"d": om.Derivative("z")}, "only 'x', 'y' are mapped"),
        ({"d": om.Vorticity()}, "om.Currents"),
        ({"t": om.Derivative("x")}, "already taken"),
        ({"d": om.Derivative("x") + om.Average(x=1)}, "cannot be added"),
        ({"d": "x"}, "takes a mapping"),
    ],
)
def test_operators_that_make_no_sense_are_refused(derive, message):
    ds = plane(np.array([[0.0, 0], [1, 2]]), t=[1.0, 2.0])
    with pytest.raises(om.ObjmapError, match=message):
        ds.objmap.interpolate(ds, covariance=om.Gaussian(1, 5), derive=derive)


def test_noise_free_repeats_are_merged_but_a_value_and_a_slope_at_one_place_are_not():
    ds = xr.Dataset(
        {"h": ("obs", [1.0, 0.0, 3.0]), "slope": ("obs", [0.5, 0.0, np.nan])}, {"x": ("obs", [0.0, 5.0, 0.0])}
    )
    field, model = om.Field("h", observe={"slope": om.Derivative("x")}), om.Markov(1.0, 3.0) + om.Noise(0)
    with pytest.warns(om.ObjmapWarning, match="^1 observations of 'h' repeat a position"):
        out = ds.objmap.interpolate(
            om.grid(x=[0.0]), field, covariance=model, derive={"d": om.Derivative("x")}
        )
    np.testing.assert_allclose([out.h, out.d], [[2.0], [0.5]], rtol=1e-12)
