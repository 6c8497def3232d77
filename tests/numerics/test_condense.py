"""Condensed observations against a dense solve of them all."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_triangular

from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import Functionals
from xr_objmap.numerics.geometry import Space
from xr_objmap.solvers.kriging import Sample
from xr_objmap.solvers.tiled.compression import _OFFSET, condense

TOLERANCE = 0.02
PLANE = Space(("x", "y"), False)
KERNEL = Kernel(PLANE, (Term(1.0, (Correlation(lambda r2: np.exp(-r2), Metric(PLANE, (1.0, 1.0))),)),))


def gaussian(a, b):
    return np.exp(-np.square(a[:, None] - b).sum(axis=2))


def observed(rng, points, noise=None):
    n = len(points)
    noise = rng.uniform(0.05, 0.3, n) if noise is None else noise
    values = 3 + np.linalg.cholesky(gaussian(points, points) + np.diag(noise)) @ rng.normal(size=(n, 2))
    return Sample.of(KERNEL, Functionals.at(points), noise, np.ones((n, 1)), values)


def noise_of(sample):
    noise = np.diag(sample.noise)
    for i, j in np.argwhere((sample.cell[:, None] == sample.cell) & (sample.cell >= 0)):
        noise[i, j] += sample.coupling[i, sample.slot[j]]
    return noise


def solve(sample, targets):
    """The map about a mean of 3, its error, and the normal equations of a constant mean."""
    lower = np.linalg.cholesky(gaussian(sample.places, sample.places) + noise_of(sample))
    cross, basis, values = (
        solve_triangular(lower, b, lower=True)
        for b in (gaussian(sample.places, targets), sample.basis, sample.values)
    )
    error = np.sqrt(1 - np.square(cross).sum(axis=0))[:, None]
    return cross.T @ (values - 3 * basis), error, basis.T @ np.hstack([basis, values])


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


def scattered(rng, points, noise):
    """Observations whose values do not matter."""
    return Sample.of(
        KERNEL, Functionals.at(points), noise, np.ones((len(points), 1)), rng.normal(size=(len(points), 1))
    )


def test_few_cells_of_sparse_observations_are_tried(monkeypatch):
    rng, tried, within = np.random.default_rng(0), [], Kernel.within
    monkeypatch.setattr(Kernel, "within", lambda self, cells: tried.extend(cells) or within(self, cells))
    sample = scattered(rng, rng.uniform(0, 80, (4096, 2)), np.full(4096, 0.1))
    assert condense(KERNEL, sample, TOLERANCE)[0] is sample
    assert 0 < len(tried) * len(tried[0]) < len(sample) / 8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["crowd", "repeats", "noisy"])
def test_the_only_cells_that_can_be_condensed_are_found(kind, seed):
    rng = np.random.default_rng(seed)
    points, noise = rng.uniform(0, 40, (4096, 2)), np.full(4096, 0.01)
    if kind == "crowd":
        points[:512] = rng.uniform(41, 42, (512, 2))
    elif kind == "repeats":  # their cells are wider than all the others
        points[:512] = np.repeat(rng.uniform(50, 150, (32, 2)), 16, axis=0)
    else:
        points[:512], noise[:512] = rng.uniform(50, 70, (512, 2)), 1e5
    fewer = condense(KERNEL, scattered(rng, points, noise), TOLERANCE)[0]
    assert np.count_nonzero(fewer.places[:, 0] > 40) < 300


@pytest.mark.parametrize("seed", range(6))
def test_cells_of_unlike_size_and_noise_give_the_same_map(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(900, 2)) * rng.choice([0.02, 0.3, 1.0], (900, 1))
    points[:150] = points[0]
    noise = 10 ** rng.uniform(-1 - seed, 2, 900)
    noise[-seed - 1 :] = 0.0
    sample, targets = observed(rng, points, noise), rng.uniform(-2, 2, (200, 2))
    fewer = condense(KERNEL, sample, TOLERANCE)[0]
    assert len(fewer) < 800
    np.testing.assert_array_equal(
        np.sort(fewer.values[fewer.noise == 0], 0), np.sort(sample.values[noise == 0], 0)
    )
    (found, error, _), (expected, true_error, _) = solve(fewer, targets), solve(sample, targets)
    assert np.sqrt(np.mean(((found - expected) / true_error) ** 2)) < TOLERANCE
    np.testing.assert_allclose(error, true_error, rtol=TOLERANCE)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_all_but_exact_observations_among_poor_ones_give_the_same_map(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(900, 2)) * rng.choice([0.002, 0.3, 1.0], (900, 1))
    sample = observed(rng, points, np.where(rng.random(900) < 0.03, 1e-11, 1e3))
    targets = rng.uniform(-2, 2, (200, 2))
    found = solve(condense(KERNEL, sample, TOLERANCE)[0], targets)[0]
    expected, error, _ = solve(sample, targets)
    assert np.sqrt(np.mean(((found - expected) / error) ** 2)) < TOLERANCE


def test_a_few_worthless_observations_do_not_stop_condensing():
    rng = np.random.default_rng(0)
    sample = observed(rng, rng.uniform(0, 1.5, (600, 2)), np.where(rng.random(600) < 0.1, 1e12, 0.1))
    fewer, targets = condense(KERNEL, sample, TOLERANCE)[0], rng.uniform(0, 1.5, (200, 2))
    assert len(fewer) < 100
    expected, error, _ = solve(sample, targets)
    assert np.sqrt(np.mean(((solve(fewer, targets)[0] - expected) / error) ** 2)) < TOLERANCE


@pytest.mark.parametrize("tolerance", [0.02, 0.5])
def test_a_cell_reports_the_error_that_its_estimates_have(tolerance):
    rng = np.random.default_rng(0)
    sample = replace(observed(rng, rng.uniform(0, 2, (120, 2))), values=np.eye(120))
    fewer = condense(KERNEL, sample, tolerance)[0]
    assert len(fewer) < 60
    # With the identity for data, the values are the weights of the observations.
    miss = fewer.values - (fewer.places[:, None] == sample.places).all(axis=2)
    signal = gaussian(sample.places, sample.places) + _OFFSET
    expected = miss @ signal @ miss.T + fewer.values * sample.noise @ fewer.values.T
    np.testing.assert_allclose(noise_of(fewer), expected, atol=1e-9)


@pytest.mark.parametrize("variances", [(2.0,), (0.5, 1.5)])
def test_the_covariance_within_each_of_a_stack_of_groups(variances):
    kernel = Kernel(PLANE, tuple(replace(KERNEL.terms[0], variance=v) for v in variances))
    groups = np.random.default_rng(0).normal(size=(3, 7, 2))
    found = kernel.within(np.array([kernel.embed(group) for group in groups]))
    np.testing.assert_allclose(found, [2 * gaussian(group, group) for group in groups])


def test_a_long_table_is_condensed_in_several_stacks():
    rng = np.random.default_rng(0)
    points, noise = rng.uniform(0, 1, (9000, 2)), rng.uniform(0.05, 0.3, 9000)
    plane = np.column_stack([np.ones(9000), points])
    fewer = condense(
        KERNEL, Sample.of(KERNEL, Functionals.at(points), noise, plane[:, :1], plane), TOLERANCE
    )[0]
    assert len(fewer) < 100
    np.testing.assert_allclose(fewer.values[:, 1:], fewer.places, atol=1e-3)
    weight = np.linalg.inv(noise_of(fewer))
    information = fewer.values.T @ weight @ fewer.values
    np.testing.assert_allclose(information, plane.T / noise @ plane, rtol=TOLERANCE**2)
