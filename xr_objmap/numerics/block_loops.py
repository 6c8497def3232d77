"""The compiled loop of `blocks`."""

from typing import Any

from .jit import compiled
from .lanes import lanes_in, vectors
from .products import new_strip, subtract_products


@compiled
def add_products(
    entries: Any, table: Any, source: Any, target: Any, plain: bool, transposed: bool, x: Any, y: Any
) -> None:
    """Add the products with `x` to `y`. The blocks' indices are `source` in one, `target` in the other."""
    lanes = lanes_in(entries)
    strips = x.shape[1] // lanes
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
            for strip in range(strips):
                given = vectors(x, strip * lanes)
                result = vectors(y, strip * lanes)
                for i in range(width):
                    taken[i] = -given[source[columns + i] * strips]
                for i in range(height):
                    sums[i] = result[target[rows + i] * strips]
                subtract_products(entries, table[block, 0], down, across, height, width, taken, sums)
                for i in range(height):
                    result[target[rows + i] * strips] = sums[i]


@compiled
def add_rows(total: Any, rows: Any, values: Any) -> None:
    """``total[rows] += values``."""
    strips = total.shape[1] // lanes_in(total)
    result = vectors(total, 0)
    added = vectors(values, 0)
    for i in range(len(rows)):
        for strip in range(strips):
            result[rows[i] * strips + strip] += added[i * strips + strip]
