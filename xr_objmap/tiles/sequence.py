"""The graphs of an evolving field: a chain of tasks, each of which hands its state to the next."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import dask.array as da
from dask.delayed import delayed

from ..numerics.kalman.full import Full
from ..numerics.kalman.representers import Representers
from ..numerics.kalman.schedule import Run
from ..numerics.kalman.sweeps import Sweeper
from .table import Array
from .threads import one_blas_thread

#: Below this size of covariance, a step's many small products are slowed by BLAS threads.
_THREADED = 1000


def threads_for(size: int) -> AbstractContextManager[None]:
    return nullcontext() if size >= _THREADED else one_blas_thread()


def _sweep(method: Callable[..., Any], worker: Sweeper | Representers, *arguments: object) -> Any:
    carrier = getattr(worker, "carrier", None)
    with threads_for(carrier.size if isinstance(carrier, Full) else 0):
        return method(worker, *arguments)


def _task(method: Callable[..., Any], outputs: int | None = None) -> Any:
    """A method of a sweeper or of representers, delayed."""
    call = delayed(_sweep, nout=outputs)
    return lambda *arguments: call(
        method, *arguments, dask_key_name=f"objmap_{method.__name__}-{uuid4().hex}"
    )


@dataclass(frozen=True)
class Course:
    """A lazy run."""

    reports: Array  #: (estimate and perhaps error, time, entry of the state)
    last: Any  #: the filter's last `State`, delayed

    def read(self, function: Callable[..., Any], length: int, *arguments: object) -> Array:
        """What a function makes of the last state, as a lazy vector."""
        return da.from_delayed(delayed(function)(self.last, *map(_held, arguments)), (length,), float)


def _held(value: object) -> Any:
    return delayed(value, name=f"objmap_input-{uuid4().hex}", traverse=False)


def _joined(run: Run, error: bool, parts: Sequence[Any], spans: Sequence[range]) -> Array:
    counts = (sum(run.nodes[index].reported for index in span) for span in spans)
    shapes = ((1 + error, count, run.evolution.shown) for count in counts)
    return da.concatenate([da.from_delayed(p, s, float) for p, s in zip(parts, shapes, strict=True)], axis=1)


def build_filter(sweeper: Sweeper, reports: int, informed: Course | None = None) -> Course:
    """Each task makes so many `reports`. The terms of the mean may be taken from an `informed` run."""
    shared, spans, parts = _held(sweeper), sweeper.run.spans(reports), []
    state = _task(Sweeper.start_knowing)(shared, informed.last) if informed else _task(Sweeper.start)(shared)
    for span in spans:
        part, state = _task(Sweeper.filter, 2)(shared, state, span)
        parts.append(part)
    return Course(_joined(sweeper.run, sweeper.error, parts, spans), state)


def build_smoother(sweeper: Sweeper, reports: int) -> Course:
    """The filter keeps only the first state of each stretch, and the sweep back makes the rest again."""
    shared, spans, parts = _held(sweeper), sweeper.run.spans(reports), []
    states = [_task(Sweeper.start)(shared)]
    for span in spans[:-1]:
        states.append(_task(Sweeper.skip)(shared, states[-1], span))
    later: list[Any] = [None]
    for state, span in zip(states[::-1], spans[::-1], strict=True):
        part, adjoint = _task(Sweeper.smooth, 2)(shared, state, span, later[-1])
        parts.append(part)
        later.append(adjoint)
    return Course(_joined(sweeper.run, sweeper.error, parts[::-1], spans), later[1][1])


def build_representers(solver: Representers, error: str | None) -> Course:
    part, last = _task(Representers.solve, 2)(_held(solver), error)
    return Course(_joined(solver.run, error is not None, [part], [range(len(solver.run.nodes))]), last)


def with_errors_of(estimate: Course, other: Course) -> Course:
    return Course(da.concatenate([estimate.reports, other.reports[1:]]), other.last)
