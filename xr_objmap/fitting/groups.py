"""Observations that were made together, found from their positions and times alone.

A map is judged in the gaps between casts, stations and passes, so a fair test leaves each out whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..kernels.functionals import Functionals
from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import Space
from ..numerics.neighbours import canonical_order, compact_groups

#: Fewer groups than this say too little of how a model does on another.
FEWEST_GROUPS = 8
#: The kind of `Groups` that hold one observation each.
SCATTERED = "observations"
#: A pause of this many sampling intervals ends a pass.
_PAUSE = 100
#: The observations in a block of space and time: about as many as one platform adds to a map.
_RUN = 8
#: Gaps call for blocks if a tenth of them is this many spacings from the data. Random positions give 2.2.
_WIDE_GAPS = 4.0
_PROBES = 2000
#: A float reports again within this share of its cycle, and within so many of its usual steps.
_PUNCTUAL = 0.02
_STRAY = 4.0
#: The drifts that are tried, over that which would cross the data once in their record.
_SPEEDS = (0.1, 1.0, 10.0, 100.0)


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
    rounded = places.round(8)
    order = canonical_order(rounded)
    labels = np.empty(len(order), dtype=np.intp)
    labels[order] = np.append(0, np.cumsum(np.diff(rounded[order], axis=0).any(axis=1)))
    return labels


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
    if "time" not in space.axes or not space.horizontal or "z" in space.axes or len(points) < FEWEST_GROUPS:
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


def floats_of(space: Space, points: Floats) -> Ints | None:
    """A label for each drifting platform, if most observations have one nearby a set time later."""
    if "time" not in space.axes or not space.horizontal or len(points) < 100:
        return None
    columns = [i for i, axis in enumerate(space.axes) if axis != "z"]
    _, first, visit = np.unique(points[:, columns], axis=0, return_index=True, return_inverse=True)
    time = points[first, columns[-1]]
    flat = horizontal_places(space, points[first])
    if len(first) < 100 or not np.ptp(time):
        return None
    speed = np.linalg.norm(np.ptp(flat, axis=0)) / np.ptp(time)
    found = (_chains(flat, time, speed * factor) for factor in _SPEEDS)
    usable = [labels for labels in found if labels is not None]
    return min(usable, key=np.max)[visit.ravel()] if usable else None


def _chains(flat: Floats, time: Floats, speed: float) -> Ints | None:
    """Link visits by the commonest lags between neighbours, where a `speed` makes time a distance."""
    places = np.column_stack([flat, speed * time])
    some = spaced(np.arange(len(time)), _PROBES)
    near = cKDTree(places, balanced_tree=False).query(places[some], k=5)[1][:, 1:]
    lags = np.abs(time[near] - time[some, None]).ravel()
    steps = np.linalg.norm(flat[near] - flat[some, None], axis=2).ravel()[lags > 0]
    lags = lags[lags > 0]
    bins = np.round(np.log(lags) / (2 * _PUNCTUAL))
    found, counts = np.unique(bins, return_counts=True)
    links: list[Ints] = [np.empty((2, 0), dtype=np.intp)]
    for mode in found[np.argsort(-counts, kind="stable")[:4]]:
        own = bins == mode
        if own.mean() > 0.03 and np.median(steps[own]) > 0:
            links.append(_successors(flat / np.median(steps[own]), time / np.median(lags[own])))
    first, second = np.hstack(links)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(time),) * 2)
    count, labels = sparse.csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    if count < FEWEST_GROUPS or np.median(sizes[labels]) < 4 or sizes.max() > len(time) / 4:
        return None
    return labels  # type: ignore[no-any-return]


def _successors(places: Floats, cycles: Floats) -> Ints:
    """The pairs of observations one cycle apart that are near each other, with no rival nearly as near."""
    tree = cKDTree(np.column_stack([places, cycles / _PUNCTUAL]), balanced_tree=False)
    distances, rows = tree.query(np.column_stack([places, (cycles + 1) / _PUNCTUAL]), k=2)
    sure = np.flatnonzero((distances[:, 0] < _STRAY) & (distances[:, 0] < distances[:, 1] / 2))
    # Where a float's record ends, another's may seem to go on. The nearer claim wins.
    sure = sure[np.argsort(distances[sure, 0], kind="stable")]
    sure = sure[np.unique(rows[sure, 0], return_index=True)[1]]
    return np.array([sure, rows[sure, 0]])


def groups_by_channel(space: Space, at: Functionals, places: Floats) -> Groups:
    """Variables that were measured together are left out together. Other instruments are grouped apart."""
    channels, counts = np.unique(at.channel, return_counts=True)
    if len(channels) == 1 or stations_of(space, at.position) is not None:
        return groups_of(space, at.position, places)
    labels = np.full(len(at), -1)
    kinds = []
    for channel in channels:
        own = at.channel == channel
        groups = groups_of(space, at.position[own], places[own])
        labels[own] = groups.labels + labels.max() + 1
        kinds.append(groups.kind)
    return Groups(labels, kinds[counts.argmax()])


def groups_of(space: Space, points: Floats, places: Floats) -> Groups:
    """What to leave out together. In `places`, near means correlated."""
    stations = stations_of(space, points)
    if stations is not None:
        return Groups(stations, "casts" if "z" in space.axes else "stations")
    passes = passes_of(space, points)
    if passes is not None:
        return Groups(passes.labels, "passes")
    floats = floats_of(space, points)
    if floats is not None:
        return Groups(floats, "floats")
    size = len(points) // 30
    if size >= 2:
        size = min(size, _RUN if "time" in space.axes and space.horizontal else _gap_size(space, points))
    if size < 2:
        return Groups(np.arange(len(points)), SCATTERED)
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
    if len(gaps) < _PROBES / 20 or np.quantile(gaps, 0.9) < _WIDE_GAPS * spacing:
        return 1
    return int(np.median(tree.query_ball_point(some[::5], 1.5 * np.quantile(gaps, 0.9), return_length=True)))
