"""`derive=`, `extend=` and the limiter of `interpolate_profiles`, and its result as other verbs' model."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.test_profiles import DEPTH, GRID, MODEL, at_casts, mapped, ocean, rms, table
from xr_objmap.profiles.limiter import Limiter

#: With all the modes and one model, profiles are a map of each level on its own.
LEVELS = {"covariance": MODEL, "batch": "depth", "mean": "constant"}
HEAT = {"q": om.Integral(z=(0, 700))}
AREA = ["lon", "lat"]


@pytest.fixture(scope="module")
def whole():
    return mapped(ocean(), modes="all")


def close(one, other, names=("temp", "temp_error"), **tolerance):
    for name in names:
        expected = other[name].transpose(*one[name].dims)
        np.testing.assert_allclose(one[name], expected, **{"atol": 1e-5, **tolerance})


def test_operators_are_those_of_the_levels():
    derive = {"dx": om.Derivative("x"), "dz": om.Derivative("z"), "dxz": om.Derivative("x", "z")}
    found = mapped(ocean(), modes="all", derive={**derive, **HEAT, "box": om.Average(z=200)}).compute()
    levels = ocean().objmap.interpolate(GRID, derive={"dx": derive["dx"]}, **LEVELS).compute()
    close(found, levels, ("dx", "dx_error"), atol=1e-10)
    expected = {
        "dz": levels.temp.differentiate("depth"),
        "dxz": levels.dx.differentiate("depth"),
        "q": levels.temp.integrate("depth"),
        "q_error": levels.temp_error.isel(depth=0) * 100 * np.sqrt(6.5),
    }
    close(found, expected, expected, atol=1e-12, rtol=1e-4)
    np.testing.assert_allclose(
        found.dz_error[3], levels.temp_error.sel(depth=300) / 100 / np.sqrt(2), rtol=1e-4
    )
    np.testing.assert_allclose(found.box[3], levels.temp.sel(depth=[200, 300, 400]).integrate("depth") / 200)
    assert [found[name].units for name in ("dz", "dxz", "q", "box")] == ["K m-1", "K m-2", "K m", "degC"]


def test_an_integral_ends_at_the_floor_and_may_run_across():
    found = mapped(ocean(), derive=HEAT, bathymetry=400)
    np.testing.assert_allclose(found.q, found.temp.sel(depth=slice(400)).integrate("depth"))
    fine = om.grid(lon=1.0, lat=(40, 42, 0.02), depth=DEPTH)
    section = mapped(ocean(), fine.isel(lat=[0, 50, 100]), derive={"q": om.Integral(y=(40, 42), z=(0, 700))})
    expected = mapped(ocean(), fine).temp.integrate(["lat", "depth"]) * 111195
    np.testing.assert_allclose(section.q, expected, rtol=1e-4)


def test_extend_carries_the_top_value_up():
    ds = ocean(depth=np.array([11.0, 50, 200]))
    grid = at_casts(ds).assign_coords(depth=[0.0, 50, 200])
    found = mapped(ds, grid, extend="15 dbar", modes="all", covariance=om.Markov(1.0, "60 km"))
    np.testing.assert_allclose(found.temp.sel(depth=0), ds.temp.sel(depth=11))
    with pytest.warns(om.ObjmapWarning, match="extend="), pytest.raises(om.ObjmapError, match="extend="):
        mapped(ds, grid, extend=10, derive={"q": om.Integral(z=(0, 200))})


def test_a_series_is_that_of_the_levels(whole):
    mask = GRID.depth < 250 + 150 * GRID.lon
    for options in ({}, {"mask": mask, "include_noise": True}):
        found = ocean().objmap.average(GRID, dim=AREA, covariance=whole, **options)
        close(found, ocean().objmap.average(GRID, **LEVELS, **options), atol=1e-4)
    one = ocean().objmap.average(
        GRID.isel(depth=5), covariance=whole, mask=mask.isel(depth=5), include_noise=True
    )
    close(one, found.isel(depth=5))


def test_cross_validation_is_that_of_the_levels(whole):
    ds = ocean().assign(cruise=("cast", np.arange(30) % 4))
    for by in (None, "cruise"):
        found = ds.objmap.cross_validate(covariance=whole, by=by)
        close(found, ds.objmap.cross_validate("temp", by=by, **LEVELS), ("predicted", "error", "z", "rmse"))
    bottles = table(ds)
    bottles.temp.attrs["units"] = "degC"
    assert bottles.objmap.cross_validate(covariance=whole, by="cruise").rmse == pytest.approx(found.rmse)


def test_validation_is_that_of_the_levels_in_any_form_and_units(whole):
    withheld = ocean(9, seed=1)
    found = ocean().objmap.validate(withheld, covariance=whole)
    close(found, ocean().objmap.validate(withheld, **LEVELS), ("predicted", "error", "crps"))
    bottles = table(withheld).isel(index=slice(None, None, 9))
    bottles["temp"] = (bottles.temp + 273.15).assign_attrs(units="K")
    single = ocean().objmap.validate(bottles, covariance=whole)
    np.testing.assert_allclose(single.residual, found.residual.values.ravel()[::9])


def test_draws_agree_with_the_map_and_with_its_means(tmp_path):
    ds = ocean(40)
    ds = ds.where((ds.lon < 1.5) | (ds.depth <= 300))
    result = mapped(ds, covariance=om.Markov(length="100 km") + om.Noise(ratio=0.01), modes=3).compute()
    result.to_netcdf(tmp_path / "map.nc")
    stored = xr.load_dataset(tmp_path / "map.nc").isel(depth=0)
    draws = ds.objmap.simulate(GRID, n=256, seed=0, covariance=stored).temp.compute()
    assert rms((draws.mean("realization") - result.temp) / result.temp_error) < 0.12
    assert rms(draws.std("realization") / result.temp_error - 1) < 0.08
    for mask in (None, GRID.lat + GRID.depth / 350 < 42.5):
        found = ds.objmap.average(GRID, dim=AREA, covariance=stored, weights=xr.DataArray(1.0), mask=mask)
        means = draws.where(True if mask is None else mask).mean(AREA)
        np.testing.assert_allclose(found.temp_error, means.std("realization"), rtol=0.2)
    found = ds.objmap.average(GRID, covariance=stored, weights=xr.DataArray(1.0), derive=HEAT)
    np.testing.assert_allclose(found.q, result.temp.integrate("depth").mean())
    np.testing.assert_allclose(found.q_error, draws.integrate("depth").mean(AREA).std(), rtol=0.15)


def test_a_result_recalls_its_batch_and_its_mean():
    ds = table(ocean(40).assign(cruise=("cast", np.arange(40) % 2)))
    options = {"batch": "cruise", "mean": 10.0}
    result = mapped(ds, modes="all", **options)
    expected = ds.objmap.cross_validate("temp", covariance=MODEL, mean=10.0, batch=["cruise", "depth"])
    close(ds.objmap.cross_validate(covariance=result), expected, ("predicted", "error"))
    found = ds.objmap.average(GRID, dim=AREA, covariance=result, weights=xr.DataArray(1.0))
    close(found, result.mean(AREA), ["temp"])


@pytest.mark.parametrize("seed", range(5))
def test_the_limiter_keeps_the_integral_and_moves_toward_any_profile_within_its_bounds(seed):
    random = np.random.default_rng(seed)
    truth = np.cumsum(random.exponential(size=(50, 12)) * np.repeat([-1, 1], 6), axis=1)
    weights = random.uniform(0.5, 2, 12)
    limiter = Limiter.of(truth, weights)
    noisy = truth + random.normal(size=truth.shape)
    limited = noisy + limiter.correction(noisy, limiter.changes(truth))
    assert limiter.changes(noisy).min() < -1 < -1e-12 < limiter.changes(limited).min()
    np.testing.assert_allclose(limited @ weights, noisy @ weights)
    assert (np.square(limited - truth) @ weights <= np.square(noisy - truth) @ weights + 1e-12).all()
    assert not limiter.correction(noisy, limiter.changes(noisy)).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extend": -1}, "negative"),
        ({"extend": "3 s"}, "cannot be converted"),
        ({"derive": {"q": om.Derivative("x") + om.Derivative("z")}}, "separate names"),
        ({"derive": {"q": om.Integral(z=(0, 900))}}, "reaches past"),
        ({"derive": {"temp": om.Derivative("z")}}, "already taken"),
        ({"derive": {"q": om.Vorticity()}}, "derives from a flow"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(om.ObjmapError, match=message):
        mapped(ocean(), **options)
