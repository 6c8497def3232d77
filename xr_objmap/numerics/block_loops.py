"""The compiled loops of `blocks`. Numba's cache watches this file alone."""

from typing import Any

import numpy as np

from .jit import compiled


@compiled
def add_rows(total: Any, rows: Any, values: Any) -> None:
    """``total[rows] += values``."""
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        for k in range(values.shape[1]):
            total[row, k] += values[i, k]


@compiled
def _take_rows(x: Any, rows: Any, dtype: Any) -> Any:
    result = np.empty((len(rows), x.shape[1]), dtype)
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        for k in range(x.shape[1]):
            result[i, k] = x[row, k]
    return result


@compiled
def add_products(
    entries: Any, table: Any, source: Any, target: Any, plain: bool, transposed: bool, x: Any, y: Any
) -> None:
    """Add the products with `x` to `y`. The blocks' indices are `source` in one, `target` in the other."""
    for block in range(len(table)):
        first = table[block, 0]
        start = table[block, 1]
        height = table[block, 2]
        width = table[block, 3]
        middle = start + height
        stop = middle + width
        matrix = entries[first : first + height * width].reshape(height, width)
        if plain:
            taken = _take_rows(x, source[middle:stop], entries.dtype)
            add_rows(y, target[start:middle], np.dot(matrix, taken))
        if transposed:
            taken = _take_rows(x, source[start:middle], entries.dtype)
            add_rows(y, target[middle:stop], np.dot(matrix.T, taken))
