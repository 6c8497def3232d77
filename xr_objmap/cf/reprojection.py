"""Positions in another side's coordinate system."""

from dataclasses import replace

import xarray as xr

from ..exceptions import listed, warn
from ..numerics.arrays import Floats
from .axes import BORROWED, Axes
from .systems import System, in_system, transformed

_TRUE = {
    "lon": {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
}


def located(axes: Axes, like: Axes) -> Axes:
    """`axes`, with positions that compare with those of `like`. Where they do already, the same object.

    Positions that declare no system are taken to be in the other side's.
    """
    if axes.is_geographic and like.is_geographic:
        return axes
    paired = bool(axes.own_pair) and axes.own_pair == like.own_pair
    if paired and (axes.system is None or like.system is None):
        _warn_of_names(axes.mapping_names, like.mapping_names)
        return axes
    if paired and axes.system and like.system and axes.system.same_as(like.system):
        return axes
    if like.is_geographic:
        return geographic(axes)
    if like.system is None or not (axes.is_geographic or axes.system):
        return axes
    source = None if axes.is_geographic else axes.system
    x, y = positions(axes, source)
    found = transformed(x.values, y.values, source, like.system)
    system = replace(like.system, unit=like.system.unit or like.system.natural_unit)
    scale = system.per(system.unit)
    moved = {}
    for kind, values in zip(like.own_pair, found, strict=True):
        name = f"{BORROWED}{kind}"
        moved[kind] = (name, in_system(kind, name, xr.Variable(x.dims, values / scale), system))
    return axes.with_positions(moved, system)


def _warn_of_names(ours: set[str], theirs: set[str]) -> None:
    """Where a grid mapping is lost, or is one of several, its name may still show that two planes differ."""
    if ours and theirs and ours != theirs:
        warn(
            f"One side's x and y are in the grid mapping {listed(sorted(ours))} and the other's in "
            f"{listed(sorted(theirs))}, but they are taken for one plane, as a mapping is missing or is one "
            "of several. Keep each beside its data, as xarray.open_dataset(..., decode_coords='all') does."
        )


def geographic(axes: Axes) -> Axes:
    """`axes` with true longitudes and latitudes, if it lacks them and its system can give them."""
    if axes.is_geographic or axes.system is None:
        return axes
    x, y = positions(axes, axes.system)
    found: tuple[Floats, Floats] = transformed(x.values, y.values, axes.system, None)
    moved = {
        kind: (axes.free_name(kind), xr.Variable(x.dims, values, attrs))
        for (kind, attrs), values in zip(_TRUE.items(), found, strict=True)
    }
    return axes.with_positions(moved, None)


def positions(axes: Axes, system: System | None) -> tuple[xr.Variable, xr.Variable]:
    """The pair in the natural unit of `system`, or else longitude and latitude, on common dimensions."""
    x, y = (axes[kind] for kind in (("lon", "lat") if system is None else axes.own_pair))
    sizes = {**y.values.sizes, **x.values.sizes}
    sizes = {d: sizes[d] for d in (x.dims if set(y.dims) <= set(x.dims) else sizes)}
    scales = [1.0 if system is None else system.per(one.units) for one in (x, y)]
    return (x.values * scales[0]).set_dims(sizes), (y.values * scales[1]).set_dims(sizes)
