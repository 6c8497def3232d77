"""The exact solver: one Cholesky factorisation of all the observations' covariance."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.neighbours import compact_groups
from .base import Prediction, Residuals
from .integrals import Integrals, Nodes, Sums
from .kriging import Job, KrigingPredictor, KrigingSystem, TrendEstimate, by_slice, least_variance
from .leave_out import (
    KrigingResiduals,
    against_mean,
    chi_squared,
    leave_out_residuals,
    numbered_groups,
    withheld_residuals,
    without_groups,
)
from .maps import MapGraph, SliceRun, build_map
from .resources import check_global_solve, one_blas_thread
from .source import Observations, ObservationSource, Series
from .target import Block, Target, scattered
from .vecchia import nearest_earlier

#: The most withheld observations that are whitened together. More are whitened in blocks.
_TOGETHER = 2048
_BLOCK = 192
#: A larger solve runs alone, ahead of every block of the map, so BLAS may have all the cores.
_ALL_CORES = 2000
#: The weighted sums that are whitened together.
_SUMS = 512
#: With more observations than this, errors are found in single precision where the tolerance allows.
_SINGLE = 2000


@dataclass(frozen=True)
class DenseSolver:
    """Textbook kriging. Time grows as the cube of the observations, and memory as the square."""

    tolerance: float = 0.0  #: to which the nodes of a weighted sum may be thinned

    def condition(self, kernel: Kernel, trend: Basis, data: ObservationSource) -> "DensePosterior":
        return DensePosterior(Job(kernel, trend, self.tolerance), data)


@dataclass(frozen=True)
class DensePosterior:
    """See `Posterior`."""

    job: Job
    data: ObservationSource
    exact: bool = True

    def predict(self, target: Target, *, variance: bool, name: str = "map") -> list[Prediction]:
        return build_map(replace(self.job, error=variance), self.data, target, name, np.inf, add_dense_run)

    def trend(self) -> TrendEstimate:
        observations = self.data.observations()
        with one_blas_thread():
            return self._solve(observations, len(observations))[1]

    def leave_out(
        self, groups: Ints | None = None, *, wanted: Bools | None = None, test: bool = True
    ) -> Residuals:
        observations = self.data.observations()
        labels = numbered_groups(groups, len(observations))
        with _blas_for(len(observations)):
            system, mean = self._solve(observations, len(observations))
            found = leave_out_residuals(system, labels, system.rows, len(labels))
            values, variance = without_groups(found, labels, mean)
            return Residuals(values, variance, *chi_squared(system.whitened(), self.job.basis.size))

    def withhold(self, withheld: Observations) -> Residuals:
        known = self.data.observations()
        count = len(known)
        slices = withheld.values.shape[1]
        if not count and self.job.basis.size:
            nothing = np.full(withheld.values.shape, np.nan)
            return Residuals(nothing, nothing[:, 0], np.zeros(slices), 0)
        with one_blas_thread():
            system, mean = self._solve(known.join(withheld), count)
            places = system.sample.places
            found = KrigingResiduals.empty(len(withheld), self.job.basis.size + slices)
            done = np.empty(0, dtype=np.intp)
            for group in compact_groups(places[count:], _TOGETHER if len(withheld) <= _TOGETHER else _BLOCK):
                rows = group + count
                found.put(group, withheld_residuals(system, nearest_earlier(places, done, rows), rows))
                done = np.append(done, rows)
        return Residuals(*against_mean(found, mean), len(withheld))

    def sums(self, over: Sums) -> Integrals:
        observations = self.data.observations()
        check_global_solve(len(observations))
        with one_blas_thread():
            nodes = Nodes.of(self.job, over)
            sample = nodes.job.sample(observations)
            system = KrigingSystem(nodes.job.kernel, sample, np.arange(len(sample)))
            mean = TrendEstimate.solve(by_slice(system.normal_equations()))
            columns = system.factor.forward(sample.about(mean).columns)
            prior = nodes.prior()
            left = prior.copy()
            effects = np.empty((len(nodes), columns.shape[1]))
            for sums in np.array_split(np.arange(len(nodes)), len(nodes) // _SUMS + 1):
                whitened = system.factor.forward(nodes.covariance(sample.features, sums))
                effects[sums] = whitened.T @ columns
                left[sums] -= np.einsum("ij,ij->j", whitened, whitened)
        of_terms, anomaly = np.hsplit(effects, [self.job.basis.size])
        return nodes.integrals(mean, anomaly, of_terms, left, prior)

    def _solve(self, observations: Observations, count: int) -> tuple[KrigingSystem, TrendEstimate]:
        """The system of the first `count` observations, with all the values taken about its trend."""
        check_global_solve(count)
        sample = self.job.sample_of_each(observations)
        system = KrigingSystem(self.job.kernel, sample, np.arange(count))
        mean = TrendEstimate.solve(by_slice(system.normal_equations()))
        system.sample = sample.about(mean)
        return system, mean


def add_dense_run(graph: MapGraph, run: SliceRun) -> dict[tuple[int, ...], TaskRef]:
    """Add one task that factorises, and one for each block that maps with the factor."""
    check_global_solve(int(graph.summary.counts[run.group, run.columns].max()))
    (series,) = graph.read(run, int(graph.summary.rows[run.group]))
    solved = graph.task("factorise", (run.number,), _factorise, graph.shared_job, series)
    return graph.map_from(run, _map_block, solved)


def _factorise(job: Job, series: list[Series]) -> list[tuple[Ints, KrigingPredictor]]:
    """One global solve for each set of slices with the same gaps."""
    solved = []
    for one in series:
        with _blas_for(len(one)):
            sample = job.sample(one)
            system = KrigingSystem(job.kernel, sample, np.arange(len(sample)))
            mean = TrendEstimate.solve(by_slice(system.normal_equations()))
            solved.append((one.slices, _predictor(job, system, mean)))
    return solved


def _blas_for(count: int) -> AbstractContextManager[None]:
    return nullcontext() if count > _ALL_CORES else one_blas_thread()


def _predictor(job: Job, system: KrigingSystem, mean: TrendEstimate) -> KrigingPredictor:
    if job.tolerance and job.error and len(system.rows) > _SINGLE:
        least = least_variance(job.tolerance)
        if system.sample.noise.min() > least:
            return KrigingPredictor(system, mean, error_dtype=np.float32, recheck=4 * least)
    return KrigingPredictor(system, mean)


def dense_bytes(count: int) -> float:
    """About the memory of a factor in double and in single precision, and of building it."""
    return 6.0 * count**2 + 32.0 * min(count, 768) * count


def _map_block(job: Job, block: Block, solved: list[tuple[Ints, KrigingPredictor]]) -> Floats:
    """A block's layers, as (layer, slice, *block)."""
    wanted, points = block.wanted()
    features = job.kernel.embed(points)
    basis = job.basis.toward(points)
    count = sum(len(slices) for slices, _ in solved)
    result = np.empty((job.solved + job.kernel.outputs, count, len(points)))
    with one_blas_thread():
        for slices, predictor in solved:
            result[: job.solved, slices] = predictor(features, basis, job.error)
            result[job.solved :, slices] = (basis @ predictor.mean.coefficients).transpose(1, 2, 0)
    return scattered(result, wanted)
