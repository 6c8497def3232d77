"""Features in pairs. Each pair gives what a simpler call gives, or is refused in clear words."""

from functools import cache
from itertools import cycle

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_objmap as om

KM, SPEED = {"units": "km"}, {"units": "m/s"}
SIGNAL = om.Gaussian(1.0, "60 km")
FLAT = SIGNAL + om.Noise(0.05)
TIMED = om.Gaussian(1.0, {"horizontal": "60 km", "time": "5 days"}) + om.Noise(0.05)
CROSS = om.Gaussian(om.Cross(["t", "h"], [[1.0, 0.05], [0.05, 0.01]]), "60 km") + om.Noise(ratio=0.05)
FLOW = om.Currents(height="h", u="u", v="v", latitude=45)
HEIGHT = om.Gaussian(std="10 cm", length="60 km") + om.Noise(ratio=0.05)
SLOPE = {"slope": om.Derivative("x")}
DATES = pd.date_range("2020-01-01", periods=6)


def stations():
    """Twenty stations on six days, with a temperature at four depths."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 200, (2, 20))
    depth = np.array([0.0, 20, 50, 100])
    wave = np.sin(x / 40 + np.arange(6)[:, None] / 3) + np.cos(y / 50)

    def field(values, units):
        return ("time", "station"), values + random.normal(0, 0.1 * values.std(), (6, 20)), {"units": units}

    profile = 10 + wave[..., None] * np.exp(-depth / 60) + random.normal(0, 0.1, (6, 20, 4))
    return xr.Dataset(
        {
            "t": field(10 + wave, "K"),
            "h": field(wave / 10, "m"),
            "u": field(0.19 * np.sin(y / 50) + 0 * wave, "m/s"),
            "v": field(0.24 * np.cos(x / 40 + np.arange(6)[:, None] / 3), "m/s"),
            "temp": (("time", "station", "level"), profile, {"units": "K"}),
        },
        {
            "x": ("station", x, KM),
            "y": ("station", y, KM),
            "time": DATES,
            "depth": ("level", depth, {"units": "m"}),
            "cruise": ("station", list("abcd") * 5),
        },
    )


def grid(like=None, **axes):
    flat = xr.Dataset(coords={"x": ("x", [20.0, 100, 180], KM), "y": ("y", [45.0, 155], KM)})
    return flat.assign_coords(axes if like is None else {"time": like.time.values[[0, 2, 5]], **axes})


def deep(like=None):
    return grid(like, depth=("depth", [10.0, 60], {"units": "m"}))


def reconstructed(ds):
    return ds.objmap.fit_reconstruction(ds.h, "t", modes=2).predict(ds)


def assimilated(ds, var="t", covariance=FLAT):
    error = om.ModelError(om.Gaussian(0.1, "60 km"))
    return ds.objmap.assimilate(
        grid(ds), var, covariance=covariance, dynamics=om.Persistence(), model_error=error
    )


def halves(ds):
    return ds.isel(station=slice(12)).objmap, ds.isel(station=slice(12, None))


VERBS = {
    "fit": lambda ds: ds.objmap.fit_covariance("t", TIMED.terms[0]).objmap.interpolate(grid(ds)),
    "binned": lambda ds: ds.objmap.binned_covariance("t", bins=4),
    "interpolate": lambda ds: ds.objmap.interpolate(grid(ds), "t", covariance=TIMED, derive=SLOPE),
    "currents": lambda ds: ds.objmap.interpolate(grid(), FLOW, covariance=HEIGHT),
    "coupled": lambda ds: ds.objmap.interpolate(grid(), covariance=CROSS),
    "log": lambda ds: ds.objmap.interpolate(grid(), om.Field("t", transform="log"), covariance=FLAT),
    "tails": lambda ds: ds.objmap.interpolate(
        grid(ds), "t", covariance=TIMED.terms[0] + om.Noise(0.05, distribution="student")
    ),
    "average": lambda ds: ds.objmap.average(grid(), "t", covariance=FLAT),
    "cross_validate": lambda ds: ds.objmap.cross_validate("t", covariance=TIMED, by="time.day"),
    "cross_validate currents": lambda ds: ds.objmap.cross_validate(FLOW, covariance=HEIGHT, by="cruise"),
    "cross_validate scores": lambda ds: ds.objmap.cross_validate(
        om.Field("t", transform="normal_score"), covariance=FLAT
    ),
    "validate": lambda ds: halves(ds)[0].validate(
        halves(ds)[1], "t", covariance=TIMED + om.Noise(0.1, by="cruise")
    ),
    "validate currents": lambda ds: halves(ds)[0].validate(halves(ds)[1], FLOW, covariance=HEIGHT),
    "validate log": lambda ds: halves(ds)[0].validate(
        halves(ds)[1], om.Field("t", transform="log"), covariance=FLAT
    ),
    "flag_outliers": lambda ds: ds.objmap.flag_outliers(covariance=CROSS).reset_coords()[
        ["t_outlier", "h_outlier"]
    ],
    "superobs": lambda ds: ds.objmap.superobs(
        "t", size={"horizontal": "80 km", "time": "2 days"}, covariance=TIMED
    ),
    "superobs log": lambda ds: ds.objmap.superobs(om.Field("t", transform="log"), size="80 km"),
    "simulate": lambda ds: ds.objmap.simulate(grid(ds), "t", n=2, seed=0, covariance=TIMED),
    "simulate currents": lambda ds: ds.objmap.simulate(grid(), FLOW, n=2, seed=0, covariance=HEIGHT),
    "vertical_modes": lambda ds: ds.objmap.vertical_modes("temp", modes=2),
    "profiles": lambda ds: ds.objmap.interpolate_profiles(deep(ds), "temp", modes=2, covariance=TIMED),
    "reconstruction": reconstructed,
    "assimilate": assimilated,
}
INPUTS = {
    "pint": lambda ds: ds.pint.quantify(),
    "cftime": lambda ds: ds.convert_calendar("noleap"),
    "dask": lambda ds: ds.chunk(time=4, station=12),
    "all": lambda ds: ds.convert_calendar("noleap").chunk(station=12).pint.quantify(),
}


def assert_same(found, expected, tolerance=1e-6):
    assert set(found.data_vars) == set(expected.data_vars)
    for name, field in expected.data_vars.items():
        assert np.isfinite(field).any()
        scale = float(abs(field.astype(float)).max())
        np.testing.assert_allclose(found[name].transpose(*field.dims), field, rtol=0, atol=tolerance * scale)


@cache
def plain_result(verb):
    return VERBS[verb](stations()).compute()


#: Each verb takes all the kinds at once, and one of them alone, in turn.
PAIRS = [(verb, kind) for verb, one in zip(VERBS, cycle(["pint", "dask", "cftime"])) for kind in ("all", one)]


@pytest.mark.parametrize(("verb", "kind"), PAIRS)
def test_every_verb_takes_every_kind_of_input(verb, kind):
    call = VERBS[verb]
    expected = plain_result(verb)
    ds = INPUTS[kind](stations())
    before = ds.copy(deep=True)
    found = call(ds).compute()
    if ds.t.pint.units is not None:
        assert all(
            found[n].pint.units is not None
            for n, v in expected.data_vars.items()
            if v.attrs.get("units", "1") != "1"
        )
    assert_same(found.pint.dequantify(), expected, 1e-4)
    xr.testing.assert_identical(ds.pint.dequantify(), before.pint.dequantify())


JOINT = {
    "currents": (FLOW, HEIGHT),
    "coupled": (["t", "h"], CROSS),
    "tracks": ("t", FLAT + om.Noise(0.1, by="cruise")),
    "tails": (FLOW, HEIGHT.terms[0] + om.Noise(ratio=0.01, distribution="student")),
}
ONE_SLICE = {
    "interpolate": lambda ds, var, **how: ds.objmap.interpolate(grid(), var, **how),
    "derive": lambda ds, var, **how: ds.objmap.interpolate(
        grid(), "h" if isinstance(var, list) else var, derive=SLOPE, **how
    ),
    "average": lambda ds, var, **how: ds.objmap.average(grid(), var, **how),
    "cross_validate": lambda ds, var, **how: ds.objmap.cross_validate(var, **how),
    "validate": lambda ds, var, **how: halves(ds)[0].validate(halves(ds)[1], var, **how),
}


@pytest.mark.parametrize("name", ONE_SLICE)
@pytest.mark.parametrize("joint", JOINT)
def test_a_batch_gives_what_each_slice_gives(name, joint):
    (var, model), ds = JOINT[joint], stations().isel(time=slice(2))
    ds["h"][1, 3] = ds["t"][1, 14] = ds["u"][0, 5] = np.nan
    whole = ONE_SLICE[name](ds, var, covariance=model).compute()
    fields = [key for key, field in whole.data_vars.items() if "time" in field.dims]
    last = ONE_SLICE[name](ds.isel(time=1, drop=True), var, covariance=model)[fields].compute()
    assert_same(whole[fields].isel(time=1), last)


def test_a_batch_by_label_of_currents():
    ds = stations().isel(time=0, drop=True)
    for name in ("interpolate", "cross_validate"):
        whole = ONE_SLICE[name](ds, FLOW, covariance=HEIGHT, batch="cruise").compute()
        one = ONE_SLICE[name](ds.isel(station=slice(1, None, 4)), FLOW, covariance=HEIGHT).compute()
        whole = whole.sel(cruise="b") if name == "interpolate" else whole.isel(station=slice(1, None, 4))
        fields = [key for key, field in one.data_vars.items() if field.ndim]
        assert_same(whole[fields], one[fields])


@pytest.mark.parametrize("name", ["interpolate", "average", "cross_validate", "validate", "simulate"])
def test_a_background_of_height_brings_its_current(name):
    ds = stations().isel(time=0, drop=True)
    slope = xr.DataArray([0.0, 0.1, 0.2], {"x": ("x", [0.0, 100, 200], KM)}, attrs={"units": "m"})
    current = 9.80665 / (2 * 7.292115e-5 * np.sin(np.pi / 4)) * 1e-6
    tilted = ds.assign(h=ds.h.copy(data=ds.h + ds.x / 1000), v=ds.v.copy(data=ds.v + current))
    call = ONE_SLICE.get(name, lambda ds, var, **how: ds.objmap.simulate(grid(), var, n=2, seed=0, **how))
    found, flat = (call(d, FLOW, covariance=HEIGHT, mean=m).compute() for d, m in ((tilted, slope), (ds, 0)))
    u, v = ("u_predicted", "v_predicted") if "validate" in name else "uv"
    np.testing.assert_allclose(found[u], flat[u], atol=1e-8)
    np.testing.assert_allclose(found[v], flat[v] + current, atol=1e-8)


@pytest.mark.filterwarnings("ignore::xr_objmap.ObjmapWarning")
def test_a_local_fit_has_derivatives_checks_and_draws():
    ds = om.tutorial.survey(120)[["temp"]]
    fitted = ds.objmap.fit_covariance("temp", om.Markov(), local="600 km")
    line = om.grid(lat=(36.1, 36.102, 0.001), lon=-60.1)
    mapped = fitted.objmap.interpolate(line, derive={"slope": om.Derivative("y")}).compute()
    np.testing.assert_allclose(mapped.slope[1], mapped.temp.differentiate("lat")[1] / 111195, rtol=1e-3)
    with pytest.raises(om.ObjmapError, match=r"too rough|no second"):
        fitted.objmap.interpolate(line, derive={"bend": om.Derivative("y", "y")})
    rest = fitted.isel(obs=slice(1, None)).objmap.interpolate(ds.isel(obs=[0]), include_noise=True)
    check = fitted.objmap.cross_validate()
    np.testing.assert_allclose([check.predicted[0], check.error[0]], [rest.temp[0], rest.temp_error[0]])
    drawn = fitted.objmap.simulate(line, n=320, seed=0).temp
    np.testing.assert_allclose(drawn.std("realization"), mapped.temp_error, rtol=4 / np.sqrt(640))
    fitted["temp"][9] += 8
    assert fitted.objmap.flag_outliers().temp_outlier[9]


LOG = om.Field("temp", transform="log")
PAIR = om.Gaussian(om.Cross(["temp", "salt"], [[1.0, 0.5], [0.5, 1.0]]), "60 km") + om.Noise(0.1)
REFUSED = {
    "profiles of a log": lambda ds: ds.objmap.interpolate_profiles(deep(), LOG, covariance=FLAT),
    "profiles of currents": lambda ds: ds.objmap.interpolate_profiles(deep(), FLOW, covariance=HEIGHT),
    "profiles of a pair": lambda ds: ds.objmap.interpolate_profiles(deep(), "temp", covariance=PAIR),
    "profiles of a listed pair": lambda ds: ds.objmap.interpolate_profiles(deep(), "temp", covariance=[PAIR]),
    "profiles with the fit of a log": lambda ds: ds.objmap.interpolate_profiles(
        deep(), "temp", covariance=ds.objmap.fit_covariance(LOG, FLAT)
    ),
    "modes of a log": lambda ds: ds.objmap.vertical_modes(LOG),
    "modes of currents": lambda ds: ds.objmap.vertical_modes(FLOW),
    "reconstruction from a log": lambda ds: ds.objmap.fit_reconstruction(
        ds.h, om.Field("t", transform="log")
    ),
    "reconstruction from currents": lambda ds: ds.objmap.fit_reconstruction(ds.t, FLOW),
    "assimilation of a log": lambda ds: assimilated(ds, om.Field("t", transform="log")),
    "assimilation of currents": lambda ds: assimilated(ds, FLOW, HEIGHT),
    "assimilation of a pair": lambda ds: assimilated(ds, "t", CROSS),
    "assimilation with tracks": lambda ds: assimilated(ds, "t", JOINT["tracks"][1]),
    "assimilation with tails": lambda ds: assimilated(
        ds, "t", SIGNAL + om.Noise(0.1, distribution="student")
    ),
    "bins of currents": lambda ds: ds.objmap.binned_covariance(FLOW),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_done_is_refused(name):
    ds = stations()
    with pytest.raises(om.ObjmapError, match=r"as (they are|it is)|names variables|cannot use|one variable"):
        REFUSED[name](ds.assign(salt=ds.temp))


@pytest.mark.parametrize("name", ["binned", "vertical_modes", "profiles", "reconstruction", "assimilate"])
def test_a_bare_field_is_its_variable(name):
    ds = stations()
    call = {
        "binned": lambda f: ds.objmap.binned_covariance(f("t"), bins=4),
        "vertical_modes": lambda f: ds.objmap.vertical_modes(f("temp"), modes=2),
        "profiles": lambda f: ds.objmap.interpolate_profiles(deep(ds), f("temp"), modes=1, covariance=TIMED),
        "reconstruction": lambda f: ds.objmap.fit_reconstruction(ds.h, f("t"), modes=2).predict(ds),
        "assimilate": lambda f: assimilated(ds, f("t")),
    }[name]
    assert_same(call(om.Field).compute(), call(str).compute())


def test_bins_of_a_transformed_field_are_those_of_its_logarithm():
    ds = stations()
    found = ds.objmap.binned_covariance(om.Field("t", transform="log"), bins=4)
    assert_same(found, ds.assign(t=np.log(ds.t).drop_attrs(deep=False)).objmap.binned_covariance("t", bins=4))


def test_profiles_with_a_mask_on_a_cluster():
    distributed, ds = pytest.importorskip("distributed"), stations().chunk(station=12)
    options = {"covariance": TIMED + om.Noise(0.1, by="cruise"), "modes": 2}
    mask = deep().x + deep().depth < 150
    masked = ds.objmap.interpolate_profiles(deep(ds), "temp", mask=mask, **options)
    expected = ds.objmap.interpolate_profiles(deep(ds), "temp", **options).where(mask).compute()
    drawn = VERBS["simulate currents"](ds)
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(
            n_workers=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
            scheduler_kwargs=quiet,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert_same(masked.compute(scheduler=client), expected)
        assert_same(drawn.compute(scheduler=client), drawn.compute())


def test_a_stored_joint_fit_is_no_obstacle_to_modes():
    ds = stations().assign(salt=lambda ds: ds.temp)
    fitted = ds.objmap.fit_covariance(covariance=PAIR)
    assert_same(VERBS["vertical_modes"](fitted), VERBS["vertical_modes"](ds))


BESIDE = {
    "direction": (om.Currents(radial="u", direction="heading"), om.Gaussian(1e8, "60 km"), None),
    "label": ("t", SIGNAL + om.Noise(0.1, by="track"), None),
    "covariate": ("t", SIGNAL, om.Trend(covariates=["h"])),
}


@pytest.mark.parametrize("verb", ["interpolate", "cross_validate"])
@pytest.mark.parametrize("beside", BESIDE)
def test_time_stays_batched_when_the_model_reads_a_variable_that_has_it(beside, verb):
    (var, signal, mean), ds = BESIDE[beside], stations().assign_coords(time=DATES + (DATES - DATES[0]) * 30)
    ds["track"] = ("time", "station"), np.add.outer(np.arange(6), np.arange(20)) // 7
    ds["heading"] = ds.track.copy(data=17.0 * np.arange(120).reshape(6, 20) % 360).assign_attrs(
        units="degree"
    )
    target = [grid().assign(h=(grid().x / 2000).assign_attrs(units="m"))] * (verb == "interpolate")
    whole, last = (
        getattr(one.objmap, verb)(*target, var, covariance=signal + om.Noise(ratio=0.1), mean=mean).compute()
        for one in (ds, ds.isel(time=5, drop=True))
    )
    fields = [key for key, field in last.data_vars.items() if field.ndim]
    assert_same(whole[fields].isel(time=5), last[fields])


def test_the_models_of_modes_are_not_taken_for_those_of_levels():
    ds = stations().isel(time=0, drop=True)
    mapped = ds.objmap.interpolate_profiles(deep(), "temp", modes=2, covariance=FLAT)
    with pytest.raises(om.ObjmapError, match="describe the modes of 'temp'"):
        ds.objmap.interpolate(grid(), "temp", covariance=mapped)
    again = ds.objmap.interpolate_profiles(deep(), "temp", modes=2, covariance=mapped)
    assert_same(again[["temp", "temp_error"]], mapped[["temp", "temp_error"]])


def test_two_coupled_fits_each_count_once_and_need_their_partners():
    flow = om.Gaussian(om.Cross(["u", "v"], [[0.03, 0], [0, 0.03]]), "60 km") + om.Noise(ratio=0.05)
    ds = stations().objmap.fit_covariance(["t", "h"], CROSS).objmap.fit_covariance(["u", "v"], flow)
    first, second, both = (float(ds.objmap.cross_validate(v).chi2) for v in (["t", "h"], ["u", "v"], None))
    assert both == pytest.approx((first + second) / 2)
    assert {"t_count", "v_count"} <= set(ds.objmap.superobs(size="40 km"))
    with pytest.raises(om.ObjmapError, match="couples it with 'h'"):
        ds[["t"]].objmap.interpolate(grid(), "t")


def test_a_coupled_model_takes_a_bare_field_but_not_a_transformed_one():
    mapper = stations().objmap
    bare, named = (mapper.interpolate(grid(), var, covariance=CROSS) for var in (om.Field("t"), "t"))
    assert_same(bare, named)
    with pytest.raises(om.ObjmapError, match=r"om\.Cross takes a variable that is observed as it is"):
        mapper.interpolate(grid(), [om.Field("t", transform="log"), "h"], covariance=CROSS)


def test_assimilate_takes_a_table_for_the_family_that_it_samples():
    lag = np.linspace(0, 240, 25)
    table = om.Tabulated(lag, np.exp(-np.square(lag / 60)))
    found, expected = (assimilated(stations(), covariance=c + om.Noise(0.05)) for c in (table, SIGNAL))
    assert_same(found[["t", "t_error"]], expected[["t", "t_error"]], 0.01)
