"""What reading and labelling need of dask: computing at the call, and sums that are never formed whole."""

from collections.abc import Hashable, Iterable
from functools import partial
from math import prod
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from ..exceptions import ObjmapError

#: The most values that a chunk of a sum should have.
CHUNK = 2**22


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


def as_leaf(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """A variable whose last tasks feed no other's. If they did, ``dask.compute(ds)`` would fuse them away."""
    import dask.array as da

    data = variable.data
    if not isinstance(data, da.Array) or dask.config.get("array.query-planning", False):
        return variable
    key = f"objmap_result-{tokenize(name, data)}"
    return variable.copy(data=data.map_blocks(np.asanyarray, name=key, meta=data._meta))


def require_streaming(name: object) -> None:
    """Refuse dask-backed values that could not be read a chunk at a time."""
    require_full_arrays(f"Reading the dask-backed {name!r}", "call .load() on the Dataset first")


def summed(one: xr.Variable, other: xr.Variable, dim: Hashable) -> xr.Variable:
    """The sum along `dim` of a product, which is never formed. The dimensions of `one` come first."""
    whole = [v if v.chunks is None else v.chunk({dim: -1}) for v in (one, other)]
    return xr.apply_ufunc(  # type: ignore[no-any-return]
        partial(np.einsum, "...k,...k->...", optimize=True),
        *whole,
        input_core_dims=[[dim], [dim]],
        dask="parallelized",
        output_dtypes=[float],
    )


def rows_per_chunk(field: xr.Variable, dim: Hashable) -> int:
    """How many copies of a chunk of a field, less `dim`, make a chunk of a sum."""
    sizes = {d: max(field.chunksizes.get(d, (size,))) for d, size in field.sizes.items() if d != dim}
    return max(1, CHUNK // prod(sizes.values()))
