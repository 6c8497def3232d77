"""The eigen-decomposition, and the regressions that stand on it, against plain linear algebra."""

import numpy as np
import pytest

from xr_objmap import ObjmapError
from xr_objmap.numerics.eof import EOFs
from xr_objmap.profiles.imputation import Imputation
from xr_objmap.profiles.levels import CastSamples
from xr_objmap.reconstruction.regression import Regression


@pytest.mark.parametrize("seed", range(8))
def test_modes_solve_the_weighted_eigenproblem(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 15, 2)
    record, weights = rng.normal(size=(n, m)), rng.uniform(0.2, 3, m)
    record -= record.mean(axis=0)
    modes = EOFs.of(record, n - 1, weights)
    vectors = modes.vectors
    np.testing.assert_allclose((vectors * weights) @ vectors.T, np.eye(min(n - 1, m)), atol=1e-12)
    np.testing.assert_allclose(
        (vectors * weights) @ np.cov(record.T), modes.variances[:, None] * vectors, atol=1e-12
    )
    np.testing.assert_allclose(modes.scores @ vectors, record, atol=1e-12)
    rest = record - modes.scores[:, :1] @ vectors[:1]
    np.testing.assert_allclose(modes.left_out(1), rest.var(axis=0, ddof=1), atol=1e-12)


def test_a_fraction_takes_the_fewest_modes_that_hold_it():
    modes = EOFs.of(np.diag(np.sqrt([60.0, 30, 9, 1, 0])), 5)
    assert [modes.count(asked, "") for asked in (0.5, 0.8, 0.95, 1.0, 1, "all")] == [1, 2, 3, 4, 1, 5]


@pytest.mark.parametrize("asked", [0, -1, 1.5, 0.0, "some", True, np.nan, 6])
def test_a_count_that_means_nothing_is_refused(asked):
    with pytest.raises(ObjmapError, match="modes="):
        EOFs.of(np.eye(5), 5).count(asked, "five levels")


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_the_chosen_modes_are_those_above_the_noise(rank):
    rng = np.random.default_rng(rank)
    record = rng.normal(size=(200, rank)) @ rng.normal(size=(rank, 30)) + 0.15 * rng.normal(size=(200, 30))
    assert EOFs.of(record, 200).count(None, "") == rank


@pytest.mark.parametrize("cells", [4, 70])
def test_misfits_are_those_of_refitting_without_each_block(cells):
    rng = np.random.default_rng(cells)
    p, s, season = rng.normal(size=(40, 5)), rng.normal(size=(40, cells)), np.arange(40) % 2
    p -= np.array([p[season == k].mean(axis=0) for k in (0, 1)])[season]
    regression = Regression.of(EOFs.of(p, 38), season, 2)
    squares = np.zeros((6, cells))
    for test in np.array_split(np.arange(40), 10):
        train = np.setdiff1d(np.arange(40), test)
        own = p - np.array([p[train][season[train] == k].mean(axis=0) for k in (0, 1)])[season]
        for count in range(6):
            terms = np.hstack([np.eye(2)[season], own @ np.linalg.svd(own[train])[2][:count].T])
            squares[count] += np.sum(
                (s[test] - terms[test] @ np.linalg.lstsq(terms[train], s[train])[0]) ** 2, 0
            )
    np.testing.assert_allclose(regression.misfits(s), squares.sum(axis=1))
    np.testing.assert_allclose(regression.errors(s, 3), np.sqrt(squares[3] / 40))


def test_short_profiles_get_their_conditional_mean_and_variance():
    rng = np.random.default_rng(0)
    covariance = np.exp(-abs(np.subtract.outer(*[np.arange(6)] * 2)) / 3) + 0.5
    full = rng.multivariate_normal(np.zeros(6), covariance, 4000)
    cut = full.copy()
    cut[:300, 2:], cut[300:600, 4:] = np.nan, np.nan
    done = Imputation.by_regression(cut, np.ones(6), np.arange(4000.0))
    gain = np.linalg.solve(covariance[:2, :2], covariance[:2])
    # The likelihood factors, so the best estimate is least squares on the casts that have each level.
    terms = np.column_stack([np.ones(4000), full[:, :4]])
    best = terms[300:600] @ np.linalg.lstsq(terms[600:], full[600:, 4:])[0]
    assert np.sqrt(np.mean((done.profiles[300:600, 4:] - best) ** 2)) < 0.04
    np.testing.assert_allclose(
        np.square(done.unseen(6, 2)[1]).sum(axis=(0, 1)),
        np.diag(covariance - covariance[:, :2] @ gain),
        rtol=0.08,
        atol=1e-12,
    )
    np.testing.assert_array_equal(done.profiles[np.isfinite(cut)], cut[np.isfinite(cut)])


def test_casts_are_interpolated_but_not_past_their_ends_or_across_holes():
    depths = [np.arange(0.0, 101, 10)] * 3 + [np.array([0.0, 10, 90, 100]), np.array([40.0, 20, 30, 20])]
    cast, depth = np.repeat(np.arange(5), [len(d) for d in depths]), np.concatenate(depths)
    found = CastSamples.of(cast, depth, 2 * depth, 5).on(np.array([5.0, 25, 40, 95]))
    nan = np.nan
    np.testing.assert_allclose(found[2:], [[10, 50, 80, 190], [10, nan, nan, 190], [nan, 50, 80, nan]])
