"""The one reader: any number of variables, each a functional of the fields, as a single table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes
from ..cf.coordinates import Coordinate
from ..cf.variables import dequantified, require, units_in
from ..exceptions import ObjmapError, listed, warn
from ..fitting.groups import floats_of
from ..kernels.basis import Basis, FieldTrend
from ..kernels.functionals import EQUATOR, VALUE, Channels, Functionals, LinearFunctional
from ..model import units
from ..model.covariance import Covariance
from ..model.frame import Frame
from ..model.noise import FLOAT, POSITION, ROW, label_names
from ..model.operators import Measure, Operator
from ..model.parameters import POTENTIAL
from ..model.subjects import Currents, Description
from ..model.trend import Trend
from ..numerics.arrays import Floats, Ints, spaced
from ..numerics.geometry import longitude_span
from ..solvers.source import Table
from .background import read_surface
from .dimensions import Roles
from .means import MeanModel, OperatorMean
from .observations import ObservedVariable, frame_of, point_columns, read_observations
from .quantities import Output, quantities_of


@dataclass(frozen=True)
class VariableRequest:
    """One observed variable, before its values are read."""

    name: Hashable
    axes: Axes
    roles: Roles
    errors: tuple[str, ...]


def read_variables(
    description: Description,
    sources: Sequence[VariableRequest],
    mean: MeanModel,
    model: Covariance | None,
    derive: Mapping[str, Operator],
    target: Axes | None,
    may_pool: bool,
) -> tuple[ObservedVariable, tuple[ObservedVariable, ...], tuple[Output, ...]]:
    """The stacked observations, those of each source, and what a map of them gives."""
    first = sources[0]
    columns = point_columns(first.axes, first.roles, mean, target)
    frame = frame_of(first.axes, first.roles, columns, str(description.name), None)
    quantities = quantities_of(description, {one.name: one.axes for one in sources}, frame, target, derive)
    measured = [_in_own_units(quantities.measures[source.name], source) for source in sources]
    channels = Channels(
        tuple(functional for functional, _ in measured),
        tuple(output.functional for output in quantities.outputs),
    )
    if mean.covariates and any(one.order or one.offsets != ((),) for one in channels.every):
        raise ObjmapError("An operator cannot act on a trend's covariates, which are known only at points.")
    known = OperatorMean(
        mean.given,
        mean.coords,
        followed=mean.followed,
        needs=mean.needs,
        functional=VALUE,
        fields=tuple(quantities.fields.values()),
        space=frame.space,
        axes_like=columns,
    )
    members = []
    for source, (functional, shift) in zip(sources, measured, strict=True):
        is_radial = any(deriv.heading for deriv, _ in functional.derivatives)
        direction = getattr(description, "direction", None) if is_radial else None
        own = replace(known, functional=functional, direction=direction, shift=shift)
        axes = off_the_equator(source.axes, source.name, functional)
        member = read_observations(axes, source.name, source.roles, own, source.errors, target, may_pool)
        members.append(member)
        if own.direct is not None:
            known = replace(known, offsets={own.direct: member.offset, **known.offsets})
    _check_alike(members)
    labels = tuple(label_names(model))
    functionals = functionals_of(members, range(len(members)), len(columns), labels)
    used = [own[member.rows] for own, member in zip(functionals, members, strict=True)]
    frame = replace(
        frame,
        fields=quantities.fields,
        observed={str(member.name): member.frame.units for member in members},
        channels=channels,
        labels=labels,
        spreads=tuple(float(np.average(m.spreads, weights=m.table.counts)) or 1.0 for m in members),
        examples=tuple(own[:1] if channels.direct else _examples(own) for own in used),
        potential=getattr(description, "divergent", False),
        surfaces=cache(partial(read_surface, columns, frame.space)),
    )
    estimated = mean
    if (
        mean.given is None
        and isinstance(description, Currents)
        and description.name not in quantities.measures
    ):
        estimated = MeanModel(Trend(1))  # a uniform flow
    stacked = replace(
        members[0],
        name=description.name,
        columns=columns,
        frame=frame,
        mean=mean,
        basis=_basis(estimated, Functionals.join(used), columns, frame),
        table=_stacked(members, Functionals.join(functionals)),
    )
    return stacked, tuple(members), tuple(_with_mean(output, known) for output in quantities.outputs)


def functionals_of(
    members: Sequence[ObservedVariable],
    channels: Sequence[int],
    width: int,
    labels: Sequence[tuple[str, ...]],
) -> list[Functionals]:
    """Each member's rows, with `width` columns of position on the first member's scales.

    Members from another Dataset share a label only if a variable holds it.
    """
    ends = np.cumsum([len(member.table.at) for member in members])
    codes = np.empty((ends[-1], len(labels)), dtype=np.intp)
    for column, key in enumerate(labels):
        codes[:, column] = _codes(members, key)
    result = []
    for channel, member, own_codes in zip(channels, members, np.split(codes, ends[:-1]), strict=True):
        points = member.table.points
        at = replace(member.table.at, position=points[:, :width], labels=own_codes)
        if channel:
            at = replace(at, channel=np.full(len(at), channel))
        if member is not members[0]:
            pairs = zip(member.columns[:width], members[0].columns, points.T, strict=False)
            converted = [
                replace(theirs, values=xr.Variable("row", values), signed=True).like(ours).values.values
                for theirs, ours, values in pairs
            ]
            at = replace(at, position=np.column_stack(converted))
        if points.shape[1] > width:
            degrees = units.factor(member.columns[width].units or "degree", "degree") or 1.0
            at = replace(at, direction=points[:, width] * degrees)
        result.append(at)
    return result


def _examples(at: Functionals) -> Functionals:
    """A few observations from all over, whatever order they came in."""
    return at[spaced(np.lexsort([*at.position.T, at.direction]), 32)]


def _with_mean(output: Output, known: OperatorMean) -> Output:
    mean = replace(known, functional=output.functional)
    return replace(output, mean=mean, offset=mean.offset(None, str(output.name), 0.0))


def _in_own_units(measure: Measure, source: VariableRequest) -> tuple[LinearFunctional, float]:
    """What a variable measures, in its own units: a form, and a constant to add."""
    unit = units_in(source.name, dequantified(source.axes.variables[source.name])[0])
    if not unit or not measure.units or unit == measure.units:
        return measure.functional, 0.0
    linear = units.linear(measure.units, unit)
    if linear is None:
        raise ObjmapError(
            f"{source.name!r} is in {unit!r}, but what it is said to measure is in {measure.units!r}."
        )
    return measure.functional.times(linear[0]), 0.0 if measure.difference else linear[1]


def off_the_equator(axes: Axes, name: Hashable, functional: LinearFunctional) -> Axes:
    """A variable without the velocities that are so near the equator that they say nothing of the height."""
    if not any(deriv.sine < 0 for deriv, _ in functional.derivatives):
        return axes
    variable = dequantified(axes.variables[name])[0]
    near = abs(axes["lat"].values) < EQUATOR
    count = int((variable.notnull() & near).sum())
    if not count:
        return axes
    warn(
        f"Left out {count} observations of {name!r} within {EQUATOR:g} degrees of the equator, where "
        "geostrophy fails."
    )
    return axes.with_variables(
        {name: variable.copy(data=variable.where(~near).transpose(*variable.dims).data)}
    )


def _check_alike(members: Sequence[ObservedVariable]) -> None:
    first = members[0]
    for member in members:
        same_axes = (member.roles.mapped, member.roles.sphere) == (first.roles.mapped, first.roles.sphere)
        if _slices(member) != _slices(first) or not same_axes:
            raise ObjmapError(
                f"{first.name!r} and {member.name!r} are mapped together, so they need the same axes and "
                "batches. Join the instruments with xr.concat along one dimension."
            )


def _slices(member: ObservedVariable) -> list[tuple[Hashable, int, list[Any] | None]]:
    return [(b.name, b.size, None if b.labels is None else b.labels.tolist()) for b in member.roles.batches]


def _stacked(members: Sequence[ObservedVariable], at: Functionals) -> Table:
    tables = [member.table for member in members]
    if len(tables) == 1:
        lazy = tables[0].lazy_points
        return replace(
            tables[0], at=at, lazy_points=None if lazy is None else lazy[:, : at.position.shape[1]]
        )
    starts = np.cumsum([0] + [len(table.points) for table in tables])

    def joined(field: str, default: float) -> Any:
        arrays = [getattr(table, field) for table in tables]
        width = max((array.shape[1] for array in arrays if array is not None), default=0)
        full = [
            np.broadcast_to(default if a is None else a, (len(t.points), width))
            for a, t in zip(arrays, tables, strict=True)
        ]
        return np.concatenate(full) if width else None

    return Table(
        at,
        joined("values", np.nan),
        joined("errors", 0.0),
        [
            np.concatenate([t.groups[g] + start for t, start in zip(tables, starts, strict=False)])
            for g in range(len(tables[0].groups))
        ],
        np.sum([table.counts for table in tables], axis=0),
        np.sum([table.gaps * (1 + i / np.pi) for i, table in enumerate(tables)], axis=0),
        shares=joined("shares", 1.0),
    )


def _basis(mean: MeanModel, at: Functionals, columns: Sequence[Coordinate], frame: Frame) -> Basis:
    count = len(frame.space.axes)
    spans = np.ptp(at.position[:, :count], axis=0)
    if columns[0].kind == "lon":
        spans[0] = longitude_span(at.position[:, 0])[1]
    spans = np.where(spans > 0, spans, 1.0)
    touched = at.position
    if any(functional.order for functional in frame.channels.observed):
        # A slope tells of the field beside its position, so the terms are laid out for a little more room.
        around = np.repeat(touched[:1], 4 * count + 8, axis=0)
        around[:, :count] += spans * np.random.default_rng(0).uniform(-0.1, 0.1, (len(around), count))
        touched = np.concatenate([touched, around])
    trend = mean.trend(touched, columns, frame)
    shortest_period = min((getattr(part, "period", np.inf) for part in trend.parts), default=np.inf)
    steps = 1e-4 * np.minimum(spans, np.where(np.array(frame.space.axes) == "time", shortest_period, np.inf))
    trends = {name: FieldTrend() if name == POTENTIAL else trend for name in frame.fields}
    basis = Basis(frame.space, trends, frame.channels, steps)
    lost = basis.undetermined(at) if trend.size > 1 and frame.channels.observed != (VALUE,) else []
    if lost:
        raise ObjmapError(
            f"The observations cannot determine these terms of the mean: {listed(lost)}. Use a trend with "
            "fewer terms, or mean=0."
        )
    return basis


def _codes(members: Sequence[ObservedVariable], key: tuple[str, ...]) -> Floats:
    """A number for each combination of labels, and -1 where one is missing."""
    tables = []
    for member in members:
        rows = len(member.table.points)
        variables = member.axes.variables
        foreign = member.axes.source is not members[0].axes.source
        if key == ROW:
            tables.append(pd.DataFrame({0: np.arange(rows), 1: str((foreign, *member.layout.rows))}))
            continue
        if key == POSITION and POSITION[0] not in variables:
            tables.append(pd.DataFrame(cast_positions(member).round(9)))
            continue
        if key == FLOAT and FLOAT[0] not in variables:
            tables.append(pd.DataFrame({0: _float_labels(member), 1: foreign}))
            continue
        columns = {"": np.zeros(rows)}
        for name in key:
            if name in member.layout.rows and name not in variables:
                index = np.arange(member.layout.rows[name])
                label = xr.Variable(name, -1 - index if foreign else index)
            else:
                label = dequantified(variables[require(variables, name, "for om.Noise(by=...)")])[0]
            shares = set(label.dims) <= set(member.layout.rows)
            columns[name] = member.layout.fold(label, lazy=False)[:, 0] if shares else np.full(rows, np.nan)
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True)
    codes: Floats = table.groupby(list(table.columns), sort=True).ngroup().fillna(-1).to_numpy(dtype=float)
    if (codes < 0).all():
        raise ObjmapError(
            f"om.Noise(by=...) names {listed(key)}, which labels none of the observations of a map."
        )
    return codes


def _float_labels(observed: ObservedVariable) -> Ints:
    """Where no floats can be told apart, each row has a label of its own."""
    labels = np.arange(len(observed.table.points))
    found = floats_of(observed.frame.space, observed.table.points[observed.rows])
    if found is not None:
        labels[observed.rows] = len(labels) + found
    return labels


def cast_positions(observed: ObservedVariable, rows: Ints | slice = slice(None)) -> Floats:
    """The positions, but for any depth beside other axes."""
    axes = observed.frame.space.axes
    return observed.table.points[rows][:, [i for i, axis in enumerate(axes) if axis != "z" or len(axes) == 1]]


def _row_numbers(places: Floats) -> Ints:
    """A number for each distinct row, in their sorted order, and -1 where a coordinate is missing."""
    groups = pd.DataFrame(places).groupby(list(range(places.shape[1])))
    return np.asarray(groups.ngroup().fillna(-1), dtype=np.intp)


def _mostly_repeat(distinct: float, observations: float) -> bool:
    return 12 < distinct <= observations / 2


def cast_labels(observed: ObservedVariable, rows: Ints) -> Ints | None:
    """A label for the rows that differ in depth alone, or None if they are not mostly such profiles."""
    if "z" not in observed.frame.space.axes or len(observed.frame.space.axes) == 1:
        return None
    labels = _row_numbers(cast_positions(observed, rows))
    return labels if _mostly_repeat(labels.max() + 1, len(rows)) else None


def with_casts(observed: ObservedVariable) -> ObservedVariable | None:
    """A plain variable with a label for each position, if it has many positions and they mostly repeat."""
    frame = observed.frame
    table = observed.table
    if not frame.pointwise:
        return observed if POSITION in frame.labels else None
    places = cast_positions(observed)
    # One column is enough to rule out most data, and far cheaper.
    if len(frame.space.axes) < 2 or len(pd.unique(places[observed.rows, 0])) > len(observed.rows) / 2:
        return None
    labels = _row_numbers(places)
    distinct = np.median([len(np.unique(labels[rows])) for rows in table.groups])
    if not _mostly_repeat(float(distinct), float(np.median(table.counts))):
        return None
    table = replace(table, at=replace(table.at, labels=labels[:, None]))
    return replace(observed, frame=replace(frame, labels=(POSITION,)), table=table)
