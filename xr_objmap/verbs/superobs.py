"""`superobs`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import output
from ..labelled.averaged import DIMENSION, bin_coordinates, bin_labels
from ..labelled.counts import MARK
from ..labelled.joint_points import label_names
from ..labelled.numbers import as_floats
from ..labelled.observations import POOLED_DAYS, POOLED_METRES, Observations, error_multiplier
from ..labelled.per_observation import group_of_rows, labels_of, measured
from ..labelled.variables import Variables, dequantified, require, units_in
from ..model import units
from ..model.amount import Amount
from ..model.frame import Frame
from ..model.joint import POSITION, ROW
from ..model.parameters import error_names
from ..numerics.arrays import Floats
from ..numerics.bins import Bins, cell_of, longitude_width
from ..numerics.forms import KM_PER_DEGREE
from ..problems import ObjmapError, listed, warn
from .chosen import each_chosen
from .members import as_given, transform_of
from .options import Options
from .problem import Problem, read_problem

_KEYS = ("horizontal", "x", "y", "z", "time")


def superobs(ds: xr.Dataset, var: Any, options: Options, size: Any) -> xr.Dataset:
    problems = each_chosen(ds, var, options, lambda name: read_problem(ds, name, options))
    sources = [(problem, channel) for problem in problems for channel in range(len(problem.members))]
    members = [problem.members[channel] for problem, channel in sources]
    _check_alike(problems, members)
    observed, weights = members[0], [_weights(member) for member in members]
    group = np.max([group_of_rows(member.table) for member in members], axis=0)
    rows, widths, labels = np.flatnonzero(group >= 0), _widths(observed.frame, size), _shared_labels(problems)
    apart = [labels_of([observed], [key])[rows].astype(float) for key in labels]
    bins = Bins.of(rows, [group[rows], *apart, *_cells(observed, observed.table.points[rows], widths)])
    if not problems[0].may_pool or problems[0].fit is not None:
        _check_pooled(observed, bins, widths)
    shares = np.sum([weight.sum(axis=1, keepdims=True) for weight in weights], axis=0)
    coords = bin_coordinates(observed, bins, shares) | bin_labels(observed, bins, labels)
    coords = output.labelled_coordinates(coords, observed.side)
    parts = [
        (_averages(*source, bins, weight), coords) for source, weight in zip(sources, weights, strict=True)
    ]
    return output.assemble(parts, ds, "superobs").assign_attrs(title="Superobservations")


def _check_alike(problems: list[Problem], members: list[Observations]) -> None:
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
    if DIMENSION in first.layout.columns:
        raise ObjmapError(
            f"The bins go on {DIMENSION!r}, along which the data are batched. Rename that dimension."
        )


def _shared_labels(problems: list[Problem]) -> list[str]:
    """The labels by which errors are shared. A bin never mixes them."""
    keys = (
        keys for problem in problems for keys in label_names(problem.model) if keys not in (ROW, POSITION)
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
    if bad := [width for width in widths.values() if width.value <= 0]:
        raise ObjmapError(f"A size must be positive, but is {bad[0]!r}.")
    if unsized := [axis for axis in space.horizontal if axis not in widths]:
        raise ObjmapError(
            f"size= has no width along {listed(unsized)}. Give one, or leave the axis out with axes=."
        )
    return widths


def _cells(observed: Observations, points: Floats, widths: dict[str, Amount]) -> list[Floats]:
    frame, cells = observed.frame, []
    latitude: Floats | float = frame.space.latitude
    for axis in reversed([axis for axis in frame.space.axes if axis in widths]):
        column, size = frame.space.axes.index(axis), widths[axis]
        position = points[:, column]
        width: Floats | float
        if not (frame.space.sphere and axis in frame.space.horizontal):
            # Dates are counted from 1970, so that the edges do not depend on the data.
            position, width = position + observed.columns[column].origin, frame.length(size, axis, "size")
        elif size.units and units.parse(size.units) == units.parse("degree"):
            width = size.value
        elif axis == "y":
            width = frame.length(size, axis, "size") / KM_PER_DEGREE
        else:
            position, width = position % 360, longitude_width(frame.length(size, axis, "size"), latitude)
        cells.append(cell_of(position, width))
        if axis == "y":
            latitude = (cells[-1] + 0.5) * width
    return cells


def _check_pooled(observed: Observations, bins: Bins, widths: dict[str, Amount]) -> None:
    for column, axis in enumerate(observed.frame.space.axes):
        if axis in widths:
            continue
        scale = observed.columns[column].scale_to("m" if axis == "z" else "days")
        span = scale * float(bins.spans(observed.table.points[:, column]).max())
        fix = f"Give it a width, as in size={{'horizontal': ..., '{axis}': ...}}, or leave it out of axes=."
        if axis == "z" and span > POOLED_METRES:
            raise ObjmapError(f"A bin would pool {span:.0f} m of depth. {fix}")
        if axis == "time" and span > POOLED_DAYS:
            warn(f"A bin pools {span:.0f} days of time. {fix}")


def _weights(observed: Observations) -> Floats:
    """How many observations each value stands for, as (row, column)."""
    used = (np.abs(np.asarray(observed.table.values)) < np.inf) & (group_of_rows(observed.table) >= 0)[
        :, None
    ]
    count = observed.side.variables.get(f"{observed.name}_count")
    if count is None or MARK not in count.attrs:
        return used.astype(float)  # type: ignore[no-any-return]
    return np.where(used, observed.layout.fold(dequantified(count)[0].astype(float), lazy=False), 0.0)


def _averages(problem: Problem, channel: int, bins: Bins, weights: Floats) -> Variables:
    """A transformed variable is averaged as it is mapped, and transformed back."""
    member, observed, transform = (
        problem.members[channel],
        as_given(problem, channel),
        transform_of(problem, channel),
    )
    mean = bins.mean(measured(member), weights)
    name, sizes = observed.name, {DIMENSION: len(bins.first), **observed.layout.columns}

    def variable(cells: Any, attrs: output.Attributes) -> xr.Variable:
        own = xr.Variable(tuple(sizes), cells.reshape(tuple(sizes.values())), attrs)
        return own.transpose(..., DIMENSION)

    count, title = bins.total(weights), output.title(name, observed.attrs)
    attrs = {**output.value_attributes(name, observed.attrs), "ancillary_variables": f"{name}_count"}
    counted: output.Attributes = {
        "long_name": f"number of observations of {title}",
        "units": "1",
        MARK: np.int32(1),
    }
    found: Variables = {
        name: output.quantified(
            variable(transform.back(mean) if transform else mean, attrs), observed.pint_unit
        ),
        f"{name}_count": variable(np.rint(count).astype(np.int32), counted),
    }
    for given in error_names(problem.model, str(name)) if problem.model else ():
        key = require(observed.side.variables, given, "for the errors of om.Noise")
        std, pint_unit = dequantified(observed.side.variables[key])
        own = as_floats(key, dequantified(member.side.variables[key])[0])
        own = own / error_multiplier(key, member.side.variables[key])
        each = np.where(weights > 0, observed.layout.fold(own, lazy=False), 0.0) * weights
        error, unit = (
            np.sqrt(bins.total(np.square(each))) / np.where(count > 0, count, np.nan),
            units_in(key, std),
        )
        if transform is not None:
            error, unit = transform.error_back(mean, error), observed.attrs["units"]
        label = output.difference_attributes(f"standard error of the average {title}", unit)
        found[key] = output.quantified(variable(error, label), pint_unit)
    return found
