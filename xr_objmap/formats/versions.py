"""Reading a stored form by its format version."""

import zlib
from collections.abc import Callable, Mapping
from textwrap import shorten
from typing import Any, TypeVar

from ..exceptions import ObjmapError

_Stored = TypeVar("_Stored")
#: What reading damaged data can raise.
DAMAGE = (
    *(ArithmeticError, AssertionError, AttributeError, LookupError, StopIteration, TypeError, ValueError),
    *(OSError, RuntimeError, zlib.error),
)


def read_versioned(
    attrs: Mapping[Any, Any],
    newest: int,
    read: Callable[[], _Stored],
    what: str,
    remake: str,
    repair: str = "",
) -> _Stored:
    """What `read` gives, if the ``format_version`` in `attrs` is known and the data are whole.

    `what` names the stored thing in a message. `remake` says how to make it anew, and `repair` what to do if
    it is damaged, where that differs.
    """
    try:
        version = int(attrs["format_version"])
        if version < 1 or version != float(attrs["format_version"]):
            raise ValueError(f"no format has the version {attrs['format_version']}")
        if version <= newest:
            return read()
    except DAMAGE as error:
        cause = shorten(f"{type(error).__name__}: {str(error)[:1000]}", 300)
        advice = repair or f"{remake[0].upper()}{remake[1:]}"
        raise ObjmapError(f"{what} is damaged ({cause}). {advice}.") from None
    raise ObjmapError(
        f"{what} has format version {version}, newer than the {newest} that this release reads. Upgrade "
        f"xr_objmap, or {remake}."
    )
