"""The compiled loops of `blocks`."""

from typing import Any

import numpy as np

from .jit import compiled
from .lanes import lanes_in, vectors
from .products import new_strip, subtract_products


@compiled
def add_rows(total: Any, rows: Any, values: Any) -> None:
    """``total[rows] += values``."""
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        for k in range(values.shape[1]):
            total[row, k] += values[i, k]


@compiled
def add_products(
    entries: Any, table: Any, source: Any, target: Any, plain: bool, transposed: bool, x: Any, y: Any
) -> None:
    """Add the products with `x` to `y`. The blocks' indices are `source` in one, `target` in the other."""
    lanes = lanes_in(entries)
    longest = 0
    for block in range(len(table)):
        longest = max(longest, table[block, 2] + table[block, 3])
    space, origin = new_strip(longest, entries)
    for block in range(len(table)):
        for turn in range(0 if plain else 1, 2 if transposed else 1):
            height = table[block, 2 + turn]
            width = table[block, 3 - turn]
            rows = table[block, 1] + turn * width
            columns = table[block, 1] + (1 - turn) * height
            down, across = (1, height) if turn else (width, 1)
            taken = vectors(space, origin)
            sums = vectors(space, origin + width * lanes)
            for first in range(0, x.shape[1], lanes):
                count = min(lanes, x.shape[1] - first)
                for i in range(width + height):
                    taken[i] = 0.0
                for i in range(width):
                    row = np.uint64(source[columns + i])
                    for k in range(count):
                        space[np.uint64(origin + i * lanes + k)] = x[row, np.uint64(first + k)]
                subtract_products(entries, table[block, 0], down, across, height, width, taken, sums)
                for i in range(height):
                    row = np.uint64(target[rows + i])
                    for k in range(count):
                        y[row, np.uint64(first + k)] -= space[np.uint64(origin + (width + i) * lanes + k)]
