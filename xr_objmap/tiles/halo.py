"""Choosing the observations that a tile needs.

If the model holds, the mean square difference between a map from some of the observations and the map
from all of them equals the difference between their error variances. The Cholesky factor gives the
variance that each successive observation explains, so the halo is grown, and measured, until what the
rest could explain is under ``tolerance**2`` of the error variance at the tile's most exposed points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..numerics.arrays import Floats, Ints, smallest
from ..numerics.solver import System
from ..problems import warn

#: The most observations in one tile: about 250 MB of factor.
LARGEST = 8000


@dataclass(frozen=True)
class Probes:
    """The quantities at which a halo is tested."""

    covariance: Callable[[Ints], Floats]  #: with some rows of the sample, as (row, probe)
    variance: Floats


@dataclass(frozen=True)
class Halo:
    """What the observations of a system do for the probes."""

    explained: Floats  #: by each row in turn, over the error variance that is left, as (row, probe)
    error: Floats  #: variance left, over the prior variance
    margin: float  #: what the first guess seemed to miss, over what was allowed


def first_guess(distance: Floats, spacing: Floats, count: int) -> Ints:
    """The nearest observations, and after them a few that stand for the data further off."""
    count = min(count + _scouts(count), len(distance))
    scouts = _scouts(count) if count < len(distance) else 0
    near = smallest(distance, count - scouts)
    remoteness = distance / (spacing + 1e-12)
    remoteness[near] = np.inf
    return np.concatenate([near, smallest(remoteness, scouts)])


def grow(system: System, pool: Ints, distance: Floats, inside: int, probes: Probes, tolerance: float) -> Halo:
    """Add rows of the `pool`, which lie at `distance` from the tile, until the probes are within tolerance.

    The system starts from a `first_guess`, of which the first `inside` rows are in the tile itself.
    """
    white = system.factor.forward(probes.covariance(system.rows))
    unused = np.ones(len(system.sample), dtype=bool)
    # The first guess is judged by its last two shells and its scouts, and later by the last two rounds.
    end = len(white) - (_scouts(len(white)) if len(white) < len(pool) else 0)
    shell = max((end - inside) // 5, 0)
    marks, margin = [end - 2 * shell, end - shell, end], None
    while True:
        squares = np.square(white)
        error = np.maximum(probes.variance - squares.sum(axis=0), 1e-9 * probes.variance)
        before, last, scouted = (
            _worst(squares[a:b].sum(axis=0) / error) / tolerance**2 for a, b in pairwise([*marks[-3:], None])
        )
        # What is still missing is the rest of a series whose terms shrink as the last two did.
        decay = min(last / max(before, 1e-30), 0.8)
        missing = last * max(0.35, decay / (1 - decay))
        if margin is None:
            # Distance ranks the observations fairly only if the covariance depends on nothing else.
            margin = missing + 1.5 * scouted
            enough = system.kernel.simple and margin < 1
            marks[-1] = len(white)
        else:
            enough = max(missing, last / 2) < 0.6
        if enough or len(white) == len(pool):
            break
        if len(white) >= LARGEST:
            warn(
                f"A tile stopped at {LARGEST} observations and may be further from the global solve than "
                f"tolerance={tolerance:g}. Raise the tolerance, or add om.Noise(...) to the covariance."
            )
            break
        unused[system.rows] = False
        left = unused[pool]
        weights = system.factor.backward(white / np.sqrt(error))
        added = _most_wanted(system, pool[left], distance[left], probes, weights, error)
        system.add(added)
        white = system.factor.forward(np.vstack([white, probes.covariance(added)]), len(white))
        marks.append(len(white))
    return Halo(squares / error, error / probes.variance, margin)


def _worst(gains: Floats) -> float:
    """One figure for all the probes. A single point is allowed more than the root mean square."""
    return float(max(gains.mean(), gains.max() / 4))


def _scouts(count: int) -> int:
    return min(max(8, count // 12), count // 2)


def _most_wanted(
    system: System, rows: Ints, distance: Floats, probes: Probes, weights: Floats, error: Floats
) -> Ints:
    """The next observations to try: those that correlate best with the probes' remaining errors."""
    sample, size = system.sample, len(system.rows)
    count = max(48, size // 3)
    if len(rows) <= count:
        return rows[np.argsort(distance, kind="stable")]
    examined = max(1500, 3 * size)
    if len(rows) > examined:
        if system.kernel.simple:
            near = distance
        else:
            near = -np.abs(probes.covariance(rows) / np.sqrt(probes.variance)).max(axis=1)
        remote = distance / (sample.spacing[rows] + 1e-12)
        keep = np.union1d(smallest(near, 2 * examined // 3), smallest(remote, examined // 2))
        rows, distance = rows[keep], distance[keep]
    score = np.empty(len(rows))
    for start in range(0, len(rows), 512):
        part = rows[start : start + 512]
        cross = sample.covariance(system.kernel, part, system.rows)
        residual = probes.covariance(part) / np.sqrt(error) - cross @ weights
        unknown = sample.noise[part] + np.maximum(1.0 - np.square(cross.max(axis=1)), 0.0) + 1e-12
        score[start : start + 512] = np.einsum("ij,ij->i", residual, residual) / unknown
    # Drawing in proportion to the score, rather than taking the best, avoids a clump of near twins.
    draw = np.random.default_rng(size).exponential(size=len(rows)) / (score + 1e-300)
    draw[smallest(distance, count // 4)] = -1.0
    return rows[smallest(draw, count)]
