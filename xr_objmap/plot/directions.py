"""The one or two directions along which a result is drawn, with the observations' positions along them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.systems import transformed
from ..cf.variables import dequantified
from ..data.results import Positions
from ..exceptions import ObjmapError, listed
from ..numerics.geometry import longitude_span, wrap
from .canvas import caption


@dataclass(frozen=True)
class Direction:
    """One direction of a figure."""

    kind: str
    values: xr.Variable
    label: str
    downwards: bool
    dots: Any  #: the observations' positions along it, or None

    @classmethod
    def of(cls, axes: Axes, kind: str, positions: Positions | None) -> "Direction":
        """The axis as the user wrote it, if matplotlib can draw that."""
        read = axes[kind]
        values = dequantified(axes.variables[read.name])[0]
        label = caption(read.name, values.attrs)
        dots = None
        if positions and kind in positions.axes:
            dots = positions.axes[kind].like(read).values.values
        if values.dtype.kind == "M":
            origin = np.datetime64(read.origin, "D")
            dots = None if dots is None else origin + (dots * 86400).astype("timedelta64[s]")
        elif read.calendar or values.dtype.kind not in "fiu":
            values = read.values
            label = caption(read.name, {"units": read.units})
        elif kind == "lon":
            values = _unbroken(values)
            dots = None if dots is None else wrap(dots, float(values.min() + values.max()) / 2)
        elif read.flipped and dots is not None:
            dots = -dots
        return cls(kind, values, label, kind == "z" and not read.flipped, dots)


def in_plane_of(axes: Axes, positions: Positions | None) -> Positions | None:
    """Positions in longitude and latitude, with their x and y in a result's grid mapping."""
    system = axes.system
    if positions is None or system is None or not {"lon", "lat"} <= positions.axes.keys():
        return positions
    lon = positions.axes["lon"].values.values
    lat = positions.axes["lat"].values.values
    try:
        found = transformed(lon, lat, None, system)
    except ObjmapError:  # the map can be drawn without its dots
        return positions
    plane = {
        kind: replace(axes[kind], values=xr.Variable("obs", values / system.per(axes[kind].units)))
        for kind, values in zip(axes.own_pair, found, strict=True)
    }
    return Positions({**plane, **positions.axes})


def kinds_to_draw(axes: Axes, on_globe: bool) -> list[str]:
    """A map, a section or a line. A projected grid is drawn in its own plane, unless `on_globe`."""
    kinds = [kind for kind in ("lon", "lat", "x", "y", "time", "z") if axes.has(kind) and axes[kind].varies]
    if not kinds:
        raise ObjmapError(
            f"There is nothing to draw: none of {listed(axes.variables)} is an axis that varies."
        )
    if "x" in kinds and "y" not in kinds:
        kinds = [kind for kind in kinds if kind not in ("lon", "lat")]  # a track, with its distance
    geographic = kinds[:2] == ["lon", "lat"]
    if {"x", "y"} <= set(kinds):
        projected = axes["x"].units is not None or (geographic and np.ptp(axes["lon"].ends) > 270)
        if not geographic or (projected and not on_globe):
            return ["x", "y"]
    if geographic and (
        axes["lon"].dims != axes["lat"].dims or axes["lon"].values.ndim > 1 or "z" not in kinds
    ):
        return kinds[:2]
    crossing = [kind for kind in kinds[1:] if axes[kind].dims != axes[kinds[0]].dims] or kinds[1:]
    if geographic and crossing[0] == "lat":
        return kinds[:2]  # scattered points, each with a depth
    if geographic and np.ptp(axes["lat"].ends) > np.ptp(axes["lon"].ends):
        return ["lat", "z"]
    return [kinds[0], "z"] if "z" in crossing else [kinds[0], *crossing[:1]]


def _unbroken(longitude: xr.Variable) -> xr.Variable:
    """Longitudes with no jump at Greenwich or the dateline, unless they go round the globe."""
    known = longitude.values[np.isfinite(longitude.values)]
    centre, width = longitude_span(known)
    if width > 270 or np.ptp(known) < width + 1e-3:
        return longitude
    return longitude.copy(data=wrap(longitude.values, centre + 360 if centre < -90 else centre))
