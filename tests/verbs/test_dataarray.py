"""``da.objmap`` gives what ``ds.objmap`` gives for that one variable."""

import inspect

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

MODEL = om.Markov(1.44, "70 km") + om.Noise(0.04)
GRID = om.grid(lon=(-66, -54, 2), lat=(32, 40, 2))


@pytest.fixture(scope="module")
def ds():
    return om.tutorial.survey(120)[["temp"]]


@pytest.mark.parametrize(
    ("verb", "arguments", "keywords"),
    [
        ("interpolate", [GRID], {}),
        ("average", [GRID], {}),
        ("simulate", [GRID], {"n": 2, "seed": 0}),
        ("cross_validate", [], {}),
        ("flag_outliers", [], {}),
        ("superobs", [], {"size": "200 km"}),
        ("binned_covariance", [], {}),
    ],
)
def test_a_verb_is_that_of_the_dataset(ds, verb, arguments, keywords):
    found, expected = (
        getattr(one.objmap, verb)(*arguments, covariance=MODEL, **keywords) for one in (ds.temp, ds)
    )
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("name", ["temp", None])
def test_a_fit_stays_with_the_array(ds, name):
    array = ds.temp.rename(name)
    fitted = array.objmap.fit_covariance(om.Markov())
    expected = ds.objmap.fit_covariance("temp", om.Markov())
    assert fitted.name == name
    xr.testing.assert_identical(fitted.drop_vars(fitted.coords.keys() - array.coords.keys()), array)
    assert fitted.objmap.covariance() == expected.objmap.covariance()
    for mapped in (fitted.objmap.interpolate(GRID), array.objmap.interpolate(GRID, covariance=fitted)):
        xr.testing.assert_equal(
            mapped[name or "value"].variable, expected.objmap.interpolate(GRID).temp.variable
        )


def test_withheld_data_may_be_an_array_of_any_name(ds):
    known, withheld = ds.isel(obs=slice(100)), ds.isel(obs=slice(100, None))
    found = known.temp.objmap.validate(withheld.temp.rename("other"), covariance=MODEL)
    assert found.rmse == known.objmap.validate(withheld, covariance=MODEL).rmse


def test_a_description_goes_by_keyword(ds):
    field = om.Field("temp", transform="log")
    model = om.Markov(0.01, "70 km") + om.Noise(0.001)
    expected = ds.objmap.interpolate(GRID, field, covariance=model)
    xr.testing.assert_equal(ds.temp.objmap.interpolate(GRID, var=field, covariance=model), expected)


def test_help_shows_the_arguments(ds):
    assert list(inspect.signature(ds.temp.objmap.fit_covariance).parameters)[:2] == ["covariance", "grid"]
    assert "interpolate" in dir(xr.DataArray.objmap)


def test_an_array_is_selected_by_the_flags_among_its_coordinates():
    oxygen = xr.DataArray([250.0, 20.0], {"OXYGEN_FLAG_W": ("n", [2, 4])}, "n", name="OXYGEN")
    good = oxygen.objmap.select_good()
    np.testing.assert_array_equal(good, [250.0, np.nan])
    assert good.name == "OXYGEN"
