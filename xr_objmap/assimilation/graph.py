"""The graphs of an evolving field: a chain of tasks, each of which hands its state to the next."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.base import tokenize
from dask.delayed import delayed

from ..solvers.resources import one_blas_thread
from ..solvers.source import Array
from .kalman import FullCovariance, KalmanFilter
from .representers import Representers
from .schedule import Run

#: Below this size of covariance, a step's many small products are slowed by BLAS threads.
_THREADED = 1000


def threads_for(size: int) -> AbstractContextManager[None]:
    return nullcontext() if size >= _THREADED else one_blas_thread()


def _sweep(method: Callable[..., Any], worker: KalmanFilter | Representers, *arguments: object) -> Any:
    form = getattr(worker, "carrier", None)
    with threads_for(form.size if isinstance(form, FullCovariance) else 0):
        return method(worker, *arguments)


def _task(method: Callable[..., Any], outputs: int | None = None) -> Any:
    """A method of a sweeper or of representers, delayed."""

    def call(*arguments: object) -> Any:
        key = f"objmap_{method.__name__}-{tokenize(method, arguments)}"
        return delayed(_sweep, nout=outputs)(method, *arguments, dask_key_name=key)

    return call


@dataclass(frozen=True)
class LazyRun:
    """A lazy run."""

    reports: Array  #: (estimate and perhaps error, time, entry of the state)
    last: Any  #: the filter's last `State`, delayed

    def read(self, function: Callable[..., Any], length: int, *arguments: object) -> Array:
        """What a function makes of the last state, as a lazy vector."""
        return da.from_delayed(
            delayed(function, pure=True)(self.last, *map(_held, arguments)), (length,), float
        )


def _held(value: object) -> Any:
    return delayed(value, name=f"objmap_input-{tokenize(value)}", traverse=False)


def _joined(run: Run, error: bool, parts: Sequence[Any], spans: Sequence[range]) -> Array:
    counts = (sum(run.nodes[index].reported for index in span) for span in spans)
    shapes = ((1 + error, count, run.evolution.shown) for count in counts)
    return da.concatenate([da.from_delayed(p, s, float) for p, s in zip(parts, shapes, strict=True)], axis=1)


def build_filter(kalman: KalmanFilter, reports: int, informed: LazyRun | None = None) -> LazyRun:
    """Each task makes so many `reports`. The terms of the mean may be taken from an `informed` run."""
    shared = _held(kalman)
    spans = kalman.run.spans(reports)
    parts = []
    state = (
        _task(KalmanFilter.start_knowing)(shared, informed.last)
        if informed
        else _task(KalmanFilter.start)(shared)
    )
    for span in spans:
        part, state = _task(KalmanFilter.filter, 2)(shared, state, span)
        parts.append(part)
    return LazyRun(_joined(kalman.run, kalman.error, parts, spans), state)


def build_smoother(kalman: KalmanFilter, reports: int) -> LazyRun:
    """The filter keeps only the first state of each stretch, and the sweep back makes the rest again."""
    shared = _held(kalman)
    spans = kalman.run.spans(reports)
    parts = []
    states = [_task(KalmanFilter.start)(shared)]
    for span in spans[:-1]:
        states.append(_task(KalmanFilter.skip)(shared, states[-1], span))
    later: list[Any] = [None]
    for state, span in zip(states[::-1], spans[::-1], strict=True):
        part, adjoint = _task(KalmanFilter.smooth, 2)(shared, state, span, later[-1])
        parts.append(part)
        later.append(adjoint)
    return LazyRun(_joined(kalman.run, kalman.error, parts[::-1], spans), later[1][1])


def build_representers(solver: Representers, error: str | None) -> LazyRun:
    part, last = _task(Representers.solve, 2)(_held(solver), error)
    return LazyRun(_joined(solver.run, error is not None, [part], [range(len(solver.run.nodes))]), last)


def with_errors_of(estimate: LazyRun, other: LazyRun) -> LazyRun:
    return LazyRun(da.concatenate([estimate.reports, other.reports[1:]]), other.last)
