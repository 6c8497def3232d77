"""Cross-validation and validation against dense solves."""

from functools import cache

import numpy as np
import pandas as pd
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import xr_objmap as om

MODEL = om.Markov(2.0, 1.0) + om.Noise(0.2)
TERMS = {0: 0, "constant": 1, "linear": 3}


def markov(r):
    return (1 + r) * np.exp(-r)


def simulated(n, side, seed=0, shape=markov, noise=0.2, draws=None):
    random = np.random.default_rng(seed)
    points = random.uniform(0, side, (n, 2))
    matrix = 2 * shape(cdist(points, points)) + noise * np.eye(n)
    values = np.linalg.cholesky(matrix) @ random.normal(size=(n, draws or 1))
    h = (("obs", "draw"), values) if draws else ("obs", values[:, 0])
    return xr.Dataset({"h": h}, {"x": ("obs", points[:, 0]), "y": ("obs", points[:, 1])}), matrix


@cache
def large(count, case):
    side, shape, noise, _ = CASES[case]
    return simulated(count, side, shape=shape, noise=noise)[0]


def basis(ds, mean):
    return np.column_stack([np.ones(ds.x.size), ds.x, ds.y])[:, : TERMS[mean]]


def solved_again(matrix, terms, values, out):
    """The residuals of the rows `out` and their covariance, from the kriging equations of the rest."""
    rest, zeros = ~out, np.zeros((terms.shape[1],) * 2)
    left = np.block([[matrix[np.ix_(rest, rest)], terms[rest]], [terms[rest].T, zeros]])
    right = np.vstack([matrix[np.ix_(rest, out)], terms[out].T])
    weights = np.linalg.solve(left, right)
    return values[out] - weights[: rest.sum()].T @ values[rest], matrix[np.ix_(out, out)] - weights.T @ right


def assert_within_tolerance(found, exact):
    deviation = (found.predicted - exact.predicted) / exact.error
    assert np.sqrt((deviation**2).mean()) < 0.02
    assert abs(deviation).max() < 0.1
    assert abs(found.error / exact.error - 1).max() < 0.02
    # A fifth of the statistic's own standard deviation.
    assert abs(found.chi2 - exact.chi2) < 0.2 * np.sqrt(2 / exact.chi2.degrees_of_freedom)


@pytest.mark.parametrize("mean", TERMS)
@pytest.mark.parametrize("by", [None, "group"])
def test_leaving_out_equals_solving_again(mean, by):
    ds, matrix = simulated(60, 6)
    ds["group"] = "obs", np.random.default_rng(1).choice(list("aaaabbcdefghijklmn"), 60)
    found = ds.objmap.cross_validate("h", by=by, covariance=MODEL, mean=mean)
    labels = ds.group.values if by else np.arange(60)
    for label in np.unique(labels):
        residual, covariance = solved_again(matrix, basis(ds, mean), ds.h.values, out := labels == label)
        np.testing.assert_allclose(found.residual[out], residual, atol=1e-10)
        np.testing.assert_allclose(found.error[out] ** 2, np.diag(covariance), atol=1e-10)
    np.testing.assert_allclose(found.predicted + found.z * found.error, ds.h)
    white = np.linalg.solve(np.linalg.cholesky(matrix), np.column_stack([basis(ds, mean), ds.h]))
    squares = np.linalg.qr(white)[1][-1, -1] ** 2
    np.testing.assert_allclose(found.chi2, squares / (60 - TERMS[mean]))


@pytest.mark.parametrize("mean", TERMS)
def test_validation_equals_a_dense_solve(mean):
    ds, matrix = simulated(90, 6)
    out = np.arange(90) >= 50
    found = ds.isel(obs=~out).objmap.validate(ds.isel(obs=out), covariance=MODEL, mean=mean)
    residual, covariance = solved_again(matrix, basis(ds, mean), ds.h.values, out)
    error, squares = np.sqrt(np.diag(covariance)), residual @ np.linalg.solve(covariance, residual)
    np.testing.assert_allclose(found.residual, residual, atol=1e-10)
    np.testing.assert_allclose(found.error, error)
    np.testing.assert_allclose(found.chi2, squares / 40)
    np.testing.assert_allclose(found.p_value, 1 - abs(1 - 2 * stats.chi2.cdf(squares, 40)))
    np.testing.assert_allclose([found.rmse, found.bias], [np.sqrt(np.mean(residual**2)), residual.mean()])
    t = np.linspace(-15, 15, 30001)[:, None]
    integral = np.trapezoid((stats.norm.cdf(t / error) - (t >= residual)) ** 2, t[:, 0], axis=0)
    np.testing.assert_allclose(found.crps, integral.mean(), rtol=1e-3)


CASES = {
    "sparse": (30, markov, 0.2, MODEL),
    "dense": (4, markov, 0.2, MODEL),
    "smooth": (12, lambda r: np.exp(-r * r), 0.002, om.Gaussian(2.0, 1.0) + om.Noise(0.002)),
    "two scales": (
        20,
        lambda r: (markov(r) + np.exp(-r / 5)) / 2,
        0.2,
        om.Markov(1.0, 1.0) + om.Exponential(1.0, 5.0) + om.Noise(0.2),
    ),
}


@pytest.mark.parametrize(
    ("case", "by"),
    [
        *((case, None) for case in CASES),
        *(("sparse", by) for by in ("track", "block", "half")),
        ("dense", "track"),
        ("dense", "block"),
    ],
)
@pytest.mark.slow
def test_tiles_are_within_tolerance_of_one_solve(case, by):
    (side, *_, model), ds = CASES[case], large(1800 if by != "block" else 2800, case)
    ds = ds.assign(
        track=(ds.x + ds.y / 3) * 30 // side,
        block=ds.x * 4 // side + 4 * (ds.y * 4 // side),
        half=ds.x > side / 3,
    )
    found, exact = (
        ds.objmap.cross_validate("h", by=by, covariance=model, mean="linear", tolerance=t) for t in (0.02, 0)
    )
    assert_within_tolerance(found, exact)


@pytest.mark.parametrize("case", ["sparse", "dense"])
def test_tiled_validation_is_within_tolerance(case):
    ds = large(1800, case)
    known, withheld = ds.isel(obs=slice(1300)), ds.isel(obs=slice(1300, None))
    assert_within_tolerance(
        *(known.objmap.validate(withheld, covariance=MODEL, tolerance=t) for t in (0.02, 0))
    )


def test_the_right_model_passes_and_others_fail():
    ds, _ = simulated(400, 12, draws=150)

    def checks(draw, scale):
        one, model = ds.isel(draw=draw), om.Markov(2.0 * scale, 1.0) + om.Noise(0.2 * scale)
        withheld = one.isel(obs=slice(100)).objmap.validate(one.isel(obs=slice(100, None)), covariance=model)
        return one.objmap.cross_validate(covariance=model), withheld

    for results in zip(*(checks(draw, 1.0) for draw in range(60)), strict=True):
        assert stats.kstest([float(r.p_value) for r in results], "uniform").pvalue > 0.01
        for name, expected in (("coverage_68", 0.6827), ("coverage_95", 0.95)):
            shares = [float(r[name]) for r in results]
            assert abs(np.mean(shares) - expected) < 3 * stats.sem(shares)
    assert all(r.p_value < 0.001 for scale in (0.5, 2.0) for draw in range(3) for r in checks(draw, scale))


def stations():
    ds, _ = simulated(30, 5, draws=4)
    ds = ds.rename(obs="station", draw="time").assign_coords(time=pd.date_range("2020-01-01", periods=4))
    ds["h"] = ds.h.where(np.random.default_rng(0).random(ds.h.shape) > 0.2).T.assign_attrs(units="m")
    return ds.assign(h_std=0.1 + abs(ds.h) / 10)


def test_slices_are_checked_one_at_a_time():
    ds, model = stations(), MODEL + om.Noise(error="h_std")
    known, withheld = ds.isel(station=slice(20)), ds.isel(station=slice(20, None), time=[3, 1])
    whole, apart = (
        ds.objmap.cross_validate("h", covariance=model),
        known.objmap.validate(withheld, "h", covariance=model),
    )
    assert whole.z.dims == ("time", "station")
    np.testing.assert_array_equal(whole.z.isnull(), ds.h.isnull())
    for time in withheld.time.values:
        one = ds.sel(time=time).objmap.cross_validate("h", covariance=model)
        np.testing.assert_allclose(whole.z.sel(time=time), one.z)
        one = known.sel(time=time).objmap.validate(withheld.sel(time=time), "h", covariance=model)
        np.testing.assert_allclose(apart.z.sel(time=time), one.z)
    table = ds.stack(row=("time", "station")).reset_index("row")
    found = table.objmap.cross_validate("h", covariance=model, batch="time", by="station")
    np.testing.assert_allclose(found.z, whole.z.values.ravel())


def test_lazy_and_quantified_input_and_other_units():
    ds = stations()[["h"]]
    plain = ds.objmap.cross_validate(covariance=MODEL)
    np.testing.assert_allclose(ds.chunk(time=1, station=9).objmap.cross_validate(covariance=MODEL).z, plain.z)
    quantified = ds.pint.quantify().objmap.cross_validate(covariance=MODEL)
    np.testing.assert_allclose(quantified.rmse.pint.to("cm").pint.magnitude, 100 * plain.rmse)
    known, withheld = ds.isel(station=slice(20)), ds.isel(station=slice(20, None))
    centimetres = withheld.assign(h=(100 * withheld.h).assign_attrs(units="cm"))
    one, other = (known.objmap.validate(w, covariance=MODEL) for w in (withheld, centimetres))
    np.testing.assert_allclose(other.predicted, 100 * one.predicted)
    np.testing.assert_allclose(other.z, one.z)


def test_a_background_is_part_of_the_prediction():
    ds, _ = simulated(50, 5)
    slope = xr.DataArray([0.0, 50.0], {"x": [0.0, 5.0]})
    tilted = ds.assign(h=ds.h + 10 * ds.x)
    found, flat = (
        d.isel(obs=slice(30)).objmap.validate(d.isel(obs=slice(30, None)), covariance=MODEL, mean=mean)
        for d, mean in ((tilted, slope), (ds, 0))
    )
    np.testing.assert_allclose(found.predicted - 10 * found.x, flat.predicted, atol=1e-9)


def test_names_do_not_collide(tmp_path):
    profile = xr.Dataset({"a": ("z", [1.0, 2, 4]), "b": ("z", [0.0, 1, 0])}, {"z": [0.0, 1, 2]})
    assert profile.objmap.cross_validate("a", covariance=MODEL).z.dims == ("z_coordinate",)
    both = profile.objmap.cross_validate(covariance=MODEL)
    assert {"a_rmse", "b_z"} <= set(both.data_vars)
    both.to_netcdf(tmp_path / "check.nc")


def test_bad_input_is_refused():
    ds = stations().assign(cruise=("station", ["a"] * 30))
    for by, message in (
        ("float", "no variable 'float' for by="),
        ("cruise", "one group"),
        ("time", "one at a time"),
    ):
        with pytest.raises(om.ObjmapError, match=message):
            ds.objmap.cross_validate("h", by=by, covariance=MODEL)
    for withheld, message in (
        ("h", "takes a Dataset"),
        (ds.drop_vars("h"), "in the withheld"),
        (ds.drop_vars("y"), "no axis like 'y'"),
    ):
        with pytest.raises(om.ObjmapError, match=message):
            ds.objmap.validate(withheld, "h", covariance=MODEL)
    ds["h"][0, 1:] = np.nan
    ds["h"][0, 0] = 1.0
    with pytest.warns(om.ObjmapWarning, match="1 observations of 'h' cannot be predicted"):
        assert np.isfinite(ds.objmap.cross_validate("h", covariance=MODEL).rmse)
