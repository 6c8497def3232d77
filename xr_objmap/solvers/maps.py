"""The graph of a lazy map: runs of slices onto blocks of the target, blended into chunks.

A solver supplies the tasks that map one run onto each block. The rest is the same for all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from ..numerics.arrays import Floats, Ints
from .base import Prediction
from .graph import Graph
from .kriging import Job
from .source import Array, ObservationSource, Partitions, Summary
from .target import Block, BlockLayout, Target, blend, block_bounds, lay_out


@dataclass(frozen=True)
class SliceRun:
    """Slices that are solved by the same tasks."""

    number: int
    group: int  #: which set of rows
    columns: slice
    dense: bool  #: whether by one global solve

    @property
    def size(self) -> int:
        return int(self.columns.stop - self.columns.start)


class Placed(NamedTuple):
    """A block that has cells to map."""

    block: TaskRef
    box: Floats  #: round those cells, in search coordinates
    shape: tuple[int, ...]  #: of its chunk, which lacks the overlap


class MapGraph(Graph):
    """Observations enter once, a partition at a time, and tasks refer to them."""

    def __init__(self, job: Job, source: ObservationSource, label: str, *inputs: object) -> None:
        super().__init__(label, *inputs)
        self.job = job
        self.source = source
        self.summary = source.summary
        self.shared_job = self.data("model", (0,), job)
        self.runs: list[SliceRun] = []
        self.blocks: dict[tuple[int, ...], Placed] = {}
        self.cells = 0  #: how many of the target's are wanted
        self.outline: TaskRef | None = None  #: a few of the target's points, if there is a target
        self.crowds: dict[int, list[list[int]]] = {}  #: by group, the partitions whose observations crowd
        self.unblended: set[int] = set()  #: the runs that are mapped from one global solve
        self._partitions: dict[tuple[int, int], Partitions] = {}

    def partitions(self, group: int, most: int) -> Partitions:
        if (group, most) not in self._partitions:
            self._partitions[group, most] = self.source.partitions(self.job.kernel, group, most)
        return self._partitions[group, most]

    def read(self, run: SliceRun, most: int) -> list[Task]:
        """For each of the `partitions`, the task that reads a run's slices."""
        parts = enumerate(self.partitions(run.group, most).rows)
        return [
            self.source.read(self, (run.group, most, i), rows, run.group, run.columns) for i, rows in parts
        ]

    def map_from(
        self, run: SliceRun, function: Callable[..., Floats], solved: TaskRef
    ) -> dict[tuple[int, ...], TaskRef]:
        """Add ``function(job, block, solved)`` for each block. Those of a global solve need no overlap."""
        self.unblended.add(run.number)
        return {
            index: self.task(
                "map",
                (run.number, *index),
                function,
                self.shared_job,
                Task(None, Block.leading, block, shape),
                solved,
            )
            for index, (block, _, shape) in self.blocks.items()
        }


#: Adds the tasks that map a run onto each block. Each gives an array of (layer, slice, *block).
AddRun = Callable[[MapGraph, SliceRun], dict[tuple[int, ...], TaskRef]]


def build_map(
    job: Job,
    source: ObservationSource,
    target: Target,
    name: str,
    dense_up_to: float,
    add_run: AddRun,
    *inputs: object,
) -> list[Prediction]:
    """Plan a map of each of the kernel's outputs, and wire its tasks. Nothing is computed.

    The `inputs` are whatever else the tasks of `add_run` depend on.
    """
    graph = MapGraph(job, source, name, job, source, target, dense_up_to, *inputs)
    counts = graph.summary.counts
    graph.runs = _slice_runs(graph.summary, prod(target.shape), dense_up_to)
    layout = lay_out(job.kernel, target, int(counts.max()), len(graph.runs))
    graph.cells = int(np.count_nonzero(target.mask)) * (prod(target.shape) // max(target.mask.size, 1))
    graph.outline = graph.data("target_outline", (0,), layout.target.outline())
    for index, block in layout.blocks():
        box = block_bounds(job.kernel, block)
        if box is not None:
            graph.blocks[index] = Placed(graph.data("target", index, block), box, layout.shape(index))
    kinds = ["estimate", "variance", "background"] if job.error else ["estimate", "background"]
    suffixes = [str(output or "") for output in range(job.kernel.outputs)]
    layers = [kind + suffix for kind in kinds for suffix in suffixes]
    for run in graph.runs:
        solved = add_run(graph, run) if counts[run.group, run.columns].any() else {}
        _add_chunks(graph, run, layout, layers, solved)
    chunks = (tuple(run.size for run in graph.runs), *layout.chunks)
    arrays = {
        layer: _restore(array, layout.restore)
        for layer, array in graph.arrays(layers, chunks, source.lazy).items()
    }
    return [
        Prediction(arrays[f"estimate{s}"], arrays.get(f"variance{s}"), arrays[f"background{s}"])
        for s in suffixes
    ]


def _slice_runs(summary: Summary, cells: int, dense_up_to: float) -> list[SliceRun]:
    """Runs are long where the gaps repeat and one factorisation serves, and short where they do not."""
    runs: list[SliceRun] = []
    for group, counts in enumerate(summary.counts):
        patterns = list(zip(summary.gaps[group], summary.nugget[group].round(12), strict=True))
        dense = counts <= dense_up_to
        longest = max(64, 2**20 // max(cells, int(counts.max()), 1))
        most_patterns = max(1, min(32, 2**22 // max(cells * int(counts.max()), 1)))
        starts = [0]
        seen = {patterns[0]}
        for index in range(1, len(counts)):
            too_varied = patterns[index] not in seen and len(seen) >= most_patterns
            if too_varied or index - starts[-1] >= longest or dense[index] != dense[index - 1]:
                starts.append(index)
                seen = set()
            seen.add(patterns[index])
        for start, stop in pairwise([*starts, len(counts)]):
            runs.append(SliceRun(len(runs), group, slice(start, stop), bool(dense[start])))
    return runs


def _add_chunks(
    graph: MapGraph,
    run: SliceRun,
    layout: BlockLayout,
    layers: list[str],
    solved: dict[tuple[int, ...], TaskRef],
) -> None:
    """Add the tasks that give each chunk of each layer."""
    for index in np.ndindex(*map(len, layout.chunks)):
        shape = layout.shape(index)
        covering = [(reach, solved[other]) for other, reach in layout.behind(index) if other in solved]
        if run.number in graph.unblended:
            covering = covering[:1]
        overlaps = tuple(reach for reach, _ in covering[1:])
        for number, layer in enumerate(layers):
            if index in solved:
                graph.task(
                    layer, (run.number, *index), blend, number, shape, overlaps, *(ref for _, ref in covering)
                )
            else:
                graph.task(layer, (run.number, *index), np.full, (run.size, *shape), np.nan)


def _restore(array: Array, indices: tuple[Ints | None, ...]) -> Array:
    """An array in the order of the user's target."""
    for dimension, index in enumerate(indices, start=1):
        if index is not None:
            backwards = np.array_equal(index, np.arange(array.shape[dimension])[::-1])
            array = array[(slice(None),) * dimension + (slice(None, None, -1) if backwards else index,)]
    return array
