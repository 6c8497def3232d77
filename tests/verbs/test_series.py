"""`average(dim=)` and `om.Integral`, against one dense solve."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.special import erf

import xr_objmap as om

LENGTHS = np.array([40.0, 150.0])
MODEL = om.Gaussian(2.0, {"x": "40 km", "z": "150 m"}) + om.Noise(0.1)
OPTIONS = {"covariance": MODEL, "mean": "constant"}
GRID = om.grid(x=("0 km", "100 km", "10 km"), depth=(0, 700, 50))
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0, [100, 800], (60, 2))
VALUES = RANDOM.normal(5, 1, 60)
SECTION = xr.Dataset(
    {"t": ("obs", VALUES, {"units": "degC"})},
    {"x": ("obs", POINTS[:, 0], {"units": "km"}), "depth": ("obs", POINTS[:, 1], {"units": "m"})},
)


def kernel(a, b):
    return 2.0 * np.exp(-np.square((a[:, None] - b) / LENGTHS).sum(axis=-1))


def kriged(cross, prior, total):
    """A functional's estimate and error, given its covariances and what it makes of a constant."""
    system = np.ones((61, 61)) - np.diag([0] * 60 + [1])
    system[:60, :60] = kernel(POINTS, POINTS) + 0.1 * np.eye(60)
    right = np.append(cross, total)
    gain = np.linalg.solve(system, right)
    return gain[:60] @ VALUES, np.sqrt(prior - gain @ right)


def layer(axis, low, high):
    """Closed forms of the Gaussian's integral: once toward each observation, and twice."""
    length = LENGTHS[axis]
    once = length * np.sqrt(np.pi) / 2 * np.diff(erf(([low, high] - POINTS[:, [axis]]) / length))[:, 0]
    width = (high - low) / length
    return once, length**2 * (np.sqrt(np.pi) * width * erf(width) + np.exp(-(width**2)) - 1)


def derived(operator, ds=SECTION, grid=GRID, **options):
    return ds.objmap.interpolate(grid, derive={"q": operator}, **{**OPTIONS, **options})


@pytest.mark.parametrize(("dim", "kept"), [("x", "depth"), ("depth", "x")])
def test_a_series_has_the_errors_of_the_full_posterior(dim, kept):
    weights = (1 + GRID.x / 50 + GRID.depth / 300).drop_attrs()
    mask = GRID.depth < 100 + 5 * GRID.x
    found = SECTION.objmap.average(GRID, dim=dim, **OPTIONS, weights=weights, mask=mask, tolerance=0)
    found = found.compute()
    assert found.t.dims == (kept,)
    for value in GRID[kept].values:
        cells = weights.where(mask).sel({kept: value}).dropna(dim)
        if not cells.size:
            assert found.sel({kept: value}).to_dataarray().isnull().all()
            continue
        nodes = np.column_stack(np.broadcast_arrays(cells.x.values, cells.depth.values))
        w = cells.values / cells.values.sum()
        expected = kriged(kernel(POINTS, nodes) @ w, w @ kernel(nodes, nodes) @ w, 1.0)
        np.testing.assert_allclose(found.sel({kept: value}).to_dataarray(), expected, rtol=1e-6)


def test_a_series_of_batched_chunks_is_lazy(monkeypatch):
    monkeypatch.setattr("xr_objmap.analysis.sums._CELLS", 50)
    runs = xr.concat([SECTION, SECTION * 2, SECTION.where(SECTION.x < 60)], "run").chunk(obs=25)
    found = runs.objmap.average(GRID, dim="x", **OPTIONS, batch="run")
    assert found.t.dims == ("run", "depth")
    assert len(found.t.chunksizes["depth"]) > 1
    for run in range(3):
        one = runs.isel(run=run).compute().objmap.average(GRID.isel(depth=13), **OPTIONS)
        np.testing.assert_allclose(
            found.isel(run=run, depth=13).to_dataarray(), one.to_dataarray(), rtol=1e-4
        )
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        SECTION.objmap.average(GRID, dim="x", **OPTIONS, derive={"q": om.Integral(z=(0, 700))})


def test_an_integral_is_that_of_the_closed_form():
    found = derived(om.Integral(z=(30, 620)), tolerance=0).compute()
    assert (found.q.dims, found.q.units, found.t.ndim) == (("x",), "K m", 2)
    once, twice = layer(1, 30, 620)
    for x in GRID.x.values:
        expected = kriged(2.0 * once * np.exp(-(((POINTS[:, 0] - x) / 40) ** 2)), 2.0 * twice, 590)
        np.testing.assert_allclose([found.q.sel(x=x), found.q_error.sel(x=x)], expected, rtol=1e-4)


def test_a_transport_is_that_of_the_closed_form():
    flow = SECTION.assign(t=SECTION.t.assign_attrs(units="m s-1"))
    found = derived(om.Integral(x=(10, "80000 m"), z=(0, 700)), flow, tolerance=0)
    (across, across_twice), (down, down_twice) = layer(0, 10, 80), layer(1, 0, 700)
    expected = kriged(2.0 * across * down, 2.0 * across_twice * down_twice, 70 * 700)
    np.testing.assert_allclose([found.q, found.q_error], 1000 * np.array(expected), rtol=1e-3)
    assert found.q.units == "m3 s-1"


def test_limits_in_any_order_sign_and_unit_give_one_answer():
    heights = GRID.drop_vars("depth").assign_coords(
        z=("z", -GRID.depth.values / 1e3, {"units": "km", "positive": "up"})
    )
    expected = derived(om.Integral(z=(0, 700))).q.values
    for operator, grid in [
        (om.Integral(z=(700, 0)), GRID),
        (om.Integral(z=(0, "0.7 km")), GRID.isel(depth=1)),
        (om.Integral(z=(0, -0.7)), heights),
        (om.Integral(z=(0, "700 m")), heights),
        (om.Integral(z=(0, 900)) - om.Integral(z=(700, 900)), GRID),
    ]:
        np.testing.assert_allclose(derived(operator, grid=grid).q, expected, rtol=2e-4)


def test_masked_cells_add_nothing_and_a_background_is_integrated():
    mask = (GRID.depth <= 300) & (GRID.x > 0)
    found = derived(om.Integral(z=(0, 700)), mask=mask)
    np.testing.assert_allclose(found.q[1:], derived(om.Integral(z=(0, 325))).q[1:], rtol=2e-4)
    assert np.isnan(found.q[0])
    wide = om.grid(x=GRID.x, depth=(0, 800, 100))
    background = (wide.depth / 100 + 0 * wide.x).drop_attrs(deep=False)
    found = derived(om.Integral(z=(0, 700)) * "2 J m-3 K-1", mean=background, outputs="background")
    np.testing.assert_allclose(found.q_background, 700**2 / 100)
    assert found.q.units == "J m-2"


def test_the_mean_of_an_integral_agrees_with_draws():
    grid = om.grid(x=GRID.x, depth=(0, 700, 25))
    found = SECTION.objmap.average(grid, **OPTIONS, derive={"q": om.Integral(z=(0, 700))})
    draws = SECTION.objmap.simulate(grid, n=200, seed=0, **OPTIONS).t.integrate("depth").mean("x").values
    assert abs(draws.mean() - found.q) < 0.25 * found.q_error
    assert draws.std() == pytest.approx(found.q_error.item(), rel=0.15)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_integrals_of_a_constant_on_the_sphere_and_in_time(calendar):
    time = xr.date_range("2020-01-01", periods=3, freq="10D", calendar=calendar)
    coords = {"lon": ("obs", [179.0, -178, 180]), "lat": ("obs", [59.0, 60, 61]), "time": ("obs", time)}
    ds = xr.Dataset({"t": ("obs", np.ones(3), {"units": "1"})}, coords)
    grid = om.grid(lon=(178, 184, 2), lat=[0.0, 60.0], time=time.values)
    options = {
        "covariance": om.Markov(1.0, {"horizontal": "90 km", "time": "9 days"}) + om.Noise(0.1),
        "mean": 1,
    }
    zonal = derived(om.Integral(x=(179, 182)), ds, grid, **options).q.isel(time=0)
    np.testing.assert_allclose(zonal, 3 * 111195 * np.array([1, 0.5]), rtol=1e-3)
    np.testing.assert_allclose(
        derived(om.Integral(time=("2020-01-03", "2020-01-13")), ds, grid, **options).q, 864000
    )
    track = om.track((179, 59), (-178, 61), spacing="20 km", time=time.values)
    np.testing.assert_allclose(derived(om.Integral(x=(0, 200)), ds, track, **options).q, 2e5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: om.Integral(depth=(0, 1)), "takes limits along"),
        (lambda: om.Integral(z=700), "two limits"),
        (lambda: derived(om.Integral(z=(5, 5))), "must differ"),
        (lambda: derived(om.Integral(z=(900, 1000))), "outside the target"),
        (lambda: derived(om.Integral(y=(0, 1))), "target lacks"),
        (lambda: derived(om.Integral(z=(0, "3 s"))), "cannot be converted"),
        (lambda: derived(om.Integral(z=(0, 9)) + om.Derivative("x")), "different dimensions"),
        (lambda: derived(om.Integral(z=(0, 9)), grid=SECTION), "dimension of its own"),
        (lambda: SECTION.objmap.average(GRID, dim="lon", **OPTIONS), "dim= takes"),
        (
            lambda: xr.concat([SECTION] * 2, "run").objmap.average(GRID, dim="run", **OPTIONS, batch="run"),
            "one slice at a time",
        ),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(om.ObjmapError, match=message):
        call()
