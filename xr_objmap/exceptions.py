"""The package's error and warning."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class ObjmapError(ValueError):
    """A problem with the input. The message gives the cause and the fix."""


class ObjmapWarning(UserWarning):
    """A doubt about the input or the result."""


def warn(message: str) -> None:
    """Issue an `ObjmapWarning` that points at the user's line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ObjmapWarning, stacklevel=level)


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quote some names for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"
