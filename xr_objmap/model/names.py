"""Arguments that name variables, dimensions or axes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ..problems import ObjmapError


def check_name(given: Any, what: str) -> None:
    """Refuse a variable, or a list, where one name is due."""
    if not isinstance(given, Hashable):
        fix = " Assign it to the Dataset, and give its name." if hasattr(given, "dtype") else ""
        raise ObjmapError(f"{what} takes a name, not a {type(given).__name__}.{fix}")


def as_names(given: Any, what: str) -> tuple[Any, ...]:
    """One name, several or None, as a tuple.

    >>> as_names("track", "by="), as_names(["track", "cycle"], "by="), as_names(None, "by=")
    (('track',), ('track', 'cycle'), ())
    """
    given = given.tolist() if isinstance(given, np.ndarray) else given
    several = isinstance(given, Iterable) and not isinstance(given, str | dict) and not hasattr(given, "dims")
    names = () if given is None else tuple(given) if several else (given,)
    for name in names:
        check_name(name, what)
    return names
