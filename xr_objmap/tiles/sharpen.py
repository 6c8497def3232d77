"""Splitting the averages in a system wherever their members would tell the probes more.

Inside a crowd of observations the weights vary slowly. Along its edges, however far off, they change sign
from one observation to the next, as the map takes the slope of the field from there.
"""

from collections.abc import Callable

import numpy as np

from ..numerics.arrays import Floats, Ints
from ..numerics.pyramid import Pyramid
from ..numerics.solver import PIECE, System
from . import halo

#: The part of the squared tolerance that averages may lose, in a small system and in a large one. Targets
#: far from a crowd all deviate together, so that a single map may be well above the mean square.
_SIZES, _SHARES = (1000, 5000), (0.06, 0.4)


def sharpen(
    system: System, pyramid: Pyramid, probes: Callable[[System], halo.Probes], tolerance: float
) -> tuple[System, float]:
    """A system of the same observations in finer averages, and the rms deviation that those still cost."""
    full = False
    while len((below := pyramid.below(system.rows))[0]):
        gains = _gains(system, pyramid, *below, probes(system))
        order = np.argsort(halo.worst(gains), kind="stable")
        rows, left = system.rows[order], halo.worst(gains[order].cumsum(axis=0))
        allowed = np.interp(len(rows), _SIZES, _SHARES) * tolerance**2
        if left[-1] <= allowed or full:
            return system, float(np.sqrt(2 * left[-1]))  # the levels further down hold as much again
        added = (np.bincount(below[1], minlength=len(rows)) - 1).clip(min=0)[order]
        fewest = np.count_nonzero(len(rows) + added[::-1].cumsum() > halo.LARGEST)
        keep = np.count_nonzero(left <= max(allowed / 2, left[-1] / 50))
        full, keep = bool(fewest > keep), max(keep, fewest)
        finer = pyramid.below(rows[keep:])[0]
        system = System(system.kernel, system.sample, np.append(np.sort(rows[:keep]), finer))
    return system, 0.0


def _gains(system: System, pyramid: Pyramid, members: Ints, parent: Ints, probes: halo.Probes) -> Floats:
    """About what the members of each row would explain beyond it, over the error, as (row, probe)."""
    kernel, sample = system.kernel, system.sample
    white = system.factor.forward(probes.covariance(system.rows))
    error = probes.error(np.square(white))
    weights = system.factor.backward(white)
    residual = probes.covariance(members) - (weights * sample.noise[system.rows, None])[parent]
    step = max(256, PIECE // len(weights))
    for part in (slice(start, start + step) for start in range(0, len(members), step)):
        residual[part] -= sample.covariance(kernel, members[part], system.rows) @ weights
    unknown = sample.noise[members] + pyramid.unevenness(system.rows)[parent]
    gains = np.zeros_like(weights)
    np.add.at(gains, parent, np.square(residual) / unknown[:, None])
    return gains / error
