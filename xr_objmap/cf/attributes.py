"""The attributes that CF asks of results and their coordinates."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model import units
from ..model.amount import is_quantity, units_of
from .axes import BORROWED, Axes
from .coordinates import degrees_per
from .detection import DEPTHS, HEIGHTS, PRESSURES
from .missing import STORAGE, as_floats
from .times import REAL, holds_dates
from .variables import Variables, holds_differences, standard_name, units_in, words

Attributes = dict[Hashable, Any]
#: What a coordinate's axis is called, where its own attributes do not say.
AXIS_ATTRIBUTES: dict[str, Attributes] = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "time": {"standard_name": "time", "long_name": "time", "units_metadata": "leap_seconds: none"},
}
_CF_AXIS = {"time": "T", "z": "Z", "lat": "Y", "y": "Y", "lon": "X", "x": "X"}
#: Attributes of a coordinate that describe its storage, or name variables that a result lacks.
_STALE = (
    *("_FillValue", "missing_value", "actual_range", "_ChunkSizes", "grid_mapping", "coordinates"),
    *("bounds", "climatology", "ancillary_variables", "formula_terms", "computed_standard_name"),
)


def _with_units(attrs: Attributes, text: str | None, temperature: str) -> Attributes:
    if text is not None:
        attrs["units"] = str(text)
    if units.is_temperature(text):
        attrs["units_metadata"] = f"temperature: {temperature}"
    return attrs


def _standard_name(source: Mapping[Hashable, Any]) -> str:
    """That of the observations, unless it is none in form, or their units are its square."""
    name = standard_name(source)
    squared = re.search(r": (variance|sum_of_squares)", str(source.get("cell_methods")))
    return name if re.fullmatch(r"\w+( +(standard_error|detection_minimum))?", name) and not squared else ""


def title_of(name: Hashable, source: Mapping[Hashable, Any]) -> str:
    return str(source.get("long_name") or source.get("standard_name") or name)


def value_attributes(name: Hashable, source: Mapping[Hashable, Any]) -> Attributes:
    """Those of an estimate: what says what it is, and nothing of how its observations were stored."""
    attrs: Attributes = {"long_name": title_of(name, source)}
    standard = _standard_name(source)
    if standard:
        attrs["standard_name"] = standard
    unit = units.for_output(source.get("units"))
    said = str(source.get("units_metadata"))
    if holds_differences(source):
        return _with_units(attrs, unit, "difference")
    # In a product, such as K m-1 or degC m s-1, a temperature may be either.
    on_scale = "on_scale" in said or (units.measures(unit, "K") and "unknown" not in said)
    return _with_units(attrs, unit, "on_scale" if on_scale else "unknown")


def difference_attributes(long_name: str, unit: str | None, power: int = 1) -> Attributes:
    """Those of a difference of values, or of its square."""
    text = units.for_difference(unit, power)
    if power == 2 and units.for_output(unit) == "1e-3":
        text = "1e-6"  # a model takes a salinity for a plain number, but UDUNITS does not
    return _with_units({"long_name": long_name}, text, "difference")


def error_attributes(name: Hashable, source: Mapping[Hashable, Any]) -> Attributes:
    attrs = difference_attributes(f"standard error of {title_of(name, source)}", source.get("units"))
    standard = _standard_name(source)
    if standard and " " not in standard:
        attrs["standard_name"] = f"{standard} standard_error"
    return attrs


def quantified(variable: xr.Variable, like: Any) -> xr.Variable:
    """A result in the registry of the pint unit `like`, or unchanged if that is None."""
    unit = units.parse(variable.attrs.get("units", ""))
    if like is None or unit is None:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key != "units"}
    quantity = type(1 * like**0)
    same = units.parse(units_of(quantity(1, like))) == unit
    data = quantity(variable.data, like if same else str(unit))
    return xr.Variable(variable.dims, data, attrs, variable.encoding)


def axis_attributes(name: Hashable, kind: str | None, variable: xr.Variable) -> Attributes:
    """The CF attributes that follow from the name and the values of an axis."""
    attrs: Attributes = {"long_name": str(name)}
    if kind in ("lon", "lat") or (kind == "time" and holds_dates(variable)):
        attrs = dict(AXIS_ATTRIBUTES[kind])
        if _calendar(variable) not in REAL:
            del attrs["units_metadata"]  # a model's calendar has no leap seconds to speak of
    elif kind == "z":
        attrs |= _vertical_attributes(name, variable)
    known = kind in _CF_AXIS and (kind not in ("z", "time") or len(attrs) > 1)
    return attrs | ({"axis": _CF_AXIS[kind or ""]} if known and variable.dims == (name,) else {})


def _calendar(variable: xr.Variable) -> str:
    if not holds_dates(variable):
        return "standard"
    first = variable.values.flat[0] if variable.dtype.kind == "O" else None
    return str(getattr(first, "calendar", variable.attrs.get("calendar", "standard"))).lower()


def _vertical_attributes(name: Hashable, variable: xr.Variable) -> Attributes:
    said = set(words(name))
    values = variable.values
    if said & set(PRESSURES):
        in_air = units.parse(units_in(name, variable) or "dbar") != units.parse("dbar")
        return {"positive": "down"} | (
            {} if in_air else {"standard_name": "sea_water_pressure", "units": "dbar"}
        )
    if said & set(HEIGHTS) or (said & set(DEPTHS) and (values < 0).any() and (values <= 0).all()):
        return {"units": "m", "positive": "up"}
    if not said & set(DEPTHS):
        return {}
    is_length = units.measures(units_in(name, variable) or "m", "m")
    return ({"standard_name": "depth"} if is_length else {}) | {"units": "m", "positive": "down"}


def _completed(name: Hashable, kind: str, variable: xr.Variable, axes: Axes) -> Attributes:
    """An axis's own attributes, with those that it lacks, unless they would contradict how it was read."""
    own = variable.attrs
    if variable.dtype.kind not in "fiuM" or is_quantity(variable.data):
        return own
    usual = axis_attributes(name, kind, variable)
    unit = units_in(name, variable)
    if kind == "z":
        unit = axes.coordinate(kind, name).units
        turned = str(own.get("positive", usual.get("positive"))).lower() != usual.get("positive")
        if turned or not units.measures(unit or usual.get("units"), usual.get("units", "m")):
            usual.pop("standard_name", None)
    if kind in ("lon", "lat") and unit and standard_name(own) in ("", usual["standard_name"]):
        # CF knows a longitude or latitude by its units, which must name east or north.
        if degrees_per(unit) == 1 and units.parse(unit) == units.parse("degree"):
            return usual | own | {"units": usual["units"]}
        del usual["standard_name"]
    if kind == "x" and not axes.has("y"):
        usual.pop("axis", None)  # the distance along a track
    return usual | ({"units": str(unit)} if unit else {}) | own


def _writable(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """A copy in a type that netCDF has, without the attributes that held only for its storage."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE}
    data = variable.data
    is_raw = variable.dtype.kind in "fiu" and variable.attrs.keys() & {"_FillValue", "missing_value"}
    if is_raw and not is_quantity(data) and as_floats(name, variable).isnull().any():
        data = as_floats(name, variable).data
        attrs = {key: value for key, value in attrs.items() if key not in STORAGE}
    if variable.encoding.keys() & {"scale_factor", "add_offset", "_Unsigned", "units"}:
        # A valid range is in the stored type and units, which a result does not keep.
        attrs = {key: value for key, value in attrs.items() if key not in STORAGE}
    if not variable.chunks and str(variable.dtype) != "geometry" and not _is_plain(variable.dtype):
        data = _plain_values(pd.Series(data.ravel() if variable.ndim != 1 else data)).reshape(variable.shape)
    return xr.Variable(variable.dims, data, attrs)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind != "O"


def _plain_values(column: Any) -> Any:
    """A nullable, categorical, pyarrow or time-zoned column in NumPy's types. Times are then in UTC."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    cells = column.astype(object)
    held = pd.api.types.infer_dtype(cells, skipna=True)
    if held in ("datetime", "datetime64", "date"):
        return pd.to_datetime(cells, utc=True).dt.tz_convert(None).to_numpy()
    if held == "timedelta":
        return pd.to_timedelta(cells).to_numpy()
    if held in ("string", "bytes"):
        return cells.where(cells.notna(), "" if held == "string" else b"").to_numpy(dtype=object)
    if held in ("integer", "boolean") and cells.notna().all():
        return np.array(cells.tolist())
    if held in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
        return cells.where(cells.notna(), np.nan).to_numpy(dtype=float)
    return cells.to_numpy()


def conventions(coords: Variables) -> str:
    """CF-1.12 brought the leap seconds of a time, but the checker of CF-1.11 already asks for them."""
    has_leaps = any("leap_seconds" in str(v.attrs.get("units_metadata")) for v in coords.values())
    return "CF-1.12 CF-1.11" if has_leaps else "CF-1.11"


def labelled_coordinates(coords: Variables, *sides: Axes) -> Variables:
    """Copies that write cleanly. An axis of any of the `sides` gains the CF attributes that it lacks."""
    result: Variables = {}
    for name, variable in coords.items():
        if str(name).startswith(BORROWED):
            continue
        copy = _writable(name, variable.to_base_variable())
        axes = next((axes.unmoved for axes in sides if name in axes.variables), None)
        if axes is not None and (kind := axes.kind_named(name)):
            copy.attrs = _completed(name, kind, copy, axes)
        copy.encoding = {"_FillValue": None}
        if holds_dates(copy) and "units" not in copy.attrs:
            copy.encoding |= {
                k: variable.encoding[k] for k in ("units", "calendar") if k in variable.encoding
            }
            copy.encoding["dtype"] = "float64"
        result[name] = copy
    return result
