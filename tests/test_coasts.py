"""Coasts and followed fields, against closed forms and the same map made another way."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

X = np.linspace(-14, 14, 141)
Y = np.linspace(0, 16, 81)
PLANE = xr.Dataset(coords={"y": Y, "x": X})
#: A spit from the south, whose way round is ten lengths from the place beside it, and a lake on an island.
BESIDE = (-0.4, 1.0)
SPIT = (PLANE.y > 5.9) | (abs(PLANE.x) > 0.1)
RING = np.hypot(PLANE.y - 8, PLANE.x - 6)
MODEL = om.Markov(1.0, 1.0) + om.Noise(1e-4)


def at(*points, **variables):
    coords = {
        name: ("obs", np.array(along, float))
        for name, along in zip("xyz", zip(*points, strict=True), strict=False)
    }
    return xr.Dataset({name: ("obs", np.array(values, float)) for name, values in variables.items()}, coords)


def influence(source, *targets, model=MODEL, **keywords):
    """The map of one observation of 1, which is the correlation with it."""
    found = at(source, t=[1]).objmap.interpolate(at(*targets), "t", covariance=model, mean=0, **keywords)
    return found.compute()


def survey(count, coast, seed=0):
    x, y = np.random.default_rng(seed).uniform((-13, 0), (13, 16), (count, 2)).T
    ds = at(*zip(x, y, strict=True), t=np.sin(y / 2) + np.sign(x) * (6 - y).clip(0))
    return ds.isel(obs=coast.sel(x=ds.x, y=ds.y, method="nearest").values)


def test_a_spit_parts_its_two_sides_and_land_is_blank():
    found = influence(BESIDE, (0.4, 1), (0, 1), (-0.4, 2), (-0.4, 5), coast=SPIT)
    assert abs(found.t[0]) < 0.03
    assert np.isnan(found.t[1]) and np.isnan(found.t_error[1])
    stretched = 1.4 * np.array([1.0, 4.0])
    assert (found.t[2:] > (1 + stretched) * np.exp(-stretched)).all()


@pytest.mark.parametrize("x", [-0.2, 0.2])
@pytest.mark.parametrize("y", [2.0, 4.0, 5.0])
def test_the_very_shore_is_stretched_little(x, y):
    found = influence((x, y), (x, y + 0.2), (x, y + 0.5), coast=SPIT)
    stretched = 1.4 * np.array([0.2, 0.5])
    assert (found.t > (1 + stretched) * np.exp(-stretched)).all()


def test_the_prior_error_is_the_same_at_the_shore():
    found = influence((-13, 15), (0.2, 1), (-0.2, 1), (13, 8), (-13, 14), coast=SPIT)
    np.testing.assert_allclose(found.t_error[:3], 1.0, atol=1e-6)


def test_far_from_land_nothing_changes():
    targets = (-11, 2), (-12, 1), (-10.5, 3)
    found = influence((-11, 1), *targets, coast=SPIT)
    np.testing.assert_allclose(found.t, influence((-11, 1), *targets).t, atol=1e-3)


def test_a_closed_lake_is_independent():
    found = influence((6, 8.6), (6, 9.4), (6, 8), coast=abs(RING - 1) > 0.2)
    assert abs(found.t[0]) < 1e-6
    assert found.t[1] > 0.8


def test_an_observation_is_kept_near_water_and_counted_inland():
    ds = at((6, 9.9), (6, 8), (-5, 5), t=[1, 50, 0])
    with pytest.warns(om.ObjmapWarning, match="Left out 1 of 3"):
        found = ds.objmap.interpolate(at((6, 10.2)), "t", covariance=MODEL, mean=0, coast=RING > 2.05)
    assert 0.9 < found.t[0] < 1


def test_an_observation_just_ashore_is_moved_into_the_water():
    short = om.Markov(1.0, 0.2) + om.Noise(1e-4)
    assert (
        influence(
            (0.35, 5), (0.71, 5), model=short, coast=(PLANE.x > 0.7) | (PLANE.y < 0) | (PLANE.x < -9)
        ).t[0]
        > 0.99
    )


@pytest.mark.parametrize("seed", range(3))
def test_no_eigenvalue_is_negative_on_a_random_mask(seed):
    random = np.random.default_rng(seed)
    line = np.arange(12.0)
    coast = xr.DataArray(random.random((12, 12)) < 0.75, {"y": line, "x": line})
    points = np.argwhere(coast.values)[:, ::-1] + random.uniform(-0.4, 0.4, (int(coast.sum()), 2))
    ds = at(*points).assign(t=(("obs", "unit"), np.eye(len(points))))
    model = (om.Gaussian, om.Markov, om.Exponential)[seed](1.0, 2.0) + om.Noise(1.0)
    # The map of unit vectors is C (C + I)^-1, whose eigenvalues have the signs of those of C.
    gain = ds.objmap.interpolate(at(*points), "t", covariance=model, mean=0, coast=coast).t.values
    assert np.linalg.eigvalsh(gain).min() > -1e-9
    np.testing.assert_allclose(gain, gain.T, atol=1e-6)


def test_tiles_hold_the_tolerance():
    ds = survey(4500, SPIT)
    keywords = {"covariance": om.Markov(1.0, 1.0) + om.Noise(0.05), "coast": SPIT}
    grid = PLANE.sel(x=slice(-3, 3), y=slice(0, 8))
    tiled, exact = (
        ds.objmap.interpolate(grid, "t", tolerance=tol, **keywords).compute() for tol in (0.02, 0)
    )
    assert abs(tiled.t - exact.t).max() < 0.02
    assert abs(tiled.t_error - exact.t_error).max() < 0.02


def test_a_fit_keeps_its_coast_through_a_file_and_the_checks_use_it(tmp_path):
    ds = survey(150, SPIT)
    ds["t"] += np.random.default_rng(1).normal(0, 0.1, ds.t.size)
    ds.objmap.fit_covariance("t", om.Markov(), coast=SPIT).to_netcdf(tmp_path / "fit.nc")
    fitted = xr.load_dataset(tmp_path / "fit.nc")
    sides = at((-0.4, 1), (0, 1), (0.4, 1))
    found = fitted.objmap.interpolate(sides, "t").t.values
    assert np.isnan(found[1]) and found[2] - found[0] > 8
    straight = fitted.objmap.interpolate(sides, "t", coast=False).t.values
    assert straight[0] < straight[1] < straight[2] < straight[0] + 5
    by_water, across = (fitted.objmap.cross_validate("t", coast=coast).rmse for coast in (None, False))
    assert by_water < 0.7 * across


def test_a_slope_is_that_of_the_map():
    step = 1e-3
    targets = (-0.63 - step, 4.03), (-0.63, 4.03), (-0.63 + step, 4.03)
    found = influence((-0.4, 5), *targets, coast=SPIT, derive={"slope": om.Derivative("x")})
    assert found.slope[1] == pytest.approx(float(found.t[2] - found.t[0]) / (2 * step), rel=0.01)


def test_draws_have_the_covariance_by_water():
    targets = at((-0.4, 1), (0.4, 1), (-0.4, 1.5), (-13, 14))
    draws = at((-13, 15), t=[0]).objmap.simulate(
        targets, "t", n=400, seed=0, covariance=MODEL, mean=0, coast=SPIT
    )
    correlation = np.corrcoef(draws.t.transpose("obs", ...))[0]
    assert abs(correlation[1]) < 0.2
    assert correlation[2] > 0.8


@pytest.mark.parametrize("curvilinear", [False, True])
def test_a_wall_on_the_sphere_across_the_date_line(curvilinear):
    lon = np.arange(170, 190.1, 0.25)
    lat = np.arange(50, 60.1, 0.25)
    coast = xr.DataArray((lat[:, None] > 58) | (lon != 180), {"lat": lat, "lon": (lon + 180) % 360 - 180})
    if curvilinear:
        east, north = np.meshgrid(lon, lat)
        coast = xr.DataArray(
            coast.values, {"lon": (("j", "i"), east), "lat": (("j", "i"), north)}, ("j", "i")
        )
    ds, targets = (
        one.rename(x="lon", y="lat") for one in (at((179.7, 51), t=[1]), at((-179.7, 51), (179, 51)))
    )
    model = om.Markov(1.0, "100 km") + om.Noise(1e-4)
    found = ds.objmap.interpolate(targets, "t", covariance=model, mean=0, coast=coast).t.values
    assert found[0] < 0.03 and found[1] > 0.8


def test_the_pacific_does_not_reach_the_caribbean():
    pytest.importorskip("roaring_landmask")
    ds, targets = (
        one.rename(x="lon", y="lat")
        for one in (at((-79.4, 8.6), t=[1]), at((-79.9, 9.7), (-79.4, 7.5), (-75, 5)))
    )
    model = om.Markov(1.0, "200 km") + om.Noise(1e-4)
    found = ds.objmap.interpolate(targets, "t", covariance=model, mean=0, coast=True).t.values
    assert found[0] < 0.01 and found[1] > 0.8 and np.isnan(found[2])


SMALL = PLANE.sel(x=slice(-4, 4), y=slice(0, 4))
RIDGE = (0 * SMALL.y + xr.where(abs(SMALL.x) < 0.3, 400.0, 1000.0)).assign_attrs(units="m")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("mapped", [True, False])
def test_a_ridge_parts_the_water_below_its_crest(mapped, sign):
    depth = xr.DataArray([100.0, 800.0], dims="depth", attrs={"units": "m"})
    ds = at((-0.6, 2)).assign(t=(("depth", "obs"), np.ones((2, 1)))).assign_coords(depth=depth)
    targets = at((0.6, 2), (0, 2), (-1.8, 2))
    targets = targets.assign_coords(depth=depth) if mapped else targets
    model = om.Markov(1.0, {"horizontal": 1.0, "z": 50.0} if mapped else 1.0) + om.Noise(1e-4)
    coast = (sign * RIDGE).assign_attrs(units="m")
    found = ds.objmap.interpolate(targets, "t", covariance=model, mean=0, coast=coast).t.transpose(
        "depth", ...
    )
    np.testing.assert_allclose(found[0], [0.66, 0.88, 0.66], atol=0.01)
    assert found[1, 0] < 0.03 and np.isnan(found[1, 1]) and found[1, 2] > 0.5


def test_each_batched_level_is_its_own_map_and_draw():
    depth = xr.DataArray([100.0, 300.0, 800.0], dims="depth", attrs={"units": "m"})
    values = np.random.default_rng(0).normal(size=(2, 3, 3))
    values[:, 1] = np.nan
    ds = (
        at((-0.6, 2), (1, 3), (2, 1))
        .assign(t=(("member", "depth", "obs"), values))
        .assign_coords(depth=depth)
    )
    targets = at((0.6, 2), (0, 2), (-1.8, 2)).assign_coords(depth=depth[::-1])
    keywords = {"covariance": MODEL, "mean": 0, "coast": RIDGE, "batch": "depth"}
    with pytest.warns(om.ObjmapWarning):
        found = ds.objmap.simulate(targets, "t", n=300, seed=0, outputs="error", **keywords).compute()
    assert found.t.sel(depth=300).isnull().all()
    top = ds.isel(depth=0, drop=True).objmap.interpolate(
        targets.drop_vars("depth"), "t", covariance=MODEL, mean=0
    )
    np.testing.assert_allclose(found.t_error.sel(depth=100), top.t_error, atol=1e-6)
    assert abs(found.t.sel(depth=100).mean("realization") - top.t).max() < 0.2
    np.testing.assert_allclose(found.t.std("realization", skipna=False), found.t_error, rtol=0.2)


def test_a_bathymetry_only_blanks_the_result():
    ds = at((-0.6, 2, 100), (-0.6, 2, 800), t=[1, 2])
    targets = at((0.6, 2, 800), (0, 2, 800), (0, 2, 100))
    model = om.Markov(1.0, {"horizontal": 1.0, "z": 300.0}) + om.Noise(1e-4)
    whole, blanked = (
        ds.objmap.interpolate(targets, "t", covariance=model, mean=0, bathymetry=floor).t
        for floor in (None, RIDGE)
    )
    np.testing.assert_allclose(blanked, whole.where([True, False, True]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"coast": SPIT & False}, "no water at all"),
        ({"coast": SPIT.assign_coords(x=X + 100)}, "misses the observations"),
        ({"coast": SPIT * 2 + 1}, "neither a mask"),
        ({"coast": (SPIT * 1).rename("land_mask")}, "may be 1 on land"),
        ({"coast": RING < 1}, "must be true on water"),
        ({"coast": SPIT.expand_dims(time=2)}, "Select one value"),
        ({"coast": SPIT.values}, "takes a DataArray"),
        ({"coast": True}, "longitude and latitude"),
        ({"coast": SPIT, "model": om.Spherical(1.0, 1.0) + om.Noise(0.1)}, "coast="),
        (
            {"model": om.Spherical(1.0, {"horizontal": 1, "contour": 1}, follow=RING) + om.Noise(0.1)},
            "follow=",
        ),
    ],
)
def test_a_coast_that_cannot_be_used_is_refused(keywords, message):
    with pytest.raises(om.ObjmapError, match=message):
        influence(BESIDE, (1, 1), **keywords)


@pytest.mark.parametrize("named", [True, False])
def test_a_followed_field_is_one_more_axis(named):
    def with_height(ds):
        return ds.assign(h=ds.x + 2 * ds.y)

    ds = with_height(survey(40, SPIT))
    targets = with_height(at((1, 1), (-3, 7), (5, 12)))
    follow = "h" if named else with_height(PLANE).h
    model = om.Markov(1.0, {"horizontal": 4.0, "contour": 3.0}, follow=follow) + om.Noise(0.1)
    found = ds.objmap.interpolate(targets, "t", covariance=model, mean=0)
    model = om.Markov(1.0, {"horizontal": 4.0, "z": 3.0}) + om.Noise(0.1)
    expected = ds.objmap.interpolate(targets, "t", covariance=model, mean=0, coords={"z": "h"})
    np.testing.assert_allclose(found.t, expected.t, atol=1e-6)


def test_a_contour_length_is_fitted_and_stored():
    ds = survey(120, SPIT)
    ds["t"] = np.sin(RING.interp(x=ds.x, y=ds.y)) + np.random.default_rng(0).normal(0, 0.05, ds.t.size)
    fitted = ds.objmap.fit_covariance("t", om.Gaussian(length=50.0, follow=RING))
    assert 1 < fitted.objmap.covariance().terms[0].length["contour"] < 6
    assert (fitted.objmap.interpolate(PLANE.thin(5), "t").t - np.sin(RING)).std() < 0.1


def test_a_uniform_flow_is_an_angle():
    flow = xr.Dataset({"u": 0 * RING + 3, "v": 0 * RING + 3})
    targets = (2, 9), (2, 7), (1, 8)
    found = influence((0, 8), *targets, model=om.Markov(1.0, 1.0, aspect=4, follow=flow) + om.Noise(0.1))
    expected = influence((0, 8), *targets, model=om.Markov(1.0, 1.0, aspect=4, angle=45) + om.Noise(0.1))
    np.testing.assert_allclose(found.t, expected.t, atol=0.01)


def test_an_observation_spreads_round_a_circular_flow_and_not_across_it():
    flow = xr.Dataset({"u": 8 - PLANE.y + 0 * PLANE.x, "v": PLANE.x + 0 * PLANE.y})
    model = om.Markov(1.0, 1.5, aspect=16, follow=flow) + om.Noise(1e-4)
    found = influence((4, 8), (0, 12), (-4, 8), (6.5, 8), (1.5, 8), model=model).t.values
    assert found[:2].min() > 0.55 and found[2:].max() < 0.05


@pytest.mark.parametrize("times", [0, 2])
def test_no_flow_crosses_the_shore_of_an_island(times):
    """Two current meters far from it say that the flow is eastward."""
    ds = at((1, 8), (11, 8), u=[1, 1], v=[0, 0])
    angle = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    shore = at(*zip(6 + 2.15 * np.cos(angle), 8 + 2.15 * np.sin(angle), strict=True))
    length = 3.0
    if times:
        ds = ds.assign_coords(time=("obs", [0.0, 10.0]))
        shore = shore.assign_coords(time=np.linspace(0, 10, times))
        length = {"horizontal": 3.0, "time": 5.0}
    for variable, unit in ((ds.u, "m/s"), (ds.v, "m/s"), (ds.x, "m"), (ds.y, "m")):
        variable.attrs["units"] = unit
    model = om.Matern(20.0, length, nu=2.5) + om.Noise(1e-4)
    flow = ds.objmap.interpolate(shore, om.Currents(u="u", v="v"), covariance=model, coast=RING > 2).compute()
    turned = (flow.u + 1j * flow.v) * xr.DataArray(np.exp(-1j * angle), dims="obs")
    assert turned.real.std() < 0.25 * turned.imag.std()
    assert turned.imag.std() > 0.1


def test_the_checks_of_currents_predict_as_the_map_does():
    ds = at((3.5, 8), (8.4, 8.5), (6, 10.5), (2, 6), u=[0.3, 0.2, 1.8, 1], v=[0, -0.3, 0, -0.2])
    for variable, unit in ((ds.u, "m/s"), (ds.v, "m/s"), (ds.x, "m"), (ds.y, "m")):
        variable.attrs["units"] = unit
    currents = om.Currents(u="u", v="v")
    keywords = {"covariance": om.Matern(20.0, 3.0, nu=2.5) + om.Noise(1e-2), "coast": RING > 2}
    first = ds.isel(obs=[0])
    rest = ds.isel(obs=slice(1, None))
    mapped = rest.objmap.interpolate(first, currents, include_noise=True, **keywords)
    for check in (
        rest.objmap.validate(first, currents, **keywords),
        ds.objmap.cross_validate(currents, by="obs", **keywords),
    ):
        np.testing.assert_allclose(
            [check.u_predicted[0], check.u_error[0]], [mapped.u[0], mapped.u_error[0]], atol=0.01
        )


def test_assimilate_starts_as_a_map_does_and_keeps_its_coast():
    ds = at(BESIDE, BESIDE, t=[1, 1]).assign_coords(time=("obs", [0.0, 2.0]))
    grid = PLANE.sel(x=slice(-0.9, 0.9), y=slice(0.3, 1.5))
    still = {"dynamics": om.Persistence(), "model_error": None}
    first = ds.isel(obs=[0]).objmap.assimilate(
        grid.assign_coords(time=[0.0, 1.0]),
        "t",
        covariance=MODEL,
        mean=0,
        coast=SPIT,
        keep_state=True,
        **still,
    )
    later = ds.isel(obs=[1]).objmap.assimilate(grid.assign_coords(time=[2.0]), "t", restart=first, **still)
    for run in (first, later):
        line = run.t.isel(time=-1).sel(y=1, x=[-0.6, 0, 0.4], method="nearest").values
        assert line[0] > 0.95 and np.isnan(line[1]) and abs(line[2]) < 0.03


@pytest.mark.parametrize("sphere", [False, True])
def test_potential_flow_round_an_island_is_recovered_from_afar(sphere):
    def flow(points):
        velocity = (1 - 4 / (points.x - 6 + 1j * (points.y - 8)) ** 2).conj()
        ds = xr.Dataset({"u": velocity.real, "v": velocity.imag})
        ds.u.attrs["units"] = ds.v.attrs["units"] = "m/s"
        return placed(ds)

    def placed(ds):
        if sphere:
            east = 180 + (ds.x - 6) / 111.195 / np.cos(np.radians(50))
            return ds.assign_coords(x=east, y=50 + (ds.y - 8) / 111.195).rename(x="lon", y="lat")
        return ds.assign_coords(x=ds.x.assign_attrs(units="km"), y=ds.y.assign_attrs(units="km"))

    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    far, near = (flow(at(*zip(6 + r * turns.real, 8 + r * turns.imag, strict=True))) for r in (5, 2.3))
    model = om.Gaussian(100.0, "3 km") + om.Noise(1e-4)
    found = far.objmap.interpolate(near, om.Currents(u="u", v="v"), covariance=model, coast=placed(RING > 2))
    np.testing.assert_allclose([found.u, found.v], [near.u, near.v], atol=0.04)
