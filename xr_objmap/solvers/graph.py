"""Dask graphs under construction."""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..numerics.arrays import Floats, Ints
from .resources import one_blas_thread


class Graph:
    """Tasks whose keys are a step's name and an index. Graphs of equal `inputs` get equal keys."""

    def __init__(self, label: str, *inputs: object) -> None:
        self.label = "".join(character if character.isalnum() else "_" for character in label)
        self.token = tokenize(*inputs) if inputs else uuid4().hex
        self.tasks: dict[Hashable, Any] = {}

    def name(self, step: str) -> str:
        return f"objmap_{step}_{self.label}-{self.token}"

    def find(self, step: str, index: tuple[int, ...]) -> TaskRef | None:
        key: Any = (self.name(step), *index)
        return TaskRef(key) if key in self.tasks else None

    def data(self, step: str, index: tuple[int, ...], value: object) -> TaskRef:
        key: Any = (self.name(step), *index)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, step: str, index: tuple[int, ...], function: Any, *arguments: object) -> TaskRef:
        key: Any = (self.name(step), *index)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def rows_of(
        self, source: Any, step: str, partition: tuple[int, ...], rows: Ints, columns: slice
    ) -> TaskRef:
        """Some ascending rows and some columns of an array: copied, or cut from its chunks."""
        index = (*partition, columns.start)
        known = self.find(step, index)
        if known is not None:
            return known
        if isinstance(source, np.ndarray):
            return self.data(step, index, source[rows, columns])
        tops, lefts = (np.cumsum((0, *sizes)).tolist() for sizes in source.chunks)
        spans = [
            (j, slice(max(columns.start - left, 0), columns.stop - left))
            for j, (left, right) in enumerate(pairwise(lefts))
            if left < columns.stop and right > columns.start
        ]
        cuts = np.searchsorted(rows, tops)
        pieces = []
        for i in np.flatnonzero(np.diff(cuts)).tolist():
            where = (*partition, tops[i], tops[i + 1])  # arrays that are chunked alike share these indices
            local = self.find("rows", where)
            if local is None:
                own = rows[cuts[i] : cuts[i + 1]] - tops[i]
                local = self.data("rows", where, own.astype(np.min_scalar_type(own.max())))
            for j, span in spans:
                chunk = TaskRef((source.name, i, j))
                pieces.append(self.task(f"cut_{step}", (*index, i, j), _take, chunk, local, span))
        return self.task(step, index, _stitch, len(spans), *pieces)

    def compute(self, last: TaskRef, lazy: Sequence[Any] = ()) -> Any:
        """The result of a task, from the user's scheduler. It may read the `lazy` arrays."""
        if lazy:
            inputs = {key: task for source in lazy for key, task in dict(source.__dask_graph__()).items()}
            return Delayed(last.key, inputs | self.tasks).compute()
        return Delayed(last.key, dict(self.tasks)).compute()

    def arrays(
        self, steps: list[str], chunks: tuple[tuple[int, ...], ...], lazy: list[Any]
    ) -> dict[str, Any]:
        """The finished graph, as a dask array for each of its last steps. It reads the `lazy` ones."""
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


def compute_each(function: Callable[[Any, Any], Any], shared: object, items: Sequence[object]) -> list[Any]:
    """``function(shared, item)`` for each item, side by side on the user's scheduler."""
    if len(items) < 2:
        return [_run(function, shared, item) for item in items]
    graph = Graph("check")
    step = function.__name__.strip("_")
    common = graph.data(f"{step}_input", (0,), shared)
    refs = [
        graph.task(step, (i,), _run, function, common, graph.data(f"{step}_part", (i,), item))
        for i, item in enumerate(items)
    ]
    return graph.compute(graph.task(f"{step}_all", (0,), _listed, *refs))  # type: ignore[no-any-return]


def _run(function: Callable[[Any, Any], Any], shared: object, item: object) -> Any:
    with one_blas_thread():
        return function(shared, item)


def _listed(*results: Any) -> list[Any]:
    return list(results)


def _take(chunk: Floats, rows: Ints, columns: slice) -> Floats:
    return chunk[rows, columns]


def _stitch(width: int, *pieces: Floats) -> Floats:
    return np.block([list(pieces[i : i + width]) for i in range(0, len(pieces), width)])


def _as_expression(graph: dict[Hashable, Any], name: str, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """An array under query planning, where one is made from a graph only by rebuilding another."""
    # The model takes its name from its fill value, so that is taken from this array's name.
    model = da.full(tuple(map(sum, chunks)), float(int(tokenize(name)[:13], 16)), chunks=chunks)
    rebuild, arguments = model.__dask_postpersist__()
    keys: list[Any] = [(model.name, *index) for index in np.ndindex(model.numblocks)]
    ends = {key: Task(key, np.asarray, TaskRef((name, *key[1:]))) for key in keys}
    return rebuild(graph | ends, *arguments)
