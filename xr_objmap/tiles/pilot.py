"""Measuring how many neighbours a block's targets need, before the block is cut into tiles.

A guess that is too small cuts tiles of the wrong size, and each must then grow its halo. The measurement
is only a better guess: every tile still tests its own halo.
"""

from math import sqrt

import numpy as np

from ..numerics.arrays import Floats, Ints, ranked, smallest, spaced
from ..numerics.metrics import squared_distance
from ..numerics.sample import Sample
from ..numerics.solver import System
from .cutter import Cutter, Share
from .halo import Probes, is_even, worst
from .job import Job

#: Where to look for a typical target, as parts of their number. Golden steps fall in with no grid's rows.
_SITES = (0.5 + (sqrt(5) - 1) / 2 * np.arange(-3, 4)) % 1
#: What a point may miss, in squared tolerances. A tile's edge misses less, having the tile on one side.
_MISSED = 1.5
#: The rows that are tried first, and the most. Where more are needed, it is cheaper to let tiles choose the
#: useful ones as they grow than to give every tile all the nearest.
_FIRST, _MOST = 150, 600
#: The probes lie among this many of the nearest observations.
_CLOSE = 10
#: The targets to each observation that make a grid fine.
_FINE = 8


def first_share(cutter: Cutter) -> Share:
    """All of a block, with the neighbours that a typical target needs if those can be measured."""
    share, job, sample, places = cutter.whole(), cutter.job, cutter.sample, cutter.targets.places
    # Along a line halos are small. In a volume the nearest rows are a wasteful choice, so growing pays.
    if len(job.kernel.space.axes) != 2 or cutter.pyramid or len(sample) < _MOST:
        return share
    sites = places[:, (_SITES * places.shape[1]).astype(np.intp)]
    away = squared_distance(sites.T, cutter.sources.T)
    typical = np.argsort([ranked(row, _FIRST) for row in away], kind="stable")[len(away) // 2]
    site, distance = sites[:, [typical]], np.sqrt(away[typical])
    nearest = smallest(distance, _MOST)
    # Beside a gap or a cluster, one place says nothing of the rest.
    if is_even(job.kernel, site, cutter.sources.take(nearest[:_FIRST], axis=1), distance):
        close = np.flatnonzero(squared_distance(site.T, places.T)[0] <= away[typical, nearest[_CLOSE]])
        probes = Probes.at(job.kernel, sample, cutter.targets.features[spaced(close, 12)])
        if (needed := _needed(job, sample, nearest, probes)) is not None:
            share.neighbours, share.measured = max(share.neighbours, needed), True
            share.light = needed < _FIRST and len(close) > _FINE * _CLOSE
    return share


def _needed(job: Job, sample: Sample, nearest: Ints, probes: Probes) -> int | None:
    """How many of the `nearest` rows the probes need, if many rows after those explain next to nothing."""
    system = System(job.kernel, sample, nearest[:0])
    white: Floats = np.empty((0, len(probes.variance)))
    while (size := len(white)) < len(nearest):
        system.add(added := nearest[size : max(2 * size, _FIRST)])
        white = system.factor.forward(np.vstack([white, probes.covariance(added)]), size)
        beyond = worst(probes.gains(white)[0][::-1].cumsum(axis=0))
        if (needed := int(np.count_nonzero(beyond > _MISSED * job.tolerance**2))) < 0.6 * len(white):
            return needed
    return None
