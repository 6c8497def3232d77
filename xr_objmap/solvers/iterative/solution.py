"""What the global solve hands to the blocks of a map."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Ints
from ...numerics.neighbours import compact_groups, halve, thinning_scales
from ...numerics.products import subtract_product
from ..kriging import Job, Sample, TrendEstimate
from ..resources import thread_pool
from ..tiled.tiling import BlockTargets
from .errors import Quantities, draws_for, local_variances
from .skeletons import Skeletons, Viewers
from .system import GlobalSystem

#: The most and the fewest targets that share one choice of skeletons, and the pairs with sources beyond
#: which they are halved.
_TOGETHER = (512, 48)
_PAIRS = 1 << 19
#: The pairs that are held at a time.
_ENTRIES = 1 << 19
#: The most points of a target at which skeletons are made to serve.
VIEWERS = 30_000
#: How densely they are sampled. Most lie among the observations, which are viewers too.
_SAMPLED = 0.5


def target_viewers(job: Job, sample: Sample, points: Floats) -> Viewers:
    """Targets, at which covariances must be as good as at a typical observation."""
    places = job.kernel.search_coordinates(points)
    return Viewers(
        places,
        thinning_scales(places),
        np.full(len(points), 1 / max(float(np.median(sample.noise)), 1e-4)),
        job.kernel.pairs_toward(sample.features, job.kernel.embed(points)),
        _SAMPLED,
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
    dtype: Any  #: in which covariances with targets are good enough
    mean: TrendEstimate
    skeletons: Skeletons
    weights: Floats  #: in each slot: for each term of the trend, and then for each slice
    draws: Floats  #: the same for each draw, if errors are wanted

    @classmethod
    def of(cls, job: Job, sample: Sample, points: Floats) -> "Solution":
        """Solve for a target of which these are some points."""
        with thread_pool() as pool:
            system = GlobalSystem(job, sample, pool, lambda own: [target_viewers(job, own, points)])
            return cls.of_system(job, system, draws_for(job.kernel))

    @classmethod
    def of_system(cls, job: Job, system: GlobalSystem, count: int, finer: Floats | float = 1.0) -> "Solution":
        """With a `count` of draws, if errors are wanted."""
        weights, mean = system.weights(finer)
        draws, values = system.draws(count) if job.error else (weights[:, :0], None)
        return cls(
            system.sample.features,
            None if values is None else replace(system.sample, values=values),
            system.dtype if np.all(finer == 1) else np.float64,
            mean,
            system.skeletons,
            system.skeletons.gathered(weights),
            system.skeletons.gathered(draws),
        )

    def variances(self, job: Job, targets: BlockTargets, drawn: Floats, added: Floats) -> Floats:
        """The error variances about a known trend, and what is `added` to them, as (output, target).

        `drawn` is the effect of the `draws`.
        """
        assert self.sample is not None
        prior = job.kernel.prior(targets.features).reshape(added.shape)
        toward = job.kernel.pairs_toward(self.features, targets.features)
        quantities = Quantities(toward, prior, added, drawn)
        return local_variances(job, self.sample, targets, quantities)

    def at(self, job: Job, features: Floats, places: Floats, *weights: Floats) -> list[Floats]:
        """The effect of each column of some `weights` or `draws` on targets, as (output, target, column)."""
        outputs = job.kernel.outputs
        toward = job.kernel.pairs_toward(self.features, features)
        results = [np.zeros((outputs, len(places), one.shape[1]), one.dtype) for one in weights]
        ends = np.cumsum([one.shape[1] for one in weights])
        for group, slots in views(self.skeletons, places):
            own = np.hstack([one.take(slots, axis=0) for one in weights], dtype=self.dtype)
            rows = self.skeletons.rows[slots]
            total = np.zeros((ends[-1], outputs * len(group)), self.dtype)
            step = _ENTRIES // total.shape[1] + 1
            for part in (slice(start, start + step) for start in range(0, len(slots), step)):
                subtract_product(total, own[part].T, toward(rows[part], group, self.dtype), times=-1.0)
            for result, found in zip(results, np.vsplit(total, ends[:-1]), strict=True):
                result[:, group] = found.T.reshape(outputs, len(group), len(found))
        return results
