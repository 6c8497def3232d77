"""Times in any of their forms, as days."""

import datetime
import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..exceptions import ObjmapError
from ..numerics.arrays import Floats
from .missing import ANY, as_floats, text_of, without_fills
from .variables import SINCE, Variables, counts_from_date, words

#: Calendars that count the same real days, and so compare with one another.
REAL = ("standard", "gregorian", "proleptic_gregorian", "julian")
#: The days in a year of each of the other calendars, which compare only with their own aliases.
MODEL_YEARS = {"noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0, "360_day": 360.0}
_JULIAN_DAY_1970 = 2440588
DAY = np.timedelta64(1, "D")
_PARTS = {part: part for part in ("year", "month", "day", "hour", "minute", "second")} | {"yr": "year"}
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([AaPp][Mm])?(?:Z| ?UTC| ?GMT)?"
_ZONE = r"(?:UTC|GMT) ?([-+])(\d\d?):?(\d\d)?$"
_SLASHED = r"^(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d{2})(?!\d)(.*)$"


@dataclass(frozen=True)
class Dates:
    """Days since a whole day near the data, which keeps their precision."""

    days: Floats
    origin: int  #: days from 1970 in the real calendars; cftime's ordinal, shifted alike, in the others
    calendar: str = "standard"


def holds_dates(variable: xr.Variable) -> bool:
    """Whether the type of a variable, or its units, say that it holds dates."""
    if pd.api.types.is_datetime64_any_dtype(variable.dtype) or counts_from_date(variable.attrs.get("units")):
        return True
    if not pd.api.types.is_object_dtype(variable.dtype) or not variable.size or variable.chunks:
        return False
    return any(hasattr(value, "toordinal") for value in variable.values.flat[:50])


def reads_as_dates(variable: xr.Variable) -> bool:
    """Whether a column of text starts with dates in figures."""
    if variable.dtype.kind not in "OUT" or not variable.ndim or variable.chunks:
        return False
    cells = [cell.strip() for cell in variable.values.flat[:5] if isinstance(cell, str)]
    return any(re.match(r"(\d{4}[-/]\d\d[-/]\d\d|\d\d?[/.]\d\d?[/.]\d{4})($|[ T])", cell) for cell in cells)


def read_dates(name: Hashable, variable: xr.Variable, digits: bool = False) -> Dates | None:
    """The dates in a variable, or None for plain numbers. With `digits`, 20100615 may be a date."""
    if counts_from_date(variable.attrs.get("units")) and variable.dtype.kind in "fiu":
        return _from_offsets(name, variable)
    values = np.asarray(variable.values)
    if values.dtype.kind == "M":
        return _from_numpy(values)
    if values.dtype.kind in "fiu":
        return _from_digits(as_floats(name, variable).values) if digits else None
    if values.dtype.kind == "m":
        return None
    first = next((value for value in values.flat if not pd.isna(value)), None)
    if hasattr(first, "calendar"):
        return _from_cftime(values, first.calendar)  # type: ignore[union-attr]
    if isinstance(first, pd.Period):
        values = pd.PeriodIndex(values.ravel()).to_timestamp().to_numpy().reshape(values.shape)
        return _from_numpy(values)
    if isinstance(first, datetime.date | np.datetime64):
        return _from_pandas(pd.to_datetime(values.ravel(), utc=True), values.shape)
    text = text_of(values)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().sum() > text.notna().sum() / 2:
        return _from_digits(as_floats(name, variable).values)
    return _from_pandas(parse_dates(name, text), values.shape)


def _from_offsets(name: Hashable, variable: xr.Variable) -> Dates:
    """Dates that were left as numbers with units such as "days since 1950-01-01"."""
    attrs = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    # CF lets a time zone go without its sign, and xarray would pass over such a one.
    attrs["units"] = re.sub(r"(:[\d.]+) +(?=\d[\d:]*$)", r"\1 +", SINCE.sub(" since ", str(attrs["units"])))
    numbers = without_fills(as_floats(name, variable).values, ANY, (-900, 9000))[0]
    known = np.isfinite(numbers)
    days = np.full(numbers.shape, np.nan)
    if not known.any():
        return Dates(days, 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of falling back on cftime, which we read as well
            moments = xr.decode_cf(xr.Dataset({"value": ("n", numbers[known], attrs)}))["value"].values
    except (ValueError, OverflowError) as error:
        raise ObjmapError(
            f"Cannot decode {name!r}, in {variable.attrs['units']!r} of the "
            f"{attrs.get('calendar', 'standard')!r} calendar, as dates. Give it in days or a shorter unit, "
            "in a calendar that cftime knows, or convert it to datetime64."
        ) from error
    dates = _from_numpy(moments) if moments.dtype.kind == "M" else _from_cftime(moments, moments[0].calendar)
    days[known] = dates.days
    return replace(dates, days=days)


def _parts_among(variables: Variables) -> dict[str, Hashable]:
    """The names of the columns that each hold a part of a date."""
    bare = {"".join(words(name)): name for name in variables}
    # Alone, these may be a daily minimum and a humidity.
    short = {"hr": "hour", "min": "minute", "sec": "second"}
    together = bare.keys() & {"hr", "hour"} and bare.keys() & {"min", "minute"}
    return {part: bare[key] for key, part in ((short if together else {}) | _PARTS).items() if key in bare}


def clock_from_parts(variables: Variables) -> xr.Variable | None:
    """The fraction of a day in a column of hours, which may be decimal, 1430 or "14:30", and any after it."""
    named = _parts_among(variables)
    name = named.get("hour")
    if name is None:
        return None
    hour = variables[name]
    if holds_dates(hour):
        return None
    whole = time_of_day(xr.Variable(hour.dims, hour.values))
    if whole is not None:
        if (np.round(whole * 86400) % 3600 > 0).any():
            named = {}  # it has its own minutes
        hour = xr.Variable(hour.dims, 24 * whole)
    hours = as_floats(name, hour)
    fraction = hours.where((hours >= 0) & (hours <= 24)) / 24
    for part, each in (("minute", 1440), ("second", 86400)):
        if part in named and variables[named[part]].dims == hour.dims:
            fraction = fraction + as_floats(named[part], variables[named[part]]) / each
    return fraction  # type: ignore[no-any-return]


def date_from_parts(variables: Variables) -> xr.Variable | None:
    """The dates of a table that has columns for the year, month and day, and perhaps the time of day."""
    named = {part: (name, variables[name]) for part, name in _parts_among(variables).items()}
    if not named.keys() >= {"year", "month", "day"}:
        return None
    dims = named["year"][1].dims
    alike = {name: v for name, v in named.values() if v.dims == dims}
    parts = {
        part: as_floats(name, v).values.ravel()
        for part, (name, v) in named.items()
        if part in ("year", "month", "day") and name in alike
    }
    if len(parts) < 3 or not (parts["year"] > 999).any():
        return None
    clock = clock_from_parts(alike)
    if clock is not None:
        parts["second"] = np.round(86400 * clock.values.ravel(), 6)
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    return xr.Variable(dims, dates.to_numpy().reshape(named["year"][1].shape))


def _from_numpy(values: Any) -> Dates:
    if np.datetime_data(values.dtype)[0] in "YMW":
        values = values.astype("datetime64[D]")
    known = values[~np.isnat(values)]
    origin = known.min().astype("datetime64[D]") if known.size else np.datetime64(0, "D")
    return Dates(np.asarray((values - origin) / DAY), int(origin.astype(np.int64)))


def _from_pandas(parsed: Any, shape: tuple[int, ...]) -> Dates:
    return _from_numpy(pd.DatetimeIndex(parsed).tz_convert(None).to_numpy().reshape(shape))


def _from_cftime(values: Any, calendar: str) -> Dates:
    def split(date: Any) -> tuple[float, float]:
        if not hasattr(date, "calendar"):
            return np.nan, np.nan
        seconds = 3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6
        return date.toordinal() - _JULIAN_DAY_1970, seconds / 86400

    day, fraction = np.array([split(date) for date in values.flat]).T
    origin = int(np.nanmin(day))
    return Dates((day - origin + fraction).reshape(values.shape), origin, calendar)


def _from_digits(numbers: Floats) -> Dates | None:
    """Dates written as YYYYMMDD, perhaps followed by hhmm or hhmmss."""
    known = numbers[np.isfinite(numbers) & (numbers > 0)]
    for extra in (1, 10**4, 10**6):
        if (
            known.size
            and known.min() >= 1.6e7 * extra
            and known.max() < 2.3e7 * extra
            and not (known % 1).any()
        ):
            day, clock = np.divmod(np.where(numbers > 0, numbers, np.nan).ravel(), extra)
            parts = {"year": day // 10**4, "month": day // 100 % 100, "day": day % 100}
            parsed = pd.to_datetime(pd.DataFrame(parts), errors="coerce", utc=True)
            if parsed.notna().sum() > 0.9 * known.size:
                dates = _from_pandas(parsed, numbers.shape)
                return Dates(
                    dates.days + _clock(clock * (10**6 // extra)).reshape(numbers.shape), dates.origin
                )
    return None


def _clock(hhmmss: Floats) -> Floats:
    return (hhmmss // 10**4 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100) / 86400


def time_of_day(variable: xr.Variable) -> Floats | None:
    """The fraction of a day in a column such as 1430, "14:30" or "14:30:05"; None if it is no such column."""
    if variable.dtype.kind == "m":
        return variable.values / DAY  # type: ignore[no-any-return]
    if holds_dates(variable) or "units" in variable.attrs:
        return None
    text = text_of(variable.values)
    if text.dropna().str.fullmatch(_CLOCK).all():
        parts = text.str.extract(_CLOCK)
        hour, minute, second = (parts[i].astype(float) for i in range(3))
        hour = hour.where(parts[3].isna(), hour % 12 + 12 * parts[3].isin(["PM", "pm", "Pm"]))
        seconds = 3600 * hour + 60 * minute + second.fillna(0.0)
        return (seconds.to_numpy() / 86400).reshape(variable.shape)  # type: ignore[no-any-return]
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    known = numbers[numbers >= 0]
    if not known.size or (known % 1).any() or known.max() > 240000 or (known % 100 >= 60).any():
        return None
    scale = 10**4 if known.max() <= 24 else 100 if known.max() <= 2400 else 1  # hh, hhmm or hhmmss
    return _clock(np.where(numbers >= 0, numbers, np.nan) * scale).reshape(variable.shape)


def parse_dates(name: Hashable, text: Any) -> Any:
    """A Series of strings as times in UTC. The whole column decides whether day or month comes first."""
    # dateutil reads "UTC+2" as POSIX does: two hours behind.
    text = text.str.replace(_ZONE, lambda zone: f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", regex=True)
    parts = text.str.extract(_SLASHED)
    slashed = parts[0].notna()
    if slashed.any():
        first, second, year = (parts.loc[slashed, i].astype(int) for i in range(3))
        day_first = (first > 12).any()
        month_first = (second > 12).any()
        if day_first == month_first and (first != second).any():
            raise ObjmapError(
                f"The dates in {name!r}, such as {text[slashed][first != second].iloc[0]!r}, are ambiguous: "
                "they may be day-first or month-first. Convert them with pandas.to_datetime(..., "
                "dayfirst=...)."
            )
        day, month = (first, second) if day_first else (second, first)
        year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
        rewritten = [
            f"{y}-{m:02}-{d:02}{rest}"
            for y, m, d, rest in zip(year, month, day, parts[3][slashed], strict=True)
        ]
        text = text.copy()
        text[slashed] = rewritten
    parsed = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if (parsed.isna() & text.notna()).any():
        # A time of day alone would be read as today.
        dated = text.mask(text.map(lambda t: bool(re.match(r"\d{1,2}:\d\d", str(t)))))
        parsed = pd.to_datetime(dated, format="mixed", utc=True, errors="coerce")
    bad = text[parsed.isna() & text.notna()]
    if len(bad):
        raise ObjmapError(
            f"{name!r} must hold dates, but has {bad.iloc[0]!r} at position {bad.index[0]}. Convert it with "
            "pandas.to_datetime, or leave time out with coords={'time': None}."
        )
    return parsed


def calendar_fields(dates: Dates, field: str) -> Any:
    """A field such as "month" of each date, as floats with NaN for missing dates, or as strings."""
    days, index = np.unique(dates.days.ravel(), return_inverse=True)
    known = np.isfinite(days)
    ticks = np.round(np.where(known, days, 0.0) * 86400e3).astype("timedelta64[ms]")
    if dates.calendar in REAL and dates.calendar != "julian":
        moments = np.datetime64(dates.origin, "D") + ticks
    else:
        import cftime

        start = cftime.datetime.fromordinal(dates.origin + _JULIAN_DAY_1970, calendar=dates.calendar)
        start = cftime.num2date(0, f"days since {start:%Y-%m-%d}", dates.calendar)
        moments = np.array([start + tick for tick in ticks.tolist()])
    accessor = xr.DataArray(moments).dt
    if not isinstance(getattr(type(accessor), field, None), property):
        raise ObjmapError(f"{field!r} is no part of a date. Use one such as 'month', 'year' or 'season'.")
    values = getattr(accessor, field)
    values = values.astype("datetime64[s]") if field == "date" else values
    return (values if known.all() else values.where(known)).values[index].reshape(dates.days.shape)
