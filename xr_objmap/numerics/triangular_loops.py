"""The compiled loop of `triangular`. It takes a strip of columns, one vector wide, which stays in cache.

BLAS rearranges both of its operands first, and its triangular routines are mostly scalar at the size of a
halo. There it reaches a fifth of the processor's rate, and this loop over two thirds.
"""

from typing import Any

import numpy as np

from .jit import for_matrices
from .lanes import ROWS, aligned, entry, every_lane, is_single, lanes_in, vectors

#: Adding this and taking it off again drops what would make a product subnormal, and so very slow.
_FLUSH = (1e-130, 1e-11)


@for_matrices(1, bool)
def substitute(lower: Any, b: Any, space: Any, factorise: bool) -> bool:
    """Overwrite `b` with ``lower^-1 b``. `space` is a `work_space` for its rows.

    To `factorise`, `b` is the transpose of `lower`, whose rows then become those of its Cholesky factor as
    they are reached. This says whether every pivot was positive.
    """
    lanes = lanes_in(b)
    origin = aligned(space)
    x = vectors(space, origin)
    flush = _FLUSH[int(is_single(x[0]))]
    for column in range(0, b.shape[1], lanes):
        known = column if factorise else len(b)
        rows = min(known + lanes, len(b))
        width = min(lanes, b.shape[1] - column)
        whole = width == lanes and b.strides[1] == b.itemsize
        step = b.strides[0] // b.itemsize
        for i in range(rows):
            x[i] = vectors(b, i * step + column)[0] if whole else every_lane(0.0, x[i])
            for j in range(0 if whole else width):
                space[np.uint64(origin + i * lanes + j)] = b[np.uint64(i), np.uint64(column + j)]
        first = 0
        while first < rows:
            if first < known:
                a = vectors(lower, 0)
                down = lower.strides[0] // b.itemsize
                across = lower.strides[1] // b.itemsize
                last = min(ROWS, known - first) - 1
            else:  # the factor's rows are the strip's own columns
                a = vectors(space, origin - known)
                down = 1
                across = lanes
                last = min(ROWS, rows - first) - 1
            at = first * down
            s0, s1, s2 = x[first], x[first + 1], x[first + 2]
            s3, s4, s5 = x[first + 3], x[first + 4], x[first + 5]
            for k in range(first):
                v = x[k]
                s0 -= entry(a, at) * v
                s1 -= entry(a, at + min(1, last) * down) * v
                s2 -= entry(a, at + min(2, last) * down) * v
                s3 -= entry(a, at + min(3, last) * down) * v
                s4 -= entry(a, at + min(4, last) * down) * v
                s5 -= entry(a, at + last * down) * v
                at += across
            for i in range(first, first + last + 1):
                row = s0
                s0, s1, s2, s3, s4 = s1, s2, s3, s4, s5
                for k in range(first, i):
                    row -= entry(a, i * down + k * across) * x[k]
                x[i] = row
                pivot = np.float64(entry(a, i * (down + across)))
                if i >= known:
                    if not pivot > 0:
                        return False
                    pivot = np.sqrt(pivot)
                x[i] = (row * (1.0 / pivot) + flush) - flush
            first += last + 1
        for i in range(rows):
            if whole:
                vectors(b, i * step + column)[0] = x[i]
            for j in range(0 if whole else width):
                b[np.uint64(i), np.uint64(column + j)] = space[np.uint64(origin + i * lanes + j)]
    return True
