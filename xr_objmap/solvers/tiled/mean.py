"""What comes before any tile: the patches of observations, and one generalised least-squares trend for all.

The trend's normal equations ``F' C^-1 [F, d]`` are a sum over the blocks of a Vecchia factor, so each patch
gives its part from itself and the earlier patches within reach.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from ...kernels.base import Kernel
from ...kernels.functionals import Functionals
from ...numerics.arrays import Floats, Ints, group_columns, smallest, spaced
from ...numerics.neighbours import canonical_order, compact_groups, thinning_scales, within_reach
from ..kriging import Job, KrigingPredictor, KrigingSystem, Sample, TrendEstimate, by_slice, vecchia_factor
from ..resources import one_blas_thread
from ..source import ObservationSource, Partitions, Series
from ..vecchia import Conditional
from .averages import SMALLEST_CROWD, CellAverages, crowded_rows, refine_averages
from .compression import condense
from .halo import Probes, grow_halo, initial_neighbours

_GROUP = 256
_HALO = 160
#: With no more observations than this, one factorisation is as cheap.
MEAN_AT_ONCE = 1500
#: With more observations than this in reach, a halo that distance cannot rank is large and untested.
_CROWD = 20_000
#: A halo that may be this far out is not worth testing.
_UNTESTED = 0.09
#: The part of the tolerance that is left to the mean.
_SHARE = 0.17


def halo_tolerance(job: Job, at: Functionals, noise: float, present: float, targets: Floats | None) -> float:
    """The tolerance for the groups' halos, from a few of the points, of which a share are `present`.

    The mean is out by about that fraction of its own error, which matters as far as it is part of the
    map's error: most where there are no data. A few points know the mean less well than all do.
    """
    with one_blas_thread():
        at = at[smallest(-thinning_scales(job.kernel.search_coordinates(at.position)), len(at) // 4)]
        count = len(at)
        basis = job.basis(at)
        sample = Sample.of(job.kernel, at, np.full(count, noise + 1e-4), basis, np.zeros((count, 1)))
        system = KrigingSystem(job.kernel, sample, np.arange(count))
        mean = TrendEstimate.solve(system.normal_equations()[None])
        variance = np.sum(basis @ mean.covariance[0] * basis, axis=1).max() / present
        part = variance / (1 + variance)
        if targets is not None and len(targets) and present == 1:
            # The floor keeps the mean itself good, and covers a remote target that was not looked at.
            part = max(_part_of_error(job, system, mean, targets), part / 12)
    return float(job.tolerance * _SHARE / np.sqrt(max(part, 1e-12)))


def _part_of_error(job: Job, system: KrigingSystem, mean: TrendEstimate, targets: Floats) -> float:
    """The largest part of any target's error variance that comes from the mean."""
    features = job.kernel.embed(targets)
    basis = job.basis.toward(targets)
    whole, rest = (
        KrigingPredictor(system, one)(features, basis, True)[job.kernel.outputs :]
        for one in (mean, replace(mean, covariance=0 * mean.covariance))
    )
    return float(np.max((whole - rest) / (whole + 1e-300)))


def averaged_for_mean(job: Job, sample: Sample, tolerance: float) -> Sample:
    """The sample, with any crowd in it replaced by averages that say as much about the mean."""
    rows = crowded_rows(job.kernel, sample)
    tolerance = min(tolerance, _UNTESTED)
    averages = CellAverages.of(job.kernel, sample.take(rows), tolerance)
    if averages is None:
        return sample
    coarse = KrigingSystem(job.kernel, averages.sample, averages.tops)
    system, cost = refine_averages(coarse, averages, _terms, tolerance)
    if cost > 3 * tolerance:  # as when a covariate varies within the averages
        return sample
    others = np.delete(np.arange(len(sample)), rows)
    fewer = Sample.join([sample.take(others), averages.sample.take(system.rows)])
    return fewer.spaced()


def _terms(system: KrigingSystem) -> Probes:
    """Independent mixtures of the terms of the mean, such that a gain in each is a part of what is known."""
    basis = system.sample.basis
    spread = TrendEstimate.solve(system.normal_equations()[None, :, : basis.shape[1] + 1]).covariance[0]
    sizes, directions = np.linalg.eigh(spread)
    mixtures = directions * np.sqrt(sizes.clip(min=0.0))
    return Probes(lambda i: basis[i] @ mixtures, np.full(len(sizes), 2.0))


def normal_equations(
    job: Job, sample: Sample, earlier: int, tolerance: float, share: int, shares: int
) -> Floats:
    """One of some `shares` of ``F' C^-1 [F, d]`` for the rows from `earlier` on, given those before."""
    if len(sample) <= MEAN_AT_ONCE:
        blocks = [Conditional(np.arange(earlier), np.arange(earlier, len(sample)))][share::shares]
    else:
        groups = compact_groups(sample.places[earlier:], _GROUP)
        order = np.concatenate([np.arange(earlier), *(group + earlier for group in groups)])
        places = sample.places.take(order, axis=0).T.copy()
        blocks = []
        for start, stop in list(pairwise(accumulate(map(len, groups), initial=earlier)))[share::shares]:
            own = places[:, start:stop]
            near, distance = within_reach(places[:, :start], own.min(axis=1), own.max(axis=1), job.reach)
            rows = order[start:stop]
            blocks.append(Conditional(_halo(job, sample, rows, order[near], distance, tolerance), rows))
    whitened = vecchia_factor(job.kernel, sample, blocks).whiten(sample.columns)[0]
    return whitened[:, : sample.basis.shape[1]].T @ whitened


def _halo(job: Job, sample: Sample, group: Ints, pool: Ints, distance: Floats, tolerance: float) -> Ints:
    """The earlier rows, from a `pool`, that a group must be conditioned on."""
    if len(pool) > _CROWD and not job.kernel.radial:
        # Ranking so many for every group would take time that grows as the square of the data.
        remoteness = distance / (sample.spacing[pool] + 1e-12)
        chosen: Ints = np.union1d(smallest(distance, 2 * _HALO), smallest(remoteness, 2 * _HALO))
        return pool[chosen]
    rows = pool[initial_neighbours(distance, sample.spacing[pool], _HALO)]
    if len(rows) == len(pool) or tolerance >= _UNTESTED:
        return rows
    halo = KrigingSystem(job.kernel, sample, rows)
    probes = _probes(halo.joined(group), len(rows))
    if probes is not None:
        grow_halo(halo, pool, distance, 0, probes, tolerance)
    return halo.rows


def outline_of(kernel: Kernel, source: ObservationSource, partitions: Partitions) -> Functionals:
    """A few thousand of the observations at most, spread as they are, whatever order they came in."""
    chosen = spaced(np.arange(len(partitions.rows)), 256)
    each = min(max(4000 // len(chosen), 16), 800)
    found = []
    for index in chosen:
        at = source.functionals(partitions.rows[index])
        order = canonical_order(kernel.search_coordinates(at.position), *at.position.T, *at.tags.T)
        found.append(at[spaced(order, each)])
    return Functionals.join(found)


def crowded_partitions(kernel: Kernel, source: ObservationSource, partitions: Partitions) -> list[list[int]]:
    """Runs of partitions that lie close together, and whose observations may crowd."""
    runs: list[list[int]] = []
    first: Floats = np.array(np.inf)
    for index, rows in enumerate(partitions.rows):
        if len(rows) < SMALLEST_CROWD:
            continue
        places = kernel.search_coordinates(source.functionals(rows).position)
        centre = np.median(places, axis=0)
        if np.count_nonzero(np.abs(places - centre).max(axis=1) < 0.35) >= SMALLEST_CROWD:
            if np.abs(centre - first).max() > 1.5 or len(runs[-1]) == _RUN:
                first = centre
                runs.append([])
            runs[-1].append(index)
    return runs


def _probes(joint: KrigingSystem, start: int) -> Probes | None:
    """The sums of the rows from `start` on that will estimate the mean, given the rows before."""
    sample = joint.sample
    kernel = joint.kernel
    group = joint.rows[start:]
    weights = joint.factor.backward(joint.factor.forward(sample.basis[joint.rows]))[start:]
    weights = weights[:, weights.any(axis=0)]
    variance = np.einsum("ij,ij->j", weights, sample.among(kernel, group) @ weights)
    return Probes(lambda i: sample.covariance(kernel, i, group) @ weights, variance) if weights.size else None


@dataclass(frozen=True)
class Patch:
    """Neighbouring observations, ready to solve. Slices with the same gaps and noise share a sample."""

    samples: list[Sample]
    left_out: list[Floats]  #: for each sample, the normal equations that condensing removed
    sample_of: Ints  #: for each slice
    column_of: Ints  #: for each slice, in its sample's values


def prepare_patch(job: Job, series: list[Series]) -> Patch:
    """Embed and compress the observations of one partition."""
    samples = []
    left_out = []
    sample_of, column_of = np.zeros((2, sum(len(one.slices) for one in series)), dtype=np.intp)
    with one_blas_thread():
        for index, one in enumerate(series):
            sample_of[one.slices] = index
            column_of[one.slices] = np.arange(len(one.slices))
            sample, equations = _condensed(job, job.sample(one))
            samples.append(sample)
            left_out.append(equations)
    return Patch(samples, left_out, sample_of, column_of)


def _condensed(job: Job, sample: Sample) -> tuple[Sample, Floats]:
    fewer, left_out = condense(job.kernel, sample, job.tolerance)
    # Condensed rows cannot be averaged, which does more for a crowd unless few of them are left.
    if len(sample) > len(fewer) > len(sample) / 6 and len(crowded_rows(job.kernel, sample)):
        fewer = sample
        left_out = np.zeros_like(left_out)
    return fewer.spaced(), left_out


def gather_patches(patches: Sequence[Patch]) -> Iterator[tuple[Ints, Sample]]:
    """The patches joined into one sample for each set of slices that have the same gaps in all of them."""
    for slices in group_columns(np.array([patch.sample_of for patch in patches])):
        parts = [(patch.samples[patch.sample_of[slices[0]]], patch.column_of[slices]) for patch in patches]
        yield slices, Sample.join([replace(part, values=part.values[:, columns]) for part, columns in parts])


def average_patches(job: Job, tolerance: float, *patches: Patch) -> Patch:
    """One patch that says as much about the mean as these do, in fewer rows if they crowd."""
    samples = []
    left_out = []
    terms = job.basis.size
    sample_of, column_of = np.zeros((2, len(patches[0].sample_of)), dtype=np.intp)
    with one_blas_thread():
        for index, (slices, sample) in enumerate(gather_patches(patches)):
            sample_of[slices] = index
            column_of[slices] = np.arange(len(slices))
            samples.append(averaged_for_mean(job, sample, tolerance))
            parts = [
                p.left_out[p.sample_of[slices[0]]][:, np.r_[:terms, terms + p.column_of[slices]]]
                for p in patches
            ]
            left_out.append(np.sum(parts, axis=0))
    return Patch(samples, left_out, sample_of, column_of)


def patch_equations(job: Job, tolerance: float, share: int, shares: int, *patches: Patch) -> Floats:
    """One share of what the last patch adds to each slice's normal equations, given the patches before it."""
    own = patches[-1]
    terms = job.basis.size
    result = np.zeros((len(own.sample_of), terms, terms + 1))
    with one_blas_thread():
        for slices, sample in gather_patches(patches):
            index = own.sample_of[slices[0]]
            count = len(own.samples[index])
            if count:
                earlier = len(sample) - count
                result[slices] = by_slice(normal_equations(job, sample, earlier, tolerance, share, shares))
                if not share:
                    result[slices] += by_slice(own.left_out[index])[own.column_of[slices]]
    return result


def estimate_mean(job: Job, slices: int, *equations: Floats) -> TrendEstimate:
    return TrendEstimate.solve(sum(equations, np.zeros((slices, job.basis.size, job.basis.size + 1))))


#: The most patches of one crowd that are summarised together.
_RUN = 32
