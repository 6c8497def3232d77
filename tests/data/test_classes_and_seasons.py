"""Covariates that are classes or DataArrays, climatological time, calendar steps and xarray's settings."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om
from xr_objmap.model.family import Family

MODEL = om.Markov(1.0, 20.0) + om.Noise(0.01)
LINE = om.grid(x=(0, 100, 5))
BEDS = np.array(["sand", "mud", "rock"])
FLAGS = {"flag_values": [0, 1, 2], "flag_meanings": "sand mud rock"}
CODINGS = {
    "flags": lambda dim, k: (dim, k, FLAGS),
    "other flags": lambda dim, k: (dim, 7 - k, {"flag_values": "5, 6, 7", "flag_meanings": "rock mud sand"}),
    "bare": lambda dim, k: (dim, k),
    "text": lambda dim, k: (dim, BEDS[k]),
    "bytes": lambda dim, k: (dim, BEDS[k].astype("S")),
    "categorical": lambda dim, k: (dim, pd.Categorical(k)),
}


def bed(x):
    return (np.asarray(x) // 7 % 3).astype(int)


def samples():
    x = np.random.default_rng(0).uniform(0, 100, 40)
    return xr.Dataset({"h": ("obs", np.sin(x / 20) + np.array([0, 5, 1])[bed(x)])}, {"x": ("obs", x)})


def with_dummies(ds):
    return ds.assign({name: (ds.x.dims, 1.0 * (bed(ds.x) == k)) for k, name in enumerate(BEDS)})


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("flags", "flags"),
        ("flags", "other flags"),
        ("flags", "bare"),
        ("text", "bytes"),
        ("text", "flags"),
        ("categorical", "bare"),
    ],
)
def test_classes_get_the_offsets_that_dummy_variables_give(ours, theirs):
    ds = samples()
    dummies = om.Trend(covariates=["mud", "rock"])
    expected = with_dummies(ds).objmap.interpolate(with_dummies(LINE), "h", covariance=MODEL, mean=dummies)
    ds["bed"] = CODINGS[ours]("obs", bed(ds.x))
    target = LINE.assign(bed=CODINGS[theirs]("x", bed(LINE.x)))
    out = ds.objmap.interpolate(target, "h", covariance=MODEL, mean=om.Trend(covariates="bed"))
    np.testing.assert_allclose([out.h, out.h_error], [expected.h, expected.h_error], atol=1e-9)


def test_a_class_that_was_never_observed_is_not_guessed():
    ds = samples()
    ds["bed"] = CODINGS["text"]("obs", bed(ds.x))
    known = ds.isel(obs=bed(ds.x) < 2)
    given = {"var": "h", "covariance": MODEL, "mean": om.Trend(covariates="bed")}
    with pytest.warns(om.ObjmapWarning, match="class of 'bed' that no observation is in"):
        out = known.objmap.interpolate(LINE.assign(bed=CODINGS["text"]("x", bed(LINE.x))), **given)
    np.testing.assert_array_equal(out.h.isnull(), bed(LINE.x) == 2)
    with pytest.warns(om.ObjmapWarning, match="no observation is in their class"):
        np.testing.assert_array_equal(known.objmap.validate(ds, **given).z.isnull(), bed(ds.x) == 2)
    with pytest.raises(om.ObjmapError, match="same codes"):
        known.objmap.interpolate(LINE.assign(bed=("x", bed(LINE.x))), **given)


def test_a_dataarray_as_the_target_is_its_own_covariate():
    ds = samples()
    ds["tilt"] = np.cos(ds.x)
    target = np.cos(LINE.x).drop_attrs(deep=False).rename("tilt")
    given = {"var": "h", "covariance": MODEL, "mean": om.Trend(covariates="tilt")}
    out = ds.objmap.interpolate(target, **given)
    np.testing.assert_array_equal(out.h, ds.objmap.interpolate(target.to_dataset(), **given).h)


MIDDLES = np.array([f"1970-{month:02}-15" for month in range(1, 13)], dtype="datetime64[s]")


@pytest.mark.parametrize(
    ("times", "attrs", "values", "expected"),
    [
        (MIDDLES, {}, np.arange(1.0, 13), 6),
        (MIDDLES[[6, 11, 0, 5]], {}, [7.0, 12, 1, 6], 6),
        (np.arange(12) + 372.5, {"units": "months since 1955-01-01"}, np.arange(1.0, 13), 6),
        (np.array([1.5, 4.5, 7.5, 10.5]), {"units": "months since 0000-01-01"}, [2.0, 5, 8, 11], 6),
        (
            np.arange(15.0, 360, 30),
            {"units": "days since 1-1-1", "calendar": "360_day"},
            np.arange(1.0, 13),
            6,
        ),
        (pd.date_range("1971-01-01", periods=365).values, {}, np.arange(1.0, 366), 167),
        ([4326.0], {"units": "months since 1955-01-01"}, [3.0], 3),
    ],
)
def test_climatological_time_is_a_time_of_year(times, attrs, values, expected):
    time = ("time", times, attrs | {"climatology": "climatology_bounds"})
    background = xr.DataArray(np.outer(values, [1, 1]), {"time": time, "x": [0.0, 100.0]}, ("time", "x"))
    day = np.datetime64("2010-06-16", "s")
    fitted = samples().assign_coords(time=day).objmap.fit_covariance("h", MODEL, mean=background)
    out = fitted.objmap.interpolate(LINE.assign_coords(time=day), outputs="background")
    np.testing.assert_allclose(out.h_background, expected)


@pytest.mark.parametrize(
    ("ends", "step", "expected"),
    [
        (("2000-01-31", "2000-04-30"), "1 month", "01-31 02-29 03-31 04-30"),
        (("2000-01-31", "2000-04-29"), pd.DateOffset(months=1), "01-31 02-29 03-31"),
        (("2000-02-29", "2004-03-01"), "2 years", "02-29 02-28 02-29"),
        ((cftime.DatetimeNoLeap(1, 1, 30), cftime.DatetimeNoLeap(1, 3, 31)), "1 month", "01-30 02-28 03-30"),
        ((cftime.Datetime360Day(9, 8, 30), cftime.Datetime360Day(10, 3, 1)), "6 months", "08-30 02-30"),
    ],
)
def test_calendar_steps_count_from_the_start(ends, step, expected):
    assert " ".join(om.grid(time=(*ends, step)).time.dt.strftime("%m-%d").values) == expected


def test_a_step_of_longitude_is_an_angle():
    np.testing.assert_allclose(om.grid(lon=(10, 11, "30 arcmin")).lon, [10, 10.5, 11])
    with pytest.raises(om.ObjmapError, match=r"must be in degrees.*0\.0899 degrees of latitude"):
        om.grid(lat=(49, 52, "10 km"))


def test_the_settings_of_xarray_change_no_map():
    background = xr.DataArray(np.ones((2, 2)), {"y": [0.0, 9.0], "x": [0.0, 100.0]})
    ds = samples().assign_coords(y=("obs", np.linspace(0, 9, 40)))
    target = LINE.assign_coords(y=[1.0, 2.0])
    expected = ds.objmap.interpolate(target, covariance=MODEL, mean=background)
    with xr.set_options(arithmetic_broadcast=False, arithmetic_join="exact"):
        out = ds.objmap.interpolate(target, covariance=MODEL, mean=background).compute()
        assert not xr.get_options()["arithmetic_broadcast"]
    xr.testing.assert_allclose(out, expected)


def test_the_label_of_an_error_says_whether_it_includes_the_noise():
    for noisy in (False, True):
        out = samples().objmap.interpolate(LINE, covariance=MODEL, include_noise=noisy)
        assert ("noise included" in out.h_error.long_name) == noisy


def test_a_family_of_ones_own_is_never_taken_for_a_built_in_one(monkeypatch):
    monkeypatch.setitem(Family.kinds, "Markov", om.Markov)

    class Markov(om.Markov):
        @staticmethod
        def _correlation(r2):
            return (1 + r2) ** -2.0

    model = Markov(1.0, 20.0) + om.Noise(0.01)
    fitted = samples().objmap.fit_covariance("h", model)
    assert type(fitted.objmap.covariance().terms[0]) is Markov
    assert type(samples().objmap.fit_covariance("h", MODEL).objmap.covariance().terms[0]) is om.Markov
    with pytest.raises(om.ObjmapError, match="derivatives"):
        fitted.objmap.interpolate(LINE, derive={"slope": om.Derivative("x")})
    Family.kinds["Markov"] = om.Markov
    with pytest.raises(om.ObjmapError, match="define or import it"):
        fitted.objmap.covariance()
