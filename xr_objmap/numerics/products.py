"""Products of matrices, in place and without the GIL.

Those of the size of a halo go to a compiled loop. BLAS first rearranges both factors, which at that size
takes as long as the arithmetic. Large ones go to BLAS, which may use every core.
"""

import numpy as np

from . import lapack
from .arrays import Floats

#: The most multiplications in a product by the loop.
_SMALL = 1_000_000_000
#: With a result that is no wider than this, most of each vector would be idle.
_NARROW = 8


def product(a: Floats, b: Floats) -> Floats:
    """``a @ b``."""
    result = np.zeros((len(a), b.shape[1]), a.dtype)
    subtract_product(result, a, b, times=-1.0)
    return result


def subtract_product(c: Floats, a: Floats, b: Floats, times: float = 1.0) -> None:
    """``c -= times * a @ b``."""
    if (*c.shape, a.shape[1]) != (len(a), b.shape[1], len(b)):
        raise ValueError(f"Shapes {c.shape}, {a.shape} and {b.shape} do not agree.")
    if c.strides[0] < c.strides[1]:
        c, a, b = c.T, b.T, a.T
    if c.size * len(b) > _SMALL or c.shape[1] <= _NARROW:
        lapack.subtract_product(c, a, b, times)
    else:
        _subtract(c, a, b, times)


def subtract_square(c: Floats, a: Floats, times: float = 1.0) -> None:
    """``c -= times * a @ a.T``, in the lower triangle alone. It is quickest in Fortran's order."""
    if c.shape != (len(a), len(a)):
        raise ValueError(f"Shapes {c.shape} and {a.shape} do not agree.")
    if len(a) * a.size > 2 * _SMALL:
        lapack.subtract_square(c, a, times)
    else:
        _subtract(c.T, a, a.T, times, upper=True)


def _subtract(c: Floats, a: Floats, b: Floats, times: float, upper: bool = False) -> None:
    from . import lanes, product_loops  # numba takes half a second to import

    product_loops.subtract(a, b, c, lanes.work_space(product_loops.DEPTH + 1, c.dtype), times, upper)
