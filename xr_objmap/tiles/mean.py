"""One generalised least-squares mean for all the data, found patch by patch.

The likelihood is a product over groups of observations, each conditioned on those before it. The
normal equations are therefore a sum, and a group needs only a halo of the earlier observations.
"""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from ..numerics.arrays import Floats, Ints, smallest
from ..numerics.partition import cells, spacing, within_reach
from ..numerics.pyramid import Pyramid, crowd
from ..numerics.sample import Sample
from ..numerics.solver import Estimator, Mean, System
from .halo import Probes, first_guess, grow
from .job import Job
from .sharpen import sharpen
from .threads import one_blas_thread

_GROUP, _HALO = 256, 160
#: With no more observations than this, one factorisation is as cheap.
WHOLE = 1500
#: With more observations than this in reach, a halo that distance cannot rank is large and untested.
_CROWD = 20_000
#: A halo that may be this far out is not worth testing.
_UNTESTED = 0.09
#: The part of the tolerance that is left to the mean.
_SHARE = 0.17


def halo_tolerance(job: Job, points: Floats, noise: float, present: float, targets: Floats | None) -> float:
    """The tolerance for the groups' halos, from a few of the points, of which a share are `present`.

    The mean is out by about that fraction of its own error, which matters as far as it is part of the
    map's error: most where there are no data. A few points know the mean less well than all do.
    """
    with one_blas_thread():
        points = points[smallest(-spacing(job.kernel.places(points)), len(points) // 4)]
        count, basis = len(points), job.basis(points)
        sample = Sample.of(job.kernel, points, np.full(count, noise + 1e-4), basis, np.zeros((count, 1)))
        system = System(job.kernel, sample, np.arange(count))
        mean = Mean.solve(system.normal_equations()[None])
        variance = np.sum(basis @ mean.covariance[0] * basis, axis=1).max() / present
        part = variance / (1 + variance)
        if targets is not None and len(targets) and present == 1:
            # The floor keeps the mean itself good, and covers a remote target that was not looked at.
            part = max(_part_of_error(job, system, mean, targets), part / 12)
    return float(job.tolerance * _SHARE / np.sqrt(max(part, 1e-12)))


def _part_of_error(job: Job, system: System, mean: Mean, targets: Floats) -> float:
    """The largest part of any target's error variance that comes from the mean."""
    features, basis = job.kernel.embed(targets), job.basis.toward(targets)
    whole, rest = (
        Estimator(system, one)(features, basis, True)[job.kernel.outputs :]
        for one in (mean, replace(mean, covariance=0 * mean.covariance))
    )
    return float(np.max((whole - rest) / (whole + 1e-300)))


def summary(job: Job, sample: Sample, tolerance: float) -> Sample:
    """The sample, with any crowd in it replaced by averages that say as much about the mean."""
    rows, tolerance = crowd(job.kernel, sample), min(tolerance, _UNTESTED)
    if (pyramid := Pyramid.of(job.kernel, sample.take(rows), tolerance)) is None:
        return sample
    coarse = System(job.kernel, pyramid.sample, pyramid.tops)
    system, cost = sharpen(coarse, pyramid, _terms, tolerance)
    if cost > 3 * tolerance:  # as when a covariate varies within the averages
        return sample
    others = np.delete(np.arange(len(sample)), rows)
    fewer = Sample.join([sample.take(others), pyramid.sample.take(system.rows)])
    return replace(fewer, spacing=spacing(fewer.places))


def _terms(system: System) -> Probes:
    """Independent mixtures of the terms of the mean, such that a gain in each is a part of what is known."""
    basis = system.sample.basis
    spread = Mean.solve(system.normal_equations()[None, :, : basis.shape[1] + 1]).covariance[0]
    sizes, directions = np.linalg.eigh(spread)
    mixtures = directions * np.sqrt(sizes.clip(min=0.0))
    return Probes(lambda i: basis[i] @ mixtures, np.full(len(sizes), 2.0))


def normal_equations(
    job: Job, sample: Sample, earlier: int, tolerance: float, share: int, shares: int
) -> Floats:
    """One of some `shares` of ``F' C^-1 [F, d]`` for the rows from `earlier` on, given those before."""
    terms = sample.basis.shape[1]
    result = np.zeros((terms, terms + sample.values.shape[1]))
    if len(sample) <= WHOLE:
        return (
            result if share else System(job.kernel, sample, np.arange(len(sample))).normal_equations(earlier)
        )
    groups = cells(sample.places[earlier:], _GROUP)
    order = np.concatenate([np.arange(earlier), *(group + earlier for group in groups)])
    places = sample.places.take(order, axis=0).T.copy()
    for start, stop in list(pairwise(accumulate(map(len, groups), initial=earlier)))[share::shares]:
        own = places[:, start:stop]
        near, distance = within_reach(places[:, :start], own.min(axis=1), own.max(axis=1), job.reach)
        result += _conditioned(job, sample, order[start:stop], order[near], distance, tolerance)
    return result


def _conditioned(
    job: Job, sample: Sample, group: Ints, pool: Ints, distance: Floats, tolerance: float
) -> Floats:
    if len(pool) > _CROWD and not job.kernel.radial:
        # Ranking so many for every group would take time that grows as the square of the data.
        remoteness = distance / (sample.spacing[pool] + 1e-12)
        chosen = np.union1d(smallest(distance, 2 * _HALO), smallest(remoteness, 2 * _HALO))
        return System(job.kernel, sample, pool[chosen]).joined(group).normal_equations(len(chosen))
    halo = System(job.kernel, sample, pool[first_guess(distance, sample.spacing[pool], _HALO)])
    first, joint = len(halo.rows), halo.joined(group)
    if first < len(pool) and tolerance < _UNTESTED and (probes := _probes(joint, first)):
        grow(halo, pool, distance, 0, probes, tolerance)
        joint = halo.joined(group) if len(halo.rows) > first else joint
    return joint.normal_equations(len(halo.rows))


def _probes(joint: System, start: int) -> Probes | None:
    """The sums of the rows from `start` on that will estimate the mean, given the rows before."""
    sample, kernel, group = joint.sample, joint.kernel, joint.rows[start:]
    weights = joint.factor.backward(joint.factor.forward(sample.basis[joint.rows]))[start:]
    weights = weights[:, weights.any(axis=0)]
    variance = np.einsum("ij,ij->j", weights, sample.among(kernel, group) @ weights)
    return Probes(lambda i: sample.covariance(kernel, i, group) @ weights, variance) if weights.size else None
