"""Results labelled as CF-1.11 asks."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import xarray as xr

from ..model import units
from ..model.amount import is_quantity, units_of
from ..problems import ObjmapError, listed
from .axes import DEPTHS, HEIGHTS, PRESSURES
from .side import Side
from .times import holds_dates
from .variables import Variables, is_stacked, units_in, words

Attributes = dict[Hashable, Any]

#: What a coordinate's axis is called, where its own attributes do not say.
AXIS_ATTRIBUTES: dict[str, Attributes] = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    "time": {"standard_name": "time", "long_name": "time", "units_metadata": "leap_seconds: none"},
}
_CF_AXIS = {"time": "T", "z": "Z", "lat": "Y", "y": "Y", "lon": "X", "x": "X"}
_STALE = ("_FillValue", "missing_value", "bounds", "climatology", "ancillary_variables", "actual_range")


def _with_units(attrs: Attributes, text: str | None, difference: bool) -> Attributes:
    if text is not None:
        attrs["units"] = text
    if units.is_temperature(text):
        attrs["units_metadata"] = "temperature: " + ("difference" if difference else "on_scale")
    return attrs


def title(name: Hashable, source: Mapping[Hashable, Any]) -> str:
    return str(source.get("long_name") or source.get("standard_name") or name)


def value_attributes(name: Hashable, source: Mapping[Hashable, Any]) -> Attributes:
    """Those of an estimate: what says what it is, and nothing of how its observations were stored."""
    attrs: Attributes = {"long_name": title(name, source)}
    if source.get("standard_name"):
        attrs["standard_name"] = source["standard_name"]
    difference = "anomaly" in str(source.get("standard_name")) or "difference" in str(
        source.get("units_metadata")
    )
    return _with_units(attrs, units.for_output(source.get("units")), difference)


def difference_attributes(long_name: str, unit: str | None, power: int = 1) -> Attributes:
    """Those of a difference of values, or of its square."""
    return _with_units({"long_name": long_name}, units.for_difference(unit, power), difference=True)


def error_attributes(name: Hashable, source: Mapping[Hashable, Any]) -> Attributes:
    attrs = difference_attributes(f"standard error of {title(name, source)}", source.get("units"))
    if source.get("standard_name") and " " not in source["standard_name"].strip():
        attrs["standard_name"] = f"{source['standard_name'].strip()} standard_error"
    return attrs


def quantified(variable: xr.Variable, like: Any) -> xr.Variable:
    """A result in the registry of the pint unit `like`, or unchanged if that is None."""
    unit = units.parse(variable.attrs.get("units", ""))
    if like is None or unit is None:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key != "units"}
    quantity = type(1 * like**0)
    same = units.parse(units_of(quantity(1, like))) == unit
    return xr.Variable(variable.dims, quantity(variable.data, like if same else str(unit)), attrs)


def axis_attributes(name: Hashable, kind: str | None, variable: xr.Variable) -> Attributes:
    """The CF attributes that follow from the name and the values of an axis."""
    attrs: Attributes = {"long_name": str(name)}
    if kind in ("lon", "lat") or (kind == "time" and holds_dates(variable)):
        attrs = dict(AXIS_ATTRIBUTES[kind])
    elif kind == "z":
        attrs |= _vertical_attributes(name, variable)
    known = kind in _CF_AXIS and (kind not in ("z", "time") or len(attrs) > 1)
    return attrs | ({"axis": _CF_AXIS[kind or ""]} if known and variable.dims == (name,) else {})


def _vertical_attributes(name: Hashable, variable: xr.Variable) -> Attributes:
    said, values = set(words(name)), variable.values
    if said & set(PRESSURES):
        in_air = units.parse(units_in(name, variable) or "dbar") != units.parse("dbar")
        return {"positive": "down"} | (
            {} if in_air else {"standard_name": "sea_water_pressure", "units": "dbar"}
        )
    if said & set(HEIGHTS) or (said & set(DEPTHS) and (values < 0).any() and (values <= 0).all()):
        return {"units": "m", "positive": "up"}
    return {"standard_name": "depth", "units": "m", "positive": "down"} if said & set(DEPTHS) else {}


def _completed(name: Hashable, kind: str, variable: xr.Variable, side: Side) -> Attributes:
    """An axis's own attributes, with those that it lacks, unless they would contradict how it was read."""
    own = variable.attrs
    if variable.dtype.kind not in "fiuM" or is_quantity(variable.data):
        return own
    usual = axis_attributes(name, kind, variable)
    unit = units_in(name, variable)
    if kind == "z":
        unit = side.coordinate(kind, name).units
        turned = str(own.get("positive", usual.get("positive"))).lower() != usual.get("positive")
        if turned or not units.measures(
            own.get("units", unit) or usual.get("units"), usual.get("units", "m")
        ):
            usual.pop("standard_name", None)
    if kind == "x" and not side.has("y"):
        usual.pop("axis", None)  # the distance along a track
    return usual | ({"units": unit} if unit else {}) | own


def labelled_coordinates(coords: Variables, *sides: Side) -> Variables:
    """Copies that write cleanly. An axis of any of the `sides` gains the CF attributes that it lacks."""
    result: Variables = {}
    for name, variable in coords.items():
        copy = variable.to_base_variable().copy(deep=False)
        copy.attrs = {key: value for key, value in variable.attrs.items() if key not in _STALE}
        side = next((side for side in sides if name in side.variables), None)
        if side is not None and (kind := side.kind_named(name)):
            copy.attrs = _completed(name, kind, copy, side)
        copy.encoding = {"_FillValue": None}
        if holds_dates(copy) and "units" not in copy.attrs:
            copy.encoding |= {
                k: variable.encoding[k] for k in ("units", "calendar") if k in variable.encoding
            }
            copy.encoding["dtype"] = "float64"
        result[name] = copy
    return result


def assemble(
    parts: Iterable[tuple[Variables, Variables]],
    source: xr.Dataset | xr.DataArray,
    action: str,
    target: Any = None,
) -> xr.Dataset:
    """One Dataset from the data variables and coordinates of each variable's result."""
    data: Variables = {}
    coords: Variables = {}
    for variables, own in parts:
        for name, variable in own.items():
            if not coords.setdefault(name, variable).equals(variable):
                raise ObjmapError(f"The variables' results differ in {name!r}. Map them one at a time.")
        if taken := [name for name in variables if name in data or name in coords]:
            raise ObjmapError(
                f"The name {listed(taken)} is already taken in the result. Rename one of the two."
            )
        data |= variables
    history = "\n".join(filter(None, [str(source.attrs.get("history", "")), f"xr_objmap: {action}"]))
    attrs = {"Conventions": "CF-1.11", "title": "Objective map", "history": history}
    result = xr.Dataset(data, coords, attrs)
    for name, index in getattr(target, "xindexes", {}).items():
        if name in result.dims and is_stacked(index):
            result = result.set_index({name: tuple(index.index.names)})
        elif name in result.dims and is_quantity(target[name].data):
            # pint-xarray keeps the units of a dimension in its index.
            result = result.assign_coords(xr.Coordinates({name: target[name].variable}, {name: index}))
    return result
