"""The shared keywords mean the same, and are refused alike, in every verb."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

SIGNAL = om.Markov(1.0, 3.0)
MODEL = SIGNAL + om.Noise(0.1)
RANDOM = np.random.default_rng(0)
CASTS = xr.Dataset(
    {"h": (("obs", "depth"), RANDOM.normal(size=(8, 2)))},
    {"x": ("obs", np.arange(8.0)), "time": ("obs", np.linspace(0, 1, 8)), "depth": [0.0, 50.0]},
)
TABLE, LINE = CASTS.isel(depth=0, drop=True), om.grid(x=(0, 7, 1))
VERBS = {
    "interpolate": (TABLE, LINE, {}),
    "average": (CASTS, LINE, {}),
    "simulate": (TABLE, LINE, {"n": 2}),
    "interpolate_profiles": (CASTS, LINE, {"modes": 1}),
    "assimilate": (
        TABLE,
        om.grid(x=(0, 7, 1), time=[0, 1]),
        {"dynamics": om.Persistence(), "model_error": None},
    ),
}


def call(verb, **keywords):
    ds, grid, own = VERBS[verb]
    return getattr(ds.objmap, verb)(**{"grid": grid, "covariance": MODEL, **own, **keywords})


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_with_a_target_takes_the_same_keywords(verb):
    outputs, tolerance = ["error", "skill", "background"], np.float32(0.01)
    out = call(verb, mask=LINE.x < 9, chunks=1, include_noise=True, outputs=outputs, tolerance=tolerance)
    assert {"h", "h_error", "h_skill", "h_background"} <= set(out)
    assert all(set(sizes) == {1} for sizes in out.h.chunks)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grid": None}, "needs a target"),
        ({"grid": "h"}, "needs a target"),
        ({"chunks": (2, 2)}, "chunks="),
        ({"chunks": "some"}, "chunks="),
        ({"outputs": True}, "outputs="),
        ({"include_noise": "no"}, "include_noise"),
        ({"batch": TABLE.x}, "batch= takes a name"),
    ],
)
def test_a_bad_keyword_is_named(verb, keywords, message):
    with pytest.raises(om.ObjmapError, match=message):
        call(verb, **keywords)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: TABLE.objmap.cross_validate(covariance=MODEL, axes="x", by=x),
        lambda x: TABLE.objmap.binned_covariance(along=x),
        lambda x: call("interpolate", var=x),
        lambda x: call("interpolate", var=[x]),
        lambda x: call("interpolate", coords={"x": x}),
        lambda x: call("interpolate", axes=x),
        lambda x: om.Noise(by=x),
        lambda x: om.Noise(on=x),
        lambda x: om.Noise(error=x),
        lambda x: om.Trend(covariates=x),
        lambda x: om.Cross([x, x]),
        lambda x: om.Field(x),
        lambda x: om.Currents(height=x),
    ],
)
def test_a_variable_in_place_of_its_name_is_refused(use):
    with pytest.raises(om.ObjmapError, match="takes a name, not a DataArray"):
        use(TABLE.x)


@pytest.mark.parametrize("var", [np.array(["h"]), {"h"}, TABLE.data_vars, TABLE.to_dataframe().columns[:1]])
def test_any_collection_of_names_serves(var):
    xr.testing.assert_identical(call("interpolate", var=var), call("interpolate", var="h"))


def test_covariances_can_be_summed():
    assert sum([SIGNAL, om.Noise(0.1)]) == MODEL


def test_a_sum_of_operators_has_the_units_of_the_field_in_any_order():
    ds = TABLE.assign(h=TABLE.h.assign_attrs(units="degC"), x=TABLE.x.assign_attrs(units="km"))
    step, box = om.Derivative("x") * "1 km", om.Average(x="1 km")
    out = ds.objmap.interpolate(LINE, covariance=MODEL, derive={"a": step + box, "b": box + step})
    np.testing.assert_allclose(out.a, out.b)
    assert out.a.units == out.b.units == "degC"


def test_the_variances_of_a_joint_model_are_those_of_the_variable_named():
    ds = TABLE.assign(g=TABLE.h[::-1].variable, k=TABLE.h**2)
    cross = om.Cross(["h", "g", "k"], [[1.0, 0.1, 0.2], [0.1, 2.0, 0.3], [0.2, 0.3, 3.0]])
    noise = om.Noise(0.2, on="g") + om.Noise(0.1, on="h") + om.Noise(0.3, on="k")
    out = ds.objmap.interpolate(LINE, covariance=om.Markov(cross, 3.0) + noise)
    for name, variance in {"h": 1.0, "g": 2.0, "k": 3.0}.items():
        model = out.objmap.covariance(name)
        assert (model.signal_variance, model.noise_variance) == pytest.approx((variance, variance / 10))
        again = ds.objmap.interpolate(LINE, covariance=model)
        xr.testing.assert_allclose(again[list(out)], out)


def test_no_bins_are_refused():
    with pytest.raises(om.ObjmapError, match="bins="):
        TABLE.objmap.binned_covariance(bins=0)


@pytest.mark.parametrize("verb", ["interpolate", "average", "simulate", "interpolate_profiles"])
def test_an_axis_that_comes_from_the_data_is_labelled_too(verb):
    out = getattr(CASTS.objmap, verb)(LINE, covariance=MODEL, **VERBS[verb][2])
    assert (out.depth.standard_name, out.depth.positive) == ("depth", "down")
    assert not CASTS.depth.attrs


@pytest.mark.parametrize("attrs", [{"units": "dbar"}, {"units": "sigma"}, {"positive": "up"}])
def test_no_standard_name_contradicts_an_axis(attrs):
    casts = CASTS.assign_coords(depth=CASTS.depth.assign_attrs(attrs))
    assert "standard_name" not in casts.objmap.interpolate(LINE, covariance=MODEL).depth.attrs


def test_modes_and_reconstructions_label_their_axes():
    assert CASTS.objmap.vertical_modes().depth.standard_name == "depth"
    days = np.arange("2000-01-01", "2000-01-09", dtype="datetime64[D]").astype("datetime64[ns]")
    rain = xr.Dataset({"rain": ("time", TABLE.h.values)}, {"time": days})
    assert rain.objmap.fit_reconstruction(2 * rain.rain).predict(rain).time.standard_name == "time"
