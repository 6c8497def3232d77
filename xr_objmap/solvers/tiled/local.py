"""Solving the tiles of a block, each with a halo that is guessed from the tiles before it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, product
from math import sqrt

import numpy as np

from ...numerics.arrays import Bools, Floats, Ints, ranked, smallest, spaced
from ...numerics.neighbours import squared_distance
from ..kriging import Job, KrigingPredictor, KrigingSystem, Sample, TrendEstimate
from ..resources import one_blas_thread
from ..target import Block
from .averages import refine_averages
from .halo import Halo, Probes, grow_halo, initial_neighbours, is_even, probe_norm, warn_of_size
from .mean import Patch, gather_patches
from .tiling import BlockTargets, Neighbourhood, Share, Tiling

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

    system: KrigingSystem
    halo: Halo
    distance: Floats  #: of each row that it might have used
    used: Floats  #: the distance of each row that it did use
    inside: int  #: how many rows lie in the tile itself
    first: int  #: how many rows the first guess had
    averaged: bool  #: whether the halo held averages, which the system may have split since

    def radius(self, gain: float) -> float:
        """The distance beyond which the rows explain less than this part of the error variance."""
        inward = np.argsort(-self.used, kind="stable")
        spare = int(np.count_nonzero(probe_norm(self.halo.explained[inward].cumsum(axis=0)) < gain))
        return float(self.used[inward[min(spare, len(inward) - 1)]])


class LocalKriging:
    """Maps one sample onto one block of targets.

    What a tile teaches of the next one's halo passes along its `Share`. So the result depends on the block
    and on how that is divided, and not on the order in which tasks run.
    """

    def __init__(self, tiling: Tiling, mean: TrendEstimate) -> None:
        self.tiling, self.mean = tiling, mean
        self.job, self.sample, self.averages = tiling.job, tiling.sample, tiling.averages
        self.sources, self.features = tiling.sources, tiling.targets.features

    def tiles(self, share: Share) -> Iterator[Piece]:
        """Take tiles from a share and map them, until it is empty."""
        while share.areas:
            (rows, weight, _, _), survey = self.tiling.cut(share)
            features, basis = self.features.take(rows, axis=0), self.tiling.targets.basis.take(rows, axis=0)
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

    def _solve(self, rows: Ints, survey: Neighbourhood, share: Share) -> KrigingPredictor:
        if not len(survey.pool):
            return KrigingPredictor(KrigingSystem(self.job.kernel, self.sample, survey.pool), self.mean)
        tile = self._grow(rows, survey, share.neighbours)
        self._learn(tile, share)
        return self._estimator(tile, survey.targets)

    def _grow(self, rows: Ints, survey: Neighbourhood, neighbours: float) -> Tile:
        kernel, sample = self.job.kernel, self.sample
        targets, pool, distance, needed = survey.targets, survey.pool, survey.distance, survey.needed
        inside = int(np.count_nonzero(distance == 0))
        if len(rows) <= _PROBES:
            # Every target is a probe, so the observations between them need not be taken on trust.
            distance = np.sqrt(squared_distance(self.sources.T[pool], targets.T).min(axis=1))
            needed, inside = min(needed, int(len(rows) * neighbours)), 0
        system = KrigingSystem(
            kernel, sample, pool[initial_neighbours(distance, sample.spacing[pool], needed)]
        )
        first = len(system.rows)
        exposed = self._exposed(targets, system.rows[inside:])
        probes = Probes.at(kernel, sample, self.features[rows[exposed]])
        even = is_even(kernel, targets[:, exposed], self.sources.take(system.rows, axis=1), distance)
        halo = grow_halo(system, pool, distance, inside, probes, self.job.tolerance, even)
        used, averaged = distance[pool.searchsorted(system.rows)], False
        if self.averages and (averaged := bool(self.averages.radius[system.rows].any())):
            system, cost = refine_averages(system, self.averages, lambda _: probes, self.job.tolerance)
            if cost > self.job.tolerance:
                warn_of_size(self.job.tolerance)
        return Tile(system, halo, distance, used, inside, first, averaged)

    def _estimator(self, tile: Tile, targets: Floats) -> KrigingPredictor:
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
                return KrigingPredictor(system, self.mean, error_rows, np.float32, recheck=4 * least)
            return KrigingPredictor(system, self.mean, error_rows)
        # Rounding must stay well below the curvature of the map from one cell to the next.
        rounding = 6e-8 * sqrt(len(system.rows) / noise)
        float32 = kernel.radial and targets.shape[1] >= 256 and _step(targets) ** 2 > 100 * rounding
        return KrigingPredictor(system, self.mean, error_rows, np.float32, bool(float32))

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


def map_whole(job: Job, block: Block, solved: list[tuple[Ints, KrigingPredictor]]) -> Floats:
    """A block's layers, as (layer, slice, *block), from a global solve."""
    wanted, points = block.wanted()
    features, basis = job.kernel.embed(points), job.basis.toward(points)
    result = np.empty(
        (job.solved + job.kernel.outputs, sum(len(slices) for slices, _ in solved), len(points))
    )
    with one_blas_thread():
        for slices, estimator in solved:
            result[: job.solved, slices] = estimator(features, basis, job.error)
            result[job.solved :, slices] = (basis @ estimator.mean.coefficients).transpose(1, 2, 0)
    return _scatter(result, wanted)


def map_tiles(job: Job, block: Block, mean: TrendEstimate, *patches: Patch) -> Floats:
    """A block's layers, as (layer, slice, *block), from the patches within reach of it."""
    wanted, points = block.wanted()
    with one_blas_thread():
        targets = BlockTargets.of(job, points)
        parts = _parts(job, points, targets, mean.coefficients.shape[1], patches)
        pieces = ((part.slices, part.tiler(mean).tiles(part.share)) for part in parts)
        return _scatter(_layers(job, targets, mean, pieces), wanted)


@dataclass(frozen=True)
class Part:
    """A set of slices with the same gaps, ready to be mapped onto a block."""

    slices: Ints
    tiling: Tiling
    share: Share  #: all of the block

    def tiler(self, mean: TrendEstimate) -> LocalKriging:
        return LocalKriging(self.tiling, mean.take(self.slices))


@dataclass(frozen=True)
class Site:
    """A block that several tasks will map. They read this and change nothing in it."""

    wanted: Bools
    targets: BlockTargets
    parts: list[Part]


@dataclass(frozen=True)
class Progress:
    """What one task did with each part of a site."""

    pieces: list[list[Piece]]
    left: list[tuple[Share, Share]]  #: for the two tasks that follow it, if any do


def set_out(job: Job, block: Block, slices: int, *patches: Patch) -> Site:
    """Place a block among the patches within reach of it. This can run while the mean is being found."""
    wanted, points = block.wanted()
    with one_blas_thread():
        targets = BlockTargets.of(job, points)
        return Site(wanted, targets, list(_parts(job, points, targets, slices, patches)))


def map_share(
    site: Site, mean: TrendEstimate, before: Progress | None, side: int, fraction: float | None
) -> Progress:
    """Map one `side` of what the task `before` left, or the whole site if there was none.

    Given a `fraction`, map only the first tiles, and `Tiling.divide` the rest.
    """
    result = Progress([], [])
    with one_blas_thread():
        for index, part in enumerate(site.parts):
            tiler, share = part.tiler(mean), (before.left[index][side] if before else part.share).copy()
            result.pieces.append(list(tiler.tiles(share) if fraction is None else tiler.trials(share)))
            if fraction is not None:
                result.left.append(part.tiling.divide(share, fraction))
    return result


def join_shares(job: Job, site: Site, mean: TrendEstimate, *shares: Progress) -> Floats:
    """What `map_tiles` would give, from all the tasks that shared the block."""
    pieces = (
        (part.slices, chain.from_iterable(share.pieces[index] for share in shares))
        for index, part in enumerate(site.parts)
    )
    with one_blas_thread():
        return _scatter(_layers(job, site.targets, mean, pieces), site.wanted)


def _parts(
    job: Job, points: Floats, targets: BlockTargets, count: int, patches: Sequence[Patch]
) -> Iterator[Part]:
    """The parts of a batch of `count` slices."""
    nothing = Sample.of(job.kernel, points[:0], np.empty(0), targets.basis[:0, 0], np.empty((0, count)))
    for slices, sample in gather_patches(patches) if patches else [(np.arange(count), nothing)]:
        tiling = Tiling(job, sample, targets)
        yield Part(slices, tiling, first_share(tiling))


def _layers(
    job: Job, targets: BlockTargets, mean: TrendEstimate, pieces: Iterable[tuple[Ints, Iterable[Piece]]]
) -> Floats:
    """The sum of the tiles of each set of slices, and after that the mean."""
    result = np.empty((job.solved + job.kernel.outputs, mean.coefficients.shape[1], len(targets)))
    for slices, tiles in pieces:
        total = np.zeros((len(targets), job.solved, len(slices)))
        for rows, layers in tiles:
            total[rows] = total.take(rows, axis=0) + layers
        result[: job.solved, slices] = total.transpose(1, 2, 0)
    result[job.solved :] = (targets.basis @ mean.coefficients).transpose(1, 2, 0)
    return result


def _scatter(layers: Floats, wanted: Bools) -> Floats:
    if wanted.all():
        return layers.reshape(layers.shape[:2] + wanted.shape)
    result = np.full(layers.shape[:2] + wanted.shape, np.nan)
    result[:, :, wanted] = layers
    return result


#: Where to look for a typical target, as parts of their number. Golden steps fall in with no grid's rows.
_SITES = (0.5 + (sqrt(5) - 1) / 2 * np.arange(-3, 4)) % 1

#: What a point may miss, in squared tolerances. A tile's edge misses less, having the tile on one side.
_MISSED = 1.5

#: The rows that are tried first, and the most. Where more are needed, it is cheaper to let tiles choose the
#: useful ones as they grow than to give every tile all the nearest.
_FIRST, _MOST = 150, 600

#: The probes lie among this many of the nearest observations.
_CLOSE = 10

#: The targets to each observation that make a grid fine.
_FINE = 8


def first_share(tiling: Tiling) -> Share:
    """All of a block, with the neighbours that a typical target needs if those can be measured."""
    share, job, sample, places = tiling.whole(), tiling.job, tiling.sample, tiling.targets.places
    # Along a line halos are small. In a volume the nearest rows are a wasteful choice, so growing pays.
    if len(job.kernel.space.axes) != 2 or tiling.averages or len(sample) < _MOST:
        return share
    sites = places[:, (_SITES * places.shape[1]).astype(np.intp)]
    away = squared_distance(sites.T, tiling.sources.T)
    typical = np.argsort([ranked(row, _FIRST) for row in away], kind="stable")[len(away) // 2]
    site, distance = sites[:, [typical]], np.sqrt(away[typical])
    nearest = smallest(distance, _MOST)
    # Beside a gap or a cluster, one place says nothing of the rest.
    if is_even(job.kernel, site, tiling.sources.take(nearest[:_FIRST], axis=1), distance):
        close = np.flatnonzero(squared_distance(site.T, places.T)[0] <= away[typical, nearest[_CLOSE]])
        probes = Probes.at(job.kernel, sample, tiling.targets.features[spaced(close, 12)])
        if (needed := _needed(job, sample, nearest, probes)) is not None:
            share.neighbours, share.measured = max(share.neighbours, needed), True
            share.light = needed < _FIRST and len(close) > _FINE * _CLOSE
    return share


def _needed(job: Job, sample: Sample, nearest: Ints, probes: Probes) -> int | None:
    """How many of the `nearest` rows the probes need, if many rows after those explain next to nothing."""
    system = KrigingSystem(job.kernel, sample, nearest[:0])
    whitened: Floats = np.empty((0, len(probes.variance)))
    while (size := len(whitened)) < len(nearest):
        system.add(added := nearest[size : max(2 * size, _FIRST)])
        whitened = system.factor.forward(np.vstack([whitened, probes.covariance(added)]), size)
        beyond = probe_norm(probes.gains(whitened)[0][::-1].cumsum(axis=0))
        if (needed := int(np.count_nonzero(beyond > _MISSED * job.tolerance**2))) < 0.6 * len(whitened):
            return needed
    return None
