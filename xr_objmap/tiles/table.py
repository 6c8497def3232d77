"""Observations as plain columns, in memory or lazy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics.arrays import Floats, Ints

#: A NumPy or a dask array.
Array = Any


@dataclass(frozen=True)
class Table:
    """A row for each position, and a column of values for each index along the batched dimensions.

    Rows belong to groups, one for each label of a batch. A slice is one column of one group.
    """

    points: Floats  #: (row, coordinate), always in memory
    values: Array  #: (row, column); NaN where nothing was measured
    errors: Array | None  #: given error variances, (row, column) or (row, 1)
    groups: list[Ints]  #: the rows of each group that hold any value
    counts: Ints  #: (group, column): the number of observations
    gaps: Floats  #: (group, column): equal for slices of a group that have the same gaps
    lazy_points: Array | None = None  #: `points` as read from storage, to keep them out of the graph

    def read(self, array: Array, rows: Ints, columns: Ints) -> Floats:
        """Some of the values or errors, in memory."""
        if array.shape[1] == 1:
            return np.broadcast_to(np.asarray(array[rows]), (len(rows), len(columns)))
        if isinstance(array, np.ndarray):
            return array[np.ix_(rows, columns)]
        return np.asarray(array[:, columns][rows])


@dataclass(frozen=True)
class NoiseLevels:
    """Each slice's noise over its signal variance: ``white + errors / signal``. Both are (group, column)."""

    white: Floats
    signal: Floats
