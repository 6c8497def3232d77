"""Scoring a model on groups of observations that are left out whole, at a cost that does not grow.

Few observations are each mapped from all the others. Of many, a sample of groups is mapped from neighbours
at three densities, so that a wide gap is seen from all its sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..model.covariance import Covariance
from ..model.numeric import channel_nuggets, kernel_of
from ..numerics.arrays import Floats, Ints, smallest, spaced
from ..numerics.cholesky import cholesky_of
from ..numerics.neighbours import compact_groups
from ..numerics.scores import normal_crps
from ..solvers.source import Observations, Series
from .data import FittingData
from .groups import groups_of

#: With no more observations than this, every group is mapped from all the rest.
_DENSE = 800
#: The folds in all, the observations that one scores, and the neighbours that it is mapped from.
_FOLDS = 120
_SCORED = 12
_NEIGHBOURS = 220
#: The share of the neighbours that comes from all the rows, from a quarter and from a sixteenth of them.
_THINNED = ((1, 0.6), (4, 0.25), (16, 0.15))
_FLOOR = 1e-8
#: A residual counts as no more than this many errors when errors are calibrated.
WILDEST = 6.0


@dataclass(frozen=True)
class Fold:
    left_out: Ints
    scored: Ints


@dataclass(frozen=True)
class Misses:
    """Residuals of left-out observations, over the spread of their slice."""

    residual: Floats
    error: Floats  #: scaled in each slice so that the rms z is one
    fold: Ints
    position: Floats
    factor: float  #: what that scaling multiplied the variances by, on average

    @property
    def z(self) -> Floats:
        return self.residual / self.error

    @property
    def crps(self) -> Floats:
        return normal_crps(self.residual, self.error)

    @property
    def log_score(self) -> Floats:
        """Unlike the CRPS, it minds a wrong error as much where the field is quiet as where it is lively."""
        return np.log(self.error) + np.minimum(np.square(self.z), WILDEST**2) / 2

    def gain_over(self, other: "Misses", by_log_score: bool = False) -> tuple[float, float]:
        """By how much the total score is below another's, and the standard error of that between folds."""
        each = other.log_score - self.log_score if by_log_score else other.crps - self.crps
        gains = np.bincount(np.unique(self.fold, return_inverse=True)[1], each)
        return float(gains.sum()), float(gains.std() * np.sqrt(len(gains))) + 1e-300


@dataclass(frozen=True)
class Holdout:
    """The folds of some series, whose rows must be in a random order."""

    folds: list[list[Fold]]
    kind: str

    @classmethod
    def of(cls, data: FittingData, model: Covariance) -> "Holdout":
        kernel = kernel_of(data.frame, model)
        folds = []
        kinds = []
        for series in data.series:
            places = kernel.search_coordinates(series.at.position)
            groups = groups_of(data.frame.space, series.at.position, places)
            kinds.append(groups.kind)
            folds.append(_folds(groups.labels, places, max(_FOLDS // len(data.series), 8)))
        return cls(folds, max(kinds, key=kinds.count))

    def misses(self, data: FittingData, model: Covariance, scales: Sequence[Floats]) -> Misses:
        """Those of a bound model, for data that have been divided by the `scales` of their rows."""
        kernel = kernel_of(data.frame, model)
        parts = []
        factors = []
        first = 0
        for series, folds, scale in zip(data.series, self.folds, scales, strict=True):
            predict = _from_all if len(series) <= _DENSE else from_neighbours
            noise = _noise(data, model, kernel, series)
            residual, variance = predict(kernel.normalised(), data.basis, series, noise, folds)
            rows = np.concatenate([fold.scored for fold in folds])
            fold = first + np.repeat(np.arange(len(folds)), [len(fold.scored) for fold in folds])
            first += len(folds)
            for misfit, values in zip(residual.T, series.values.T, strict=True):
                factor = mean_square(misfit / np.sqrt(variance))
                unit = scale[rows] / (np.std(values * scale) if data.table.counts.size > 1 else 1.0)
                error = np.sqrt(factor * variance)
                parts.append((misfit * unit, error * unit, fold, series.at.position[rows]))
                factors.append(factor / kernel.variance)
        residual, error, fold, position = map(np.concatenate, zip(*parts, strict=True))
        return Misses(residual, error, fold, position, float(np.mean(factors)))


def mean_square(z: Floats) -> float:
    """That of values of which a few may be wild."""
    squares = np.square(z)
    mean = float(squares.mean())
    for _ in range(3):
        mean = float(np.minimum(squares, WILDEST**2 * mean).mean())
    return mean + 1e-300


def surprises(data: FittingData, model: Covariance, others: Series) -> Floats:
    """The standardised misses of a bound model's map of one slice, at some other observations."""
    (series,) = data.series
    kernel = kernel_of(data.frame, model)
    rows = len(series) + np.arange(len(others))
    noise = np.concatenate([_noise(data, model, kernel, one) for one in (series, others)])
    folds = [Fold(rows, row) for row in rows[:, None]]
    residual, variance = from_neighbours(
        kernel.normalised(), data.basis, series.join(others), noise, folds, len(series)
    )
    return residual[:, 0] / np.sqrt(variance * kernel.variance)  # type: ignore[no-any-return]


def trend_evidence(data: FittingData, model: Covariance, smaller: Basis, larger: Basis) -> float:
    """By how much the larger of two means lowers the deviance, with a bound model's shape held."""
    kernel = kernel_of(data.frame, model)
    total = 0.0
    for whole in data.series:
        series = whole.take(np.arange(min(len(whole), _DENSE)))
        noise = _noise(data, model, kernel, series)
        factor = cholesky_of(_matrix(kernel.normalised(), kernel.embed(series.at), noise))
        values = factor.forward(series.values.copy())
        squares = []
        for basis in (smaller, larger):
            terms = factor.forward(basis(series.at).copy())
            left = values - terms @ np.linalg.lstsq(terms, values, rcond=1e-9)[0]
            squares.append(np.square(left).sum(axis=0) + 1e-300)
        total += float(np.sum((len(series) - larger.size) * np.log(squares[0] / squares[1])))
    return total


def _folds(labels: Ints, places: Floats, most: int) -> list[Fold]:
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    if len(labels) <= _DENSE:
        return [Fold(rows, rows) for rows in groups]
    if len(groups) == len(labels):
        # Single observations go several at a time, far enough apart that one hardly informs another.
        sets = [np.sort(rows)[:_SCORED] for rows in compact_groups(places, 8 * _SCORED)]
        return [Fold(sets[i], sets[i]) for i in spaced(np.arange(len(sets)), most)]
    # The rows are in a random order, so this draws groups in proportion to their size.
    groups = sorted(groups, key=lambda rows: int(rows[0]))[: 2 * most]
    random = np.random.default_rng(0)
    folds = []
    for rows in groups:
        # A wide group is scored in parts, each on a sample of its rows.
        size = max(2 * _SCORED, min(len(rows) // 8, 8 * _SCORED))
        folds += [
            Fold(rows, np.sort(rows[part])[: 2 * _SCORED]) for part in compact_groups(places[rows], size)
        ]
    count = int(np.clip(most * _SCORED / np.mean([len(fold.scored) for fold in folds]), most, 2 * most))
    return [folds[i] for i in np.sort(random.permutation(len(folds))[:count])]


def _noise(data: FittingData, model: Covariance, kernel: Kernel, series: Series) -> Floats:
    """Each observation's independent noise, over the variance of the signal."""
    nugget = np.add(*channel_nuggets(data.frame, model, frozenset()))[series.at.channel]
    return (series.shares * nugget + series.noise) / kernel.variance


def _matrix(kernel: Kernel, features: Floats, noise: Floats) -> Floats:
    matrix = kernel.upper(features)
    diagonal = np.einsum("ii->i", matrix)
    diagonal += noise + _FLOOR * diagonal
    return matrix


def _from_all(
    kernel: Kernel, basis: Basis, series: Series, noise: Floats, folds: Sequence[Fold]
) -> tuple[Floats, Floats]:
    """Residuals and their variances, from the diagonal blocks of the precision (Dubrule 1983)."""
    root = cholesky_of(_matrix(kernel, kernel.embed(series.at), noise)).forward(np.eye(len(series)))
    directions, sizes, _ = np.linalg.svd(root @ basis(series.at), full_matrices=False)
    directions = directions[:, sizes > 1e-9 * sizes.max(initial=0.0)]
    root -= directions @ (directions.T @ root)
    weights = root.T @ (root @ series.values)
    if len(folds) == len(series):
        rows = np.concatenate([fold.scored for fold in folds])
        variance = 1 / np.square(root).sum(axis=0).clip(1e-12)
        return (weights * variance[:, None])[rows], variance[rows]
    residuals = []
    variances = []
    for fold in folds:
        own = root[:, fold.scored]
        covariance = np.linalg.inv(own.T @ own + 1e-10 * np.eye(len(fold.scored)))
        residuals.append(covariance @ weights[fold.scored])
        variances.append(np.diag(covariance))
    return np.concatenate(residuals), np.concatenate(variances)


def from_neighbours(
    kernel: Kernel,
    basis: Basis,
    series: Observations,
    noise: Floats,
    folds: Sequence[Fold],
    sound: int = _DENSE,
) -> tuple[Floats, Floats]:
    """The same by simple kriging, about the trend that the first rows give, of which so many are `sound`."""
    features = kernel.embed(series.at)
    terms = basis(series.at)
    some = slice(min(sound, _DENSE))
    factor = cholesky_of(_matrix(kernel, features[some], noise[some]))
    whitened = [factor.forward(columns[some].copy()) for columns in (terms, series.values)]
    values = series.values - terms @ np.linalg.lstsq(whitened[0], whitened[1], rcond=1e-9)[0]
    cartesian = kernel.space.cartesian(series.at.position)
    cartesian = cartesian - cartesian.mean(axis=0)
    metrics = [np.ascontiguousarray((cartesian @ part.metric.transform).T) for part in kernel.correlations]
    norms = [np.square(places).sum(axis=0) for places in metrics]
    residuals = []
    variances = []
    for fold in folds:
        near = [
            _neighbours(places, norm, fold, _NEIGHBOURS // len(metrics))
            for places, norm in zip(metrics, norms, strict=True)
        ]
        given = np.unique(np.concatenate(near))
        rows = np.append(given, fold.scored)
        lower = cholesky_of(_matrix(kernel, features[rows], noise[rows])).panels[0]
        count = len(given)
        z = solve_triangular(lower[:count, :count], values[given], lower=True, check_finite=False)
        residuals.append(values[fold.scored] - lower[count:, :count] @ z)
        variances.append(np.square(np.tril(lower[count:, count:])).sum(axis=1))
    return np.concatenate(residuals), np.concatenate(variances)


def _neighbours(places: Floats, norms: Floats, fold: Fold, count: int) -> Ints:
    """Rows near a fold and not of it. `places` is (direction, row), and `norms` their squares."""
    anchors = fold.scored[:4]
    distance = norms + (norms[anchors, None] - 2 * places[:, anchors].T @ places).min(axis=0)
    distance[fold.left_out] = np.inf
    found = []
    for thinning, share in _THINNED:
        own = distance[: max(len(distance) // thinning, count + 1)]
        nearest = smallest(own, int(share * count))
        found.append(nearest[np.isfinite(own[nearest])])
        distance[found[-1]] = np.inf
    return np.concatenate(found)
