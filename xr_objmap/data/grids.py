"""Targets built from a few numbers."""

import re
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.attributes import AXIS_ATTRIBUTES, Attributes, axis_attributes
from ..cf.coordinates import read_coordinate
from ..cf.detection import axis_candidates
from ..cf.times import holds_dates, parse_dates
from ..exceptions import ObjmapError
from ..model import units
from ..model.amount import Amount, Parameter, in_one_unit, is_quantity, units_of
from ..numerics import limits
from ..numerics.geometry import EARTH_RADIUS_KM, HORIZONTAL, KM_PER_DEGREE, Space

_ORDER = (None, "time", "z", "lat", "y", "lon", "x")


def grid(**axes: Any) -> xr.Dataset:
    """A CF-labelled target, with its dimensions in the order time, depth, y, x.

    Parameters
    ----------
    **axes
        For each axis, such as ``lon``, ``lat``, ``x``, ``y``, ``depth``, ``pres`` or ``time``: a tuple
        ``(start, stop, step)`` with the stop included, a list or array of values, or one value. Times may
        be strings, and their step a calendar one such as ``"MS"``. Numbers may carry units: ``"5 km"``.

    Examples
    --------
    >>> dict(grid(lon=(-60, -50, 0.5), lat=(30, 40, 1), time=("2010-01", "2010-12", "MS")).sizes)
    {'time': 12, 'lat': 11, 'lon': 21}
    """
    if not axes:
        raise ObjmapError("om.grid needs at least one axis, as in om.grid(lon=(0, 10, 1), lat=(40, 50, 1)).")
    kinds = {name: _kind(name) for name in axes}
    ordered = sorted(axes, key=lambda name: _ORDER.index(kinds[name]))
    return xr.Dataset(coords={name: _axis(name, kinds[name], axes[name]) for name in ordered})


def track(*waypoints: tuple[float, float], spacing: Parameter, **axes: Any) -> xr.Dataset:
    """Points along the great circles through some ``(lon, lat)`` pairs, on a dimension ``distance`` in km.

    The points are `spacing` apart, but for the last, which is the end of the track. Other axes, such as
    ``depth`` or ``time``, are given as to `grid`.

    Examples
    --------
    >>> track((0, 0), (0, 2), spacing="100 km").distance.values.round(1)
    array([  0. , 100. , 200. , 222.4])
    """
    step = Amount.of(spacing, "spacing")
    if step.units is None or step.value <= 0:
        raise ObjmapError(f"spacing= must be a positive length with units, such as '10 km', not {spacing!r}.")
    if len(waypoints) < 2 or any(np.shape(point) != (2,) for point in waypoints):
        raise ObjmapError("om.track needs two or more (lon, lat) pairs.")
    corners = np.array(waypoints, dtype=float)
    if not np.isfinite(corners).all() or np.abs(corners[:, 1]).max() > 90:
        raise ObjmapError(
            f"Waypoints are (lon, lat), with a latitude within 90 degrees, but they are {waypoints}."
        )
    up = Space(HORIZONTAL, sphere=True).cartesian(corners) / EARTH_RADIUS_KM
    arcs = np.array([np.arctan2(np.linalg.norm(np.cross(a, b)), a @ b) for a, b in pairwise(up)])
    if arcs.min() < 1e-12 or arcs.max() > np.pi - 1e-9:
        raise ObjmapError(
            "Successive waypoints must be neither the same nor opposite each other on the globe."
        )
    ends = np.append(0.0, np.cumsum(arcs))
    total = ends[-1] * EARTH_RADIUS_KM
    km = step.to("km", "spacing", "a track")
    limits.AXIS.check(total / km, f"spacing={spacing!r}")
    distance = np.append(np.arange(0.0, total - 1e-6 * km, km), total)
    leg = (np.searchsorted(ends, distance / EARTH_RADIUS_KM, side="right") - 1).clip(max=len(arcs) - 1)
    along = distance / EARTH_RADIUS_KM - ends[leg]
    x, y, z = np.sin(arcs[leg] - along) * up[leg].T + np.sin(along) * up[leg + 1].T
    lon = np.unwrap(np.degrees(np.arctan2(y, x)), period=360)
    coords = {
        "distance": ("distance", distance, {"long_name": "distance along the track", "units": "km"}),
        "lon": ("distance", lon + 360 * np.round((corners[0, 0] - lon[0]) / 360), AXIS_ATTRIBUTES["lon"]),
        "lat": ("distance", np.degrees(np.arctan2(z, np.hypot(x, y))), AXIS_ATTRIBUTES["lat"]),
    }
    return (grid(**axes) if axes else xr.Dataset()).assign_coords(coords)


def _kind(name: str) -> str | None:
    found = axis_candidates({name: xr.Variable((), 0.0)}, [name])
    return next((kind for kind, names in found.items() if names), None)


def _axis(name: str, kind: str | None, given: Any) -> xr.Variable:
    attrs: Attributes = {}
    if isinstance(given, xr.DataArray):
        attrs = {k: v for k, v in given.attrs.items() if k != "bounds"}
        given = given.data
    values, unit = _span(name, kind, given) if isinstance(given, tuple) else _values(name, kind, given)
    if values.ndim > 1 or not values.size or pd.isna(values).any():
        raise ObjmapError(f"{name}= must be one value or a flat list of them, with none missing.")
    variable = xr.Variable((name,) * values.ndim, values, attrs | ({"units": unit} if unit else {}))
    variable.attrs = axis_attributes(name, kind, variable) | variable.attrs
    if kind in ("lon", "lat"):
        read_coordinate(kind, name, variable, screened=False)
    return variable


def _values(name: str, kind: str | None, given: Any) -> tuple[Any, str | None]:
    if is_quantity(given):
        return np.asarray(given.magnitude), units_of(given)
    values = np.asarray(given)
    is_text = values.dtype.kind in "OU" and values.size and not hasattr(values.flat[0], "calendar")
    if kind is None or not is_text:
        return values, None
    if kind == "time" and not any(_is_duration(value) for value in values.flat):
        dates = parse_dates(name, pd.Series([str(value) for value in values.flat], dtype=object))
        return pd.DatetimeIndex(dates).tz_convert(None).to_numpy().reshape(values.shape), None
    numbers, unit = in_one_unit(values.ravel().tolist(), name)
    return np.reshape(numbers, values.shape), unit


def _is_duration(value: Any) -> bool:
    return is_quantity(value) or (isinstance(value, str) and " " in value and value.split()[-1].islower())


def _span(name: str, kind: str | None, given: tuple[Any, ...]) -> tuple[Any, str | None]:
    if len(given) != 3:
        raise ObjmapError(f"A tuple is (start, stop, step), but {name}={given!r}. Give values as a list.")
    if kind == "time":
        ends = np.stack(
            [_values(name, kind, end.data if hasattr(end, "dims") else end)[0] for end in given[:2]]
        )
        if holds_dates(xr.Variable("end", ends)):
            return _dates(name, ends, given[2]), None
    (start, stop, step), unit = _in_one_unit(name, kind, given)
    steps = abs((stop - start) / step) if step else 0.0
    limits.AXIS.check(steps, f"{name}={given!r}")
    if (steps < 1 - 1e-9 and start != stop) or (step < 0 and stop > start) or not step:
        raise ObjmapError(
            f"In {name}={given!r} the step is longer than the span or does not lead to the stop. A tuple is "
            "(start, stop, step); give values as a list."
        )
    if kind == "lon" and stop < start and step > 0:
        raise ObjmapError(f"{name}={given!r} runs backwards. To cross the dateline, stop at {stop + 360:g}.")
    values = start + np.copysign(step, stop - start) * np.arange(int(steps + 1e-9) + 1)
    whole = kind is None and all(isinstance(value, int) for value in given)
    return values.astype(int) if whole else values.round(12 - int(np.floor(np.log10(abs(step))))), unit


def _in_one_unit(name: str, kind: str | None, given: tuple[Any, ...]) -> tuple[list[float], str | None]:
    """A longitude's or latitude's numbers are in degrees, whatever angle each was given in."""
    amounts = [Amount.of(value, name) for value in given]
    if kind not in ("lon", "lat") or not any(amount.units for amount in amounts):
        return in_one_unit(amounts, name)
    for amount in amounts:
        if units.measures(amount.units, "m"):
            degrees = amount.to("km", name, "a length") / KM_PER_DEGREE
            raise ObjmapError(
                f"{name}={given!r} has a length, but its ends and its step must be in degrees. {amount!r} is "
                f"{degrees:.3g} degrees of latitude; of longitude, that over the cosine of the latitude."
            )
    return [amount.to("degree", name, "an angle") for amount in amounts], None


def _frequency(name: str, step: Any) -> Any:
    """A step between dates as a pandas offset."""
    calendar_step = re.fullmatch(r"(\d*)(?:\.0*)? ?(month|year|yr)s?", str(step).strip(), re.IGNORECASE)
    if isinstance(step, str) and calendar_step:
        count = int(calendar_step[1] or 1)
        return pd.DateOffset(months=count * (1 if calendar_step[2].lower() == "month" else 12))
    if isinstance(step, str) and " " not in step.strip():
        with suppress(ValueError):
            return pd.tseries.frequencies.to_offset(step)
    amount = Amount.of(step, f"the step of {name}")
    if amount.units is None or amount.value <= 0:
        raise ObjmapError(
            f"The step of {name}= must be positive with units, as in '1 day', or a calendar step such as "
            "'MS'."
        )
    return pd.offsets.Milli(round(amount.to("ms", f"The step of {name}", "a time")))


def _dates(name: str, ends: Any, step: Any) -> Any:
    frequency = step if isinstance(step, pd.DateOffset) else _frequency(name, step)
    is_cftime = hasattr(ends[0], "calendar")
    start, stop = ends if is_cftime else map(pd.Timestamp, ends)
    if start != stop:
        _check_steps(name, step, frequency, (stop - start).total_seconds())
    relative = getattr(frequency, "kwds", {})
    if relative and relative.keys() <= {"months", "years"}:
        months = frequency.n * (relative.get("months", 0) + 12 * relative.get("years", 0))
        count = (12 * (stop.year - start.year) + stop.month - start.month) // max(months, 1) + 1
        dates = [_months_later(start, index * months) for index in range(count)]
        dates = [date for date in dates if date <= stop]
        values = pd.Index(dates, dtype=object) if is_cftime else pd.DatetimeIndex(dates)
    elif is_cftime:
        values = xr.date_range(start, stop, freq=frequency.freqstr, calendar=start.calendar, use_cftime=True)
    else:
        values = pd.date_range(start, stop, freq=frequency)
    if len(values) < 1 + (start != stop):
        raise ObjmapError(
            f"In {name}= the step {step!r} is longer than the span from {ends[0]} to {ends[1]}."
        )
    return values.to_numpy()


def _check_steps(name: str, step: Any, frequency: Any, seconds: float) -> None:
    """Refuse a step that does not advance, or that is too short for a span of so many `seconds`."""
    try:
        first = pd.Timestamp("2001-01-01") + frequency
        length = ((first + frequency) - first).value / 1e9
    except (OverflowError, ValueError):
        raise ObjmapError(f"In {name}= the step {step!r} is longer than any span of dates.") from None
    if not length:
        raise ObjmapError(f"The step of {name}= must be a millisecond or more, but is {step!r}.")
    limits.AXIS.check(abs(seconds / length), f"{name}= in steps of {step!r}")


def _months_later(start: Any, months: int) -> Any:
    """The same day of a later month, or its last. Each is counted from the start, so none drifts."""
    years, month = divmod(start.month - 1 + months, 12)
    first = start.replace(year=start.year + years, month=month + 1, day=1)
    days = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
    return first.replace(day=min(start.day, days))
