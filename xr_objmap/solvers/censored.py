"""Censored observations over any solver, by expectation propagation (Minka 2001; Groot and Lucas 2012).

A value that is known only to lie beyond a bound is replaced by a site: a normal observation that moves the
map's mean and variance there as the inequality does. A site's cavity is the map of all the others, so each
sweep is one leave-one-out pass.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..numerics.arrays import Floats, Ints
from .choice import GaussianProcess
from .source import Observations, Table

#: A site with this many times its cavity's variance says next to nothing, and a larger one would lose digits.
_WEAKEST = 1e4
#: Sites are updated all at once, which can overshoot where many agree, so each takes this share of its step.
_DAMPING = 0.7
_SWEEPS = 40
#: The root mean square mismatch of the moments, in units of their cavities', at which the sweeps end.
_SETTLED = 0.005


@dataclass(frozen=True)
class Sites:
    """What stands for each observation. One that is not censored has its own value, and no `variance`."""

    values: Floats
    variance: Floats  #: beside the observation's own noise


def truncated_moments(margin: Floats) -> tuple[Floats, Floats]:
    """The mean of a standard normal variable that exceeds ``-margin``, and the variance that it has lost.

    >>> np.round(truncated_moments(np.zeros(1)), 4).ravel()
    array([0.7979, 0.6366])
    """
    mean = np.sqrt(2 / np.pi) / special.erfcx(-margin.clip(-1e3, 25.0) / np.sqrt(2))
    return mean, (mean * (mean + margin.clip(min=-1e3))).clip(0.0, 1 - 1e-9)


def propagate(process: GaussianProcess, observed: Observations, side: Ints, start: Sites) -> Sites:
    """The sites of one slice, in units of its signal's standard deviation.

    `side` is 1 where the truth is at or above the value, -1 where at or below, and 0 where it was measured.
    """
    rows = np.flatnonzero(side)
    sign = side[rows]
    bound = observed.values[rows, 0]
    values = start.values.copy()
    extra = start.variance.copy()
    prior = 1.0 + observed.noise[rows]
    enough = _SETTLED if process.condition(Table.of(observed), "leave_out").exact else process.tolerance
    for _ in range(_SWEEPS):
        data = Table.of(replace(observed, values=values[:, None], noise=observed.noise + extra))
        found = process.condition(data, "leave_out").leave_out(wanted=side != 0, test=False)
        # Where only one observation sees a term of the mean, it has no cavity, and stays on its bound.
        seen = np.isfinite(found.variance[rows])
        variance = np.fmax(found.variance[rows] - extra[rows], observed.noise[rows] + 1e-10)
        centre = np.where(seen, values[rows] - found.values[rows, 0], bound)
        std = np.sqrt(variance)
        shift, lost = truncated_moments(sign * (centre - bound) / std)
        latent = centre + sign * shift * std
        # The damping acts on the moments that a site gives its cavity, which stay finite as sites vanish.
        held = variance / (variance + extra[rows])
        before = centre + held * (values[rows] - centre)
        mismatch = np.hypot((latent - before) / std, lost - held)[seen]
        if not seen.any() or np.sqrt(np.mean(np.square(mismatch))) < max(enough, _SETTLED):
            break
        lost = held + _DAMPING * (lost - held)
        moved = before + _DAMPING * (latent - before)
        site = np.minimum(
            variance * (1 - lost) / lost.clip(min=1e-30), _WEAKEST * np.minimum(variance, prior)
        )
        extra[rows] = np.where(seen, site, 0.0)
        values[rows] = np.where(seen, centre + (moved - centre) * (variance + site) / variance, bound)
    return Sites(values, extra)
