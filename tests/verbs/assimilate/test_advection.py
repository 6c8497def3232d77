"""Advection against closed forms, and twin experiments."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, ndimage

import xr_objmap as om

KM_PER_DEGREE = 111.19508


def free(grid, dynamics, mean=0.0, covariance=None, model_error=None, **more):
    """A run whose one observation is too noisy to matter."""
    obs = xr.Dataset(
        {"h": ("obs", [0.0])}, {k: ("obs", v.values.ravel()[-1:], v.attrs) for k, v in grid.coords.items()}
    )
    signal = covariance or om.Gaussian(0.0, "100 km" if "lon" in grid.coords else 1.0)
    more = more if covariance else {"method": "representer", "outputs": (), **more}
    return obs.objmap.assimilate(
        grid,
        "h",
        covariance=signal + om.Noise(1e30),
        mean=mean,
        dynamics=dynamics,
        model_error=model_error,
        **more,
    ).compute()


@pytest.mark.parametrize("outputs", [1, 7, 200])
def test_a_feature_keeps_its_shape_at_any_output_step(outputs):
    grid = om.grid(x=(0, 120, 1), time=np.linspace(0, 50, outputs + 1))
    out = free(grid, om.Advection(1.37), np.exp(-(((grid.x - 20) / 5) ** 2)))
    np.testing.assert_allclose(out.h[-1], np.exp(-(((grid.x - 20 - 68.5) / 5) ** 2)), atol=0.012)


@pytest.mark.parametrize("x", [np.linspace(100, 0, 151), 100 * np.linspace(0.2, 1, 151) ** 1.5])
def test_diffusion_damping_forcing_and_inflow(x):
    grid, speed, t = om.grid(x=x, time=[0.0, 20.0]), -1.5, 20.0
    dynamics = om.Advection(speed, diffusivity=0.4, damping=25, forcing=0.08, boundary=2.0)
    out = free(grid, dynamics, 2 + np.exp(-(((grid.x - 70) / 4) ** 2)))
    width2 = 16 + 4 * 0.4 * t
    expected = 2 + np.exp(-t / 25) * 4 / np.sqrt(width2) * np.exp(-((x - 70 - speed * t) ** 2) / width2)
    np.testing.assert_allclose(out.h[-1], expected, atol=2e-3)


def test_inflow_carries_the_boundarys_history():
    grid, time = om.grid(x=(0, 50, 0.5), time=[0.0, 30.0]), np.arange(0, 30.1, 0.25)
    out = free(grid, om.Advection(2.0, boundary=xr.DataArray(np.sin(time / 3), {"time": time})))
    np.testing.assert_allclose(out.h[-1], np.sin((30 - grid.x / 2) / 3), atol=3e-3)


def test_a_gridded_velocity_that_changes_turns_a_feature():
    grid = om.grid(x=(-30, 30, 1), y=(-24, 24, 1), time=[0.0, 10.0])
    coarse = om.grid(x=(-40, 40, 10), y=(40, -40, -10), time=(0, 10, 5))
    rate = coarse.time * np.pi / 100  # a quarter turn in all
    flow = xr.Dataset({"u": -rate * coarse.y + 0 * coarse.x, "v": rate * coarse.x + 0 * coarse.y})
    out = free(grid, om.Advection(flow), np.exp(-((grid.x - 12) ** 2 + grid.y**2) / 25))
    np.testing.assert_allclose(out.h[-1], np.exp(-((grid.y - 12) ** 2 + grid.x**2) / 25), atol=5e-3)


def test_a_curvilinear_grid():
    i, j = xr.broadcast(xr.DataArray(np.arange(50.0), dims="i"), xr.DataArray(np.arange(40.0), dims="j"))
    grid = om.grid(time=[0.0, 8.0]).assign_coords(x=0.8 * i - 0.6 * j, y=0.6 * i + 0.8 * j)
    start = np.exp(-((grid.x - 2) ** 2 + (grid.y - 18) ** 2) / 12)
    out = free(grid, om.Advection((0.5, 1.5)), start)
    np.testing.assert_allclose(out.h[-1], np.exp(-((grid.x - 6) ** 2 + (grid.y - 30) ** 2) / 12), atol=5e-3)


@pytest.mark.parametrize("lon", [(0, 357, 3), (-180, 180, 3)])
def test_a_feature_goes_round_the_globe(lon):
    grid = om.grid(lon=lon, lat=(40, 70, 3), time=["2020-01-01", "2020-01-31"])
    eastward = (10 * KM_PER_DEGREE * np.cos(np.radians(grid.lat))).assign_attrs(units="km/day")

    def bump(centre):
        return np.exp(-((grid.lat - 55) ** 2) / 50 - ((grid.lon - centre + 180) % 360 - 180) ** 2 / 300)

    out = free(grid, om.Advection({"x": eastward}), bump(170).drop_attrs(deep=False))
    np.testing.assert_allclose(out.h[-1], bump(110), atol=5e-3)


def test_diffusion_on_the_sphere_damps_a_harmonic_at_its_rate():
    grid = om.grid(lon=(0, 354, 6), lat=(-87, 87, 6), time=["2020-01-01", "2020-01-11"])
    harmonic = (np.cos(np.radians(grid.lat)) * np.cos(np.radians(grid.lon))).drop_attrs(deep=False)
    out = free(grid, om.Advection((0, 0), diffusivity="1e7 m2/s"), harmonic)
    np.testing.assert_allclose(out.h[-1], harmonic * np.exp(-2e7 * 864e3 / 6371008.8**2), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_rough_current_among_islands_amplifies_nothing(seed):
    rng, grid = np.random.default_rng(seed), om.grid(x=(0, 19, 1), y=(0, 17, 1), time=[0.0, 600.0])
    smooth = ndimage.gaussian_filter(rng.normal(size=(4, 18, 20)), (0, 1, 1))
    u, v, depth, start = (xr.DataArray(part, {"y": grid.y, "x": grid.x}) for part in smooth)
    sea = (depth > -0.35) | (grid.x > 17)
    out = free(grid, om.Advection((u, v), step=0.5), start, mask=sea)
    assert abs(out.h[-1]).max() < 1.2 * abs(start).max()


def test_nothing_crosses_land():
    grid = om.grid(x=(0, 30, 1), y=(0, 10, 1), time=[0.0, 40.0])
    out = free(grid, om.Advection((3.3, 0.4), diffusivity=0.5), 1.0 * (grid.x < 15), mask=grid.x != 15)
    np.testing.assert_allclose(out.h.isel(time=1, y=5), [1] * 15 + [np.nan] + [0] * 15, atol=1e-12)


@pytest.mark.parametrize("family", [om.Exponential, om.Markov, om.Gaussian])
def test_the_error_before_any_data_converges_to_the_analytic_one(family):
    misses = []
    for cells in (25, 50, 100):
        grid = om.grid(x=np.linspace(0, 10, cells + 1), time=[0.0, 4.0])
        dynamics = om.Advection(1.3, damping=6, boundary=0, boundary_error=family(0.5, {"time": 2.0}))
        out = free(grid, dynamics, 0, om.Gaussian(1.0, 1.5), om.ModelError(om.Markov(0.2, 1.0), per=1))
        age = np.minimum(grid.x / 1.3, 4)
        expected = np.where(age < 4, 0.5, 1.0) * np.exp(-age / 3) + 0.2 * 3 * (1 - np.exp(-age / 3))
        misses.append(float(abs(out.h_error[-1] ** 2 - expected).mean()))
    assert misses[2] < 0.65 * misses[1] < 0.65**2 * misses[0]
    assert misses[2] < 0.008


def test_a_coloured_error_is_integrated_along_the_path():
    grid = om.grid(x=(0, 20, 0.2), time=[0.0, 5.0])
    out = free(grid, om.Advection(1.1), 0, om.Gaussian(0.0, 1.0), om.ModelError(om.Gaussian(0.3, 2.0), 1, 3))

    def variance(age):
        return 0.6 * integrate.quad(lambda s: (age - s) * np.exp(-s / 3 - (0.55 * s) ** 2), 0, age)[0]

    np.testing.assert_allclose(
        out.h_error[-1] ** 2, [variance(min(x / 1.1, 5)) for x in grid.x.values], atol=0.03
    )


def twin(seed, count=600):
    """A frozen pattern plus a random walk in the moving frame, seen at any time and place."""
    rng, grid = np.random.default_rng(seed), om.grid(x=(0, 40, 0.5), time=(0, 30, 2))
    x = np.append(rng.uniform(0, 40, count), np.tile(grid.x[::8], 16))
    time = np.append(rng.integers(1, 121, count) / 4, np.repeat(grid.time, 11))
    start, entered = x - 1.2 * time, np.maximum(time - x / 1.2, 0)
    alike = np.exp(-(np.subtract.outer(start, start) ** 2) / 9)
    shared = (np.minimum.outer(time, time) - np.maximum.outer(entered, entered)).clip(min=0)
    carried = np.equal.outer(start < 0, start < 0)
    values, vectors = np.linalg.eigh(alike * (carried + 0.05 * shared))
    truth = vectors @ (np.sqrt(values.clip(min=0)) * rng.normal(size=len(x)))
    truth[np.abs(start) < 2] = (
        np.nan
    )  # the first inflow meets the initial state in a jump, which no grid holds
    columns = {"x": x[:count], "time": time[:count], "h": truth[:count] + rng.normal(0, 0.3, count)}
    return xr.Dataset({k: ("obs", v) for k, v in columns.items()}), grid, truth[count:].reshape(16, 11)


def on_twin(obs, grid, step=None, **more):
    return obs.objmap.assimilate(
        grid,
        covariance=om.Gaussian(1.0, 3.0) + om.Noise(std=0.3),
        mean=0,
        dynamics=om.Advection(1.2, boundary_error=om.Gaussian(1.0, {"time": 2.5}), step=step),
        model_error=om.ModelError(om.Gaussian(0.05, 3.0), per=1),
        **more,
    ).compute()


@pytest.mark.parametrize("method", ["filter", "smoother"])
@pytest.mark.slow
def test_errors_are_calibrated_and_innovations_white(method):
    scores, innovations = [], []
    for seed in range(4):
        obs, grid, truth = twin(seed)
        out = on_twin(obs, grid, method=method, outputs=("error", "innovation"))
        scores.append(((out.h[:, ::8] - truth) / out.h_error[:, ::8]).values)
        innovations.append(out.h_innovation.values)
        np.testing.assert_allclose(out.chi2, np.mean(innovations[-1] ** 2))
    white = np.concatenate(innovations)
    lagged = [np.mean(white[lag:] * white[:-lag]) for lag in range(1, 11)]
    assert abs(np.nanstd(scores) - 1) < 0.12
    assert abs(white.std() - 1) < 3 / np.sqrt(2 * len(white))
    assert np.abs(lagged).max() < 3.3 / np.sqrt(len(white))


def test_representers_equal_the_smoother_with_every_kind_of_error():
    rng, grid = np.random.default_rng(0), om.grid(x=(0, 9, 1), y=(0, 7, 1), time=(0, 2, 1))
    spans = {"x": 9, "y": 7, "time": 2, "h": 1}
    obs = xr.Dataset({name: ("obs", rng.uniform(0, span, 6)) for name, span in spans.items()})
    for timescale in (None, 2):
        smoothed, represented = (
            obs.objmap.assimilate(
                grid,
                covariance=om.Markov(1.0, 2.0) + om.Noise(0.1),
                dynamics=om.Advection(
                    (np.cos(grid.time), 0.4), diffusivity=0.1, forcing=0.1, boundary_error=0.5
                ),
                model_error=om.ModelError(om.Gaussian(0.1, 2.0), 1, timescale),
                mask=(grid.x != 4) | (grid.y != 3),
                method=method,
            ).compute()
            for method in ("smoother", "representer")
        )
        xr.testing.assert_allclose(smoothed, represented, rtol=0, atol=1e-9)


def test_results_hardly_depend_on_the_internal_step():
    obs, grid, _ = twin(0, 40)
    usual, fine = on_twin(obs, grid), on_twin(obs, grid, step=0.1)
    assert ((usual.h - fine.h) / fine.h_error).std() < 0.03
    assert abs(usual.h_error / fine.h_error - 1).where(abs(grid.x - 1.2 * grid.time) > 2).max() < 0.05


def test_observations_at_countless_times_follow_the_current_to_their_analysis():
    rng, grid = np.random.default_rng(1), om.grid(x=(0, 60, 0.5), time=[0.0, 4.0])
    x, time = rng.uniform(5, 55, 1400), rng.uniform(0, 4, 1400)
    obs = xr.Dataset({"h": ("obs", np.sin((x - 3 * time) / 2))}, {"x": ("obs", x), "time": ("obs", time)})
    out = obs.objmap.assimilate(
        grid,
        covariance=om.Gaussian(1.0, 4.0) + om.Noise(std=0.05),
        mean=0,
        dynamics=om.Advection(3.0, boundary_error=1.0),
        model_error=None,
        outputs=("innovation",),
    ).compute()
    inner = grid.x[30:-10]
    np.testing.assert_allclose(out.h[-1].sel(x=inner), np.sin((inner - 12) / 2), atol=0.012)
    assert out.h_innovation[700:].std() < 0.15  # a wave that had not been moved would leave 1.4
