"""One progress bar for a call that works before it returns, in a terminal or a notebook.

A verb opens the bar with `showing`. Whatever runs beneath it may name a `stage` or go through
items `counted`, and both do nothing if no bar is open. The tasks of dask's local schedulers count too.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from dask.callbacks import Callback

from .exceptions import ObjmapError

_Item = TypeVar("_Item")
_BAR: ContextVar[Any] = ContextVar("objmap_progress", default=None)


@contextmanager
def showing(progress: bool, verb: str) -> Iterator[None]:
    """Show a bar on standard error, if `progress`. Its total grows as more work becomes known."""
    if not isinstance(progress, bool | np.bool_ | int):
        raise ObjmapError(f"progress must be True or False, but is {progress!r}.")
    if not progress or _BAR.get() is not None:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(desc=verb, total=1, unit="step") as bar:

        def started(_: object, state: dict[str, Any]) -> None:
            bar.total += sum(len(state[key]) for key in ("ready", "waiting", "running"))

        token = _BAR.set(bar)
        try:
            with Callback(start_state=started, posttask=lambda *_: bar.update()):
                yield
            bar.set_postfix_str("done", refresh=False)
            bar.update(bar.total - bar.n)
        finally:
            _BAR.reset(token)


def stage(text: str) -> None:
    """Say what the call turns to now."""
    bar = _BAR.get()
    if bar is not None:
        bar.total += 1
        bar.update()
        bar.set_postfix_str(text)


def counted(items: Collection[_Item]) -> Iterator[_Item]:
    """The items, each of which is a step of the bar."""
    bar = _BAR.get()
    if bar is not None:
        bar.total += len(items)
    for item in items:
        yield item
        if bar is not None:
            bar.update()
