"""The tiled solver, and the graph of its maps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from ...kernels.base import Kernel
from ...kernels.basis import Basis
from ...kernels.functionals import Functionals
from ...numerics.arrays import Bools, Ints
from ..base import Posterior, Prediction, Residuals
from ..dense import DenseSolver, add_dense_run
from ..integrals import Integrals, Sums
from ..iterative.sums import iterative_sums
from ..kriging import Job, TrendEstimate
from ..leave_out import against_mean, chi_squared, numbered_groups, without_groups
from ..maps import MapGraph, SliceRun, build_map
from ..source import Observations, ObservationSource, Partitions, Series, Table
from ..target import Target
from .averages import is_rough
from .compression import PATCH
from .leave_out import LARGE_GROUP, HeldOut
from .local import map_tiles
from .mean import (
    MEAN_AT_ONCE,
    Patch,
    average_patches,
    crowded_partitions,
    estimate_mean,
    halo_tolerance,
    outline_of,
    patch_equations,
    prepare_patch,
)

#: More patches than this are made twice, rather than all held from the trend until the map.
_HELD = 32
#: The tasks among which the trend of a small map is shared, and the fewest rows that are worth one.
_TREND_TASKS = 8
_TREND_ROWS = 700


@dataclass(frozen=True)
class TiledSolver:
    """Local kriging about one global trend, within `tolerance` of a global solve in units of its error.

    Slices with no more than `dense_up_to` observations get that global solve.
    """

    tolerance: float
    dense_up_to: int = 0

    def condition(self, kernel: Kernel, trend: Basis, data: ObservationSource) -> Posterior:
        if data.summary.counts.max() <= self.dense_up_to:
            return DenseSolver().condition(kernel, trend, data)
        return TiledPosterior(self, Job(kernel, trend, self.tolerance), data)


@dataclass(frozen=True)
class TiledPosterior:
    """See `Posterior`."""

    solver: TiledSolver
    job: Job
    data: ObservationSource
    exact: bool = False
    mean: TrendEstimate | None = None  #: the trend, if it is already known

    def predict(self, target: Target, *, variance: bool, name: str = "map") -> list[Prediction]:
        job = replace(self.job, error=variance)
        add_run = partial(add_tiled_run, known=self.mean)
        return build_map(job, self.data, target, name, self.solver.dense_up_to, add_run, self.mean)

    def trend(self) -> TrendEstimate:
        if self.mean is not None:
            return self.mean
        graph = MapGraph(self.job, self.data, "check")
        run = SliceRun(0, 0, slice(0, graph.summary.counts.size), dense=False)
        if not self.job.basis.size:
            return estimate_mean(self.job, run.size)
        graph.runs = [run]
        return graph.compute(_add_trend(graph, run, _add_patches(graph, run)), self.data.lazy)  # type: ignore[no-any-return]

    def leave_out(
        self, groups: Ints | None = None, *, wanted: Bools | None = None, test: bool = True
    ) -> Residuals:
        observations = self.data.observations()
        labels = numbered_groups(groups, len(observations))
        large = np.bincount(labels) > LARGE_GROUP * len(labels)
        tiled = ~large[labels]
        if wanted is not None:
            tiled &= np.isin(labels, labels[wanted])
        mean = self.trend()
        sample = self.job.sample_of_each(observations).about(mean)
        held_out = HeldOut.of(self.job, sample, np.ones(len(sample), dtype=bool), np.where(tiled, labels, -1))
        values = np.full_like(observations.values, np.nan)
        variance = np.full(len(observations), np.nan)
        if tiled.any():
            values[tiled], variance[tiled] = without_groups(held_out.residuals(), labels[tiled], mean)
        for label in np.flatnonzero(large):
            rows = np.flatnonzero(labels == label)
            rest = Table.of(observations.take(np.flatnonzero(labels != label)))
            again = self.solver.condition(self.job.kernel, self.job.basis, rest).withhold(
                observations.take(rows)
            )
            values[rows] = again.values
            variance[rows] = again.variance
        if not test:
            return Residuals(values, variance, np.full(values.shape[1], np.nan), 0)
        return Residuals(values, variance, *chi_squared(held_out.whitened(), self.job.basis.size))

    def withhold(self, withheld: Observations) -> Residuals:
        known = self.data.observations()
        mean = self.trend()
        sample = self.job.sample_of_each(known.join(withheld)).about(mean)
        usable = np.arange(len(sample)) < len(known)
        found = HeldOut.of(self.job, sample, usable, np.where(usable, -1, 0)).residuals()
        return Residuals(*against_mean(found, mean), len(withheld))

    def sums(self, over: Sums) -> Integrals:
        """A sum may reach across every tile, so these are found by conjugate gradients."""
        return iterative_sums(self.job, self.data.observations(), over)


def add_tiled_run(
    graph: MapGraph, run: SliceRun, known: TrendEstimate | None = None
) -> dict[tuple[int, ...], TaskRef]:
    """Add the tasks that prepare the patches, find the trend, and map each block from the patches near it."""
    if run.dense:
        return add_dense_run(graph, run)
    patches = _add_patches(graph, run)
    if known is None:
        mean = _add_trend(graph, run, patches)
    else:
        slices = run.group * graph.summary.counts.shape[1] + np.arange(run.columns.start, run.columns.stop)
        mean = graph.data("mean", (run.number,), known.take(slices))
    if known is None and graph.job.basis.size and len(patches) > _HELD:
        patches = [
            graph.task("prepare_again", (run.number, i), _prepare_after, mean, graph.shared_job, series)
            for i, series in enumerate(graph.read(run, PATCH))
        ]
    partitions = graph.partitions(run.group, PATCH)
    maps = {}
    for index, (block, box, _) in graph.blocks.items():
        near = (patches[i] for i in partitions.within(box, graph.job.reach))
        maps[index] = graph.task("map", (run.number, *index), map_tiles, graph.shared_job, block, mean, *near)
    return maps


def _add_patches(graph: MapGraph, run: SliceRun) -> list[TaskRef]:
    return [
        graph.task("prepare", (run.number, i), prepare_patch, graph.shared_job, series)
        for i, series in enumerate(graph.read(run, PATCH))
    ]


def _prepare_after(_: object, job: Job, series: list[Series]) -> Patch:
    return prepare_patch(job, series)


def _add_trend(graph: MapGraph, run: SliceRun, patches: list[TaskRef]) -> TaskRef:
    """Add the tasks that give each patch's part of the trend's normal equations, and solve them."""
    job = graph.shared_job
    if not graph.job.basis.size:
        return graph.task("mean", (run.number,), estimate_mean, job, run.size)
    partitions = graph.partitions(run.group, PATCH)
    tolerance: TaskRef | float = 0.0
    most_shares = 1
    if graph.summary.counts[run.group, run.columns].max() > MEAN_AT_ONCE:
        tolerance = _add_gauge(graph, run, partitions)
        partitions, patches = _add_averages(graph, run, partitions, patches, tolerance)
        most_shares = _TREND_TASKS // (len(graph.runs) * len(patches))
    equations = []
    for i, (rows, box) in enumerate(zip(partitions.rows, partitions.boxes, strict=True)):
        before = [patches[j] for j in partitions.within(box, graph.job.reach) if j <= i]
        shares = max(min(most_shares, len(rows) // _TREND_ROWS), 1)
        for share in range(shares):
            index = (run.number, i, share)
            equations.append(
                graph.task("weigh", index, patch_equations, job, tolerance, share, shares, *before)
            )
    return graph.task("mean", (run.number,), estimate_mean, job, run.size, *equations)


def _add_gauge(graph: MapGraph, run: SliceRun, partitions: Partitions) -> TaskRef:
    """Add the task that finds how closely the trend must be estimated."""
    outline = graph.find("outline", (run.group,))
    if outline is None:
        at = outline_of(graph.job.kernel, graph.source, partitions)
        outline = graph.task(
            "outline", (run.group,), Functionals.at, at.position, at.tags if at.tagged else None
        )
    counts = graph.summary.counts[run.group, run.columns]
    present = float(counts[counts > 0].min() / graph.summary.rows[run.group])
    nugget = float(graph.summary.nugget[run.group, run.columns].max())
    return graph.task(
        "gauge", (run.number,), halo_tolerance, graph.shared_job, outline, nugget, present, graph.outline
    )


def crowds_of(graph: MapGraph, group: int) -> list[list[int]]:
    """`crowded_partitions`, found once for a graph."""
    if group not in graph.crowds:
        graph.crowds[group] = crowded_partitions(
            graph.job.kernel, graph.source, graph.partitions(group, PATCH)
        )
    return graph.crowds[group]


def _add_averages(
    graph: MapGraph, run: SliceRun, partitions: Partitions, patches: list[TaskRef], tolerance: TaskRef
) -> tuple[Partitions, list[TaskRef]]:
    """Add the tasks that put one patch in the place of each crowd, for the trend alone."""
    crowds = crowds_of(graph, run.group) if is_rough(graph.job.kernel) else []
    if not crowds:
        return partitions, patches
    made = list(patches)
    for crowd in crowds:
        members = (patches[i] for i in crowd)
        index = (run.number, crowd[0])
        made[crowd[0]] = graph.task(
            "summarise", index, average_patches, graph.shared_job, tolerance, *members
        )
    merged = sorted(crowds + [[i] for i in set(range(len(patches))).difference(*crowds)])
    return partitions.merged(merged), [made[members[0]] for members in merged]
