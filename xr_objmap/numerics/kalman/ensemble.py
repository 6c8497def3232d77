"""The covariance of some perturbed runs, tapered with distance. The analysis runs tile by tile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Floats, Ints
from ..geometry import Space
from ..metrics import squared_distance
from ..partition import box_distance, cells
from .analysis import Analysis, Spread, Whitener
from .evolution import Evolution
from .schedule import Batch
from .step import Step

_TILE = 256


def taper(a: Floats, b: Floats) -> Floats:
    """Wendland's correlation ``(1 - r)**4 (1 + 4 r)``, which ends at a distance of one.

    >>> taper(np.zeros((1, 1)), np.array([[0.0], [0.5], [1.0]]))
    array([[1.    , 0.1875, 0.    ]])
    """
    r = squared_distance(a, b)
    r = np.sqrt(np.minimum(r, 1.0, out=r), out=r)
    result = np.square(np.square(1.0 - r))
    result *= 4.0 * r + 1.0
    return result  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Members:
    """The spread is the members' departures from the mean, and the number of steps taken.

    That number seeds each step's draws, so a run that is continued draws what a whole one would.
    """

    evolution: Evolution
    count: int
    seed: int
    space: Space
    reach: Floats  #: where the taper ends, along each Cartesian direction

    @property
    def stored(self) -> int:
        return self.evolution.size * self.count + 1

    def start(self) -> Spread:
        generator = np.random.default_rng([self.seed, 0])
        return _centred(sum(s.draw(generator, self.count) for s in self.evolution.initial_errors())), 0

    def forecast(self, spread: Spread, step: Step) -> Spread:
        members, steps = spread
        return _centred(step.perturb(members, np.random.default_rng([self.seed, steps + 1]))), steps + 1

    def analyse(self, spread: Spread, batch: Batch, innovations: Floats) -> Analysis:
        """The members take the square-root gain ``P H' L'^-1 (L + sqrt(R))^-1``, with no drawn noise."""
        members, steps = spread
        seen, places = batch.operator @ members, self._places(batch.points)
        weighted = seen.T / (self.count - 1)
        covariance = (seen @ weighted) * taper(places, places) + np.diag(batch.noise)
        whitener = Whitener(covariance)
        lower = whitener.forward(covariance).T + np.diag(np.sqrt(batch.noise))
        white = whitener.forward(innovations)
        weights = whitener.backward(np.hstack([white, -solve_triangular(lower, seen, lower=True)]))
        change = np.zeros((len(members), weights.shape[1]))
        for rows, own in self._tiles:
            near = np.flatnonzero(box_distance(places.T, own.min(axis=0), own.max(axis=0)) < 1)
            if len(near):
                change[rows] = (members[rows] @ weighted[:, near] * taper(own, places[near])) @ weights[near]
        columns = white.shape[1]
        return Analysis((members + change[:, columns:], steps), change[:, :columns], white, whitener)

    def variance(self, spread: Spread) -> Floats:
        return np.einsum("ij,ij->i", spread[0], spread[0]) / (self.count - 1)  # type: ignore[no-any-return]

    def save(self, spread: Spread) -> Floats:
        return np.append(*spread)  # type: ignore[no-any-return]

    def load(self, numbers: Floats) -> Spread:
        return numbers[:-1].reshape(-1, self.count), int(numbers[-1])

    def _places(self, points: Floats) -> Floats:
        return self.space.cartesian(points) / self.reach

    @cached_property
    def _tiles(self) -> list[tuple[Ints, Floats]]:
        errors = self.evolution.errors
        points = [errors.initial.points] * (self.evolution.shown // self.evolution.cells)
        points += [spatial.points for spatial, process in errors.boundary for _ in range(process.order)]
        places = self._places(np.concatenate(points))
        return [(rows, places[rows]) for rows in cells(places, _TILE)]


def _centred(members: Floats | int) -> Floats:
    return members - np.mean(members, axis=1, keepdims=True)  # type: ignore[no-any-return]
