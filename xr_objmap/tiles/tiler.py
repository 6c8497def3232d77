"""Solving the tiles of a block, each with a halo that is guessed from the tiles before it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice, product
from math import sqrt

import numpy as np

from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.metrics import squared_distance
from ..numerics.solver import Estimator, Mean, System
from .cutter import Cutter, Share, Survey
from .halo import Halo, Probes, first_guess, grow, is_even, warn_of_size, worst
from .sharpen import sharpen

_PROBES = 40
#: The most tiles that are mapped one after another before the rest are divided among tasks.
_TRIALS = 4

#: The targets of one tile, and its weighted layers as (target, layer, slice).
Piece = tuple[Ints, Floats]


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

    What a tile teaches of the next one's halo passes along its `Share`. So the result depends on the block
    and on how that is divided, and not on the order in which tasks run.
    """

    def __init__(self, cutter: Cutter, mean: Mean) -> None:
        self.cutter, self.mean = cutter, mean
        self.job, self.sample, self.pyramid = cutter.job, cutter.sample, cutter.pyramid
        self.sources, self.features = cutter.sources, cutter.targets.features

    def tiles(self, share: Share) -> Iterator[Piece]:
        """Take tiles from a share and map them, until it is empty."""
        while share.areas:
            (rows, weight, _, _), survey = self.cutter.cut(share)
            features, basis = self.features.take(rows, axis=0), self.cutter.targets.basis.take(rows, axis=0)
            solved = self._solve(rows, survey, share)(features, basis, self.job.error)
            yield rows, (solved * weight).transpose(2, 0, 1)

    def trials(self, share: Share) -> Iterator[Piece]:
        """Map the next tile, and a few more for as long as the guess at their halos proves far too small.

        Tasks that all began from such a guess would cut their tiles too small, and have to grow each halo.
        """
        if share.measured:  # The two tasks that follow can try it side by side.
            share.measured = False
            return
        guess = share.neighbours
        for piece in islice(self.tiles(share), _TRIALS):
            yield piece
            if share.neighbours < 1.25 * guess:
                break
            guess = share.neighbours

    def _solve(self, rows: Ints, survey: Survey, share: Share) -> Estimator:
        if not len(survey.pool):
            return Estimator(System(self.job.kernel, self.sample, survey.pool), self.mean)
        tile = self._grow(rows, survey, share.neighbours)
        self._learn(tile, share)
        return self._estimator(tile, survey.targets)

    def _grow(self, rows: Ints, survey: Survey, neighbours: float) -> Tile:
        kernel, sample = self.job.kernel, self.sample
        targets, pool, distance, needed = survey.targets, survey.pool, survey.distance, survey.needed
        inside = int(np.count_nonzero(distance == 0))
        if len(rows) <= _PROBES:
            # Every target is a probe, so the observations between them need not be taken on trust.
            distance = np.sqrt(squared_distance(self.sources.T[pool], targets.T).min(axis=1))
            needed, inside = min(needed, int(len(rows) * neighbours)), 0
        system = System(kernel, sample, pool[first_guess(distance, sample.spacing[pool], needed)])
        first = len(system.rows)
        exposed = self._exposed(targets, system.rows[inside:])
        probes = Probes.at(kernel, sample, self.features[rows[exposed]])
        even = is_even(kernel, targets[:, exposed], self.sources.take(system.rows, axis=1), distance)
        halo = grow(system, pool, distance, inside, probes, self.job.tolerance, even)
        used, averaged = distance[pool.searchsorted(system.rows)], False
        if self.pyramid and (averaged := bool(self.pyramid.radius[system.rows].any())):
            system, cost = sharpen(system, self.pyramid, lambda _: probes, self.job.tolerance)
            if cost > self.job.tolerance:
                warn_of_size(self.job.tolerance)
        return Tile(system, halo, distance, used, inside, first, averaged)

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

    def _learn(self, tile: Tile, share: Share) -> None:
        """Adjust the next first guess by how this one fared."""
        halo, used, distance, inside, first = tile.halo, tile.used, tile.distance, tile.inside, tile.first
        if tile.averaged and (more := len(tile.system.rows) - first):
            share.distant = (share.distant + more) / 2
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
        share.neighbours = min(max(share.neighbours * factor, fewest), 2000.0)
        share.distant = (share.distant + distant) / 2
