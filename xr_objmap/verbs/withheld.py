"""Withheld observations, read on the axes of the known ones and compared with the map from those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import stored
from ..labelled.checked import Check, Checked
from ..labelled.counts import with_counts
from ..labelled.joint import Source, drop_equator
from ..labelled.joint_points import joint_points, label_names
from ..labelled.means import MeanModel
from ..labelled.observations import Observations, read_observations
from ..labelled.per_observation import Part, each_part
from ..labelled.roles import assign_roles
from ..labelled.side import Side
from ..labelled.variables import dequantified, lookup, require
from ..model import units
from ..model.joint import JointFrame
from ..model.parameters import error_names
from ..numerics.arrays import Floats, Ints
from ..problems import ObjmapError, listed
from ..tiles.eager import Observed
from ..tiles.table import NoiseLevels
from ..tiles.validation import Residuals, withhold
from .members import as_given, cell_noise, transform_of, wanted_channels
from .problem import Problem
from .settled import Settled, settle


@dataclass
class Comparison:
    """Observations against their predictions, in the solver's terms."""

    residual: Floats
    variance: Floats
    squares: float = 0.0
    freedom: int = 0

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Comparison":
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    def add(self, cells: Any, signal: Floats, found: Residuals) -> None:
        self.residual[cells], self.variance[cells] = found.values, np.outer(found.variance, signal)
        self.squares += float(np.sum(found.squares / signal))
        self.freedom += found.freedom * len(signal)

    def take(self, cells: Any, gain: float) -> tuple[Floats, Floats]:
        """The residuals and errors of one channel."""
        return self.residual[cells] / gain, np.sqrt(self.variance[cells]) / gain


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


def check_withheld(problem: Problem, ds: xr.Dataset) -> Check:
    theirs = {channel: _read(problem, channel, ds) for channel in _present(problem, ds)}
    settled = settle(problem)
    known, points = _points(problem, settled, theirs)
    starts = np.cumsum([0, *map(len, points)])
    parts = [
        _cells(problem, settled, channel, own, start)
        for (channel, own), start in zip(theirs.items(), starts, strict=False)
    ]
    result = _compare(settled, known, np.concatenate(points), _Cells.join(parts))
    members, start = [], 0
    for channel, own in theirs.items():
        scale, shift = _conversion(own, as_given(problem, channel))
        values = np.asarray(own.table.values) * scale + shift
        cells = np.arange(start, start := start + values.size).reshape(values.shape)
        found = result.take(cells, settled.channel_gains[channel])
        members.append(Checked.of(own, values, *found, transform_of(problem, channel)).times(1 / scale))
        beyond = " or the background does not cover them" * isinstance(
            problem.observed.mean.given, xr.DataArray
        )
        members[-1].report_lost("their slice has no observations" + beyond)
    return Check(members, result.squares, result.freedom, stored.coordinates(settled.result_record))


def _present(problem: Problem, ds: xr.Dataset) -> list[int]:
    """The wanted channels that have withheld values or, to be refused, the first."""
    wanted = wanted_channels(problem)
    names = {channel: lookup(ds.variables, problem.members[channel].name) for channel in wanted}
    return [
        channel
        for channel, name in names.items()
        if name is not None and dequantified(ds.variables[name])[0].notnull().any()
    ] or wanted[:1]


def _read(problem: Problem, channel: int, ds: xr.Dataset) -> Observations:
    """A withheld variable about a mean of zero, with its points on the axes of the known one."""
    ours, frame = problem.members[channel], problem.observed.frame
    name = require(ds.variables, ours.name, "in the withheld data")
    side = Side(ds, problem.options.coords, name)
    if ours.roles.sphere:
        side.take_as_degrees()
    if lacking := [c.name for c in ours.columns if c.kind != "covariate" and not side.has(c.kind)]:
        raise ObjmapError(
            f"The withheld data have no axis like {listed(lacking)}. Add it, or name it with coords=."
        )
    shared = [key for keys in label_names(problem.model) for key in keys]
    for key in (*ours.mean.covariates, *shared):
        if lookup(ours.side.variables, key) is not None:
            require(side.variables, key, "in the withheld data")
    beside = (*ours.mean.axes, *ours.mean.covariates, *shared)
    roles = assign_roles(
        side, name, None, ours.roles.mapped, (), dict.fromkeys(ours.roles.mapped, True), beside
    )
    roles = replace(roles, sphere=ours.roles.sphere)
    errors = tuple(error_names(problem.model, str(ours.name))) if problem.model else ()
    if isinstance(frame, JointFrame):
        drop_equator(Source(name, side, roles, errors), frame.channels.observed[channel])
    read = with_counts(read_observations(side, name, roles, MeanModel.of(0.0), errors, None, True))
    points = np.column_stack([read.layout.fold(c, lazy=False) for c in _columns(ours, read)])
    return replace(read, columns=ours.columns, table=replace(read.table, points=points))


def _points(
    problem: Problem, settled: Settled, theirs: dict[int, Observations]
) -> tuple[Floats, list[Floats]]:
    """The solver's points of the known observations and of each withheld variable, with labels in common."""
    observed, count = settled.problem.observed, len(problem.members)
    if not isinstance(frame := observed.frame, JointFrame):
        return observed.table.points, [own.table.points for own in theirs.values()]
    members, channels = [*problem.members, *theirs.values()], [*range(count), *theirs]
    points = joint_points(members, channels, frame.channels.column, list(frame.labels))
    return np.concatenate(points[:count]), points[count:]


def _cells(problem: Problem, settled: Settled, channel: int, theirs: Observations, start: int) -> _Cells:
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
    background = ours.mean.background(theirs.side, ours.frame.units, None)
    values = values - (ours.offset if background is None else theirs.layout.fold(background, lazy=False))
    usable = np.isfinite(values) & np.isfinite(table.points).all(axis=1, keepdims=True)
    slices = np.where(usable, _slices(ours, theirs), -1)
    shares = np.asarray(1.0 if table.shares is None else table.shares)
    return _Cells(
        np.broadcast_to(start + np.arange(len(values))[:, None], values.shape),
        slices,
        values * settled.channel_gains[channel],
        cell_noise(problem, settled, channel, slices, std**2, shares),
    )


def _compare(settled: Settled, known: Floats, points: Floats, cells: _Cells) -> Comparison:
    table, job = replace(settled.problem.observed.table, points=known), settled.job()
    result, order = Comparison.of(cells.values.shape), np.argsort(cells.slices, kind="stable")
    starts = np.searchsorted(cells.slices[order], np.arange(table.counts.size + 1))
    for part in each_part(table, settled.noise):
        asked = [order[starts[n] : starts[n + 1]] for n in part.group * table.counts.shape[1] + part.columns]
        for chosen, noise in _alike(part, asked, cells, settled.noise):
            own = np.column_stack([asked[index] for index in chosen])
            ours = replace(part.observed, values=part.observed.values[:, chosen])
            theirs = Observed(points[cells.rows[own[:, 0]]], noise, cells.values[own])
            result.add(own, part.signal[chosen], withhold(job, ours, theirs))
    return result


def _alike(
    part: Part, asked: Sequence[Ints], cells: _Cells, noise: NoiseLevels
) -> list[tuple[list[int], Floats]]:
    """The slices of a part that are withheld at the same rows with the same noise, with that noise."""
    found: dict[bytes, tuple[list[int], Floats]] = {}
    for index, own in enumerate(asked):
        if len(own):
            level = noise.white[part.group, part.columns[index]] + cells.errors[own] / part.signal[index]
            found.setdefault(cells.rows[own].tobytes() + level.tobytes(), ([], level))[0].append(index)
    return list(found.values())


def _columns(ours: Observations, theirs: Observations) -> Iterator[xr.Variable]:
    side = theirs.side
    latitude = float(np.mean(ours.side["lat"].ends)) if ours.side.has("lat") else 45.0
    for column in ours.columns:
        own = side.covariate(str(column.name)) if column.kind == "covariate" else side[column.kind]
        yield own.like(column, latitude).values


def _conversion(theirs: Observations, ours: Observations) -> tuple[float, float]:
    source, target = theirs.attrs["units"], ours.attrs["units"]
    if source is None or target is None or source == target:
        return 1.0, 0.0
    if (found := units.linear(source, target)) is None:
        raise ObjmapError(
            f"The withheld {theirs.name!r} is in {source!r}, which cannot be converted to {target!r}. Give "
            "both in units of one kind."
        )
    return found


def _slices(ours: Observations, theirs: Observations) -> Ints:
    """The slice of the known observations that each withheld one belongs to, or -1."""
    slices, sizes = xr.Variable((), 0), theirs.side.variables[theirs.name].sizes
    for batch in ours.roles.batches:
        chosen = batch.select(theirs.side)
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
