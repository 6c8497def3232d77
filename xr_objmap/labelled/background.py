"""A gridded field, such as a background, at the positions of observations or of a target."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ..numerics import gridded
from ..numerics.arrays import Floats
from ..numerics.geometry import longitude_span, wrap
from ..problems import ObjmapError, warn
from .axes import KINDS
from .coordinates import Coordinate
from .lazy import require_full_arrays
from .numbers import STORAGE, as_floats, valid_range, without_fills
from .side import Overrides, Side
from .times import calendar_fields
from .variables import dequantified, lookup

Chunks = Mapping[Hashable, tuple[int, ...]] | None


def interpolate_field(
    field: xr.DataArray, side: Side, what: str, coords: Overrides | None = None, chunks: Chunks = None
) -> xr.Variable:
    """Interpolate linearly, lazily if `chunks` are given. NaN is where the field does not reach."""
    own = Side.of_field(field, coords)
    variable = screened(field, what, report=side.observed).variable
    pair: tuple[str, ...] = next(
        (p for p in (("lon", "lat"), ("x", "y")) if all(own.has(k) and side.has(k) for k in p)), ()
    )
    mesh = _mesh_dimensions(own, pair, what)
    lines: dict[Hashable, tuple[gridded.Line, xr.Variable]] = {}
    spatial: dict[str, Hashable] = {}
    for kind in KINDS:
        dims = own[kind].dims if own.has(kind) and side.has(kind) else ()
        if len(dims) == 1 and dims[0] not in (*lines, *mesh):
            lines[dims[0]], spatial[kind] = _axis(own[kind].like(side[kind]), side[kind]), dims[0]
    for dimension in variable.dims:
        if dimension not in (*lines, *mesh):
            if (line := _label(field, dimension, side, what)) is None:
                variable = variable.isel({dimension: 0})
            else:
                lines[dimension] = line
    queries = [query for _, query in lines.values()]
    surface = None
    if mesh:
        nodes = [own[kind].like(side[kind]).values.transpose(*mesh).values for kind in pair]
        surface = gridded.Mesh(nodes[0], nodes[1], sphere=pair[0] == "lon")
        queries += [side[kind].values for kind in pair]
    order = [*lines, *mesh]
    across = [
        order.index(d) for d in (*mesh, *(d for kind, d in spatial.items() if kind not in ("z", "time")))
    ]
    down = [order.index(spatial["z"])] if "z" in spatial else []
    grid = gridded.Grid.of(
        variable.transpose(*order).values, [line for line, _ in lines.values()], surface, across, down
    )
    if chunks is not None:
        require_full_arrays(f"A lazy map with a {what}")
        queries = [
            query.chunk({d: chunks[d] for d in query.dims}) if query.ndim else query for query in queries
        ]
    if not queries:
        return variable
    return xr.apply_ufunc(  # type: ignore[no-any-return]
        partial(gridded.Grid.at, grid), *queries, dask="parallelized", output_dtypes=[float]
    )


def screened(field: xr.DataArray, what: str, report: bool) -> xr.DataArray:
    """A field in float64 and in memory, with NaN for fills and for values outside its valid range."""
    plain = dequantified(field.variable)[0].compute()
    values, fills = without_fills(as_floats(field.name, plain).values, valid_range(plain), (0.0, 0.0))
    if fills and report:
        warn(f"The {what} holds {fills}, which is taken as missing.")
    attrs = {key: value for key, value in plain.attrs.items() if key not in STORAGE}
    return xr.DataArray(values, field.coords, field.dims, field.name, attrs)


def _mesh_dimensions(own: Side, pair: tuple[str, ...], what: str) -> list[Hashable]:
    """The two dimensions of a curvilinear field, and none for a rectilinear one."""
    if not pair:
        return []
    east, north = (own[kind] for kind in pair)
    if len(east.dims) == 1 and east.dims == north.dims and east.varies and north.varies:
        raise ObjmapError(
            f"The {what} must be on a grid, but {east.name!r} and {north.name!r} both run along "
            f"{east.dims[0]!r}. Map it onto one first."
        )
    return list(east.dims) if len(east.dims) == 2 else []


def _axis(nodes: Coordinate, wanted: Coordinate) -> tuple[gridded.Line, xr.Variable]:
    values: Floats = nodes.values.values
    if nodes.kind != "lon":
        return gridded.Line.of(values), wanted.values
    centre, width = longitude_span(values)
    values = wrap(values, centre)
    closed = 360.0 - width <= 1.5 * np.diff(np.unique(values)).max(initial=0.0)
    line = gridded.Line.of(values, 360.0 if closed else None)
    return line, xr.Variable(wanted.dims, wrap(wanted.values.values, centre))


def _label(
    field: xr.DataArray, dimension: Hashable, side: Side, what: str
) -> tuple[gridded.Line, xr.Variable] | None:
    """A dimension that is no axis of both: a time of year, or a label. None if it has one value."""
    nodes, name = field[dimension].values, lookup(side.variables, dimension)
    cycle = str(dimension).lower()
    if cycle in ("month", "dayofyear") and (side.has("time") or name is not None):
        if dimension not in field.coords:
            nodes = nodes + 1
        if nodes.dtype.kind not in "fiu" or (cycle == "month" and nodes.min() < 1):
            raise ObjmapError(
                f"The {what}'s {dimension!r} must be numbers that count from 1, but starts with {nodes[0]}. "
                "Relabel it with assign_coords."
            )
        period = 12.0 if cycle == "month" else max(float(nodes.max()), 365.0)
        if side.has("time"):
            wanted = xr.Variable(side["time"].dims, _season(side["time"], cycle))
        else:
            wanted = as_floats(name, side.variables[name])
        return gridded.Line.of(nodes.astype(float), period), wanted
    if name is not None and dimension in field.coords:
        wanted = side.variables[name]
    elif cycle == "season" and side.has("time"):
        wanted = xr.Variable(side["time"].dims, calendar_fields(side["time"].dates, "season"))
    elif len(nodes) == 1:
        return None
    else:
        raise ObjmapError(
            f"The {what} varies along {dimension!r}, which the "
            f"{'observations lack' if side.observed else 'map lacks'}. Select one value of it, or give both "
            "the observations and the target that coordinate."
        )
    index = pd.Index(nodes).get_indexer(wanted.values.ravel()).reshape(wanted.shape)
    return gridded.Line.of(np.arange(len(nodes), dtype=float)), xr.Variable(
        wanted.dims, np.where(index < 0, np.nan, index)
    )


def _season(time: Coordinate, cycle: str) -> Floats:
    """The time of year, on a scale on which a month's middle, or a day's start, is its number."""
    dates = time.dates
    clock = dates.days % 1
    if cycle == "dayofyear":
        return calendar_fields(dates, "dayofyear") + clock  # type: ignore[no-any-return]
    month, day, length = (calendar_fields(dates, part) for part in ("month", "day", "days_in_month"))
    return month - 0.5 + (day - 1 + clock) / length  # type: ignore[no-any-return]
