"""The compiled loop of `products`. It takes a strip of columns, one vector wide, which stays in cache."""

from typing import Any

import numpy as np

from .jit import for_matrices
from .lanes import ROWS, aligned, entry, every_lane, lanes_in, vectors

#: The rows of a strip, and those of the other factor that are held in the next cache.
DEPTH = 192
_HEIGHT = 64 * ROWS


@for_matrices(2, float, bool)
def subtract(a: Any, b: Any, c: Any, space: Any, times: float, upper: bool) -> None:
    """``c -= times * a @ b``, perhaps in the `upper` triangle alone. `space` holds a strip and a row."""
    lanes = lanes_in(c)
    origin = aligned(space)
    x = vectors(space, origin)
    left = vectors(a, 0)
    down = a.strides[0] // c.itemsize
    across = a.strides[1] // c.itemsize
    for top in range(0, len(a), _HEIGHT):
        bottom = min(top + _HEIGHT, len(a))
        for start in range(0, len(b), DEPTH):
            depth = min(DEPTH, len(b) - start)
            for column in range(top if upper else 0, c.shape[1], lanes):
                width = min(lanes, c.shape[1] - column)
                whole = width == lanes and b.strides[1] == c.itemsize
                for k in range(depth):
                    at = (start + k) * (b.strides[0] // c.itemsize) + column
                    x[k] = vectors(b, at)[0] if whole else every_lane(0.0, x[k])
                    for j in range(0 if whole else width):
                        value = b[np.uint64(start + k), np.uint64(column + j)]
                        space[np.uint64(origin + k * lanes + j)] = value
                whole = width == lanes and c.strides[1] == c.itemsize
                for first in range(top, min(bottom, column + width) if upper else bottom, ROWS):
                    last = min(ROWS, bottom - first) - 1
                    at = first * down + start * across
                    s0 = s1 = s2 = s3 = s4 = s5 = every_lane(0.0, x[0])
                    for k in range(depth):
                        v = x[k]
                        s0 += entry(left, at) * v
                        s1 += entry(left, at + min(1, last) * down) * v
                        s2 += entry(left, at + min(2, last) * down) * v
                        s3 += entry(left, at + min(3, last) * down) * v
                        s4 += entry(left, at + min(4, last) * down) * v
                        s5 += entry(left, at + last * down) * v
                        at += across
                    for i in range(first, first + last + 1):
                        skipped = max(i - column, 0) if upper else 0
                        if whole and not skipped:
                            vectors(c, i * (c.strides[0] // c.itemsize) + column)[0] -= s0 * times
                        else:
                            x[DEPTH] = s0 * times
                            for j in range(skipped, width):
                                found = space[np.uint64(origin + DEPTH * lanes + j)]
                                c[np.uint64(i), np.uint64(column + j)] -= found
                        s0, s1, s2, s3, s4 = s1, s2, s3, s4, s5
