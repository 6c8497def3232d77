"""`superobs`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import (
    Attributes,
    difference_attributes,
    labelled_coordinates,
    quantified,
    title_of,
    value_attributes,
)
from ..cf.axes import kind_of
from ..cf.coordinates import Coordinate
from ..cf.missing import STORAGE, as_floats
from ..cf.times import REAL
from ..cf.variables import Variables, dequantified, error_multiplier, require, units_in
from ..data.dimensions import as_label
from ..data.observations import (
    COUNTS_NAME,
    POOLED_DAYS,
    POOLED_METRES,
    SUPEROBS_MARK,
    ObservedVariable,
)
from ..data.options import Options
from ..data.problem import Problem, read_problem
from ..data.results import assemble
from ..data.rows import labels_of, measured_values
from ..data.selection import for_each_selected
from ..data.transforms import Direction
from ..exceptions import ObjmapError, listed, warn
from ..model import units
from ..model.amount import Amount
from ..model.frame import Frame
from ..model.noise import FLOAT, POSITION, ROW, error_names, label_names
from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL, KM_PER_DEGREE, Space, wrap
from ..numerics.neighbours import Bins, cell_of, longitude_width

_KEYS = ("horizontal", "x", "y", "z", "time")
BIN_DIMENSION = "obs"


def superobs(ds: xr.Dataset, var: Any, options: Options, size: Any) -> xr.Dataset:
    problems = for_each_selected(ds, var, options, lambda name: read_problem(ds, name, options))
    sources = [(problem, channel) for problem in problems for channel in range(len(problem.members))]
    members = [problem.members[channel] for problem, channel in sources]
    _check_alike(problems, members)
    observed = members[0]
    weights = [_weights(member) for member in members]
    group = np.max([member.table.group_of_rows for member in members], axis=0)
    rows = np.flatnonzero(group >= 0)
    widths = _widths(observed.frame, size)
    labels = _shared_labels(problems)
    apart = [labels_of([observed], [key])[rows].astype(float) for key in labels]
    bins = Bins.of(rows, [group[rows], *apart, *_cells(observed, observed.table.points[rows], widths)])
    if not problems[0].may_pool or problems[0].fit is not None:
        _check_pooled(observed, bins, widths)
    shares = np.sum([weight.sum(axis=1, keepdims=True) for weight in weights], axis=0)
    coords = bin_coordinates(observed, bins, shares) | bin_labels(observed, bins, labels)
    coords = labelled_coordinates(coords, observed.axes)
    parts = [
        (_averages(*source, bins, weight), coords) for source, weight in zip(sources, weights, strict=True)
    ]
    return assemble(parts, ds, "superobs").assign_attrs(title="Superobservations")


def _check_alike(problems: list[Problem], members: list[ObservedVariable]) -> None:
    if any(getattr(problem.description, "radial", None) for problem in problems):
        raise ObjmapError(
            "Radial velocities that point different ways cannot be averaged. Map them as they are: the "
            "solver condenses dense data by itself."
        )
    first = members[0]
    shape = first.layout.rows, first.layout.columns, first.roles.mapped
    for other in members:
        if (other.layout.rows, other.layout.columns, other.roles.mapped) != shape:
            raise ObjmapError(
                f"{first.name!r} and {other.name!r} differ in their axes. Bin them one at a time."
            )
    if BIN_DIMENSION in first.layout.columns:
        raise ObjmapError(
            f"The bins go on {BIN_DIMENSION!r}, along which the data are batched. Rename that dimension."
        )


def _shared_labels(problems: list[Problem]) -> list[str]:
    """The labels by which errors are shared. A bin never mixes them."""
    keys = (
        keys
        for problem in problems
        for keys in label_names(problem.model)
        if keys not in (ROW, POSITION, FLOAT)
    )
    return list(dict.fromkeys(key for own in keys for key in own))


def _widths(frame: Frame, size: Any) -> dict[str, Amount]:
    """The width of the bins along each axis that has one."""
    space = frame.space
    if not isinstance(size, Mapping):
        if not space.horizontal and len(space.axes) > 1:
            raise ObjmapError(
                f"One size cannot serve {listed(space.axes)}. Give a mapping, with one for each."
            )
        size = {"horizontal" if space.horizontal else space.axes[0]: size}
    if not size or not all(key in _KEYS and frame.spanned(key) for key in size):
        raise ObjmapError(
            f"size= names {listed(size)}, but the axes that can be binned are {listed(space.axes)}. Choose "
            "others with axes=."
        )
    widths = {
        axis: Amount.of(size[key], "size") for key in _KEYS if key in size for axis in frame.spanned(key)
    }
    bad = [width for width in widths.values() if width.value <= 0]
    if bad:
        raise ObjmapError(f"A size must be positive, but is {bad[0]!r}.")
    unsized = [axis for axis in space.horizontal if axis not in widths]
    if unsized:
        raise ObjmapError(
            f"size= has no width along {listed(unsized)}. Give one, or leave the axis out with axes=."
        )
    return widths


def _cells(observed: ObservedVariable, points: Floats, widths: dict[str, Amount]) -> list[Floats]:
    frame = observed.frame
    cells = []
    latitude: Floats | float = frame.space.latitude
    for axis in reversed([axis for axis in frame.space.axes if axis in widths]):
        column = frame.space.axes.index(axis)
        size = widths[axis]
        position = points[:, column]
        width: Floats | float
        if not (frame.space.sphere and axis in frame.space.horizontal):
            # Dates are counted from 1970, so that the edges do not depend on the data.
            position = position + observed.columns[column].origin
            width = frame.length(size, axis, "size")
        elif size.units and units.parse(size.units) == units.parse("degree"):
            width = size.value
        elif axis == "y":
            width = frame.length(size, axis, "size") / KM_PER_DEGREE
        else:
            position = position % 360
            width = longitude_width(frame.length(size, axis, "size"), latitude)
        cells.append(cell_of(position, width))
        if axis == "y":
            latitude = (cells[-1] + 0.5) * width
    return cells


def _check_pooled(observed: ObservedVariable, bins: Bins, widths: dict[str, Amount]) -> None:
    for column, axis in enumerate(observed.frame.space.axes):
        if axis in widths:
            continue
        scale = observed.columns[column].scale_to("m" if axis == "z" else "days")
        span = scale * float(bins.spans(observed.table.points[:, column]).max())
        fix = f"Give it a width, as in size={{'horizontal': ..., '{axis}': ...}}, or leave it out of axes=."
        if axis == "z" and span > POOLED_METRES:
            raise ObjmapError(f"A bin would pool {span:.0f} m of depth. {fix}")
        if axis == "time" and int(span) > POOLED_DAYS:
            warn(f"A bin pools {span:.0f} days of time. {fix}")


def _weights(observed: ObservedVariable) -> Floats:
    """How many observations each value stands for, as (row, column)."""
    used = (np.abs(np.asarray(observed.table.values)) < np.inf) & (observed.table.group_of_rows >= 0)[:, None]
    shares = observed.table.shares
    return np.where(used, 1.0 if shares is None else 1.0 / np.asarray(shares), 0.0)


def _averages(problem: Problem, channel: int, bins: Bins, weights: Floats) -> Variables:
    """A transformed variable is averaged as it is mapped, and transformed back."""
    member = problem.members[channel]
    observed = problem.as_given(channel)
    transform = problem.transform
    if isinstance(transform, Direction):
        raise ObjmapError(
            "superobs cannot average directions. Map them as they are, or average the eastward and "
            "northward components."
        )
    mean = bins.mean(measured_values(member), weights)
    name = observed.name
    sizes = {BIN_DIMENSION: len(bins.first), **observed.layout.columns}

    def variable(cells: Any, attrs: Attributes) -> xr.Variable:
        own = xr.Variable(tuple(sizes), cells.reshape(tuple(sizes.values())), attrs)
        return own.transpose(..., BIN_DIMENSION)

    count = bins.total(weights)
    title = title_of(name, observed.attrs)
    links: Attributes = dict.fromkeys(("ancillary_variables", COUNTS_NAME), f"{name}_count")
    attrs = {**value_attributes(name, observed.attrs), **links}
    counted: Attributes = {
        "long_name": f"number of observations of {title}",
        "units": "1",
        SUPEROBS_MARK: np.int32(1),
    }
    found: Variables = {
        name: quantified(variable(transform.back(mean) if transform else mean, attrs), observed.pint_unit),
        f"{name}_count": variable(np.rint(count).astype(np.int32), counted),
    }
    for given in error_names(problem.model, str(name)) if problem.model else ():
        key = require(observed.axes.variables, given, "for the errors of om.Noise")
        std, pint_unit = dequantified(observed.axes.variables[key])
        own = as_floats(key, dequantified(member.axes.variables[key])[0])
        own = own / error_multiplier(key, member.axes.variables[key])
        each = np.where(weights > 0, observed.layout.fold(own, lazy=False), 0.0) * weights
        error = np.sqrt(bins.total(np.square(each))) / np.where(count > 0, count, np.nan)
        unit = units_in(key, std)
        if transform is not None:
            error = transform.error_back(mean, error)
            unit = observed.attrs["units"]
        label = difference_attributes(f"standard error of the average {title}", unit)
        found[key] = quantified(variable(error, label), pint_unit)
    return found


def pooled_axes(observed: ObservedVariable) -> list[Coordinate]:
    """Those that can be read."""
    found = []
    for axis in observed.roles.pooled:
        try:
            found.append(observed.axes[kind_of(axis, observed.roles.sphere)])
        except ObjmapError:
            continue
    return found


def bin_coordinates(observed: ObservedVariable, bins: Bins, weights: Floats) -> Variables:
    """The centre of each bin's rows, the labels of its batch, and the coordinates that it does not touch."""
    layout = observed.layout
    axes = observed.axes
    coords: Variables = {
        name: dequantified(variable)[0]
        for name, variable in axes.variables.items()
        if (name in axes.source.coords or name in axes.names())
        and set(variable.dims) <= layout.columns.keys()
    }
    moving = [c for c in (*observed.columns, *pooled_axes(observed)) if c.name not in coords]
    values = {c.kind: layout.fold(c.values, lazy=False) for c in moving if c.kind in ("lon", "lat")}
    centres = _on_sphere(values, bins, weights) if "lon" in values else {}
    for axis in moving:
        raw = dequantified(axes.variables[axis.name])[0]
        coords[axis.name] = _centre(observed, axis, raw, bins, weights, centres.get(axis.kind))
    for batch in observed.roles.batches:
        if batch.dimension is None and not batch.field:
            codes = layout.fold(batch.codes, lazy=False)[bins.first, 0]
            coords |= {
                k: xr.Variable(BIN_DIMENSION, v.values[codes], v.attrs) for k, v in batch.coords.items()
            }
        elif batch.dimension is None and (time := axes["time"]).name not in coords:
            # A mean date need not be in the month or season of its members, so one of theirs is used.
            raw = dequantified(axes.variables[time.name])[0]
            coords[time.name] = xr.Variable(
                BIN_DIMENSION, layout.fold(raw, lazy=False)[bins.first, 0], raw.attrs
            )
    return coords


def bin_labels(observed: ObservedVariable, bins: Bins, keys: Sequence[str]) -> Variables:
    """The labels that all the rows of a bin have in common."""
    layout = observed.layout
    variables = observed.axes.variables
    found = Variables()
    for key in keys:
        if key in layout.rows and key not in variables:
            label = xr.Variable(key, np.arange(layout.rows[key]))
        else:
            label = dequantified(variables[require(variables, key, "for om.Noise(by=...)")])[0]
        found[key] = xr.Variable(BIN_DIMENSION, layout.fold(label, lazy=False)[bins.first, 0], label.attrs)
    return found


def _on_sphere(values: dict[str, Floats], bins: Bins, weights: Floats) -> dict[str, Floats]:
    points = np.hstack([values["lon"], values.get("lat", 0 * values["lon"])])
    x, y, z = bins.mean(Space(HORIZONTAL, sphere=True).cartesian(points), weights).T
    return {"lon": np.degrees(np.arctan2(y, x)), "lat": np.degrees(np.arctan2(z, np.hypot(x, y)))}


def _centre(
    observed: ObservedVariable,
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
            Coordinate(
                "time", axis.name, xr.Variable(BIN_DIMENSION, mean), "days", axis.calendar, axis.origin
            ),
            xr.Variable((), 0),
        )
        return xr.Variable(
            BIN_DIMENSION, dates.data, {k: v for k, v in attrs.items() if k not in ("units", "calendar")}
        )
    if axis.calendar:
        own = observed.layout.fold(raw, lazy=False)
        if own.dtype.kind != "O":
            offsets = observed.layout.fold(as_floats(axis.name, raw), lazy=False)
            return xr.Variable(BIN_DIMENSION, bins.mean(offsets, weights)[:, 0], attrs)
        shifts = np.nan_to_num(mean - values[bins.first, 0])
        return xr.Variable(
            BIN_DIMENSION, own[bins.first, 0] + [datetime.timedelta(days=s) for s in shifts], attrs
        )
    if axis.kind == "lon":
        counts_to_360 = as_floats(axis.name, raw).max() > 180
        mean = wrap(mean, 180.0 if counts_to_360 else 0.0)
    if axis.kind in ("lon", "lat"):
        attrs["units"] = "degrees_east" if axis.kind == "lon" else "degrees_north"
    elif axis.units:
        attrs["units"] = axis.units
    return xr.Variable(BIN_DIMENSION, -mean if axis.flipped else mean, attrs)
