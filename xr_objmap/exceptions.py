"""The package's error and its warnings."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class ObjmapError(ValueError):
    """A problem with the input. The message gives the cause and the fix."""


class ObjmapWarning(UserWarning):
    """A doubt about the input or the result."""


class FillWarning(ObjmapWarning):
    """Fills or invalid values were left out."""


class StaleFitWarning(ObjmapWarning):
    """A stored fit no longer agrees with the data."""


#: A warning's text and category.
Said = tuple[str, type[ObjmapWarning]]
_COLLECTED: ContextVar[list[Said] | None] = ContextVar("objmap_warnings", default=None)


def warn(message: str, category: type[ObjmapWarning] = ObjmapWarning) -> None:
    """Issue an `ObjmapWarning` that points at the user's line."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote some names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


@contextmanager
def silenced(category: type[ObjmapWarning] = ObjmapWarning) -> Iterator[None]:
    """Hold back the warnings of one category, or all of the package's."""
    collected = _COLLECTED.get()
    start = len(collected or ())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield
    if collected:
        collected[start:] = [said for said in collected[start:] if not issubclass(said[1], category)]


@contextmanager
def collected_warnings() -> Iterator[list[Said]]:
    """Gather this thread's warnings in a list instead of issuing them."""
    said: list[Said] = []
    token = _COLLECTED.set(said)
    try:
        yield said
    finally:
        _COLLECTED.reset(token)
