"""Local kriging: mapping one block of the target, tile by tile, from the patches within reach of it."""

from functools import cache
from itertools import product
from math import sqrt

import numpy as np

from ...kernels.functionals import Functionals
from ...numerics.arrays import Floats, Ints, spaced
from ...numerics.geometry import squared_distance
from ..kriging import Job, KrigingPredictor, KrigingSystem, TrendEstimate, least_variance
from ..resources import one_blas_thread
from ..source import Observations
from ..target import Block, scattered
from .averages import refine_averages
from .halo import Halo, Probes, grow_halo, initial_neighbours, is_even, warn_of_size
from .mean import Patch, gather_patches
from .tiling import BlockTargets, Neighbourhood, Tiling

_PROBES = 40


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


def map_tiles(job: Job, block: Block, mean: TrendEstimate, *patches: Patch) -> Floats:
    """A block's layers, as (layer, slice, *block): the blended tiles, and after them the trend."""
    wanted, points = block.wanted()
    count = mean.coefficients.shape[1]
    result = np.empty((job.solved + job.kernel.outputs, count, len(points)))
    with one_blas_thread():
        targets = BlockTargets.of(job, points)
        nothing = Observations(Functionals.at(points[:0]), np.empty((0, count)), np.empty(0))
        for slices, sample in (
            gather_patches(patches) if patches else [(np.arange(count), job.sample(nothing))]
        ):
            tiling = Tiling(job, sample, targets)
            own_mean = mean.take(slices)
            total = np.zeros((len(targets), job.solved, len(slices)))
            for (rows, weight, _), around in tiling:
                predictor = _predictor(tiling, rows, around, own_mean)
                solved = predictor(
                    targets.features.take(rows, axis=0), targets.basis.take(rows, axis=0), job.error
                )
                total[rows] = total.take(rows, axis=0) + (solved * weight).transpose(2, 0, 1)
            result[: job.solved, slices] = total.transpose(1, 2, 0)
        result[job.solved :] = (targets.basis @ mean.coefficients).transpose(1, 2, 0)
    return scattered(result, wanted)


def _predictor(tiling: Tiling, rows: Ints, around: Neighbourhood, mean: TrendEstimate) -> KrigingPredictor:
    """Grow the halo of one tile, and learn from it how large the next will be."""
    kernel = tiling.job.kernel
    tolerance = tiling.job.tolerance
    sample = tiling.sample
    pool = around.pool
    if not len(pool):
        return KrigingPredictor(KrigingSystem(kernel, sample, pool), mean)
    distance = around.distance
    needed = around.needed
    inside = int(np.count_nonzero(distance == 0))
    if len(rows) <= _PROBES:
        # Every target is a probe, so the observations between them need not be taken on trust.
        distance = np.sqrt(squared_distance(around.sources.T, around.targets.T).min(axis=1))
        needed = min(needed, int(len(rows) * tiling.size.neighbours))
        inside = 0
    system = KrigingSystem(kernel, sample, pool[initial_neighbours(distance, sample.spacing[pool], needed)])
    sources = tiling.sources.take(system.rows, axis=1)
    exposed = exposed_targets(around.targets, sources[:, inside:])
    probes = Probes.at(kernel, sample, tiling.targets.features[rows[exposed]])
    even = is_even(kernel, around.targets[:, exposed], sources, distance)
    halo = grow_halo(system, pool, distance, inside, probes, tolerance, even)
    averaged = False
    if tiling.averages and tiling.averages.radius[system.rows].any():
        system, cost = refine_averages(system, tiling.averages, lambda _: probes, tolerance)
        averaged = len(system.rows) != halo.initial
        if cost > tolerance:
            warn_of_size(tolerance)
    if averaged:
        tiling.size.learn_distant(len(system.rows) - halo.initial)
    else:
        tiling.size.learn(halo, tolerance)
    return _cheapest_predictor(system, halo, mean, around.targets, tolerance)


def _cheapest_predictor(
    system: KrigingSystem, halo: Halo, mean: TrendEstimate, targets: Floats, tolerance: float
) -> KrigingPredictor:
    """Take the error from fewer rows, and use single precision, as far as the tolerance allows."""
    kernel = system.kernel
    error_rows = len(system.rows)
    if (
        error_rows == halo.initial
    ):  # or else the data are uneven, and the probes may not have seen all effects
        # The error tolerates a relative excess of `tolerance`, where the estimate allows its square.
        tail = halo.explained[halo.inside :][::-1].cumsum(axis=0).max(axis=1)
        error_rows = min(halo.inside + int(np.count_nonzero(tail > tolerance / 4)) + 8, error_rows)
    noise = system.sample.noise.take(system.rows).min()
    least = least_variance(tolerance)
    if min(halo.error.min(), noise) <= least:
        # A rough field needs no noise to be well conditioned, if its observations lie apart.
        rough = kernel.isotropic and kernel.correlations[0].smoothness < 1
        if rough and min(halo.error.min(), np.exp(2 * system.factor.log_diagonal().min())) > 4 * least:
            return KrigingPredictor(system, mean, error_rows, np.float32, recheck=4 * least)
        return KrigingPredictor(system, mean, error_rows)
    # Rounding must stay well below the curvature of the map from one cell to the next.
    rounding = 6e-8 * sqrt(len(system.rows) / noise)
    float32 = targets.shape[1] >= 256 and _step(targets) ** 2 > 100 * rounding
    return KrigingPredictor(system, mean, error_rows, np.float32, bool(float32))


def exposed_targets(targets: Floats, halo: Floats) -> Ints:
    """The targets most affected by what lies outside: at corners, mid-side and nearest to the halo."""
    if targets.shape[1] <= _PROBES:
        return np.arange(targets.shape[1])
    low = targets.min(axis=1)
    centred = targets - low[:, None]
    widths = centred.max(axis=1)
    order = np.arange(halo.shape[1])
    outside = np.concatenate([order[:4], spaced(order[4:-8], _PROBES - 24), order[-8:]])
    marks = _landmarks(tuple((widths > 0.05 * widths.max()).tolist())) * widths
    anchors = np.concatenate([marks, halo.take(outside, axis=1).T - low])
    nearest = squared_distance(anchors, centred.T).argmin(axis=1)
    return np.array(sorted(set(nearest.tolist())))
