"""Variances and lengths that vary in space, and transformed fields."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xr_objmap as om
from tests.verbs.dense import CORRELATIONS, KM, covariance, draw, globe, plane, posterior


def paciorek(a, b, std, length):
    mean = (length(a)[:, None] ** 2 + length(b) ** 2) / 2
    r = cdist(a, b) / np.sqrt(mean)
    return np.outer(std(a) * length(a), std(b) * length(b)) / mean * CORRELATIONS[om.Markov](r)


@pytest.mark.parametrize(("count", "tolerance"), [(80, 1e-8), (1200, 0.02)])
def test_given_fields_match_a_dense_solve(count, tolerance):
    random = np.random.default_rng(0)
    a, b = random.uniform(0, 600, (count, 2)), random.uniform(0, 600, (300, 2))
    x, y = (xr.DataArray([0.0, 600.0], {axis: (axis, [0.0, 600.0], KM)}) for axis in "xy")
    model = om.Markov(
        (1 + x / 100).assign_attrs(units="K2"), (5e3 + 40 * y).assign_attrs(units="m")
    ) + om.Noise(0.1)

    def k(p, q):
        return paciorek(p, q, lambda p: np.sqrt(1 + p[:, 0] / 100), lambda p: 5 + p[:, 1] / 25)

    values = draw(k(a, a) + 0.1 * np.eye(count), random)
    out = (
        plane(a, t=values)
        .objmap.interpolate(plane(b), covariance=model, mean=0, outputs=("error", "skill"))
        .compute()
    )
    mean, error = posterior(k(a, a) + 0.1 * np.eye(count), k(a, b), k(b, b), values)
    assert np.sqrt(np.mean((out.t.values - mean) ** 2 / np.diag(error))) < tolerance
    np.testing.assert_allclose(out.t_error, np.sqrt(np.diag(error)), rtol=tolerance)
    np.testing.assert_allclose(out.t_skill, 1 - np.diag(error) / np.diag(k(b, b)), atol=2 * tolerance)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize("split", [False, True])
def test_a_rossby_radius_gives_a_valid_covariance_and_slopes_on_the_sphere(split):
    random = np.random.default_rng(1)
    radius = om.rossby_radius(om.grid(lat=(-89, 89, 1)).lat, 20.0)
    lon, lat = random.uniform(0, 30, 40), random.uniform(-5, 40, 40)
    ds = globe(lon, lat, h=(("case", "obs"), np.eye(40)))
    model = om.Markov(1.0, {"x": radius, "y": "300 km"} if split else radius) + om.Noise(1.0)
    smoother = ds.objmap.interpolate(ds[["lon", "lat"]], covariance=model, mean=0).h.values
    np.testing.assert_allclose(smoother, smoother.T, atol=1e-12)
    matrix = np.linalg.inv(np.eye(40) - smoother) - np.eye(40)
    np.testing.assert_allclose(np.diag(matrix), 1, atol=1e-10)
    assert np.linalg.eigvalsh(matrix).min() > 0
    line = om.grid(lon=15.0, lat=[20.499, 20.5, 20.501])
    out = ds.objmap.interpolate(line, covariance=model, mean=0, derive={"d": om.Derivative("y")})
    np.testing.assert_allclose(out.d[:, 1] * 111195.08, out.h.differentiate("lat")[:, 1], atol=1e-6)


def test_spherical_cannot_have_a_varying_length():
    length = xr.DataArray([1.0, 2.0], {"x": [0.0, 1.0]})
    ds = plane(np.array([[0.0], [1.0]]), t=[1.0, 2.0])
    with pytest.raises(om.ObjmapError, match="Spherical"):
        ds.objmap.interpolate(ds, covariance=om.Spherical(1.0, length))
    with pytest.raises(om.ObjmapError, match="must be positive"):
        om.Markov(length - 1)


@pytest.mark.slow
def test_a_local_fit_is_calibrated_where_one_covariance_is_not(tmp_path):
    random = np.random.default_rng(2)
    points = random.uniform(0, [1500, 500], (3000, 2))
    rise = lambda p: p[:, 0] / 1500  # noqa: E731
    truth = draw(paciorek(points, points, lambda p: 0.5 * 4 ** rise(p), lambda p: 60 / 3 ** rise(p)), random)
    ds, target = plane(points[:1500], t=truth[:1500] + random.normal(0, 0.05, 1500)), plane(points[1500:])
    ds.objmap.fit_covariance("t", om.Markov(), local="300 km").to_netcdf(tmp_path / "fit.nc")

    def coverage(fitted):
        out = fitted.objmap.interpolate(target).compute()
        inside = abs(out.t.values - truth[1500:]) < out.t_error.values
        return np.array([inside[target.x < 500].mean(), inside[target.x > 1000].mean()])

    local = xr.load_dataset(tmp_path / "fit.nc")
    assert np.abs(coverage(local) - 0.683).max() < 0.07
    assert np.abs(coverage(ds.objmap.fit_covariance("t", om.Markov())) - 0.683).min() > 0.15
    assert local.objmap.covariance().terms[0].length.units == "km"


def test_a_log_field_is_the_exponential_of_the_map_of_logs():
    random = np.random.default_rng(3)
    points = random.uniform(0, 100, (60, 2))
    ds = plane(points, units="mg m-3", chl=np.exp(draw(covariance(points, points, length=20), random)))
    grid, model = om.grid(x=(0, 100, 20), y=(0, 100, 20)), om.Markov(1.0, 20) + om.Noise(0.05)
    out = ds.objmap.fit_covariance(om.Field("chl", transform="log"), model).objmap.interpolate(grid, "chl")
    logs = plane(points, chl=np.log(ds.chl.values)).objmap.interpolate(grid, covariance=model)
    for suffix, sign in (("", 0), ("_lower", -1), ("_upper", 1)):
        np.testing.assert_allclose(out[f"chl{suffix}"], np.exp(logs.chl + sign * logs.chl_error), rtol=1e-10)
        assert out[f"chl{suffix}"].units == "mg m-3"
    with pytest.raises(om.ObjmapError, match=r"positive values, but \d+ of 'chl'"):
        (ds - 1).objmap.interpolate(grid, om.Field("chl", transform="log"))


def test_normal_scores_give_calibrated_bounds_at_a_front():
    random = np.random.default_rng(4)
    points = random.uniform(0, 400, (1400, 2))
    latent = draw(covariance(points, points, length=15), random)
    truth = 15 + 5 * np.tanh(4 * latent) + 0.3 * latent
    out = (
        plane(points[:400], t=truth[:400])
        .objmap.interpolate(
            plane(points[400:]),
            om.Field("t", transform="normal_score"),
            covariance=om.Markov(1, 15) + om.Noise(0.003),
        )
        .compute()
    )
    assert np.mean((out.t_lower <= truth[400:]) & (truth[400:] <= out.t_upper)) == pytest.approx(
        0.68, abs=0.06
    )
    assert truth.min() <= out.t_lower.min() and out.t_upper.max() <= truth.max()
