"""A network of predictors as its modes describe it: what its gaps hide, and which stations matter."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, group_columns
from .modes import Modes

_SWEEPS = 30


@dataclass(frozen=True)
class Network:
    """Stations whose covariance is that of `count` modes, plus white noise for the modes left out."""

    vectors: Floats  #: (mode, station), for every mode that has any variance
    variances: Floats
    count: int

    @classmethod
    def of(cls, modes: Modes, count: int) -> "Network":
        return cls(modes.vectors[: modes.rank], modes.variances[: modes.rank], min(count, modes.rank))

    @property
    def projection(self) -> Floats:
        """(station, mode): what turns anomalies into scores of unit variance."""
        return self.vectors[: self.count].T / np.sqrt(self.variances[: self.count])

    @property
    def loadings(self) -> Floats:
        """(mode, station): a square root of the covariance."""
        return np.sqrt(self.variances)[:, None] * self.vectors

    def completed(self, record: Floats) -> tuple[Floats, Floats]:
        """A (time, station) record with each gap at its expected value, and what that leaves unknown.

        The second is the error covariance of the scores, as (time, mode, mode).
        """
        count, filled, projection = self.count, np.nan_to_num(record), self.projection
        rest = self.variances[count:].sum() / max(self.vectors.shape[1] - count, 1)
        noise = max(float(rest), 1e-9 * float(self.variances[count - 1]))
        loadings = np.sqrt((self.variances[:count] - noise).clip(min=0.0))[:, None] * self.vectors[:count]
        doubt, missing = np.zeros((len(record), count, count)), np.isnan(record)
        for times in group_columns(missing.T):
            if (gone := missing[times[0]]).any():
                seen, hidden = loadings[:, ~gone], loadings[:, gone]
                precision = seen @ seen.T + noise * np.eye(count)
                factors = np.linalg.solve(precision, seen @ filled[times][:, ~gone].T)
                filled[np.ix_(times, np.flatnonzero(gone))] = factors.T @ hidden
                reach = hidden @ projection[gone]
                own = projection[gone].T @ projection[gone]
                doubt[times] = noise * (reach.T @ np.linalg.solve(precision, reach) + own)
        return filled, doubt

    def best(self, products: Floats, number: int) -> tuple[Ints, Floats]:
        """The stations that, one at a time, explain most of a field, and the variance left after each.

        `products` are those of the field's slopes on the scores, summed over its cells. The variance is
        that which the whole network explains and these stations do not.
        """
        stations, chosen, left = self.loadings, list[int](), []
        floor = 1e-12 * np.square(stations).sum(axis=0)
        remaining = float(np.trace(products))
        for _ in range(number):
            sizes, head = np.square(stations).sum(axis=0), stations[: self.count]
            gains = np.sum(head * (products @ head), axis=0) / np.where(sizes > floor, sizes, np.inf)
            gains[chosen] = -1.0
            chosen.append(pick := int(gains.argmax()))
            left.append(remaining := max(remaining - gains[pick], 0.0))
            if sizes[pick] > floor[pick]:
                stations = stations - np.outer(stations[:, pick], stations[:, pick] @ stations) / sizes[pick]
        return np.array(chosen), np.array(left)


def without_gaps(record: Floats, freedom: int) -> Floats:
    """Anomalies with their gaps filled from the record's own modes, which are found along with them."""
    filled = np.nan_to_num(record)
    for _ in range(_SWEEPS if np.isnan(record).any() else 0):
        modes = Modes.of(filled, freedom)
        # One mode at least is left to the noise, or the first guess would explain itself.
        count = max(min(modes.distinct(), modes.rank - 1), 1)
        before, filled = filled, Network.of(modes, count).completed(record)[0]
        if np.linalg.norm(filled - before) < 1e-3 * np.linalg.norm(filled):
            break
    return filled
