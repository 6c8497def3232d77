"""Work that is computed at the call, on the user's scheduler, because the next step depends on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import TaskRef

from ..numerics.arrays import Floats, Ints
from ..numerics.solver import Mean
from .graph import Graph
from .job import Job
from .plan import Batch
from .table import NoiseLevels, Table
from .threads import one_blas_thread


@dataclass(frozen=True)
class Observed:
    """Slices that were observed at the same points with the same noise, in memory."""

    points: Floats
    noise: Floats  #: variance, over that of the signal
    values: Floats  #: (row, slice)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Ints) -> "Observed":
        return Observed(self.points[rows], self.noise[rows], self.values[rows])

    def join(self, other: "Observed") -> "Observed":
        return Observed(
            np.vstack([self.points, other.points]),
            np.append(self.noise, other.noise),
            np.vstack([self.values, other.values]),
        )


class Runner(Graph):
    """Runs tasks on some observations."""

    def __init__(self, job: Job, observed: Observed) -> None:
        counts = np.full((1, observed.values.shape[1]), len(observed))
        rows: list[Ints] = [np.arange(len(observed))]
        zeros = np.zeros(counts.shape)
        table = Table(observed.points, observed.values, observed.noise[:, None], rows, counts, zeros)
        super().__init__(job, table, NoiseLevels(zeros, zeros + 1.0), "check")

    def mean(self) -> Mean:
        """The generalised least-squares mean, as a tiled map finds it."""
        slices = self.table.counts.size
        if not self.job.basis.size:
            return Mean(np.zeros((0, slices)), np.zeros((slices, 0, 0)))
        self.solve(0, Batch(0, slice(0, slices), False), {})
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
