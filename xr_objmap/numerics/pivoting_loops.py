"""The compiled loop of `cholesky.pivoted_stack`."""

from typing import Any

import numpy as np

from .jit import compiled
from .lanes import lanes_in, vectors


@compiled
def pivot(matrices: Any, sizes: Any, least: float, factors: Any, orders: Any, ranks: Any) -> None:
    """Each factor is written as its transpose, in rows that start as zero and are whole vectors long.

    If `least` is negative, rounding decides the rank.
    """
    lanes = lanes_in(factors)
    count, height, length = factors.shape
    left = np.empty(length)
    for number in range(count):
        size = sizes[number]
        largest = 0.0
        for i in range(size):
            left[i] = matrices[number, i, i]
            largest = max(largest, left[i])
            orders[number, i] = i
        limit = least if least >= 0 else size * largest * 2.0**-53
        rank = 0
        while rank < size:
            best = rank
            for i in range(rank + 1, size):
                if left[i] > left[best]:
                    best = i
            if not left[best] > limit:
                break
            root = np.sqrt(left[best])
            left[best] = left[rank]
            orders[number, rank], orders[number, best] = orders[number, best], orders[number, rank]
            for k in range(rank):
                moved = factors[number, k, best]
                factors[number, k, best] = factors[number, k, rank]
                factors[number, k, rank] = moved
            for i in range(rank + 1, size):
                factors[number, rank, i] = matrices[number, orders[number, rank], orders[number, i]]
            for start in range(rank // lanes * lanes, size, lanes):
                column = vectors(factors, number * height * length + start)
                total = column[rank * (length // lanes)]
                for k in range(rank):
                    total -= factors[number, k, rank] * column[k * (length // lanes)]
                column[rank * (length // lanes)] = total * (1.0 / root)
            for i in range(rank // lanes * lanes, rank):
                factors[number, rank, i] = 0.0
            factors[number, rank, rank] = root
            for i in range(rank + 1, size):
                left[i] -= factors[number, rank, i] * factors[number, rank, i]
            rank += 1
        ranks[number] = rank
