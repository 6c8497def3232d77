"""Ordering and splitting points by where they lie."""

import numpy as np
from scipy.spatial import cKDTree

from .arrays import Floats, Ints, shuffled


def canonical_order(places: Floats, *ties: Floats) -> Ints:
    """An order that depends on the points, and not on the order they came in."""
    return np.lexsort((*ties, *np.round(places, 8).T))


def halve(places: Floats) -> tuple[Ints, Ints]:
    """Split across the widest direction, near the median. Equal points stay together if they can."""
    columns = np.ascontiguousarray(places.T)
    along = np.round(columns[np.argmax(np.round(np.ptp(columns, axis=1), 8))], 8)
    half = len(along) // 2
    median = np.partition(along, half)[half]
    left = min(along < median, along <= median, key=lambda side: abs(int(side.sum()) - half))
    if left.all() or not left.any():
        left = np.arange(len(along)) < half
    return np.flatnonzero(left), np.flatnonzero(~left)


def cells(places: Floats, most: int) -> list[Ints]:
    """Indices of compact groups of at most `most` points, neighbours following one another."""
    found = []
    waiting: list[Ints] = [np.arange(len(places))]
    while waiting:
        rows = waiting.pop()
        if len(rows) <= most:
            found.append(rows)
        else:
            waiting.extend(rows[side] for side in reversed(halve(places[rows])))
    return found


def spacing(places: Floats) -> Floats:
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
    gap = np.maximum(low[:, None] - columns, columns - high[:, None])
    np.maximum(gap, 0.0, out=gap)
    return np.sqrt(np.einsum("ij,ij->j", gap, gap))  # type: ignore[no-any-return]


def within_reach(columns: Floats, low: Floats, high: Floats, reach: Floats) -> tuple[Ints, Floats]:
    """The points that are within `reach` of a box along every direction, and their `box_distance`."""
    gap = np.maximum(low[:, None] - columns, columns - high[:, None])
    near = np.flatnonzero((gap <= reach[:, None]).all(axis=0))
    gap = np.maximum(gap.take(near, axis=1) if len(near) < gap.shape[1] else gap, 0.0)
    return near, np.sqrt(np.einsum("ij,ij->j", gap, gap))
