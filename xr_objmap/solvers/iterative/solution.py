"""What the global solve hands to the blocks of a map."""

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.neighbours import compact_groups, thinning_scales
from ..kriging import Job, Sample, TrendEstimate
from ..resources import thread_pool
from .errors import quickest_toward
from .skeletons import Skeletons, Viewers
from .system import GlobalSystem

#: The targets that share one choice of skeletons, and the pairs with sources that are held at a time.
TOGETHER = 400
_ENTRIES = 1 << 18
#: The most points of a target at which skeletons are made to serve.
VIEWERS = 30_000


def target_viewers(job: Job, sample: Sample, points: Floats) -> Viewers:
    """Targets, at which covariances must be as good as at a typical observation."""
    features = job.kernel.embed(points)
    places = job.kernel.search_coordinates(points)
    return Viewers(
        places,
        thinning_scales(places),
        np.full(len(points), 1 / max(float(np.median(sample.noise)), 1e-4)),
        lambda i, j: job.kernel.toward(sample.features.take(i, axis=0), features.take(j, axis=0)),
    )


@dataclass(frozen=True)
class Solution:
    """Weights on the observations and their skeletons."""

    features: Floats  #: of the observations
    sample: Sample | None  #: from which errors are found, if they are wanted. Its values are the draws.
    least_noise: float
    mean: TrendEstimate
    skeletons: Skeletons
    weights: (
        Floats  #: in each slot: for each slice and then, for errors, each term of the trend and each draw
    )

    @classmethod
    def of(cls, job: Job, sample: Sample, points: Floats) -> "Solution":
        """Solve for a target of which these are some points."""
        with thread_pool() as pool:
            system = GlobalSystem(job, sample, pool, lambda own: [target_viewers(job, own, points)])
            found, mean = system.weights()
            of_terms, weights = np.hsplit(found, [job.basis.size])
            nearby = None
            if job.error:
                draws = system.draws()
                nearby = replace(system.sample, values=system.times(draws))
                weights = np.hstack([weights, of_terms, draws])
            return cls(
                system.sample.features,
                nearby,
                float(system.sample.noise.min()),
                mean,
                system.skeletons,
                system.skeletons.gathered(weights),
            )

    def at(self, job: Job, features: Floats, places: Floats) -> Floats:
        """The effect of each column of weights on some targets, as (output, target, column)."""
        result = np.zeros((job.kernel.outputs, len(features), self.weights.shape[1]))
        toward = quickest_toward(job, self.least_noise)
        for group in compact_groups(places, TOGETHER):
            slots = self.skeletons.seen_from(places.take(group, axis=0))
            if not len(slots):
                continue
            sources = self.features.take(self.skeletons.rows[slots], axis=0)
            covariances = toward(sources, features.take(group, axis=0))
            weights = self.weights.take(slots, axis=0)
            step = max(_ENTRIES // len(slots), 32)
            for part in (slice(start, start + step) for start in range(0, len(group), step)):
                cross = covariances(part)
                weights = weights.astype(cross.dtype, copy=False)
                result[:, group[part]] = (weights.T @ cross).T.reshape(len(result), -1, result.shape[2])
        return result

    def split(self, effects: Floats) -> list[Floats]:
        """Those of the slices and, if errors are wanted, of the trend's terms and of the draws."""
        terms, slices = self.mean.coefficients.shape
        return np.split(effects, [slices, slices + terms], axis=-1)
