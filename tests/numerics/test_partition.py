"""Ordering and splitting points, against the plain way."""

import numpy as np
import pytest

from xr_objmap.numerics.arrays import smallest
from xr_objmap.numerics.neighbours import bounding_boxes, canonical_order, compact_groups, within_reach


def points(seed, count=300):
    """From a lattice with many repeats to no ties at all."""
    return np.random.default_rng(seed).uniform(0, 5, (count, 1 + seed % 3)).round(seed)


@pytest.mark.parametrize("count", [0, 1, 300])
@pytest.mark.parametrize("seed", range(6))
def test_the_canonical_order_is_the_lexical_one(seed, count):
    places, tie = points(seed, count), np.arange(count) % 3.0
    np.testing.assert_array_equal(canonical_order(places, tie), np.lexsort((tie, *places.T)))


@pytest.mark.parametrize("seed", range(6))
def test_cells_hold_every_point_once_and_boxes_enclose_them(seed):
    groups = compact_groups(places := points(seed), 20)
    assert sorted(np.concatenate(groups)) == list(range(300)) and max(map(len, groups)) <= 20
    expected = [[places[group].min(axis=0), places[group].max(axis=0)] for group in groups]
    np.testing.assert_array_equal(bounding_boxes(places, groups), expected)


@pytest.mark.parametrize("seed", range(6))
def test_points_within_reach_and_their_distances(seed):
    places = points(seed)
    one = np.ones(places.shape[1])
    near, distance = within_reach(places.T, 2 * one, 3 * one, 1.25 * one)
    np.testing.assert_array_equal(near, np.flatnonzero((np.abs(places - 2.5) <= 1.75).all(axis=1)))
    np.testing.assert_allclose(distance, np.linalg.norm(places - places.clip(2, 3), axis=1)[near])


@pytest.mark.parametrize("count", [0, 1, 100, 3000, 20_000, 30_000])
def test_the_smallest_keys_are_the_first_of_a_stable_sort(count):
    index = np.arange(20_000.0)
    misleading = np.where(index % 23, 1e6 - index, index)
    for key in (np.random.default_rng(0).normal(size=20_000), index % 7, misleading, index + np.inf):
        np.testing.assert_array_equal(smallest(key, count), np.argsort(key, kind="stable")[:count])
