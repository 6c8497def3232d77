"""Scoring a model on groups of observations that are left out whole, at a cost that does not grow.

Few observations are each mapped from all the others. Of many, a sample of groups is mapped from neighbours
at three densities, so that a wide gap is seen from all its sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..model.covariance import Covariance
from ..model.frame import Frame
from ..model.numeric import channel_nuggets, kernel_of
from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import cholesky_of
from ..numerics.scores import normal_crps
from ..solvers.source import Observations, Series
from .data import FittingData
from .folds import DENSE, Fold, Neighbours, folds_of
from .gradient import Map
from .groups import groups_by_channel

#: The observations from which the trend is found, where folds are mapped from their neighbours.
_FOR_TREND = 640
_FOLDS = 120
_FLOOR = 1e-8
#: A residual counts as no more than this many errors when errors are calibrated.
WILDEST = 6.0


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

    neighbours: list[Neighbours]
    kind: str
    has_sites: bool  #: whether rows with given errors stand for values on a bound, and so are not scored

    @classmethod
    def of(cls, data: FittingData, model: Covariance, has_sites: bool = False) -> "Holdout":
        kernel = kernel_of(data.frame, model)
        neighbours = []
        kinds = []
        for series in data.series:
            places = kernel.search_coordinates(series.at.position)
            groups = groups_by_channel(data.frame.space, series.at, places)
            kinds.append(groups.kind)
            folds = folds_of(groups.labels, places, max(_FOLDS // len(data.series), 8))
            neighbours.append(Neighbours(data.frame.space, series.at.position, folds))
        return cls(neighbours, max(kinds, key=kinds.count), has_sites)

    def misses(
        self, data: FittingData, model: Covariance, scales: Sequence[Floats], each: Map = map
    ) -> Misses:
        """Those of a bound model, for data that have been divided by the `scales` of their rows."""
        kernel = kernel_of(data.frame, model)
        parts = []
        factors = []
        first = 0
        unit_kernel = kernel.normalised()
        for series, neighbours, scale in zip(data.series, self.neighbours, scales, strict=True):
            folds = neighbours.folds
            noise = _noise(data, model, kernel, series)
            if len(series) <= DENSE:
                residual, variance = _from_all(unit_kernel, data.basis, series, noise, folds)
            else:
                residual, variance = _from_neighbours(
                    unit_kernel, data.basis, series, noise, neighbours, each
                )
            rows = np.concatenate([fold.scored for fold in folds])
            fold = first + np.repeat(np.arange(len(folds)), [len(fold.scored) for fold in folds])
            first += len(folds)
            measured = series.noise[rows] == 0
            if self.has_sites and measured.sum() > 2:
                residual, variance, rows, fold = (one[measured] for one in (residual, variance, rows, fold))
            for misfit, values in zip(residual.T, series.values.T, strict=True):
                factor = mean_square(misfit / np.sqrt(variance))
                unit = scale[rows] / _spreads(data, series, values * scale)[rows]
                error = np.sqrt(factor * variance)
                parts.append((misfit * unit, error * unit, fold, series.at.position[rows]))
                factors.append(factor / kernel.variance)
        residual, error, fold, position = map(np.concatenate, zip(*parts, strict=True))
        return Misses(residual, error, fold, position, float(np.mean(factors)))


def is_direct(frame: Frame) -> bool:
    """Whether one field is observed as it is."""
    return len(frame.fields) == len(frame.observed) == 1 and frame.channels.observed[0].multiple is not None


def _spreads(data: FittingData, series: Series, values: Floats) -> Floats:
    """What each row's miss is divided by, so that slices and channels count alike."""
    spreads = np.ones(len(series))
    if data.table.counts.size > 1 or not is_direct(data.frame):
        for channel in np.unique(series.at.channel):
            own = series.at.channel == channel
            spreads[own] = np.std(values[own]) or 1.0
    return spreads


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
    joined = series.join(others)
    neighbours = Neighbours(data.frame.space, joined.at.position, [Fold(rows, row) for row in rows[:, None]])
    residual, variance = _from_neighbours(
        kernel.normalised(), data.basis, joined, noise, neighbours, sound=len(series)
    )
    return residual[:, 0] / np.sqrt(variance * kernel.variance)  # type: ignore[no-any-return]


def trend_evidence(data: FittingData, model: Covariance, smaller: Basis, larger: Basis) -> float:
    """By how much the larger of two means lowers the deviance, with a bound model's shape held."""
    kernel = kernel_of(data.frame, model)
    total = 0.0
    for whole in data.series:
        series = whole.take(np.arange(min(len(whole), _FOR_TREND)))
        noise = _noise(data, model, kernel, series)
        factor = cholesky_of(_with_noise(kernel.normalised().upper(kernel.embed(series.at)), noise))
        values = factor.forward(series.values.copy())
        squares = []
        for basis in (smaller, larger):
            terms = factor.forward(basis(series.at).copy())
            left = values - terms @ np.linalg.lstsq(terms, values, rcond=1e-9)[0]
            squares.append(np.square(left).sum(axis=0) + 1e-300)
        total += float(np.sum((len(series) - larger.size) * np.log(squares[0] / squares[1])))
    return total


def _noise(data: FittingData, model: Covariance, kernel: Kernel, series: Series) -> Floats:
    """Each observation's independent noise, over the variance of the signal."""
    nugget = np.add(*channel_nuggets(data.frame, model, frozenset()))[series.at.channel]
    return (series.shares * nugget + series.noise) / kernel.variance


def _with_noise(upper: Floats, noise: Floats) -> Floats:
    diagonal = np.einsum("ii->i", upper)
    diagonal += noise + _FLOOR * diagonal
    return upper


def _from_all(
    kernel: Kernel, basis: Basis, series: Series, noise: Floats, folds: Sequence[Fold]
) -> tuple[Floats, Floats]:
    """Residuals and their variances, from the diagonal blocks of the precision (Dubrule 1983)."""
    matrix = _with_noise(kernel.upper(kernel.embed(series.at)), noise)
    least = 1 / matrix.diagonal()  # each row's precision, with a known mean and no others
    root = cholesky_of(matrix).forward(np.eye(len(series)))
    directions, sizes, _ = np.linalg.svd(root @ basis(series.at), full_matrices=False)
    directions = directions[:, sizes > 1e-9 * sizes.max(initial=0.0)]
    root -= directions @ (directions.T @ root)
    weights = root.T @ (root @ series.values)
    if len(folds) == len(series):
        rows = np.concatenate([fold.scored for fold in folds])
        variance = 1 / np.square(root).sum(axis=0).clip(1e-12 * least)
        return (weights * variance[:, None])[rows], variance[rows]
    residuals = []
    variances = []
    for fold in folds:
        own = root[:, fold.scored]
        covariance = np.linalg.inv(own.T @ own + np.diag(1e-10 * least[fold.scored]))
        residuals.append(covariance @ weights[fold.scored])
        variances.append(np.diag(covariance))
    return np.concatenate(residuals), np.concatenate(variances)


def _from_neighbours(
    kernel: Kernel,
    basis: Basis,
    series: Observations,
    noise: Floats,
    neighbours: Neighbours,
    each: Map = map,
    sound: int = _FOR_TREND,
) -> tuple[Floats, Floats]:
    """The same by simple kriging, about the trend that the first rows give, of which so many are `sound`."""
    features = kernel.embed(series.at)
    upper = kernel.matrices(features)
    terms = basis(series.at)
    some = np.arange(min(sound, _FOR_TREND))
    factor = cholesky_of(_with_noise(upper(some), noise[some]))
    whitened = [factor.forward(columns[some]) for columns in (terms, series.values)]
    values = series.values - terms @ np.linalg.lstsq(whitened[0], whitened[1], rcond=1e-9)[0]

    def predict(fold: Fold, given: Ints) -> tuple[Floats, Floats]:
        rows = np.append(given, fold.scored)
        factor = cholesky_of(_with_noise(upper(rows), noise[rows]))
        count = len(given)
        root = np.tril(factor.panels[0][count:, count:])
        return root @ factor.forward(values[rows])[count:], np.square(root).sum(axis=1)

    residuals, variances = zip(*each(predict, neighbours.folds, neighbours.under(kernel)), strict=True)
    return np.concatenate(residuals), np.concatenate(variances)
