"""Array types and small array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def smallest(key: Floats, count: int) -> Ints:
    """Indices of the `count` smallest keys, smallest first."""
    # A bound from every 23rd key is far quicker to find. Ties go to the first, whatever NumPy's version.
    strides = (23, 1) if len(key) > 8 * count + 4096 else (1,)
    for stride in strides:
        some = key[::stride]
        rank = count if stride == 1 else 3 * count // (2 * stride) + 8
        if rank < len(some):
            chosen = (~(key > ranked(some, rank))).nonzero()[0]
            if len(chosen) >= count:
                return chosen[key[chosen].argsort(kind="stable")[:count]]
    return np.argsort(key, kind="stable")[:count]


def union(*indices: Ints) -> Ints:
    """`numpy.union1d` of several arrays. For a few thousand indices, a sort is far quicker than its hash."""
    joined = np.sort(np.concatenate(indices))
    return joined[np.diff(joined, prepend=-1) > 0]


def ranked(key: Floats, rank: int) -> float:
    """The key that would stand at index `rank` if they were sorted."""
    return float(np.partition(key, rank)[rank])


def spaced(items: Ints, count: int) -> Ints:
    """At most `count` of the items, evenly spaced from first to last."""
    if len(items) <= count:
        return items
    return items[np.arange(count) * (len(items) - 1) // max(count - 1, 1)]


def shuffled(count: int) -> Ints:
    """A permutation that looks random and is the same in every run."""
    return np.random.default_rng(0).permutation(count)


def group_columns(table: NDArray[Any]) -> list[Ints]:
    """Indices of the table's columns, grouped where the columns are identical."""
    groups: dict[bytes, list[int]] = {}
    for index, column in enumerate(np.ascontiguousarray(table.T)):
        groups.setdefault(column.tobytes(), []).append(index)
    return [np.array(group) for group in groups.values()]
