"""The error of a field less its mean, where only its slopes are observed.

Such an error gathers over the whole region, so no halo can find it. Suppose that the field were also observed
at a few anchors ``u``. The error ``e`` that is then left is local, and the rest is that of the anchors::

    var(f - mean f | d) = var(e - mean e | d, u) + (g - mean g)' cov(u | d) (g - mean g)

where ``g`` are the kriging weights of the anchors. They take one solve for each, and so does each mean.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...kernels.functionals import Functionals
from ...numerics.arrays import Floats, shuffled
from ...numerics.neighbours import compact_groups
from ..integrals import Nodes
from ..kriging import Job, Sample
from ..resources import thread_pool
from ..source import Observations
from ..tiled.tiling import BlockTargets
from .errors import MANY_DRAWS
from .solution import VIEWERS, Solution, target_viewers
from .sums import covariance_with_sums
from .system import GlobalSystem, condensed

#: The observations for each anchor, and the fewest and the most anchors.
_EACH = 150
_ANCHORS = (24, 200)
#: An anchor's noise over that of a typical observation. Any is exact, and little keeps the halos small.
_NOISE = 0.01
#: How much finer than for a map the trend's terms, the anchors and the means are solved for. An anchor's
#: column is mostly trend, and a mean's covariance is a small difference of large numbers.
_FINER = (25.0, 0.1, 25.0)
#: The targets in one task.
_TARGETS = 2048


def anchored_variances(means: Nodes, observed: Observations, levels: list[Floats]) -> list[Floats]:
    """For the points of each level, the error variance of the field less that level's mean."""
    job = _with_anchors(means.job)
    means = replace(means, job=job)
    every = np.vstack(levels)
    some = every[shuffled(len(every))[:VIEWERS]]
    with thread_pool() as pool:
        velocities = job.sample(replace(observed, values=observed.values[:, :1]))
        velocities = condensed(job.kernel, velocities, job.tolerance, pool)[0]
        anchors = _anchors(job, velocities, some)
        count = len(anchors)
        sample = Sample.join([velocities, anchors])
        sample = replace(sample, values=np.eye(len(sample), count + len(means), -len(velocities)))
        system = GlobalSystem(job, sample, pool, lambda own: [target_viewers(job, own, some)], whole=True)
        with_means = covariance_with_sums(system, means, np.arange(len(means)))
        system.sample.values[:, count:] = with_means
        finer = np.repeat(_FINER, [job.basis.size, count, len(means)])
        solution = Solution.of_system(job, system, MANY_DRAWS, finer)
        gains = solution.weights[: len(sample), job.basis.size :][:, :count]
        # In this form an inexact solve changes the anchors' precision only to second order.
        own = gains[len(velocities) :]
        spread = np.linalg.inv(own + own.T - gains.T @ system.times(gains))
        anchored = _Anchored(
            means,
            solution,
            spread,
            with_means.T @ solution.weights[: len(sample)],
            means.prior() - means.rest,
        )
        found: list[Floats] = []
        for level, points in enumerate(levels):
            groups = compact_groups(job.kernel.search_coordinates(points), _TARGETS)
            variances = partial(anchored.variances, level)
            found.append(np.empty(len(points)))
            found[-1][np.concatenate(groups)] = np.concatenate(
                list(pool.map(variances, (points[group] for group in groups)))
            )
    return found


def _with_anchors(job: Job) -> Job:
    """The one output as one more observed channel."""
    channels = job.kernel.channels
    channels = replace(channels, observed=channels.observed + channels.wanted)
    shared = tuple(replace(one, covariance=np.pad(one.covariance, (0, 1))) for one in job.kernel.shared)
    kernel = replace(job.kernel, channels=channels, shared=shared)
    return replace(job, kernel=kernel, basis=replace(job.basis, channels=channels))


def _anchors(job: Job, observed: Sample, points: Floats) -> Sample:
    """The points that are most widely spread, as observations that see no more of the trend than the rest."""
    count = int(np.clip(len(observed) // _EACH, *_ANCHORS))
    places = job.kernel.search_coordinates(points)
    distance = np.full(len(points), np.inf)
    chosen = [0]
    while len(chosen) < count:
        distance = np.minimum(distance, np.square(places - places[chosen[-1]]).sum(axis=1))
        if not distance.any():
            break
        chosen.append(int(distance.argmax()))
    tags = np.full((len(chosen), job.kernel.functionals(observed.features[:1]).tags.shape[1]), -1.0)
    tags[:, 0] = len(job.kernel.channels.observed) - 1
    at = Functionals.at(points[chosen], tags)
    noise = np.full(len(at), max(_NOISE * float(np.median(observed.noise)), 1e-7))
    return Sample.of(
        job.kernel, at, noise, job.basis(at) * observed.basis.any(axis=0), np.zeros((len(at), 1))
    )


@dataclass(frozen=True)
class _Anchored:
    """Given the observations and the anchors."""

    means: Nodes
    solution: Solution  #: for each anchor's weight, and then for the data's covariance with each mean
    spread: Floats  #: the covariance of the anchors, given the observations
    of_means: Floats  #: the effect of each column of the solution's weights on each mean
    priors: Floats  #: the variance of each mean

    def variances(self, level: int, points: Floats) -> Floats:
        job = self.means.job
        solution = self.solution
        last = job.basis.size + len(self.spread)
        columns = np.r_[:last, last + level]
        targets = BlockTargets.of(job, points)
        places = job.kernel.search_coordinates(points)
        (effects,), drawn = solution.at(
            job, targets.features, places, solution.weights[:, columns], solution.draws
        )
        # The mean is taken as one more target.
        effects = np.vstack([effects, self.of_means[level, columns]])
        basis = np.vstack([targets.basis[:, 0], self.means.kept_terms[level]])
        prior = np.append(self.means.prior_with(points, level), self.priors[level])
        of_terms, anomaly = np.hsplit(effects, [job.basis.size])
        mapped = anomaly + basis @ solution.mean.coefficients[:, columns[job.basis.size :] - job.basis.size]
        unseen = basis - of_terms
        with_mean = prior - mapped[:, -1] + unseen @ solution.mean.covariance[0] @ basis[-1]
        gains = mapped[:-1, :-1] - mapped[-1, :-1]
        rest = np.sum(gains @ self.spread * gains, axis=1) + solution.mean.variance_of(unseen[:-1])
        rest += with_mean[-1] - 2 * with_mean[:-1]
        return solution.variances(job, targets, drawn, rest[None])[0]  # type: ignore[no-any-return]
