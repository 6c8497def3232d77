"""Several variables, or operators on one, as a single table of observations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..model import units
from ..model.covariance import Covariance
from ..model.frame import Frame
from ..model.joint import JointFrame
from ..model.operators import Measure, Operator
from ..model.subjects import POTENTIAL, Currents, Description
from ..model.trend import Trend
from ..numerics.arrays import Floats, spaced
from ..numerics.basis import Basis
from ..numerics.channels import Channels
from ..numerics.forms import EQUATOR, Form
from ..numerics.joint_basis import JointBasis
from ..problems import ObjmapError, listed, warn
from ..tiles.table import Table
from .channels import FormMean
from .counts import with_counts
from .joint_points import joint_points, label_names
from .means import MeanModel
from .observations import Observations, frame_of, point_columns, read_observations
from .roles import Roles
from .schemes import Output, scheme_of
from .side import Side
from .variables import dequantified, units_in


@dataclass(frozen=True)
class Source:
    """One observed variable, before its values are read."""

    name: Hashable
    side: Side
    roles: Roles
    errors: tuple[str, ...]


def read_joint(
    description: Description,
    sources: Sequence[Source],
    mean: MeanModel,
    model: Covariance | None,
    derive: Mapping[str, Operator],
    target: Side | None,
    may_pool: bool,
) -> tuple[Observations, tuple[Observations, ...], tuple[Output, ...]]:
    """The stacked observations, those of each source, and what a map of them gives."""
    first, direction = sources[0], getattr(description, "direction", None)
    columns = point_columns(first.side, first.roles, mean, target)
    frame = frame_of(first.side, first.roles, columns, str(description.name), None)
    scheme = scheme_of(description, {source.name: source.side for source in sources}, frame, target, derive)
    if mean.given is None and isinstance(description, Currents) and description.name not in scheme.measures:
        estimated = MeanModel(Trend(1))  # a uniform flow
    else:
        estimated = mean
    forms = [m.form for m in scheme.measures.values()] + [output.form for output in scheme.outputs]
    if mean.covariates and any(form.order or form.offsets != ((),) for form in forms):
        raise ObjmapError("An operator cannot act on a trend's covariates, which are known only at points.")
    offsets: dict[int, float] = {}
    members, observed = [], []
    for source in sources:
        form, shift = _in_own_units(scheme.measures[source.name], source)
        own = FormMean(
            mean.given,
            mean.coords,
            form=form,
            fields=tuple(scheme.fields.values()),
            offsets=dict(offsets),
            space=frame.space,
            axes_like=columns,
            direction=direction if any(tap.heading for tap, _ in form.taps) else None,
            shift=shift,
        )
        drop_equator(source, form)
        read = read_observations(source.side, source.name, source.roles, own, source.errors, target, may_pool)
        members.append(with_counts(read))
        if own.direct is not None:
            offsets.setdefault(own.direct, members[-1].offset)
        observed.append(form)

    base, labels = len(columns), label_names(model)
    channels = Channels(tuple(observed), tuple(output.form for output in scheme.outputs), base)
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
    means = [own.of_output(output.form, offsets) for output in scheme.outputs]
    outputs = (
        replace(o, mean=m, offset=m.offset(None, str(o.name), 0.0))
        for o, m in zip(scheme.outputs, means, strict=True)
    )
    return stacked, tuple(members), tuple(outputs)


def _in_own_units(measure: Measure, source: Source) -> tuple[Form, float]:
    """What a variable measures, in its own units: a form, and a constant to add."""
    unit = units_in(source.name, dequantified(source.side.variables[source.name])[0])
    if not unit or not measure.units or unit == measure.units:
        return measure.form, 0.0
    if (linear := units.linear(measure.units, unit)) is None:
        raise ObjmapError(
            f"{source.name!r} is in {unit!r}, but what it is said to measure is in {measure.units!r}."
        )
    return measure.form.times(linear[0]), 0.0 if measure.difference else linear[1]


def drop_equator(source: Source, form: Form) -> None:
    """Velocities near the equator say nothing of the height."""
    if any(tap.sine < 0 for tap, _ in form.taps):
        variable = dequantified(source.side.variables[source.name])[0]
        near = abs(source.side["lat"].values) < EQUATOR
        if count := int((variable.notnull() & near).sum()):
            warn(
                f"Left out {count} observations of {source.name!r} within {EQUATOR:g} degrees of the "
                "equator, where geostrophy fails."
            )
            source.side.variables[source.name] = variable.copy(
                data=variable.where(~near).transpose(*variable.dims).data
            )


def _check_alike(members: Sequence[Observations]) -> None:
    first = members[0]
    for member in members:
        if _slices(member) != _slices(first) or member.roles.mapped != first.roles.mapped:
            raise ObjmapError(
                f"{first.name!r} and {member.name!r} are mapped together, so they need the same axes and "
                "batches. Join the instruments with xr.concat along one dimension."
            )


def _slices(member: Observations) -> list[tuple[Hashable, int, list[Any] | None]]:
    return [(b.name, b.size, None if b.labels is None else b.labels.tolist()) for b in member.roles.batches]


def _stacked(members: Sequence[Observations], points: Floats) -> Table:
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


def _basis(mean: MeanModel, points: Floats, first: Observations, frame: JointFrame) -> JointBasis:
    count, columns = len(frame.space.axes), first.columns[: frame.channels.column]
    spans = np.ptp(points[:, :count], axis=0)
    spans = np.where(spans > 0, spans, 1.0)
    touched = points
    if any(form.order for form in frame.channels.observed):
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
