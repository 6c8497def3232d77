"""Weighted means over a target."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.dense import covariance, globe, plane, posterior
from xr_objmap.solvers import choice


@pytest.mark.parametrize("family", [om.Exponential, om.Gaussian])
@pytest.mark.parametrize(("tolerance", "direct"), [(0, 6000), (0.02, 6000), (0.02, 100)])
def test_the_error_is_that_of_the_full_posterior(family, tolerance, direct, monkeypatch):
    monkeypatch.setattr(choice, "INTEGRAL_DENSE", direct)
    random = np.random.default_rng(0)
    points, values = random.uniform(0, 200, (700, 2)), random.normal(size=700)
    grid = om.grid(y=(50, 150, 2.5), x=(100, 220, 3))
    weights, mask = 1 + grid.x / 100 + 0 * grid.y, (grid.x - 160) ** 2 + (grid.y - 100) ** 2 < 55**2
    model = family(2.0, 25) + om.Noise(0.2)
    out = plane(points, t=values).objmap.average(
        grid, covariance=model, weights=weights, mask=mask, tolerance=tolerance
    )
    cells = weights.where(mask).stack(cell=["x", "y"]).dropna("cell")
    nodes, w = np.column_stack([cells.x, cells.y]), cells.values / cells.values.sum()

    def k(a, b):
        return covariance(a, b, family, 25, 2.0)

    ones = np.ones((700, 1)), np.ones((len(w), 1))
    mean, error = posterior(
        k(points, points) + 0.2 * np.eye(700), k(points, nodes), k(nodes, nodes), values, *ones
    )
    std = np.sqrt(w @ error @ w)
    assert abs(out.t - w @ mean) < (tolerance or 1e-8) * std
    assert out.t_error == pytest.approx(std, rel=tolerance / 4 or 1e-8)


def test_cells_count_by_area_in_each_slice():
    random = np.random.default_rng(1)
    ds = globe(
        random.uniform(0, 40, 60),
        random.uniform(30, 80, 60),
        t=(("depth", "obs"), random.normal(size=(2, 60))),
    )
    ds = ds.assign_coords(depth=[0.0, 100.0])
    grid, model = om.grid(lon=(0, 40, 2), lat=(30, 80, 2)), om.Markov(1, "600 km") + om.Noise(0.1)
    expected = (
        ds.objmap.interpolate(grid, covariance=model)
        .t.weighted(np.cos(np.radians(grid.lat)))
        .mean(["lon", "lat"])
    )
    lon, lat = (xr.Variable(("j", "i"), mesh) for mesh in np.meshgrid(grid.lon, grid.lat))
    for target in (grid, xr.Dataset(coords={"lon": lon, "lat": lat})):
        np.testing.assert_allclose(ds.objmap.average(target, covariance=model).t, expected, atol=5e-4)


def test_weights_that_add_up_to_nothing_are_refused():
    ds = plane(np.array([[0.0], [1.0]]), t=[1.0, 2.0])
    with pytest.raises(om.ObjmapError, match="add up to zero"):
        ds.objmap.average(ds, covariance=om.Markov(1, 1), weights=[1, -1])


@pytest.mark.parametrize("mean", ["constant", 3.0])
def test_skill_background_and_noise_are_those_of_a_dense_solve(mean):
    random = np.random.default_rng(2)
    points, values = random.uniform(0, 100, (30, 2)), random.normal(3, 1, (2, 30))
    nodes, w = random.uniform(0, 100, (4, 2)), np.array([0.1, 0.2, 0.3, 0.4])
    ds = plane(points, t=(("depth", "obs"), values)).assign_coords(depth=[0.0, 100.0])
    keywords = {"covariance": om.Gaussian(2.0, 25) + om.Noise(0.2), "mean": mean, "weights": w}
    out = ds.objmap.average(plane(nodes), outputs=("error", "skill", "background"), **keywords)
    prior = w @ covariance(nodes, nodes, om.Gaussian, 25, 2.0) @ w
    np.testing.assert_allclose(out.t_skill, 1 - out.t_error**2 / prior)
    gain = np.linalg.solve(covariance(points, points, om.Gaussian, 25, 2.0) + 0.2 * np.eye(30), np.ones(30))
    np.testing.assert_allclose(out.t_background, values @ gain / gain.sum() if mean == "constant" else mean)
    noisy = ds.objmap.average(plane(nodes), include_noise=True, chunks=1, **keywords)
    np.testing.assert_allclose(noisy.t_error**2, out.t_error**2 + 0.2 * w @ w)
    assert noisy.t.chunks == ((1, 1),)
    assert list(ds.objmap.average(plane(nodes), outputs=(), **keywords)) == ["t"]
