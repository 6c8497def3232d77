"""Warn where a variable's metadata declare bounds or a direction that a plain map would ignore."""

import re

import numpy as np

from ..cf.missing import valid_range
from ..cf.variables import dequantified, standard_name
from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..data.rows import measured_values
from ..exceptions import warn
from ..model import units
from ..numerics.arrays import Floats, spaced

#: CF standard names, by pattern, of quantities that cannot be negative, and of those that are shares.
_NOT_NEGATIVE = re.compile(
    r"(precipitation|rainfall|snowfall|snow|runoff|ice)_(amount|flux|rate|thickness|depth)$|_speed$|"
    r"^(mass|mole|number)_concentration_of|^moles_of|wave_significant_height$|duration_of_sunshine"
)
_SHARE = re.compile(r"(area|volume|binary)_(fraction|mask)|relative_humidity$|albedo$")
_NEVER_BOUNDED = re.compile(r"anomaly|tendency|change|difference")
_DIRECTION = re.compile(r"direction|heading|bearing|azimuth|course|orientation")
#: A map overshoots a bound once about this share of the data, and at least so many, are on it.
_PILE = 0.05
_FEWEST = 3
#: With `_PILE` of the data on a bound, it is within this many standard deviations of their mean (Cantelli).
_NEAR = 4.4
#: How near a bound counts as on it, as a share of the data's range.
_ON = 1e-3
_ROWS = 20_000


def warn_of_declared_limits(problem: Problem, bounds: bool = True) -> None:
    """Directions are always checked, and `bounds` where a map is made."""
    if problem.transform is not None:
        return
    for channel in problem.wanted_channels:
        observed = problem.members[channel]
        if observed.name == problem.name or len(problem.members) > 1:
            _check_direction(observed)
            if bounds:
                _check_bounds(observed)


def _sample(observed: ObservedVariable) -> Floats:
    """Some of the values that are mapped, as they came."""
    table = observed.table
    rows = np.sort(spaced(observed.rows, _ROWS))
    columns = spaced(np.arange(table.values.shape[1]), max(50 * _ROWS // len(rows), 1))
    values = table.cells(table.values, rows, columns)
    if hasattr(observed.mean.given, "dims"):
        values = np.where(np.isnan(values), np.nan, measured_values(observed)[np.ix_(rows, columns)])
    return values[np.isfinite(values)] + observed.offset


def _check_direction(observed: ObservedVariable) -> None:
    attrs = observed.attrs
    unit = str(attrs.get("units") or "").lower()
    label = (standard_name(attrs) or str(attrs.get("long_name", ""))).lower()
    is_angle = not unit or re.match(r"deg(ree)?s?($|[ _]?t)|rad|°$", unit)
    is_true = re.fullmatch(r"deg(ree)?s?[ _]?t(rue)?", unit)
    if not is_true and (not is_angle or not _DIRECTION.search(label) or "spread" in label):
        return
    if np.ptp(_sample(observed)) > (np.pi if unit.startswith("rad") else 180.0):
        warn(
            f"{observed.name!r} is a direction, but is mapped as a plain number, so that the mean of 359 and "
            f"1 degrees is 180. Map om.Field({observed.name!r}, transform='direction')."
        )


def _declared_bounds(observed: ObservedVariable) -> tuple[float, float]:
    low, high = valid_range(dequantified(observed.axes.variables[observed.name])[0])
    name = standard_name(observed.attrs)
    if " " in name or _NEVER_BOUNDED.search(name):
        return low, high
    if _SHARE.search(name):
        whole = units.factor("1", observed.attrs.get("units") or "1") or np.inf
        return max(low, 0.0), min(high, whole)
    return (max(low, 0.0) if _NOT_NEGATIVE.search(name) else low), high


def _check_bounds(observed: ObservedVariable) -> None:
    bounds = _declared_bounds(observed)
    if not np.isfinite(bounds).any():
        return
    # Most declared ranges are far wider than the data, which shows without reading those again.
    far = min(abs(bound - observed.offset) for bound in bounds) > _NEAR * np.sqrt(observed.spreads.max())
    if far and observed.table.lazy:
        return
    values = _sample(observed)
    span = float(np.ptp(values))
    count = max(np.count_nonzero(np.abs(values - bound) <= _ON * span) for bound in bounds)
    if span and count >= max(_PILE * len(values), _FEWEST):
        given = ", ".join(f"{bound:.5g}" if np.isfinite(bound) else "None" for bound in bounds)
        warn(
            f"{count / len(values):.0%} of the values of {observed.name!r} are on a bound that its metadata "
            f"declare, and a plain map will pass it. Map om.Field({observed.name!r}, bounds=({given}))."
        )
