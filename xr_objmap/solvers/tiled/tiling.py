"""Cutting a block of targets into the tiles that cost least. Neighbouring tiles overlap, and are blended."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints, ranked, smallest, union
from ...numerics.geometry import local_frame, squared_distance
from ...numerics.neighbours import box_distance, within_reach
from ..kriging import Job, Sample
from ..target import ramp
from .averages import CellAverages
from .halo import HaloSize

#: A tile that would need more observations than this is cut whatever the cost.
_CROWDED = 2500
#: The seconds that any tile costs, beside its arithmetic.
_OVERHEAD = 1e-3
#: A tile with fewer seconds of arithmetic is held up by its Python, which threads cannot share.
_GRAIN = 3e-3
#: The same for a tile of errors, whose halo is measured against all the observations and then grown.
_ERROR_CROWDED = 600
_ERROR_OVERHEAD = 1e-2
_ERROR_POOL = 1500


@dataclass(frozen=True)
class BlockTargets:
    """The points of a block that are to be mapped."""

    features: Floats  #: from `Kernel.embed`
    basis: Floats  #: from `Basis.toward`
    places: Floats  #: a row for each direction, as searches run along rows
    frame: Floats | None  #: on the sphere, turns places so that the block's box lies along the surface

    @classmethod
    def of(cls, job: Job, points: Floats) -> "BlockTargets":
        places = job.kernel.search_coordinates(points).T.copy()
        frame = None
        if job.kernel.space.sphere:
            frame = local_frame(places[:3].mean(axis=1)).T
            places[:3] = frame @ places[:3]
        return cls(job.kernel.embed(points), job.basis.toward(points), places, frame)

    def __len__(self) -> int:
        return len(self.features)


class Area(NamedTuple):
    """Some of a block's targets, which will be one tile or several."""

    rows: Ints
    weight: Floats  #: of each target, under one where a neighbouring area has it too
    pool: Ints  #: the rows of the sample that may be within reach


class Neighbourhood(NamedTuple):
    """The box round an area, and the observations within reach of it."""

    targets: Floats
    low: Floats
    high: Floats
    pool: Ints
    sources: Floats
    distance: Floats  #: of each source from the box
    radius: float  #: within which the centre finds its neighbours
    needed: int  #: a guess at the size of the area's system


class Tiling:
    """Halves the areas of a block for as long as that is cheaper, by the latest `size` of a halo.

    If that is given, the tiles are for errors alone: they do not overlap, and see every observation as it is.
    """

    def __init__(self, job: Job, sample: Sample, targets: BlockTargets, size: HaloSize | None = None) -> None:
        self.job = job
        self.targets = targets
        self.errors_alone = size is not None
        self.averages = None if size else CellAverages.of(job.kernel, sample, job.tolerance)
        self.sample = self.averages.sample if self.averages else sample
        self.sources = self.sample.places.T.copy()  #: laid out and turned as `BlockTargets.places`
        if targets.frame is not None:
            self.sources[:3] = targets.frame @ self.sources[:3]
        space = job.kernel.space
        self.blended = [
            not size and (len(space.axes) == 1 or d not in ("z", "time")) for d in space.directions
        ]
        self.size = size or HaloSize.starting(space, per_axis=30.0)
        if self.averages is None and not size:
            self.size.measure(job, sample, self.sources, targets.places, targets.features)

    def __iter__(self) -> Iterator[tuple[Area, Neighbourhood]]:
        count = len(self.targets)
        waiting = [Area(np.arange(count), np.ones(count), np.arange(len(self.sample)))]
        while waiting:
            area = waiting.pop()
            around = self._neighbourhood(area)
            halves = self._halves(area, around)
            waiting += halves[::-1]
            if not halves:
                yield area, around

    def _seconds(self, nearest: float, targets: float) -> float:
        """The cost on one core of a tile that needs its `nearest` observations. Only ratios matter."""
        n = nearest + self.size.distant
        if self.errors_alone:
            n += nearest / 3
            values = targets * self.job.kernel.outputs
            return _ERROR_OVERHEAD + 1.2e-8 * n**2 + 1e-11 * n**3 + values * (2.5e-9 * n + 1.3e-11 * n**2)
        arithmetic = 6e-9 * n**2 + 1.7e-11 * n**3 + targets * _target_seconds(n)
        return _OVERHEAD + max(_GRAIN, arithmetic)

    def _neighbourhood(self, area: Area) -> Neighbourhood:
        targets = self.targets.places.take(area.rows, axis=1)
        low = targets.min(axis=1)
        high = targets.max(axis=1)
        pool = area.pool
        if self.averages:
            pool = self.averages.seen_from(self.targets.features.take(area.rows, axis=0))
        sources = self.sources.take(pool, axis=1)
        near, distance = within_reach(sources, low, high, self.job.reach)
        if len(near) < len(pool):
            pool = pool.take(near)
            sources = sources.take(near, axis=1)
        neighbours = self.size.neighbours
        radius = _radius(sources, (low + high) / 2, int(neighbours))
        needed = min(_needed(distance, (high - low).tolist(), radius, neighbours), len(pool))
        if self.errors_alone and len(pool) > 2 * (kept := 2 * needed + _ERROR_POOL):
            # Such a halo only starts from the pool, so the nearest rows and some scouts are enough.
            scouts = smallest(distance / (self.sample.spacing[pool] + 1e-12), _ERROR_POOL)
            near = union(smallest(distance, kept), scouts)
            pool = pool[near]
            sources = sources.take(near, axis=1)
            distance = distance[near]
        return Neighbourhood(targets, low, high, pool, sources, distance, radius, needed)

    def _halves(self, area: Area, around: Neighbourhood) -> list[Area]:
        """An area as two, or none if it is cheaper as one tile."""
        neighbours = self.size.neighbours
        widths = (around.high - around.low).tolist()
        axis = max(range(len(widths)), key=lambda d: round(widths[d], 8))
        whole = self._seconds(around.needed, len(area.rows))
        crowded = around.needed > max(_ERROR_CROWDED if self.errors_alone else _CROWDED, 3 * neighbours)
        # Halves cannot be cheaper than two empty tiles, so most small tiles are spared the trial.
        if len(area.rows) < 2 or widths[axis] <= 1e-6 or (not crowded and whole <= 2 * self._seconds(0, 0)):
            return []
        overlap = _overlap(axis, widths, len(area.rows), around.needed / neighbours) * self.blended[axis]
        blend_width = (overlap + 1e-9 * widths[axis]) / 2
        along = around.targets[axis]
        cut = around.low[axis] + widths[axis] / 2
        close = around.sources.compress(around.distance <= around.radius, axis=1)
        sides = []
        apart = 0.0
        for inset in (cut - along, along - cut):  # exact beside the cut, so no target falls between the two
            side = (inset > -blend_width).nonzero()[0]
            low = around.low.copy()
            high = around.high.copy()
            low[axis] = along.take(side).min()
            high[axis] = along.take(side).max()
            needed = _needed(box_distance(close, low, high), (high - low).tolist(), around.radius, neighbours)
            apart += self._seconds(min(needed, len(around.pool)), len(side))
            sides.append((side, inset.take(side)))
        if not crowded and apart >= whole:
            return []
        return [
            Area(area.rows.take(side), area.weight.take(side) * _fade(inset, blend_width), around.pool)
            for side, inset in sides
        ]


def _target_seconds(rows: float) -> float:
    return 2e-9 * rows + 6e-12 * rows**2


def _fade(inset: Floats, half: float) -> Floats:
    """The weight of targets that lie so far inside a cut, if the blend reaches `half` to each side."""
    return ramp(np.minimum(inset, half) * (0.5 / half) + 0.5)


def _radius(sources: Floats, centre: Floats, neighbours: int) -> float:
    """The distance within which the centre of a box finds its neighbours."""
    if sources.shape[1] <= neighbours:
        return np.inf
    return sqrt(ranked(squared_distance(centre[None], sources.T)[0], neighbours)) + 1e-12


def _needed(distance: Floats, widths: list[float], radius: float, neighbours: float) -> int:
    """A guess at the observations that a box needs, from their distances to it."""
    inside = int(np.count_nonzero(distance == 0))
    # A box in a gap would count a whole cluster at its edge; it needs no more than even data give.
    even = max(_even(widths, radius, neighbours), 2 * inside + neighbours)
    return int(min(max(int(np.count_nonzero(distance <= radius)), inside + neighbours), even))


def _even(widths: list[float], radius: float, neighbours: float) -> float:
    """The observations that a box needs where they are evenly spread."""
    return neighbours * prod(1 + w / (1.6 * radius) for w in widths)


def _overlap(axis: int, widths: list[float], targets: int, neighbourhoods: float) -> float:
    """The width of the band that two parts share: a fraction of the likely width of a tile."""
    tiles = max(targets / 2000, neighbourhoods / 6, 2.0)
    spans = sorted(widths, reverse=True)
    side = max((prod(spans[:n]) / tiles) ** (1 / n) for n in range(1, len(spans) + 1))
    return float(min(0.13 * side, 0.1 * widths[axis]))
