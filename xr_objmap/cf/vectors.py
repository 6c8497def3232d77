"""Vectors and bearings, turned from the frame that their standard names say into that of the map."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..exceptions import warn
from ..model import units
from ..numerics.arrays import Floats
from .axes import Axes
from .missing import screened_field
from .reprojection import positions
from .systems import transformed
from .variables import Variables, error_multiplier, lookup, require, standard_name, units_in

_ALONG_GRID = re.compile(r"(^|_)([xy]|grid_eastward|grid_northward)_")
_GEOGRAPHIC = re.compile(r"(east|north)ward")
#: The step that shows where an axis points, in degrees and in a projection's unit: about a metre.
_STEP_DEGREES = 1e-5
_STEP_PLANE = 1.0


def turned(
    axes: Axes, name: Hashable, pair: tuple[Any, Any], sphere: bool, errors: Sequence[Sequence[str]]
) -> Axes:
    """With one of a pair of components as it is eastward or northward on the sphere, or along x or y.

    `errors` names, for each of the pair, the variables that hold its standard errors.
    """
    standard = standard_name(axes.variables[name].attrs)
    along_grid = bool(_ALONG_GRID.search(standard))
    if along_grid != sphere or not (along_grid or _GEOGRAPHIC.search(standard)):
        return axes
    angle = grid_angle(axes.unmoved)
    if (angle is None and not sphere) or (angle is not None and not angle.any()):
        return axes  # on a plane of which nothing is known, x is east
    u, v = (lookup(axes.variables, key) for key in pair)
    paired = u is not None and v is not None and set(axes.variables[u].dims) == set(axes.variables[v].dims)
    if angle is None or not paired:
        lacking = "nothing says where the grid points" if angle is None else "it has no partner at its places"
        warn(
            f"{name!r} is a {standard}, but it is used unturned, as {lacking}. Give both components at the "
            "same places, with their grid mapping; or turn them yourself and correct their standard names."
        )
        return axes
    unit = units_in(name, axes.variables[name])
    first, second = (_component(axes, key, unit, report=key == name) for key in (u, v))
    angle = angle if sphere else -angle
    if name == u:
        own, values = first, first * np.cos(angle) - second * np.sin(angle)
    else:
        own, values = second, first * np.sin(angle) + second * np.cos(angle)
    lone = int((own.notnull() & (first + second).isnull()).sum())
    if lone:
        warn(f"Left out {lone} observations of {name!r}: without the other component they cannot be turned.")
    way = (("eastward", "northward") if sphere else ("along x", "along y"))[name != u]
    attrs = {"long_name": f"velocity {way}"} | ({"units": unit} if unit else {})
    variables = {name: xr.Variable(own.dims, values.transpose(*own.dims).data, attrs)}
    ours, partners = errors if name == u else errors[::-1]
    return axes.with_variables(variables | _turned_errors(axes, name, ours, partners, angle))


def _turned_errors(
    axes: Axes, name: Hashable, ours: Sequence[str], partners: Sequence[str], angle: xr.Variable
) -> Variables:
    """The first of a component's errors with its whole error once it is turned, and any others as zero."""
    if set(ours) == set(partners):
        return {}
    if not ours:
        warn(
            f"{name!r} is turned, and so takes a part of its partner's error, which is not counted. Give "
            f"both components their errors, as in om.Noise(error=..., on={name!r})."
        )
        return {}
    unit = units_in(name, axes.variables[name])
    found = {key: require(axes.variables, key, "for the errors of om.Noise") for key in (*ours, *partners)}
    variance = xr.Variable((), 0.0)
    for keys, share in ((ours, np.cos(angle)), (partners, np.sin(angle))):
        for key in map(found.__getitem__, keys):
            std = _component(axes, key, unit, report=False) / error_multiplier(key, axes.variables[key])
            variance = variance + (share * std.where(std >= 0)) ** 2
    whole = xr.Variable(variance.dims, np.sqrt(variance.data), {"units": unit} if unit else {})
    return {found[key]: xr.Variable((), 0.0) for key in ours[1:]} | {found[ours[0]]: whole}


def _component(axes: Axes, name: Hashable, unit: str | None, report: bool) -> xr.Variable:
    variable = axes.variables[name]
    field = xr.DataArray(variable, name=name)
    field.encoding = variable.encoding
    plain = screened_field(field, f"velocity {name!r}", report).variable
    return plain * (units.factor(units_in(name, plain) or "", unit or "") or 1.0)


def bearings_from_y(axes: Axes, direction: Hashable) -> Axes:
    """With bearings from true north as bearings from the y axis of a declared plane."""
    name = lookup(axes.variables, direction)
    angle = None if name is None or axes.system is None else grid_angle(axes)
    if angle is None:
        return axes
    bearings = screened_field(xr.DataArray(axes.variables[name], name=name), f"direction {name!r}", True)
    degrees = bearings.variable * (units.factor(units_in(name, bearings.variable) or "", "degree") or 1.0)
    degrees = degrees + np.degrees(angle)
    return axes.with_variables({name: xr.Variable(degrees.dims, degrees.data, {"units": "degree"})})


def grid_angle(axes: Axes) -> xr.Variable | None:
    """Radians anticlockwise from east to the grid's x axis. None if neither system nor mesh shows it."""
    if axes.system is not None:
        x, y = positions(axes, axes.system)
        step = _STEP_DEGREES if axes.system.is_angular else _STEP_PLANE
        here, right, above = (
            transformed(x.values + step * i, y.values + step * j, axes.system, None)
            for i, j in ((0, 0), (1, 0), (0, 1))
        )
        along_x, along_y = (_tangent(_unit(*there) - _unit(*here), *here) for there in (right, above))
        # A projection that is not conformal also shears, and this is the rotation that is left.
        return xr.Variable(x.dims, np.angle(along_x - 1j * along_y))
    if not axes.is_geographic:
        return None
    east = axes["lon"].dims
    north = axes["lat"].dims
    if len(east) == len(north) == 1 and east != north:
        return xr.Variable((), 0.0)
    return _mesh_angle(axes) if len(east) == 2 and east == north else None


def _mesh_angle(axes: Axes) -> xr.Variable | None:
    """That of a curvilinear grid, whose last dimension is x unless a coordinate says otherwise."""
    lon, lat = positions(axes, None)
    if min(lon.shape) < 2:
        return None
    slopes: Any = np.gradient(_unit(lon.values, lat.values), axis=(0, 1))
    along = {d: _tangent(slope, lon.values, lat.values) for d, slope in zip(lon.dims, slopes, strict=True)}
    if axes.own_pair and all(len(axes.dims(kind)) == 1 and axes.dims(kind)[0] in along for kind in "xy"):
        along_x, along_y = (along[axes.dims(k)[0]] * np.sign(np.diff(axes[k].values.values)[0]) for k in "xy")
    else:
        along_y, along_x = along.values()
    if not np.nanmedian((along_y * along_x.conj()).imag) > 0:
        return None  # transposed or upside down
    return xr.Variable(lon.dims, np.angle(along_x))


def _unit(lon: Floats, lat: Floats) -> Floats:
    """Positions on the unit sphere, with the components last."""
    ring = np.cos(np.radians(lat)) * np.exp(1j * np.radians(lon))
    return np.stack([ring.real, ring.imag, np.sin(np.radians(lat))], axis=-1)


def _tangent(step: Floats, lon: Floats, lat: Floats) -> Any:
    """A small step in space as east + i north."""
    east = (step * _unit(lon + 90, 0 * lat)).sum(axis=-1)
    north = (step * _unit(lon, lat + 90)).sum(axis=-1)
    return east + 1j * north
