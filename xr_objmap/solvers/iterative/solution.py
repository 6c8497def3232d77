"""What the global solve hands to the blocks of a map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.float32 import Float32Gradients
from ...numerics.arrays import Floats, Ints
from ...numerics.neighbours import compact_groups, halve, thinning_scales
from ..kriging import Job, Sample, TrendEstimate
from ..resources import thread_pool
from ..tiled.tiling import BlockTargets
from .errors import Quantities, local_variances, quickest_toward
from .skeletons import Skeletons, Viewers
from .system import GlobalSystem

#: The most and the fewest targets that share one choice of skeletons, and the pairs with sources beyond
#: which they are halved.
_TOGETHER = (512, 48)
_PAIRS = 1 << 19
#: The pairs that are held at a time.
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


def views(skeletons: Skeletons, places: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Compact groups of some places, each with the slots that stand for all the observations there."""
    waiting = compact_groups(places, _TOGETHER[0])
    while waiting:
        group = waiting.pop()
        own = places.take(group, axis=0)
        slots = skeletons.seen_from(own)
        if len(group) > _TOGETHER[1] and len(group) * len(slots) > _PAIRS:
            waiting += [group[side] for side in halve(own)]
        elif len(slots):
            yield group, slots


@dataclass(frozen=True)
class Solution:
    """Weights on the observations and their skeletons."""

    features: Floats  #: of the observations
    sample: Sample | None  #: from which errors are found, if they are wanted. Its values are the draws.
    least_noise: float
    mean: TrendEstimate
    skeletons: Skeletons
    weights: Floats  #: in each slot: for each term of the trend, and then for each slice
    draws: Floats  #: the same for each draw, if errors are wanted

    @classmethod
    def of(cls, job: Job, sample: Sample, points: Floats) -> "Solution":
        """Solve for a target of which these are some points."""
        with thread_pool() as pool:
            system = GlobalSystem(job, sample, pool, lambda own: [target_viewers(job, own, points)])
            return cls.of_system(job, system)

    @classmethod
    def of_system(cls, job: Job, system: GlobalSystem, finer: Floats | float = 1.0) -> "Solution":
        weights, mean = system.weights(finer)
        draws, values = system.draws() if job.error else (weights[:, :0], None)
        return cls(
            system.sample.features,
            None if values is None else replace(system.sample, values=values),
            float(system.sample.noise.min()),
            mean,
            system.skeletons,
            system.skeletons.gathered(weights),
            system.skeletons.gathered(draws) if job.error else draws,
        )

    def variances(self, job: Job, targets: BlockTargets, places: Floats, added: Floats) -> Floats:
        """The error variances about a known trend, and what is `added` to them, as (output, target)."""
        assert self.sample is not None

        def drawn(sites: Ints) -> Floats:
            return self.at(job, targets.features[sites], places[sites], self.draws)

        quantities = Quantities.at(job, self.sample, targets.features, added, drawn)
        return local_variances(job, self.sample, targets, quantities)

    def at(self, job: Job, features: Floats, places: Floats, weights: Floats) -> Floats:
        """The effect of each column of `weights` or `draws` on some targets, as (output, target, column)."""
        result = np.zeros((job.kernel.outputs, len(features), weights.shape[1]))
        toward = quickest_toward(job, self.least_noise)
        for group, slots in views(self.skeletons, places):
            sources = self.features.take(self.skeletons.rows[slots], axis=0)
            covariances = toward(sources, features.take(group, axis=0))
            own = weights.take(slots, axis=0)
            if isinstance(covariances, Float32Gradients) and own.shape[1] <= covariances.FEW:
                result[:, group] = covariances.weighted(own)
                continue
            step = max(_ENTRIES // len(slots), 64)
            for part in (slice(start, start + step) for start in range(0, len(group), step)):
                cross = covariances(part)
                own = own.astype(cross.dtype, copy=False)
                result[:, group[part]] = (own.T @ cross).T.reshape(len(result), -1, result.shape[2])
        return result
