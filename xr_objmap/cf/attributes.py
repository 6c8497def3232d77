"""The attributes that CF-1.11 asks of results and their coordinates."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from ..model import units
from ..model.amount import is_quantity, units_of
from .axes import BORROWED, Axes
from .coordinates import degrees_per
from .detection import DEPTHS, HEIGHTS, PRESSURES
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
    *("_FillValue", "missing_value", "actual_range"),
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
    return _with_units({"long_name": long_name}, units.for_difference(unit, power), "difference")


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


def labelled_coordinates(coords: Variables, *sides: Axes) -> Variables:
    """Copies that write cleanly. An axis of any of the `sides` gains the CF attributes that it lacks."""
    result: Variables = {}
    for name, variable in coords.items():
        if str(name).startswith(BORROWED):
            continue
        copy = variable.to_base_variable().copy(deep=False)
        copy.attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE}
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
