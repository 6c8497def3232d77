"""The automatic model finds what was simulated, and no more."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.dense import Waves, covariance, draw, plane
from xr_objmap.data.options import Options
from xr_objmap.data.problem import read_problem
from xr_objmap.fitting.data import FittingData
from xr_objmap.fitting.groups import floats_of
from xr_objmap.fitting.holdout import Holdout
from xr_objmap.numerics.geometry import Space

GRID = om.grid(x=(0, 1000, 250), y=(0, 1000, 250))


def field(count, matrix, seed=0, noise=0.05):
    random = np.random.default_rng(seed)
    points = random.uniform(0, 1000, (count, 2))
    return plane(points, t=draw(matrix(points) + noise * np.eye(count), random))


def markov(points):
    return covariance(points, points, length=80)


def dated(ds, days):
    return ds.assign_coords(time=("obs", np.datetime64("2020-01-01") + (days * 86400e3).astype("m8[ms]")))


def signals(fitted):
    return [term for term in fitted.objmap.covariance().terms if not term.is_noise]


@pytest.fixture(scope="module")
def plain():
    return field(200, markov).objmap.fit_covariance()


@pytest.fixture(scope="module")
def seasonal():
    days = np.random.default_rng(1).uniform(0, 1500, 150)
    ds = dated(field(150, markov), days)
    return ds.assign(t=ds.t + 3 * np.cos(2 * np.pi * days / 365.25)).objmap.fit_covariance()


def test_one_plain_term_stays_one_whatever_the_order_of_the_rows(plain):
    (signal,) = signals(plain)
    assert (type(signal), signal.aspect, signal.scale) == (om.Markov, 1, None)
    assert plain.objmap_fit_t.format_version == 1
    backwards = plain.isel(obs=slice(None, None, -1)).objmap.fit_covariance()
    assert backwards.objmap.covariance().signal_variance == pytest.approx(signal.variance.m, rel=1e-4)


def test_left_out_misses_are_those_of_cross_validation():
    ds = field(120, markov)
    model = om.Markov(1.0, "80 km") + om.Noise(0.05)
    observed = read_problem(ds, "t", Options(model)).observed
    data = FittingData.of(observed.frame, observed.basis, observed.table, 0)
    bound = observed.frame.bind(model)
    misses = Holdout.of(data, bound).misses(data, bound, [np.ones(120)])
    check = ds.objmap.cross_validate(covariance=model)
    np.testing.assert_allclose(misses.residual, check.residual, atol=1e-5)
    np.testing.assert_allclose(misses.error / np.sqrt(misses.factor), check.error, rtol=1e-4)


def test_floats_are_told_apart_with_no_label():
    random = np.random.default_rng(4)
    points = np.column_stack(drifting(random, 20, 15))
    space = Space(("x", "y", "time"))
    labels = floats_of(space, points).reshape(20, 15)
    assert np.mean(labels[:, 1:] == labels[:, :-1]) > 0.9 and len(np.unique(labels[:, 7])) >= 18
    scattered = random.uniform(0, [1000, 1000, 250], (300, 3))
    assert floats_of(space, scattered) is None


def test_anisotropy_is_found():
    ds = field(200, lambda p: covariance(p, p, length=np.array([50, 200])))
    (signal,) = signals(ds.objmap.fit_covariance())
    assert 2.5 < signal.aspect < 6 and abs(signal.angle) > 80
    assert signals(ds.objmap.fit_covariance(search="quick"))[0].aspect == 1


def test_seasons_are_found_and_travel_with_the_model(seasonal, tmp_path):
    future = om.grid(x=500.0, y=500.0, time=["2030-01-01", "2030-07-02"])
    mapped = seasonal.objmap.interpolate(future).t.compute()
    assert (mapped[0] - mapped[1]).item() == pytest.approx(6, abs=0.7)
    bare = seasonal.drop_vars("objmap_fit_t")
    seasonal.to_netcdf(tmp_path / "fit.nc")
    for model in (seasonal.objmap.covariance(), xr.load_dataset(tmp_path / "fit.nc")):
        np.testing.assert_allclose(bare.objmap.interpolate(future, covariance=model).t, mapped, atol=1e-6)
    assert np.ptp(seasonal.objmap.interpolate(future, mean="constant").t.values) < 1


def test_a_chosen_mean_does_not_bind_a_map_without_time(seasonal):
    with pytest.warns(om.ObjmapWarning, match="fitted again"):
        mapped = seasonal.objmap.interpolate(GRID, axes=("x", "y"))
    assert np.isfinite(mapped.t).all()


def test_the_summary_says_what_was_chosen_and_keeps_names_as_text(seasonal):
    text = str(seasonal.objmap.summary())
    assert "1 harmonic of 1 year" in text and "an annual cycle in the mean" in text
    odd = (
        field(30, markov)
        .rename(t="<b>")
        .objmap.fit_covariance("<b>", om.Markov(1.0, "80 km") + om.Noise(0.1))
    )
    assert "&lt;b&gt;" in odd.objmap.summary()._repr_html_()


def test_an_error_of_each_pass_is_found_with_no_label():
    random = np.random.default_rng(2)
    track = np.repeat(np.arange(16), 20)
    along = np.tile(np.linspace(-500, 500, 20), 16)
    heading = random.uniform(0, np.pi, 16)[track]
    points = (
        random.uniform(300, 700, (16, 2))[track] + along[:, None] * np.c_[np.cos(heading), np.sin(heading)]
    )
    values = draw(covariance(points, points, length=150) + 0.01 * np.eye(320), random)
    ds = dated(plane(points, t=values + 0.7 * random.normal(size=16)[track]), track + along * 1e-6)
    model = ds.objmap.fit_covariance().objmap.covariance()
    (shared,) = [term for term in model.terms if term.is_noise and term.is_shared]
    assert 0.2 < shared.variance.m < 1.2


def drifting(random, floats, cycles):
    """Their positions and days, each with a cycle of ten days."""
    paths = random.uniform(0, 1000, (floats, 1, 2)) + random.normal(0, 20, (floats, cycles, 2)).cumsum(axis=1)
    days = random.uniform(0, 100, (floats, 1)) + 10 * np.arange(cycles)
    return paths.reshape(-1, 2), (days + random.normal(0, 0.05, days.shape)).ravel()


def test_an_error_of_each_float_is_found_with_no_label(tmp_path):
    random = np.random.default_rng(5)
    points, days = drifting(random, 30, 10)
    places = np.column_stack([points / 200, days / 100])
    values = draw(covariance(places, places) + 0.02 * np.eye(300), random)
    ds = dated(plane(points, t=values + np.repeat(0.5 * random.normal(size=30), 10)), days)
    ds.objmap.fit_covariance().to_netcdf(tmp_path / "fit.nc")
    fitted = xr.load_dataset(tmp_path / "fit.nc")
    (shared,) = [term for term in fitted.objmap.covariance().terms if term.is_noise and term.is_shared]
    assert 0.12 < shared.variance.m < 0.5 and fitted.objmap_fit_t.format_version == 3
    true = om.Markov(1.0, {"horizontal": "200 km", "time": "100 days"}) + om.Noise(0.02)
    labelled = ds.assign_coords(number=("obs", np.arange(300) // 10))
    best = labelled.objmap.interpolate(ds, covariance=true + om.Noise(0.25, by="number")).t.values
    assert np.std(fitted.objmap.interpolate(ds).t.values - values) < 1.25 * np.std(best - values)


def test_seasons_that_fade_with_depth_are_found_beside_the_profile():
    random = np.random.default_rng(6)
    x, days = np.repeat(random.uniform(0, [[1000], [1100]], (2, 60)), 6, axis=1)
    depth = np.tile(np.linspace(0, 250, 6), 60)

    def mean(depth, days):
        return 10 * np.exp(-depth / 150) + 3 * np.exp(-depth / 60) * np.cos(2 * np.pi * days / 365.25)

    places = np.column_stack([x / 200, depth / 100, days / 30])
    values = mean(depth, days) + 0.3 * draw(covariance(places, places) + 0.1 * np.eye(360), random)
    ds = dated(plane(x[:, None], t=values), days).assign_coords(depth=("obs", depth, {"units": "m"}))
    fitted = ds.objmap.fit_covariance()
    assert "a profile in depth, with 1 harmonic" in str(fitted.objmap.summary())
    future = om.grid(x=500.0, depth=[0.0, 100.0, 250.0], time=["2028-01-01", "2028-07-02"])
    expected = mean(future.depth, (future.time - np.datetime64("2020-01-01")) / np.timedelta64(1, "D"))
    with pytest.warns(om.ObjmapWarning, match="the map is the mean"):
        assert abs(fitted.objmap.interpolate(future).t - expected).max() < 0.5


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_networks_errors_follow_the_spread_of_each_day(calendar):
    random = np.random.default_rng(7)
    points = random.uniform(0, 1000, (25, 2))
    spread = np.where(np.arange(16) // 4 % 2, 3.0, 0.5)
    matrix = covariance(points, points, om.Exponential, 300) + 0.05 * np.eye(25)
    values = np.array([one * draw(matrix, random) for one in spread])
    days = xr.date_range("2020-02-20", periods=16, calendar=calendar, use_cftime=calendar != "standard")
    ds = plane(points, t=(("time", "obs"), values)).assign_coords(time=days)
    error = ds.objmap.interpolate(om.grid(x=500.0, y=500.0).assign_coords(time=days)).t_error.values.ravel()
    assert 3 < error[[5, 6, 13, 14]].mean() / error[[1, 2, 9, 10]].mean() < 9


def test_two_scales_are_found():
    ds = field(
        400, lambda p: covariance(p, p, om.Gaussian, 400, 9.0) + covariance(p, p, om.Markov, 20), 0, 0.01
    )
    short, long = sorted(term.length.m for term in signals(ds.objmap.fit_covariance(mean="constant")))
    assert short < 60 and long > 150


def test_the_stretch_of_eddies_is_found_from_their_velocities():
    random = np.random.default_rng(8)
    points = random.uniform(0, 1000, (120, 2))
    stream = Waves(100, random)
    stretched = points / [3, 1]
    flow = {"u": -100 * stream(stretched, 1), "v": 100 * stream(stretched, 0) / 3}
    ds = plane(points, "m/s", **{name: one + random.normal(0, 0.1, 120) for name, one in flow.items()})
    (signal,) = signals(ds.objmap.fit_covariance(om.Currents(u="u", v="v")))
    assert 2.3 < signal.aspect < 4 and abs(signal.angle) < 10


@pytest.mark.parametrize("kind", ["heavy tails", "bounds"])
def test_the_search_goes_with_outliers_and_with_values_on_a_bound(kind):
    ds = field(200, lambda p: covariance(p, p, length=np.array([50, 200])))
    if kind == "bounds":
        mapped = ds.clip(min=-0.5).objmap.interpolate(GRID, om.Field("t", bounds=(-0.5, None)))
    else:
        ds.t[:8] += 5
        mapped = ds.objmap.interpolate(GRID, covariance=om.Noise(distribution="student"))
    (signal,) = signals(mapped)
    assert 2.5 < signal.aspect < 6 and abs(signal.angle) > 80
    assert 0.025 < mapped.objmap.covariance().noise_variance < 0.1


def test_a_batch_and_the_modes_of_profiles_are_searched_too():
    random = np.random.default_rng(9)
    points = random.uniform(0, 1000, (120, 2))
    matrix = covariance(points, points, length=np.array([50, 200])) + 0.02 * np.eye(120)
    values = np.array([[2, 0], [1, 0.5], [0, 1]]) @ [draw(matrix, random), draw(matrix, random)]
    ds = plane(points, t=(("depth", "obs"), values)).assign_coords(depth=[0.0, 50.0, 100.0])
    for fitted in (
        ds.objmap.fit_covariance(batch="depth"),
        ds.objmap.interpolate_profiles(GRID.assign_coords(depth=ds.depth)),
    ):
        assert signals(fitted)[0].aspect > 2.5


@pytest.mark.parametrize("named", [False, True])
def test_errors_follow_a_variance_that_falls_with_depth(named):
    random = np.random.default_rng(3)
    x = np.repeat(random.uniform(0, 1000, 50), 10)
    depth = np.tile(np.linspace(0, 900, 10), 50)
    places = np.c_[x / 40, depth / 150]
    values = np.exp(-depth / 300) * draw(covariance(places, places) + 0.05 * np.eye(500), random)
    ds = plane(x[:, None], t=values).assign_coords(depth=("obs", depth, {"units": "m"}))
    known = ds.isel(obs=slice(350))
    fitted = (
        known.objmap.fit_covariance("t", om.Markov(), local={"z": "300 m"})
        if named
        else known.objmap.fit_covariance()
    )
    mapped = fitted.objmap.interpolate(ds.isel(obs=slice(350, None)), include_noise=True)
    z = ((values[350:] - mapped.t) / mapped.t_error).values.reshape(15, 2, 5)
    np.testing.assert_allclose(np.sqrt(np.mean(z**2, axis=(0, 2))), 1, atol=0.4)


def test_gross_values_do_not_shape_the_fit_and_are_counted(plain):
    spoilt = plain.copy(deep=True)
    spoilt.t[:5] = [40, -60, 25, 300, 30]
    with pytest.warns(om.ObjmapWarning, match="distrusted 5 of 200 .*flag_outliers"):
        fitted = spoilt.objmap.fit_covariance()
    ours, clean = (one.objmap.covariance() for one in (fitted, plain))
    assert ours.signal_variance == pytest.approx(clean.signal_variance, rel=0.15)
    assert ours.noise_variance == pytest.approx(clean.noise_variance, rel=0.3)


def test_a_fit_notices_data_that_are_not_its_own(plain):
    plain.isel(obs=slice(80)).objmap.interpolate(GRID)
    with pytest.warns(om.ObjmapWarning, match="spread of 't' is 1.5 times"):
        plain.assign(t=1.5 * plain.t).isel(obs=slice(80)).objmap.interpolate(GRID)
    with pytest.warns(om.ObjmapWarning, match="from 200 observations, but there are now 260"):
        xr.concat(
            [plain, field(60, markov, seed=1)], "obs", coords="minimal", compat="override"
        ).objmap.interpolate(GRID)


def test_units_that_were_taken_from_one_target_are_not_changed_in_silence():
    ds = field(60, markov)
    ds.x.attrs = {}
    ds.y.attrs = {}
    km, metres = (
        om.grid(x=(f"0 {u}", f"900 {u}", f"300 {u}"), y=(f"0 {u}", f"900 {u}", f"300 {u}"))
        for u in ("km", "m")
    )
    fitted = ds.objmap.fit_covariance("t", om.Markov(), grid=km)
    with pytest.warns(om.ObjmapWarning, match="has no units"):
        fitted.objmap.interpolate(metres)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"search": "best"}, "'full' or 'quick'"),
        ({"local": {"time": 3}}, "keys of local="),
        ({"local": {"z": "3 m"}}, "only 'x', 'y' are mapped"),
        ({"local": {"horizontal": "-3 km"}}, "positive"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(om.ObjmapError, match=message):
        field(40, markov).objmap.fit_covariance("t", om.Markov(), **arguments)
