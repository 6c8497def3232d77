"""The checking verbs on currents, coupled variables, shared errors, transforms and superobservations."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.dense import KM, Waves, covariance, draw, plane, posterior

SPEED = {"units": "m/s"}
ALONG = xr.DataArray([0.0, 200.0], {"x": ("x", [0.0, 200.0], KM)})


def survey(count=48, side=200):
    """A flow and two scalars that are consistent with the models below."""
    random = np.random.default_rng(0)
    points, field = random.uniform(0, side, (count, 2)), Waves(60.0, random, 300)
    heading, track = random.uniform(0, 360, count), np.arange(count) % 6
    u, v, smooth = -0.1 * field(points, 1) * 60, 0.1 * field(points, 0) * 60, field(points)
    radial = u * np.sin(np.radians(heading)) + v * np.cos(np.radians(heading))

    def noisy(values, std, units):
        return "obs", values + random.normal(0, std, count), {"units": units}

    ds = plane(
        points,
        u=noisy(u, 0.02, "m/s"),
        v=noisy(100 * v, 2, "cm/s"),
        radial=noisy(radial, 0.02, "m/s"),
        h=noisy(0.063 * smooth, 0.01, "m"),
        t=noisy(smooth + 10, 0.2, "K"),
        s=noisy(30 * smooth + 20 * Waves(60.0, random, 300)(points), 5, "mm"),
    )
    return ds.assign(
        heading=("obs", heading, {"units": "degree"}),
        track=("obs", np.array(list("abcdef"))[track]),
        chl=np.exp(ds.t - 10).assign_attrs(units="mg m-3"),
        t_std=("obs", random.uniform(0.17, 0.3, count), {"units": "K"}),
    )


def flow(std, **tails):
    return om.Gaussian(std=std, length="60 km") + om.Noise(std="2 cm/s", **tails)


SCALAR = om.Gaussian(1.0, "60 km")
CROSS = om.Gaussian(om.Cross(["t", "s"], [[1.0, 30.0], [30.0, 1300.0]]), "60 km")
#: What is asked for, its model, and the observed variables.
CASES = {
    "radials": (om.Currents(radial="radial", direction="heading"), flow("6e3 m2/s"), ["radial"]),
    "drifters": (om.Currents(u="u", v="v"), flow("6e3 m2/s"), ["u", "v"]),
    "heights": (
        om.Currents(height="h", u="u", v="v", latitude=45),
        flow("6.3 cm") + om.Noise(std="1 cm", on="h"),
        ["h", "u", "v"],
    ),
    "coupled": (["t", "s"], CROSS + om.Noise(25.0, on="s") + om.Noise(error="t_std", on="t"), ["t", "s"]),
    "varying": ("t", om.Gaussian(1 + ALONG / 50, 50 + ALONG / 10) + om.Noise(0.04), ["t"]),
    "log": (om.Field("chl", transform="log"), SCALAR + om.Noise(0.04), ["chl"]),
}


def named(result, names, name, key):
    return result[f"{name}_{key}" if len(names) > 1 else key]


@pytest.mark.parametrize("case", CASES)
def test_checks_equal_a_map_without_the_rows(case):
    (var, model, names), ds = CASES[case], survey()
    out = (ds.track == "b").values
    known, withheld = ds.isel(obs=~out), ds.isel(obs=out)
    crossed = ds.objmap.cross_validate(var, by="track", covariance=model).isel(obs=out)
    apart = known.objmap.validate(withheld, var, covariance=model)
    mapped = known.objmap.interpolate(withheld[["x", "y"]], var, covariance=model).compute()
    if case == "radials":
        angle = np.radians(withheld.heading)
        mapped["radial"] = mapped.u * np.sin(angle) + mapped.v * np.cos(angle)
    for name in names:
        for key in ("predicted", "error", "residual", "z"):
            np.testing.assert_allclose(*(named(r, names, name, key) for r in (crossed, apart)), rtol=1e-6)
        scale, predicted = 100 if name == "v" else 1, named(apart, names, name, "predicted")
        np.testing.assert_allclose(predicted, scale * mapped[name], rtol=1e-6)
        np.testing.assert_allclose(predicted + named(apart, names, name, "residual"), withheld[name])
        noise = {"h": 0.01, "u": 0.02, "v": 0.02, "s": 5, "t": withheld.t_std if case == "coupled" else 0.2}
        if name in noise:
            expected = scale * np.hypot(mapped[f"{name}_error"], noise[name])
            np.testing.assert_allclose(named(apart, names, name, "error"), expected, rtol=1e-6)
    z = np.concatenate([named(apart, names, name, "z") for name in names])
    assert apart.coverage_68 == np.mean(abs(z) <= 1)
    assert apart.chi2.degrees_of_freedom == len(z)
    assert ("rmse" in apart) == (len(names) == 1)
    assert 0.4 < crossed.chi2 < 1.6


def test_radials_are_as_good_as_the_velocities_that_they_are():
    ds, model = survey(), flow("6e3 m2/s")
    ds["v"] = (ds.v / 100).assign_attrs(SPEED)
    both = [ds.assign(radial=ds[name], heading=0 * ds.heading + to) for name, to in (("u", 90), ("v", 0))]
    radials = xr.concat(both, "obs").objmap.cross_validate(CASES["radials"][0], covariance=model)
    drifters = ds.objmap.cross_validate(CASES["drifters"][0], covariance=model)
    np.testing.assert_allclose(radials.z, np.append(drifters.u_z, drifters.v_z), atol=1e-7)
    for key in ("rmse", "crps", "chi2", "coverage_95"):
        np.testing.assert_allclose(radials[key], drifters[key])


def test_tiles_of_several_variables_are_within_tolerance():
    (var, model, names), ds = CASES["heights"], survey(260, 900)
    found, exact = (ds.objmap.cross_validate(var, covariance=model, tolerance=t) for t in (0.02, 0))
    for name in names:
        assert abs(found[f"{name}_z"] - exact[f"{name}_z"]).max() < 0.1
        np.testing.assert_allclose(found[f"{name}_error"], exact[f"{name}_error"], rtol=0.02)


def test_a_coupled_variable_that_is_not_asked_for_only_helps():
    (var, model, _), ds = CASES["coupled"], survey()
    one, both = (ds.objmap.cross_validate(v, covariance=model) for v in ("s", var))
    np.testing.assert_allclose(one.z, both.s_z)
    only = ds.isel(obs=slice(30)).objmap.validate(ds[["s"]].isel(obs=slice(30, None)), var, covariance=model)
    assert "s_z" in only
    assert "t_z" not in only


@pytest.mark.parametrize("label", ["track", "position"])
@pytest.mark.parametrize("whole", [False, True])
def test_shared_errors_match_a_dense_solve(label, whole):
    ds = survey()
    if label == "position":
        ds = ds.assign_coords({a: ds[a].copy(data=ds[a].values[np.arange(48) % 6]) for a in "xy"})
    points, same = np.column_stack([ds.x, ds.y]), ds.track.values[:, None] == ds.track.values
    matrix = covariance(points, points, om.Gaussian, 60.0) + 0.5 * same + 0.04 * np.eye(48)
    options = {"covariance": SCALAR + om.Noise(0.04) + om.Noise(0.5, by=label)}
    out = (ds.track == "b").values if whole else np.arange(48) == 7
    ones = np.ones((48, 1))
    mean, error = posterior(
        matrix[~out][:, ~out],
        matrix[~out][:, out],
        matrix[out][:, out],
        ds.t.values[~out],
        ones[~out],
        ones[out],
    )
    crossed = ds.objmap.cross_validate("t", by=label if whole else None, **options).isel(obs=out)
    for found in (crossed, ds.isel(obs=~out).objmap.validate(ds.isel(obs=out), "t", **options)):
        np.testing.assert_allclose(found.predicted, mean)
        np.testing.assert_allclose(found.error**2, np.diag(error))


def test_a_transformed_field_is_judged_by_its_logarithm():
    (var, model, _), ds = CASES["log"], survey()
    found, plain = (ds.objmap.cross_validate(v, covariance=model) for v in (var, "t"))
    np.testing.assert_allclose(found.z, plain.z, atol=1e-8)
    np.testing.assert_allclose(found.error, found.predicted * np.sinh(plain.error))
    assert found.predicted.units == found.rmse.units == "mg m-3"
    scores = np.random.default_rng(0).normal(size=(2, 20000, 1))
    first, second = found.predicted.values * np.exp(scores * plain.error.values)
    np.testing.assert_allclose(
        found.crps, np.mean(abs(first - ds.chl.values) - abs(first - second) / 2), rtol=0.02
    )


@pytest.mark.filterwarnings("ignore:The z length")
def test_a_default_fit_with_casts_serves_every_check():
    random = np.random.default_rng(0)
    sites, depth = random.uniform(0, 200, (24, 2)), np.array([0.0, 10, 20, 30])
    values = draw(covariance(sites, sites, length=60.0), random)[:, None] + random.normal(0, 0.7, (24, 1))
    values = values + np.sin(depth / 8 + sites[:, :1] / 60)
    ds = plane(sites.repeat(4, axis=0), t=(values + random.normal(0, 0.05, (24, 4))).ravel())
    ds = ds.assign_coords(depth=("obs", np.tile(depth, 24), {"units": "m"}))
    out = np.arange(96) // 4 == 3
    apart = ds.isel(obs=~out).objmap.validate(ds.isel(obs=out), mean="constant")
    assert "position" in repr(apart.objmap.covariance())
    crossed = ds.objmap.cross_validate(by="position", covariance=apart).isel(obs=out)
    np.testing.assert_allclose(crossed.z, apart.z, rtol=1e-5)
    drawn = ds.objmap.simulate(ds.isel(obs=[0, 50]), n=640, seed=0, covariance=apart, outputs=["error"])
    np.testing.assert_allclose(drawn.t.std("realization"), drawn.t_error, rtol=4 / np.sqrt(2 * 640))
    ds["t"][5] += 1.5
    assert np.flatnonzero(ds.objmap.flag_outliers(covariance=apart).t_outlier).tolist() == [5]


def spoilt(case):
    """A survey, and the same with one gross error in the last of the observed variables."""
    ds, name = survey(90), CASES[case][2][-1]
    dirty = ds.copy(deep=True)
    dirty[name][7] += {"radial": 0.4, "v": 40, "s": 100, "t": 4, "chl": 50 * ds.chl[7].item()}[name]
    return ds, dirty, name


@pytest.mark.parametrize("case", CASES)
def test_only_the_gross_error_is_flagged(case):
    (var, model, names), (_, dirty, bad) = CASES[case], spoilt(case)
    flagged = dirty.objmap.flag_outliers(var, covariance=model)
    assert {n: np.flatnonzero(flagged[f"{n}_outlier"]).tolist() for n in names} == {
        n: [7] * (n == bad) for n in names
    }


def test_currents_are_fitted_without_their_outliers():
    dirty = spoilt("drifters")[1]
    flagged = dirty.objmap.flag_outliers(CASES["drifters"][0], covariance=om.Gaussian(length="60 km"))
    assert np.flatnonzero(flagged.v_outlier).tolist() == [7]
    assert not flagged.u_outlier.any()


@pytest.mark.parametrize(
    ("case", "model"),
    [
        ("heights", lambda **tails: flow("6.3 cm", **tails) + om.Noise(std="1 cm", on="h")),
        ("coupled", lambda **tails: CROSS + om.Noise(25.0, on="s", **tails) + om.Noise(0.04, on="t")),
        ("varying", lambda **tails: CASES["varying"][1].terms[0] + om.Noise(error="t_std", **tails)),
        ("log", lambda **tails: SCALAR + om.Noise(0.04, **tails) + om.Noise(0.01, by="track")),
    ],
)
def test_heavy_tails_ignore_a_gross_error(case, model):
    ds, dirty, name = spoilt(case)

    def mapped(source, **tails):
        return source.objmap.interpolate(ds[["x", "y"]], CASES[case][0], covariance=model(**tails)).compute()

    clean, normal = mapped(ds), mapped(dirty)
    assert abs((normal[name] - clean[name]) / clean[f"{name}_error"]).max() > 5
    robust = mapped(dirty, distribution="student")
    assert abs((robust[name] - clean[name]) / clean[f"{name}_error"]).max() < 1.5
    # With very many degrees of freedom the noise is normal again.
    limit = mapped(dirty, distribution="student", dof=1e9)
    for key in (name, f"{name}_error"):
        np.testing.assert_allclose(limit[key], normal[key], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", ["plain", "drifters", "log"])
def test_superobservations_of_repeats_give_the_map_of_them_all(case):
    var, model, names = CASES.get(case, ("t", SCALAR + om.Noise(0.04), ["t"]))
    model += om.Noise(ratio=0.1, by="track") if case != "log" else om.Noise(error="t_std")
    sites, random = survey(20), np.random.default_rng(1)
    ds = sites.isel(obs=np.repeat(np.arange(20), 1 + np.arange(20) % 4))
    for name in names:
        ds[name] = ds[name].copy(data=ds[name].values * random.uniform(0.9, 1.1, 50))
    ds["t_std"] = (0.1 * ds.chl).assign_attrs(ds.chl.attrs)
    binned, grid = ds.objmap.superobs(var, size="1 m", covariance=model), survey(9)[["x", "y"]]
    assert binned.sizes["obs"] == 20
    found, whole = (d.objmap.interpolate(grid, var, covariance=model).compute() for d in (binned, ds))
    for name in (*names, *(f"{name}_error" for name in names)):
        np.testing.assert_allclose(found[name], whole[name], rtol=1e-6)
    crossed = binned.objmap.cross_validate(var, by="obs", covariance=model).isel(obs=[3])
    apart = binned.drop_isel(obs=3).objmap.validate(binned.isel(obs=[3]), var, covariance=model)
    np.testing.assert_allclose(*(named(r, names, names[0], "z") for r in (crossed, apart)))


def test_a_fit_to_superobservations_finds_the_noise_of_one_observation():
    random, sites = np.random.default_rng(0), survey(150)
    ds = sites.isel(obs=np.repeat(np.arange(150), random.choice([2, 20], 150)))
    truth = Waves(60.0, random, 300)(np.column_stack([ds.x, ds.y]))
    ds["t"] = ds.t.copy(data=truth + random.normal(0, 0.5, len(truth)))
    fitted = ds.objmap.superobs("t", size="1 m").objmap.fit_covariance("t", SCALAR)
    assert fitted.objmap.covariance().noise_variance == pytest.approx(0.25, rel=0.3)
    z, many = fitted.objmap.cross_validate().z, fitted.t_count > 2
    assert 0.8 < z[many].std() < 1.25
    assert 0.8 < z[~many].std() < 1.25
    assert not fitted.objmap.flag_outliers().t_outlier.any()


def test_bins_keep_tracks_apart_and_refuse_radials():
    ds = survey()
    binned = ds.objmap.superobs("t", size="500 km", covariance=SCALAR + om.Noise(0.1, by="track"))
    np.testing.assert_allclose(binned.t.swap_dims(obs="track").sortby("track"), ds.t.groupby(ds.track).mean())
    with pytest.raises(om.ObjmapError, match="point different ways"):
        ds.objmap.superobs(CASES["radials"][0], size="50 km")


DRAWN = {
    **CASES,
    "rough flow": (CASES["drifters"][0], om.Markov(std="6e3 m2/s", length="60 km") + om.Noise(std="2 cm/s")),
    "tracks": ("t", SCALAR + om.Noise(0.04) + om.Noise(0.5, by="track")),
    "drifting tracks": ("t", SCALAR + om.Noise(0.04) + om.Noise(0.5, by="track", length="80 km")),
    "varying tracks": ("t", CASES["varying"][1] + om.Noise(0.5, by="track")),
}


@pytest.mark.parametrize("case", DRAWN)
@pytest.mark.slow
def test_draws_have_the_mean_and_error_of_the_map(case):
    (var, model, *_), ds = DRAWN[case], survey(24)
    grid = plane(np.array([[10.0, 20], [100, 90], [190, 150], [400, 0]]))
    mapped = ds.objmap.interpolate(grid, var, covariance=model).compute()
    drawn = ds.objmap.simulate(grid, var, n=640, seed=0, covariance=model).compute()
    assert {f"{name}_error" for name in drawn.data_vars} == {n for n in mapped.data_vars if "error" in n}
    for name in drawn.data_vars:
        assert drawn[name].units == mapped[name].units
        z = (drawn[name] - mapped[name]) / mapped[f"{name}_error"]
        if case == "log":
            z = np.log(drawn.chl / mapped.chl) / np.log(mapped.chl_upper / mapped.chl)
        # Four standard errors.
        assert abs(z.mean("realization")).max() < 4 / np.sqrt(640)
        assert abs(z.std("realization") - 1).max() < 4 / np.sqrt(2 * 640)


def test_the_student_map_is_the_normal_one_with_the_noise_that_its_residuals_imply():
    dirty = spoilt("coupled")[1]
    counts = 1 + np.arange(90) % 3
    dirty["s_count"] = "obs", counts, {"objmap_superobs": 1}

    def mapped(ds, noise):
        model = CROSS + om.Noise(0.04, on="t") + noise
        return ds.objmap.interpolate(ds[["x", "y"]], covariance=model, tolerance=0).compute()

    robust = mapped(dirty, om.Noise(25.0, on="s", distribution="student"))
    dirty["s_std"] = "obs", np.sqrt((4 * 25 / counts + (dirty.s - robust.s).values ** 2) / 5)
    normal = mapped(dirty, om.Noise(error="s_std", on="s"))
    np.testing.assert_allclose([robust.t, robust.s], [normal.t, normal.s], atol=1e-5)


@pytest.mark.parametrize("lacking", ["heading", "track"])
def test_withheld_data_need_what_the_model_reads(lacking):
    (var, model, _), ds = CASES["radials"], survey()
    with pytest.raises(om.ObjmapError, match=f"{lacking!r} in the withheld"):
        ds.objmap.validate(ds.drop_vars(lacking), var, covariance=model + om.Noise(ratio=0.1, by="track"))
