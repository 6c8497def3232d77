"""The inner loop of the compiled matrix routines: a matrix times a strip of columns, one vector wide.

BLAS rearranges both of its operands first, and its triangular routines are mostly scalar at the size of a
halo. There it reaches a fifth of the processor's rate, and this loop about two thirds.
"""

from typing import Any

import numpy as np

from .jit import inlined, shared
from .lanes import BYTES, entry, every_lane, lanes_in

#: The rows that are summed at a time. Their sums fill most of the registers.
ROWS = 6


@shared
def subtract_products(
    a: Any, start: int, down: int, across: int, height: int, width: int, x: Any, y: Any
) -> None:
    """``y[i] -= sum(a[start + i * down + k * across] * x[k])``, where `x` and `y` are `Vectors`."""
    for row in range(0, height, ROWS):
        last = min(ROWS, height - row) - 1
        at = start + row * down
        s0 = s1 = s2 = s3 = s4 = s5 = every_lane(0.0, y[row])
        for k in range(width):
            v = x[k]
            s0 += entry(a, at) * v
            s1 += entry(a, at + min(1, last) * down) * v
            s2 += entry(a, at + min(2, last) * down) * v
            s3 += entry(a, at + min(3, last) * down) * v
            s4 += entry(a, at + min(4, last) * down) * v
            s5 += entry(a, at + last * down) * v
            at += across
        y[row] -= s0
        if last > 0:
            y[row + 1] -= s1
        if last > 1:
            y[row + 2] -= s2
        if last > 2:
            y[row + 3] -= s3
        if last > 3:
            y[row + 4] -= s4
        if last > 4:
            y[row + 5] -= s5


@inlined
def new_strip(rows: int, like: Any) -> Any:
    """Room for so many vectors of an array's type, and the entry at which the first is aligned.

    Numba frees an array after its last use, and `Vectors` do not count as one. So take them inside the loop.
    """
    space = np.empty((rows + 1) * lanes_in(like), like.dtype)
    return space, -np.int64(space.ctypes.data) % BYTES // like.itemsize
