"""`vertical_modes` and `interpolate_profiles`."""

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_objmap as om

DEPTH = np.arange(0.0, 701, 100)
MODEL = om.Markov(1.0, "60 km") + om.Noise(0.05)
GRID = om.grid(lon=(0, 3, 0.75), lat=(40, 42, 1), depth=DEPTH)


def ocean(n=30, seed=0, depth=DEPTH):
    """Casts of a field with five vertical modes, each a draw of a Markov field of 100 km."""
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(0, 3, n), rng.uniform(40, 42, n)
    r = np.hypot(84 * (lon - lon[:, None]), 111 * (lat - lat[:, None])) / 100
    draws = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-4 * np.eye(n)) @ rng.normal(size=(n, 5))
    shapes = np.cos(np.arange(5)[:, None] * np.pi * depth / 700) * 0.55 ** np.arange(5)[:, None]
    temp = 5 + 15 * np.exp(-depth / 300) + draws @ shapes
    coords = {"lon": ("cast", lon), "lat": ("cast", lat), "depth": ("depth", depth, {"units": "m"})}
    return xr.Dataset({"temp": (("cast", "depth"), temp, {"units": "degC"})}, coords)


def mapped(ds, grid=GRID, **options):
    return ds.objmap.interpolate_profiles(grid, "temp", **{"covariance": MODEL, "modes": 2, **options})


def at_casts(ds):
    return ds.drop_vars("temp")


def table(ds):
    return ds.to_dataframe().reset_index().dropna().drop(columns="cast").to_xarray()


def same(one, other, atol=1e-8):
    for name in ("temp", "temp_error"):
        np.testing.assert_allclose(one[name], other[name], atol=atol)


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.fixture(scope="module")
def reference():
    return mapped(ocean()).compute()


def test_modes_are_orthonormal_and_match_an_svd():
    ds = ocean()
    found = ds.objmap.vertical_modes(modes=4)
    _, values, vectors = np.linalg.svd((ds.temp - ds.temp.mean("cast")).values)
    np.testing.assert_allclose(found.eof.values @ found.eof.values.T, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(abs(found.eof.values @ vectors[:4].T), np.eye(4), atol=1e-10)
    np.testing.assert_allclose(found.eigenvalue, values[:4] ** 2 / 29)
    np.testing.assert_allclose(found.explained, values[:4] ** 2 / np.sum(values**2))
    assert (found["mean"].units, found.coefficient.units, found.eigenvalue.units) == ("degC", "K", "K2")


def test_modes_on_uneven_levels_in_any_order_rebuild_the_casts():
    ds = ocean(depth=np.array([700.0, 400, 150, 50, 10, 0]))
    found = ds.objmap.vertical_modes(modes="all")
    np.testing.assert_allclose(xr.dot(found.coefficient, found.eof, dim="mode") + found["mean"], ds.temp)
    np.testing.assert_allclose((found.eof * found.weight).values @ found.eof.values.T, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(found.weight / found.weight[-1], [30, 27.5, 17.5, 7, 2.5, 1])


def test_levels_may_be_given_in_other_units():
    found = ocean().objmap.vertical_modes(levels=["0.05 km", "0.3 km"])
    np.testing.assert_allclose(found["mean"], ocean().temp.mean("cast").interp(depth=[50, 300]))


@pytest.mark.parametrize("model", [om.Gaussian(1.0, "60 km"), om.Markov(length="60 km") + om.Noise(0)])
def test_six_casts_of_four_levels_are_reproduced(model):
    ds = ocean(6, depth=np.array([0.0, 50, 200, 600]))
    found = mapped(ds, at_casts(ds), covariance=model, modes=4)
    np.testing.assert_allclose(found.temp.transpose(*ds.temp.dims), ds.temp, atol=1e-9)
    assert found.temp_error.max() < 1e-6


def test_each_mode_is_kriged_with_its_own_model_and_the_rest_adds_to_the_error():
    ds = ocean().rename(lon="x", lat="y")
    grid = xr.Dataset(coords={"x": ("p", [0.5, 2.0, 9.0]), "y": ("p", [41.0, 40.2, 41.0]), "depth": DEPTH})
    sizes = [(4.0, 1.5, 0.1), (0.5, 0.6, 0.02)]
    models = [om.Gaussian(variance, length) + om.Noise(noise) for variance, length, noise in sizes]
    found = mapped(ds, grid, covariance=models, modes=None, outputs=("error", "skill"))
    noisy = mapped(ds, grid, covariance=models, modes=None, include_noise=True)

    anomalies = (ds.temp - ds.temp.mean("cast")).values
    shapes = np.linalg.svd(anomalies)[2][:2]
    estimate = ds.temp.mean("cast").values
    prior = variance = (anomalies - anomalies @ shapes.T @ shapes).var(axis=0, ddof=1)
    ours, theirs = ds.x.values + 1j * ds.y.values, grid.x.values + 1j * grid.y.values
    for shape, (signal, length, noise) in zip(shapes, sizes, strict=True):
        system = np.ones((31, 31)) - np.diag([0] * 30 + [1])
        system[:30, :30] = signal * np.exp(-((abs(ours - ours[:, None]) / length) ** 2)) + noise * np.eye(30)
        right = np.vstack([signal * np.exp(-((abs(theirs - ours[:, None]) / length) ** 2)), np.ones(3)])
        weights = np.linalg.solve(system, right)
        estimate = estimate + np.outer(weights[:30].T @ anomalies @ shape, shape)
        variance = variance + np.outer(signal - np.sum(weights * right, axis=0), shape**2)
        prior = prior + signal * shape**2
    np.testing.assert_allclose(found.temp.transpose("p", ...), estimate)
    np.testing.assert_allclose(found.temp_error.transpose("p", ...) ** 2, variance, rtol=1e-5)
    np.testing.assert_allclose(found.temp_skill.transpose("p", ...), 1 - variance / prior, atol=1e-5)
    np.testing.assert_allclose(
        noisy.temp_error.transpose("p", ...) ** 2, variance + [0.1, 0.02] @ shapes**2, rtol=1e-5
    )


@pytest.mark.parametrize("mean", [None, "linear", 4.0, "background"])
def test_all_modes_with_one_model_equal_a_map_of_each_level(mean):
    if mean == "background":
        mean = (20 - GRID.depth / 50 + 0.1 * GRID.lon + 0 * GRID.lat).drop_attrs(deep=False)
    ds, options = ocean(), {"mean": mean, "covariance": MODEL, "outputs": ("error", "background")}
    found, levels = mapped(ds, modes="all", **options), ds.objmap.interpolate(GRID, batch="depth", **options)
    same(found, levels, atol=1e-5)
    np.testing.assert_allclose(found.temp_background, levels.temp_background)


def ragged(ds):
    counts = ("cast", np.full(30, 8), {"sample_dimension": "obs"})
    samples = {"temp": ("obs", ds.temp.values.ravel()), "depth": ("obs", np.tile(DEPTH, 30))}
    return xr.Dataset({**samples, "row_size": counts, "lon": ds.lon.variable, "lat": ds.lat.variable})


def own_levels(ds):
    """Every other cast is upside down, and all are padded."""
    ds = ds.rename_dims(depth="level").drop_indexes("depth").reset_coords()
    ds["depth"] = ds.depth.broadcast_like(ds.temp)
    order = xr.DataArray([np.arange(10)[:: (-1) ** i] for i in range(30)], dims=("cast", "n"))
    return ds.pad(level=(0, 2)).isel(level=order)


def timed_bottles(ds):
    """Bottles close in pairs, minutes apart."""
    minutes = xr.DataArray(600 * np.arange(30), dims="cast") + ds.depth // 200
    return table(ds.assign(time=np.datetime64("2020-01-01") + minutes.astype("timedelta64[m]") // 100))


def drifting(ds, name="station"):
    return table(ds.assign({name: ("cast", np.arange(30))}).assign_coords(lon=ds.lon + 1e-9 * ds.depth))


FORMS = {
    "transposed": lambda ds: ds.transpose(),
    "bottles": lambda ds: table(ds).isel(index=np.random.default_rng(0).permutation(240)),
    "timed bottles": timed_bottles,
    "drifting": drifting,
    "ragged": ragged,
    "own levels": own_levels,
    "stacked": lambda ds: ds.stack(sample=["cast", "depth"]),
    "heights": lambda ds: ds.assign_coords(depth=("depth", -DEPTH / 1e3, {"units": "km", "positive": "up"})),
    "dask": lambda ds: ds.chunk(cast=7, depth=3),
    "broadcast": lambda ds: ds.reset_coords().where(ds.temp > 0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_casts_gives_the_same_map(form, reference):
    ds = FORMS[form](ocean())
    before = ds.copy(deep=True)
    same(mapped(ds), reference)
    xr.testing.assert_identical(ds, before)


def test_casts_that_nothing_tells_apart_need_by(reference):
    ds = drifting(ocean(), "haul")
    with pytest.raises(om.ObjmapError, match="by='station'"):
        mapped(ds)
    same(mapped(ds, by="haul"), reference)


def test_repeated_casts_at_one_station_stay_apart():
    hours = np.datetime64("2020-01-01") + np.arange(30).astype("timedelta64[h]")
    ds = table(ocean().assign_coords(lon=1.0, lat=41.0, time=("cast", hours)))
    assert ds.objmap.vertical_modes("temp").sizes["profile"] == 30


def test_a_fill_is_reported_and_left_out():
    ds = ocean()
    ds.temp[3, -1] = -999
    with pytest.warns(om.ObjmapWarning, match="-999"):
        found = ds.objmap.vertical_modes()
    xr.testing.assert_allclose(found, ds.where(ds.temp > 0).objmap.vertical_modes())


def test_quantities_come_back(reference):
    found = mapped(ocean().pint.quantify(depth=None))
    assert (str(found.temp.pint.units), str(found.temp_error.pint.units)) == ("degree_Celsius", "kelvin")
    same(found.pint.dequantify(), reference)


def test_targets_of_every_shape(reference):
    same(mapped(ocean(), GRID.drop_vars("depth")), reference)
    turned = reference.temp.transpose("lon", "depth", "lat").isel(depth=slice(None, None, -1))
    xr.testing.assert_allclose(mapped(ocean(), turned).temp, turned)
    column = mapped(ocean(), GRID.isel(lon=1, lat=1))
    same(column, reference.isel(lon=1, lat=1))
    level = mapped(ocean(), GRID.isel(depth=2), modes=None)
    same(level, ocean().isel(depth=2).objmap.interpolate(GRID.isel(depth=2), covariance=MODEL), atol=1e-5)


def test_levels_that_follow_the_terrain_lie_between_the_casts_own(reference):
    depth = xr.DataArray(np.linspace(0, 1, 12), dims="s") * (700 - 90 * GRID.lon - 7 * (GRID.lat - 40))
    found = mapped(ocean(), GRID.drop_vars("depth").assign_coords(depth=depth))
    assert found.temp.dims == depth.dims
    np.testing.assert_allclose(found.temp, reference.temp.interp(depth=depth).transpose(*depth.dims))


def test_levels_that_no_cast_reaches_are_nan(reference):
    with pytest.warns(om.ObjmapWarning, match="900 m.*not extrapolated"):
        found = mapped(ocean(), om.grid(lon=GRID.lon, lat=GRID.lat, depth=[*DEPTH, 900]))
    same(found.isel(depth=slice(-1)), reference)
    assert found.isel(depth=-1).to_dataarray().isnull().all()


def best_possible(ds, grid):
    """The anomalies on a grid by one dense solve, with the mean and the covariance that `ocean` has."""

    def across(one, other):
        r = abs(one[:, None] - other) / 100
        return (1 + r) * np.exp(-r)

    shapes = np.cos(np.arange(5)[:, None] * np.pi * DEPTH / 700) * 0.55 ** np.arange(5)[:, None]
    casts, cells = (84 * ds.lon + 111j * ds.lat).values, (111j * grid.lat + 84 * grid.lon)
    data = (ds.temp - 5 - 15 * np.exp(-ds.depth / 300)).values.T.ravel()
    seen, down = np.isfinite(data), shapes.T @ shapes + 1e-9 * np.eye(8)
    system = np.kron(down, across(casts, casts) + 1e-4 * np.eye(len(casts)))[np.ix_(seen, seen)]
    found = np.kron(down, across(cells.values.ravel(), casts))[:, seen] @ np.linalg.solve(system, data[seen])
    return xr.DataArray(found.reshape(8, *cells.shape), dims=("depth", *cells.dims))


@pytest.mark.parametrize("seed", range(3))
def test_a_seamount_hardly_changes_the_water_round_it(seed):
    ds = ocean(80, seed)
    floor = 2000 - 1900 * np.exp(-((GRID.lon - 1.5) ** 2 + (GRID.lat - 41) ** 2))
    nearest = np.hypot(ds.lon - 1.5, ds.lat - 41).argsort().argsort() < 6
    cut = ds.where(~nearest | (ds.depth <= 200))
    grid = om.grid(lon=(0.6, 2.4, 0.15), lat=(40.4, 41.6, 0.15), depth=DEPTH)
    options = {"covariance": om.Markov(1.0, "100 km") + om.Noise(1e-3), "modes": 5, "bathymetry": floor}
    whole = mapped(ds, grid, outputs=(), **options).temp.compute()
    change = rms(mapped(cut, grid, outputs=(), **options).temp - whole)
    unavoidable = rms((best_possible(cut, grid) - best_possible(ds, grid)).where(whole.notnull()))
    # That solve knows the true statistics, which the verb has to learn from the casts.
    assert change < 2.5 * unavoidable
    assert change < 0.25 * rms(mapped(cut, grid, outputs=(), fill="mean", **options).temp - whole)


def test_short_casts_keep_their_own_levels_and_raise_the_error_below():
    ds = ocean(40)
    cut = ds.where((ds.lon < 1.5) | (ds.depth <= 200))
    options = {"covariance": om.Markov(1.0, "100 km"), "modes": "all"}
    found = mapped(cut, at_casts(ds), **options).transpose(*ds.temp.dims).compute()
    seen = cut.temp.notnull().values
    np.testing.assert_allclose(found.temp.values[seen], ds.temp.values[seen], atol=1e-8)
    assert found.temp_error.values[:, :3].max() < 1e-5
    assert 0.4 < rms(((found.temp - ds.temp) / found.temp_error.clip(1e-9)).values[~seen]) < 2


def test_far_from_short_casts_the_skill_is_nil_at_every_depth():
    ds = ocean(40)
    cut, grid = ds.where((ds.cast % 4 == 0) | (ds.depth <= 100)), om.grid(lon=[1.5, 60], lat=41, depth=DEPTH)
    model = om.Markov(1e-3, "20 km") + om.Noise(ratio=0.01)
    skill = mapped(cut, grid, covariance=model, modes="all", outputs="skill").temp_skill.sel(lon=60)
    assert -0.5 < skill.min() <= skill.max() < 0.3


def test_filling_with_the_mean_is_the_classic_remedy():
    ds = ocean()
    cut = ds.where((ds.lon < 2) | (ds.depth <= 200))
    same(mapped(cut, fill="mean"), mapped(cut.fillna(cut.mean("cast"))))


FLOOR = (250 * GRID.lon - 100 + 0 * GRID.lat).drop_attrs(deep=False)
WIDE = om.grid(lon=(-1, 4, 0.5), lat=(39, 43, 2))


@pytest.mark.parametrize(
    "bathymetry",
    [
        FLOOR,
        -FLOOR,
        FLOOR.where(FLOOR > 0),
        (FLOOR / 1e3).assign_attrs(units="km", positive="down"),
        (100 - 250 * WIDE.lon + 0 * WIDE.lat).drop_attrs(deep=False),
        "floor",
    ],
)
def test_the_sea_floor_masks_what_is_below_it(bathymetry, reference):
    found = mapped(ocean(), GRID.assign(floor=FLOOR), bathymetry=bathymetry)
    same(found, reference.where(GRID.depth <= FLOOR))


def test_the_result_is_lazy_masked_chunked_and_writable(tmp_path, reference):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    mask = (GRID.depth < 200 * GRID.lon) & (GRID.lat > 40)
    with dask.config.set(scheduler=refuse):
        found = mapped(ocean(), mask=mask, chunks={"depth": 3}, bathymetry="0.5 km")
    assert found.temp.chunksizes["depth"] == (3, 3, 2)
    found.to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as stored:
        same(stored, reference.where(mask & (GRID.depth <= 500)))
        same(mapped(ocean(), covariance=stored, modes=None), reference)
        assert stored.objmap.covariance() == stored.objmap.covariance("temp_mode_1")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_times_are_mapped_if_the_target_has_them_and_else_batched(calendar):
    time = xr.date_range("2020-01-01", periods=3, freq="10D", calendar=calendar)
    ds = xr.concat(
        [ocean().assign(temp=ocean().temp.copy(data=ocean(seed=k).temp)) for k in range(3)], "time"
    )
    ds = ds.assign_coords(time=time)
    same(
        mapped(ds, modes="all"),
        ds.objmap.interpolate(GRID, covariance=MODEL, batch=["time", "depth"]),
        atol=1e-5,
    )
    model = om.Markov(1.0, {"horizontal": "60 km", "time": "15 days"}) + om.Noise(0.05)
    grid = om.grid(lon=GRID.lon, lat=GRID.lat, depth=DEPTH, time=time[1:].values)
    same(
        mapped(ds, grid, covariance=model, modes="all"),
        ds.objmap.interpolate(grid, covariance=model, batch="depth"),
        1e-5,
    )
    cut = ds.where((ds.lon < 2.5) | (ds.depth < 600))
    assert rms(mapped(cut).temp - mapped(ds).temp) < 0.05


def test_a_label_batches_short_casts():
    ds = ocean(60).assign(cruise=("cast", np.arange(60) % 2))
    ds["temp"] = ds.temp + 3 * ds.cruise
    found = mapped(
        table(ds.assign(temp=ds.temp.where((ds.lon < 2.5) | (ds.depth < 600)))), batch="cruise", modes=5
    )
    assert found.temp.dims == ("cruise", "depth", "lat", "lon")
    assert (
        rms(
            found.temp - ds.objmap.interpolate(GRID, "temp", covariance=MODEL, batch=["cruise", "depth"]).temp
        )
        < 0.05
    )


@pytest.mark.filterwarnings("ignore:The noise of")
def test_fitted_modes_predict_withheld_casts_with_honest_errors():
    ds = ocean(200)
    train, test = ds.isel(cast=slice(120)), ds.isel(cast=slice(120, None))
    found = train.objmap.interpolate_profiles(
        at_casts(test), covariance=om.Markov(), include_noise=True
    ).compute()
    assert rms(found.temp - test.temp) < 0.15 * rms(test.temp - train.temp.mean("cast"))
    assert 0.75 < rms((found.temp - test.temp) / found.temp_error) < 1.3


def test_too_few_casts_suggest_a_rossby_radius_that_works():
    with pytest.raises(om.ObjmapError, match=r"6 casts.*om.rossby_radius\(41, '2.5 m/s'\)"):
        mapped(ocean(6), covariance=None)
    found = mapped(
        ocean(6), covariance=om.Markov(length=om.rossby_radius(41, "2.5 m/s")) + om.Noise(ratio=0.1)
    )
    variance = ocean(6).objmap.vertical_modes().eigenvalue[1].item()
    assert found.objmap.covariance("temp_mode_2").signal_variance == pytest.approx(variance / 1.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 9}, "30 casts on 8 levels have at most 8"),
        ({"fill": "zero"}, "fill="),
        ({"covariance": [MODEL] * 3}, "lists 3 models"),
        ({"covariance": "Markov"}, "covariance= takes"),
        ({"covariance": om.Markov(1.0, {"horizontal": "9 km", "z": "9 m"})}, "length along z"),
        ({"covariance": MODEL + om.Noise(error="e")}, "single samples"),
        ({"grid": om.grid(lon=1, lat=41, depth=[2000, 3000])}, "not extrapolated"),
        ({"grid": "temp"}, "needs a target"),
        ({"bathymetry": (FLOOR + 200).assign_attrs(positive="up")}, "whole target is land"),
        ({"bathymetry": [1, 2]}, "bathymetry= takes"),
        ({"outputs": ("variance",)}, "outputs="),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(om.ObjmapError, match=message):
        mapped(ocean(), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(depth=0), "one depth"),
        (lambda ds: ds.isel(depth=0, drop=True), "no depth"),
        (lambda ds: ds.isel(cast=[0]), "one cast"),
        (lambda ds: ds.assign(salt=ds.temp), "Name one"),
    ],
)
def test_data_that_are_no_profiles_are_refused(change, message):
    with pytest.raises(om.ObjmapError, match=message):
        change(ocean()).objmap.vertical_modes()


@pytest.mark.parametrize("upwards", [False, True])
def test_the_figure_draws_the_modes_with_the_surface_at_the_top(upwards):
    import matplotlib.pyplot as plt

    ds = FORMS["heights"](ocean()) if upwards else ocean()
    found = ds.objmap.vertical_modes()
    for source in (ds, found):
        mean, shapes, _ = source.objmap.plot.modes().axes
        assert mean.yaxis_inverted() == shapes.yaxis_inverted() != upwards
        np.testing.assert_allclose(shapes.lines[2].get_xdata(), found.eof.sortby("depth")[1])
        plt.close()
