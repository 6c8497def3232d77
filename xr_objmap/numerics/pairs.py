"""Pairs of observations: all of them if they are few, and a sample at every scale if not."""

import numpy as np
from scipy.spatial import cKDTree

from .arrays import Floats, Ints, shuffled
from .partition import canonical_order

#: With no more observations than this, every pair is taken.
EVERY = 3000
_NEIGHBOURS = 24


def pairs(places: Floats, ties: Floats, most: int = EVERY) -> tuple[Ints, Ints]:
    """Indices of at most about ``most**2 / 2`` pairs.

    The sample has every pair among some of the points, which covers the long lags, and the nearest
    neighbours in ever larger shares of them, which cover the short ones.
    """
    count = len(places)
    if count <= most:
        first, second = np.triu_indices(count, 1)
        return first, second
    order = canonical_order(places, ties)[shuffled(count)]
    base = 2 * most // 3
    found = [np.array(np.triu_indices(base, 1))]
    size, anchors = count, min(count, most**2 // 300)
    while size > base:
        own = np.arange(max(size - anchors, size // 4, base), size)
        near = cKDTree(places[order[:size]], balanced_tree=False).query(
            places[order[own]], k=min(2 * _NEIGHBOURS, size)
        )[1]
        both = np.array([np.repeat(own, near.shape[1]), near.ravel()])
        found.append(both[:, both[1] < both[0]])
        size //= 4
    first, second = order[np.hstack(found)]
    return first, second
