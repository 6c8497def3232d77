"""Empirical orthogonal functions (EOFs), from the SVD of a record, and how many to keep."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..exceptions import ObjmapError
from .arrays import Floats

#: A chosen number of modes holds between these fractions of the variance, if `_MOST` modes do.
_LEAST_SHARE = 0.95
_ENOUGH_SHARE = 0.999
_MOST = 12


@dataclass(frozen=True)
class EOFs:
    """``record = scores @ vectors``, the largest mode first.

    The vectors are orthonormal under the weights, and the largest element of each is positive.

    >>> EOFs.of(np.array([[3.0, 4.0], [-3.0, -4.0]]), freedom=1).vectors
    array([[0.6, 0.8]])
    """

    scores: Floats  #: (sample, mode)
    vectors: Floats  #: (mode, feature)
    variances: Floats  #: the eigenvalues; exactly zero past the rank

    @classmethod
    def of(cls, record: Floats, freedom: int, weights: Floats | float = 1.0) -> "EOFs":
        """From (sample, feature) anomalies that have `freedom` degrees of freedom."""
        root = np.sqrt(weights)
        tall = record.shape[0] >= record.shape[1]
        left, values, right = np.linalg.svd(record * root if tall else (record * root).T, full_matrices=False)
        left, right = (left, right) if tall else (right.T, left.T)
        values = np.where(values > 1e-10 * values[0], values, 0.0)[:freedom]
        vectors = right[:freedom] / root
        signs = np.sign(vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)])
        return cls(left[:, :freedom] * values * signs, vectors * signs[:, None], values**2 / freedom)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.variances))

    @property
    def explained(self) -> Floats:
        return self.variances / (self.variances.sum() or 1.0)

    def leading(self, count: int) -> "EOFs":
        return EOFs(self.scores[:, :count], self.vectors[:count], self.variances[:count])

    def left_out(self, count: int) -> Floats:
        """The variance of each feature that the first `count` modes do not hold."""
        return self.variances[count:] @ np.square(self.vectors[count:])

    def holding(self, share: float) -> int:
        """The fewest modes that hold this fraction of the variance."""
        count = int(np.searchsorted(np.cumsum(self.explained), share)) + 1 if share < 1 else self.rank
        return max(min(count, self.rank), 1)

    def distinct(self) -> int:
        """The modes that stand out of white noise, by the threshold of Gavish and Donoho (2014)."""
        enough = self.holding(_ENOUGH_SHARE)
        if len(self.variances) >= 8:
            shape = len(self.variances) / max(len(self.scores), self.vectors.shape[1])
            factor = 0.56 * shape**3 - 0.95 * shape**2 + 1.82 * shape + 1.43
            above = int(np.count_nonzero(self.variances > factor**2 * np.median(self.variances)))
            enough = min(enough, max(above, self.holding(_LEAST_SHARE)))
        return min(enough, _MOST)

    def count(self, asked: Any, limit: str) -> int:
        """The number that a `modes=` argument stands for. `limit` says what bounds it, for a message."""
        most = len(self.variances)
        if asked is None:
            return self.distinct()
        if isinstance(asked, str) and asked == "all":
            return most
        if isinstance(asked, Real) and not isinstance(asked, Integral) and 0 < float(asked) <= 1:
            return self.holding(float(asked))
        if not isinstance(asked, Integral) or isinstance(asked, bool) or int(asked) < 1:
            raise ObjmapError(
                "modes= takes a whole number from 1 up, a fraction of the variance such as 0.95, 'all', or "
                f"None to have it chosen, not {asked!r}."
            )
        if int(asked) > most:
            raise ObjmapError(f"modes={asked} is too many: {limit} have at most {most}. Use modes='all'.")
        return int(asked)
