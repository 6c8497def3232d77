"""The compiled loops of `blocks`. Columns are taken a register at a time."""

from typing import Any

from .jit import compiled
from .lanes import ROWS, aligned, entry, every_lane, lanes_in, prefetch, registers


@compiled
def add_products(
    entries: Any,
    table: Any,
    source: Any,
    target: Any,
    plain: bool,
    transposed: bool,
    x: Any,
    y: Any,
    space: Any,
) -> None:
    """Add the products with `x` to `y`. The blocks' indices are `source` in one, `target` in the other.

    Each entry is read once for both products, as memory is slower than the arithmetic. `space` has a
    vector for each row and column of a block, and `ROWS` more.
    """
    lanes = lanes_in(entries) // 2
    strips = x.shape[1] // lanes
    matrix = registers(entries, 0)
    taken = registers(space, aligned(space))
    sums = registers(space, aligned(space) + len(space) // 2 - lanes)
    for block in range(len(table)):
        start = table[block, 1]
        height = table[block, 2]
        width = table[block, 3]
        for strip in range(strips):
            given = registers(x, strip * lanes)
            result = registers(y, strip * lanes)
            # The columns come first, and then the rows, with zeros to fill the last few.
            for i in range(width + height + ROWS):
                taken[i] = sums[i] = 0.0
                if i < width + height:
                    taken[i] = given[source[start + (i + height if i < width else i - width)] * strips]
            for row in range(0, height, ROWS):
                last = min(ROWS, height - row) - 1
                at = table[block, 0] + row * width
                own = width + row
                s0 = s1 = s2 = s3 = s4 = s5 = every_lane(0.0, taken[0])
                x0, x1, x2 = taken[own], taken[own + 1], taken[own + 2]
                x3, x4, x5 = taken[own + 3], taken[own + 4], taken[own + 5]
                for k in range(width):
                    prefetch(entries, at + ROWS * (width + k))
                    a0 = every_lane(entry(matrix, at + k), x0)
                    a1 = every_lane(entry(matrix, at + k + min(1, last) * width), x0)
                    a2 = every_lane(entry(matrix, at + k + min(2, last) * width), x0)
                    a3 = every_lane(entry(matrix, at + k + min(3, last) * width), x0)
                    a4 = every_lane(entry(matrix, at + k + min(4, last) * width), x0)
                    a5 = every_lane(entry(matrix, at + k + last * width), x0)
                    if plain:
                        v = taken[k]
                        s0 += a0 * v
                        s1 += a1 * v
                        s2 += a2 * v
                        s3 += a3 * v
                        s4 += a4 * v
                        s5 += a5 * v
                    if transposed:
                        sums[k] = (sums[k] + a0 * x0 + a1 * x1 + a2 * x2) + (a3 * x3 + a4 * x4 + a5 * x5)
                sums[own], sums[own + 1], sums[own + 2] = s0, s1, s2
                sums[own + 3], sums[own + 4], sums[own + 5] = s3, s4, s5
            for i in range(0 if transposed else width, width + height if plain else width):
                result[target[start + (i + height if i < width else i - width)] * strips] += sums[i]


@compiled
def add_rows(total: Any, rows: Any, values: Any) -> None:
    """``total[rows] += values``."""
    strips = 2 * total.shape[1] // lanes_in(total)
    result = registers(total, 0)
    added = registers(values, 0)
    for i in range(len(rows)):
        for strip in range(strips):
            result[rows[i] * strips + strip] += added[i * strips + strip]
