"""Whether a stored fit still belongs to the data that it is found with.

xarray carries a scalar coordinate through arithmetic, selection and `concat`, whatever they do to the values.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..exceptions import ObjmapError, StaleFitWarning, warn
from ..formats.fit import Fit, coordinate_name, fitted_names, load_fit
from ..model import units
from ..numerics.arrays import Floats, Ints

#: The values that a fit keeps, and the fewest of them that can show a change of scale.
_ANCHORS = 32
_FEWEST = 3
#: The most rows whose positions are searched for them.
_ROWS = 2_000_000


def pooled_spread(observed: ObservedVariable, scales: Floats | float) -> float:
    """The standard deviation of the values within their slices, each taken at a scale of one."""
    weights = np.maximum(observed.table.counts - 1, 0)
    return float(f"{np.sqrt(np.sum(weights * observed.spreads / scales) / max(weights.sum(), 1)):.6g}")


def anchors_of(observed: ObservedVariable) -> dict[int, float]:
    """A few values by a hash of their positions, so that they can be found again in any part of the data."""
    keys, rows = _keys(observed)
    chosen = np.argsort(keys)[:_ANCHORS]
    values = _values(observed, rows[chosen])
    return {int(key): float(f"{value:.7g}") for key, value in zip(keys[chosen], values, strict=True)}


def _keys(observed: ObservedVariable) -> tuple[Ints, Ints]:
    """Those of the rows of one slice in memory that share their position with no other."""
    table = observed.table
    if table.counts.size > 1 or table.lazy or observed.count > _ROWS or hasattr(observed.mean.given, "dims"):
        return np.arange(0), np.arange(0)
    rows = observed.rows
    columns = observed.columns[: len(observed.frame.space.axes)]
    points = table.points[rows, : len(columns)] + [column.origin for column in columns]
    hashes = pd.util.hash_pandas_object(pd.DataFrame(points.round(6)), index=False) // 2**16
    alone = ~hashes.duplicated(keep=False).to_numpy() & (table.at.channel[rows] == 0)
    return hashes.to_numpy(dtype=np.int64)[alone], rows[alone]


def _values(observed: ObservedVariable, rows: Ints) -> Floats:
    return np.asarray(observed.table.values[rows, 0]) + observed.offset if len(rows) else np.empty(0)


def assumed_units(observed: ObservedVariable) -> dict[str, str]:
    """The units that were taken from the target, for the mapped axes that have none of their own."""
    columns = zip(observed.frame.space.axes, observed.columns, strict=False)
    return {axis: c.units for axis, c in columns if c.units and observed.axes[c.kind].units is None}


def warn_of_renaming(problem: Problem) -> None:
    """Warn if a variable with no model has the values of one that was fitted, and is now gone."""
    observed = problem.observed
    source = observed.axes.source
    if problem.model is not None or not isinstance(source, xr.Dataset):
        return
    for name in fitted_names(source):
        try:
            fit = None if name in source.variables else load_fit(source, name)
        except ObjmapError:
            continue  # a damaged fit is refused only where it is used
        if fit is not None and _was_fitted_to(observed, fit):
            now = problem.name
            warn(
                f"{now!r} seems to be {name!r} renamed. The stored fit is known by the old name, so a model "
                f"is fitted anew. To keep it, rename {coordinate_name(name)!r} to {coordinate_name(now)!r}.",
                StaleFitWarning,
            )


def _was_fitted_to(observed: ObservedVariable, fit: Fit) -> bool:
    if not fit.anchors:
        return observed.count == fit.count and observed.frame.units == fit.units
    before, after = _anchored(observed, fit.anchors)
    return len(before) >= _FEWEST and np.allclose(before, after, rtol=0, atol=1e-3 * fit.spread)


def _anchored(observed: ObservedVariable, anchors: Mapping[int, float]) -> tuple[Floats, Floats]:
    """Those of a fit's anchors whose positions are still there: their values then, and now."""
    keys, rows = _keys(observed)
    found = np.isin(keys, list(anchors))
    return np.array([anchors[key] for key in keys[found].tolist()]), _values(observed, rows[found])


def check_stored(observed: ObservedVariable, fit: Fit, scales: Floats) -> None:
    """Warn if the data are more than a fit saw, or on another scale."""
    name = observed.frame.variable
    for axis, now in assumed_units(observed).items():
        then = fit.assumed_units.get(axis, now)
        if units.factor(now, then) != 1 and now != then:
            warn(
                f"The {axis} coordinate of {name!r} has no units. It was taken to be in the target's "
                f"{then!r} when the covariance was fitted, but is now taken to be in {now!r}. Set its "
                "'units' attribute."
            )
            return
    if not (fit.count and fit.spread) or (
        observed.mean.given is not fit.mean and hasattr(observed.mean.given, "dims")
    ):
        return
    ratio = _changed_spread(observed, fit, scales)
    if ratio is not None:
        warn(
            f"The spread of {name!r} is {ratio:.3g} times what it was when its "
            "covariance was fitted, so the stored fit no longer agrees with it and the errors will be "
            "wrong. Call fit_covariance again or, if only the units changed, set the 'units' attribute.",
            StaleFitWarning,
        )
    elif fit.anchors is not None and observed.count > fit.count and not hasattr(fit.mean, "dims"):
        warn(
            f"The stored fit of {name!r} was made from {fit.count} observations, but there are now "
            f"{observed.count}. xr.concat and xr.merge keep only the first Dataset's fit. Call "
            "fit_covariance again or, to use that fit on purpose, pass its Dataset as covariance=."
        )


def _changed_spread(observed: ObservedVariable, fit: Fit, scales: Floats) -> float | None:
    """The spread over what it was, if that is more than selecting a part of the data can explain."""
    now = observed.frame.units or fit.units or ""
    then = fit.units or observed.frame.units or ""
    factor = units.factor(now, then) or 1.0
    ratio = pooled_spread(observed, scales) * factor / fit.spread
    # A part of the data may be quieter than the whole by a good deal, but hardly much livelier.
    low, high = (0.6, 1.6) if observed.count == fit.count else (0.03 * (observed.count >= 30), 5.0)
    if not low <= ratio <= high:
        return ratio
    if not fit.anchors:
        return None
    before, after = _anchored(observed, fit.anchors)
    if len(before) < _FEWEST or np.std(before) < 1e-3 * fit.spread:
        return None
    after = after * factor
    ratio = float(np.std(after) / np.std(before))
    # Values that were rescaled keep their pattern exactly, which those that were edited do not.
    rescaled = ratio > 0 and abs(np.corrcoef(before, after)[0, 1]) > 0.9999
    return ratio if rescaled and not 0.8 <= ratio <= 1.25 else None
