"""Cutting a block of targets into the tiles that cost least, and dividing those among tasks."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, prod, sqrt
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Floats, Ints, ranked
from ...numerics.geometry import local_frame
from ...numerics.neighbours import box_distance, squared_distance, within_reach
from ..kriging import Job, Sample
from .averages import CellAverages

#: A tile that would need more observations than this is cut whatever the cost.
_CROWDED = 2500
#: A tile with fewer seconds of arithmetic is held up by its Python, which threads cannot share.
_GRAIN = 3e-3
#: The seconds that any tile costs, and the fewer that are counted where its arithmetic may be underrated.
_OVERHEAD, _CAUTIOUS = 2.5e-3, 1e-3
#: The part of the work by which a division may miss.
_UNEVEN = 0.06
#: Where to cut an area that is so many tiles wide, if not in half. Each part is then judged by its own data.
_CUTS = {3: (1 / 3, 2 / 3), 5: (2 / 5,), 6: (1 / 3, 2 / 3)}


def ramp(position: Floats) -> Floats:
    """A weight that rises smoothly from 0 to 1 as `position` does."""
    return position * position * (3.0 - 2.0 * position)


def load(job: Job, observations: float, targets: int) -> float:
    """Very roughly, the seconds that it takes to map targets that lie among so many observations."""
    return 1e-4 * 5.0 ** (len(job.kernel.space.axes) - 2) * observations + 6e-6 * targets


@dataclass(frozen=True)
class BlockTargets:
    """The points of a block that are to be mapped."""

    features: Floats  #: from `Kernel.embed`
    basis: Floats  #: from `Basis.toward`
    places: Floats  #: a row for each direction, as searches run along rows
    frame: Floats | None  #: on the sphere, turns places so that the block's box lies along the surface

    @classmethod
    def of(cls, job: Job, points: Floats) -> "BlockTargets":
        places, frame = job.kernel.search_coordinates(points).T.copy(), None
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


@dataclass
class Share:
    """The areas that one task has still to map, and what the tiles before them taught of their halos."""

    areas: list[Area]  #: the next is last
    neighbours: float  #: how many observations a single point is thought to need
    distant: float  #: how many more a tile needs that are not among its nearest, as at the edge of a gap
    measured: bool = False  #: whether `neighbours` is fresh from the block's pilot
    #: Whether the pilot found small halos under a fine grid. Such tiles are many, and their cost is well
    #: known, so their number is chosen ahead. Where halos may prove larger, halving commits to less.
    light: bool = False

    def copy(self) -> "Share":
        return replace(self, areas=list(self.areas))

    def seconds(self, nearest: float, targets: float) -> float:
        """The cost on one core of a tile that needs its `nearest` observations. Only ratios matter."""
        n = nearest + self.distant
        arithmetic = 6e-9 * n**2 + 1.7e-11 * n**3 + targets * (2e-9 * n + 6e-12 * n**2)
        return (_OVERHEAD if self.light else _CAUTIOUS) + max(_GRAIN, arithmetic)


class Tiling:
    """Cuts areas for as long as that is cheaper. Tasks can share one, as it never changes."""

    def __init__(self, job: Job, sample: Sample, targets: BlockTargets) -> None:
        self.job, self.targets, self.averages = (
            job,
            targets,
            CellAverages.of(job.kernel, sample, job.tolerance),
        )
        self.sample = self.averages.sample if self.averages else sample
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

    def cut(self, share: Share) -> tuple[Area, Neighbourhood]:
        """Take the next tile from a share."""
        while True:
            area = share.areas.pop()
            survey = self._survey(area, share.neighbours)
            if not (parts := self._parts(area, survey, share)):
                return area, survey
            share.areas += parts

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
                parts := self._parts(areas[across], self._survey(areas[across], share.neighbours), share)
            ):
                break
            areas[across : across + 1] = parts
        return replace(share, areas=areas[:count]), replace(share, areas=areas[count:])

    def _survey(self, area: Area, neighbours: float) -> Neighbourhood:
        targets, pool = self.targets.places.take(area.rows, axis=1), area.pool
        low, high = targets.min(axis=1), targets.max(axis=1)
        if self.averages:
            pool = self.averages.seen_from(self.targets.features.take(area.rows, axis=0))
        sources = self.sources.take(pool, axis=1)
        near, distance = within_reach(sources, low, high, self.job.reach)
        if len(near) < len(pool):
            pool, sources = pool.take(near), sources.take(near, axis=1)
        radius = _radius(sources, (low + high) / 2, int(neighbours))
        needed = min(_needed(distance, (high - low).tolist(), radius, neighbours), len(pool))
        return Neighbourhood(targets, low, high, pool, sources, distance, radius, needed)

    def _parts(self, area: Area, survey: Neighbourhood, share: Share) -> list[Area]:
        """An area as two or three, the highest first, or none if it is cheaper as one tile."""
        targets, low, high, pool, sources, distance, radius, needed = survey
        rows, widths, neighbours = area.rows, (high - low).tolist(), share.neighbours
        axis = max(range(len(widths)), key=lambda d: round(widths[d], 8))
        whole = share.seconds(needed, len(rows))
        crowded = needed > max(_CROWDED, 3 * neighbours)
        # Parts cannot be cheaper than two empty tiles, so most small tiles are spared the trial.
        if not (len(rows) > 1 and widths[axis] > 1e-6 and (crowded or whole > 2 * share.seconds(0, 0))):
            return []
        overlap = _overlap(axis, widths, len(rows), needed / neighbours)
        overlaps = [overlap * blended for blended in self.blended]
        along, half = targets[axis], (overlaps[axis] + 1e-9 * widths[axis]) / 2
        pieces = _pieces(widths, overlaps, len(rows), radius, share) if share.light else 2
        cuts = [low[axis] + widths[axis] * cut for cut in _CUTS.get(pieces, (1 / 2,))]
        close, apart, found = sources.compress(distance <= radius, axis=1), 0.0, []
        for start, stop in pairwise([-inf, *cuts, inf]):
            # Differences are exact beside a cut, so no target falls between two parts.
            inset = np.minimum(along - start, stop - along)
            if len(side := (inset > -half).nonzero()[0]):
                a, b, own = low.copy(), high.copy(), along.take(side)
                a[axis], b[axis] = own.min(), own.max()
                away = box_distance(close, a, b)
                size = min(_needed(away, (b - a).tolist(), radius, neighbours), len(pool))
                apart += share.seconds(size, len(side))
                work = load(self.job, int(np.count_nonzero(away <= radius / 4)), len(side))
                found.append((side, inset.take(side), work))
        if not (crowded or apart < whole):
            return []
        return [
            Area(rows.take(side), area.weight.take(side) * _fade(inset, half), pool, work)
            for side, inset, work in found[::-1]
        ]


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


def _pieces(widths: list[float], overlaps: list[float], targets: int, radius: float, share: Share) -> int:
    """How many tiles along its widest direction would suit a box if the data were even: from 2 to 7."""
    least, widest = inf, max(widths)
    for pieces in range(2, 8):
        counts = [max(round(pieces * width / widest), 1) for width in widths]
        sides = [(w + (n - 1) * band) / n for w, n, band in zip(widths, counts, overlaps, strict=True)]
        own = targets * prod(side / width for side, width in zip(sides, widths, strict=True) if side < width)
        cost = prod(counts) * share.seconds(_even(sides, radius, share.neighbours), own)
        if cost >= least:
            return pieces - 1
        least = cost
    return pieces


def _overlap(axis: int, widths: list[float], targets: int, neighbourhoods: float) -> float:
    """The width of the band that two parts share: a fraction of the likely width of a tile."""
    tiles = max(targets / 2000, neighbourhoods / 6, 2.0)
    spans = sorted(widths, reverse=True)
    side = max((prod(spans[:n]) / tiles) ** (1 / n) for n in range(1, len(spans) + 1))
    return float(min(0.13 * side, 0.1 * widths[axis]))
