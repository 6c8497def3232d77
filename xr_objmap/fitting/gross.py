"""Gross values, found with no model, so that they cannot bend the model that would find them."""

import numpy as np
from scipy.spatial import cKDTree

from ..numerics.arrays import Bools, Floats
from ..solvers.robust import outliers_from_trend
from ..solvers.source import Series
from .data import FittingData

#: A gross value is this many spreads from its neighbours. Real tails seldom reach it.
_FROM_NEIGHBOURS = 8.0
#: Or this many from the trend, which finds a whole cast or pass that is wrong.
_FROM_TREND = 15.0
_NEAR = 8
_AROUND = 24


def gross_values(data: FittingData, series: Series) -> Bools:
    """The cells of a series that are far from the median of their neighbours, by local and overall spread."""
    gross = np.zeros(series.values.shape, dtype=bool)
    for channel in np.unique(series.at.channel):
        rows = np.flatnonzero(series.at.channel == channel)
        if len(rows) <= max(_AROUND, 5 * data.basis.size):
            continue
        own = series.take(rows)
        places = _places(data, own)
        near = cKDTree(places, balanced_tree=False).query(places, k=_AROUND + 1)[1]
        terms = data.basis(own.at)
        for column, values in enumerate(own.values.T):
            gross[rows, column] = _gross(values, terms, near, own.noise)
    return gross


def _gross(values: Floats, terms: Floats, near: np.ndarray, errors: Floats) -> Bools:
    far = outliers_from_trend(terms, values, _FROM_TREND)
    anomaly = values - terms @ np.linalg.lstsq(terms[~far], values[~far], rcond=1e-9)[0]
    misfit = np.abs(anomaly - np.median(anomaly[near[:, : _NEAR + 1]], axis=1))
    overall = np.quantile(misfit, 0.9) / 1.645
    local = np.quantile(misfit[near], 0.8, axis=1) / 1.282
    spread = np.maximum(overall, local)
    apart = misfit > _FROM_NEIGHBOURS * spread
    # If many values are far from the trend, as in a plume or a shower, they are no fault.
    wild = far & (np.mean(far) < 0.02) & (np.abs(anomaly) > _FROM_TREND * np.sqrt(errors))
    return (apart & (misfit > _FROM_NEIGHBOURS * np.sqrt(errors)) & (overall > 0)) | wild  # type: ignore[no-any-return]


def _places(data: FittingData, series: Series) -> Floats:
    """Positions in units of a typical separation along each axis, and then any direction of measurement."""
    space = data.frame.space
    units = [data.extents[axis].middle or 1.0 for axis in space.directions]
    places = space.cartesian(series.at.position) / units
    if not series.at.direction.any():
        return places
    angle = np.radians(series.at.direction)
    return np.column_stack([places, np.cos(angle), np.sin(angle)])
