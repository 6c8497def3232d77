"""What reading and labelling need of dask."""

from collections.abc import Iterable
from typing import Any

import dask

from ..problems import ObjmapError


def computed(tasks: Iterable[Any]) -> tuple[Any, ...]:
    """The results of delayed tasks, from one pass on the user's scheduler."""
    return dask.compute(*tasks)  # type: ignore[attr-defined, no-any-return, no-untyped-call]


def require_full_arrays(what: str, otherwise: str = "") -> None:
    """Refuse what dask's arrays cannot do under query planning, where they cannot even be reshaped."""
    import dask.array as da

    if not hasattr(da.Array, "reshape"):
        raise ObjmapError(
            f"{what} needs array operations that dask lacks under its setting 'array.query-planning'. Turn "
            f"that off before dask.array is imported{otherwise and f', or {otherwise}'}."
        )


def require_streaming(name: object) -> None:
    """Refuse dask-backed values that could not be read a chunk at a time."""
    require_full_arrays(f"Reading the dask-backed {name!r}", "call .load() on the Dataset first")
