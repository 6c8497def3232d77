"""Observations as plain columns, in memory or lazy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, group_columns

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
    shares: Array | None = (
        None  #: of the uniform noise, shaped like `errors`; the solver wants them folded in
    )

    def read(self, array: Array, rows: Ints, columns: Ints) -> Floats:
        """Some of the values or errors, in memory."""
        if array.shape[1] == 1:
            return np.broadcast_to(np.asarray(array[rows]), (len(rows), len(columns)))
        if isinstance(array, np.ndarray):
            return array[np.ix_(rows, columns)]  # type: ignore[no-any-return]
        return np.asarray(array[:, columns][rows])

    def marked(self, slices: Ints) -> Bools:
        """Some slices, counted through the groups, as the (group, column) mask that `series` takes."""
        return np.isin(np.arange(self.counts.size), slices).reshape(self.counts.shape)

    def series(self, wanted: Bools | None = None) -> Iterator["Series"]:
        """The `wanted` slices, as (group, column), a few with the same gaps at a time and in memory."""
        for group, rows in enumerate(self.groups):
            columns = np.flatnonzero((self.counts[group] > 0) & (True if wanted is None else wanted[group]))
            step = max(1, 2**22 // max(len(rows), 1))
            for start in range(0, len(columns), step):
                part = columns[start : start + step]
                values = self.read(self.values, rows, part)
                errors, shares = (
                    np.where(
                        np.isnan(values), -1.0, default if given is None else self.read(given, rows, part)
                    )
                    for given, default in ((self.errors, 0.0), (self.shares, 1.0))
                )
                for alike in group_columns(errors if self.shares is None else np.vstack([errors, shares])):
                    present, slices = errors[:, alike[0]] >= 0, group * self.counts.shape[1] + part[alike]
                    noise = errors[present, alike[0]], shares[present, alike[0]]
                    yield Series(slices, self.points[rows[present]], values[present][:, alike], *noise)


@dataclass(frozen=True)
class Series:
    """Slices that were observed at the same points with the same given errors."""

    slices: Ints  #: counted through the groups
    points: Floats
    values: Floats  #: (row, slice)
    errors: Floats  #: variances
    shares: Floats | float = 1.0  #: of the uniform noise

    def take(self, chosen: Any) -> "Series":
        """Some of the slices."""
        return replace(self, slices=self.slices[chosen], values=self.values[:, chosen])


@dataclass(frozen=True)
class NoiseLevels:
    """Each slice's noise over its signal variance: ``white + errors / signal``. Both are (group, column)."""

    nugget: Floats
    signal: Floats


@dataclass(frozen=True)
class Observations:
    """Slices that were observed at the same points with the same noise, in memory."""

    points: Floats
    noise: Floats  #: variance, over that of the signal
    values: Floats  #: (row, slice)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Ints) -> "Observations":
        return Observations(self.points[rows], self.noise[rows], self.values[rows])

    def join(self, other: "Observations") -> "Observations":
        return Observations(
            np.vstack([self.points, other.points]),
            np.append(self.noise, other.noise),
            np.vstack([self.values, other.values]),
        )
