"""One generalised least-squares mean for all the data, found patch by patch.

The likelihood is a product over groups of observations, each conditioned on those before it. The
normal equations are therefore a sum, and a group needs only a halo of the earlier observations.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from ...numerics.arrays import Floats, Ints, group_columns, smallest
from ...numerics.neighbours import canonical_order, compact_groups, thinning_scales, within_reach
from ..kriging import Job, KrigingPredictor, KrigingSystem, Sample, TrendEstimate
from ..resources import one_blas_thread
from .averages import CellAverages, crowded_rows, refine_averages
from .compression import condense
from .halo import Probes, grow_halo, initial_neighbours

_GROUP, _HALO = 256, 160
#: With no more observations than this, one factorisation is as cheap.
MEAN_AT_ONCE = 1500
#: With more observations than this in reach, a halo that distance cannot rank is large and untested.
_CROWD = 20_000
#: A halo that may be this far out is not worth testing.
_UNTESTED = 0.09
#: The part of the tolerance that is left to the mean.
_SHARE = 0.17


def halo_tolerance(job: Job, points: Floats, noise: float, present: float, targets: Floats | None) -> float:
    """The tolerance for the groups' halos, from a few of the points, of which a share are `present`.

    The mean is out by about that fraction of its own error, which matters as far as it is part of the
    map's error: most where there are no data. A few points know the mean less well than all do.
    """
    with one_blas_thread():
        points = points[smallest(-thinning_scales(job.kernel.search_coordinates(points)), len(points) // 4)]
        count, basis = len(points), job.basis(points)
        sample = Sample.of(job.kernel, points, np.full(count, noise + 1e-4), basis, np.zeros((count, 1)))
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
    features, basis = job.kernel.embed(targets), job.basis.toward(targets)
    whole, rest = (
        KrigingPredictor(system, one)(features, basis, True)[job.kernel.outputs :]
        for one in (mean, replace(mean, covariance=0 * mean.covariance))
    )
    return float(np.max((whole - rest) / (whole + 1e-300)))


def averaged_for_mean(job: Job, sample: Sample, tolerance: float) -> Sample:
    """The sample, with any crowd in it replaced by averages that say as much about the mean."""
    rows, tolerance = crowded_rows(job.kernel, sample), min(tolerance, _UNTESTED)
    if (averages := CellAverages.of(job.kernel, sample.take(rows), tolerance)) is None:
        return sample
    coarse = KrigingSystem(job.kernel, averages.sample, averages.tops)
    system, cost = refine_averages(coarse, averages, _terms, tolerance)
    if cost > 3 * tolerance:  # as when a covariate varies within the averages
        return sample
    others = np.delete(np.arange(len(sample)), rows)
    fewer = Sample.join([sample.take(others), averages.sample.take(system.rows)])
    return replace(fewer, spacing=thinning_scales(fewer.places))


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
    terms = sample.basis.shape[1]
    result = np.zeros((terms, terms + sample.values.shape[1]))
    if len(sample) <= MEAN_AT_ONCE:
        return (
            result
            if share
            else KrigingSystem(job.kernel, sample, np.arange(len(sample))).normal_equations(earlier)
        )
    groups = compact_groups(sample.places[earlier:], _GROUP)
    order = np.concatenate([np.arange(earlier), *(group + earlier for group in groups)])
    places = sample.places.take(order, axis=0).T.copy()
    for start, stop in list(pairwise(accumulate(map(len, groups), initial=earlier)))[share::shares]:
        own = places[:, start:stop]
        near, distance = within_reach(places[:, :start], own.min(axis=1), own.max(axis=1), job.reach)
        result += _conditioned(job, sample, order[start:stop], order[near], distance, tolerance)
    return result


def _conditioned(
    job: Job, sample: Sample, group: Ints, pool: Ints, distance: Floats, tolerance: float
) -> Floats:
    if len(pool) > _CROWD and not job.kernel.radial:
        # Ranking so many for every group would take time that grows as the square of the data.
        remoteness = distance / (sample.spacing[pool] + 1e-12)
        chosen = np.union1d(smallest(distance, 2 * _HALO), smallest(remoteness, 2 * _HALO))
        return KrigingSystem(job.kernel, sample, pool[chosen]).joined(group).normal_equations(len(chosen))
    halo = KrigingSystem(job.kernel, sample, pool[initial_neighbours(distance, sample.spacing[pool], _HALO)])
    first, joint = len(halo.rows), halo.joined(group)
    if first < len(pool) and tolerance < _UNTESTED and (probes := _probes(joint, first)):
        grow_halo(halo, pool, distance, 0, probes, tolerance)
        joint = halo.joined(group) if len(halo.rows) > first else joint
    return joint.normal_equations(len(halo.rows))


def _probes(joint: KrigingSystem, start: int) -> Probes | None:
    """The sums of the rows from `start` on that will estimate the mean, given the rows before."""
    sample, kernel, group = joint.sample, joint.kernel, joint.rows[start:]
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


def prepare_patch(
    job: Job,
    whole: bool,
    points: Floats,
    values: Floats,
    errors: Floats | None,
    nugget: Floats,
    signal: Floats,
) -> Patch:
    """Make a patch from part of a `Table`, with the `NoiseLevels` of its slices."""
    noise = np.where(np.isnan(values), -1.0, nugget if errors is None else nugget + errors / signal)
    order = canonical_order(
        job.kernel.search_coordinates(points),
        *values.T[:4],
        noise[:, 0],
        *points.T[len(job.kernel.space.axes) :],
    )
    samples, left_out = [], []
    sample_of, column_of = np.zeros((2, values.shape[1]), dtype=np.intp)
    with one_blas_thread():
        for index, slices in enumerate(group_columns(noise)):
            sample_of[slices], column_of[slices] = index, np.arange(len(slices))
            rows = order[noise[order, slices[0]] >= 0]
            where = points[rows]
            sample = Sample.of(
                job.kernel, where, noise[rows, slices[0]], job.basis(where), values[rows][:, slices]
            )
            sample = _merge_exact_repeats(sample)
            if not whole:
                sample, equations = _condensed(job, sample)
                left_out.append(equations)
            samples.append(sample)
    return Patch(samples, left_out, sample_of, column_of)


def _condensed(job: Job, sample: Sample) -> tuple[Sample, Floats]:
    fewer, left_out = condense(job.kernel, sample, job.tolerance)
    # Condensed rows cannot be averaged, which does more for a crowd unless few of them are left.
    if len(sample) > len(fewer) > len(sample) / 6 and len(crowded_rows(job.kernel, sample)):
        fewer, left_out = sample, np.zeros_like(left_out)
    return replace(fewer, spacing=thinning_scales(fewer.places)), left_out


def _merge_exact_repeats(sample: Sample) -> Sample:
    """Replace noise-free observations of one kind at one place by their mean."""
    if sample.noise.all():
        return sample
    apart = np.where(sample.noise > 0, np.arange(len(sample)), -1)
    key = np.column_stack([np.round(sample.features, 8), apart])
    _, first, group, count = np.unique(
        key, axis=0, return_index=True, return_inverse=True, return_counts=True
    )

    def mean(columns: Floats) -> Floats:
        total = np.zeros((len(first), columns.shape[1]))
        np.add.at(total, group.ravel(), columns)
        return total / count[:, None]

    return replace(sample.take(first), basis=mean(sample.basis), values=mean(sample.values))


def gather_patches(patches: Sequence[Patch]) -> Iterator[tuple[Ints, Sample]]:
    """The patches joined into one sample for each set of slices that have the same gaps in all of them."""
    for slices in group_columns(np.array([patch.sample_of for patch in patches])):
        parts = [(patch.samples[patch.sample_of[slices[0]]], patch.column_of[slices]) for patch in patches]
        yield slices, Sample.join([replace(part, values=part.values[:, columns]) for part, columns in parts])


def _by_slice(equations: Floats) -> Floats:
    """``F' C^-1 [F, d]`` with many columns of data, as one such matrix for each."""
    terms = len(equations)
    gram = np.broadcast_to(equations[:, :terms], (equations.shape[1] - terms, terms, terms))
    return np.concatenate([gram, equations[:, terms:].T[:, :, None]], axis=2)


def average_patches(job: Job, tolerance: float, *patches: Patch) -> Patch:
    """One patch that says as much about the mean as these do, in fewer rows if they crowd."""
    samples, left_out, terms = [], [], job.basis.size
    sample_of, column_of = np.zeros((2, len(patches[0].sample_of)), dtype=np.intp)
    with one_blas_thread():
        for index, (slices, sample) in enumerate(gather_patches(patches)):
            sample_of[slices], column_of[slices] = index, np.arange(len(slices))
            samples.append(averaged_for_mean(job, sample, tolerance))
            parts = [
                p.left_out[p.sample_of[slices[0]]][:, np.r_[:terms, terms + p.column_of[slices]]]
                for p in patches
            ]
            left_out.append(np.sum(parts, axis=0))
    return Patch(samples, left_out, sample_of, column_of)


def patch_equations(job: Job, tolerance: float, share: int, shares: int, *patches: Patch) -> Floats:
    """One share of what the last patch adds to each slice's normal equations, given the patches before it."""
    own, terms = patches[-1], job.basis.size
    result = np.zeros((len(own.sample_of), terms, terms + 1))
    with one_blas_thread():
        for slices, sample in gather_patches(patches):
            index = own.sample_of[slices[0]]
            if count := len(own.samples[index]):
                earlier = len(sample) - count
                result[slices] = _by_slice(normal_equations(job, sample, earlier, tolerance, share, shares))
                if not share:
                    result[slices] += _by_slice(own.left_out[index])[own.column_of[slices]]
    return result


def estimate_mean(job: Job, slices: int, *equations: Floats) -> TrendEstimate:
    return TrendEstimate.solve(sum(equations, np.zeros((slices, job.basis.size, job.basis.size + 1))))


def solve_whole(job: Job, patch: Patch) -> list[tuple[Ints, KrigingPredictor]]:
    """One global solve for each set of slices with the same gaps."""
    solved = []
    for slices, sample in gather_patches([patch]):
        # A large solve runs alone, ahead of every block, so BLAS may have all the cores.
        with nullcontext() if len(sample) > 2000 else one_blas_thread():
            system = KrigingSystem(job.kernel, sample, np.arange(len(sample)))
            solved.append(
                (slices, KrigingPredictor(system, TrendEstimate.solve(_by_slice(system.normal_equations()))))
            )
    return solved
