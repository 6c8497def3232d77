"""A covariance matrix that multiplies in about linear time: near blocks whole, distant ones by skeletons."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.arrays import Floats, Ints
from .skeletons import Entries, Skeletons

#: The parts in which a product is summed, side by side. It is fixed so that rounding is the same everywhere.
SHARES = 8
#: The most entries in a block, so that its second product finds it in cache.
_BLOCK = 1 << 18


@dataclass
class _Block:
    """Some slots against others. The transpose counts too, unless they are the same."""

    rows: Ints
    columns: Ints
    mirrored: bool
    held: Floats | None = None


class CompressedMatrix:
    """A symmetric H2 matrix. Blocks are held in up to `memory` bytes, and the rest are filled at each use."""

    def __init__(
        self, entries: Entries, skeletons: Skeletons, dtype: Any, memory: float, pool: Executor
    ) -> None:
        self.entries = entries
        self.skeletons = skeletons
        self.dtype = dtype
        self.pool = pool
        self.blocks = list(_blocks(skeletons))
        sizes = np.cumsum([len(block.rows) * len(block.columns) for block in self.blocks])
        self.size = int(sizes[-1])
        held = self.blocks[: np.count_nonzero(sizes * np.dtype(dtype).itemsize <= memory)]
        for block, matrix in zip(held, pool.map(self._filled, held), strict=True):
            block.held = matrix

    def __call__(self, weights: Floats) -> Floats:
        gathered = self.skeletons.gathered(weights).astype(self.dtype, copy=False)
        result: Floats = sum(self.pool.map(lambda share: self._share(share, gathered), range(SHARES)))  # type: ignore[assignment]
        self.skeletons.spread(result)
        return result[: len(weights)]

    def _filled(self, block: _Block) -> Floats:
        rows = self.skeletons.rows
        return self.entries(rows[block.rows], rows[block.columns]).astype(self.dtype, copy=False)

    def _share(self, share: int, weights: Floats) -> Floats:
        result = np.zeros(weights.shape)
        for block in self.blocks[share::SHARES]:
            matrix = self._filled(block) if block.held is None else block.held
            _add(result, block.rows, matrix @ weights.take(block.columns, axis=0))
            if block.mirrored:
                _add(result, block.columns, matrix.T @ weights.take(block.rows, axis=0))
        return result


def _add(total: Floats, rows: Ints, values: Floats) -> None:
    """``total[rows] += values``, with each row moved as one item, which is several times quicker."""
    item = np.dtype((np.void, total.strides[0]))
    added = total.take(rows, axis=0)
    added += values
    total.view(item).put(rows, added.view(item))


def _blocks(skeletons: Skeletons) -> Iterator[_Block]:
    near, distant = skeletons.clusters.pairs()
    leaves = skeletons.clusters.rows
    own = near[:, 0] == near[:, 1]
    for leaf in near[own, 0]:
        yield _Block(leaves[leaf], leaves[leaf], mirrored=False)
    for pairs, slots in ((near[~own], leaves), (distant, skeletons.slots)):
        pairs = np.sort(pairs, axis=1)
        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
        firsts, starts = np.unique(pairs[:, 0], return_index=True)
        for first, others in zip(firsts, np.split(pairs[:, 1], starts[1:]), strict=False):
            columns = np.concatenate([slots[other] for other in others])
            for rows in np.array_split(slots[first], len(slots[first]) // 512 + 1):
                step = _BLOCK // max(len(rows), 1)
                for start in range(0, len(columns) if len(rows) else 0, step):
                    yield _Block(rows, columns[start : start + step], mirrored=True)
