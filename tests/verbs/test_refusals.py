"""The same mistake gets the same message from every verb that can meet it."""

import inspect
from operator import attrgetter

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

KM = {"units": "km"}
MODEL = om.Markov(1.0, 3.0) + om.Noise(0.1)
CASTS = xr.Dataset(
    {"h": (("obs", "depth"), np.random.default_rng(0).normal(size=(8, 2)), {"units": "m"})},
    {"x": ("obs", np.arange(8.0), KM), "depth": [0.0, 50.0]},
)
TABLE, LINE = CASTS.isel(depth=0, drop=True), xr.Dataset(coords={"x": ("x", np.arange(8.0), KM)})
DATED = TABLE.assign_coords(time=("obs", np.linspace(0, 1, 8)))
SERIES = DATED.swap_dims(obs="time").drop_vars("x")
RUN = {"grid": LINE.assign_coords(time=[0.0, 1.0]), "dynamics": om.Persistence(), "model_error": None}

MAPPING = {
    "interpolate": (TABLE, {"grid": LINE}),
    "average": (TABLE, {"grid": LINE}),
    "simulate": (TABLE, {"grid": LINE, "n": 2}),
    "interpolate_profiles": (CASTS, {"grid": LINE, "modes": 1}),
    "assimilate": (DATED, RUN),
}
SOLVING = MAPPING | {
    "fit_covariance": (TABLE, {}),
    "cross_validate": (TABLE, {}),
    "validate": (TABLE, {"withheld": TABLE}),
    "flag_outliers": (TABLE, {}),
    "plot.covariance": (TABLE, {}),
}
READING = SOLVING | {"binned_covariance": (TABLE, {}), "superobs": (TABLE, {"size": 2})}
VERBS = READING | {"vertical_modes": (CASTS, {}), "fit_reconstruction": (SERIES, {"target": 2 * SERIES.h})}

MISTAKES = [
    (VERBS, {"var": "salt"}, "There is no variable 'salt' to map. There are: 'h', "),
    (VERBS, {"var": []}, "var is an empty list"),
    ([*READING, "vertical_modes"], {"coords": {"x": "far"}}, "no variable 'far' for coords=. There are: 'h'"),
    (READING, {"axes": ["x", "y"]}, "axes= asks for 'y', .* the variables are: 'h', 'x'.* coords="),
    (READING, {"batch": "cruise"}, "no variable 'cruise' to batch by. There are: 'h', 'x'"),
    (READING, {"tolerance": -1}, "tolerance must be at least 0 and below 1, but is -1"),
    (READING, {"mean": "cubic"}, "mean= takes 'constant', .* not 'cubic'"),
    (READING, {"covariance": "markov"}, "covariance= takes a model, .* not 'markov'"),
    (READING, {"covariance": TABLE}, "covariance= has no fit for 'h'. It has fits for: none"),
    (SOLVING, {"covariance": om.Markov(1.0, "3 s") + om.Noise(0.1)}, "length is in 's', .* in 'km'"),
    (SOLVING, {"covariance": om.Markov(std="1 K", length=3.0) + om.Noise(0.1)}, "in 'K', .* 'h', in 'm'"),
    (MAPPING, {"outputs": ["spread"]}, "outputs= takes some of 'error', 'skill', .* not 'spread'"),
    (MAPPING, {"mask": "sea"}, "no variable 'sea' in the target for mask="),
]


def call(verb, change=lambda ds: ds, **keywords):
    ds, own = VERBS[verb]
    model = {"covariance": MODEL} if verb in READING else {}
    return attrgetter(verb)(change(ds).objmap)(**own | model | keywords)


@pytest.mark.parametrize(
    ("verb", "keywords", "message"),
    [(verb, keywords, message) for verbs, keywords, message in MISTAKES for verb in verbs],
)
def test_a_mistake_is_named_alike(verb, keywords, message):
    with pytest.raises(om.ObjmapError, match=message):
        call(verb, **keywords)


@pytest.mark.parametrize("verb", VERBS)
def test_a_misspelt_keyword_is_refused_by_the_verb(verb):
    with pytest.raises(
        TypeError, match=rf"{verb.removeprefix('plot.')}\(\) got an unexpected .* 'tolerence'"
    ):
        call(verb, tolerence=0.1)


@pytest.mark.parametrize("verb", READING)
def test_the_common_keywords_have_the_same_defaults(verb):
    common = dict.fromkeys(["covariance", "mean", "axes", "batch", "coords"]) | {"tolerance": 0.02}
    if verb in MAPPING:
        outputs = () if verb == "simulate" else ("error",)
        common |= {"mask": None, "chunks": None, "include_noise": False, "outputs": outputs}
    parameters = inspect.signature(attrgetter(verb)(TABLE.objmap)).parameters
    assert {name: parameters[name].default for name in common} == common


@pytest.mark.parametrize(
    "verb", ["binned_covariance", "plot.covariance", "vertical_modes", "interpolate", "average"]
)
def test_what_takes_one_variable_lists_them(verb):
    derive = {"derive": {"slope": om.Derivative("x")}} if verb in MAPPING else {}
    with pytest.raises(om.ObjmapError, match=r"takes one variable at a time. Name one of 'h', 'g'"):
        call(verb, lambda ds: ds.assign(g=ds.h**2), **derive)


@pytest.mark.parametrize("verb", MAPPING)
def test_the_only_fit_of_a_dataset_serves_any_variable(verb):
    fitted = TABLE.rename(h="g").objmap.fit_covariance("g", MODEL, mean=2.0)
    seed = {"seed": 0} if verb == "simulate" else {}
    expected = call(verb, mean=None if verb == "interpolate_profiles" else 2.0, **seed)
    np.testing.assert_allclose(call(verb, covariance=fitted, **seed).h, expected.h)


@pytest.mark.parametrize("verb", [verb for verb in MAPPING if verb != "simulate"])
def test_a_map_names_its_error_and_skill_as_ancillary(verb):
    out = call(verb, outputs=["error", "skill", "background"])
    assert out.h.ancillary_variables == "h_error h_skill"
