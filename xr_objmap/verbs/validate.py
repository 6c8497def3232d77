"""Withheld observations, read on the axes of the known ones and compared with the map from those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fitted import (
    FittedProblem,
    as_given,
    cell_noise,
    fitted_problem,
    transform_of,
    wanted_channels,
)
from ..analysis.scores import Comparison, ScoredFit, ScoredVariable, score_each
from ..cf.axes import Axes
from ..cf.variables import dequantified, lookup, require
from ..data.dimensions import assign_roles
from ..data.means import MeanModel
from ..data.observations import ObservedVariable, read_observations, with_counts
from ..data.options import Options
from ..data.problem import Problem
from ..data.rows import SlicePart, each_part
from ..data.stacking import VariableRequest, drop_equator, joint_points, label_names
from ..exceptions import ObjmapError, listed
from ..formats.fit import fit_coordinates
from ..model import units
from ..model.frame import JointFrame
from ..model.noise import error_names
from ..numerics.arrays import Floats, Ints
from ..solvers.source import NoiseLevels, Observations
from ..solvers.tiled.leave_out import withhold


@dataclass(frozen=True)
class _Cells:
    """Withheld values in the solver's terms, one after another."""

    rows: Ints  #: of their points
    slices: Ints  #: of the known observations, or -1
    values: Floats
    errors: Floats

    @classmethod
    def join(cls, parts: Sequence["_Cells"]) -> "_Cells":
        return cls(*(np.concatenate([getattr(part, f.name).ravel() for part in parts]) for f in fields(cls)))


def check_withheld(problem: Problem, ds: xr.Dataset) -> ScoredFit:
    theirs = {channel: _read(problem, channel, ds) for channel in _present(problem, ds)}
    fitted = fitted_problem(problem)
    known, points = _points(problem, fitted, theirs)
    starts = np.cumsum([0, *map(len, points)])
    parts = [
        _cells(problem, fitted, channel, own, start)
        for (channel, own), start in zip(theirs.items(), starts, strict=False)
    ]
    result = _compare(fitted, known, np.concatenate(points), _Cells.join(parts))
    members, start = [], 0
    for channel, own in theirs.items():
        scale, shift = _conversion(own, as_given(problem, channel))
        values = np.asarray(own.table.values) * scale + shift
        cells = np.arange(start, start := start + values.size).reshape(values.shape)
        found = result.take(cells, fitted.channel_gains[channel])
        members.append(
            ScoredVariable.of(own, values, *found, transform_of(problem, channel)).times(1 / scale)
        )
        beyond = " or the background does not cover them" * isinstance(
            problem.observed.mean.given, xr.DataArray
        )
        members[-1].report_lost("their slice has no observations" + beyond)
    return ScoredFit(members, result.squares, result.freedom, fit_coordinates(fitted.result_record))


def _present(problem: Problem, ds: xr.Dataset) -> list[int]:
    """The wanted channels that have withheld values or, to be refused, the first."""
    wanted = wanted_channels(problem)
    names = {channel: lookup(ds.variables, problem.members[channel].name) for channel in wanted}
    return [
        channel
        for channel, name in names.items()
        if name is not None and dequantified(ds.variables[name])[0].notnull().any()
    ] or wanted[:1]


def _read(problem: Problem, channel: int, ds: xr.Dataset) -> ObservedVariable:
    """A withheld variable about a mean of zero, with its points on the axes of the known one."""
    ours, frame = problem.members[channel], problem.observed.frame
    name = require(ds.variables, ours.name, "in the withheld data")
    axes = Axes(ds, problem.options.coords, name)
    if ours.roles.sphere:
        axes.take_as_degrees()
    if lacking := [c.name for c in ours.columns if c.kind != "covariate" and not axes.has(c.kind)]:
        raise ObjmapError(
            f"The withheld data have no axis like {listed(lacking)}. Add it, or name it with coords=."
        )
    shared = [key for keys in label_names(problem.model) for key in keys]
    for key in (*ours.mean.covariates, *shared):
        if lookup(ours.axes.variables, key) is not None:
            require(axes.variables, key, "in the withheld data")
    beside = (*ours.mean.axes, *ours.mean.covariates, *shared)
    roles = assign_roles(
        axes, name, None, ours.roles.mapped, (), dict.fromkeys(ours.roles.mapped, True), beside
    )
    roles = replace(roles, sphere=ours.roles.sphere)
    errors = tuple(error_names(problem.model, str(ours.name))) if problem.model else ()
    if isinstance(frame, JointFrame):
        drop_equator(VariableRequest(name, axes, roles, errors), frame.channels.observed[channel])
    read = with_counts(read_observations(axes, name, roles, MeanModel.of(0.0), errors, None, True))
    points = np.column_stack([read.layout.fold(c, lazy=False) for c in _columns(ours, read)])
    return replace(read, columns=ours.columns, table=replace(read.table, points=points))


def _points(
    problem: Problem, fitted: FittedProblem, theirs: dict[int, ObservedVariable]
) -> tuple[Floats, list[Floats]]:
    """The solver's points of the known observations and of each withheld variable, with labels in common."""
    observed, count = fitted.problem.observed, len(problem.members)
    if not isinstance(frame := observed.frame, JointFrame):
        return observed.table.points, [own.table.points for own in theirs.values()]
    members, channels = [*problem.members, *theirs.values()], [*range(count), *theirs]
    points = joint_points(members, channels, frame.channels.column, list(frame.labels))
    return np.concatenate(points[:count]), points[count:]


def _cells(
    problem: Problem, fitted: FittedProblem, channel: int, theirs: ObservedVariable, start: int
) -> _Cells:
    ours, table = problem.members[channel], theirs.table
    scale, shift = _conversion(theirs, as_given(problem, channel))
    values = np.asarray(table.values) * scale + shift
    std = np.sqrt(np.asarray(0.0 if table.errors is None else table.errors)) * scale
    if (transform := transform_of(problem, channel)) is not None:
        if transform.values is None and (bad := int(np.count_nonzero(values <= 0))):
            raise ObjmapError(
                f"transform='log' needs positive values, but {bad} of the withheld {theirs.name!r} are zero "
                "or negative. Mask them."
            )
        values, std = transform.forward(values), transform.error(values, std)
    background = ours.mean.background(theirs.axes, ours.frame.units, None)
    values = values - (ours.offset if background is None else theirs.layout.fold(background, lazy=False))
    usable = np.isfinite(values) & np.isfinite(table.points).all(axis=1, keepdims=True)
    slices = np.where(usable, _slices(ours, theirs), -1)
    shares = np.asarray(1.0 if table.shares is None else table.shares)
    return _Cells(
        np.broadcast_to(start + np.arange(len(values))[:, None], values.shape),
        slices,
        values * fitted.channel_gains[channel],
        cell_noise(problem, fitted, channel, slices, std**2, shares),
    )


def _compare(fitted: FittedProblem, known: Floats, points: Floats, cells: _Cells) -> Comparison:
    table, job = replace(fitted.problem.observed.table, points=known), fitted.job()
    result, order = Comparison.of(cells.values.shape), np.argsort(cells.slices, kind="stable")
    starts = np.searchsorted(cells.slices[order], np.arange(table.counts.size + 1))
    for part in each_part(table, fitted.noise):
        asked = [order[starts[n] : starts[n + 1]] for n in part.group * table.counts.shape[1] + part.columns]
        for chosen, noise in _alike(part, asked, cells, fitted.noise):
            own = np.column_stack([asked[index] for index in chosen])
            ours = replace(part.observed, values=part.observed.values[:, chosen])
            theirs = Observations(points[cells.rows[own[:, 0]]], noise, cells.values[own])
            result.add(own, part.signal[chosen], withhold(job, ours, theirs))
    return result


def _alike(
    part: SlicePart, asked: Sequence[Ints], cells: _Cells, noise: NoiseLevels
) -> list[tuple[list[int], Floats]]:
    """The slices of a part that are withheld at the same rows with the same noise, with that noise."""
    found: dict[bytes, tuple[list[int], Floats]] = {}
    for index, own in enumerate(asked):
        if len(own):
            level = noise.nugget[part.group, part.columns[index]] + cells.errors[own] / part.signal[index]
            found.setdefault(cells.rows[own].tobytes() + level.tobytes(), ([], level))[0].append(index)
    return list(found.values())


def _columns(ours: ObservedVariable, theirs: ObservedVariable) -> Iterator[xr.Variable]:
    axes = theirs.axes
    latitude = float(np.mean(ours.axes["lat"].ends)) if ours.axes.has("lat") else 45.0
    for column in ours.columns:
        own = axes.covariate(str(column.name)) if column.kind == "covariate" else axes[column.kind]
        yield own.like(column, latitude).values


def _conversion(theirs: ObservedVariable, ours: ObservedVariable) -> tuple[float, float]:
    source, target = theirs.attrs["units"], ours.attrs["units"]
    if source is None or target is None or source == target:
        return 1.0, 0.0
    if (found := units.linear(source, target)) is None:
        raise ObjmapError(
            f"The withheld {theirs.name!r} is in {source!r}, which cannot be converted to {target!r}. Give "
            "both in units of one kind."
        )
    return found


def _slices(ours: ObservedVariable, theirs: ObservedVariable) -> Ints:
    """The slice of the known observations that each withheld one belongs to, or -1."""
    slices, sizes = xr.Variable((), 0), theirs.axes.variables[theirs.name].sizes
    for batch in ours.roles.batches:
        chosen = batch.select(theirs.axes)
        if chosen is None and batch.size == 1:
            chosen = xr.Variable((), 0)
        elif chosen is None and batch.dimension is not None and sizes.get(batch.dimension) == batch.size:
            chosen = batch.codes
        if chosen is None or not set(chosen.dims) <= set(sizes):
            raise ObjmapError(
                f"The observations are mapped one {batch.name!r} at a time, so the withheld data need that "
                "too."
            )
        slices = (slices * batch.size + chosen).where((slices >= 0) & (chosen >= 0), -1)
    return theirs.layout.fold(slices, lazy=False)  # type: ignore[no-any-return]


def validate(ds: xr.Dataset, withheld: Any, var: Any, options: Options) -> xr.Dataset:
    if isinstance(withheld, xr.DataArray) and withheld.name is not None:
        withheld = withheld.to_dataset()
    if not isinstance(withheld, xr.Dataset):
        raise ObjmapError(
            f"validate takes a Dataset of withheld observations first, not {type(withheld).__name__}, as in "
            "validate(withheld, 'temp')."
        )
    return score_each(ds, var, options, lambda problem: check_withheld(problem, withheld), "validate")
