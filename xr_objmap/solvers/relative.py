"""The error of a field less its mean over the target, for a field whose constant no observation can see."""

from dataclasses import replace
from math import prod

import dask.array as da
import numpy as np
from dask.delayed import delayed

from ..numerics.arrays import Floats
from .choice import GaussianProcess
from .integrals import Nodes, Sums
from .kriging import Job, KrigingSystem, TrendEstimate, by_slice
from .resources import check_global_solve
from .sampling import build_draws
from .source import Array, Observations, Table
from .target import Target

#: One solve is used up to so many observations, and so many multiplications (some seconds' work).
_DENSE = 6000
_WORK = 3e11
#: The multiplications that take as long as one covariance, if thinning keeps a tenth of the cells.
_COVARIANCE = 30
#: Beyond that the variance is that of draws. So many give the error to within about 6%.
_DRAWS = 128
_CELLS = 2048


def relative_variance(
    process: GaussianProcess, table: Table, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    """The lazy error variance of the first output, over the signal variance, as (slice, *target).

    The mean is taken `across` some of the target's dimensions, with `weights` of the target's shape.
    """
    weights = _shares(target, weights, across)
    counts = table.counts.astype(float)
    level = prod(target.shape[dimension] for dimension in across)
    work = prod(target.shape) * (counts.max() ** 2 + _COVARIANCE * level) * len(np.unique(table.gaps))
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


def with_mean_of_map(
    draws: Array, mapped: Array, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    """Draws of each slice in turn, each shifted to the mean of its slice's map."""
    shares = _shares(target, weights, across)
    wanted = _mean(mapped, shares, across)[np.arange(len(draws)) // (len(draws) // len(mapped))]
    return (draws + (wanted - _mean(draws, shares, across))).rechunk(draws.chunks)


def _shares(target: Target, weights: Floats, across: tuple[int, ...]) -> Floats:
    """Weights that add up to one over the wanted cells."""
    weights = weights * target.take([slice(None)] * len(target.shape)).wanted()[0]
    shares: Floats = weights / weights.sum(axis=across, keepdims=True).clip(min=1e-300)
    return shares


def _mean(layers: Array, shares: Floats, across: tuple[int, ...]) -> Array:
    return da.nansum(layers * shares, axis=tuple(1 + d for d in across), keepdims=True)


def _exact(
    process: GaussianProcess, observed: Observations, target: Target, weights: Floats, across: tuple[int, ...]
) -> Floats:
    """Universal kriging of the functional that is a value less the weighted sum."""
    channels = replace(process.kernel.channels, wanted=process.kernel.channels.wanted[:1])
    kernel = replace(process.kernel, channels=channels)
    # The result is a small difference of large numbers, so the mean's nodes are thinned very little.
    job = Job(kernel, replace(process.trend, channels=channels), 1e-3 * process.tolerance)
    sample = job.sample(observed)
    system = KrigingSystem(kernel, sample, np.arange(len(sample)))
    trend = TrendEstimate.solve(by_slice(system.normal_equations())).covariance[0]
    terms = system.factor.forward(sample.basis.copy())
    result = np.full(target.shape, np.nan)
    others = [1 if dimension in across else size for dimension, size in enumerate(target.shape)]
    for index in np.ndindex(*others):
        level = tuple(slice(None) if d in across else slice(i, i + 1) for d, i in enumerate(index))
        wanted, points = target.take(level).wanted()
        if not len(points):
            continue
        mean = Nodes.of(job, Sums(0, points[None], weights[level][wanted][None]))
        with_data = mean.covariance(sample.features, np.arange(1))
        own = mean.weights @ _with_mean(mean, mean.features)
        found = []
        for part in _pieces(points):
            features = kernel.embed(part)
            whitened = system.factor.forward(kernel.toward(sample.features, features) - with_data)
            unseen = (job.basis.toward(part)[:, 0] - mean.terms).T - terms.T @ whitened
            prior = kernel.prior(features) - 2 * _with_mean(mean, features) + own
            found.append(prior - np.square(whitened).sum(axis=0) + (unseen * (trend @ unseen)).sum(axis=0))
        result[level][wanted] = np.concatenate(found).clip(min=0.0)
    return result


def _pieces(rows: Floats) -> list[Floats]:
    return np.array_split(rows, len(rows) // _CELLS + 1)


def _with_mean(mean: Nodes, features: Floats) -> Floats:
    """The prior covariance of the field at some embedded targets with its weighted sum."""
    total = np.zeros(len(features))
    for nodes, weights in zip(_pieces(mean.features), _pieces(mean.weights), strict=True):
        total += np.concatenate(
            [mean.job.kernel.among(part, nodes, 0) @ weights for part in _pieces(features)]
        )
    return total


def _from_draws(
    process: GaussianProcess, table: Table, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    no_noise = [np.zeros(table.counts.shape)] * process.kernel.outputs
    draws = build_draws(process, table, target, "relative", _DRAWS, 0, no_noise)[0]
    mean = _mean(draws, weights, across)
    variance = (draws - mean).reshape(-1, _DRAWS, *target.shape).var(axis=1, ddof=1)
    return variance / table.noise.signal.reshape(-1, *(1,) * len(target.shape))
