"""Restarts, files, forms of input and refusals."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om

GRID = om.grid(lon=(-2, 2, 0.5), lat=(40, 43, 0.5), time=("2020-02-01", "2020-02-07", "1 day"))
SPACE = om.Markov(std="0.5 K", length="80 km")


def survey(count=60):
    rng = np.random.default_rng(0)
    time = pd.Timestamp("2020-02-01") + pd.to_timedelta(np.sort(rng.integers(0, 25, count)) * 6, "h")
    coords = {"lon": rng.uniform(-2, 2, count), "lat": rng.uniform(40, 43, count), "time": time}
    temp = ("obs", rng.normal(15, 0.5, count), {"units": "degC", "standard_name": "sea_water_temperature"})
    return xr.Dataset({"temp": temp}, {name: ("obs", values) for name, values in coords.items()})


def run(obs=None, grid=GRID, **more):
    settings = {
        "covariance": SPACE + om.Noise(std="0.2 K"),
        "dynamics": om.Advection(("20 cm/s", "-0.1 m/s"), diffusivity="200 m2/s", boundary_error="0.5 K"),
        "model_error": om.ModelError(om.Markov(std="0.1 K", length="80 km")),
    }
    return (survey() if obs is None else obs).objmap.assimilate(grid, **settings | more)


@pytest.fixture(scope="module")
def usual():
    return run().compute()


@pytest.fixture(scope="module")
def kept():
    return run(grid=GRID.isel(time=slice(4)), keep_state=True).compute()


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"mean": "linear", "model_error": om.ModelError(SPACE, "5 days", timescale="2 days")},
        {"mean": GRID.lat - 26.5, "dynamics": om.Persistence("3 days")},
        {"economy": om.Coarse(2)},
        {"economy": om.Modes(15)},
        {"economy": om.Ensemble(12, seed=3)},
        {"method": "smoother"},
    ],
)
def test_a_restart_from_a_file_equals_one_long_run(more, tmp_path):
    if isinstance(more.get("mean"), xr.DataArray):
        more = more | {"mean": more["mean"].drop_attrs(deep=False)}
    obs, cut = survey(), GRID.time[3]
    first = run(obs.isel(obs=obs.time <= cut), GRID.isel(time=slice(4)), keep_state=True, **more)
    first.to_zarr(tmp_path / "first.zarr", consolidated=False)
    rest = run(
        obs.isel(obs=obs.time > cut), GRID.isel(time=slice(4, None)), restart=tmp_path / "first.zarr", **more
    )
    xr.testing.assert_allclose(rest, run(**more).isel(time=slice(4, None)), rtol=1e-9)


def test_a_restart_may_repeat_the_last_time_and_the_old_data(usual, kept, tmp_path):
    kept.to_netcdf(tmp_path / "first.nc")
    later = GRID.isel(time=slice(3, None))
    xr.testing.assert_allclose(
        run(grid=later, restart=tmp_path / "first.nc", covariance=None), usual.isel(time=slice(3, None))
    )
    represented = run(grid=later, restart=kept, method="representer")
    xr.testing.assert_allclose(represented, run(method="smoother").isel(time=slice(3, None)))
    with pytest.warns(om.ObjmapWarning, match="no later than the restart"):
        run(survey().isel(obs=slice(7, None)), later, restart=kept)


@pytest.mark.parametrize(
    ("change", "more", "words"),
    [
        (lambda s: s.drop_vars("temp_state"), {}, "keep_state=True"),
        (lambda s: s.assign(temp_state=s.temp_state.astype("float32")), {}, "damaged"),
        (lambda s: s.isel(temp_state_entry=slice(50)), {}, "damaged"),
        (lambda s: s.assign(temp_state=s.temp_state.assign_attrs(header="{")), {}, "damaged"),
        (lambda s: s.assign(temp_state=s.temp_state.assign_attrs(format_version=2)), {}, "newer"),
        (lambda s: s, {"economy": om.Modes(5)}, "made with economy=None"),
        (lambda s: s, {"dynamics": om.Persistence()}, "this model needs 63"),
        (lambda s: s, {"grid": GRID}, "3 days before"),
        (lambda s: s, {"grid": GRID.isel(time=[5, 6], lat=slice(None, None, -1))}, "another grid"),
        (lambda s: s, {"mask": GRID.lon < 2}, "another grid or mask"),
        (lambda s: "nowhere.nc", {}, "Cannot read"),
    ],
)
def test_a_restart_that_does_not_fit_is_refused(kept, change, more, words):
    with pytest.raises(om.ObjmapError, match=words):
        run(**{"grid": GRID.isel(time=slice(4, None))} | more, restart=change(kept))


def test_the_result_is_lazy_labelled_and_made_in_stretches():
    def refuse(*_, **__):
        raise AssertionError("computed")

    grid = om.grid(lon=(-2, 2, 2), lat=(40, 43, 1.5), time=("2020-02-01", "2020-02-13", "1 h"))
    with dask.config.set(scheduler=refuse):
        out = run(grid=grid, model_error=om.ModelError(SPACE, timescale="2 days"), dynamics=om.Persistence())
    assert out.temp.chunks[0] == (256, 33)
    units = {name: out[name].attrs["units"] for name in ("temp", "temp_error", "temp_forcing_error")}
    assert units == {"temp": "degC", "temp_error": "K", "temp_forcing_error": "K day-1"}
    assert out.objmap.covariance().noise_variance == pytest.approx(0.04)
    daily = run(
        model_error=om.ModelError(SPACE, timescale="2 days"),
        dynamics=om.Persistence(),
        grid=grid.isel(time=slice(None, None, 24)),
    )
    xr.testing.assert_allclose(out.isel(time=slice(None, None, 24)), daily, rtol=1e-8)


def test_other_forms_of_the_same_input(usual):
    obs = survey()
    before = obs.copy(deep=True)
    speed = xr.DataArray(
        np.full((2, 2), 20.0), {"longitude": [355, 5], "latitude": [45, 38]}, attrs={"units": "cm s-1"}
    )
    gridded = om.Advection({"u": speed, "v": "-8.64 km/day"}, diffusivity="200 m2/s", boundary_error="0.5 K")
    for same in (
        run(obs.chunk(obs=17)),
        run(obs.isel(obs=slice(None, None, -1))),
        run(obs.assign_coords(lon=obs.lon % 360)),
        run(obs.assign_coords(depth=5.0), GRID.assign_coords(depth=5.0)),
        run(obs, dynamics=gridded),
        run(obs, GRID.isel(lat=slice(None, None, -1))).sortby("lat"),
        run(obs, usual.temp.transpose("lon", "time", "lat")).transpose("time", "lat", "lon"),
    ):
        np.testing.assert_allclose([same.temp, same.temp_error], [usual.temp, usual.temp_error], rtol=1e-9)
    xr.testing.assert_identical(obs, before)


def test_model_calendars_and_quantities(usual):
    cftime, _ = pytest.importorskip("cftime"), pytest.importorskip("pint_xarray")
    obs = survey()
    dates = [cftime.DatetimeNoLeap(*time.timetuple()[:6]) for time in pd.DatetimeIndex(obs.time)]
    out = run(obs.assign_coords(time=("obs", dates)), GRID.convert_calendar("noleap"))
    np.testing.assert_allclose(out.temp, usual.temp, rtol=1e-9)
    first = run(obs.pint.quantify(), GRID.isel(time=slice(4)), keep_state=True).compute()
    out = run(obs.pint.quantify(), GRID.isel(time=slice(4, None)), restart=first).compute()
    np.testing.assert_allclose(out.temp.data.m_as("K"), usual.temp[4:] + 273.15, rtol=1e-9)


def test_several_variables_and_a_fitted_covariance():
    obs = survey()
    obs["salt"] = (35 + np.sin(obs.lon + obs.time.dt.day / 3) + obs.temp / 5).drop_attrs(deep=False)
    obs["temp"] = obs.temp + 2 * np.cos(obs.lat.values + obs.time.dt.day.values / 3)
    out = run(obs, covariance=om.Markov(length="80 km"), dynamics=om.Persistence(), model_error=None)
    assert {"temp_chi2", "salt_log_likelihood", "salt_error"} < set(out)
    model = out.objmap.covariance("salt")
    assert 0.2 < model.signal_variance < 5
    alone = run(obs[["salt"]], covariance=model, dynamics=om.Persistence(), model_error=None)
    np.testing.assert_allclose(alone.salt, out.salt)


def test_superobs_count_as_they_do_in_interpolate():
    binned = survey().drop_vars("time").objmap.superobs("temp", size="120 km")
    grid, model = GRID.isel(time=0), SPACE + om.Noise(std="0.2 K")
    out = run(binned.assign_coords(time=grid.time), grid, var=om.Field("temp"), dynamics=om.Persistence())
    expected = binned.objmap.interpolate(grid.drop_vars("time"), "temp", covariance=model)
    np.testing.assert_allclose([out.temp, out.temp_error], [expected.temp, expected.temp_error], rtol=1e-9)


def test_scattered_cells_are_read_by_regression():
    cells = (
        GRID.isel(time=0, drop=True)
        .stack(point=("lat", "lon"))
        .reset_index("point")
        .assign_coords(time=GRID.time)
    )
    smooth = {"covariance": om.Gaussian(0.25, "250 km") + om.Noise(0.04), "model_error": None}
    out = run(grid=cells, dynamics=om.Persistence(), method="smoother", **smooth)
    expected = survey().objmap.interpolate(cells.drop_vars("time"), covariance=smooth["covariance"])
    np.testing.assert_allclose(
        out.temp.isel(time=2), expected.temp, atol=0.05 * float(expected.temp_error.min())
    )


def test_observations_that_are_left_out_are_counted():
    with pytest.warns(om.ObjmapWarning) as caught:
        out = run(grid=GRID.isel(time=slice(1, 6), lon=slice(5)), outputs="innovation")
    lost = [int(str(warning.message).split()[2]) for warning in caught]
    assert len(lost) == 3
    assert sum(lost) + out.sizes["observation"] == 60
    with pytest.warns(om.ObjmapWarning, match="next step"):
        run(dynamics=om.LinearDynamics(np.eye(63), "1 day"))
    with pytest.warns(om.ObjmapWarning, match="velocity is missing in 21 cells"):
        run(
            dynamics=om.Advection(
                (xr.full_like(GRID.lon[:6], 0.1).drop_attrs(deep=False).assign_attrs(units="m/s"), 0)
            )
        )


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"var": om.Field("temp", transform="log")}, "observed as it is"),
        ({"var": om.Currents(height="temp")}, "observed as it is"),
        ({"method": "4dvar"}, "method must be"),
        ({"dynamics": np.eye(63)}, "dynamics= takes"),
        ({"model_error": SPACE}, "ModelError"),
        ({"economy": "steady"}, "economy= takes"),
        ({"outputs": ("spread",)}, "outputs="),
        ({"method": "representer", "keep_state": True}, "carry no covariance"),
        ({"method": "smoother", "economy": om.Ensemble(5)}, "only the filter"),
        ({"grid": GRID.drop_vars("time")}, "needs time"),
        ({"grid": GRID.isel(time=[1, 0])}, "must increase"),
        ({"mask": GRID.lon > 9}, "No cell"),
        ({"mean": om.Trend(harmonics=1)}, "cannot depend on time"),
        ({"covariance": om.Markov(1, {"horizontal": "9 km", "time": "1 day"})}, "spatial only"),
        ({"model_error": om.ModelError(om.Markov(1.0))}, "needs its variance and lengths"),
        ({"model_error": om.ModelError(SPACE, per=1)}, "bare per"),
        ({"model_error": om.ModelError(SPACE + om.Noise(1, length="5 km"))}, "cannot use"),
        ({"dynamics": om.Advection("1 m/s")}, "two components"),
        ({"dynamics": om.Advection((0.1, 0))}, "bare velocity"),
        ({"dynamics": om.Advection(("1 m", 0))}, "cannot be converted"),
        ({"dynamics": om.Advection((0, 0), forcing=xr.ones_like(GRID.time[:3], float))}, "do not cover"),
        ({"dynamics": om.Advection((0, 0), boundary_error=om.Noise(1))}, "white noise"),
        ({"dynamics": om.Advection((0, 0), boundary_error=om.Spherical(1, "1 day"))}, "cannot carry"),
        ({"dynamics": om.LinearDynamics(np.eye(5), "1 day")}, "5 rows.*63 cells"),
        ({"dynamics": om.LinearDynamics(np.eye(63), "7 h")}, "whole steps"),
        ({"obs": survey().expand_dims(member=2)}, "one field at a time"),
    ],
)
def test_bad_requests_are_refused_at_the_call(more, words):
    with pytest.raises(om.ObjmapError, match=words):
        run(**more)


@pytest.mark.parametrize(
    "make",
    [
        lambda: om.Advection(None),
        lambda: om.Advection({"w": 1}),
        lambda: om.Advection(np.ones(5)),
        lambda: om.Advection(1, diffusivity=-1),
        lambda: om.Advection(np.nan),
        lambda: om.Persistence(0),
        lambda: om.LinearDynamics(np.ones((2, 3)), 1),
        lambda: om.LinearDynamics([[np.nan]], 1),
        lambda: om.ModelError(0.1),
        lambda: om.ModelError(SPACE, timescale="-1 day"),
        lambda: om.Coarse(1.5),
        lambda: om.Modes(0),
        lambda: om.Ensemble(1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(om.ObjmapError):
        make()
