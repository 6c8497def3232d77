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
    """Each block is multiplied in the precision of its entries. Their sums are in double precision."""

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
        return np.unique(self.index, return_inverse=True)

    def product(self, x: Floats, plain: bool, transposed: bool) -> tuple[Ints, Floats]:
        """Of the matrix, its transpose or their sum: the rows that may not be zero, and their values."""
        from .block_loops import add_products  # numba takes half a second to import

        rows, local = self._touched
        values = np.zeros((len(rows), x.shape[1]))
        add_products(self.entries, self.table, self.index, local, plain, transposed, x, values)
        return rows, values

    def sweep(self, x: Floats, back: bool = False) -> None:
        """Add each block's product to `x` itself, in turn. Going `back` is the transpose of that."""
        from .block_loops import add_products

        table = self.table[::-1].copy() if back else self.table
        add_products(self.entries, table, self.index, self.index, not back, back, x, x)


def summed(
    parts: Sequence[Callable[[], Blocks]], x: Floats, pool: Executor, plain: bool, transposed: bool
) -> Floats:
    """The sum of the `Blocks.product` of several square matrices, which are found side by side."""
    from .block_loops import add_rows

    x = np.ascontiguousarray(x, dtype=np.float64)
    result = np.zeros_like(x)
    for rows, values in pool.map(lambda part: part().product(x, plain, transposed), parts):
        add_rows(result, rows, values)
    return result
