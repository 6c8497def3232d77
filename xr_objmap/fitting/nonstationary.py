"""How the variance and the length of a fitted model change from place to place.

Each observation's innovation is found once for a lattice of lengths and noise ratios. The likelihood round
any place is then a weighted sum of those, so no place needs a solve of its own.
"""

from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from ..model.amount import Amount
from ..model.covariance import (
    Component,
    Covariance,
    length_axes,
    map_components,
    parameters_of,
    value_of,
    with_numbers,
)
from ..model.numeric import kernel_of
from ..model.parameters import Key
from ..numerics.arrays import Floats
from ..solvers.resources import thread_pool
from .data import FittingData
from .reml import likelihood_innovations, relative_noise, share_blocks

#: The logarithms of the factors that are tried, and the standard deviations of their priors.
_LENGTHS = np.linspace(-1.5, 1.5, 5)
_VARIANCES = np.linspace(-5.0, 4.0, 6)
_LENGTH_PRIOR = 0.5
_VARIANCE_PRIOR = 1.5
_BLOCKS = 800


def local_factors(
    data: FittingData, model: Covariance, centres: Floats, window: float, free: tuple[bool, bool]
) -> tuple[Floats, Floats]:
    """The factors on a bound model's variance and horizontal lengths at some Cartesian positions.

    Observations count by ``exp(-2 (distance / window)**2)``. `free` says which of the two may vary.
    """
    variances, lengths = (
        tried if may else np.zeros(1) for tried, may in zip((_VARIANCES, _LENGTHS), free, strict=True)
    )
    places, log_variance, square = _innovations(data, model, variances, lengths)
    tree = cKDTree(places)
    fine = [_finer(tried) for tried in (variances, lengths)]
    v, s = np.meshgrid(fine[0][0], fine[1][0], indexing="ij")
    prior = (v / _VARIANCE_PRIOR) ** 2 + (s / _LENGTH_PRIOR) ** 2
    result = np.empty((2, len(centres)))
    for i, centre in enumerate(centres):
        near = np.array(tree.query_ball_point(centre, 1.6 * window), dtype=np.intp)
        weight = np.exp(-2 * np.square(places[near] - centre).sum(axis=1) / window**2)
        logs, squares = (
            fine[0][1] @ sums @ fine[1][1].T
            for sums in (
                np.tensordot(weight, log_variance[near], 1),
                np.log(np.tensordot(weight, square[near], 1) + 1e-300),
            )
        )
        deviance = logs + np.exp(squares) + prior
        posterior = np.exp((deviance.min() - deviance) / 2)
        result[:, i] = [np.average(logarithm, weights=posterior) for logarithm in (v, s)]
    return np.exp(result[0]), np.exp(result[1])


def _finer(tried: Floats) -> tuple[Floats, Floats]:
    """Closer values over the same range, and the matrix that interpolates to them."""
    if len(tried) == 1:
        return tried, np.ones((1, 1))
    closer = np.linspace(tried[0], tried[-1], 61)
    return closer, CubicSpline(tried, np.eye(len(tried)))(closer)


def _innovations(
    data: FittingData, model: Covariance, variances: Floats, lengths: Floats
) -> tuple[Floats, Floats, Floats]:
    """Where the observations are, and for every trial the two parts of each one's deviance."""
    frame = data.frame
    series = data.series
    kernel = kernel_of(frame, model)
    designs = share_blocks(data.basis, kernel, series, _BLOCKS)
    batched = data.table.counts.size > 1

    def trial(logs: tuple[float, float]) -> Floats:
        factor = np.exp(logs[0])
        stretched = kernel_of(frame, map_components(model, lambda p: _stretched(p, np.exp(logs[1]))))
        parts = []
        for one, scale in zip(designs, scales, strict=True):
            found = likelihood_innovations(stretched.normalised(), one, noises[id(one)] / factor)
            squares = (np.square(found.z) / (factor * scale)).sum(axis=1)
            parts.append([len(scale) * (2 * found.log_std + logs[0]), squares])
        return np.hstack(parts)

    noises = {
        id(one): relative_noise(frame, model, frozenset(), one, kernel.variance, 1.0) for one in designs
    }
    with thread_pool() as pool:
        own = [likelihood_innovations(kernel.normalised(), one, noises[id(one)]).variances for one in designs]
        scales = own if batched else [np.full(1, kernel.variance)]
        trials = np.array(list(pool.map(trial, product(variances, lengths))))
    points = np.concatenate([one.series.at.position[one.rows] for one in designs])
    flat = 3 if frame.space.sphere else len(frame.space.horizontal) or 1
    log_variance, square = trials.transpose(1, 2, 0).reshape(2, len(points), len(variances), len(lengths))
    return frame.space.cartesian(points)[:, :flat], log_variance, square


def is_stretched(part: Component, key: Key) -> bool:
    """Whether a local fit varies this number of a bound component: a horizontal length, or the only one."""
    if part.is_noise or key.name != "length":
        return False
    return key.axis != "contour" and (key.axis not in ("z", "time") or len(length_axes(part)) == 1)


def _stretched(part: Component, factor: float) -> Component:
    keys = (key for key in parameters_of(part).numbers if is_stretched(part, key))
    return with_numbers(part, {key: Amount(value_of(part, key) * factor) for key in keys})
