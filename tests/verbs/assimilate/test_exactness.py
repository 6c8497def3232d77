"""The filter, the smoother and representers against solves that share no code with them."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import xr_objmap as om

METHODS = ("filter", "smoother", "representer")
X, STEPS = np.arange(12.0), 8
INITIAL = 2.0 * np.exp(-(np.subtract.outer(X, X) ** 2) / 9)
GAINED = 0.3 * np.exp(-np.abs(np.subtract.outer(X, X)) / 2)
MATRIX = 0.6 * np.eye(12) + 0.4 * np.eye(12, k=-1) + np.random.default_rng(0).normal(0, 0.04, (12, 12))
COVARIANCE = om.Gaussian(2.0, 3.0) + om.Noise(error="sigma")


def table(**columns):
    return xr.Dataset({name: ("obs", np.asarray(values, dtype=float)) for name, values in columns.items()})


def scattered(seed, count=30, times=(1, 2, 3, 5, 6)):
    rng = np.random.default_rng(seed)
    return table(
        x=rng.uniform(0, 11, count),
        time=rng.choice(times, count),
        h=rng.normal(1, 1, count),
        sigma=rng.uniform(0.2, 0.6, count),
    )


def history(timescale):
    """The prior mean and covariance of every cell at every step: the field, and then any forcing error."""
    matrix, first, gained, mean = MATRIX, INITIAL, GAINED, np.sin(X)
    if timescale:
        rho, zero = np.exp(-1 / timescale), np.zeros((12, 12))
        matrix = np.block([[MATRIX, np.eye(12)], [zero, rho * np.eye(12)]])
        first, gained = linalg.block_diag(INITIAL, GAINED), linalg.block_diag(zero, (1 - rho**2) * GAINED)
        mean = np.append(mean, np.zeros(12))
    steps = range(STEPS + 1)
    spread = np.block([[(i >= j) * np.linalg.matrix_power(matrix, abs(i - j)) for j in steps] for i in steps])
    return spread[:, : len(mean)] @ mean, spread @ linalg.block_diag(first, *[gained] * STEPS) @ spread.T


def solved(obs, mean, prior):
    """The estimate and error as (step, entry), and the distribution of the data."""
    operator = np.zeros((obs.sizes["obs"], STEPS + 1, len(mean) // (STEPS + 1)))
    for row, x, time in zip(operator, obs.x.values, obs.time.values, strict=True):
        row[int(time), :12] = np.maximum(1 - np.abs(X - x), 0)
    operator = operator.reshape(len(operator), len(mean))
    total = operator @ prior @ operator.T + np.diag(obs.sigma.values**2)
    gain = np.linalg.solve(total, operator @ prior).T
    estimate = mean + gain @ (obs.h.values - operator @ mean)
    error = np.sqrt(np.diag(prior - gain @ operator @ prior))
    return estimate.reshape(STEPS + 1, -1), error.reshape(STEPS + 1, -1), operator @ mean, total


def run(obs, method, timescale=None, matrix=MATRIX, every=1, **more):
    return obs.objmap.assimilate(
        om.grid(x=X, time=(0, STEPS, every)),
        "h",
        covariance=COVARIANCE,
        mean=xr.DataArray(np.sin(X), {"x": X}),
        dynamics=om.LinearDynamics(matrix, 1),
        model_error=om.ModelError(om.Exponential(0.3, 2.0), per=1, timescale=timescale),
        method=method,
        **more,
    ).compute()


@pytest.mark.parametrize("timescale", [None, 2.5])
@pytest.mark.parametrize("method", METHODS)
def test_equals_a_dense_solve_in_space_and_time(method, timescale):
    obs, prior = scattered(1), history(timescale)
    estimate, error, expected, total = solved(obs, *prior)
    for step in range(STEPS + 1) if method == "filter" else ():
        so_far = solved(obs.isel(obs=obs.time.values <= step), *prior)
        estimate[step], error[step] = so_far[0][step], so_far[1][step]
    out = run(obs, method, timescale, outputs=("error", "skill", "background"))
    free, variance = (a.reshape(STEPS + 1, -1)[:, :12] for a in (prior[0], np.diag(prior[1])))
    np.testing.assert_allclose(out.h_background, free, atol=1e-10)
    np.testing.assert_allclose(out.h_skill, 1 - error[:, :12] ** 2 / variance, atol=1e-10)
    np.testing.assert_allclose(out.h, estimate[:, :12], atol=1e-10)
    np.testing.assert_allclose(out.h_error, error[:, :12], atol=1e-10)
    if timescale:
        np.testing.assert_allclose(out.h_forcing, estimate[:, 12:], atol=1e-10)
        np.testing.assert_allclose(out.h_forcing_error, error[:, 12:], atol=1e-10)
    misfit = obs.h.values - expected
    np.testing.assert_allclose(out.chi2, misfit @ np.linalg.solve(total, misfit) / 30, rtol=1e-10)
    np.testing.assert_allclose(out.log_likelihood, stats.multivariate_normal(expected, total).logpdf(obs.h))


def test_equals_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    sites, values = [2, 5, 9], np.random.default_rng(2).normal(size=(STEPS, 3))
    obs = xr.Dataset({"h": (("time", "x"), values), "sigma": 0.5}, {"time": np.arange(1.0, 9), "x": X[sites]})
    peer = kalman.KalmanFilter(12, 3)
    peer.x, peer.P, peer.F, peer.Q = np.sin(X), INITIAL, MATRIX, GAINED
    peer.H, peer.R = np.eye(12)[sites], 0.25 * np.eye(3)
    filtered = peer.batch_filter(values)[:2]
    for method, (mean, covariance) in {
        "filter": filtered,
        "smoother": peer.rts_smoother(*filtered)[:2],
    }.items():
        out = run(obs, method)
        np.testing.assert_allclose(out.h[1:], mean, atol=1e-9)
        np.testing.assert_allclose(out.h_error[1:] ** 2, np.einsum("tii->ti", covariance), atol=1e-9)


def test_the_smoother_equals_the_filter_from_the_last_datum_on_and_is_surer_before():
    filtered, smoothed = (run(scattered(3), method) for method in ("filter", "smoother"))
    xr.testing.assert_allclose(
        filtered.sel(time=slice(6, None)), smoothed.sel(time=slice(6, None)), rtol=1e-11
    )
    assert (smoothed.h_error[:6] < filtered.h_error[:6]).all()


@pytest.mark.parametrize("form", [sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("method", METHODS)
def test_any_form_of_the_matrix_and_fewer_outputs_give_the_same(method, form):
    expected = run(scattered(4), method, 2.5).isel(time=[0, 4, 8])
    xr.testing.assert_allclose(run(scattered(4), method, 2.5, form(MATRIX), every=4), expected, rtol=1e-9)


def test_only_the_filter_does_without_an_adjoint():
    operator = LinearOperator((12, 12), MATRIX.dot)
    xr.testing.assert_allclose(run(scattered(4), "filter", matrix=operator), run(scattered(4), "filter"))
    with pytest.raises(om.ObjmapError, match="rmatvec"):
        run(scattered(4), "smoother", matrix=operator)


def test_a_smoother_short_of_memory_makes_its_states_again():
    expected = run(scattered(5), "smoother")
    with dask.config.set({"objmap.memory-limit": "30 kB"}):
        xr.testing.assert_allclose(run(scattered(5), "smoother"), expected, rtol=1e-12)


def test_many_data_are_solved_in_batches_and_by_conjugate_gradients():
    obs = scattered(6, 1600, times=(2, 2, 2, 5))
    estimate, error, *_ = solved(obs, *history(None))
    np.testing.assert_allclose(run(obs, "representer", outputs=()).h, estimate, atol=1e-8)
    for method in ("smoother", "representer"):
        out = run(obs, method)
        np.testing.assert_allclose([out.h, out.h_error], [estimate, error], atol=1e-8)


@pytest.mark.parametrize("mean", [None, "linear", 3.0, "background"])
@pytest.mark.parametrize("method", METHODS)
def test_one_analysis_equals_interpolate_off_the_grid(method, mean):
    rng = np.random.default_rng(7)
    obs = table(lon=rng.uniform(177, 183, 40), lat=rng.uniform(50, 54, 40), h=rng.normal(3, 1, 40))
    obs = obs.assign_coords(time=np.datetime64("2020-01-01"))
    grid = om.grid(lon=(177, 183, 0.5), lat=(54, 50, -0.5), time=["2020-01-01"])
    shared = {
        "covariance": om.Markov(1.0, "60 km") + om.Noise(ratio=0.1),
        "mean": np.sin(grid.lat) + 0 * grid.lon if mean == "background" else mean,
        "include_noise": True,
        "outputs": ("error", "background"),
    }
    out = obs.objmap.assimilate(
        grid, "h", dynamics=om.Persistence(), model_error=None, method=method, **shared
    )
    expected = obs.objmap.interpolate(grid, "h", **shared)
    xr.testing.assert_allclose(out[list(expected)], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", ["smoother", "representer"])
def test_damped_persistence_equals_interpolate_in_space_and_time(method):
    """An Ornstein-Uhlenbeck field is separable, and an estimated mean is that of ordinary kriging."""
    rng = np.random.default_rng(8)
    obs = table(x=rng.choice(X, 40), time=rng.uniform(0, 9, 40), h=rng.normal(20, 1, 40))
    grid, signal = om.grid(x=X, time=[0, 1, 4.5, 9]), om.Markov(1.5, 2.0)
    out = obs.objmap.assimilate(
        grid,
        covariance=signal + om.Noise(0.2),
        dynamics=om.Persistence(4),
        model_error=om.ModelError(signal, per=2),
        method=method,
    )
    expected = obs.objmap.interpolate(
        grid, covariance=signal * om.Exponential(1, {"time": 4}) + om.Noise(0.2)
    )
    xr.testing.assert_allclose(out[["h", "h_error"]], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("timescale", [1e-3, 2.0, 1e4])
def test_a_coloured_error_grows_as_its_integral(timescale):
    time = np.array([0, 0.3, 5, 6])
    out = table(x=[0], time=[6], h=[0]).objmap.assimilate(
        om.grid(x=[0.0, 1.0], time=time),
        covariance=om.Gaussian(1.0, 1.0) + om.Noise(1e30),
        mean=0,
        dynamics=om.Persistence(),
        model_error=om.ModelError(om.Gaussian(0.8, 1.0), per=2, timescale=timescale),
    )
    expected = 1 + 2 * 0.8 / 4 * timescale * (time + timescale * np.expm1(-time / timescale))
    np.testing.assert_allclose(out.h_error.isel(x=0) ** 2, expected, rtol=1e-9)


def test_noise_free_data_and_unstable_dynamics_leave_the_covariance_sound():
    time = np.arange(300.0)
    obs = xr.Dataset({"h": (("time", "x"), np.ones((300, 4)))}, {"time": time, "x": X[::3]})
    matrix = 1.2 * np.roll(np.eye(12), 1, axis=0)
    out = obs.objmap.assimilate(
        om.grid(x=X, time=time),
        covariance=om.Gaussian(1.0, 3.0),
        mean=0,
        dynamics=om.LinearDynamics(matrix, 1),
        model_error=om.ModelError(om.Noise(0.1), per=1),
    ).compute()
    np.testing.assert_allclose(out.h[-1, ::3], 1.0, atol=1e-6)
    np.testing.assert_allclose(out.h_error[-1, :3] ** 2, [0, 0.1, 0.1 * 2.44], atol=1e-8)
