"""The empirical variogram: covariance and semivariance in bins of lag, and the least-squares fit to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import cKDTree

from ..exceptions import ObjmapError
from ..kernels.basis import Basis
from ..model.covariance import Covariance, components, length_axes, parameters_of
from ..model.frame import Frame, length_keys
from ..model.noise import nugget_of
from ..model.numeric import kernel_of
from ..numerics.arrays import Bools, Floats, Ints, shuffled
from ..numerics.geometry import EARTH_RADIUS_KM, HORIZONTAL, Space, wrap
from ..numerics.neighbours import canonical_order
from ..solvers.source import Series
from .data import FittingData, trend_residuals
from .fisher_scoring import Minimum
from .parameters import FreeParameters
from .result import FitResult

#: With no more observations than this, every pair is taken.
ALL_PAIRS = 3000
_NEIGHBOURS = 24
BINS = 15


def sample_pairs(places: Floats, ties: Floats, most: int = ALL_PAIRS) -> tuple[Ints, Ints]:
    """Indices of at most about ``most**2 / 2`` pairs.

    The sample has every pair among some of the points, which covers the long lags, and the nearest
    neighbours in ever larger shares of them, which cover the short ones.
    """
    count = len(places)
    if count <= most:
        first, second = np.triu_indices(count, 1)
        return first, second
    order = canonical_order(places, ties)[shuffled(count)]
    base = 2 * most // 3
    found = [np.array(np.triu_indices(base, 1))]
    size = count
    anchors = min(count, most**2 // 300)
    while size > base:
        own = np.arange(max(size - anchors, size // 4, base), size)
        near = cKDTree(places[order[:size]], balanced_tree=False).query(
            places[order[own]], k=min(2 * _NEIGHBOURS, size)
        )[1]
        both = np.array([np.repeat(own, near.shape[1]), near.ravel()])
        found.append(both[:, both[1] < both[0]])
        size //= 4
    first, second = order[np.hstack(found)]
    return first, second


@dataclass(frozen=True)
class Pairs:
    """Pairs of residuals about the mean. Slices with the same points are averaged, and count as many."""

    lags: Mapping[str, Floats]  #: along "horizontal", or "x" and "y", and the other axes
    product: Floats
    half_square: Floats
    weight: Floats
    variance: float

    @classmethod
    def of(cls, frame: Frame, basis: Basis, series: Sequence[Series], keys: Sequence[str]) -> "Pairs":
        columns = []
        squares = 0.0
        count = 0
        for one in series:
            values = trend_residuals(basis, one)
            cartesian = frame.space.cartesian(one.at.position)
            spans = np.ptp(cartesian, axis=0)
            flat = np.isin(frame.space.directions, (*HORIZONTAL, "horizontal"))
            spans[flat] = spans[flat].max(initial=0.0)
            most = max(int(ALL_PAIRS / np.sqrt(len(series) * max(values.shape[1] / 16, 1))), 100)
            i, j = sample_pairs(cartesian / np.where(spans > 0, spans, 1.0), values[:, 0], most)
            product = sum(column[i] * column[j] for column in values.T) / values.shape[1]
            own = np.square(values).mean(axis=1)
            half = (
                np.square(values[i, 0] - values[j, 0]) / 2
                if values.shape[1] == 1
                else (own[i] + own[j]) / 2 - product
            )
            lags = [_lag(frame.space, one.at.position, cartesian[:, flat], key, i, j) for key in keys]
            columns.append([product, half, np.full(len(i), float(values.shape[1])), *lags])
            squares = squares + np.square(values).sum()
            count = count + values.size
        product, half, weight, *lags = map(np.concatenate, zip(*columns, strict=True))
        return cls(dict(zip(keys, lags, strict=True)), product, half, weight, squares / count)

    def near(self, windows: Mapping[str, float]) -> Bools:
        """The pairs that are within these lags."""
        return np.all(  # type: ignore[no-any-return]
            [np.ones(len(self.weight), bool), *(self.lags[k] <= w for k, w in windows.items())], axis=0
        )

    def averages(self, cell: Ints, size: int, *columns: Floats) -> tuple[Floats, ...]:
        """The count in each cell, and then the mean of each column. Pairs in cell -1 are left out."""
        count = np.bincount(cell + 1, self.weight, size + 1)[1:].astype(float)
        totals = (np.bincount(cell + 1, self.weight * column, size + 1)[1:] for column in columns)
        return count, *(total / np.where(count > 0, count, np.nan) for total in totals)

    def edges(self, key: str, near: Bools, beyond: float = 2.0) -> Floats:
        """Even bins out to `beyond` times the lag at which the covariance fades, or to half the longest."""
        lag = self.lags[key]
        apart = lag[near & (lag > 0)]
        if not apart.size:
            raise ObjmapError(
                f"No two observations lie apart along {key!r} and near each other along the other axes."
            )
        trial = np.geomspace(np.quantile(apart, min(50 / apart.size, 0.5)), apart.max(), 40)
        cell = np.where(near & (lag > 0), np.searchsorted(trial, lag).clip(max=39), -1)
        count, covariance = self.averages(cell, 40, self.product)
        sure = (count >= 30) & np.isfinite(covariance)
        faded = sure & (covariance < 0.1 * np.fmax.accumulate(np.where(sure, covariance, 0.0)))
        last = min(beyond * trial[np.argmax(faded)] if faded.any() else np.inf, apart.max() / 2)
        return np.linspace(0.0, max(last, min(6 * trial[0], apart.max())), BINS + 1)


def _lag(space: Space, points: Floats, horizontal: Floats, key: str, i: Ints, j: Ints) -> Floats:
    if key == "horizontal":
        return np.sqrt(sum(np.square(column[i] - column[j]) for column in horizontal.T))  # type: ignore[no-any-return]
    column = points[:, space.axes.index(key)]
    if not space.sphere or key not in HORIZONTAL:
        return np.abs(column[i] - column[j])
    latitude = (points[i, 1] + points[j, 1]) / 2 if len(space.horizontal) == 2 else space.latitude
    shrink = np.cos(np.radians(latitude)) if key == "x" else 1.0
    return np.radians(np.abs(wrap(column[i] - column[j]))) * shrink * EARTH_RADIUS_KM


def lag_keys(space: Space, split: bool) -> list[str]:
    """The directions of lag: the horizontal as one, unless it is `split` into x and y."""
    return list(space.axes) if split else length_keys(space)


def default_windows(found: Pairs, along: str) -> dict[str, float]:
    """How near a pair must be along the other axes to count as lying along one, if no model says."""
    return {key: float(lag.max(initial=0.0)) / 20 for key, lag in found.lags.items() if key != along}


def cells_of(lag: Floats, edges: Floats) -> Ints:
    """The bin of each lag, closed on the right, or -1."""
    cell = np.searchsorted(edges, lag, side="left") - 1
    return np.where(cell < len(edges) - 1, cell, -1)


def fit_binned(data: FittingData, models: Sequence[Covariance]) -> FitResult:
    """Fit the signal to the bins, weighted by count. The noise is what is left of the data's variance."""
    frame = data.frame
    if not frame.pointwise or any(
        one.fields or one.follow for one in map(parameters_of, components(models[0]))
    ):
        raise ObjmapError(
            "Bins of lag describe one variable with independent noise and a covariance that is the same "
            "everywhere. Use method='likelihood'."
        )
    if any(
        key.name in ("angle", "aspect", "velocity")
        for part in components(models[0])
        for key in parameters_of(part).numbers
    ):
        raise ObjmapError(
            "Bins of lag have no direction, so they cannot serve an angle, aspect or velocity. Use "
            "method='likelihood'."
        )
    keys = lag_keys(frame.space, any({"x", "y"} & set(length_axes(part)) for part in components(models[0])))
    found = Pairs.of(frame, data.basis, data.series, keys)
    cell = np.zeros(len(found.weight), dtype=np.intp)
    size = 1
    for key in keys:
        edges = found.edges(key, found.near(default_windows(found, key)), 1.0)[:: 1 if len(keys) < 3 else 3]
        own = np.where(found.lags[key] == 0, 0, cells_of(found.lags[key], edges) + 1)
        cell = np.where((cell < 0) | ((own == 0) & (found.lags[key] > 0)), -1, cell * len(edges) + own)
        size *= len(edges)
    count, covariance, *lags = found.averages(
        np.where(cell == 0, -1, cell), size, found.product, *found.lags.values()
    )
    filled = count > 0
    # Lags are points on a plane, with the horizontal distance along its first axis.
    plane = frame.for_lags()
    points = np.zeros((int(filled.sum()), len(frame.space.axes)))
    for key, lag in zip(keys, lags, strict=True):
        points[:, frame.space.axes.index(frame.spanned(key)[0])] = lag[filled]
    errors = float(np.mean(np.concatenate([one.noise for one in data.series])))
    bins = _Bins(
        plane, points, covariance[filled], np.sqrt(count[filled] / count.sum()), found.variance, errors
    )
    fits = [bins.fit(data, model) for model in models]
    choice = int(np.argmin([misfit for misfit, _, _ in fits]))
    misfit, parameters, x = fits[choice]
    silent = misfit > 0.8 * float(np.sum(np.square(bins.weights * bins.covariance / bins.variance)))
    return FitResult(parameters, Minimum(x, misfit, np.zeros_like(x)), silent, choice)


@dataclass(frozen=True)
class _Bins:
    frame: Frame
    points: Floats
    covariance: Floats
    weights: Floats
    variance: float  #: of the data
    errors: float  #: the mean of the given error variances

    def fit(self, data: FittingData, model: Covariance) -> tuple[float, FreeParameters, Floats]:
        parameters = FreeParameters.of(data.frame, model, data.extents, self.variance, profile=False)
        every = list(components(model))
        noise = np.array([every[parameter.part].is_noise for parameter in parameters.free], dtype=bool)
        if len(self.points) < (~noise).sum():
            raise ObjmapError(
                "The data can't determine a covariance: too few bins hold pairs. Use method='likelihood'."
            )
        x, low, high = (parameters.vector(field) for field in ("start", "low", "high"))

        def misfit(signal: Floats) -> Floats:
            x[~noise] = signal
            kernel = kernel_of(self.frame, parameters.at(x))
            curve = kernel(kernel.embed(self.points), kernel.embed(np.zeros((1, self.points.shape[1]))))[:, 0]
            return self.weights * (curve - self.covariance) / self.variance

        lengths = np.array([parameter.key.name == "length" for parameter in parameters.free], dtype=bool)
        best = x[~noise]
        if best.size:
            starts = [
                (x + shift * lengths).clip(low + 1e-3, high - 1e-3)[~noise] for shift in (-1.5, 0.0, 1.5)
            ]
            best = min(
                (least_squares(misfit, s, bounds=(low[~noise], high[~noise])) for s in starts),
                key=lambda r: r.cost,
            ).x
        cost = float(np.sum(np.square(misfit(best))))
        x[noise] = -np.inf
        signal = kernel_of(self.frame, parameters.at(x)).variance
        left = self.variance - signal * (1 + nugget_of(parameters.at(x), signal)[0]) - self.errors
        # Bins cannot resolve less noise than this, and a smooth family with none would ring.
        x[noise] = np.log(max(left / self.variance, 1e-3) / max(noise.sum(), 1))
        return cost, parameters, x
