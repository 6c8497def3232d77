"""Errors that observations have in common, and variables that are coupled."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import xr_objmap as om
from tests.verbs.dense import Waves, covariance, draw, plane, posterior


def tracks(count, each, size, random, field):
    """Two families of crossing tracks, each with an offset."""
    along, across = np.linspace(0, size, each), np.linspace(0, size, count // 2)
    lines = [
        np.column_stack([start + slope * (along - size / 2), along])
        for slope in (0.4, -0.4)
        for start in across
    ]
    points, label = np.concatenate(lines), np.repeat(np.arange(count), each)
    values = field(points) + random.normal(0, 0.5, count)[label] + random.normal(0, 0.1, len(points))
    return points, label, plane(points, h=values, track=("obs", [f"pass {i}" for i in label]))


@pytest.mark.parametrize("length", [None, 150])
def test_offsets_match_a_dense_solve(length):
    random = np.random.default_rng(0)
    points, label, ds = tracks(16, 50, 400, random, Waves(60.0, random))
    nodes = random.uniform(0, 400, (50, 2))
    model = om.Gaussian(1, 60) + om.Noise(0.01) + om.Noise(0.25, by="track", length=length)
    out = ds.objmap.interpolate(plane(nodes), "h", covariance=model, include_noise=True)

    def k(a, b):
        return covariance(a, b, om.Gaussian, 60)

    noise = 0.01 * np.eye(800) + 0.25 * (label[:, None] == label) * np.exp(
        -cdist(points, points) / (length or np.inf)
    )
    ones = np.ones((800, 1)), np.ones((50, 1))
    mean, error = posterior(k(points, points) + noise, k(points, nodes), k(nodes, nodes), ds.h.values, *ones)
    np.testing.assert_allclose(out.h, mean, atol=1e-7)
    np.testing.assert_allclose(out.h_error**2, np.diag(error) + 0.26, atol=1e-7)


def test_fitted_offsets_remove_the_stripes():
    random = np.random.default_rng(1)
    field = Waves(70.0, random)
    ds, nodes = tracks(30, 40, 500, random, field)[2], random.uniform(100, 400, (400, 2))
    fitted = ds.objmap.fit_covariance("h", om.Gaussian() + om.Noise(by="track"))
    _, offsets, white = fitted.objmap.covariance().terms
    assert [offsets.variance.m, white.variance.m] == pytest.approx([0.25, 0.01], rel=0.5)
    striped = ds.objmap.interpolate(plane(nodes), "h", covariance=om.Gaussian(1, 70) + om.Noise(0.26)).h
    clean = fitted.objmap.interpolate(plane(nodes)).h
    assert np.std(clean.values - field(nodes)) < 0.5 * np.std(striped.values - field(nodes))


@pytest.fixture(scope="module")
def metals():
    random = np.random.default_rng(2)
    points = random.uniform(0, 300, (280, 2))
    signal = np.kron([[4.0, -16.0], [-16.0, 100.0]], covariance(points, points, om.Markov, 15))
    a, b = draw(signal + np.kron(np.diag([0.2, 5.0]), np.eye(280)), random).reshape(2, -1)
    return plane(points, a=np.where(np.arange(280) % 2, a, np.nan), b=("obs", b + 50, {"units": "m"})), a


def test_a_coupling_is_fitted_stored_and_used(metals, tmp_path):
    ds, a = metals
    ds.objmap.fit_covariance(covariance=om.Markov(om.Cross(["a", "b"]))).to_netcdf(tmp_path / "fit.nc")
    fitted = xr.load_dataset(tmp_path / "fit.nc")
    signal, *noise = fitted.objmap.covariance().terms
    matrix = signal.variance.matrix
    assert matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) == pytest.approx(-0.8, abs=0.12)
    np.testing.assert_allclose(np.diag(matrix), [4, 100], rtol=0.5)
    assert [str(term.variance.units) for term in noise] == ["kelvin ** 2", "meter ** 2"]
    target = ds.isel(obs=slice(0, None, 2))
    together = fitted.objmap.interpolate(target, "a")
    alone = ds.objmap.interpolate(target, "a", covariance=om.Markov(4, 15) + om.Noise(0.2))
    assert set(together.data_vars) == {"a", "a_error"}
    assert np.std(together.a.values - a[::2]) < 0.9 * np.std(alone.a.values - a[::2])
    assert set(fitted.objmap.interpolate(target).data_vars) == {"a", "a_error", "b", "b_error"}


def test_variables_that_are_not_coupled_map_as_they_do_alone(metals):
    ds, grid = metals[0], om.grid(x=(0, 300, 30), y=(0, 300, 30))
    model = om.Markov(om.Cross(["a", "b"], [[4, 0], [0, 100]]), 15) + om.Noise(ratio=0.05)
    out = ds.objmap.interpolate(grid, covariance=model, mean="linear")
    for name, variance in (("a", 4), ("b", 100)):
        alone = ds.objmap.interpolate(
            grid, name, covariance=om.Markov(variance, 15) + om.Noise(ratio=0.05), mean="linear"
        )
        np.testing.assert_allclose(out[list(alone.data_vars)].to_dataarray(), alone.to_dataarray(), atol=1e-8)


def test_impossible_couplings_are_refused(metals):
    with pytest.raises(om.ObjmapError, match="positive semi-definite"):
        om.Cross(["a", "b"], [[1, 2], [2, 1]])
    with pytest.raises(om.ObjmapError, match="no variable 'c'"):
        metals[0].objmap.fit_covariance(covariance=om.Markov(om.Cross(["a", "c"])))
    with pytest.raises(om.ObjmapError, match="observed variables are 'a'"):
        metals[0].objmap.fit_covariance("a", om.Markov() + om.Noise(on="b"))


def test_offsets_in_tiles_come_with_a_warning_and_an_honest_error(monkeypatch):
    monkeypatch.setattr("xr_objmap.solvers.choice._most_iterative", lambda: 600)
    monkeypatch.setattr("xr_objmap.solvers.choice._fits", lambda count: False)
    random = np.random.default_rng(3)
    ds, grid = (
        tracks(16, 50, 900, random, Waves(60.0, random))[2],
        om.grid(x=(400, 500, 20), y=(400, 500, 20)),
    )
    model = om.Gaussian(1, 30) + om.Noise(0.01) + om.Noise(0.25, by="track")
    whole = ds.objmap.interpolate(grid, "h", covariance=model, tolerance=0).compute()
    with pytest.warns(om.ObjmapWarning, match="further than the tolerance"):
        tiled = ds.objmap.interpolate(grid, "h", covariance=model).compute()
    assert abs((tiled.h - whole.h) / whole.h_error).max() < 0.3
    np.testing.assert_allclose(tiled.h_error, whole.h_error, rtol=0.02)
