"""Estimates from global weights, and their errors from the few observations that matter most.

An error variance may be out by the tolerance, where an estimate's may be out only by its square, so its halo
is far smaller. What a halo misses is measured, not guessed: it is the mean square difference between the
local and the global estimate, for data that are drawn from the model. With random weights ``w`` and the data
``C w``, the global estimate is known with no solve.
"""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ...kernels.base import Kernel
from ...numerics.arrays import Floats, Ints, shuffled, smallest, spaced, union
from ...numerics.neighbours import Bins, box_distance, cell_of
from ...numerics.products import product
from ..kriging import Job, KrigingSystem, Sample, needs_double, pieces, precision_for
from ..tiled.halo import LARGEST_TILE, Candidates, HaloSize, Probes, initial_neighbours, warn_of_size
from ..tiled.local import exposed_targets
from ..tiled.tiling import BlockTargets, Neighbourhood, Tiling
from .skeletons import Entries
from .system import DRAWS

#: The part of an error variance that a halo may be measured to miss, over the tolerance, with `DRAWS` draws.
#: It is taken off, and what is then left must be under 2. More draws measure it better, so it may be larger.
_MISSED = 1.5
#: A site that passed by fewer standard deviations of that measurement is measured again as the halo grows.
_DOUBTFUL = 2.8
#: The draws where halos are wide.
MANY_DRAWS = 4 * DRAWS
#: A halo is grown for a site in each cell of this width, in lengths, and at some more.
_GAUGE_WIDTH = 0.5
#: The sites by which more rows are chosen.
_PROBES = 32
#: The neighbours that a target is given before its halo is measured: at first, at least and at most.
_FIRST_NEIGHBOURS = 50.0
_FEWEST_NEIGHBOURS = 16.0
_MOST_NEIGHBOURS = 600.0
#: The nearest rows, and the scouts, among which a halo looks for more.
_NEAREST = 3000
_SCOUTS = 1000


@dataclass(frozen=True)
class Quantities:
    """What is to be estimated at some sites. Arrays are (kind, site, ...)."""

    covariance: Entries  #: of some rows of the sample with some sites, as (row, kind and site)
    prior: Floats  #: variance
    of_trend: Floats  #: the error variance that the trend adds
    drawn: Floats  #: the global estimate from each draw


def draws_for(kernel: Kernel) -> int:
    """How many are worth their cost. What a halo misses of a shared error shrinks slowly as it grows."""
    return MANY_DRAWS if any(error.reaches for error in kernel.shared) else DRAWS


def local_variances(job: Job, sample: Sample, targets: BlockTargets, quantities: Quantities) -> Floats:
    """The error variances, as (kind, site), from a sample whose values are the draws."""
    size = HaloSize(_FIRST_NEIGHBOURS, _FEWEST_NEIGHBOURS)
    tiling = Tiling(job, sample, targets, size)
    errors = _LocalErrors(job.kernel, sample, tiling.sources, quantities, job.tolerance)
    result = np.empty_like(quantities.prior)
    for area, around in tiling:
        rows = around.pool[initial_neighbours(around.distance, sample.spacing[around.pool], around.needed)]
        result[:, area.rows], added, share = errors(area.rows, around, rows)
        change = np.interp(share, [0, 0.3, 1], [0.88, 1, 1.15])
        size.neighbours = float(np.clip(size.neighbours * change, size.fewest, _MOST_NEIGHBOURS))
        size.learn_distant(added // 2)
    return result


def _gauges(targets: Floats, halo: Floats) -> Ints:
    """Those of a tile's targets for which its halo is grown. Places have a row for each direction."""
    every = np.arange(targets.shape[1])
    if len(every) > halo.shape[1]:
        cells = Bins.of(every, list(cell_of(targets, _GAUGE_WIDTH)))
        more = shuffled(len(every))[: halo.shape[1] // 3]
        chosen = union(cells.first, exposed_targets(targets, halo), more)
        if len(chosen) < len(every) / 3:
            return chosen
    return every


@dataclass(frozen=True)
class _LocalErrors:
    """Finds error variances from a sample whose values are the draws."""

    kernel: Kernel
    sample: Sample
    sources: Floats  #: its places, with a row for each direction
    quantities: Quantities
    tolerance: float

    def __call__(self, sites: Ints, around: Neighbourhood, rows: Ints) -> tuple[Floats, int, float]:
        """The variances at the sites of a tile, from a halo that starts as `rows`.

        Also gives how many rows were added, and the share of the gauges that needed any.
        """
        gauges = _gauges(around.targets, self.sources.take(rows, axis=1))
        system, first = self._started(sites[gauges], around, rows)
        left = np.empty((len(self.quantities.prior), len(sites)))
        missed = np.empty_like(left)
        others = np.delete(np.arange(len(sites)), gauges)
        left[:, gauges], missed[:, gauges], share = self._grown(system, sites[gauges], around, *first)
        if len(others):
            left[:, others], missed[:, others] = self._left(system, sites[others])
        return self._variance(sites, left, missed), len(system.rows) - len(rows), share

    def _started(
        self, sites: Ints, around: Neighbourhood, rows: Ints
    ) -> tuple[KrigingSystem, tuple[Floats, Floats]]:
        """A first halo, in a precision that serves its variances, and `_left` at some sites."""
        prior = self.quantities.prior[:, sites]
        dtype = precision_for(self.sample.noise[around.pool] / max(float(prior.max()), 1.0), self.tolerance)
        system = KrigingSystem(self.kernel, self.sample, rows, dtype)
        left, missed = self._left(system, sites)
        # A crowd leaves far less variance than its noise has.
        if needs_double(system, self._variance(sites, left, missed), prior, self.tolerance):
            system = KrigingSystem(self.kernel, self.sample, rows, np.float64)
            left, missed = self._left(system, sites)
        return system, (left, missed)

    def _grown(
        self, system: KrigingSystem, sites: Ints, around: Neighbourhood, left: Floats, missed: Floats
    ) -> tuple[Floats, Floats, float]:
        """Grow a halo until it serves some sites. Gives `_left` there, and the share that failed at first."""
        initial = len(system.rows)
        draws = self.sample.values.shape[1]
        limit = _MISSED * self.tolerance * sqrt(draws / DRAWS)
        doubtful = 1 - _DOUBTFUL * sqrt(2 / draws)
        excess = self._share_missed(sites, left, missed) / limit
        failing = np.flatnonzero(excess > 1)
        share = len(failing) / len(sites)
        distance = box_distance(self.sources, around.low, around.high) if len(failing) else np.empty(0)
        while len(failing) and len(system.rows) < len(self.sample):
            if len(system.rows) >= LARGEST_TILE:
                warn_of_size(self.tolerance)
                break
            growth = 0.3 if excess.max() < 3 else 0.6
            count = max(48, min(int(len(system.rows) * growth), 16 * len(failing)))
            count = max(count, (len(system.rows) - initial) // 3)
            each = max(_PROBES // 2 // len(left), 1)
            probed = union(smallest(-excess, min(each, len(failing))), spaced(failing, each))
            system.add(self._most_wanted(system, sites[probed], distance, count))
            again = np.flatnonzero(excess > doubtful)
            left[:, again], missed[:, again] = self._left(system, sites[again])
            excess = self._share_missed(sites, left, missed) / limit
            failing = np.flatnonzero(excess > 1)
        return left, missed, share

    def _variance(self, sites: Ints, left: Floats, missed: Floats) -> Floats:
        """The global error variances, from `_left`."""
        return (left - missed + self.quantities.of_trend[:, sites]).clip(min=0.0)

    def _share_missed(self, sites: Ints, left: Floats, missed: Floats) -> Floats:
        """For each site, the largest part of an error variance that the halo misses."""
        variance = self._variance(sites, left, missed)
        return (missed / (variance + 1e-9 * self.quantities.prior[:, sites])).max(axis=0)  # type: ignore[no-any-return]

    def _left(self, system: KrigingSystem, sites: Ints) -> tuple[Floats, Floats]:
        """The variances that a halo leaves, and what it misses."""
        quantities = self.quantities
        kinds = len(quantities.prior)
        count = len(system.rows)
        draws = system.factor.forward(self.sample.values.take(system.rows, axis=0).astype(system.dtype))
        left = quantities.prior[:, sites]
        missed = np.zeros_like(left)
        for part in pieces(len(sites), count * kinds):
            whitened = system.factor.forward(quantities.covariance(system.rows, sites[part], system.dtype))
            left[:, part] -= np.einsum("ij,ij->j", whitened, whitened).reshape(kinds, -1)
            if count < len(self.sample):
                apart = product(whitened.T, draws).reshape(kinds, -1, draws.shape[1])
                apart -= quantities.drawn.take(sites[part], axis=1)
                missed[:, part] = np.einsum("ksd,ksd->ks", apart, apart) / draws.shape[1]
        return left, missed

    def _most_wanted(self, system: KrigingSystem, sites: Ints, distance: Floats, count: int) -> Ints:
        remoteness = distance / (self.sample.spacing + 1e-12)
        pool = union(smallest(distance, _NEAREST + 2 * len(system.rows)), smallest(remoteness, _SCOUTS))
        probes = Probes(
            lambda rows: self.quantities.covariance(rows, sites, system.dtype),
            self.quantities.prior[:, sites].ravel(),
        )
        whitened = system.factor.forward(probes.covariance(system.rows))
        error = probes.error(np.square(whitened))
        return Candidates(system, pool, distance[pool], probes).most_wanted(
            system.factor.backward(whitened), error, count
        )
