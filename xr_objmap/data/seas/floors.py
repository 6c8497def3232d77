"""A bathymetry as depths, and the targets that lie above it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...cf.axes import Axes, Overrides
from ...cf.coordinates import Coordinate
from ...cf.missing import FillStatistics, as_floats, valid_range
from ...cf.variables import dequantified, units_in
from ...exceptions import ObjmapError, warn
from ...model.amount import Amount
from ..background import interpolate_field


def screened_bathymetry(bathymetry: xr.DataArray) -> xr.DataArray:
    """Its plain values, with NaN for fills."""
    variable = dequantified(bathymetry.variable)[0]
    values = as_floats(bathymetry.name, variable).values
    valid = valid_range(variable)
    screen = FillStatistics.of(values, valid).screen(valid)
    # Any of the smaller fills may be a real depth.
    screen = replace(screen, fills=tuple(fill for fill in screen.fills if abs(fill) > 9000))
    return xr.DataArray(
        screen(values) if screen else values, bathymetry.coords, bathymetry.dims, bathymetry.name
    )


def is_elevation(bathymetry: xr.DataArray, in_water: Any) -> bool:
    """Whether it points up: by its attribute, or else by its values at some places `in_water`."""
    positive = bathymetry.attrs.get("positive")
    if positive is None:
        # Seas are deeper than coasts are high, and a mask's zeros count for nothing.
        return float(np.nansum(in_water)) < 0
    return str(positive).lower() == "up"


def read_floor(bathymetry: Any, observed: Axes, target: Axes, coords: Overrides | None) -> Coordinate:
    """The depth of the sea floor under a target, with NaN on land and where it is unknown."""
    if isinstance(bathymetry, xr.Dataset | np.ndarray | list):
        raise ObjmapError(
            "bathymetry= takes a DataArray of depth or elevation, the name of one in the target, or one "
            f"depth, not {type(bathymetry).__name__}."
        )
    if isinstance(bathymetry, xr.DataArray):
        unit = units_in(bathymetry.name, dequantified(bathymetry.variable)[0])
        floor = _downwards(bathymetry, observed, target, coords)
    else:
        amount = Amount.of(bathymetry, "bathymetry")
        floor = xr.Variable((), abs(amount.value))
        unit = amount.units
    if not (floor > 0).any():
        raise ObjmapError(
            "By bathymetry= the whole target is land, or is not covered. Check its extent, and say which way "
            "it points with the attribute positive='down' for a depth or 'up' for an elevation."
        )
    # Land would be read as water at a depth of zero.
    return Coordinate("z", "bathymetry", floor.where(floor > 0), unit)


def is_a_name(bathymetry: Any) -> bool:
    return isinstance(bathymetry, str) and not bathymetry.lstrip("+- ")[:1].isdigit()


def in_units_of(floor: Coordinate, depth: Coordinate, latitude: xr.Variable | float = 45.0) -> xr.Variable:
    """A floor on the scale of a depth. With no units it is in metres, if that has any."""
    return replace(floor, units=floor.units or ("m" if depth.units else None)).like(depth, latitude).values


def _downwards(
    bathymetry: xr.DataArray, observed: Axes, target: Axes, coords: Overrides | None
) -> xr.Variable:
    """The field at the target. Unless its attributes say which way it points, the data are in water."""
    field = screened_bathymetry(bathymetry)
    flat = {**(coords or {}), "z": None}
    if _is_on(field, target):
        floor = wet = field.variable
    else:
        floor = interpolate_field(field, target, "bathymetry", flat)
        placed = all(observed.has(kind) for kind in ("lon", "lat", "x", "y") if target.has(kind))
        wet = interpolate_field(field, observed, "bathymetry", flat) if placed else floor
        outside = int(floor.isnull().sum())
        if outside and field.notnull().all():
            warn(
                f"The bathymetry does not cover {outside} of the target's {floor.size} positions, which are "
                "NaN."
            )
    return -floor if is_elevation(bathymetry, (wet if wet.notnull().any() else floor).values) else floor


def _is_on(field: xr.DataArray, target: Axes) -> bool:
    """Whether a field is given at the target's own points."""
    if any(target.source.sizes.get(d) != size for d, size in field.sizes.items()):
        return False
    shared = [name for name, c in field.coords.items() if c.ndim and name in target.variables]
    return all(field[name].variable.equals(target.variables[name]) for name in shared)
