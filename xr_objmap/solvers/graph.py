"""The dask graph of a map, on which those of the checks and of draws build."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..numerics.arrays import Floats, Ints
from .kriging import Job, TrendEstimate
from .resources import check_global_solve, one_blas_thread
from .source import Array, NoiseLevels, Observations, Table
from .target import Target, blend, block_bounds, lay_out
from .tiled.local import join_shares, map_share, map_tiles, map_whole, set_out
from .tiled.mean import (
    MEAN_AT_ONCE,
    Patch,
    average_patches,
    estimate_mean,
    halo_tolerance,
    patch_equations,
    prepare_patch,
    solve_whole,
)
from .tiled.plan import Patches, SliceRun, map_widths, mean_widths, slice_runs

#: More patches than this are made twice, rather than all held from the mean until the map.
_HELD = 32


@dataclass(frozen=True)
class Prediction:
    """A lazy map, each layer as (slice, *target), with slices ordered by group and then by column."""

    estimate: Array
    variance: Array  #: of the error, over the signal variance; None unless the job asks for it
    background: Array


class Placed(NamedTuple):
    """A block that has cells to map."""

    block: TaskRef
    box: Floats
    cells: int


def build_map(job: Job, table: Table, noise: NoiseLevels, target: Target, label: str) -> list[Prediction]:
    """Plan a map of each of the kernel's outputs, and wire tasks named after `label`. Nothing is computed."""
    cells = prod(target.shape)
    runs = [
        batch
        for group, (counts, gaps, nugget) in enumerate(
            zip(table.counts, table.gaps, noise.nugget, strict=True)
        )
        for batch in slice_runs(
            group, counts, list(zip(gaps, nugget.round(12), strict=True)), cells, job.tolerance
        )
    ]
    layout = lay_out(job.kernel, target, int(table.counts.max()), len(runs))
    graph = Graph(job, table, noise, label)
    graph.targets = graph.data("target_outline", (0,), layout.target.outline())
    wanted = {
        index: Placed(graph.data("target", index, block), box, prod(block.shape))
        for index, block in layout.blocks()
        if (box := block_bounds(job.kernel, block)) is not None
    }

    kinds = ["estimate", "variance", "background"] if job.error else ["estimate", "background"]
    suffixes = [str(output or "") for output in range(job.kernel.outputs)]
    names = [kind + suffix for kind in kinds for suffix in suffixes]
    for number, batch in enumerate(runs):
        solved = graph.solve(number, batch, wanted, len(runs))
        count = batch.slices.stop - batch.slices.start
        for index in np.ndindex(*map(len, layout.chunks)):
            shape = tuple(sizes[i] for sizes, i in zip(layout.chunks, index, strict=True))
            parts = [(reach, solved[other]) for other, reach in layout.behind(index) if other in solved]
            for layer, name in enumerate(names):
                if index not in solved:
                    graph.task(name, (number, *index), np.full, (count, *shape), np.nan)
                else:
                    overlaps = () if batch.whole else tuple(reach for reach, _ in parts[1:])
                    refs = [ref for _, ref in parts[: 1 + len(overlaps)]]
                    graph.task(name, (number, *index), blend, layer, shape, overlaps, *refs)

    chunks = (tuple(batch.slices.stop - batch.slices.start for batch in runs), *layout.chunks)
    arrays = {name: _restore(array, layout.restore) for name, array in graph.arrays(names, chunks).items()}
    return [
        Prediction(arrays[f"estimate{s}"], arrays.get(f"variance{s}"), arrays[f"background{s}"])
        for s in suffixes
    ]


def _restore(array: Array, indices: tuple[Ints | None, ...]) -> Array:
    for dimension, index in enumerate(indices, start=1):
        if index is not None:
            backwards = np.array_equal(index, np.arange(array.shape[dimension])[::-1])
            array = array[(slice(None),) * dimension + (slice(None, None, -1) if backwards else index,)]
    return array


def _take(chunk: Floats, rows: Ints, columns: slice) -> Floats:
    return chunk[rows, columns]


def _prepare_after(_: object, *arguments: Any) -> Patch:
    return prepare_patch(*arguments)


def _stitch(width: int, *pieces: Floats) -> Floats:
    return np.block([list(pieces[i : i + width]) for i in range(0, len(pieces), width)])


class Graph:
    """Tasks under construction. Observations enter once, a patch at a time, and tasks refer to them."""

    def __init__(self, job: Job, table: Table, noise: NoiseLevels, label: str) -> None:
        self.job, self.table, self.noise = job, table, noise
        self.label, self.token = "".join(c if c.isalnum() else "_" for c in label), uuid4().hex
        self.tasks: dict[Hashable, Any] = {}
        self.patches: dict[tuple[int, bool], Patches] = {}
        self.crowds: dict[int, list[list[int]]] = {}
        points = table.points if table.lazy_points is None else table.lazy_points
        self.sources = {"positions": points, "values": table.values, "errors": table.errors}
        self.targets: TaskRef | None = None  #: a few of them, if they are known
        self.shared = self.data("model", (0,), job)

    def name(self, step: str) -> str:
        return f"objmap_{step}_{self.label}-{self.token}"

    def data(self, step: str, index: tuple[int, ...], value: object) -> TaskRef:
        key: Any = (self.name(step), *index)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, step: str, index: tuple[int, ...], function: Any, *arguments: object) -> TaskRef:
        key: Any = (self.name(step), *index)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def solve(
        self, number: int, batch: SliceRun, wanted: dict[tuple[int, ...], Placed], batches: int = 1
    ) -> dict[tuple[int, ...], TaskRef]:
        """Add the tasks that map a batch, one of so many, onto each block."""
        job, largest = self.shared, int(self.table.counts[batch.group, batch.slices].max())
        if not largest:
            return {}
        patches, prepared = self._prepare(number, batch)
        if batch.whole:
            check_global_solve(largest)
            solved = self.task("factorise", (number,), solve_whole, job, prepared[0])
            return {
                index: self.task("map", (number, *index), map_whole, job, block, solved)
                for index, (block, _, _) in wanted.items()
            }
        count = batch.slices.stop - batch.slices.start
        equations = self._weigh(number, batch, batches, patches, prepared) if self.job.basis.size else []
        mean = self.task("mean", (number,), estimate_mean, job, count, *equations)
        if equations and wanted and len(prepared) > _HELD:
            prepared = self._prepare(number, batch, after=mean)[1]
        maps = {}
        widths = map_widths(self.job, patches, [(box, cells) for _, box, cells in wanted.values()], batches)
        for (index, (block, box, _)), width in zip(wanted.items(), widths, strict=True):
            near = [prepared[j] for j in patches.within(box, self.job.reach)]
            maps[index] = self._map((number, *index), width, block, count, mean, near)
        return maps

    def _map(
        self,
        index: tuple[int, ...],
        width: int,
        block: TaskRef,
        slices: int,
        mean: TaskRef,
        near: list[TaskRef],
    ) -> TaskRef:
        """Add the task that maps a block, or a binary tree of such tasks with `width` leaves."""
        if width == 1:
            return self.task("map", index, map_tiles, self.shared, block, mean, *near)
        site = self.task("set_out", index, set_out, self.shared, block, slices, *near)
        done: list[TaskRef] = []
        waiting: list[tuple[TaskRef | None, int, int]] = [(None, 0, width)]
        while waiting:
            before, side, leaves = waiting.pop()
            first = leaves // 2
            arguments = site, mean, before, side, first / leaves if first else None
            done.append(self.task("map", (*index, len(done)), map_share, *arguments))
            if first:
                waiting += [(done[-1], 0, first), (done[-1], 1, leaves - first)]
        return self.task("join", index, join_shares, self.shared, site, mean, *done)

    def _weigh(
        self, number: int, batch: SliceRun, batches: int, patches: Patches, prepared: list[TaskRef]
    ) -> list[TaskRef]:
        """Add the tasks that give each patch's part of the normal equations of the mean."""
        counts = self.table.counts[batch.group, batch.slices]
        tolerance: TaskRef | float = 0.0
        if counts.max() > MEAN_AT_ONCE:
            if (key := (self.name("outline"), batch.group)) not in self.tasks:
                self.data("outline", (batch.group,), patches.outline(self.job.kernel, self.table.points))
            present = float(counts[counts > 0].min() / len(self.table.groups[batch.group]))
            noise = float(self.noise.nugget[batch.group, batch.slices].max())
            tolerance = self.task(
                "gauge", (number,), halo_tolerance, self.shared, TaskRef(key), noise, present, self.targets
            )
            patches, prepared = self._summarise(number, batch, patches, prepared, tolerance)
        equations = []
        for i, (box, width) in enumerate(zip(patches.boxes, mean_widths(patches, batches), strict=True)):
            before = [prepared[j] for j in patches.within(box, self.job.reach) if j <= i]
            for share in range(width):
                arguments = self.shared, tolerance, share, width, *before
                equations.append(self.task("weigh", (number, i, share), patch_equations, *arguments))
        return equations

    def _summarise(
        self, number: int, batch: SliceRun, patches: Patches, prepared: list[TaskRef], tolerance: TaskRef
    ) -> tuple[Patches, list[TaskRef]]:
        """Add the tasks that put one patch in the place of each crowd, for the mean alone."""
        if batch.group not in self.crowds:
            self.crowds[batch.group] = patches.crowds(self.job.kernel, self.table.points)
        if not (crowds := self.crowds[batch.group]):
            return patches, prepared
        made = list(prepared)
        for run in crowds:
            members = (prepared[i] for i in run)
            made[run[0]] = self.task(
                "summarise", (number, run[0]), average_patches, self.shared, tolerance, *members
            )
        runs = sorted(crowds + [[i] for i in set(range(len(prepared))).difference(*crowds)])
        return patches.merged(runs), [made[run[0]] for run in runs]

    def _prepare(
        self, number: int, batch: SliceRun, after: TaskRef | None = None
    ) -> tuple[Patches, list[TaskRef]]:
        """Add the tasks that make a batch's patches, or that make them anew `after` another task."""
        kind = (batch.group, batch.whole)
        if kind not in self.patches:
            rows = self.table.groups[batch.group]
            self.patches[kind] = Patches.of(self.job.kernel, self.table.points, rows, batch.whole)
        levels = self.noise.nugget[batch.group, batch.slices], self.noise.signal[batch.group, batch.slices]
        prepared = []
        for i, rows in enumerate(self.patches[kind].rows):
            patch = (batch.group, int(batch.whole), i)
            points = self._read("positions", patch, rows, slice(0, self.table.points.shape[1]))
            values = self._read("values", patch, rows, batch.slices)
            errors = None
            if self.table.errors is not None:
                errors = self._read(
                    "errors", patch, rows, batch.slices if self.table.errors.shape[1] > 1 else slice(0, 1)
                )
            arguments = (self.shared, batch.whole, points, values, errors, *levels)
            if after is None:
                prepared.append(self.task("prepare", (number, i), prepare_patch, *arguments))
            else:
                prepared.append(self.task("prepare_again", (number, i), _prepare_after, after, *arguments))
        return self.patches[kind], prepared

    def _read(self, what: str, patch: tuple[int, ...], rows: Ints, columns: slice) -> TaskRef:
        """Some rows and columns of a source: copied if it is in memory, cut from its chunks if not."""
        source, index = self.sources[what], (*patch, columns.start)
        if (key := (self.name(what), *index)) in self.tasks:
            return TaskRef(key)
        if isinstance(source, np.ndarray):
            return self.data(what, index, source[rows, columns])
        tops, lefts = (np.cumsum((0, *sizes)).tolist() for sizes in source.chunks)
        spans = [
            (j, slice(max(columns.start - a, 0), columns.stop - a))
            for j, (a, b) in enumerate(pairwise(lefts))
            if a < columns.stop and b > columns.start
        ]
        pieces, cuts = [], np.searchsorted(rows, tops)
        for i in np.flatnonzero(np.diff(cuts)).tolist():
            # Sources chunked alike share these indices.
            where = (*patch, tops[i], tops[i + 1])
            if (self.name("rows"), *where) not in self.tasks:
                local = rows[cuts[i] : cuts[i + 1]] - tops[i]
                self.data("rows", where, local.astype(np.min_scalar_type(local.max())))
            for j, span in spans:
                arguments = TaskRef((source.name, i, j)), TaskRef((self.name("rows"), *where)), span
                pieces.append(self.task(f"cut_{what}", (*index, i, j), _take, *arguments))
        return self.task(what, index, _stitch, len(spans), *pieces)

    def arrays(self, steps: list[str], chunks: tuple[tuple[int, ...], ...]) -> dict[str, Array]:
        """The finished graph, as one array for each of its last steps."""
        lazy = [s for s in self.sources.values() if isinstance(s, da.Array)]
        last: dict[str, dict[Any, Any]] = {self.name(step): {} for step in steps}
        for key in [key for key in self.tasks if key[0] in last]:  # type: ignore[index]
            last[key[0]][key] = self.tasks.pop(key)  # type: ignore[index]
        if dask.config.get("array.query-planning", False):
            inputs = {key: task for source in lazy for key, task in dict(source.__dask_graph__()).items()}
            graphs = {step: {**inputs, **self.tasks, **last[self.name(step)]} for step in steps}
            return {step: _as_expression(graphs[step], self.name(step), chunks) for step in steps}
        common = HighLevelGraph.from_collections(self.name("map"), self.tasks, dependencies=lazy)  # type: ignore[arg-type]
        result = {}
        for step in steps:
            name = self.name(step)
            graph = HighLevelGraph(
                {**common.layers, name: last[name]}, {**common.dependencies, name: {self.name("map")}}
            )
            result[step] = da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))
        return result


def _as_expression(graph: dict[Hashable, Any], name: str, chunks: tuple[tuple[int, ...], ...]) -> Array:
    """An array under query planning, where one is made from a graph only by rebuilding another."""
    model = da.full(tuple(map(sum, chunks)), float(uuid4().int >> 76), chunks=chunks)
    rebuild, arguments = model.__dask_postpersist__()
    keys: list[Any] = [(model.name, *index) for index in np.ndindex(model.numblocks)]
    ends = {key: Task(key, np.asarray, TaskRef((name, *key[1:]))) for key in keys}
    return rebuild(graph | ends, *arguments)


class Runner(Graph):
    """Runs tasks on some observations."""

    def __init__(self, job: Job, observed: Observations) -> None:
        counts = np.full((1, observed.values.shape[1]), len(observed))
        rows: list[Ints] = [np.arange(len(observed))]
        zeros = np.zeros(counts.shape)
        table = Table(observed.points, observed.values, observed.noise[:, None], rows, counts, zeros)
        super().__init__(job, table, NoiseLevels(zeros, zeros + 1.0), "check")

    def mean(self) -> TrendEstimate:
        """The generalised least-squares mean, as a tiled map finds it."""
        slices = self.table.counts.size
        if not self.job.basis.size:
            return TrendEstimate(np.zeros((0, slices)), np.zeros((slices, 0, 0)))
        self.solve(0, SliceRun(0, slice(0, slices), False), {})
        return self._compute(TaskRef((self.name("mean"), 0)))  # type: ignore[no-any-return]

    def each(self, function: Callable[[Any, Any], Any], shared: object, items: Sequence[object]) -> list[Any]:
        """``function(shared, item)`` for each item."""
        if len(items) < 2:
            return [_run(function, shared, item) for item in items]
        step = function.__name__.strip("_")
        common = self.data(f"{step}_input", (0,), shared)
        refs = [
            self.task(step, (i,), _run, function, common, self.data(f"{step}_part", (i,), item))
            for i, item in enumerate(items)
        ]
        return self._compute(self.task(f"{step}_all", (0,), _listed, *refs))  # type: ignore[no-any-return]

    def _compute(self, last: TaskRef) -> Any:
        return Delayed(last.key, dict(self.tasks)).compute()


def _run(function: Callable[[Any, Any], Any], shared: object, item: object) -> Any:
    with one_blas_thread():
        return function(shared, item)


def _listed(*results: Any) -> list[Any]:
    return list(results)
