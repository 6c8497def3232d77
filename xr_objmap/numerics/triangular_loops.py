"""The compiled loops of `triangular`. Each works on a strip of columns at a time, which stays in cache."""

from typing import Any

import numpy as np

from .jit import for_matrices, shared
from .lanes import entry, is_single, lanes_in, vectors
from .products import ROWS, new_strip, subtract_products

#: Adding this and taking it off again drops what would make a product subnormal, and so very slow.
_FLUSH = (1e-130, 1e-11)


@shared
def _copy(b: Any, column: int, rows: int, space: Any, origin: int, back: bool) -> None:
    """Copy the first rows of a strip of `b` into the work space, or `back` from it."""
    lanes = lanes_in(space)
    width = min(lanes, b.shape[1] - column)
    strip = vectors(space, origin)
    if width == lanes and b.strides[1] == b.itemsize:
        down = b.strides[0] // b.itemsize
        for i in range(rows):
            own = vectors(b, i * down + column)
            if back:
                own[0] = strip[i]
            else:
                strip[i] = own[0]
        return
    for i in range(rows):
        if not back:
            strip[i] = 0.0
        for j in range(width):
            at = np.uint64(origin + i * lanes + j)
            if back:
                b[np.uint64(i), np.uint64(column + j)] = space[at]
            else:
                space[at] = b[np.uint64(i), np.uint64(column + j)]


@for_matrices
def substitute(lower: Any, b: Any, factorise: bool) -> bool:
    """Overwrite `b` with ``lower^-1 b``.

    To `factorise`, `b` is the transpose of `lower`, whose rows then become those of its Cholesky factor as
    they are reached. This says whether every pivot was positive.
    """
    lanes = lanes_in(b)
    down = lower.strides[0] // b.itemsize
    across = lower.strides[1] // b.itemsize
    space, origin = new_strip(len(b), b)
    x = vectors(space, origin)
    flush = _FLUSH[int(is_single(x[0]))]
    for column in range(0, b.shape[1], lanes):
        known = column if factorise else len(b)
        rows = min(known + lanes, len(b))
        _copy(b, column, rows, space, origin, False)
        for first in range(0, known, ROWS):
            stop = min(first + ROWS, known)
            own = vectors(space, origin + first * lanes)
            subtract_products(lower, first * down, down, across, stop - first, first, x, own)
            for i in range(first, stop):
                row = x[i]
                for k in range(first, i):
                    row -= entry(lower, i * down + k * across) * x[k]
                x[i] = (row * (1.0 / entry(lower, i * (down + across))) + flush) - flush
        for first in range(known, rows, ROWS):
            stop = min(first + ROWS, rows)
            own = vectors(space, origin + first * lanes)
            subtract_products(space, origin + first - known, 1, lanes, stop - first, first, x, own)
            for i in range(first, stop):
                for k in range(first, i):
                    x[i] -= entry(space, origin + k * lanes + i - known) * x[k]
                pivot = entry(space, origin + i * lanes + i - known)
                if not pivot > 0:
                    return False
                x[i] = (x[i] * (1.0 / np.sqrt(np.float64(pivot))) + flush) - flush
        _copy(b, column, rows, space, origin, True)
    return True
