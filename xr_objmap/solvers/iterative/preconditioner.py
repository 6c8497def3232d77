"""About the inverse of the observations' covariance, as a Vecchia factor that is held whole."""

from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...kernels.base import Kernel
from ...numerics.arrays import Floats
from ...numerics.blocks import Blocks, padded, summed
from ..kriging import Sample, precision_for, vecchia_factor
from ..vecchia import VecchiaFactor, scrambled_blocks
from .matrix import SHARES

#: The Vecchia blocks: the first level, and each block.
_BLOCKS = (1536, 128)
#: A block's neighbours. With next to no noise, the second case, near ones screen far ones less well.
_NEIGHBOURS = (416, 768)
#: With less noise than this, the factor is held in double precision.
_SINGLE = 1e-5
#: The tolerance to which its blocks are factorised.
_ROUGHLY = 0.1


class Preconditioner:
    """``U`` with ``U' U`` about ``C^-1``."""

    def __init__(self, kernel: Kernel, sample: Sample, pool: Executor) -> None:
        neighbours = _NEIGHBOURS[bool(np.median(sample.noise) < _SINGLE)]
        blocks = scrambled_blocks(sample.places, *_BLOCKS, neighbours, sample.spacing)
        own = precision_for(sample.noise, _ROUGHLY)
        ends = len(blocks) * np.arange(SHARES + 1) // SHARES
        factors = [vecchia_factor(kernel, sample, blocks[a:b], own) for a, b in pairwise(ends)]
        self.dtype = np.float32 if sample.noise.min() > _SINGLE else np.float64
        self.parts = [lambda part=part: part for part in pool.map(partial(_held, dtype=self.dtype), factors)]
        self.pool = pool

    def __call__(self, values: Floats) -> Floats:
        """``U' U values``."""
        white = summed(self.parts, padded(values, self.dtype), self.pool, plain=True, transposed=False)
        return self._transposed(white, values)

    def weights(self, white: Floats) -> Floats:
        """``U' white``, which gives white noise about the covariance ``C^-1``."""
        return self._transposed(padded(white, self.dtype), white)

    def _transposed(self, white: Floats, like: Floats) -> Floats:
        result = summed(self.parts, white, self.pool, plain=False, transposed=True)
        return np.ascontiguousarray(result[:, : like.shape[1]], like.dtype)


def _held(factor: VecchiaFactor, dtype: Any) -> Blocks:
    patterns = [(block.rows, block.joint) for block in factor.blocks]
    return Blocks.of(patterns, lambda number: factor.whitener(factor.blocks[number]), dtype)
