"""An aspect is fitted, and noise that has a scale weighs each observation by it."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.verbs.dense import covariance, draw, plane


def test_an_aspect_and_its_angle_are_recovered():
    random = np.random.default_rng(0)
    points = random.uniform(0, 1000, (500, 2))
    turned = points @ np.array([[np.cos(2.0), -np.sin(2.0)], [np.sin(2.0), np.cos(2.0)]])
    matrix = covariance(turned, turned, length=np.array([120, 40])) + 0.02 * np.eye(500)
    fitted = plane(points, t=draw(matrix, random)).objmap.fit_covariance(
        "t", om.Markov(aspect=None, angle=None)
    )
    signal = fitted.objmap.covariance().terms[0]
    assert signal.angle == pytest.approx(np.degrees(2.0) - 180, abs=6)
    assert signal.aspect == pytest.approx(3, rel=0.25)
    assert fitted.objmap_fit_t.format_version == 2


def test_noise_with_a_scale_is_noise_with_those_errors():
    random = np.random.default_rng(1)
    points = random.uniform(0, 1000, (80, 2))
    ds = plane(points, t=random.normal(size=80), e=np.full(80, 0.3))
    scale = xr.DataArray([2.0, 2.0], {"x": ("x", [0.0, 1000.0], {"units": "km"})})
    grid = om.grid(x=(0, 1000, 250), y=(0, 1000, 250))
    signal = om.Markov(1.0, "100 km")
    found, expected = (
        ds.objmap.interpolate(grid, "t", covariance=signal + noise)
        for noise in (om.Noise(std=0.15, scale=scale), om.Noise(error="e"))
    )
    np.testing.assert_allclose(found.t, expected.t, atol=1e-6)
    np.testing.assert_allclose(found.t_error, expected.t_error, atol=1e-6)
