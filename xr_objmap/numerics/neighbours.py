"""Ordering, splitting, binning and searching points by where they lie."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from .arrays import Floats, Ints, ranked, shuffled
from .geometry import KM_PER_DEGREE


def canonical_order(places: Floats, *ties: Floats) -> Ints:
    """An order that depends on the points, and not on the order they came in."""
    keys = np.round(places, 8).T
    order = np.argsort(keys[-1])
    # Only the points that tie in the first key, which in scattered data are few, need the others.
    same = np.diff(keys[-1].take(order)) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same)) if len(order) else order
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([key[rows] for key in (*ties, *keys)])]
    return order


def halve(places: Floats) -> tuple[Ints, Ints]:
    """Split across the widest direction, near the median. Equal points stay together if they can."""
    columns = np.ascontiguousarray(places.T)
    along = columns[(columns.max(axis=1) - columns.min(axis=1)).round(8).argmax()].round(8)
    half = len(along) // 2
    median = ranked(along, half)
    left = min(along < median, along <= median, key=lambda side: abs(int(np.count_nonzero(side)) - half))
    if np.count_nonzero(left) in (0, len(along)):
        left = np.arange(len(along)) < half
    return left.nonzero()[0], (~left).nonzero()[0]


def compact_groups(places: Floats, most: int) -> list[Ints]:
    """Indices of compact groups of at most `most` points, neighbours following one another."""
    found = []
    waiting: list[tuple[Ints, Floats]] = [(np.arange(len(places)), np.ascontiguousarray(places.T))]
    while waiting:
        rows, columns = waiting.pop()
        if len(rows) <= most:
            found.append(rows)
        else:
            waiting.extend((rows.take(side), columns.take(side, axis=1)) for side in halve(columns.T)[::-1])
    return found


def bounding_boxes(places: Floats, groups: list[Ints]) -> Floats:
    """The corners of some groups of points, as (group, low or high, direction). No group is empty."""
    ordered = places.take(np.concatenate(groups), axis=0)
    starts = np.cumsum([0, *map(len, groups[:-1])])
    return np.stack([end.reduceat(ordered, starts) for end in (np.minimum, np.maximum)], axis=1)


def thinning_scales(places: Floats) -> Floats:
    """The scale at which each point stands for its surroundings.

    Points are taken in a scrambled order, and each is given its distance from those taken
    well before it. Keeping the points whose spacing exceeds `h` thins dense data to about `h`
    and spares the isolated ones.
    """
    order = shuffled(len(places))
    result = np.full(len(places), np.inf)
    done = 1
    while done < len(places):
        batch = order[done : 2 * done]
        result[batch] = cKDTree(places[order[:done]], balanced_tree=False).query(places[batch])[0]
        done *= 2
    return result


def box_distance(columns: Floats, low: Floats, high: Floats) -> Floats:
    """Distance from a box to each point; `columns` has one row for each direction."""
    gap = _gaps(columns, low, high)
    return np.sqrt(np.einsum("ij,ij->j", gap, gap))  # type: ignore[no-any-return]


def within_reach(columns: Floats, low: Floats, high: Floats, reach: Floats) -> tuple[Ints, Floats]:
    """The points that are within `reach` of a box along every direction, and their `box_distance`."""
    gap = _gaps(columns, low, high)
    near = np.flatnonzero((np.abs(gap, out=gap) <= reach[:, None]).all(axis=0))
    return near, np.sqrt(np.einsum("ij,ij->j", gap, gap).take(near))


def _gaps(columns: Floats, low: Floats, high: Floats) -> Floats:
    """The step from each point to the nearest point of a box."""
    gap = columns.clip(low[:, None], high[:, None])
    gap -= columns
    return gap


def cell_of(position: Floats, width: Floats | float) -> Floats:
    """The number of the cell, closed on the left, that holds each position. Edges are multiples of `width`.

    >>> cell_of(np.array([-0.01, 0.0, 0.3]), 0.1)
    array([-1.,  0.,  3.])
    """
    return np.floor(position / width + 1e-9)


def longitude_width(km: float, latitude: Floats | float) -> Floats:
    """Degrees that are about `km` wide at a latitude, and that go into the circle a whole number of times."""
    return 360.0 / np.maximum(np.rint(360 * KM_PER_DEGREE * np.cos(np.radians(latitude)) / km), 1.0)


@dataclass(frozen=True)
class Bins:
    rows: Ints  #: those that are in a bin
    bin: Ints  #: for each of those
    first: Ints  #: for each bin, one of its rows

    @classmethod
    def of(cls, rows: Ints, cells: list[Floats]) -> "Bins":
        """One bin for each combination of the rows' cells, in order."""
        order = np.lexsort(cells[::-1])
        new = np.append(True, np.diff(np.array(cells)[:, order], axis=1).any(axis=0))
        return cls(rows[order], np.cumsum(new) - 1, rows[order][new])

    def total(self, values: Floats) -> Floats:
        """The sums of a (row, column) array, as (bin, column)."""
        members = sparse.csr_array(
            (np.ones(len(self.rows)), (self.bin, self.rows)), (len(self.first), len(values))
        )
        return members @ values  # type: ignore[no-any-return]

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """The weighted means of the values that are not NaN, or NaN."""
        weights = np.where(np.isnan(values), 0.0, weights)
        total = self.total(weights)
        return self.total(np.where(weights > 0, values, 0.0) * weights) / np.where(total > 0, total, np.nan)

    def spans(self, values: Floats) -> Floats:
        """The range of one value for each row within each bin."""
        starts = np.searchsorted(self.bin, np.arange(len(self.first)))
        return np.fmax.reduceat(values[self.rows], starts) - np.fmin.reduceat(values[self.rows], starts)
