"""Single precision serves where it can, and more digits are found where they are needed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from xr_objmap.kernels import correlations
from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import Functionals
from xr_objmap.numerics.geometry import Space
from xr_objmap.numerics.neighbours import thinning_scales
from xr_objmap.solvers.iterative.matrix import CompressedMatrix
from xr_objmap.solvers.iterative.skeletons import Skeletons, Viewers
from xr_objmap.solvers.kriging import KrigingSystem, Sample

SPACE = Space(("x", "y"))
METRIC = Metric(SPACE, (1.0, 1.0))
KERNEL = Kernel(SPACE, (Term(1.0, (Correlation(correlations.gaussian, METRIC, np.inf),)),))


def gaussian(points, others):
    return np.exp(-np.square(points[:, None] - others).sum(axis=2))


@pytest.mark.parametrize(("noise", "dtype"), [(0.01, np.float32), (1e-9, np.float64)])
def test_a_factor_turns_to_double_only_if_it_must(noise, dtype):
    points = np.random.default_rng(0).uniform(0, 3, (300, 2))
    none = np.empty((300, 0))
    sample = Sample.of(KERNEL, Functionals.at(points), np.full(300, noise), none, none)
    system = KrigingSystem(KERNEL, sample, np.arange(8), np.float32)
    system.add(np.arange(8, 300))
    assert system.dtype is dtype
    expected = np.linalg.cholesky(gaussian(points, points) + noise * np.eye(300))
    np.testing.assert_allclose(system.factor.log_diagonal(), np.log(np.diag(expected)), atol=1e-3)


def test_close_points_keep_their_separation_far_from_the_origin():
    points = 1e6 + np.random.default_rng(0).uniform(0, 3, (200, 2))
    features = KERNEL.embed(points)
    found = KERNEL.pairs(features, features)(dtype=np.float32)
    np.testing.assert_allclose(found, gaussian(points, points), atol=5e-7)


@pytest.mark.parametrize("accuracy", [1e-4, 1e-11])
def test_skeletons_reach_an_accuracy_that_squares_would_round_away(accuracy):
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 12, (1500, 1)), axis=0)
    matrix = gaussian(places, places)
    viewers = Viewers(
        places, thinning_scales(places), np.full(1500, 1 / 1500), lambda i, j, _: matrix[np.ix_(i, j)]
    )
    with ThreadPoolExecutor(1) as pool:
        skeletons = Skeletons.of(places, np.ones(1500), [viewers], accuracy, pool)
        compressed = CompressedMatrix(viewers.entries, skeletons, np.inf, pool)
        weights = rng.normal(size=(1500, 2))
        np.testing.assert_allclose(compressed(weights), matrix @ weights, rtol=0, atol=1e3 * accuracy)
    assert compressed.size < 0.6 * matrix.size / 2


def test_distant_points_that_coincide_for_one_term_are_found():
    rng = np.random.default_rng(0)
    places = np.sort(rng.uniform(0, 12, (3000, 1)), axis=0)
    matrix = gaussian(places, places)
    matrix[100, 2500] = matrix[2500, 100] = 0.3
    entries = lambda i, j, _: matrix[np.ix_(i, j)]  # noqa: E731
    weights = rng.normal(size=3000)
    for tested in (0, 3000):
        viewers = Viewers(places, thinning_scales(places), np.ones(3000), entries, tested=tested)
        with ThreadPoolExecutor(1) as pool:
            skeletons = Skeletons.checked(places, np.ones(3000), weights, [viewers], 1e-4, pool)
            compressed = CompressedMatrix(entries, skeletons, np.inf, pool)
            found = compressed(weights[:, None])[:, 0]
        assert np.allclose(found, matrix @ weights, rtol=0, atol=5e-3) == bool(tested)
        assert compressed.size < 0.6 * matrix.size / 2
