"""Condensed observations against a dense solve of them all."""

from copy import deepcopy

import numpy as np
import pytest

from xr_objmap.numerics.condense import condense
from xr_objmap.numerics.geometry import Space
from xr_objmap.numerics.kernel import Correlation, Kernel, Term
from xr_objmap.numerics.metrics import Metric
from xr_objmap.numerics.sample import Sample

TOLERANCE = 0.02
PLANE = Space(("x", "y"), False)
KERNEL = Kernel(PLANE, (Term(1.0, (Correlation(lambda r2: np.exp(-r2), Metric(PLANE, (1.0, 1.0))),)),))


def gaussian(a, b):
    return np.exp(-np.square(a[:, None] - b).sum(axis=2))


def observed(rng, points):
    n = len(points)
    noise = rng.uniform(0.05, 0.3, n)
    values = 3 + np.linalg.cholesky(gaussian(points, points) + np.diag(noise)) @ rng.normal(size=(n, 2))
    return Sample.of(KERNEL, points, noise, np.ones((n, 1)), values)


def solve(sample, targets):
    """The map about a mean of 3, its error, and the normal equations of a constant mean."""
    noise = np.diag(sample.noise)
    for i, j in np.argwhere((sample.cell[:, None] == sample.cell) & (sample.cell >= 0)):
        noise[i, j] += sample.coupling[i, sample.slot[j]]
    inverse = np.linalg.inv(gaussian(sample.places, sample.places) + noise)
    cross = gaussian(targets, sample.places)
    error = np.sqrt(1 - (cross @ inverse * cross).sum(axis=1, keepdims=True))
    equations = sample.basis.T @ inverse @ np.hstack([sample.basis, sample.values])
    return cross @ inverse @ (sample.values - 3 * sample.basis), error, equations


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_among_sparse_observations_is_condensed_and_gives_the_same_map(seed):
    rng = np.random.default_rng(seed)
    sample = observed(rng, np.vstack([rng.uniform(0, 1.5, (600, 2)), rng.uniform(0, 25, (400, 2))]))
    before, targets = deepcopy(sample), rng.uniform(-0.5, 4, (200, 2))
    fewer, left_out = condense(KERNEL, sample, TOLERANCE)
    assert len(fewer) < 700
    (found, error, equations), (expected, true_error, whole) = solve(fewer, targets), solve(sample, targets)
    deviation = (found - expected) / true_error
    assert np.sqrt(np.mean(deviation**2)) < TOLERANCE
    assert np.abs(deviation).max() < 5 * TOLERANCE
    np.testing.assert_allclose(error, true_error, rtol=TOLERANCE)
    np.testing.assert_allclose(equations + left_out, whole, rtol=1e-4)
    np.testing.assert_equal(vars(sample), vars(before))


def test_sparse_observations_stay_as_they_are():
    rng = np.random.default_rng(0)
    sample = observed(rng, rng.uniform(0, 25, (400, 2)))
    fewer, left_out = condense(KERNEL, sample, TOLERANCE)
    assert fewer is sample
    np.testing.assert_array_equal(left_out, np.zeros((1, 3)), strict=True)
