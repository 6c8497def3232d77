"""Cutting a block of targets into the tiles that cost least, and dividing those among tasks."""

from dataclasses import dataclass, replace
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Ints, ranked
from ..numerics.geometry import local_frame
from ..numerics.metrics import squared_distance
from ..numerics.partition import box_distance, within_reach
from ..numerics.pyramid import Pyramid
from ..numerics.sample import Sample
from .job import Job

#: A tile that would need more observations than this is halved whatever the cost.
_CROWDED = 2500
#: A tile with fewer seconds of arithmetic is held up by its Python, which threads cannot share.
_GRAIN = 3e-3
#: The part of the work by which a division may miss.
_UNEVEN = 0.06


def ramp(position: Floats) -> Floats:
    """A weight that rises smoothly from 0 to 1 as `position` does."""
    return position * position * (3.0 - 2.0 * position)


def load(job: Job, observations: float, targets: int) -> float:
    """Very roughly, the seconds that it takes to map targets that lie among so many observations."""
    return 1e-4 * 5.0 ** (len(job.kernel.space.axes) - 2) * observations + 6e-6 * targets


def _seconds(observations: float, targets: int) -> float:
    """The cost of a tile on one core. Only the ratios between the terms matter."""
    n = observations
    arithmetic = 6e-9 * n**2 + 1.7e-11 * n**3 + targets * (2e-9 * n + 6e-12 * n**2)
    return 1e-3 + max(_GRAIN, arithmetic)


@dataclass(frozen=True)
class Targets:
    """The points of a block that are to be mapped."""

    features: Floats  #: from `Kernel.embed`
    basis: Floats  #: from `Basis.toward`
    places: Floats  #: a row for each direction, as searches run along rows
    frame: Floats | None  #: on the sphere, turns places so that the block's box lies along the surface

    @classmethod
    def of(cls, job: Job, points: Floats) -> "Targets":
        places, frame = job.kernel.places(points).T.copy(), None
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
    load: float


class Survey(NamedTuple):
    """The box round an area, and the observations within reach of it."""

    targets: Floats
    low: Floats
    high: Floats
    pool: Ints
    sources: Floats
    distance: Floats  #: of each source from the box
    radius: float  #: within which the centre finds its neighbours
    needed: int  #: a guess at the size of the area's system


@dataclass
class Share:
    """The areas that one task has still to map, and what the tiles before them taught of their halos."""

    areas: list[Area]  #: the next is last
    neighbours: float  #: how many observations a single point is thought to need
    distant: float  #: how many more a tile needs that are not among its nearest, as at the edge of a gap
    measured: bool = False  #: whether `neighbours` is fresh from the block's pilot

    def copy(self) -> "Share":
        return replace(self, areas=list(self.areas))


class Cutter:
    """Halves areas for as long as that is cheaper. Tasks can share one, as it never changes."""

    def __init__(self, job: Job, sample: Sample, targets: Targets) -> None:
        self.job, self.targets, self.pyramid = job, targets, Pyramid.of(job.kernel, sample, job.tolerance)
        self.sample = self.pyramid.sample if self.pyramid else sample
        self.sources = self.sample.places.T.copy()
        if targets.frame is not None:
            self.sources[:3] = targets.frame @ self.sources[:3]
        space = job.kernel.space
        self.blended = [len(space.axes) == 1 or d not in ("z", "time") for d in space.directions]

    def whole(self) -> Share:
        """All of the block, before anything is known of its halos."""
        count = len(self.targets)
        area = Area(np.arange(count), np.ones(count), np.arange(len(self.sample)), 1.0)
        return Share([area], 30.0 * len(self.job.kernel.space.axes), 0.0)

    def cut(self, share: Share) -> tuple[Area, Survey]:
        """Take the next tile from a share."""
        while True:
            area = share.areas.pop()
            survey = self._survey(area, share.neighbours)
            if not (halves := self._halves(area, survey, share)):
                return area, survey
            share.areas += halves

    def divide(self, share: Share, part: float) -> tuple[Share, Share]:
        """A share as two, the first with about this `part` of the work. No tile is cut for the purpose."""
        areas, count = list(share.areas), 0
        while areas:
            ends = np.cumsum([0.0, *(area.load for area in areas)])
            misses = ends / ends[-1] - part
            count, across = int(np.abs(misses).argmin()), int(misses.searchsorted(0.0)) - 1
            if abs(misses[count]) < _UNEVEN:
                break
            if not (
                halves := self._halves(areas[across], self._survey(areas[across], share.neighbours), share)
            ):
                break
            areas[across : across + 1] = halves
        return replace(share, areas=areas[:count]), replace(share, areas=areas[count:])

    def _survey(self, area: Area, neighbours: float) -> Survey:
        targets, pool = self.targets.places.take(area.rows, axis=1), area.pool
        low, high = targets.min(axis=1), targets.max(axis=1)
        if self.pyramid:
            pool = self.pyramid.seen_from(self.targets.features.take(area.rows, axis=0))
        sources = self.sources.take(pool, axis=1)
        near, distance = within_reach(sources, low, high, self.job.reach)
        if len(near) < len(pool):
            pool, sources = pool.take(near), sources.take(near, axis=1)
        radius = _radius(sources, (low + high) / 2, int(neighbours))
        needed = min(_needed(distance, (high - low).tolist(), radius, neighbours), len(pool))
        return Survey(targets, low, high, pool, sources, distance, radius, needed)

    def _halves(self, area: Area, survey: Survey, share: Share) -> list[Area]:
        """The upper and lower halves of an area, or none if it is cheaper as one tile."""
        targets, low, high, pool, sources, distance, radius, needed = survey
        rows, widths, neighbours = area.rows, (high - low).tolist(), share.neighbours
        axis = max(range(len(widths)), key=lambda d: round(widths[d], 8))
        whole = _seconds(needed + share.distant, len(rows))
        crowded = needed > max(_CROWDED, 3 * neighbours)
        # Halves cannot be cheaper than two empty tiles, so most small tiles are spared the trial.
        if not (len(rows) > 1 and widths[axis] > 1e-6 and (crowded or whole > 2 * _seconds(0, 0))):
            return []
        overlap = _overlap(axis, widths, len(rows), needed / neighbours) if self.blended[axis] else 0.0
        along, middle = targets[axis], (low[axis] + high[axis]) / 2
        position = (along - middle) / (overlap + 1e-9 * widths[axis]) + 0.5
        sides = (position < 1.0).nonzero()[0], (position > 0.0).nonzero()[0]
        close, apart, loads = sources.compress(distance <= radius, axis=1), 0.0, []
        boxes = np.array([[low, high]] * 2)
        boxes[0, 1, axis], boxes[1, 0, axis] = along.take(sides[0]).max(), along.take(sides[1]).min()
        for side, (a, b) in zip(sides, boxes, strict=True):
            away = box_distance(close, a, b)
            size = min(_needed(away, (b - a).tolist(), radius, neighbours), len(pool))
            apart += _seconds(size + share.distant, len(side))
            loads.append(load(self.job, int(np.count_nonzero(away <= radius / 4)), len(side)))
        if not (crowded or apart < whole):
            return []
        upper = area.weight * ramp(position.clip(0.0, 1.0))
        halves = zip(sides, (area.weight - upper, upper), loads, strict=True)
        return [Area(rows.take(side), weight.take(side), pool, work) for side, weight, work in halves][::-1]


def _radius(sources: Floats, centre: Floats, neighbours: int) -> float:
    """The distance within which the centre of a box finds its neighbours."""
    if sources.shape[1] <= neighbours:
        return np.inf
    return sqrt(ranked(squared_distance(centre[None], sources.T)[0], neighbours)) + 1e-12


def _needed(distance: Floats, widths: list[float], radius: float, neighbours: float) -> int:
    """A guess at the observations that a box needs, from their distances to it."""
    inside = int(np.count_nonzero(distance == 0))
    # A box in a gap would count a whole cluster at its edge; it needs no more than even data give.
    even = max(neighbours * prod(1 + w / (1.6 * radius) for w in widths), 2 * inside + neighbours)
    return int(min(max(int(np.count_nonzero(distance <= radius)), inside + neighbours), even))


def _overlap(axis: int, widths: list[float], targets: int, neighbourhoods: float) -> float:
    """The width of the band that two halves share: a fraction of the likely width of a tile."""
    tiles = max(targets / 2000, neighbourhoods / 6, 2.0)
    spans = sorted(widths, reverse=True)
    side = max((prod(spans[:n]) / tiles) ** (1 / n) for n in range(1, len(spans) + 1))
    return float(min(0.13 * side, 0.1 * widths[axis]))
