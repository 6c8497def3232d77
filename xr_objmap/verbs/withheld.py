"""Withheld observations, read on the axes of the known ones and compared with the map from those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..labelled.means import MeanModel
from ..labelled.observations import Observations, read_observations
from ..labelled.per_observation import Part, each_part
from ..labelled.roles import assign_roles
from ..labelled.side import Side
from ..labelled.variables import require
from ..model import units
from ..model.frame import error_names
from ..numerics.arrays import Floats, Ints
from ..problems import ObjmapError, listed
from ..tiles.eager import Observed
from ..tiles.table import NoiseLevels
from ..tiles.validation import Residuals, withhold
from .problem import Problem
from .settled import Settled


@dataclass
class Comparison:
    """Observations against their predictions, as (row, column) of their table."""

    residual: Floats
    variance: Floats
    squares: float = 0.0
    freedom: int = 0

    @classmethod
    def of(cls, observed: Observations) -> "Comparison":
        shape = observed.table.values.shape
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    def add(self, cells: tuple[Ints, ...], signal: Floats, found: Residuals) -> None:
        self.residual[cells], self.variance[cells] = found.values, np.outer(found.variance, signal)
        self.squares += float(np.sum(found.squares / signal))
        self.freedom += found.freedom * len(signal)


def read_withheld(problem: Problem, ds: xr.Dataset) -> Observations:
    """The withheld observations, on the axes of the known ones, and with no mean but a background taken."""
    ours, options = problem.observed, problem.options
    name = require(ds.variables, ours.name, "in the withheld data")
    side = Side(ds, options.coords, name)
    if ours.roles.sphere:
        side.take_as_degrees()
    needed = [c for c in ours.columns if c.kind != "covariate"]
    if lacking := [c.name for c in needed if not side.has(c.kind)]:
        raise ObjmapError(
            f"The withheld data have no axis like {listed(lacking)}. Add it, or name it with coords=."
        )
    trend = (*ours.mean.axes, *ours.mean.covariates)
    lengths = dict.fromkeys(ours.roles.mapped, True)
    roles = assign_roles(side, name, None, ours.roles.mapped, (), lengths, trend)
    mean = ours.mean if isinstance(ours.mean.given, xr.DataArray) else MeanModel.of(0.0)
    errors = error_names(problem.model) if problem.model else ()
    return read_observations(side, name, replace(roles, sphere=ours.roles.sphere), mean, errors, None, True)


def compare(problem: Problem, settled: Settled, theirs: Observations) -> Comparison:
    ours, result, job = problem.observed, Comparison.of(theirs), settled.job(problem, True)
    scale, shift = _conversion(theirs, ours)
    points = np.column_stack([theirs.layout.fold(c, lazy=False) for c in _columns(ours, theirs)])
    values = np.asarray(theirs.table.values) * scale + shift - ours.offset
    errors = np.broadcast_to(
        0.0 if theirs.table.errors is None else np.asarray(theirs.table.errors), values.shape
    )
    slices = np.where(
        np.isfinite(values) & np.isfinite(points).all(axis=1)[:, None], _slices(ours, theirs), -1
    )
    order = np.argsort(slices, axis=None, kind="stable")
    starts = np.searchsorted(slices.ravel()[order], np.arange(ours.table.counts.size + 1))
    for part in each_part(ours.table, settled.noise):
        numbers = part.group * ours.table.counts.shape[1] + part.columns
        asked = [np.divmod(order[starts[n] : starts[n + 1]], values.shape[1]) for n in numbers]
        for chosen, rows, columns, noise in _alike(part, asked, errors * scale**2, settled.noise):
            cells = rows[:, None], columns
            known = replace(part.observed, values=part.observed.values[:, chosen])
            result.add(
                cells, part.signal[chosen], withhold(job, known, Observed(points[rows], noise, values[cells]))
            )
    return replace(result, residual=result.residual / scale, variance=result.variance / scale**2)


def _alike(
    part: Part, asked: list[tuple[Ints, Ints]], errors: Floats, noise: NoiseLevels
) -> Iterator[tuple[list[int], Ints, Ints, Floats]]:
    """The slices of a part that are withheld at the same rows with the same noise, with their cells."""
    found: dict[bytes, tuple[list[int], Ints, Floats]] = {}
    for index, (rows, columns) in enumerate(asked):
        if len(rows):
            level = noise.white[part.group, part.columns[index]] + errors[rows, columns] / part.signal[index]
            found.setdefault(rows.tobytes() + level.tobytes(), ([], rows, level))[0].append(index)
    for chosen, rows, level in found.values():
        yield chosen, rows, np.column_stack([asked[index][1] for index in chosen]), level


def _columns(ours: Observations, theirs: Observations) -> Iterator[xr.Variable]:
    side = theirs.side
    latitude = float(np.mean(ours.side["lat"].ends)) if ours.side.has("lat") else 45.0
    for column in ours.columns:
        own = side.covariate(str(column.name)) if column.kind == "covariate" else side[column.kind]
        yield own.like(column, latitude).values


def _conversion(theirs: Observations, ours: Observations) -> tuple[float, float]:
    source, target = theirs.frame.units, ours.frame.units
    if source is None or target is None or source == target:
        return 1.0, 0.0
    if (found := units.linear(source, target)) is None:
        raise ObjmapError(
            f"The withheld {theirs.name!r} is in {source!r}, which cannot be converted to {target!r}. Give "
            "both in units of one kind."
        )
    return (found[0], 0.0) if isinstance(ours.mean.given, xr.DataArray) else found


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
