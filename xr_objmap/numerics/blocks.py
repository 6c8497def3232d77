"""A sparse matrix of dense blocks on scattered rows and columns.

Its product is one compiled call. Block by block from Python, threads would spend their time passing the GIL.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Floats, Ints

#: The rows and the columns of a block.
Pattern = tuple[Ints, Ints]


@dataclass(frozen=True)
class Blocks:
    """It multiplies what has been `padded` in the precision of its entries."""

    entries: Floats  #: block after block
    index: Ints  #: each block's rows and then its columns
    table: Ints  #: for each block: its first entry, its start in the index, its height and its width

    @classmethod
    def of(cls, patterns: Sequence[Pattern], matrix: Callable[[int], Floats], dtype: Any) -> "Blocks":
        """`matrix` gives the entries of the block with some number."""
        shapes = np.array([(len(rows), len(columns)) for rows, columns in patterns], dtype=np.intp)
        shapes = shapes.reshape(-1, 2)
        sizes = np.column_stack([shapes.prod(axis=1), shapes.sum(axis=1)])
        starts = sizes.cumsum(axis=0) - sizes
        entries = np.empty(sizes[:, 0].sum(), dtype)
        for number, (start, size) in enumerate(zip(starts[:, 0], sizes[:, 0], strict=True)):
            entries[start : start + size].reshape(shapes[number])[...] = matrix(number)
        index = np.concatenate([np.empty(0, np.intp), *(side for pattern in patterns for side in pattern)])
        return cls(entries, index, np.hstack([starts, shapes]))

    @cached_property
    def _touched(self) -> tuple[Ints, Ints]:
        """The rows and columns that any block has, and the index as places among those."""
        touched = np.bincount(self.index) > 0
        return np.flatnonzero(touched), (touched.cumsum() - 1)[self.index]

    def product(self, x: Floats, plain: bool, transposed: bool) -> tuple[Ints, Floats]:
        """Of the matrix, its transpose or their sum: the rows that may not be zero, and their values."""
        rows, local = self._touched
        values = np.zeros((len(rows), x.shape[1]), x.dtype)
        self._add_products(self.table, local, plain, transposed, x, values)
        return rows, values

    def sweep(self, x: Floats, back: bool = False) -> None:
        """Add each block's product to `x` itself, in turn. Going `back` is the transpose of that."""
        table = self.table[::-1].copy() if back else self.table
        self._add_products(table, self.index, not back, back, x, x)

    def _add_products(
        self, table: Ints, target: Ints, plain: bool, transposed: bool, x: Floats, y: Floats
    ) -> None:
        from . import block_loops, lanes  # numba takes half a second to import

        if x.dtype != self.entries.dtype or x.shape[1] * x.itemsize % (lanes.BYTES // 2):
            raise TypeError(
                f"An array of {x.dtype} with shape {x.shape} has not been padded for these blocks."
            )
        space = lanes.work_space(table[:, 2:].sum(axis=1).max(initial=0) + lanes.ROWS, x.dtype)
        block_loops.add_products(self.entries, table, self.index, target, plain, transposed, x, y, space)


def padded(x: Floats, dtype: Any, rows: int = 0) -> Floats:
    """A copy with zeros added: to so many rows at least, and to a whole number of registers in each."""
    from .lanes import BYTES

    lanes = BYTES // 2 // np.dtype(dtype).itemsize
    result = np.zeros((max(rows, len(x)), -(-x.shape[1] // lanes) * lanes), dtype)
    result[: len(x), : x.shape[1]] = x
    return result


def summed(
    parts: Sequence[Callable[[], Blocks]], x: Floats, pool: Executor, plain: bool, transposed: bool
) -> Floats:
    """The sum of the `Blocks.product` of several square matrices, which are found side by side."""
    from .block_loops import add_rows

    result = np.zeros(x.shape, x.dtype)
    for rows, values in pool.map(lambda part: part().product(x, plain, transposed), parts):
        add_rows(result, rows, values)
    return result
