"""Several variables, or operators on one, as a single table of observations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import dequantified, require, units_in
from ..exceptions import ObjmapError, listed, warn
from ..kernels.basis import Basis, JointBasis
from ..kernels.functionals import EQUATOR, Channels, LinearFunctional
from ..model import units
from ..model.covariance import Covariance, components
from ..model.frame import POSITION, ROW, Frame, JointFrame, label_key
from ..model.noise import is_shared
from ..model.operators import Measure, Operator
from ..model.parameters import POTENTIAL
from ..model.subjects import Currents, Description
from ..model.trend import Trend
from ..numerics.arrays import Floats, Ints, spaced
from ..solvers.source import Table
from .dimensions import Roles
from .means import MeanModel, OperatorMean
from .observations import ObservedVariable, frame_of, point_columns, read_observations, with_counts
from .quantities import Output, quantities_of


@dataclass(frozen=True)
class VariableRequest:
    """One observed variable, before its values are read."""

    name: Hashable
    axes: Axes
    roles: Roles
    errors: tuple[str, ...]


def read_joint(
    description: Description,
    sources: Sequence[VariableRequest],
    mean: MeanModel,
    model: Covariance | None,
    derive: Mapping[str, Operator],
    target: Axes | None,
    may_pool: bool,
) -> tuple[ObservedVariable, tuple[ObservedVariable, ...], tuple[Output, ...]]:
    """The stacked observations, those of each source, and what a map of them gives."""
    first, direction = sources[0], getattr(description, "direction", None)
    columns = point_columns(first.axes, first.roles, mean, target)
    frame = frame_of(first.axes, first.roles, columns, str(description.name), None)
    scheme = quantities_of(
        description, {source.name: source.axes for source in sources}, frame, target, derive
    )
    if mean.given is None and isinstance(description, Currents) and description.name not in scheme.measures:
        estimated = MeanModel(Trend(1))  # a uniform flow
    else:
        estimated = mean
    functionals = [m.functional for m in scheme.measures.values()] + [
        output.functional for output in scheme.outputs
    ]
    if mean.covariates and any(functional.order or functional.offsets != ((),) for functional in functionals):
        raise ObjmapError("An operator cannot act on a trend's covariates, which are known only at points.")
    offsets: dict[int, float] = {}
    members, observed = [], []
    for source in sources:
        functional, shift = _in_own_units(scheme.measures[source.name], source)
        own = OperatorMean(
            mean.given,
            mean.coords,
            functional=functional,
            fields=tuple(scheme.fields.values()),
            offsets=dict(offsets),
            space=frame.space,
            axes_like=columns,
            direction=direction if any(deriv.heading for deriv, _ in functional.derivatives) else None,
            shift=shift,
        )
        drop_equator(source, functional)
        read = read_observations(source.axes, source.name, source.roles, own, source.errors, target, may_pool)
        members.append(with_counts(read))
        if own.direct is not None:
            offsets.setdefault(own.direct, members[-1].offset)
        observed.append(functional)

    base, labels = len(columns), label_names(model)
    channels = Channels(tuple(observed), tuple(output.functional for output in scheme.outputs), base)
    _check_alike(members)
    points = joint_points(members, range(len(members)), base, labels)
    table = _stacked(members, np.concatenate(points))
    used = [own[member.rows] for own, member in zip(points, members, strict=True)]
    joint = JointFrame(
        **{
            **{f.name: getattr(frame, f.name) for f in fields(Frame)},
            "variable": str(description.name),
            "units": next(iter(scheme.fields.values())),
        },
        fields=scheme.fields,
        observed={str(member.name): member.frame.units for member in members},
        channels=channels,
        labels={key: base + 2 + i for i, key in enumerate(labels)},
        spreads=tuple(float(np.average(m.spreads, weights=m.table.counts)) or 1.0 for m in members),
        examples=tuple(own[np.lexsort(own.T)][spaced(np.arange(len(own)), 32)] for own in used),
        potential=getattr(description, "divergent", False),
    )
    basis = _basis(estimated, np.concatenate(used), members[0], joint)
    stacked = replace(
        members[0], name=description.name, columns=columns, frame=joint, mean=mean, basis=basis, table=table
    )
    means = [own.of_output(output.functional, offsets) for output in scheme.outputs]
    outputs = (
        replace(o, mean=m, offset=m.offset(None, str(o.name), 0.0))
        for o, m in zip(scheme.outputs, means, strict=True)
    )
    return stacked, tuple(members), tuple(outputs)


def _in_own_units(measure: Measure, source: VariableRequest) -> tuple[LinearFunctional, float]:
    """What a variable measures, in its own units: a form, and a constant to add."""
    unit = units_in(source.name, dequantified(source.axes.variables[source.name])[0])
    if not unit or not measure.units or unit == measure.units:
        return measure.functional, 0.0
    if (linear := units.linear(measure.units, unit)) is None:
        raise ObjmapError(
            f"{source.name!r} is in {unit!r}, but what it is said to measure is in {measure.units!r}."
        )
    return measure.functional.times(linear[0]), 0.0 if measure.difference else linear[1]


def drop_equator(source: VariableRequest, functional: LinearFunctional) -> None:
    """Velocities near the equator say nothing of the height."""
    if any(deriv.sine < 0 for deriv, _ in functional.derivatives):
        variable = dequantified(source.axes.variables[source.name])[0]
        near = abs(source.axes["lat"].values) < EQUATOR
        if count := int((variable.notnull() & near).sum()):
            warn(
                f"Left out {count} observations of {source.name!r} within {EQUATOR:g} degrees of the "
                "equator, where geostrophy fails."
            )
            source.axes.variables[source.name] = variable.copy(
                data=variable.where(~near).transpose(*variable.dims).data
            )


def _check_alike(members: Sequence[ObservedVariable]) -> None:
    first = members[0]
    for member in members:
        if _slices(member) != _slices(first) or member.roles.mapped != first.roles.mapped:
            raise ObjmapError(
                f"{first.name!r} and {member.name!r} are mapped together, so they need the same axes and "
                "batches. Join the instruments with xr.concat along one dimension."
            )


def _slices(member: ObservedVariable) -> list[tuple[Hashable, int, list[Any] | None]]:
    return [(b.name, b.size, None if b.labels is None else b.labels.tolist()) for b in member.roles.batches]


def _stacked(members: Sequence[ObservedVariable], points: Floats) -> Table:
    tables = [member.table for member in members]
    if len(tables) == 1:
        return replace(tables[0], points=points, lazy_points=None)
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
        points,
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


def _basis(mean: MeanModel, points: Floats, first: ObservedVariable, frame: JointFrame) -> JointBasis:
    count, columns = len(frame.space.axes), first.columns[: frame.channels.column]
    spans = np.ptp(points[:, :count], axis=0)
    spans = np.where(spans > 0, spans, 1.0)
    touched = points
    if any(functional.order for functional in frame.channels.observed):
        # A slope tells of the field beside its position, so the terms are laid out for a little more room.
        around = np.repeat(points[:1], 4 * count + 8, axis=0)
        around[:, :count] += spans * np.random.default_rng(0).uniform(-0.1, 0.1, (len(around), count))
        touched = np.concatenate([points, around])
    terms = mean.basis(touched, columns, frame)
    periods = [getattr(part, "period", np.inf) for part in terms.parts]
    steps = np.minimum(
        1e-4 * spans,
        np.where(np.array(frame.space.axes) == "time", 1e-4 * min(periods, default=np.inf), np.inf),
    )
    bases = tuple(Basis() if name == POTENTIAL else terms for name in frame.fields)
    basis = JointBasis(
        space=frame.space, bases=bases, fields=tuple(frame.fields), channels=frame.channels, steps=steps
    )
    if terms.size > 1 and (lost := basis.undetermined(points)):
        raise ObjmapError(
            f"The observations cannot determine these terms of the mean: {listed(lost)}. Use a trend with "
            "fewer terms, or mean=0."
        )
    return basis


def label_names(model: Covariance | None) -> list[tuple[str, ...]]:
    """The labels by which a model shares errors."""
    return list(
        dict.fromkeys(label_key(part) for part in (components(model) if model else ()) if is_shared(part))
    )


def joint_points(
    members: Sequence[ObservedVariable], channels: Sequence[int], base: int, labels: Sequence[tuple[str, ...]]
) -> list[Floats]:
    """Each member's points on the first one's scales, with its channel, direction and labels.

    Members from another Dataset share a label only if a variable holds it.
    """
    first, result = members[0], []
    for channel, member in zip(channels, members, strict=True):
        own = member.table.points
        pairs = zip(member.columns[:base], first.columns, own.T, strict=False)
        aligned = [
            replace(c, values=xr.Variable("row", values), signed=True).like(ours).values.values
            for c, ours, values in pairs
        ]
        direction: Floats = np.zeros(len(own))
        if own.shape[1] > base:
            direction = own[:, base] * (units.factor(member.columns[base].units or "degree", "degree") or 1.0)
        result.append(np.column_stack([*aligned, np.full(len(own), channel), direction]))
    codes = [np.split(_codes(members, key), np.cumsum([len(own) for own in result])[:-1]) for key in labels]
    return [np.column_stack([own, *(each[i] for each in codes)]) for i, own in enumerate(result)]


def _codes(members: Sequence[ObservedVariable], key: tuple[str, ...]) -> Floats:
    """A number for each combination of labels, and -1 where one is missing."""
    tables = []
    for member in members:
        rows, variables = len(member.table.points), member.axes.variables
        foreign = member.axes.source is not members[0].axes.source
        if key == ROW:
            tables.append(pd.DataFrame({0: np.arange(rows), 1: str((foreign, *member.layout.rows))}))
            continue
        if key == POSITION and POSITION[0] not in variables:
            tables.append(pd.DataFrame(cast_positions(member).round(9)))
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
    frame, table = observed.frame, observed.table
    if isinstance(frame, JointFrame):
        return observed if POSITION in frame.labels else None
    places = cast_positions(observed)
    # One column is enough to rule out most data, and far cheaper.
    if len(frame.space.axes) < 2 or len(pd.unique(places[observed.rows, 0])) > len(observed.rows) / 2:
        return None
    labels = _row_numbers(places)
    distinct = np.median([len(np.unique(labels[rows])) for rows in table.groups])
    if not _mostly_repeat(float(distinct), float(np.median(table.counts))):
        return None
    points = np.column_stack([table.points, np.zeros((len(labels), 2)), labels])
    channels = Channels((LinearFunctional.value(),), (LinearFunctional.value(),), len(observed.columns))
    joint = JointFrame(
        **{field.name: getattr(frame, field.name) for field in fields(Frame)},
        fields={frame.variable: frame.units},
        observed={frame.variable: frame.units},
        channels=channels,
        labels={POSITION: channels.column + 2},
        spreads=(float(np.average(observed.spreads, weights=table.counts)) or 1.0,),
        examples=(points[observed.rows[:1]],),
    )
    basis = JointBasis(
        space=frame.space,
        bases=(observed.basis,),
        fields=(frame.variable,),
        channels=channels,
        steps=np.ones(0),
    )
    return replace(observed, frame=joint, basis=basis, table=replace(table, points=points, lazy_points=None))
