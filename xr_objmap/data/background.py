"""A gridded field, such as a background or a covariance's parameter, at other positions."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes, Overrides
from ..cf.coordinates import Coordinate
from ..cf.detection import KINDS
from ..cf.missing import as_floats, screened_field
from ..cf.reprojection import located
from ..cf.times import calendar_fields
from ..cf.variables import lookup
from ..exceptions import ObjmapError, listed
from ..model.parameters import Varying
from ..numerics.arrays import Floats
from ..numerics.geometry import Space, longitude_span, wrap
from ..numerics.grid import Grid, Gridded, Line, Mesh, Scattered, Surface
from .lazy import require_full_arrays

Chunks = Mapping[Hashable, tuple[int, ...]] | None


def interpolate_field(
    field: xr.DataArray, axes: Axes, what: str, coords: Overrides | None = None, chunks: Chunks = None
) -> xr.Variable:
    """Interpolate linearly, lazily if `chunks` are given. NaN is where the field does not reach."""
    own = Axes.of_field(field, coords)
    axes = located(axes, own)
    variable = screened_field(field, what, report=axes.observed).variable
    pair: tuple[str, ...] = next(
        (p for p in (("lon", "lat"), ("x", "y")) if all(own.has(k) and axes.has(k) for k in p)), ()
    )
    mesh = _mesh_dimensions(own, pair, what)
    lines: dict[Hashable, tuple[Line, xr.Variable]] = {}
    spatial: dict[str, Hashable] = {}
    for kind in KINDS:
        dims = own[kind].dims if own.has(kind) and axes.has(kind) else ()
        if len(dims) == 1 and dims[0] not in (*lines, *mesh):
            lines[dims[0]] = _axis(own[kind].like(axes[kind]), axes[kind])
            spatial[kind] = dims[0]
    for dimension in variable.dims:
        if dimension not in (*lines, *mesh):
            line = _label(field, dimension, axes, what)
            if line is None:
                variable = variable.isel({dimension: 0})
            else:
                lines[dimension] = line
    queries = [query for _, query in lines.values()]
    surface = None
    if mesh:
        nodes = [own[kind].like(axes[kind]).values.transpose(*mesh).values for kind in pair]
        surface = Mesh(nodes[0], nodes[1], sphere=pair[0] == "lon")
        queries += [axes[kind].values for kind in pair]
    order = [*lines, *mesh]
    across = [
        order.index(d) for d in (*mesh, *(d for kind, d in spatial.items() if kind not in ("z", "time")))
    ]
    down = [order.index(spatial["z"])] if "z" in spatial else []
    grid = Grid.of(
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
        partial(Grid.at, grid), *queries, dask="parallelized", output_dtypes=[float]
    )


def _mesh_dimensions(own: Axes, pair: tuple[str, ...], what: str) -> list[Hashable]:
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


def _axis(nodes: Coordinate, wanted: Coordinate) -> tuple[Line, xr.Variable]:
    values: Floats = nodes.values.values
    if nodes.kind != "lon":
        return Line.of(values), wanted.values
    centre, width = longitude_span(values)
    values = wrap(values, centre)
    closed = 360.0 - width <= 1.5 * np.diff(np.unique(values)).max(initial=0.0)
    line = Line.of(values, 360.0 if closed else None)
    return line, xr.Variable(wanted.dims, wrap(wanted.values.values, centre))


def _label(
    field: xr.DataArray, dimension: Hashable, axes: Axes, what: str
) -> tuple[Line, xr.Variable] | None:
    """A dimension that is no axis of both: a time of year, or a label. None if it has one value."""
    nodes = field[dimension].values
    name = lookup(axes.variables, dimension)
    cycle = str(dimension).lower()
    if cycle in ("month", "dayofyear") and (axes.has("time") or name is not None):
        if dimension not in field.coords:
            nodes = nodes + 1
        if nodes.dtype.kind not in "fiu" or (cycle == "month" and nodes.min() < 1):
            raise ObjmapError(
                f"The {what}'s {dimension!r} must be numbers that count from 1, but starts with {nodes[0]}. "
                "Relabel it with assign_coords."
            )
        period = 12.0 if cycle == "month" else max(float(nodes.max()), 365.0)
        if axes.has("time"):
            wanted = xr.Variable(axes["time"].dims, _season(axes["time"], cycle))
        else:
            wanted = as_floats(name, axes.variables[name])
        return Line.of(nodes.astype(float), period), wanted
    if name is not None and dimension in field.coords:
        wanted = axes.variables[name]
    elif cycle == "season" and axes.has("time"):
        wanted = xr.Variable(axes["time"].dims, calendar_fields(axes["time"].dates, "season"))
    elif len(nodes) == 1:
        return None
    else:
        raise ObjmapError(
            f"The {what} varies along {dimension!r}, which the "
            f"{'observations lack' if axes.observed else 'map lacks'}. Select one value of it, or give both "
            "the observations and the target that coordinate."
        )
    index = pd.Index(nodes).get_indexer(wanted.values.ravel()).reshape(wanted.shape)
    return Line.of(np.arange(len(nodes), dtype=float)), xr.Variable(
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


def read_surface(
    columns: Sequence[Coordinate], space: Space, varying: Varying, power: int, observed: Axes | None = None
) -> Surface:
    """The parameter to a power, over its mean. `columns` are those of the observations' points."""
    values = varying.field.values**power
    relative = varying.field.copy(data=values / float(np.nanmean(values)))
    axes = Axes(relative) if observed is None else located(Axes(relative), observed)
    return surface_of(relative.variable, axes, columns, space, f"The covariance's parameter {varying!r}")


def surface_of(
    field: xr.Variable, axes: Axes, columns: Sequence[Coordinate], space: Space, what: str
) -> Surface:
    """A field as a function of the points, which has a value everywhere."""
    mapped = list(enumerate(columns[: len(space.axes)]))
    own = {
        i: axes[c.kind].like(c).values for i, c in mapped if axes.has(c.kind) and axes[c.kind].values.size > 1
    }
    covered = {d for values in own.values() for d in values.dims}
    others = [d for d in field.dims if d not in covered and field.sizes[d] > 1]
    if others:
        raise ObjmapError(
            f"{what} varies along {listed(others)}, which has no coordinate "
            f"that matches the mapped {listed(c.name for _, c in mapped)}. Label it, or select one value."
        )
    field = field.squeeze([d for d in field.dims if d not in covered])
    if all(values.ndim == 1 for values in own.values()) and len(covered) == len(own):
        ordered = field.transpose(*(values.dims[0] for values in own.values())).values
        longitude = next((i for i in own if columns[i].kind == "lon"), None)
        return Gridded.of(ordered, [values.values for values in own.values()], list(own), longitude)
    if list(own) != [0, 1] or len(space.horizontal) < 2:
        raise ObjmapError(f"{what} must be rectilinear, or vary in x and y alone.")
    points = np.column_stack([values.set_dims(field.sizes).values.ravel() for values in own.values()])
    known = np.isfinite(points).all(axis=1) & np.isfinite(field.values.ravel())
    return Scattered(
        field.values.ravel()[known], Space(space.horizontal, space.sphere).cartesian(points[known]), space
    )
