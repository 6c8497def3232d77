"""The coordinates of bins of observations, in the form that the observations had them."""

import datetime
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..numerics.arrays import Floats
from ..numerics.bins import Bins
from ..numerics.geometry import HORIZONTAL, Space, wrap
from ..problems import ObjmapError
from .batches import as_label
from .coordinates import Coordinate
from .numbers import STORAGE, as_floats
from .observations import Observations
from .side import kind_of
from .times import REAL
from .variables import Variables, dequantified, require

DIMENSION = "obs"


def pooled_axes(observed: Observations) -> list[Coordinate]:
    """Those that can be read."""
    found = []
    for axis in observed.roles.pooled:
        try:
            found.append(observed.side[kind_of(axis, observed.roles.sphere)])
        except ObjmapError:
            continue
    return found


def bin_coordinates(observed: Observations, bins: Bins, weights: Floats) -> Variables:
    """The centre of each bin's rows, the labels of its batch, and the coordinates that it does not touch."""
    layout, side = observed.layout, observed.side
    coords: Variables = {
        name: dequantified(variable)[0]
        for name, variable in side.variables.items()
        if (name in side.source.coords or name in side.names())
        and set(variable.dims) <= layout.columns.keys()
    }
    axes = [c for c in (*observed.columns, *pooled_axes(observed)) if c.name not in coords]
    values = {c.kind: layout.fold(c.values, lazy=False) for c in axes if c.kind in ("lon", "lat")}
    centres = _on_sphere(values, bins, weights) if "lon" in values else {}
    for axis in axes:
        raw = dequantified(side.variables[axis.name])[0]
        coords[axis.name] = _centre(observed, axis, raw, bins, weights, centres.get(axis.kind))
    for batch in observed.roles.batches:
        if batch.dimension is None and not batch.field:
            codes = layout.fold(batch.codes, lazy=False)[bins.first, 0]
            coords |= {k: xr.Variable(DIMENSION, v.values[codes], v.attrs) for k, v in batch.coords.items()}
        elif batch.dimension is None and (time := side["time"]).name not in coords:
            # A mean date need not be in the month or season of its members, so one of theirs is used.
            raw = dequantified(side.variables[time.name])[0]
            coords[time.name] = xr.Variable(DIMENSION, layout.fold(raw, lazy=False)[bins.first, 0], raw.attrs)
    return coords


def bin_labels(observed: Observations, bins: Bins, keys: Sequence[str]) -> Variables:
    """The labels that all the rows of a bin have in common."""
    layout, variables, found = observed.layout, observed.side.variables, Variables()
    for key in keys:
        if key in layout.rows and key not in variables:
            label = xr.Variable(key, np.arange(layout.rows[key]))
        else:
            label = dequantified(variables[require(variables, key, "for om.Noise(by=...)")])[0]
        found[key] = xr.Variable(DIMENSION, layout.fold(label, lazy=False)[bins.first, 0], label.attrs)
    return found


def _on_sphere(values: dict[str, Floats], bins: Bins, weights: Floats) -> dict[str, Floats]:
    points = np.hstack([values["lon"], values.get("lat", 0 * values["lon"])])
    x, y, z = bins.mean(Space(HORIZONTAL, sphere=True).cartesian(points), weights).T
    return {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arctan2(z, np.hypot(x, y)))}


def _centre(
    observed: Observations,
    axis: Coordinate,
    raw: xr.Variable,
    bins: Bins,
    weights: Floats,
    degrees: Floats | None,
) -> xr.Variable:
    attrs = {key: value for key, value in raw.attrs.items() if key not in STORAGE}
    values = observed.layout.fold(axis.values, lazy=False)
    mean = bins.mean(values, weights)[:, 0] if degrees is None else degrees
    if axis.calendar in REAL:
        dates = as_label(
            Coordinate("time", axis.name, xr.Variable(DIMENSION, mean), "days", axis.calendar, axis.origin),
            xr.Variable((), 0),
        )
        return xr.Variable(
            DIMENSION, dates.data, {k: v for k, v in attrs.items() if k not in ("units", "calendar")}
        )
    if axis.calendar:
        own = observed.layout.fold(raw, lazy=False)
        if own.dtype.kind != "O":
            offsets = observed.layout.fold(as_floats(axis.name, raw), lazy=False)
            return xr.Variable(DIMENSION, bins.mean(offsets, weights)[:, 0], attrs)
        shifts = np.nan_to_num(mean - values[bins.first, 0])
        return xr.Variable(
            DIMENSION, own[bins.first, 0] + [datetime.timedelta(days=s) for s in shifts], attrs
        )
    if axis.kind == "lon":
        mean = wrap(mean, 180.0 * bool(as_floats(axis.name, raw).max() > 180))
    if axis.kind in ("lon", "lat"):
        attrs["units"] = "degrees_east" if axis.kind == "lon" else "degrees_north"
    elif axis.units:
        attrs["units"] = axis.units
    return xr.Variable(DIMENSION, -mean if axis.flipped else mean, attrs)
