"""`validate`: withheld observations, read on the axes of the known ones and predicted from those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.censoring import censored_problem
from ..analysis.fitted import FittedProblem
from ..analysis.scores import Comparison, ScoredFit, ScoredVariable, score_each
from ..analysis.walls import with_walls
from ..cf.axes import Axes
from ..cf.variables import dequantified, lookup, require
from ..data.dimensions import assign_roles, matched_withheld
from ..data.means import MeanModel
from ..data.observations import ObservedVariable, read_observations
from ..data.options import Options
from ..data.problem import Problem
from ..data.stacking import functionals_of, off_the_equator
from ..data.transforms import Direction
from ..exceptions import ObjmapError, listed
from ..formats.fit import fit_coordinates
from ..kernels.functionals import Functionals
from ..model import units
from ..model.noise import error_names, label_names
from ..numerics.arrays import Floats, Ints
from ..solvers.source import NoiseLevels, Observations, Series, Table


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
    fitted = censored_problem(problem)[0]
    known, withheld = _functionals(fitted, theirs)
    starts = np.cumsum([0, *map(len, withheld)])
    parts = [
        _cells(fitted, channel, own, at, start)
        for (channel, own), at, start in zip(theirs.items(), withheld, starts, strict=False)
    ]
    result = _compare(fitted, known, Functionals.join(withheld), _Cells.join(parts))
    members = []
    start = 0
    for (channel, own), part in zip(theirs.items(), parts, strict=True):
        scale, shift = _conversion(own, problem.as_given(channel))
        values = np.asarray(own.table.values) * scale + shift
        cells = start + np.arange(part.values.size).reshape(part.values.shape)
        start += part.values.size
        found = result.take(cells, fitted.channel_gains[channel])
        members.append(ScoredVariable.of(own, values, *found, problem.transform).times(1 / scale))
        why = "their slice has no observations"
        if isinstance(problem.observed.mean.given, xr.DataArray):
            why += " or the background does not cover them"
        if problem.observed.basis.classes:
            why += " or no observation is in their class"
        members[-1].report_lost(why)
    return ScoredFit.of(members, result, fit_coordinates(fitted.result_record))


def _present(problem: Problem, ds: xr.Dataset) -> list[int]:
    """The wanted channels that have withheld values or, to be refused, the first."""
    wanted = problem.wanted_channels
    names = {channel: lookup(ds.variables, problem.members[channel].name) for channel in wanted}
    return [
        channel
        for channel, name in names.items()
        if name is not None and dequantified(ds.variables[name])[0].notnull().any()
    ] or wanted[:1]


def _read(problem: Problem, channel: int, ds: xr.Dataset) -> ObservedVariable:
    """A withheld variable about a mean of zero, with its points on the axes of the known one."""
    ours = problem.members[channel]
    frame = problem.observed.frame
    name = require(ds.variables, ours.name, "in the withheld data")
    axes = Axes(ds, problem.options.coords, name)
    axes = matched_withheld(axes, ours.axes, problem.description, problem.model, ours.roles.sphere)
    lacking = [c.name for c in ours.columns if c.kind != "covariate" and not axes.has(c.kind)]
    if lacking:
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
    axes = off_the_equator(axes, name, frame.channels.observed[channel])
    if problem.waters is not None:
        axes = problem.waters.afloat(axes, name)
    read = read_observations(axes, name, roles, MeanModel.of(0.0), errors, None, True)
    points = np.column_stack([read.layout.fold(c, lazy=False) for c in _columns(ours, read)])
    if problem.waters is not None:
        points = problem.waters.moved(points, ours.columns)
    return replace(read, columns=ours.columns, table=replace(read.table, at=Functionals.at(points)))


def _functionals(
    fitted: FittedProblem, theirs: dict[int, ObservedVariable]
) -> tuple[Functionals, list[Functionals]]:
    """Those of the known observations and of each withheld variable, with their labels in common."""
    ours = fitted.problem.members
    members = [*ours, *theirs.values()]
    channels = [*range(len(ours)), *theirs]
    found = functionals_of(members, channels, len(fitted.observed.columns), fitted.observed.frame.labels)
    return Functionals.join(found[: len(ours)]), found[len(ours) :]


def _cells(
    fitted: FittedProblem, channel: int, theirs: ObservedVariable, at: Functionals, start: int
) -> _Cells:
    problem = fitted.problem
    ours = problem.members[channel]
    table = theirs.table
    scale, shift = _conversion(theirs, problem.as_given(channel))
    values = np.asarray(table.values) * scale + shift
    std = np.sqrt(np.asarray(0.0 if table.errors is None else table.errors)) * scale
    transform = problem.transform
    if transform is not None:
        transform.check(values, f"the withheld {theirs.name!r}")
        values, std = transform.forward(values), transform.error(values, std)
    slices = _slices(problem.raw or ours, theirs)
    shares = np.asarray(1.0 if table.shares is None else table.shares)
    if fitted.noise_varies:
        shares = shares * fitted.nugget_shares(replace(at, position=np.nan_to_num(at.position)))[:, None]
    if isinstance(transform, Direction):
        slices, std, shares = (
            np.broadcast_to(each, values.shape).repeat(2, axis=1) for each in (slices, std, shares)
        )
        slices = np.where(slices < 0, -1, 2 * slices + np.arange(slices.shape[1]) % 2)
        values = transform.components(xr.Variable(("row", "column"), values)).values.reshape(slices.shape)
    background = ours.mean.background(theirs.axes, ours.frame.units, None)
    values = values - (ours.offset if background is None else theirs.layout.fold(background, lazy=False))
    usable = np.isfinite(values) & np.isfinite(table.points).all(axis=1, keepdims=True)
    for term in fitted.observed.basis.classes:
        usable &= ~term.unseen(table.points[:, [term.column]])
    slices = np.where(usable, slices, -1)
    return _Cells(
        np.broadcast_to(start + np.arange(len(values))[:, None], values.shape),
        slices,
        values * fitted.channel_gains[channel],
        fitted.errors_of(channel, slices, std**2, shares),
    )


def _compare(fitted: FittedProblem, known: Functionals, at: Functionals, cells: _Cells) -> Comparison:
    levels = fitted.table.noise
    fitted = with_walls(replace(fitted, table=replace(fitted.table, at=known)), list(at.position.T))
    table = fitted.table
    result = Comparison.of(cells.values.shape)
    order = np.argsort(cells.slices, kind="stable")
    starts = np.searchsorted(cells.slices[order], np.arange(table.counts.size + 1))
    for series in table.series():
        asked = [order[starts[number] : starts[number + 1]] for number in series.slices]
        for chosen, noise in _alike(series, asked, cells, levels):
            own = np.column_stack([asked[index] for index in chosen])
            ours = series.of_slices(chosen)
            theirs = Observations(at[cells.rows[own[:, 0]]], cells.values[own], noise)
            found = fitted.process.condition(Table.of(ours), "leave_out").withhold(theirs)
            result.add(own, table.noise.signal.ravel()[ours.slices], found)
    return result


def _alike(
    series: Series, asked: Sequence[Ints], cells: _Cells, noise: NoiseLevels
) -> list[tuple[list[int], Floats]]:
    """The slices of a series that are withheld at the same rows with the same noise, with that noise."""
    found: dict[bytes, tuple[list[int], Floats]] = {}
    for index, (number, own) in enumerate(zip(series.slices, asked, strict=True)):
        if len(own):
            level = noise.nugget.flat[number] + cells.errors[own] / noise.signal.flat[number]
            found.setdefault(cells.rows[own].tobytes() + level.tobytes(), ([], level))[0].append(index)
    return list(found.values())


def _columns(ours: ObservedVariable, theirs: ObservedVariable) -> Iterator[xr.Variable]:
    axes = theirs.axes
    latitude = float(np.mean(ours.axes["lat"].ends)) if ours.axes.has("lat") else 45.0
    for column in ours.columns:
        own = axes.covariate(str(column.name)) if column.kind == "covariate" else axes[column.kind]
        yield own.like(column, latitude).values


def _conversion(theirs: ObservedVariable, ours: ObservedVariable) -> tuple[float, float]:
    source = theirs.attrs["units"]
    target = ours.attrs["units"]
    if source is None or target is None or source == target:
        return 1.0, 0.0
    found = units.linear(source, target)
    if found is None:
        raise ObjmapError(
            f"The withheld {theirs.name!r} is in {source!r}, which cannot be converted to {target!r}. Give "
            "both in units of one kind."
        )
    return found


def _slices(ours: ObservedVariable, theirs: ObservedVariable) -> Ints:
    """The slice of the known observations that each withheld one belongs to, or -1."""
    slices = xr.Variable((), 0)
    sizes = theirs.axes.variables[theirs.name].sizes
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
