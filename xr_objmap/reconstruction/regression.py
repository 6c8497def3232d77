"""Principal component regression of a field on a network of predictors, cross-validated in blocks of time.

Records are (time, series). Nothing here is of size cell by cell, and cells may come a block at a time.
"""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, group_columns
from ..numerics.eof import EOFs

_SWEEPS = 30
_FOLDS = 10


@dataclass(frozen=True)
class PredictorNetwork:
    """Stations as `count` EOFs plus white noise: probabilistic PCA (Tipping and Bishop 1999)."""

    vectors: Floats  #: (mode, station), for every mode that has any variance
    variances: Floats
    count: int

    @classmethod
    def of(cls, modes: EOFs, count: int) -> "PredictorNetwork":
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
        count = self.count
        filled = np.nan_to_num(record)
        projection = self.projection
        rest = self.variances[count:].sum() / max(self.vectors.shape[1] - count, 1)
        noise = max(float(rest), 1e-9 * float(self.variances[count - 1]))
        loadings = np.sqrt((self.variances[:count] - noise).clip(min=0.0))[:, None] * self.vectors[:count]
        doubt = np.zeros((len(record), count, count))
        missing = np.isnan(record)
        for times in group_columns(missing.T):
            gone = missing[times[0]]
            if gone.any():
                seen = loadings[:, ~gone]
                hidden = loadings[:, gone]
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
        stations = self.loadings
        chosen = list[int]()
        left = []
        floor = 1e-12 * np.square(stations).sum(axis=0)
        remaining = float(np.trace(products))
        for _ in range(number):
            sizes = np.square(stations).sum(axis=0)
            head = stations[: self.count]
            gains = np.sum(head * (products @ head), axis=0) / np.where(sizes > floor, sizes, np.inf)
            gains[chosen] = -1.0
            pick = int(gains.argmax())
            remaining = max(remaining - gains[pick], 0.0)
            chosen.append(pick)
            left.append(remaining)
            if sizes[pick] > floor[pick]:
                stations = stations - np.outer(stations[:, pick], stations[:, pick] @ stations) / sizes[pick]
        return np.array(chosen), np.array(left)


def without_gaps(record: Floats, freedom: int) -> Floats:
    """Anomalies with their gaps filled from the record's own modes, which are found along with them."""
    filled = np.nan_to_num(record)
    for _ in range(_SWEEPS if np.isnan(record).any() else 0):
        modes = EOFs.of(filled, freedom)
        # One mode at least is left to the noise, or the first guess would explain itself.
        count = max(min(modes.distinct(), modes.rank - 1), 1)
        before = filled
        filled = PredictorNetwork.of(modes, count).completed(record)[0]
        if np.linalg.norm(filled - before) < 1e-3 * np.linalg.norm(filled):
            break
    return filled


def seasonal_means(record: Floats, season: Ints, count: int) -> Floats:
    """The mean of each series in each season, or NaN where it has no value."""
    member = np.eye(count)[season].T
    known = np.isfinite(record)
    with np.errstate(invalid="ignore"):
        return member @ np.where(known, record, 0.0) / (member @ known)


def series_coefficients(terms: Floats, record: Floats, seasons: int) -> Floats:
    """The coefficients (term, series) of each series, from the times that it has.

    The first terms mark the seasons. A series with under two values a term is drawn toward its means.
    """
    known = np.isfinite(record)
    result: Floats = np.linalg.pinv(terms) @ np.where(known, record, 0.0)
    gappy = np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))
    size = terms.shape[1]
    step = max(1, 2**22 // (size * len(terms)))
    for start in range(0, len(gappy), step):
        part = gappy[start : start + step]
        groups = group_columns(known[:, part])
        present = known[:, part[[group[0] for group in groups]]].T
        ridge = np.where(present.sum(axis=1, keepdims=True) < 2 * size, np.arange(size) >= seasons, 0.0)
        gram = (terms.T * present[:, None, :]) @ terms + (size * ridge + 1e-11)[:, None, :] * np.eye(size)
        which = np.empty(len(part), dtype=int)
        which[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        right = np.nan_to_num(record[:, part]).T @ terms
        result[:, part] = np.einsum("sij,sj->is", np.linalg.inv(gram)[which], right)
    return result


@dataclass(frozen=True)
class Fold:
    """The predictors' modes as the training times alone give them."""

    train: Bools
    scores: Floats  #: (time, mode) at all times, of unit variance in training


@dataclass(frozen=True)
class Regression:
    season: Ints  #: of each time
    seasons: int
    scores: Floats  #: (time, mode), of unit variance
    folds: tuple[Fold, ...]

    @classmethod
    def of(cls, modes: EOFs, season: Ints, seasons: int) -> "Regression":
        modes = modes.leading(modes.rank)
        folds = []
        for block in np.array_split(np.arange(len(season)), min(_FOLDS, len(season))):
            train = ~np.isin(np.arange(len(season)), block)
            anomalies = _about(modes.scores, season, seasons, train)
            own = EOFs.of(anomalies[train], int(train.sum()) - len(np.unique(season[train])))
            own = own.leading(own.rank)
            folds.append(Fold(train, anomalies @ own.vectors.T / np.sqrt(own.variances)))
        return cls(season, seasons, modes.scores / np.sqrt(modes.variances), tuple(folds))

    def misfits(self, record: Floats) -> Floats:
        """The summed squares of the withheld residuals with 0, 1, 2, ... modes. Those of blocks add up."""
        record = np.nan_to_num(record - seasonal_means(record, self.season, self.seasons)[self.season])
        if record.shape[1] > len(record):
            # Only the products of the times matter, and a square record has the same ones.
            values, vectors = np.linalg.eigh(record @ record.T)
            record = vectors * np.sqrt(values.clip(min=0.0))
        most = min(fold.scores.shape[1] for fold in self.folds)
        total = np.zeros(most + 1)
        for fold in self.folds:
            anomalies = _about(record, self.season, self.seasons, fold.train)
            scores = fold.scores[:, :most]
            taught = scores[fold.train]
            tested = scores[~fold.train]
            truth = anomalies[~fold.train]
            slopes = taught.T @ anomalies[fold.train] / np.square(taught).sum(axis=0)[:, None]
            products = (tested.T @ tested) * (slopes @ slopes.T)
            steps = 2 * np.tril(products).sum(axis=1) - products.diagonal()
            steps -= 2 * np.sum((tested.T @ truth) * slopes, axis=1)
            total += np.square(truth).sum() + np.append(0.0, np.cumsum(steps))
        return total

    def coefficients(self, record: Floats, count: int) -> Floats:
        """Each series' seasonal means and then its slope on each of `count` modes. NaN if it has too few."""
        means = seasonal_means(record, self.season, self.seasons)
        result = series_coefficients(
            self._terms(self.scores, count), record - means[self.season], self.seasons
        )
        result[: self.seasons] += means
        return np.where(self._usable(record, means), result, np.nan)

    def errors(self, record: Floats, count: int) -> Floats:
        """The root mean square of each series' withheld residuals."""
        means = seasonal_means(record, self.season, self.seasons)
        anomalies = record - means[self.season]
        squares = np.zeros(record.shape[1])
        for fold in self.folds:
            terms = self._terms(fold.scores, count)
            found = series_coefficients(terms[fold.train], anomalies[fold.train], self.seasons)
            squares += np.nansum(np.square(anomalies[~fold.train] - terms[~fold.train] @ found), axis=0)
        variances = squares / np.isfinite(record).sum(axis=0).clip(min=1)
        return np.where(self._usable(record, means), np.sqrt(variances), np.nan)

    def _terms(self, scores: Floats, count: int) -> Floats:
        return np.hstack([np.eye(self.seasons)[self.season], scores[:, :count]])

    @staticmethod
    def _usable(record: Floats, means: Floats) -> Bools:
        return np.isfinite(record).sum(axis=0) >= np.isfinite(means).sum(axis=0) + 2  # type: ignore[no-any-return]


def _about(record: Floats, season: Ints, seasons: int, train: Bools) -> Floats:
    """A record less the seasonal means of its training times."""
    return record - np.nan_to_num(seasonal_means(record[train], season[train], seasons))[season]
