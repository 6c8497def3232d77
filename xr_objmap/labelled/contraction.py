"""Sums over modes, of variables that may be lazy."""

from collections.abc import Hashable
from functools import partial
from math import prod

import numpy as np
import xarray as xr

#: The most values that a chunk of a sum should have.
CHUNK = 2**22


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
