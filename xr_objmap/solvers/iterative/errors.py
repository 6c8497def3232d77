"""Estimates from global weights, and their errors from the few observations that matter most.

An error variance may be out by the tolerance, where an estimate's may be out only by its square, so its halo
is far smaller. What a halo misses is measured, not guessed: it is the mean square difference between the
local and the global estimate, for data that are drawn from the model. With random weights ``w`` and the data
``C w``, the global estimate is known with no solve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.base import Kernel
from ...kernels.float32 import Float32Gradients
from ...numerics.arrays import Floats, Ints, smallest, spaced
from ...numerics.neighbours import box_distance
from ..kriging import PIECE, Job, KrigingSystem, Sample, least_variance
from ..tiled.halo import LARGEST_TILE, Candidates, HaloSize, Probes, initial_neighbours, warn_of_size
from ..tiled.tiling import BlockTargets, Tiling
from .system import DRAWS

#: The part of an error variance that a halo may be measured to miss, over the tolerance. It is taken off, and
#: what is then left must be under 2.
_MISSED = 1.0
_PROBES = 32
#: The neighbours that a target is given before its halo is measured: at first, at least and at most.
_FIRST_NEIGHBOURS = 50.0
_FEWEST_NEIGHBOURS = 16.0
_MOST_NEIGHBOURS = 600.0
#: The nearest rows, and the scouts, among which a halo looks for more.
_NEAREST = 3000
_SCOUTS = 1000

#: Of some sources with any run of some targets, as (source, kind and target).
Covariances = Callable[[slice], Floats]


def quickest_toward(job: Job, noise: float) -> Callable[[Floats, Floats], Covariances]:
    """`Kernel.toward`, in single precision where that is much quicker and the least `noise` allows it."""
    signal = replace(job.kernel, shared=()) if job.kernel.shared else job.kernel
    if signal.pointwise or not signal.radial or noise <= least_variance(job.tolerance):
        return lambda sources, targets: lambda part: job.kernel.toward(sources, targets[part])
    return partial(Float32Gradients, signal)


@dataclass(frozen=True)
class Quantities:
    """What is to be estimated at some sites. Arrays are (kind, site, ...)."""

    covariance: Callable[[Ints, Ints], Covariances]  #: of some rows of the sample with some sites
    prior: Floats  #: variance
    of_trend: Floats  #: the error variance that the trend adds
    drawn: Floats  #: the global estimate from each draw

    @classmethod
    def at(cls, job: Job, sample: Sample, targets: Floats, of_trend: Floats, drawn: Floats) -> "Quantities":
        """The kernel's outputs at some embedded targets."""
        kernel = job.kernel
        toward = quickest_toward(job, float(sample.noise.min()))
        return cls(
            lambda i, j: toward(sample.features.take(i, axis=0), targets.take(j, axis=0)),
            kernel.prior(targets).reshape(kernel.outputs, -1),
            of_trend,
            drawn,
        )


def local_variances(job: Job, sample: Sample, targets: BlockTargets, quantities: Quantities) -> Floats:
    """The error variances, as (kind, site), from a sample whose values are the draws."""
    size = HaloSize(_FIRST_NEIGHBOURS, _FEWEST_NEIGHBOURS)
    tiling = Tiling(job, sample, targets, size)
    errors = _LocalErrors(job.kernel, sample, tiling.sources, quantities, job.tolerance)
    result = np.empty_like(quantities.prior)
    for area, around in tiling:
        rows = around.pool[initial_neighbours(around.distance, sample.spacing[around.pool], around.needed)]
        result[:, area.rows], added, share = errors(area.rows, around.low, around.high, rows)
        change = np.interp(share, [0, 0.3, 1], [0.88, 1, 1.15])
        size.neighbours = float(np.clip(size.neighbours * change, size.fewest, _MOST_NEIGHBOURS))
        size.learn_distant(added // 2)
    return result


@dataclass(frozen=True)
class _LocalErrors:
    """Finds error variances from a sample whose values are the draws."""

    kernel: Kernel
    sample: Sample
    sources: Floats  #: its places, with a row for each direction
    quantities: Quantities
    tolerance: float

    def __call__(self, sites: Ints, low: Floats, high: Floats, rows: Ints) -> tuple[Floats, int, float]:
        """The variances at some sites in a box, from a halo that starts as `rows`.

        Also gives how many rows were added, and the share of the sites that needed any.
        """
        system = KrigingSystem(self.kernel, self.sample, rows)
        variance, excess = self._measured(system, sites)
        failing = np.flatnonzero(excess > 1)
        share = len(failing) / len(sites)
        excess = excess[failing]
        distance = box_distance(self.sources, low, high) if len(failing) else np.empty(0)
        while len(failing) and len(system.rows) < len(self.sample):
            if len(system.rows) >= LARGEST_TILE:
                warn_of_size(self.tolerance)
                break
            count = max(
                48, min(int(len(system.rows) * (0.3 if excess.max() < 3 else 0.6)), 16 * len(failing))
            )
            count = max(count, (len(system.rows) - len(rows)) // 3)
            worst = smallest(-excess, _PROBES // 2 // len(variance))
            probed = np.union1d(failing[worst], spaced(failing, _PROBES // 2 // len(variance)))
            system.add(self._most_wanted(system, sites[probed], distance, count))
            variance[:, failing], excess = self._measured(system, sites[failing])
            failing = failing[excess > 1]
            excess = excess[excess > 1]
        return variance, len(system.rows) - len(rows), share

    def _measured(self, system: KrigingSystem, sites: Ints) -> tuple[Floats, Floats]:
        """The variances, and for each site the most that the halo misses over what it may."""
        quantities = self.quantities
        kinds = len(quantities.prior)
        count = len(system.rows)
        coarse = self.sample.noise[system.rows].min(initial=1.0) > least_variance(self.tolerance)
        dtype = np.float32 if coarse else np.float64
        factor = system.factor.leading(count, dtype)
        whiten = factor.whitener(kinds * len(sites)) if coarse else factor.forward
        draws: Floats = system.factor.forward(self.sample.values.take(system.rows, axis=0)).astype(dtype)
        left = quantities.prior[:, sites]
        missed = np.empty_like(left)
        covariances = quantities.covariance(system.rows, sites)
        step = max(256, PIECE // max(count * kinds, 1))
        for part in (slice(start, start + step) for start in range(0, len(sites), step)):
            whitened = whiten(covariances(part).astype(dtype, copy=False))
            left[:, part] -= np.einsum("ij,ij->j", whitened, whitened).reshape(kinds, -1)
            apart = (whitened.T @ draws).reshape(kinds, -1, DRAWS) - quantities.drawn[:, sites[part]]
            missed[:, part] = np.einsum("ksd,ksd->ks", apart, apart) / DRAWS
        if count == len(self.sample):
            missed[:] = 0.0
        variance = (left - missed).clip(min=0.0) + quantities.of_trend[:, sites]
        allowed = _MISSED * self.tolerance * (variance + 1e-9 * quantities.prior[:, sites])
        return variance, (missed / allowed).max(axis=0)

    def _most_wanted(self, system: KrigingSystem, sites: Ints, distance: Floats, count: int) -> Ints:
        remoteness = distance / (self.sample.spacing + 1e-12)
        pool = np.union1d(smallest(distance, _NEAREST + 2 * len(system.rows)), smallest(remoteness, _SCOUTS))
        probes = Probes(
            lambda rows: self.quantities.covariance(rows, sites)(slice(None)).astype(float, copy=False),
            self.quantities.prior[:, sites].ravel(),
        )
        whitened = system.factor.forward(probes.covariance(system.rows))
        error = probes.error(np.square(whitened))
        return Candidates(system, pool, distance[pool], probes).most_wanted(
            system.factor.backward(whitened), error, count
        )
