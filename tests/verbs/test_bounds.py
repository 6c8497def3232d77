"""Bounded and circular variables, through the fit, the map, the checks and the draws."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xr_objmap as om

MODEL = om.Markov(1.0, 15.0) + om.Noise(0.04)
POSITIVE = om.Field("h", bounds=(0, None))
WIND = om.Field("h", transform="direction")
SQUARE = om.grid(x=(0, 100, 10), y=(0, 100, 10))


def markov(a, b):
    r = np.linalg.norm(a[:, None] - b, axis=-1) / 15.0
    return (1 + r) * np.exp(-r)


def table(points, values, **attrs):
    coords = {axis: ("obs", column) for axis, column in zip("xy", points.T, strict=False)}
    return xr.Dataset({"h": ("obs", values, attrs)}, coords)


def drawn(count, seed=0, side=100):
    """Positions, and a draw of `MODEL` there."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, side, (count, 2))
    return points, np.linalg.cholesky(markov(points, points) + 0.04 * np.eye(count)) @ random.normal(
        size=count
    )


def turn(a, b):
    return (a - b + 180) % 360 - 180


def test_one_value_on_a_bound_gives_the_moments_of_a_truncated_normal():
    ds = table(np.array([[0.0], [1e4]]), [0.0, 1.0])
    field = om.Field("h", bounds=(0, None))
    out = ds.objmap.interpolate(om.grid(x=[0.0, 15.0]), field, covariance=MODEL, mean=3.0)
    latent = stats.truncnorm(-np.inf, -3 / 1.04**0.5, loc=3, scale=1.04**0.5)
    gain = np.array([1.0, 2 / np.e]) / 1.04
    median = 3 + gain * (latent.mean() - 3)
    std = np.sqrt(1 - gain**2 * (1.04 - latent.var()))
    np.testing.assert_allclose(out.h, median.clip(0), atol=0.01)
    np.testing.assert_allclose(out.h_upper, median + std, atol=0.01)


def test_the_map_is_that_of_prior_draws_that_obey_the_inequalities():
    at = np.array([[0.0], [10.0], [22.0], [30.0], [55.0], [70.0]])
    values = np.array([0.0, 0.0, 0.0, 0.3, 1.0, 1.0])
    cells = np.arange(25.0, 60.0, 5.0)[:, None]
    both = np.vstack([at, cells])
    prior = markov(both, both) + np.diag([0.04] * 6 + [0.0] * len(cells))
    draws = 0.5 + np.random.default_rng(0).multivariate_normal(np.zeros(len(both)), prior, 300_000)
    draws += np.outer(0.3 - draws[:, 3], prior[3] / prior[3, 3])
    kept = draws[(draws[:, :3] <= 0).all(axis=1) & (draws[:, 4:6] >= 1).all(axis=1), 6:].clip(0, 1)
    field = om.Field("h", bounds=(0, 1))
    out = table(at, values).objmap.interpolate(om.grid(x=cells[:, 0]), field, covariance=MODEL, mean=0.5)
    expected = np.quantile(kept, [0.1587, 0.5, 0.8413], axis=0)
    np.testing.assert_allclose([out.h_lower, out.h, out.h_upper], expected, atol=0.03)


def test_bounds_that_no_value_reaches_only_clip_the_plain_map():
    ds = table(*drawn(30))
    plain = ds.objmap.interpolate(SQUARE, covariance=MODEL)
    out = ds.objmap.interpolate(SQUARE, om.Field("h", bounds=(-50, np.inf)), covariance=MODEL)
    np.testing.assert_allclose([out.h, out.h_error], [plain.h, plain.h_error], atol=1e-10)


def test_the_fit_finds_the_latent_covariance_and_keeps_the_bounds():
    points, values = drawn(250, side=200)
    whole = table(points, values).objmap.fit_covariance("h", om.Markov(length=15.0)).objmap.covariance()
    clipped = table(points, values.clip(np.quantile(values, 0.6)) - np.quantile(values, 0.6))
    fitted = clipped.objmap.fit_covariance(POSITIVE, om.Markov(length=15.0))
    assert fitted.objmap.covariance().signal_variance == pytest.approx(whole.signal_variance, rel=0.35)
    assert fitted.objmap_fit_h.format_version > 1
    out = fitted.objmap.interpolate(SQUARE)
    assert out.h_lower.min() == 0
    direct = clipped.objmap.interpolate(SQUARE, POSITIVE, covariance=om.Markov(length=15.0))
    np.testing.assert_allclose(direct.h, out.h, atol=1e-6)


def test_the_checks_are_calibrated_and_beat_the_plain_map():
    points, values = drawn(700, side=300)
    ds = table(points, values.clip(0))
    known = ds.isel(obs=slice(300))
    withheld = ds.isel(obs=slice(300, None))
    check = known.objmap.validate(withheld, POSITIVE, covariance=MODEL)
    for one in (check, known.objmap.cross_validate(POSITIVE, covariance=MODEL)):
        assert one.coverage_68 == pytest.approx(0.68, abs=0.07)
        assert one.coverage_95 == pytest.approx(0.95, abs=0.035)
        assert one.predicted.min() == 0
    assert check.crps < known.objmap.validate(withheld, "h", covariance=om.Markov()).crps


def test_draws_stay_within_the_bounds_and_have_the_map_as_their_median():
    points, values = drawn(40)
    ds = table(points, 50 + 50 * values.clip(-1, 1), units="%")
    field = om.Field("h", bounds=(0, "1 dimensionless"))
    model = om.Markov(std="50 %", length=15.0) + om.Noise(std="10 %")
    out = ds.objmap.interpolate(SQUARE, field, covariance=model)
    draws = ds.objmap.simulate(SQUARE, field, covariance=model, n=128, seed=0).h.compute()
    assert (draws.min(), draws.max()) == (0, 100)
    assert np.sqrt(np.square(draws.median("realization") - out.h).mean()) < 4


def test_a_batch_with_a_dry_day_is_mapped_slice_by_slice_lazily_or_not():
    points, values = drawn(30)
    days = np.stack([values.clip(0), 0 * values, (values + 1).clip(0)])
    ds = table(points, values).assign(h=(("day", "obs"), days))
    out = ds.chunk(day=1).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL).compute()
    alone = ds.isel(day=2).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL)
    np.testing.assert_allclose(out.h[2], alone.h, atol=1e-8)
    assert out.h[1].max() == 0
    assert out.h_upper[1].median() == 0


def test_tiles_give_the_map_of_one_solve():
    points, values = drawn(620, side=400)
    ds = table(points, values.clip(0))
    tiled, whole = (
        ds.objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL, tolerance=tolerance)
        for tolerance in (0.02, 0)
    )
    assert np.sqrt(np.square(tiled.h_upper - whole.h_upper).mean()) < 0.02 * whole.h_error.max()


@pytest.mark.parametrize("transform", ["log", "normal_score"])
def test_a_detection_limit_goes_with_a_transform(transform):
    points, values = drawn(60)
    ds = table(points, np.exp(values.clip(0)))
    field = om.Field("h", transform=transform, bounds=(1, None))
    out = ds.objmap.interpolate(SQUARE, field, covariance=MODEL)
    latent = table(points, values.clip(0)).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL)
    assert out.h.min() == 1
    assert xr.corr(np.log(out.h), latent.h) > (0.99999 if transform == "log" else 0.97)


def test_values_beyond_a_bound_are_reported_unless_packing_put_them_there():
    points, values = drawn(30)
    exact = table(points, values.clip(0)).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL)
    for zero in (-1e-6, 1e-6):
        packed = table(points, values.clip(zero)).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL)
        np.testing.assert_allclose(packed.h, exact.h)
    with pytest.warns(om.ObjmapWarning, match=f"{(values < 0).sum()} values of 'h' are beyond the bounds"):
        table(points, values).objmap.interpolate(SQUARE, POSITIVE, covariance=MODEL)


@pytest.mark.parametrize(
    "bounds", [0, (1, 0), (1, 1), (0,), "01", (np.nan, 1), (0, "wet"), {0, 1}, (np.inf, 1)]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(om.ObjmapError, match="bounds"):
        om.Field("h", bounds=bounds)


@pytest.mark.parametrize(("unit", "scale"), [("degree", 1.0), ("rad", np.pi / 180)])
def test_directions_about_north_map_as_small_angles_do_wherever_north_is(unit, scale):
    points, values = drawn(60)
    model = om.Markov(std="5 degree", length=15.0) + om.Noise(std="1 degree")
    plain = table(points, 5 * values, units="degree").objmap.interpolate(SQUARE, covariance=model)
    for north in (0, 200):
        ds = table(points, (north + 5 * values) % 360 * scale, units=unit)
        out = ds.objmap.interpolate(SQUARE, WIND, covariance=model) / scale
        assert set(out.dims) == {"x", "y"}
        assert 0 <= out.h.min() <= out.h.max() < 360
        np.testing.assert_allclose(turn(out.h, north), plain.h, atol=0.1)
        np.testing.assert_allclose(out.h_error, plain.h_error, rtol=0.03)
        np.testing.assert_allclose(turn(out.h_upper, out.h_lower), 2 * out.h_error)


def test_a_vortex_is_fitted_mapped_checked_and_drawn():
    random = np.random.default_rng(0)
    points = random.uniform(0, 100, (500, 2))
    ds = table(points, np.degrees(np.arctan2(*(points - 50).T)) % 360 + random.normal(0, 8, 500))
    ds["h"] = ds.h % 360
    fitted = ds.isel(obs=slice(150)).objmap.fit_covariance(WIND, om.Markov())
    out = fitted.objmap.interpolate(SQUARE, outputs=["error", "skill", "background"]).compute()
    missed = turn(out.h, np.degrees(np.arctan2(SQUARE.x - 50, SQUARE.y - 50)))
    assert abs(missed).median() < 4
    assert out.h_error.sel(x=50, y=50) > 2 * out.h_error.median()
    for check in (fitted.objmap.cross_validate(), fitted.objmap.validate(ds.isel(obs=slice(150, None)))):
        assert check.z.dims == ("obs",)
        assert abs(check.residual).median() < 8
        assert check.coverage_95 > 0.9
    draws = turn(fitted.objmap.simulate(SQUARE, n=96, seed=0).h, out.h)
    assert (draws.std("realization") / out.h_error).compute().median() == pytest.approx(1, abs=0.08)


def test_directions_in_a_batch_with_errors_of_their_own():
    points, values = drawn(40)
    ds = table(points, values).assign(
        h=(("day", "obs"), np.stack([10 * values, 90 - 10 * values]) % 360), sigma=("obs", np.full(40, 2.0))
    )
    model = om.Markov(100.0, 15.0) + om.Noise(error="sigma")
    both = ds.objmap.validate(ds.assign_coords(x=ds.x + 1), WIND, covariance=model)
    day = ds.isel(day=1)
    alone = day.objmap.validate(day.assign_coords(x=ds.x + 1), WIND, covariance=model)
    np.testing.assert_allclose([both.predicted[1], both.error[1]], [alone.predicted, alone.error], rtol=1e-8)
    ds["h"][0, 7] = 150
    assert np.flatnonzero(ds.objmap.flag_outliers(WIND, covariance=model).h_outlier).tolist() == [7]


@pytest.mark.parametrize(
    ("attrs", "high", "remedy"),
    [
        ({"valid_min": 0.0}, None, r"bounds=\(0, None\)"),
        ({"standard_name": "precipitation_flux"}, None, r"bounds=\(0, None\)"),
        ({"standard_name": "sea_ice_area_fraction"}, 1, r"bounds=\(0, 1\)"),
        ({"standard_name": "cloud_area_fraction", "units": "%"}, 1, r"bounds=\(0, 100\)"),
    ],
)
def test_declared_bounds_that_the_data_reach_earn_a_warning(attrs, high, remedy):
    points, values = drawn(30)
    with pytest.warns(om.ObjmapWarning, match=remedy):
        table(points, values.clip(0, high), **attrs).objmap.interpolate(SQUARE, covariance=MODEL)
    table(points, 0.5 + values / 20, **attrs).objmap.interpolate(SQUARE, covariance=MODEL)


@pytest.mark.parametrize(
    "attrs",
    [
        {"standard_name": "wind_from_direction", "units": "degree"},
        {"long_name": "Mean wave direction", "units": "degrees"},
        {"units": "degrees_true"},
    ],
)
def test_a_declared_direction_that_wraps_earns_a_warning(attrs):
    points, values = drawn(30)
    with pytest.warns(om.ObjmapWarning, match="transform='direction'"):
        table(points, 20 * values % 360, **attrs).objmap.interpolate(SQUARE, covariance=MODEL)
    table(points, 180 + 20 * values, **attrs).objmap.interpolate(SQUARE, covariance=MODEL)
