"""The parts of sequential estimation that small runs do not reach."""

import numpy as np
import pytest
from scipy import linalg, sparse

import xr_objmap as om
from xr_objmap.assimilation.errors import SpatialCovariance
from xr_objmap.assimilation.motion import Current, MatrixExponential, TimeSeries
from xr_objmap.model.frame import Frame
from xr_objmap.model.numeric import kernel_of
from xr_objmap.numerics.geometry import Space
from xr_objmap.numerics.grid import Lattice


@pytest.mark.parametrize(
    "model", [om.Exponential(2, 6), om.Markov(2, 4), om.Gaussian(2, 4), om.Gaussian(2, 20)]
)
def test_the_factor_of_a_large_covariance_is_near_it(model):
    frame = Frame(Space(("x", "y")), {"x": None, "y": None}, frozenset(), {"h": None}, {"h": None})
    points = np.indices((72, 72), dtype=float).reshape(2, -1).T
    kernel, chosen = kernel_of(frame, frame.bind(model)), np.arange(0, len(points), 131)
    unit = 1.0 * np.equal.outer(np.arange(len(points)), chosen)
    features = kernel.embed(points)
    found = SpatialCovariance(kernel, 0.0, points, exact=False).times(unit)
    np.testing.assert_allclose(found, kernel(features, features[chosen]), atol=0.04)


@pytest.mark.parametrize("time", [1e-3, 1.0, 1e3])
def test_the_chebyshev_exponential(time):
    rates = time * (np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20)) * np.linspace(0.1, 1, 20)[:, None]
    found = MatrixExponential.of(sparse.csr_array(rates))
    np.testing.assert_allclose(found @ np.eye(20), linalg.expm(rates), atol=1e-6)
    np.testing.assert_allclose(found.T @ np.eye(20), linalg.expm(rates.T), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_interpolation_keeps_a_constant_beside_land_and_a_quintic_in_the_open(seed):
    rng = np.random.default_rng(seed)
    coast = Lattice(rng.uniform(size=(12, 15)) > 0.1, (0, 15))
    position = coast.nodes + rng.uniform(-0.5, 0.5, coast.nodes.shape)
    np.testing.assert_allclose(coast.interpolation(position, 6).sum(axis=1), 1.0)
    sea, position = Lattice(np.ones((12, 15), dtype=bool), (0, 0)), rng.uniform(2, 9, (2, 30))
    found = sea.interpolation(position, 6) @ (sea.nodes[0] ** 5 * sea.nodes[1] ** 4)
    np.testing.assert_allclose(found, position[0] ** 5 * position[1] ** 4)


@pytest.mark.parametrize("speed", [0.1, 0.3, 0.47, 1.1, 1e-6])
def test_what_flows_in_at_an_edge_cell_has_spent_no_time_inside(speed):
    lattice = Lattice(np.ones(9, dtype=bool), (0,))
    for sign, upstream in ((1, 0), (-1, -1)):
        velocity = TimeSeries(np.zeros(1), np.full((1, 1, 9), sign * speed))
        move = Current(9, lattice, velocity, np.ones((1, 9)), 0.0).move(0.0, 1.0, 0)
        assert move.age[upstream] == 0.0
