"""Limits on the threads of BLAS while tasks run side by side, and on the memory of one solve."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import dask
from dask.utils import format_bytes, parse_bytes
from threadpoolctl import ThreadpoolController

from ..exceptions import ObjmapError

SETTING = "objmap.memory-limit"


class _Limit:
    """The limit is process-wide, so the first task in sets it and the last one out lifts it."""

    lock = threading.Lock()
    holders = 0
    restore: Any = None


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _hand_over() -> None:
    """Let another thread change the limit.

    Recent versions of threadpoolctl ignore every thread but the first to set a limit, until that thread
    leaves a ``with`` block. This one changes nothing else.
    """
    with _blas().limit(limits=None):
        pass


def _for_process(change: Callable[[], None]) -> None:
    """Change the process's limit, and no thread's own.

    MKL has one for each thread, which no other could lift. So there a passing thread makes the change.
    """
    if not _blas().select(internal_api="mkl").lib_controllers:
        change()
        return
    thread = threading.Thread(target=change)
    thread.start()
    thread.join()


def _set_limit() -> None:
    _Limit.restore = _blas().limit(limits=1).restore_original_limits
    _hand_over()


def _lift_limit() -> None:
    _Limit.restore()
    _hand_over()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Limit.lock:
        if not _Limit.holders:
            _for_process(_set_limit)
        _Limit.holders += 1
    try:
        # Some builds of BLAS keep a limit for each thread instead.
        with _blas().limit(limits=1):
            yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _for_process(_lift_limit)


@contextmanager
def thread_pool() -> Iterator[Executor]:
    """Threads of this process: as many as dask's ``num_workers`` or the cores, and at most eight."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with one_blas_thread(), ThreadPoolExecutor(min(dask.config.get("num_workers", None) or cores, 8)) as pool:
        yield pool


def memory_limit() -> int:
    """The limit in bytes: 2 GiB, unless changed with ``dask.config.set({"objmap.memory-limit": ...})``."""
    return parse_bytes(dask.config.get(SETTING, "2 GiB"))


def check_memory(size: float, what: str, fix: str) -> None:
    """Refuse work that needs more than the limit."""
    if size > (limit := memory_limit()):
        raise ObjmapError(
            f"{what} needs {format_bytes(int(size))} of memory, more than the limit of "
            f"{format_bytes(limit)}. {fix}, or raise the limit with "
            f"dask.config.set({{'{SETTING}': '8 GiB'}})."
        )


def check_global_solve(observations: int) -> None:
    """The factor is half a matrix, and building it takes a few panels more."""
    size = 4.0 * observations**2 + 32.0 * min(observations, 768) * observations
    what = f"One global solve of {observations:,} observations"
    check_memory(size, what, "Map in tiles with a tolerance above zero, such as the default 0.02")
