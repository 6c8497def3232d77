"""Missing data: columns of any type as float64, with their packing, fills and valid ranges."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..exceptions import ObjmapError, warn
from ..numerics.arrays import Floats, Ints
from .variables import dequantified

#: Fill values that files often fail to declare. The sure ones are hardly ever measured.
_SURE = (
    *(-999, -9999, -99999, -999999, 99999, 999999, -999.9, -999.99, -999.999, -9999.9, -9999.99, 9999.9),
    *(-32767, -32768, -2147483647, -2147483648, -1e10),
)
FILLS = np.array([*_SURE, 999, 9999, 32767, 65535, -99, -99.9, -99.99, 99.99, 999.9, 999.99, 999.999, 1e10])
_HUGE = 1e19
#: The range of a variable that declares none.
ANY = (-np.inf, np.inf)
_ENDS = dict(zip(("valid_min", "valid_max"), ANY, strict=True))
#: That of packed integers with no declared fill, where netCDF writes its default one.
_BESIDE_DEFAULT_FILL = {"i2": (-32766.5, np.inf), "u2": (-np.inf, 65534.5)}
_DECLARED_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
#: The attributes that no longer hold once values have been read and screened.
STORAGE = (*_PACKING, *_DECLARED_FILLS, *_ENDS, "valid_range", "_Unsigned")
_BLANK = ("", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--")
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(,\d{3})+"


def text_of(values: Any) -> Any:
    """A flat pandas Series of stripped strings, with blanks as missing."""
    flat = pd.Series(np.asarray(values, dtype=object).ravel(), dtype=object)
    text = flat.map(lambda v: v.decode(errors="replace") if isinstance(v, bytes) else str(v)).astype(object)
    text = text.str.strip()
    return text.mask(text.str.lower().isin(_BLANK))


def as_floats(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """The variable in float64, still lazy if it was, with any packing and declared fills applied."""
    attrs = variable.attrs
    stored = variable.dtype
    if isinstance(stored, np.dtype) and stored.kind in "fiub":
        with np.errstate(invalid="ignore"):  # of a signalling NaN, which unwritten storage may hold
            data = variable.data.astype(np.float64, copy=False)
    else:
        data = _parse(name, np.asarray(variable.values)).reshape(variable.shape)
    data = _unsigned(data, stored, attrs)
    for fill in (fill for key in _DECLARED_FILLS for fill in _numbers(attrs, key)):
        if not np.isnan(fill):
            # A fill is declared in the variable's own type, but is often written in a wider one.
            with np.errstate(over="ignore"):
                rounded = float(np.float32(fill)) if stored.kind == "f" and stored.itemsize == 4 else fill
            data = np.where(data == _unsigned(rounded, stored, attrs), np.nan, data)
    if attrs.keys() & _PACKING:
        scale, offset = _packing(attrs)
        data = data * scale + offset
    return xr.Variable(variable.dims, data)


def _is_unsigned(stored: Any, storage: Mapping[Any, Any]) -> bool:
    """Whether signed integers stand for unsigned ones, which netCDF-3 lacks."""
    return bool(stored.kind == "i" and str(storage.get("_Unsigned")).lower() == "true")


def _unsigned(values: Any, stored: Any, storage: Mapping[Any, Any]) -> Any:
    """Stored values as the numbers that they stand for."""
    return values % 256.0**stored.itemsize if _is_unsigned(stored, storage) else values


def _numbers(attrs: Mapping[Any, Any], key: str) -> list[float]:
    """The numbers in an attribute, even if it is text. A missing attribute has none."""
    try:
        return [float(value) for value in np.ravel(attrs.get(key, []))]
    except (TypeError, ValueError):
        return []


def _packing(storage: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(storage, key) for key in _PACKING)
    return scale[0] if scale else 1.0, offset[0] if offset else 0.0


def _parse(name: Hashable, values: Any) -> Floats:
    if values.dtype.kind in "fiub":
        return values.astype(float)  # type: ignore[no-any-return]
    if values.dtype.kind in "cmM":
        raise ObjmapError(f"{name!r} must hold real numbers, but its type is {values.dtype}.")
    text = text_of(values).str.replace("\u2212", "-")
    commas = text[text.str.contains(",", na=False)]
    # A comma is a decimal mark, unless it could as well be grouping thousands.
    if not text.str.contains(".", regex=False, na=False).any() and not commas.str.fullmatch(_THOUSANDS).all():
        text = text.str.replace(",", ".")
    bad = text[pd.to_numeric(text, errors="coerce").isna() & text.notna()]
    if len(bad):
        fix = "Remove such rows (a line of units, say) or convert the column with pandas.to_numeric."
        if re.fullmatch(_THOUSANDS + r"(\.\d*)?", bad.iloc[0]):
            fix = "Give pandas.read_csv thousands=',' or decimal=',', whichever the comma is."
        raise ObjmapError(
            f"{name!r} must hold numbers, but has {bad.iloc[0]!r} at position {bad.index[0]}. {fix}"
        )
    return text.to_numpy(dtype=float, na_value=np.nan)  # type: ignore[no-any-return]


def valid_range(variable: xr.Variable) -> tuple[float, float]:
    """The range of a variable's valid values, unpacked."""
    attrs = variable.attrs
    storage = {**variable.encoding, **variable.attrs}
    stored = np.dtype(variable.encoding["dtype"]) if "dtype" in variable.encoding else variable.dtype
    low, high = ANY
    ends = _numbers(attrs, "valid_range")
    if len(ends) != 2:
        ends = [(*_numbers(attrs, key), end)[0] for key, end in _ENDS.items()]
    kinds = {np.asarray(attrs[key]).dtype.kind for key in ("valid_range", *_ENDS) if key in attrs}
    if kinds:
        low, high = (_unsigned(e, stored, storage) if "i" in kinds and np.isfinite(e) else e for e in ends)
    elif storage.keys() & _PACKING and stored.kind in "iu" and not storage.keys() & _DECLARED_FILLS:
        kind = "u" if _is_unsigned(stored, storage) else stored.kind
        low, high = _BESIDE_DEFAULT_FILL.get(f"{kind}{stored.itemsize}", ANY)
    # The range is in the stored type, so floats beside packed integers can only be unpacked already.
    packed_floats = stored.kind == "f" and (attrs.keys() & _PACKING or "dtype" in variable.encoding)
    if not kinds or kinds & {"i", "u"} or packed_floats:
        scale, offset = _packing(storage)
        low, high = sorted((low * scale + offset, high * scale + offset))
    return low - 1e-6 * abs(low), high + 1e-6 * abs(high)


@dataclass(frozen=True)
class FillStatistics:
    """What must be known of some values to tell which are fills. Those of two chunks add up."""

    count: int  #: of all but NaN
    fills: Ints  #: how often each of `FILLS` occurs
    huge: Floats  #: a few of the values too large to be real, infinities among them
    low: float  #: of the rest
    high: float
    outside: int  #: how many of the rest are outside the valid range

    @classmethod
    def of(cls, values: Floats, valid: tuple[float, float]) -> "FillStatistics":
        rest = values[~np.isnan(values)]
        count = rest.size
        fills = np.zeros(len(FILLS), dtype=int)
        huge: Floats = np.empty(0)
        low = rest.min(initial=np.inf)
        high = rest.max(initial=-np.inf)
        if max(-low, high) >= _HUGE:
            huge = np.unique(rest[np.abs(rest) >= _HUGE])[:8]
            rest = rest[np.abs(rest) < _HUGE]
        for i in np.flatnonzero((low - 0.01 <= FILLS) & (high + 0.01 >= FILLS)):
            found = _equal(rest, FILLS[i])
            if found.any():
                fills[i] = found.sum()
                rest = rest[~found]
        outside = int(np.count_nonzero((rest < valid[0]) | (rest > valid[1])))
        return cls(count, fills, huge, rest.min(initial=np.inf), rest.max(initial=-np.inf), outside)

    def __add__(self, other: "FillStatistics") -> "FillStatistics":
        low = min(self.low, other.low)
        high = max(self.high, other.high)
        huge = np.union1d(self.huge, other.huge)
        outside = self.outside + other.outside
        return FillStatistics(self.count + other.count, self.fills + other.fills, huge, low, high, outside)

    def screen(self, valid: tuple[float, float]) -> "FillFilter":
        """A candidate is a fill if it stands apart from the other values, or recurs far too often."""
        span = self.high - self.low
        gap = np.maximum(self.low - FILLS, FILLS - self.high)
        sure = np.arange(len(FILLS)) < len(_SURE)
        recurs = (self.fills >= max(3, 0.02 * self.count)) & (span > 1000)
        apart = np.where(sure, (gap > 0.05 * span) | recurs, gap > 3 * span) if span >= 0 else sure
        # Values of every size up to the huge ones are a quantity in very small units.
        real = len(self.huge) >= 8 or max(-self.low, self.high) > 1e15
        huge = self.huge[np.abs(self.huge) > 1e30] if real else self.huge
        stale = self.outside > (self.count - self.fills.sum()) / 2
        fills = tuple(FILLS[apart & (self.fills > 0)])
        return FillFilter(
            fills, tuple(huge), 1e30 if real else _HUGE, valid, 0 if stale else self.outside, stale
        )


@dataclass(frozen=True)
class FillFilter:
    """Turns fills and values outside the valid range into NaN."""

    fills: tuple[float, ...]
    huge: tuple[float, ...]
    limit: float
    valid: tuple[float, float]
    outside: int
    stale: bool  #: whether most values break the range, which is then ignored

    def __bool__(self) -> bool:
        return bool(self.fills or self.huge or self.outside)

    def __call__(self, values: Any) -> Any:
        bad = abs(values) >= self.limit
        for fill in self.fills:
            bad = bad | _equal(values, fill)
        if self.outside:
            bad = bad | (values < self.valid[0]) | (values > self.valid[1])
        return np.where(bad, np.nan, values)

    @property
    def found(self) -> str:
        """What is removed, for a message."""
        kinds = []
        if self.fills or self.huge:
            kinds.append("the undeclared fill " + " and ".join(map(_shown, self.fills + self.huge)))
        if self.outside:
            kinds.append(f"values outside its valid range, {self.valid[0]:.5g} to {self.valid[1]:.5g}")
        return " and ".join(kinds)


def _shown(value: float) -> str:
    return f"{value:.3g}" if abs(value) >= _HUGE else f"{value:g}"


def _equal(values: Any, fill: float) -> Any:
    return (values == fill) | (values == float(np.float32(fill)))


def without_fills(
    values: Floats, valid: tuple[float, float], real: tuple[float, float]
) -> tuple[Floats, str]:
    """Positions with NaN for fills, and what those were. No value within `real` is taken for one."""
    screen = FillStatistics.of(values, valid).screen(valid)
    screen = replace(screen, fills=tuple(fill for fill in screen.fills if not real[0] <= fill <= real[1]))
    return (screen(values), screen.found) if screen else (values, "")


def screened_field(field: xr.DataArray, what: str, report: bool) -> xr.DataArray:
    """A field in float64 and in memory, with NaN for fills and for values outside its valid range."""
    plain = dequantified(field.variable)[0].compute()
    values, fills = without_fills(as_floats(field.name, plain).values, valid_range(plain), (0.0, 0.0))
    if fills and report:
        warn(f"The {what} holds {fills}, which is taken as missing.")
    attrs = {key: value for key, value in plain.attrs.items() if key not in STORAGE}
    return xr.DataArray(values, field.coords, field.dims, field.name, attrs)
