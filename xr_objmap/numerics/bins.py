"""Bins of positions, and averages over them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .arrays import Floats, Ints
from .forms import KM_PER_DEGREE


def cell_of(position: Floats, width: Floats | float) -> Floats:
    """The number of the cell, closed on the left, that holds each position. Edges are multiples of `width`.

    >>> cell_of(np.array([-0.01, 0.0, 0.3]), 0.1)
    array([-1.,  0.,  3.])
    """
    return np.floor(position / width + 1e-9)


def longitude_width(km: float, latitude: Floats | float) -> Floats:
    """Degrees that are about `km` wide at a latitude, and that go into the circle a whole number of times."""
    return 360.0 / np.maximum(np.rint(360 * KM_PER_DEGREE * np.cos(np.radians(latitude)) / km), 1.0)


@dataclass(frozen=True)
class Bins:
    rows: Ints  #: those that are in a bin
    bin: Ints  #: for each of those
    first: Ints  #: for each bin, one of its rows

    @classmethod
    def of(cls, rows: Ints, cells: list[Floats]) -> "Bins":
        """One bin for each combination of the rows' cells, in order."""
        order = np.lexsort(cells[::-1])
        new = np.append(True, np.diff(np.array(cells)[:, order], axis=1).any(axis=0))
        return cls(rows[order], np.cumsum(new) - 1, rows[order][new])

    def total(self, values: Floats) -> Floats:
        """The sums of a (row, column) array, as (bin, column)."""
        members = sparse.csr_array(
            (np.ones(len(self.rows)), (self.bin, self.rows)), (len(self.first), len(values))
        )
        return members @ values  # type: ignore[no-any-return]

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """The weighted means of the values that are not NaN, or NaN."""
        weights = np.where(np.isnan(values), 0.0, weights)
        total = self.total(weights)
        return self.total(np.where(weights > 0, values, 0.0) * weights) / np.where(total > 0, total, np.nan)

    def spans(self, values: Floats) -> Floats:
        """The range of one value for each row within each bin."""
        starts = np.searchsorted(self.bin, np.arange(len(self.first)))
        return np.fmax.reduceat(values[self.rows], starts) - np.fmin.reduceat(values[self.rows], starts)
