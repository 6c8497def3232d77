"""The tasks that come before any block of a map: preparing the observations, and finding their mean."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.arrays import Floats, Ints, group_columns
from ..numerics.condense import condense
from ..numerics.partition import canonical_order, spacing
from ..numerics.pyramid import crowd
from ..numerics.sample import Sample
from ..numerics.solver import Estimator, Mean, System
from .job import Job
from .mean import normal_equations, summary
from .threads import one_blas_thread


@dataclass(frozen=True)
class Patch:
    """Neighbouring observations, ready to solve. Slices with the same gaps and noise share a sample."""

    samples: list[Sample]
    left_out: list[Floats]  #: for each sample, the normal equations that condensing removed
    sample_of: Ints  #: for each slice
    column_of: Ints  #: for each slice, in its sample's values


def prepare(
    job: Job,
    whole: bool,
    points: Floats,
    values: Floats,
    errors: Floats | None,
    white: Floats,
    signal: Floats,
) -> Patch:
    """Make a patch from part of a `Table`, with the `NoiseLevels` of its slices."""
    noise = np.where(np.isnan(values), -1.0, white if errors is None else white + errors / signal)
    order = canonical_order(
        job.kernel.places(points), *values.T[:4], noise[:, 0], *points.T[len(job.kernel.space.axes) :]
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
    if len(sample) > len(fewer) > len(sample) / 6 and len(crowd(job.kernel, sample)):
        fewer, left_out = sample, np.zeros_like(left_out)
    return replace(fewer, spacing=spacing(fewer.places)), left_out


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


def gather(patches: Sequence[Patch]) -> Iterator[tuple[Ints, Sample]]:
    """The patches joined into one sample for each set of slices that have the same gaps in all of them."""
    for slices in group_columns(np.array([patch.sample_of for patch in patches])):
        parts = [(patch.samples[patch.sample_of[slices[0]]], patch.column_of[slices]) for patch in patches]
        yield slices, Sample.join([replace(part, values=part.values[:, columns]) for part, columns in parts])


def _by_slice(equations: Floats) -> Floats:
    """``F' C^-1 [F, d]`` with many columns of data, as one such matrix for each."""
    terms = len(equations)
    gram = np.broadcast_to(equations[:, :terms], (equations.shape[1] - terms, terms, terms))
    return np.concatenate([gram, equations[:, terms:].T[:, :, None]], axis=2)


def summarise(job: Job, tolerance: float, *patches: Patch) -> Patch:
    """One patch that says as much about the mean as these do, in fewer rows if they crowd."""
    samples, left_out, terms = [], [], job.basis.size
    sample_of, column_of = np.zeros((2, len(patches[0].sample_of)), dtype=np.intp)
    with one_blas_thread():
        for index, (slices, sample) in enumerate(gather(patches)):
            sample_of[slices], column_of[slices] = index, np.arange(len(slices))
            samples.append(summary(job, sample, tolerance))
            parts = [
                p.left_out[p.sample_of[slices[0]]][:, np.r_[:terms, terms + p.column_of[slices]]]
                for p in patches
            ]
            left_out.append(np.sum(parts, axis=0))
    return Patch(samples, left_out, sample_of, column_of)


def weigh(job: Job, tolerance: float, share: int, shares: int, *patches: Patch) -> Floats:
    """One share of what the last patch adds to each slice's normal equations, given the patches before it."""
    own, terms = patches[-1], job.basis.size
    result = np.zeros((len(own.sample_of), terms, terms + 1))
    with one_blas_thread():
        for slices, sample in gather(patches):
            index = own.sample_of[slices[0]]
            if count := len(own.samples[index]):
                earlier = len(sample) - count
                result[slices] = _by_slice(normal_equations(job, sample, earlier, tolerance, share, shares))
                if not share:
                    result[slices] += _by_slice(own.left_out[index])[own.column_of[slices]]
    return result


def estimate_mean(job: Job, slices: int, *equations: Floats) -> Mean:
    return Mean.solve(sum(equations, np.zeros((slices, job.basis.size, job.basis.size + 1))))


def solve_whole(job: Job, patch: Patch) -> list[tuple[Ints, Estimator]]:
    """One global solve for each set of slices with the same gaps."""
    solved = []
    for slices, sample in gather([patch]):
        # A large solve runs alone, ahead of every block, so BLAS may have all the cores.
        with nullcontext() if len(sample) > 2000 else one_blas_thread():
            system = System(job.kernel, sample, np.arange(len(sample)))
            solved.append((slices, Estimator(system, Mean.solve(_by_slice(system.normal_equations())))))
    return solved
