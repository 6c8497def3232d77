"""Climatological time (CF 7.4), which is a time of year."""

import re

import numpy as np
import xarray as xr

from ..numerics.arrays import Floats
from .times import calendar_fields, read_dates

#: Many climatologies count months, which no calendar but that of 360 days can decode.
_MONTHS = re.compile(r"\s*months?\s+since\s+-?\d+-(\d\d?)", re.IGNORECASE)
_LEAP_YEAR = 366


def as_time_of_year(field: xr.DataArray) -> xr.DataArray:
    """A field with any climatological time as ``month`` or ``dayofyear``, or without it if it has one value.

    Times that span more than a year, such as the means of several decades, stay as they are.
    """
    for name, time in field.coords.variables.items():
        if "climatology" not in {**time.encoding, **time.attrs} or time.ndim > 1:
            continue
        if time.size == 1:
            return field.squeeze(time.dims).drop_vars([name])
        cycle = _cycle(str(name), time)
        if cycle is not None and cycle[0] not in field.dims:
            key, labels = cycle
            along = [other for other, coordinate in field.coords.items() if time.dims[0] in coordinate.dims]
            return field.drop_vars(along).rename({time.dims[0]: key}).assign_coords({key: labels}).sortby(key)
    return field


def _cycle(name: str, time: xr.Variable) -> tuple[str, Floats] | None:
    """The name and the labels of the part of the date that tells the times apart, if any does."""
    if counted := _MONTHS.match(str(time.attrs.get("units"))):
        months = (int(counted[1]) - 1 + np.floor(time.values + 1e-6)) % 12 + 1
        return ("month", months) if len(set(months)) == len(months) and np.ptp(time.values) < 12 else None
    dates = read_dates(name, time)
    if dates is None or not np.ptp(dates.days) < _LEAP_YEAR:
        return None
    for part in ("month", "dayofyear"):
        labels = calendar_fields(dates, part)
        if len(set(labels)) == len(labels):
            return part, labels
    return None
