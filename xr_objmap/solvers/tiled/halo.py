"""Choosing the observations that a tile needs.

If the model holds, the mean square difference between a map from some of the observations and the map
from all of them equals the difference between their error variances. The Cholesky factor gives the
variance that each successive observation explains, so the halo is grown, and measured, until what the
rest could explain is under ``tolerance**2`` of the error variance at the tile's most exposed points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import sqrt

import numpy as np

from ...exceptions import warn
from ...kernels.base import Kernel
from ...numerics.arrays import Floats, Ints, ranked, smallest, spaced
from ...numerics.geometry import Space, squared_distance
from ...numerics.products import product
from ..kriging import Job, KrigingSystem, Sample, pieces

#: The most observations in one tile: about 250 MB of factor.
LARGEST_TILE = 8000
#: The fewest rows that are scored for each round of growth.
_EXAMINED = 1000
#: Rows are scored by so many random mixtures of the probes, if those are over twice as many.
_MIXTURES = 24

#: Where to look for a typical target, as parts of their number. Golden steps fall in with no grid's rows.
_TYPICAL = (0.5 + (sqrt(5) - 1) / 2 * np.arange(-3, 4)) % 1
#: What one target may miss, in squared tolerances. A tile's edge misses less, having the tile on one side.
_MISSED = 1.5
#: The rows that are tried first in measuring a halo, and the most. Where more are needed, it is cheaper to
#: let tiles choose the useful ones as they grow than to give every tile all the nearest.
_TRIED_FIRST = 150
_TRIED_MOST = 600


@dataclass(frozen=True)
class Probes:
    """The quantities at which a halo is tested."""

    covariance: Callable[[Ints], Floats]  #: with some rows of the sample, as (row, probe)
    variance: Floats

    @classmethod
    def at(cls, kernel: Kernel, sample: Sample, targets: Floats) -> "Probes":
        """The kernel's outputs at some embedded targets."""
        return cls(lambda i: kernel.toward(sample.features.take(i, axis=0), targets), kernel.prior(targets))

    def gains(self, whitened: Floats) -> tuple[Floats, Floats]:
        """`Halo.explained` and the variance that is left, from the whitened covariances of some rows."""
        squares = np.square(whitened)
        error = self.error(squares)
        return squares / error, error

    def error(self, explained: Floats) -> Floats:
        """The variance that is left after some rows have each `explained` a part."""
        return np.maximum(self.variance - explained.sum(axis=0), 1e-9 * self.variance)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Halo:
    """What the observations of a grown system do for the probes."""

    explained: Floats  #: by each row in turn, over the error variance that is left, as (row, probe)
    error: Floats  #: variance left, over the prior variance
    margin: float  #: what the initial neighbours seemed to miss, over what was allowed
    distance: Floats  #: from the tile, of each row that it might have used
    used: Floats  #: the distance of each row that it did use
    inside: int  #: how many rows lie in the tile itself
    initial: int  #: how many rows it started with

    def radius(self, gain: float) -> float:
        """The distance beyond which the rows explain less than this part of the error variance."""
        inward = np.argsort(-self.used, kind="stable")
        spare = int(np.count_nonzero(probe_norm(self.explained[inward].cumsum(axis=0)) < gain))
        return float(self.used[inward[min(spare, len(inward) - 1)]])


@dataclass
class HaloSize:
    """The running estimate of how large a halo must be. Each tile starts from it, and corrects it.

    It saves growing, and no more than that: every tile still tests its own halo.
    """

    neighbours: float  #: how many of the nearest observations are needed
    fewest: float
    distant: float = 0.0  #: how many more are needed that are not among the nearest, as at the edge of a gap

    @classmethod
    def starting(cls, space: Space, per_axis: float) -> "HaloSize":
        return cls(per_axis * len(space.axes), 20.0 * len(space.axes))

    def learn(self, halo: Halo, tolerance: float) -> None:
        """Shrink after a halo that was ample, and grow to what would have served after one that was not."""
        if halo.initial == len(halo.distance):
            return
        factor = float(np.interp(halo.margin, [0.01, 0.1, 0.2, 0.45, 0.6], [0.8, 0.93, 1.0, 1.0, 1.06]))
        distant = 0
        if halo.margin > 1:
            enough = int(np.count_nonzero(halo.distance <= halo.radius(0.3 * tolerance**2)))
            if enough <= 1.3 * len(halo.used):
                factor = min(max((enough - halo.inside) / max(halo.initial - halo.inside, 1), 1.15), 3.0)
            else:  # no plain halo of about this size would have served
                factor = 1.0
                distant = len(halo.used) - halo.initial
        self.neighbours = min(max(self.neighbours * factor, self.fewest), 2000.0)
        self.learn_distant(distant)

    def learn_distant(self, count: int) -> None:
        self.distant = (self.distant + count) / 2

    def measure(self, job: Job, sample: Sample, sources: Floats, targets: Floats, features: Floats) -> None:
        """Start from what a typical target needs, if the data round it are even.

        The places of the sample, `sources`, and of the `targets` have a row for each direction.
        """
        # Along a line halos are small. In a volume the nearest rows are a wasteful choice, so growing pays.
        if len(job.kernel.space.axes) != 2 or len(sample) < _TRIED_MOST:
            return
        tried = targets[:, (_TYPICAL * targets.shape[1]).astype(np.intp)]
        away = squared_distance(tried.T, sources.T)
        typical = np.argsort([ranked(row, _TRIED_FIRST) for row in away], kind="stable")[len(away) // 2]
        place = tried[:, [typical]]
        distance = np.sqrt(away[typical])
        nearest = smallest(distance, _TRIED_MOST)
        if not is_even(job.kernel, place, sources.take(nearest[:_TRIED_FIRST], axis=1), distance):
            return
        close = np.flatnonzero(squared_distance(place.T, targets.T)[0] <= away[typical, nearest[10]])
        probes = Probes.at(job.kernel, sample, features[spaced(close, 12)])
        system = KrigingSystem(job.kernel, sample, nearest[:0])
        whitened: Floats = np.empty((0, len(probes.variance)))
        while len(whitened) < len(nearest):
            size = len(whitened)
            added = nearest[size : max(2 * size, _TRIED_FIRST)]
            system.add(added)
            whitened = system.factor.forward(np.vstack([whitened, probes.covariance(added)]), size)
            beyond = probe_norm(probes.gains(whitened)[0][::-1].cumsum(axis=0))
            needed = int(np.count_nonzero(beyond > _MISSED * job.tolerance**2))
            if needed < 0.6 * len(whitened):  # many rows after those explain next to nothing
                self.neighbours = max(self.neighbours, needed)
                return


def initial_neighbours(distance: Floats, spacing: Floats, count: int) -> Ints:
    """The nearest observations, and after them a few that stand for the data further off."""
    count = min(count + _scouts(count), len(distance))
    scouts = _scouts(count) if count < len(distance) else 0
    near = smallest(distance, count - scouts)
    remoteness = distance / (spacing + 1e-12)
    remoteness[near] = np.inf
    return np.concatenate([near, smallest(remoteness, scouts)])


def is_even(kernel: Kernel, probes: Floats, guess: Floats, distance: Floats) -> bool:
    """Whether no probe lies in a wide gap, and no cluster lies just beyond the initial `guess`.

    The places of the probes and of the guess have a row for each direction. `distance` is that of the pool.
    """
    count = guess.shape[1]
    radius = ranked(distance, count * 7 // 8)
    gap = sqrt(squared_distance(probes.T, guess.T).min(axis=1).max())
    crowd = np.count_nonzero(distance <= 2 * radius) / count
    return bool(gap <= 0.45 * radius and crowd <= 1.25 * 2 ** len(kernel.space.axes))


def grow_halo(
    system: KrigingSystem,
    pool: Ints,
    distance: Floats,
    inside: int,
    probes: Probes,
    tolerance: float,
    even: bool = True,
) -> Halo:
    """Add rows of the `pool`, which lie at `distance` from the tile, until the probes are within tolerance.

    The system starts from its `initial_neighbours`, of which the first `inside` are in the tile itself.
    Unless the data round the tile are `even`, those are not trusted without a round of growth.
    """
    initial = len(system.rows)
    whitened = system.factor.forward(probes.covariance(system.rows))
    explained, error = probes.gains(whitened)
    margin = _first_margin(explained, inside, len(whitened) < len(pool)) / tolerance**2
    # Distance ranks the observations fairly only if the covariance depends on nothing else.
    missing = margin if even and system.kernel.radial else max(margin, 1.0)
    candidates = None
    while missing >= 1 and len(whitened) < len(pool):
        size = len(whitened)
        if size >= LARGEST_TILE:
            warn_of_size(tolerance)
            break
        candidates = candidates or Candidates(system, pool, distance, probes)
        count = max(64, int(size * (0.25 if missing < 10 or size > 1500 else 0.5)))
        added = candidates.most_wanted(system.factor.backward(whitened.copy()), error, count)
        system.add(added)
        whitened = system.factor.forward(np.vstack([whitened, probes.covariance(added)]), size)
        explained, error = probes.gains(whitened)
        missing = _still_missing(explained, size) / tolerance**2
    place = np.empty(len(system.sample), dtype=np.intp)
    place[pool] = np.arange(len(pool))
    used = distance[place[system.rows]]
    return Halo(explained, error / probes.variance, margin, distance, used, inside, initial)


def warn_of_size(tolerance: float) -> None:
    warn(
        f"A tile stopped at {LARGEST_TILE} observations and may be further from the global solve than "
        f"tolerance={tolerance:g}. Raise the tolerance, or add om.Noise(...) to the covariance."
    )


def probe_norm(gains: Floats) -> Floats:
    """One figure for all the probes, the last axis. A single point may exceed the root mean square."""
    return np.maximum(gains.sum(axis=-1) / gains.shape[-1], gains.max(axis=-1) / 4)  # type: ignore[no-any-return]


def _first_margin(explained: Floats, inside: int, scouted: bool) -> float:
    """Estimate the kriging variance that observations outside the halo would remove.

    The two outermost distance bands give a geometric decay, whose tail is summed. A few distant observations,
    the scouts, detect clusters beyond the halo.
    """
    end = len(explained) - scouted * _scouts(len(explained))
    shell = max((end - inside) // 5, 0)
    spans = pairwise([end - 2 * shell, end - shell, end, None])
    before, last, scouts = probe_norm(np.array([explained[a:b].sum(axis=0) for a, b in spans])).tolist()
    # What is still missing is the rest of a series whose terms shrink as the last two did.
    decay = min(last / max(before, 1e-30), 0.8)
    return float(last * max(0.35, decay / (1 - decay)) + 1.5 * scouts)


def _still_missing(explained: Floats, start: int) -> float:
    """What is left after a round that began at row `start`.

    The gain of a row falls as a power of the number of rows, so the rest is a multiple of the latest
    gains. After a round that gained much, though, the ranking that chose it is out of date.
    """
    rest = len(explained) / 2 * explained[(start + len(explained)) // 2 :].mean(axis=0)
    left = np.maximum(rest, 0.3 * explained[start:].sum(axis=0))
    # Halos grow beside gaps and clusters, where one point can be far worse off than the rest.
    return float(max(left.mean(), left.max() / 2))


def _scouts(count: int) -> int:
    return min(max(8, count // 12), count // 2)


class Candidates:
    """The rows of a pool that may be added to a system."""

    def __init__(self, system: KrigingSystem, pool: Ints, distance: Floats, probes: Probes) -> None:
        self.system = system
        self.pool = pool
        self.distance = distance
        self.probes = probes
        self.remoteness = distance / (system.sample.spacing[pool] + 1e-12)
        self.farness = distance
        if not system.kernel.radial and len(pool) > _EXAMINED:
            parts = np.array_split(pool, len(pool) // 4096 + 1)
            self.farness = -np.concatenate(
                [(np.square(probes.covariance(part)) / probes.variance).max(axis=1) for part in parts]
            )

    def most_wanted(self, weights: Floats, error: Floats, count: int) -> Ints:
        """The next rows to try: those that correlate best with the errors that `weights` leave."""
        used = np.zeros(len(self.system.sample), dtype=bool)
        used[self.system.rows] = True
        left = np.flatnonzero(~used[self.pool])
        if len(left) <= count:
            return self.pool[left[np.argsort(self.distance[left], kind="stable")]]
        examined = max(_EXAMINED, 2 * len(weights))
        if len(left) > examined:
            near = smallest(self.farness[left], 2 * examined // 3)
            scouts = smallest(self.remoteness[left], examined // 2)
            chosen = np.zeros(len(left), dtype=bool)
            chosen[near] = chosen[scouts] = True
            left = left[chosen]
        score = self._score(self.pool[left], weights, error)
        # Drawing in proportion to the score, rather than taking the best, avoids a clump of near twins.
        draw = np.random.default_rng(len(weights)).exponential(size=len(left)) / (score + 1e-200)
        draw[smallest(self.distance[left], count // 4)] = -1.0
        return self.pool[left[smallest(draw, count)]]

    def _score(self, rows: Ints, weights: Floats, error: Floats) -> Floats:
        """About what each row would explain, if it alone were added."""
        kernel = self.system.kernel
        sample = self.system.sample
        held = self.system.rows
        features = sample.features.take(rows, axis=0)
        dtype = np.float32 if (error > 1e-4 * self.probes.variance).all() else np.float64
        residual = self.probes.covariance(rows)
        if len(error) > 2 * _MIXTURES:
            mixtures = np.random.default_rng(len(held)).normal(size=(len(error), _MIXTURES))
            mixtures /= np.sqrt(error)[:, None]
            residual = residual @ mixtures
            weights = weights @ mixtures
            error = np.ones(_MIXTURES)
        weights = weights.astype(dtype, copy=False)
        closest = np.empty(len(rows))
        for part in pieces(len(rows), len(held)):
            cross = sample.covariance(kernel, held, rows[part], dtype)
            residual[part] -= product(weights.T, cross).T
            closest[part] = cross.max(axis=0)
        own = kernel.diagonal(features)
        unknown = sample.noise[rows] + np.abs(own - np.square(closest) / (own + 1e-30)) + 1e-12
        return np.square(residual) @ (1 / error) / unknown  # type: ignore[no-any-return]
