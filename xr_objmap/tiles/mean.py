"""One generalised least-squares mean for all the data, found patch by patch.

The likelihood is a product over groups of observations, each conditioned on those before it. The
normal equations are therefore a sum, and a group needs only a halo of the earlier observations.
"""

import numpy as np

from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.cholesky import Cholesky
from ..numerics.partition import box_distance, cells
from ..numerics.sample import Sample
from ..numerics.solver import System
from .halo import Probes, first_guess, grow
from .job import Job

_GROUP = 512
#: With no more observations than this, and none before them, one factorisation is as cheap.
_WHOLE = 2048


def normal_equations(job: Job, sample: Sample, earlier: int, tolerance: float) -> Floats:
    """``F' C^-1 [F, d]`` for the rows of the sample from `earlier` on, given those before."""
    if len(sample) <= _WHOLE:
        return System(job.kernel, sample, np.arange(len(sample))).normal_equations(earlier)
    known: Ints = np.arange(earlier)
    parts = []
    for group in cells(sample.places[earlier:], _GROUP):
        parts.append(_conditioned(job, sample, group + earlier, known, tolerance))
        known = np.concatenate([known, group + earlier])
    return np.sum(parts, axis=0)  # type: ignore[no-any-return]


def _conditioned(job: Job, sample: Sample, group: Ints, known: Ints, tolerance: float) -> Floats:
    low, high = sample.places[group].min(axis=0), sample.places[group].max(axis=0)
    places = sample.places[known]
    near = ((places >= low - job.reach) & (places <= high + job.reach)).all(axis=1)
    pool, distance = known[near], box_distance(places[near].T, low, high)
    system = System(job.kernel, sample, pool[first_guess(distance, sample.spacing[pool], 192)])
    if len(system.rows) < len(pool):
        grow(system, pool, distance, 0, _probes(system, group), tolerance)
    start = len(system.rows)
    system.add(group)
    return system.normal_equations(start)


def _probes(system: System, group: Ints) -> Probes:
    """The sums of the group's observations that will estimate the mean, given the halo so far."""
    sample, kernel, before = system.sample, system.kernel, len(system.rows)
    rows = sample.covariance_rows(kernel, system.rows, group)
    trial: Cholesky = system.factor.leading(before, np.float64)
    trial.extend(rows)
    basis = sample.basis[np.concatenate([system.rows, group])]
    weights = trial.backward(trial.forward(basis))[before:]
    weights = np.hstack([weights[:, np.abs(weights).max(axis=0) > 0], np.zeros((len(group), 8))])
    weights[spaced(np.arange(len(group)), 8), -8:] = np.eye(8)[: len(group)]
    weights = weights[:, weights.any(axis=0)]
    variance = np.einsum("ij,ij->j", weights, rows[:, before:] @ weights)
    return Probes(lambda i: sample.covariance(kernel, i, group) @ weights, variance)
