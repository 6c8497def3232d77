"""The error of a field less its mean over the target, for a field whose constant no observation can see."""

from dataclasses import replace
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed

from ..numerics.arrays import Floats
from .choice import GaussianProcess, is_dense_cheaper
from .integrals import Nodes, Sums
from .iterative.anchors import anchored_variances
from .kriging import Job, KrigingSystem, TrendEstimate, by_slice, needs_double, precision_for
from .resources import check_global_solve, one_blas_thread
from .source import Array, Observations, Table
from .target import Target

#: The tolerance to which the nodes of a mean are thinned, over that of the map.
_THINNING = 5.0
_CELLS = 2048


def relative_variance(
    process: GaussianProcess, table: Table, target: Target, weights: Floats, across: tuple[int, ...]
) -> Array:
    """The lazy error variance of the first output, over the signal variance, as (slice, *target).

    The mean is taken `across` some of the target's dimensions, with `weights` of the target's shape.
    """
    weights = _shares(target, weights, across)
    count = int(table.counts.max())
    dense = not process.tolerance or is_dense_cheaper(process.kernel, count, prod(target.shape))
    if dense:
        check_global_solve(count)
    layers = [da.full(target.shape, np.nan, chunks=-1)] * table.counts.size
    for series in table.series():
        task = delayed(_of_series, pure=True, traverse=False)
        arguments = (delayed(one, pure=True, traverse=False) for one in (process, series, target, weights))
        layer = da.from_delayed(task(*arguments, across, dense), target.shape, float)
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


def _of_series(
    process: GaussianProcess,
    observed: Observations,
    target: Target,
    weights: Floats,
    across: tuple[int, ...],
    dense: bool,
) -> Floats:
    result = np.full(target.shape, np.nan)
    others = [1 if dimension in across else size for dimension, size in enumerate(target.shape)]
    levels = []
    for index in np.ndindex(*others):
        level = tuple(slice(None) if d in across else slice(i, i + 1) for d, i in enumerate(index))
        wanted, points = target.take(level).wanted()
        if len(points):
            levels.append((level, wanted, points))
    if not levels:
        return result
    most = max(len(points) for _, _, points in levels)
    nodes = np.stack([np.resize(points, (most, points.shape[1])) for _, _, points in levels])
    shares = np.stack(
        [np.pad(weights[level][wanted], (0, most - wanted.sum())) for level, wanted, _ in levels]
    )
    job = Job(process.kernel, process.trend, process.tolerance)
    with one_blas_thread():
        means = Nodes.of(replace(job, tolerance=_THINNING * job.tolerance), Sums(0, nodes, shares))
    means = replace(means, job=replace(means.job, tolerance=job.tolerance))
    solve = _dense_variances if dense else anchored_variances
    found = solve(means, observed, [points for _, _, points in levels])
    for (level, wanted, _), variances in zip(levels, found, strict=True):
        result[level][wanted] = variances
    return result


def _dense_variances(
    means: Nodes, observed: Observations, levels: list[Floats], dtype: Any = None
) -> list[Floats]:
    """Universal kriging of a value less the weighted sum, in single precision if that proves enough."""
    job = means.job
    kernel = job.kernel
    sample = job.sample(observed)
    system = KrigingSystem(
        kernel, sample, np.arange(len(sample)), dtype or precision_for(sample.noise, job.tolerance)
    )
    trend = TrendEstimate.solve(by_slice(system.normal_equations()))
    terms = system.factor.forward(sample.basis.copy())
    priors = means.prior() - means.rest
    found = []
    for level, points in enumerate(levels):
        with_data = means.covariance(sample.features, np.array([level]))
        parts = []
        for part in np.array_split(points, len(points) // _CELLS + 1):
            features = kernel.embed(part)
            cross = kernel.pairs_toward(sample.features, features)(dtype=system.dtype)
            whitened = system.factor.forward(np.subtract(cross, with_data, out=cross))
            unseen = job.basis.toward(part)[:, 0] - means.kept_terms[level] - whitened.T @ terms
            own = kernel.prior(features)
            prior = own - 2 * means.prior_with(part, level) + priors[level]
            explained = np.einsum("ij,ij->j", whitened, whitened, dtype=float)
            parts.append(prior - explained + trend.variance_of(unseen))
            if needs_double(system, parts[-1], own, job.tolerance):
                return _dense_variances(means, observed, levels, np.float64)
        found.append(np.concatenate(parts).clip(min=0.0))
    return found
