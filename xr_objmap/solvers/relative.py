"""The error of a field less its mean over the target, for a field whose constant no observation can see."""

from math import prod

import dask.array as da
import numpy as np
from dask.delayed import delayed

from ..numerics.arrays import Floats
from .choice import GaussianProcess
from .integrals import Quadrature, blockwise_product
from .kriging import Job, KrigingSystem, TrendEstimate, by_slice
from .resources import check_global_solve
from .sampling import build_draws
from .source import Array, Observations, Table
from .target import Target

#: One solve is used up to so many observations, and so many multiplications (some seconds' work).
_DENSE = 6000
_WORK = 3e11
#: Beyond that the variance is that of draws. So many give the error to within about 6%.
_DRAWS = 128
_CELLS = 2048


def relative_variance(
    process: GaussianProcess, table: Table, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    """The lazy error variance of the first output, over the signal variance, as (slice, *target).

    The mean is taken `across` some of the target's dimensions, with `weights` of the target's shape.
    """
    weights = weights * target.take([slice(None)] * len(target.shape)).wanted()[0]
    weights = weights / weights.sum(axis=across, keepdims=True).clip(min=1e-300)
    counts = table.counts.astype(float)
    work = prod(target.shape) * counts.max() ** 2 * len(np.unique(table.gaps))
    if process.tolerance and (counts.max() > _DENSE or work > _WORK):
        return _from_draws(process, table, target, weights, across)
    check_global_solve(int(counts.max()))
    layers = [da.full(target.shape, np.nan, chunks=-1)] * counts.size
    for series in table.series():
        task = delayed(_exact, pure=True, traverse=False)
        arguments = (delayed(one, pure=True, traverse=False) for one in (process, series, target, weights))
        layer = da.from_delayed(task(*arguments, across), target.shape, float)
        for number in series.slices:
            layers[number] = layer
    return da.stack(layers)


def _exact(
    process: GaussianProcess, observed: Observations, target: Target, weights: Floats, across: tuple[int, ...]
) -> Floats:
    """Universal kriging of the functional that is a value less the weighted sum."""
    kernel = process.kernel
    sample = Job(kernel, process.trend).sample(observed)
    system = KrigingSystem(kernel, sample, np.arange(len(sample)))
    trend = TrendEstimate.solve(by_slice(system.normal_equations())).covariance[0]
    terms = system.factor.forward(sample.basis.copy())

    def toward(features: Floats) -> Floats:
        return kernel.toward(sample.features, features).reshape(len(sample), kernel.outputs, -1)[:, 0]

    result = np.full(target.shape, np.nan)
    others = [1 if dimension in across else size for dimension, size in enumerate(target.shape)]
    for index in np.ndindex(*others):
        level = tuple(slice(None) if d in across else slice(i, i + 1) for d, i in enumerate(index))
        wanted, points = target.take(level).wanted()
        if not len(points):
            continue
        # The mean's error is a small difference of large numbers, so its points are thinned very little.
        mean = Quadrature.of(
            kernel, process.trend, 0, points, weights[level][wanted], 1e-3 * process.tolerance
        )
        nodes = kernel.embed(mean.points)
        parts = np.array_split(np.arange(len(nodes)), len(nodes) // _CELLS + 1)
        with_data = sum(toward(nodes[part]) @ mean.weights[part] for part in parts)
        own = mean.weights @ _with_mean(mean, mean.points)
        found = []
        for part in np.array_split(points, len(points) // _CELLS + 1):
            features = kernel.embed(part)
            whitened = system.factor.forward(toward(features) - np.reshape(with_data, (-1, 1)))
            unseen = (process.trend.toward(part)[:, 0] - mean.terms).T - terms.T @ whitened
            prior = kernel.prior(features)[: len(part)] - 2 * _with_mean(mean, part) + own
            found.append(prior - np.square(whitened).sum(axis=0) + (unseen * (trend @ unseen)).sum(axis=0))
        result[level][wanted] = np.concatenate(found).clip(min=0.0)
    return result


def _with_mean(mean: Quadrature, points: Floats) -> Floats:
    """The prior covariance of the field at some points with its weighted sum."""
    kernel = mean.kernel
    features = kernel.embed(points)
    nodes = kernel.embed(mean.points)
    multiply = blockwise_product(
        lambda i, j: kernel.among(features[i], nodes[j], 0),
        kernel.search_coordinates(points),
        kernel.search_coordinates(mean.points),
        np.full_like(mean.reach, np.inf),
    )
    return multiply(mean.weights)


def _from_draws(
    process: GaussianProcess, table: Table, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    no_noise = [np.zeros(table.counts.shape)] * process.kernel.outputs
    draws = build_draws(process, table, target, "relative", _DRAWS, 0, no_noise)[0]
    mean = da.nansum(draws * weights, axis=tuple(1 + d for d in across), keepdims=True)
    variance = (draws - mean).reshape(-1, _DRAWS, *target.shape).var(axis=1, ddof=1)
    return variance / table.noise.signal.reshape(-1, *(1,) * len(target.shape))
