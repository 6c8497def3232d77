"""A covariance matrix that multiplies in about linear time: near blocks whole, distant ones by skeletons."""

from collections.abc import Iterator
from concurrent.futures import Executor
from functools import cache, partial

import numpy as np

from ...numerics.arrays import Floats
from ...numerics.blocks import Blocks, Pattern, padded, summed
from .skeletons import Entries, Skeletons

#: The fewest parts in which a product is summed, side by side. It is fixed so that rounding is the same
#: everywhere.
SHARES = 8
#: The most entries in a block, so that its second product finds it in cache, and in a part.
_BLOCK = 1 << 17
_PART = 1 << 24


class CompressedMatrix:
    """A symmetric H2 matrix. Blocks are held in up to `memory` bytes, and the rest are filled at each use."""

    def __init__(self, entries: Entries, skeletons: Skeletons, memory: float, pool: Executor) -> None:
        self.entries = entries
        self.skeletons = skeletons
        self.dtype = skeletons.transfers.entries.dtype.type
        self.pool = pool
        patterns = list(_patterns(skeletons))
        sizes = np.cumsum([len(rows) * len(columns) for rows, columns in patterns])
        self.size = int(sizes[-1])
        step = min(self.size // SHARES + 1, _PART)
        self.parts = []
        for numbers in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(sizes // step)) + 1):
            part = partial(self._filled, [patterns[number] for number in numbers])
            self.parts.append(
                cache(part) if sizes[numbers[-1]] * np.dtype(self.dtype).itemsize <= memory else part
            )

    def __call__(self, weights: Floats) -> Floats:
        transfers = self.skeletons.transfers
        gathered = padded(weights, self.dtype, len(self.skeletons.rows))
        transfers.sweep(gathered)
        result = summed(self.parts, gathered, self.pool, plain=True, transposed=True)
        transfers.sweep(result, back=True)
        return result[: len(weights), : weights.shape[1]]

    def _filled(self, patterns: list[Pattern]) -> Blocks:
        """Blocks that, with their transposes, add up to the matrix. So those on the diagonal are halved."""
        point = self.skeletons.rows

        def matrix(number: int) -> Floats:
            rows, columns = patterns[number]
            block = self.entries(point[rows], point[columns], self.dtype)
            return block / 2 if rows is columns else block

        return Blocks.of(patterns, matrix, self.dtype)


def _patterns(skeletons: Skeletons) -> Iterator[Pattern]:
    """The slots of the blocks of one triangle, neighbours following one another."""
    near, distant = skeletons.clusters.pairs()
    leaves = skeletons.clusters.rows
    for pairs, slots in ((near, leaves), (distant, skeletons.slots)):
        pairs = np.sort(pairs, axis=1)
        pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
        firsts, starts = np.unique(pairs[:, 0], return_index=True)
        for first, others in zip(firsts, np.split(pairs[:, 1], starts[1:]), strict=False):
            own = slots[first]
            if first in others:
                yield own, own
            columns = np.concatenate([own[:0], *(slots[other] for other in others if other != first)])
            for rows in np.array_split(own, len(own) // 384 + 1):
                step = _BLOCK // max(len(rows), 1)
                for start in range(0, len(columns) if len(rows) else 0, step):
                    yield rows, columns[start : start + step]
