"""`fit_reconstruction` and `Reconstruction`, against least squares and simulation."""

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_objmap as om

TRAIN, TEST = {"time": slice(240)}, {"time": slice(240, None)}


def world(seed=0, stations=10, times=480, calendar="standard"):
    """Gauges of unequal worth and a field, both driven by three factors. One cell is land."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(times, 3))
    rain = factors @ (rng.normal(size=(3, stations)) * rng.uniform(0.1, 1.5, stations))
    rain += 5 + 0.5 * rng.normal(size=rain.shape)
    sst = (25 + factors @ rng.normal(size=(3, 20)) + 0.3 * rng.normal(size=(times, 20))).reshape(-1, 4, 5)
    sst[:, 0, 0] = np.nan
    time = xr.date_range("1950-01-01", periods=times, freq="MS", calendar=calendar)
    labels = {
        "time": time,
        "station": [f"g{i}" for i in range(stations)],
        "lon": ("station", np.arange(stations) * 3.0),
    }
    cells = {"time": time, "lat": [6.0, 2, -2, -6], "lon": np.arange(5) * 10.0}
    return (
        xr.Dataset({"rain": (("time", "station"), rain, {"units": "mm/day"})}, labels),
        xr.DataArray(sst, cells, ("time", "lat", "lon"), "sst", {"units": "degC"}),
    )


def fitted(ds, sst, **options):
    return ds.objmap.fit_reconstruction(sst.isel(TRAIN), **options)


def least_squares(terms, sst):
    """At all times, from the training times."""
    values = sst.fillna(0).values.reshape(len(sst), -1)
    estimate = terms @ np.linalg.lstsq(terms[:240], values[:240])[0]
    return sst.copy(data=estimate.reshape(sst.shape)).where(sst.notnull())


def with_constant(values):
    return np.column_stack([np.ones(len(values)), values])


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("climatology", [None, "month"])
def test_all_modes_give_least_squares(climatology, calendar):
    ds, sst = world(calendar=calendar)
    sst = sst + np.sin(sst.time.dt.month.values)[:, None, None]
    found = fitted(ds, sst, modes=10, climatology=climatology).predict(ds)
    means = np.eye(12)[np.arange(480) % 12] if climatology else np.ones((480, 1))
    xr.testing.assert_allclose(found.sst, least_squares(np.hstack([means, ds.rain]), sst))
    assert (found.sst_error.isnull() == sst.isnull()).all()


def test_a_cut_regresses_on_the_leading_components():
    ds, sst = world()
    anomalies = (ds.rain - ds.rain.isel(TRAIN).mean("time")).values
    scores = anomalies @ np.linalg.svd(anomalies[:240])[2][:2].T
    xr.testing.assert_allclose(
        fitted(ds, sst, modes=2).predict(ds).sst, least_squares(with_constant(scores), sst)
    )


@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_keeps_a_wide_network_from_overfitting(seed):
    ds, sst = world(seed, stations=300)
    model = fitted(ds, sst)
    skill = model.skill(ds, sst.isel(TEST))
    assert 3 <= model.modes <= 10
    assert skill.expected.item() == pytest.approx(skill.observed.item(), rel=0.06)


def test_skill_is_the_error_over_the_anomaly():
    ds, sst = world()
    model = fitted(ds, sst)
    found, size = model.predict(ds.isel(TEST)), rms(sst.isel(TEST) - sst.isel(TRAIN).mean("time"))
    skill = model.skill(ds.isel(TEST), (sst + 273.15).assign_attrs(units="K").sortby("lat"))
    assert skill.observed.item() == pytest.approx(rms(found.sst - sst) / size)
    assert skill.expected.item() == pytest.approx(rms(found.sst_error) / size)
    cell = {"lat": 1, "lon": 2}
    own = rms((found.sst - sst)[cell]) / rms((sst.isel(TEST) - sst.isel(TRAIN).mean("time"))[cell])
    assert model.skill(ds.isel(TEST), sst, maps=True).observed[cell].item() == pytest.approx(own)


def two_variables():
    ds, sst = world()
    pressure = 1e5 + 300 * ds.rain.values[:, 6:].reshape(-1, 2, 2)
    ds = ds.isel(station=slice(6)).drop_vars("lon")
    ds["slp"] = (("time", "lat", "lon"), pressure, {"units": "Pa"})
    return ds.assign_coords(lat=[0.1, 50.1], lon=[7.0, 8.0]), sst


def test_units_of_the_predictors_do_not_matter():
    ds, sst = two_variables()
    other = ds.assign(slp=(ds.slp / 100).assign_attrs(units="hPa"))
    expected = fitted(ds, sst, modes=3).predict(ds)
    xr.testing.assert_allclose(fitted(other, sst, modes=3).predict(other), expected)
    shuffled = other.isel(station=slice(None, None, -1)).transpose().assign_coords(lat=ds.lat.astype("f4"))
    xr.testing.assert_allclose(fitted(ds, sst, modes=3).predict(shuffled), expected)


@pytest.mark.parametrize("seed", range(3))
def test_sensitivity_passes_the_dot_product_test(seed):
    (ds, sst), rng = two_variables(), np.random.default_rng(seed)
    model, now = fitted(ds, sst, modes=4, climatology="month"), ds.isel(time=[300])
    weights = sst[0].drop_vars("time").copy(data=rng.normal(size=(4, 5)))
    change = now.map(lambda v: v.copy(data=rng.normal(size=v.shape)))
    forward = ((model.predict(now + change).sst - model.predict(now).sst) * weights).sum()
    backward = (model.sensitivity(weights) * change).sum().to_dataarray().sum()
    assert backward.item() == pytest.approx(forward.item(), rel=1e-9)
    box = model.sensitivity({"lat": slice(-3, 3), "lon": slice(None, 15)})
    xr.testing.assert_allclose(box, model.sensitivity((abs(sst.lat) < 3) & (sst.lon < 15)))
    assert box.slp.units == "K Pa-1"


@pytest.mark.parametrize("snr", [10, 5, 2])
def test_propagate_matches_monte_carlo(snr):
    ds, sst = two_variables()
    model, rng = fitted(ds, sst, modes=5), np.random.default_rng(snr)
    steady = ds.isel(time=np.zeros(20_000, dtype=int)).drop_vars("time")
    noise = (
        steady.map(lambda v: v.copy(data=rng.normal(size=v.shape))) * ds.isel(TRAIN).std("time") / snr**0.5
    )
    spread = model.predict((steady + noise).drop_attrs()).sst.std("time", skipna=False)
    np.testing.assert_allclose(model.propagate(snr), spread, rtol=0.02)


@pytest.mark.parametrize("region", [None, {"lon": [10.0, 20.0]}])
def test_design_is_the_greedy_choice_by_least_squares(region):
    ds, sst = world()
    found, chosen, left = fitted(ds, sst, modes="all").design(4, region), [], []

    def misfit(stations):
        residual = least_squares(with_constant(ds.rain.sel(station=stations)), sst) - sst
        return rms(residual.isel(TRAIN).sel(region or {}))

    for _ in range(4):
        chosen.append(min(set(ds.station.values) - set(chosen), key=lambda one: misfit([*chosen, one])))
        left.append(misfit(chosen))
    assert list(found.station.values) == chosen
    np.testing.assert_array_equal(found.lon, ds.lon.sel(station=chosen))
    np.testing.assert_allclose(np.diff(found.error**2), np.diff(np.square(left)) * 240 / 239)


def test_design_beats_random_networks_on_withheld_years():
    ds, sst = world(stations=40)
    rng, design = np.random.default_rng(0), fitted(ds, sst).design(4)

    def misfit(stations):
        return rms((least_squares(with_constant(ds.rain.sel(station=stations)), sst) - sst).isel(TEST))

    best = misfit(design.station.values)
    assert best < min(misfit(rng.choice(ds.station, 4, replace=False)) for _ in range(30))
    assert design.error[-1].item() == pytest.approx(best, rel=0.1)


def test_design_names_the_variable_of_each_station():
    found = fitted(*two_variables()).design(10)
    assert sorted(found.predictor.values) == ["rain"] * 6 + ["slp"] * 4
    assert (found.lat.notnull() == (found.predictor == "slp")).all()


def test_a_missing_gauge_gives_least_squares_on_the_rest_and_a_larger_error():
    ds, sst = world()
    model, fewer = fitted(ds, sst, modes="all"), ds.isel(station=slice(3))
    found, expected = model.predict(fewer), least_squares(with_constant(fewer.rain), sst)
    xr.testing.assert_allclose(found.sst, expected, atol=1e-6)
    assert rms(found.sst_error) == pytest.approx(rms((expected - sst).isel(TEST)), rel=0.1)
    assert rms(found.sst_error) > 1.5 * rms(model.predict(ds).sst_error)


@pytest.mark.parametrize("seed", range(2))
def test_gaps_everywhere_leave_the_errors_honest(seed):
    (ds, sst), rng = world(seed, stations=15), np.random.default_rng(seed)
    gappy = ds.where(ds.rain.copy(data=rng.random(ds.rain.shape) > 0.3))
    skill = fitted(gappy, sst.where(rng.random(sst.shape) > 0.2)).skill(gappy, sst.isel(TEST))
    assert skill.observed < 1.1 * fitted(ds, sst).skill(gappy, sst.isel(TEST)).observed
    assert skill.expected.item() == pytest.approx(skill.observed.item(), rel=0.25)


def test_a_cell_with_gaps_is_regressed_on_the_times_that_it_has():
    ds, sst = world()
    sst[:100, 1, 1], sst[::3, 2, 2] = np.nan, np.nan
    found, terms = fitted(ds, sst, modes="all").predict(ds).sst, with_constant(ds.rain)
    for i in (1, 2):
        rows = np.flatnonzero(sst[:240, i, i].notnull())
        np.testing.assert_allclose(
            found[:, i, i], terms @ np.linalg.lstsq(terms[rows], sst.values[rows, i, i])[0]
        )


def test_a_time_with_no_gauge_gets_the_mean_and_its_spread():
    ds, sst = world()
    with pytest.warns(om.ObjmapWarning, match="No predictor"):
        found = fitted(ds, sst).predict(ds.isel(time=0) * np.nan).isel(time=0)
    np.testing.assert_allclose(found.sst, sst.isel(TRAIN).mean("time"))
    np.testing.assert_allclose(found.sst_error, sst.isel(TRAIN).std("time", skipna=False), rtol=0.03)


def test_records_are_aligned_on_their_common_times_and_fills_are_reported():
    ds, sst = world()
    expected = ds.isel(time=slice(50, 240)).objmap.fit_reconstruction(sst.isel(time=slice(50, 240)))
    target = sst.isel(TRAIN).fillna(-999).convert_calendar("standard", use_cftime=True).transpose("lat", ...)
    with pytest.warns(om.ObjmapWarning, match="-999"):
        found = ds.isel(time=slice(None, 49, -1)).objmap.fit_reconstruction(target)
    xr.testing.assert_allclose(found.predict(ds), expected.predict(ds))


def test_a_lazy_target_gives_the_same_lazily(tmp_path):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    ds, sst = world()
    ds.rain[300:303, :4] = np.nan
    eager, lazy = (fitted(ds, s, climatology="month") for s in (sst, sst.chunk(time=100, lat=3, lon=2)))
    with dask.config.set(scheduler=refuse):
        found, noise = lazy.predict(ds), lazy.propagate(5)
    xr.testing.assert_allclose(found, eager.predict(ds))
    xr.testing.assert_allclose(noise, eager.propagate(5))
    xr.testing.assert_allclose(lazy.design(3), eager.design(3))
    xr.testing.assert_allclose(lazy.sensitivity(), eager.sensitivity())
    xr.testing.assert_allclose(lazy.skill(ds, sst), eager.skill(ds, sst))
    assert lazy.compute().predict(ds).sst.chunks is None
    xr.testing.assert_allclose(eager.predict(ds.chunk()), found)


def test_an_index_is_reconstructed_along_any_dimension_and_quantities_come_back():
    ds, sst = (record.drop_vars("time").rename(time="year") for record in world())
    index = sst[:, 1, 1].drop_vars(["lat", "lon"])
    model = ds.pint.quantify().objmap.fit_reconstruction(index.pint.quantify(), dim="year", modes="all")
    found, terms = model.predict(ds).sst, with_constant(ds.rain)
    np.testing.assert_allclose(
        found.pint.to("degC").pint.magnitude, terms @ np.linalg.lstsq(terms, index.values)[0]
    )
    assert str(model.design(2).error.pint.units) == "kelvin"


@pytest.mark.filterwarnings("ignore:.*(Zarr|Consolidated)")
@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
def test_a_stored_reconstruction_reopens(engine, tmp_path):
    ds, sst = two_variables()
    model, path = fitted(ds, sst, climatology="month"), tmp_path / "model"
    model.to_dataset().to_zarr(path) if engine == "zarr" else model.to_dataset().to_netcdf(path)
    with xr.open_dataset(path, engine=engine, chunks={} if engine == "zarr" else None) as stored:
        again = om.Reconstruction.from_dataset(stored)
        xr.testing.assert_allclose(again.predict(ds), model.predict(ds))
        xr.testing.assert_identical(
            again.sensitivity().slp.coords.to_dataset(), model.sensitivity().slp.coords.to_dataset()
        )
        xr.testing.assert_allclose(again.design(3).error.variable, model.design(3).error.variable)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda ds: ds.assign_attrs(format_version=2), "newer"),
        (lambda ds: ds.drop_attrs(), "no stored reconstruction"),
        (lambda ds: ds.drop_vars("objmap_slope"), "damaged"),
        (lambda ds: ds.isel(predictor0_station=slice(3)), "damaged"),
        (lambda ds: ds.assign_attrs(climatology="month"), "damaged"),
        (lambda ds: ds.assign_attrs(predictors=0), "damaged"),
    ],
)
def test_a_damaged_or_newer_store_is_refused(damage, message):
    with pytest.raises(om.ObjmapError, match=message):
        om.Reconstruction.from_dataset(damage(fitted(*world()).to_dataset()))


def test_predictors_that_say_nothing_are_reported():
    with pytest.warns(om.ObjmapWarning, match="no skill"):
        fitted(world(1)[0], world(2)[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds, sst: fitted(ds.isel(TEST), sst), "no common times"),
        (lambda ds, sst: fitted(ds.isel(time=slice(3)), sst), "only 3 common times"),
        (lambda ds, sst: fitted(ds.isel(time=slice(20)), sst, climatology="month"), "every month twice"),
        (lambda ds, sst: fitted(ds.isel(time=[0, *range(50)]), sst), "repeats"),
        (lambda ds, sst: fitted(ds.convert_calendar("noleap"), sst), "noleap"),
        (lambda ds, sst: fitted(ds * 0 + 0.1, sst), "constant"),
        (lambda ds, sst: fitted(ds, sst * np.nan), "only 0 common times"),
        (lambda ds, sst: fitted(ds, sst, climatology="day"), "climatology="),
        (lambda ds, sst: fitted(ds, sst, modes=11), "at most 10"),
        (lambda ds, sst: fitted(ds, sst, dim="year"), "dim="),
        (lambda ds, sst: fitted(ds, sst.to_dataset()), "must be a DataArray"),
        (lambda ds, sst: fitted(ds, sst).predict(ds.rename(rain="snow")), "no variable 'rain'"),
        (
            lambda ds, sst: fitted(ds, sst).predict(ds.assign(rain=ds.rain.assign_attrs(units="K"))),
            "converted",
        ),
        (lambda ds, sst: fitted(ds, sst).predict(ds.assign_coords(station=range(10))), "none of the values"),
        (lambda ds, sst: fitted(ds, sst).predict(ds.sortby(-ds.lon).drop_vars("station")), "same order"),
        (lambda ds, sst: fitted(ds, sst).propagate(0), "positive"),
        (lambda ds, sst: fitted(ds, sst).design(11), "10 stations"),
        (lambda ds, sst: fitted(ds, sst).sensitivity(sst.lat > 50), "no cell"),
        (lambda ds, sst: fitted(ds, sst).sensitivity(sst > 25), "target's dimensions"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(om.ObjmapError, match=message):
        call(*world())
