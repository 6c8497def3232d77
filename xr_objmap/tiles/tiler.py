"""Cutting a block of targets into tiles, solving each and blending them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod, sqrt

import numpy as np

from ..numerics.arrays import Floats, Ints, ranked, spaced
from ..numerics.geometry import local_frame
from ..numerics.metrics import squared_distance
from ..numerics.partition import box_distance, within_reach
from ..numerics.pyramid import Pyramid
from ..numerics.sample import Sample
from ..numerics.solver import Estimator, Mean, System
from .halo import Halo, Probes, first_guess, grow, warn_of_size, worst
from .job import Job
from .sharpen import sharpen

_PROBES = 40
#: A tile that would need more observations than this is halved whatever the cost.
_CROWDED = 2500
#: A tile with fewer seconds of arithmetic is held up by its Python, which threads cannot share.
_GRAIN = 3e-3


def ramp(position: Floats) -> Floats:
    """A weight that rises smoothly from 0 to 1 as `position` does."""
    return position * position * (3.0 - 2.0 * position)


def _seconds(observations: float, targets: int) -> float:
    """The cost of a tile on one core. Only the ratios between the terms matter."""
    n = observations
    arithmetic = 6e-9 * n**2 + 1.7e-11 * n**3 + targets * (2e-9 * n + 6e-12 * n**2)
    return 1e-3 + max(_GRAIN, arithmetic)


@cache
def _landmarks(wide: tuple[bool, ...]) -> Floats:
    """The corners, centre and mid-sides of a box that is `wide` along some directions, in its widths."""
    corners = product(*((0.0, 1.0) if along else (0.5,) for along in wide))
    sides = np.eye(len(wide))[list(wide)] / 2
    return np.vstack([*corners, np.full(len(wide), 0.5), 0.5 - sides, 0.5 + sides])


def _step(targets: Floats) -> float:
    """The distance from one target to the next: on a grid, its spacing."""
    stride = max(targets.shape[1] // 5, 1)
    return sqrt(np.square(targets[:, 1::stride] - targets[:, :-1:stride]).sum(axis=0).min())


@dataclass(frozen=True)
class Tile:
    """A system whose halo is grown."""

    system: System
    halo: Halo
    distance: Floats  #: of each row that it might have used
    used: Floats  #: the distance of each row that it did use
    inside: int  #: how many rows lie in the tile itself
    first: int  #: how many rows the first guess had
    averaged: bool  #: whether the halo held averages, which the system may have split since

    def radius(self, gain: float) -> float:
        """The distance beyond which the rows explain less than this part of the error variance."""
        inward = np.argsort(-self.used, kind="stable")
        spare = int(np.count_nonzero(worst(self.halo.explained[inward].cumsum(axis=0)) < gain))
        return float(self.used[inward[min(spare, len(inward) - 1)]])


class Tiler:
    """Maps one sample onto one block of targets.

    Targets are halved for as long as that is cheaper. Each tile's first guess at its halo comes from
    the tiles before it in the block, so the result depends on the block and on nothing else.
    """

    def __init__(self, job: Job, sample: Sample, mean: Mean, points: Floats, basis: Floats) -> None:
        self.pyramid = Pyramid.of(job.kernel, sample, job.tolerance)
        sample = self.pyramid.sample if self.pyramid else sample
        self.job, self.sample, self.mean, self.basis = job, sample, mean, basis
        self.features = job.kernel.embed(points)
        # Searches run along rows, one for each direction.
        self.targets, self.sources = job.kernel.places(points).T.copy(), sample.places.T.copy()
        space = job.kernel.space
        if space.sphere:
            frame = local_frame(self.targets[:3].mean(axis=1)).T
            self.targets[:3], self.sources[:3] = frame @ self.targets[:3], frame @ self.sources[:3]
        self.blended = [len(space.axes) == 1 or d not in ("z", "time") for d in space.directions]
        #: How many observations a single point is thought to need.
        self.neighbours = 30.0 * len(space.axes)
        #: How many more a tile is thought to need that are not among its nearest, as at the edge of a gap.
        self.distant = 0.0

    def run(self) -> Floats:
        """The layers of `Job.solved`, as (layer, slice, target)."""
        count = self.targets.shape[1]
        result = np.zeros((count, self.job.solved, self.sample.values.shape[1]))
        tiles = self._tiles(np.arange(count), np.ones(count), np.arange(len(self.sample)))
        for rows, weight, estimator in tiles:
            solved = estimator(
                self.features.take(rows, axis=0), self.basis.take(rows, axis=0), self.job.error
            )
            result[rows] = result.take(rows, axis=0) + (solved * weight).transpose(2, 0, 1)
        return result.transpose(1, 2, 0)

    def _tiles(self, rows: Ints, weight: Floats, pool: Ints) -> Iterator[tuple[Ints, Floats, Estimator]]:
        targets = self.targets.take(rows, axis=1)
        low, high = targets.min(axis=1), targets.max(axis=1)
        if self.pyramid:
            pool = self.pyramid.seen_from(self.features.take(rows, axis=0))
        sources = self.sources.take(pool, axis=1)
        near, distance = within_reach(sources, low, high, self.job.reach)
        if len(near) < len(pool):
            pool, sources = pool.take(near), sources.take(near, axis=1)
        widths = (high - low).tolist()
        radius = self._radius(sources, (low + high) / 2)
        needed = self._needed(distance, widths, radius, len(pool))

        axis = max(range(len(widths)), key=lambda d: round(widths[d], 8))
        whole = _seconds(needed + self.distant, len(rows))
        crowded = needed > max(_CROWDED, 3 * self.neighbours)
        # Halves cannot be cheaper than two empty tiles, so most small tiles are spared the trial.
        if len(rows) > 1 and widths[axis] > 1e-6 and (crowded or whole > 2 * _seconds(0, 0)):
            overlap = self._overlap(axis, widths, len(rows), needed) if self.blended[axis] else 0.0
            along, middle = targets[axis], (low[axis] + high[axis]) / 2
            position = (along - middle) / (overlap + 1e-9 * widths[axis]) + 0.5
            sides = (position < 1.0).nonzero()[0], (position > 0.0).nonzero()[0]
            close, apart = sources.compress(distance <= radius, axis=1), 0.0
            boxes = np.array([[low, high]] * 2)
            boxes[0, 1, axis], boxes[1, 0, axis] = along.take(sides[0]).max(), along.take(sides[1]).min()
            for side, (a, b) in zip(sides, boxes, strict=True):
                size = self._needed(box_distance(close, a, b), (b - a).tolist(), radius, len(pool))
                apart += _seconds(size + self.distant, len(side))
            if crowded or apart < whole:
                upper = weight * ramp(position.clip(0.0, 1.0))
                for side, share in zip(sides, (weight - upper, upper), strict=True):
                    yield from self._tiles(rows.take(side), share.take(side), pool)
                return
        yield rows, weight, self._solve(rows, targets, pool, distance, needed)

    def _radius(self, sources: Floats, centre: Floats) -> float:
        """The distance within which the centre of a box finds its neighbours."""
        count = int(self.neighbours)
        if sources.shape[1] <= count:
            return np.inf
        return sqrt(ranked(squared_distance(centre[None], sources.T)[0], count)) + 1e-12

    def _needed(self, distance: Floats, widths: list[float], radius: float, available: int) -> int:
        """A guess at the observations that a box needs, from their distances to it."""
        inside = int(np.count_nonzero(distance == 0))
        # A box in a gap would count a whole cluster at its edge; it needs no more than even data give.
        even = max(
            self.neighbours * prod(1 + w / (1.6 * radius) for w in widths), 2 * inside + self.neighbours
        )
        guess = min(max(int(np.count_nonzero(distance <= radius)), inside + self.neighbours), even)
        return min(int(guess), available)

    def _overlap(self, axis: int, widths: list[float], targets: int, needed: int) -> float:
        """The width of the band that two halves share: a fraction of the likely width of a tile."""
        tiles = max(targets / 2000, needed / (6 * self.neighbours), 2.0)
        spans = sorted(widths, reverse=True)
        side = max((prod(spans[:n]) / tiles) ** (1 / n) for n in range(1, len(spans) + 1))
        return float(min(0.13 * side, 0.1 * widths[axis]))

    def _solve(self, rows: Ints, targets: Floats, pool: Ints, distance: Floats, needed: int) -> Estimator:
        if not len(pool):
            return Estimator(System(self.job.kernel, self.sample, pool), self.mean)
        tile = self._grow(rows, targets, pool, distance, needed)
        self._learn(tile)
        return self._estimator(tile, targets)

    def _grow(self, rows: Ints, targets: Floats, pool: Ints, distance: Floats, needed: int) -> Tile:
        kernel, sample = self.job.kernel, self.sample
        inside = int(np.count_nonzero(distance == 0))
        if len(rows) <= _PROBES:
            # Every target is a probe, so the observations between them need not be taken on trust.
            distance = np.sqrt(squared_distance(self.sources.T[pool], targets.T).min(axis=1))
            needed, inside = min(needed, int(len(rows) * self.neighbours)), 0
        system = System(kernel, sample, pool[first_guess(distance, sample.spacing[pool], needed)])
        first = len(system.rows)
        exposed = self._exposed(targets, system.rows[inside:])
        features = self.features[rows[exposed]]
        probes = Probes(
            lambda i: kernel.toward(sample.features.take(i, axis=0), features), kernel.prior(features)
        )
        even = self._even(targets[:, exposed], system.rows, distance)
        halo = grow(system, pool, distance, inside, probes, self.job.tolerance, even)
        used, averaged = distance[pool.searchsorted(system.rows)], False
        if self.pyramid and (averaged := bool(self.pyramid.radius[system.rows].any())):
            system, cost = sharpen(system, self.pyramid, lambda _: probes, self.job.tolerance)
            if cost > self.job.tolerance:
                warn_of_size(self.job.tolerance)
        return Tile(system, halo, distance, used, inside, first, averaged)

    def _even(self, probes: Floats, rows: Ints, distance: Floats) -> bool:
        """Whether no probe lies in a wide gap, and no cluster lies just beyond a first guess."""
        radius = ranked(distance, len(rows) * 7 // 8)
        gap = sqrt(squared_distance(probes.T, self.sources.take(rows, axis=1).T).min(axis=1).max())
        crowd = np.count_nonzero(distance <= 2 * radius) / len(rows)
        return bool(gap <= 0.45 * radius and crowd <= 1.25 * 2 ** len(self.job.kernel.space.axes))

    def _estimator(self, tile: Tile, targets: Floats) -> Estimator:
        kernel, sample, tolerance = self.job.kernel, self.sample, self.job.tolerance
        system, halo, inside, first = tile.system, tile.halo, tile.inside, tile.first
        error_rows = len(system.rows)
        if error_rows == first:  # or else the data are uneven, and the probes may not have seen all effects
            # The error tolerates a relative excess of `tolerance`, where the estimate allows its square.
            tail = halo.explained[inside:][::-1].cumsum(axis=0).max(axis=1)
            error_rows = min(inside + int(np.count_nonzero(tail > tolerance / 4)) + 8, error_rows)
        noise = sample.noise.take(system.rows).min()
        least = 2e-5 / tolerance  # the variance below which single precision would spoil an error
        if min(halo.error.min(), noise) <= least:
            # A rough field needs no noise to be well conditioned, if its observations lie apart.
            rough = kernel.simple and kernel.correlations[0].smoothness < 1
            if rough and min(halo.error.min(), np.exp(2 * system.factor.log_diagonal().min())) > 4 * least:
                return Estimator(system, self.mean, error_rows, np.float32, recheck=4 * least)
            return Estimator(system, self.mean, error_rows)
        # Rounding must stay well below the curvature of the map from one cell to the next.
        rounding = 6e-8 * sqrt(len(system.rows) / noise)
        single = kernel.radial and targets.shape[1] >= 256 and _step(targets) ** 2 > 100 * rounding
        return Estimator(system, self.mean, error_rows, np.float32, bool(single))

    def _exposed(self, targets: Floats, halo: Ints) -> Ints:
        """The targets most affected by what lies outside: at corners, mid-side and nearest to the halo."""
        if targets.shape[1] <= _PROBES:
            return np.arange(targets.shape[1])
        low = targets.min(axis=1)
        centred = targets - low[:, None]
        widths = centred.max(axis=1)
        outside = np.concatenate([halo[:4], spaced(halo[4:-8], _PROBES - 24), halo[-8:]])
        marks = _landmarks(tuple((widths > 0.05 * widths.max()).tolist())) * widths
        anchors = np.concatenate([marks, self.sources.take(outside, axis=1).T - low])
        nearest = squared_distance(anchors, centred.T).argmin(axis=1)
        return np.array(sorted(set(nearest.tolist())))

    def _learn(self, tile: Tile) -> None:
        """Adjust the next first guess by how this one fared."""
        halo, used, distance, inside, first = tile.halo, tile.used, tile.distance, tile.inside, tile.first
        if tile.averaged and (more := len(tile.system.rows) - first):
            self.distant = (self.distant + more) / 2
            return
        if first == len(distance):
            return
        factor = float(np.interp(halo.margin, [0.01, 0.1, 0.2, 0.45, 0.6], [0.8, 0.93, 1.0, 1.0, 1.06]))
        distant = 0
        if halo.margin > 1:
            enough = np.count_nonzero(distance <= tile.radius(0.3 * self.job.tolerance**2))
            if enough <= 1.3 * len(used):
                factor = min(max(int(enough - inside) / max(first - inside, 1), 1.15), 3.0)
            else:  # no plain halo of about this size would have served
                factor, distant = 1.0, len(used) - first
        fewest = 20.0 * len(self.job.kernel.space.axes)
        self.neighbours = min(max(self.neighbours * factor, fewest), 2000.0)
        self.distant = (self.distant + distant) / 2
