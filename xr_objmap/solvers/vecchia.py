"""The block Vecchia approximation: a sparse Cholesky factor of a covariance's inverse.

The joint density of an ordered set is the product of each block's density given all the earlier ones. Vecchia
(1988) conditions each on a few near ones instead, so the cost is linear in the points. The likelihood, the
trend of a tiled map, the chi-squared of residuals, the preconditioner of an area mean and the errors of a
Kalman filter all use this factor. They differ in their blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree

from ..numerics.arrays import Floats, Ints, shuffled, smallest, spaced
from ..numerics.cholesky import Cholesky
from ..numerics.neighbours import bounding_boxes, box_distance, compact_groups

#: The earlier observations on which a block of residuals is conditioned to whiten it.
EARLIER = 160
#: The blocks of its own level that a block may take neighbours from.
_BESIDE = 12


class Conditional(NamedTuple):
    """A block of rows, and the earlier rows that it is conditioned on."""

    given: Ints
    rows: Ints

    @property
    def joint(self) -> Ints:
        return np.concatenate([self.given, self.rows])


@dataclass(frozen=True, eq=False)
class VecchiaFactor:
    """``U`` with ``U' U`` about ``C^-1``. A block's rows are the last of ``L^-1`` for its joint set."""

    factorise: Callable[[Ints], Cholesky]  #: the covariance of some rows
    blocks: Sequence[Conditional]

    def whiten(self, columns: Floats) -> tuple[Floats, Floats]:
        """``U columns``, block after block, and the log of each row's conditional standard deviation."""
        whitened: list[Floats] = [np.empty((0, columns.shape[1]))]
        log_std: list[Floats] = [np.empty(0)]
        for block in self.blocks:
            joint = block.joint
            factor = self.factorise(joint)
            whitened.append(factor.forward(columns[joint])[len(block.given) :])
            log_std.append(factor.log_diagonal()[len(block.given) :])
        return np.concatenate(whitened), np.concatenate(log_std)

    def colour(self, x: Floats) -> Floats:
        """Overwrite `x` with ``U^-1 x``, which gives white noise the covariance ``C``."""
        for block, weights, root in self._regressions:
            x[block.rows] = weights @ x[block.given] + root @ x[block.rows]
        return x

    def times(self, x: Floats) -> Floats:
        """``U^-1 U'^-1 x``, which is about ``C x``."""
        x = x.copy()
        for block, weights, root in reversed(self._regressions):
            own = x[block.rows]
            x[block.given] += weights.T @ own
            x[block.rows] = root.T @ own
        return self.colour(x)

    def whitener(self, block: Conditional) -> Floats:
        """A block's rows of ``U``, on the columns of its joint set."""
        return self.factorise(block.joint).last_rows(len(block.rows))

    @cached_property
    def _regressions(self) -> list[tuple[Conditional, Floats, Floats]]:
        """For each block, what gives ``x[rows] = weights x[given] + root z`` with ``z`` white."""
        found = []
        for block in self.blocks:
            before, own = np.hsplit(self.whitener(block), [len(block.given)])
            root = solve_triangular(own, np.eye(len(own)), lower=True, check_finite=False)
            found.append((block, -root @ before, root))
        return found


def coarse_to_fine(
    places: Floats, first: int, size: int, neighbours: int, most: int | None = None
) -> list[Conditional]:
    """Blocks for points in a scrambled order, in levels that each hold three times all those before.

    The first level, of at most `first` points, is one block. The others are cut into compact blocks of
    `size`, each given its nearest `neighbours` among the earlier points. So the first levels see the long
    lags and the last the short ones. With `most`, only about so many blocks are kept, spread over the levels.
    """
    ends = [len(places)]
    while ends[0] > first:
        ends.insert(0, max(ends[0] // 4, first // 2))
    blocks = [Conditional(np.arange(0), np.arange(ends[0]))]
    for level, (start, stop) in enumerate(pairwise(ends), start=1):
        groups = [group + start for group in compact_groups(places[start:stop], size)]
        kept: Ints = np.arange(len(groups))
        if most is not None:
            # The last level counts twice in sharing out the blocks: a map depends most on the short lags.
            left = len(ends) - level
            kept = spaced(kept, max((most - len(blocks)) // (left + (left > 1)), 1))
        corners = bounding_boxes(places, groups)
        coarser = cKDTree(places[:start], balanced_tree=False)
        for i in kept:
            low, high = corners[i]
            gaps = np.maximum(np.maximum(low - corners[:i, 1], corners[:i, 0] - high), 0.0)
            beside = (groups[j] for j in smallest(np.linalg.norm(gaps, axis=1), _BESIDE))
            pool = np.concatenate([_round_box(coarser, low, high, neighbours), *beside])
            distance = box_distance(places[pool].T, low, high)
            blocks.append(Conditional(pool[smallest(distance + 1e-12 * pool / stop, neighbours)], groups[i]))
    return blocks


def scrambled_blocks(
    places: Floats, first: int, size: int, neighbours: int, spacing: Floats | None = None
) -> list[Conditional]:
    """`coarse_to_fine` for points in any order.

    Given their `thinning_scales`, the loneliest come first, so that no level is crowded by dense data.
    """
    order = shuffled(len(places))
    if spacing is not None:
        order = order[np.argsort(-spacing[order].round(8), kind="stable")]
    blocks = coarse_to_fine(places[order], first, size, neighbours)
    return [Conditional(order[block.given], order[block.rows]) for block in blocks]


def nearest_earlier(places: Floats, earlier: Ints, rows: Ints) -> Ints:
    """Those of the earlier rows that lie nearest to a block."""
    own = places[rows]
    distance = box_distance(places.take(earlier, axis=0).T, own.min(axis=0), own.max(axis=0))
    return earlier[smallest(distance, EARLIER)]


def _round_box(tree: cKDTree, low: Floats, high: Floats, count: int) -> Ints:
    """Points of a tree among which are the `count` that are nearest to a box."""
    centre = (low + high) / 2
    radius = tree.query(centre, k=[min(count, tree.n)])[0][0] + np.linalg.norm(high - centre)
    return np.array(
        tree.query_ball_point(centre, radius * (1 + 1e-9) + 1e-9, return_sorted=True), dtype=np.intp
    )
