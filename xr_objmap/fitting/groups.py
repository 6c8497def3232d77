"""Observations that were made together, found from their positions and times alone.

A map is judged in the gaps between casts, stations and passes, so a fair test leaves each out whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import Space
from ..numerics.neighbours import compact_groups

#: Fewer groups than this say too little of how a model does on another.
FEWEST_GROUPS = 8
#: A pause of this many sampling intervals ends a pass.
_PAUSE = 100
#: The observations in a block of space and time: about as many as one drifting float adds to a map.
_RUN = 8
#: Gaps call for blocks if they are this many spacings from the data. Random positions give about 1.5.
_WIDE_GAPS = 2.5
_PROBES = 2000


@dataclass(frozen=True)
class Groups:
    labels: Ints
    kind: str  #: what a group is, in the plural


@dataclass(frozen=True)
class Passes:
    labels: Ints
    crossing: float  #: the time that the instrument takes to cross the data


def horizontal_places(space: Space, points: Floats) -> Floats:
    return space.cartesian(points)[:, : len(space.directions) - len(space.axes) + len(space.horizontal)]


def row_labels(places: Floats) -> Ints:
    """A number for each distinct row."""
    return np.unique(places.round(9), axis=0, return_inverse=True)[1].ravel()


def casts_of(space: Space, points: Floats) -> Ints | None:
    """A label for the rows that differ in depth alone, if a fair share of them repeat so."""
    columns = [i for i, axis in enumerate(space.axes) if axis != "z"]
    if not columns:
        return None
    labels = row_labels(points[:, columns])
    return labels if 12 < labels.max() + 1 <= 0.8 * len(labels) else None


def stations_of(space: Space, points: Floats) -> Ints | None:
    """A label for each horizontal position, if those mostly repeat."""
    if not space.horizontal:
        return None
    labels = row_labels(points[:, : len(space.horizontal)])
    return labels if FEWEST_GROUPS <= labels.max() + 1 <= 0.6 * len(labels) else None


def passes_of(space: Space, points: Floats) -> Passes | None:
    """The passes of an instrument that moves fast, if observations that follow in time lie side by side."""
    if "time" not in space.axes or not space.horizontal or "z" in space.axes:
        return None
    time = points[:, space.axes.index("time")]
    order = np.argsort(time, kind="stable")
    places = horizontal_places(space, points)[order]
    pauses = np.diff(time[order])
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    span = float(np.linalg.norm(np.ptp(places, axis=0)))
    interval = np.median(pauses)
    if not interval > 0 or not 0 < np.median(steps) < span / 30:
        return None
    crossing = float(span * interval / np.median(steps))
    if crossing > np.ptp(time) / 20:
        return None
    runs = np.append(0, np.cumsum(pauses > _PAUSE * interval))
    # An instrument that never pauses has its record cut into lengths.
    pieces = (np.arange(len(runs)) - np.searchsorted(runs, runs)) // max(len(runs) // 40, 200)
    labels = np.empty_like(runs)
    labels[order] = row_labels(np.column_stack([runs, pieces]))
    if not FEWEST_GROUPS <= labels.max() + 1 <= len(labels) / 5:
        return None
    return Passes(labels, crossing)


def groups_of(space: Space, points: Floats, places: Floats) -> Groups:
    """What to leave out together. In `places`, near means correlated."""
    stations = stations_of(space, points)
    if stations is not None:
        return Groups(stations, "casts" if "z" in space.axes else "stations")
    passes = passes_of(space, points)
    if passes is not None:
        return Groups(passes.labels, "passes")
    size = _gap_size(space, points)
    if "time" in space.axes and space.horizontal:
        size = _RUN
    size = min(size, len(points) // 30)
    if size < 2:
        return Groups(np.arange(len(points)), "observations")
    labels = np.empty(len(points), dtype=np.intp)
    for label, rows in enumerate(compact_groups(places, size)):
        labels[rows] = label
    return Groups(labels, "blocks")


def _gap_size(space: Space, points: Floats) -> int:
    """How many observations a typical gap among them would hold, or one if they have no wide gaps."""
    if space.axes != space.horizontal and len(space.axes) > 1:
        return 1
    places = space.cartesian(points)
    tree = cKDTree(places, balanced_tree=False)
    some = places[spaced(np.arange(len(places)), 500)]
    spacing = np.median(tree.query(some, k=2)[0][:, 1])
    # Probes lie between pairs of observations, and so inside the data whatever their outline.
    random = np.random.default_rng(0)
    first, second = places[random.integers(len(places), size=(2, _PROBES))]
    probes = first + random.uniform(size=(_PROBES, 1)) * (second - first)
    if space.sphere:
        probes *= np.linalg.norm(places[0]) / np.linalg.norm(probes, axis=1, keepdims=True).clip(1e-9)
    distances = tree.query(probes)[0]
    gaps = distances[distances > spacing]
    if len(gaps) < _PROBES / 20 or np.median(gaps) < _WIDE_GAPS * spacing:
        return 1
    return int(np.median(tree.query_ball_point(some[::5], 3 * np.median(gaps), return_length=True)))
