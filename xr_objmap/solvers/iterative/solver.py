"""The iterative solver, and the graph of its maps."""

from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from ...kernels.base import Kernel
from ...kernels.basis import Basis
from ...numerics.arrays import Bools, Floats, Ints, shuffled
from ...numerics.neighbours import Bins, cell_of
from ..base import Posterior, Prediction, Residuals
from ..dense import DenseSolver, add_dense_run
from ..integrals import Integrals, Sums
from ..kriging import Job, Sample, TrendEstimate
from ..leave_out import numbered_groups, without_groups
from ..maps import MapGraph, SliceRun, build_map
from ..resources import one_blas_thread, thread_pool
from ..source import Observations, ObservationSource, Series
from ..target import Block, Target, scattered
from ..tiled.leave_out import HeldOut
from ..tiled.solver import TiledPosterior, TiledSolver
from ..tiled.tiling import BlockTargets
from .solution import VIEWERS, Solution
from .sums import iterative_sums
from .system import GlobalSystem

#: The most observations in a group that one tile holds whole.
_MEMBERS = 400
#: Groups are compact if they have so many members, on average, in each further cell of this width in lengths.
_IN_A_CELL = 4
_CELL = 3.0
#: The tolerance of a halo that serves only a variance, over the root of that of the result.
_COVARIANCE_HALO = 0.5


@dataclass(frozen=True)
class IterativeSolver:
    """One global solve by conjugate gradients, within `tolerance` of an exact one in units of its error.

    Large or scattered groups are left out of one dense solve, up to `dense_up_to` observations.
    """

    tolerance: float
    dense_up_to: int = 0

    def condition(self, kernel: Kernel, trend: Basis, data: ObservationSource) -> Posterior:
        return IterativePosterior(Job(kernel, trend, self.tolerance), data, self.dense_up_to)


@dataclass(frozen=True)
class IterativePosterior:
    """See `Posterior`. Residuals are found in tiles, about the global trend."""

    job: Job
    data: ObservationSource
    dense_up_to: int = 0
    exact: bool = False

    def predict(self, target: Target, *, variance: bool, name: str = "map") -> list[Prediction]:
        return build_map(
            replace(self.job, error=variance), self.data, target, name, 0, add_iterative_run, "iterative"
        )

    def trend(self) -> TrendEstimate:
        observations = self.data.observations()
        if not self.job.basis.size:
            return TrendEstimate.solve(np.zeros((observations.values.shape[1], 0, 1)))
        with thread_pool() as pool:
            return GlobalSystem(self.job, self.job.sample(observations), pool).weights()[1]

    def leave_out(
        self, groups: Ints | None = None, *, wanted: Bools | None = None, test: bool = True
    ) -> Residuals:
        observations = self.data.observations()
        labels = numbered_groups(groups, len(observations))
        compact = _are_compact(labels, self.job.kernel.search_coordinates(observations.at.position))
        if not compact and len(observations) <= self.dense_up_to:
            return self._dense().leave_out(groups, wanted=wanted, test=test)
        sample = self.job.sample_of_each(observations)
        with thread_pool() as pool:
            weights, mean = GlobalSystem(self.job, sample, pool, whole=True).weights()
        sample = sample.about(mean)
        if compact:
            values, variance = self._from_weights(sample, labels, wanted, weights, mean)
        else:
            found = self._tiled(mean).leave_out(groups, wanted=wanted, test=False)
            values = found.values
            variance = found.variance
        squares = np.einsum("ij,ij->j", weights[:, self.job.basis.size :], sample.values)
        return Residuals(values, variance, squares, len(sample) - mean.rank)

    def _from_weights(
        self, sample: Sample, labels: Ints, wanted: Bools | None, weights: Floats, mean: TrendEstimate
    ) -> tuple[Floats, Floats]:
        """A residual is its covariance times the global weights, so a halo need only serve the covariance."""
        job = replace(self.job, tolerance=_COVARIANCE_HALO * np.sqrt(self.job.tolerance))
        left_out = np.isin(labels, labels if wanted is None else labels[wanted])
        held_out = HeldOut.of(job, sample, np.ones(len(sample), dtype=bool), np.where(left_out, labels, -1))
        values = np.full_like(sample.values, np.nan)
        variance = np.full(len(sample), np.nan)
        if left_out.any():
            found = held_out.with_weights(weights).residuals()
            values[left_out], variance[left_out] = without_groups(found, labels[left_out], mean)
        return values, variance

    def withhold(self, withheld: Observations) -> Residuals:
        if self.data.summary.counts.max() <= self.dense_up_to:
            return self._dense().withhold(withheld)
        return self._tiled(self.trend()).withhold(withheld)

    def sums(self, over: Sums) -> Integrals:
        return iterative_sums(self.job, self.data.observations(), over)

    def _dense(self) -> Posterior:
        return DenseSolver().condition(self.job.kernel, self.job.basis, self.data)

    def _tiled(self, mean: TrendEstimate) -> Posterior:
        return TiledPosterior(TiledSolver(self.job.tolerance), self.job, self.data, mean=mean)


def _are_compact(labels: Ints, places: Floats) -> bool:
    """Whether a tile can hold each group whole: the components of a vector, a cast or a short pass."""
    sizes = np.bincount(labels)
    cells = Bins.of(np.arange(len(labels)), [labels.astype(float), *cell_of(places.T, _CELL)])
    return bool(sizes.max() <= _MEMBERS and len(cells.first) - len(sizes) <= len(labels) / _IN_A_CELL)


def add_iterative_run(graph: MapGraph, run: SliceRun) -> dict[tuple[int, ...], TaskRef]:
    """Add one task that finds the weights, and one for each block that maps with them."""
    if not graph.blocks:
        return {}
    if run.dense:
        return add_dense_run(graph, run)
    (series,) = graph.read(run, int(graph.summary.rows[run.group]))
    points = graph.find("target_sample", (0,))
    if points is None:
        each = max(VIEWERS // len(graph.blocks), 16)
        parts = [
            graph.task("target_part", index, _some_points, placed.block, each)
            for index, placed in graph.blocks.items()
        ]
        points = graph.task("target_sample", (0,), _stacked, *parts)
    solved = graph.task("solve", (run.number,), _solve, graph.shared_job, series, points)
    return graph.map_from(run, _map_block, solved)


def _some_points(block: Block, count: int) -> Floats:
    points = block.wanted()[1]
    return points[shuffled(len(points))[:count]]


def _stacked(*parts: Floats) -> Floats:
    return np.vstack(parts)


def _solve(job: Job, series: list[Series], points: Floats) -> list[tuple[Ints, Solution]]:
    return [(one.slices, Solution.of(job, job.sample(one), points)) for one in series]


def _from_output(job: Job, first: int) -> Job:
    channels = replace(job.kernel.channels, wanted=job.kernel.channels.wanted[first:])
    return replace(job, kernel=replace(job.kernel, channels=channels)) if first else job


def _map_block(job: Job, block: Block, solved: list[tuple[Ints, Solution]]) -> Floats:
    """A block's layers, as (layer, slice, *block)."""
    wanted, points = block.wanted()
    outputs = job.kernel.outputs
    result = np.full((job.solved + outputs, sum(len(slices) for slices, _ in solved), len(points)), np.nan)
    if not len(points):
        return scattered(result, wanted)
    with one_blas_thread():
        targets = BlockTargets.of(job, points)
        places = job.kernel.search_coordinates(points)
        for slices, solution in solved:
            effects, drawn = solution.at(job, targets.features, places, solution.weights, solution.draws)
            of_terms, anomaly = np.split(effects, [job.basis.size], axis=-1)
            trend = (targets.basis @ solution.mean.coefficients).transpose(1, 2, 0)
            result[:outputs, slices] = trend + anomaly.mT
            result[job.solved :, slices] = trend
            if solution.sample is not None:
                first = int(job.kernel.channels.relative)
                unseen = (targets.basis.transpose(1, 0, 2) - of_terms)[first:]
                variances = solution.variances(
                    _from_output(job, first), targets, drawn[first:], solution.mean.variance_of(unseen)
                )
                result[outputs + first : job.solved, slices] = variances[:, None]
    return scattered(result, wanted)
