"""Weighted sums from the global system: a solve for each of a few, and local errors for many."""

from concurrent.futures import Executor

import numpy as np

from ...numerics.arrays import Floats, Ints, shuffled
from ...numerics.neighbours import thinning_scales
from ..integrals import CELL, Integrals, Nodes, Sums
from ..kriging import Job
from ..resources import one_blas_thread, thread_pool
from ..source import Observations
from ..tiled.tiling import BlockTargets
from .errors import Quantities, local_variances
from .matrix import CompressedMatrix
from .skeletons import Skeletons, Viewers
from .solution import VIEWERS, Solution, target_viewers, views
from .system import GlobalSystem

#: With more small sums than this, their errors are found as those of a map are.
_MANY = 200
#: The sums that are solved for together.
_COLUMNS = 64
#: How far conjugate gradients may leave a sum's estimate out, in tolerances of its error.
_UNSETTLED = 0.1
#: What skeletons may change in a sum's covariance with one node, over the tolerance.
_PRIOR = 1e-5


def iterative_sums(job: Job, observations: Observations, over: Sums) -> Integrals:
    with one_blas_thread():
        nodes = Nodes.of(job, over)
    sample = nodes.job.sample(observations)
    points = nodes.points[shuffled(len(nodes.points))[:VIEWERS]]
    if len(nodes) > _MANY and np.diff(nodes.starts).max() <= CELL:
        return _as_map(nodes, Solution.of(nodes.job, sample, points))
    with thread_pool() as pool:
        prior = nodes.prior(lambda rows: _variance(nodes, rows, pool))
        system = GlobalSystem(nodes.job, sample, pool, lambda own: [target_viewers(nodes.job, own, points)])
        weights, mean = system.weights()
        effects = []
        left = []
        for sums in np.array_split(np.arange(len(nodes)), len(nodes) // _COLUMNS + 1):
            cross = covariance_with_sums(system, nodes, sums)
            effects.append(cross.T @ weights)
            left.append(_left(system, cross, prior[sums]))
    of_terms, anomaly = np.hsplit(np.vstack(effects), [nodes.job.basis.size])
    return nodes.integrals(mean, anomaly, of_terms, np.concatenate(left), prior)


def covariance_with_sums(system: GlobalSystem, nodes: Nodes, sums: Ints) -> Floats:
    """That of every observation with some sums."""
    skeletons = system.skeletons
    result = np.zeros((len(skeletons.rows), len(sums)))

    def with_group(view: tuple[Ints, Ints]) -> tuple[Ints, Floats]:
        group, slots = view
        sources = system.sample.features.take(skeletons.rows[slots], axis=0)
        return slots, system.kernel.toward(sources, nodes.features.take(group, axis=0)) @ nodes.weights[group]

    for column, number in enumerate(sums):
        own = np.arange(*nodes.starts[number : number + 2])
        groups = [(own[group], slots) for group, slots in views(skeletons, nodes.places[own])]
        for slots, values in system.pool.map(with_group, groups):
            result[slots, column] += values
    count = len(system.sample)
    return result[:count] + skeletons.spread(result[count:])


def _left(system: GlobalSystem, cross: Floats, prior: Floats) -> Floats:
    """The error variances about a known trend. An inexact solve changes them only to second order."""

    def left(gain: Floats, residual: Floats, columns: Ints) -> Floats:
        return prior[columns] - np.einsum("ij,ij->j", gain, cross[:, columns] + residual)  # type: ignore[no-any-return]

    def settled(gain: Floats, residual: Floats, energy: Floats, columns: Ints) -> np.ndarray:
        variance = np.maximum(left(gain, residual, columns), 1e-12 * prior[columns])
        return energy <= _UNSETTLED**2 * system.tolerance * variance  # type: ignore[no-any-return]

    return left(*system.solve(cross, settled), np.arange(len(prior)))


def _variance(nodes: Nodes, rows: Ints, pool: Executor) -> float:
    """That of one sum of many nodes."""
    features = nodes.features[rows]
    places = nodes.places[rows]
    weights = nodes.weights[rows, None]

    def entries(i: Ints, j: Ints, _: object) -> Floats:
        return nodes.job.kernel.among(features.take(i, axis=0), features.take(j, axis=0), 0)

    viewers = Viewers(places, thinning_scales(places), np.full(len(rows), 1 / len(rows)), entries)
    typical = np.random.default_rng(0).normal(size=len(rows))
    skeletons = Skeletons.checked(
        places, np.ones(len(rows)), typical, [viewers], _PRIOR * nodes.job.tolerance, pool
    )
    return float(np.sum(weights * CompressedMatrix(entries, skeletons, 0, pool)(weights)))


def _as_map(nodes: Nodes, solution: Solution) -> Integrals:
    job = nodes.job
    sample = solution.sample
    assert sample is not None
    firsts = nodes.starts[:-1]
    weights = np.hstack([solution.weights, solution.draws])
    parts = []
    with one_blas_thread():
        for sums in np.array_split(np.arange(len(nodes)), len(nodes.points) // 2**16 + 1):
            own, starts = nodes.of_sums(sums)
            at_nodes = solution.at(job, nodes.features[own], nodes.places[own], weights)[0][0]
            parts.append(np.add.reduceat(at_nodes * nodes.weights[own, None], starts))
        of_terms, anomaly, drawn = np.hsplit(np.vstack(parts), [job.basis.size, solution.weights.shape[1]])
        prior = nodes.prior()
        quantities = Quantities(
            lambda rows, sums, dtype: nodes.covariance(sample.features[rows], sums).astype(dtype, copy=False),
            prior[None].clip(min=1e-100),
            np.zeros((1, len(nodes))),
            drawn[None],
        )
        middles = BlockTargets.of(job, nodes.points[(firsts + nodes.starts[1:]) // 2])
        left = local_variances(job, sample, middles, quantities)[0]
    return nodes.integrals(solution.mean, anomaly, of_terms, left, prior)
