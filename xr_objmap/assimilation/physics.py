"""The dynamics in the solver's units, on the cells."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..cf.variables import dequantified, units_in
from ..data.means import MeanModel
from ..exceptions import ObjmapError, listed, warn
from ..model import units
from ..model.amount import Amount
from .domain import Domain
from .dynamics import Advection, Dynamics, LinearDynamics, Persistence
from .evolution import ErrorModel, Physics
from .motion import Current, MatrixMotion, Motion, TimeSeries
from .reading import boundary_errors, duration_of


def read_physics(
    dynamics: Dynamics, domain: Domain, start: float, errors: ErrorModel
) -> tuple[Physics, ErrorModel]:
    """The physics of a run from `start`, and the errors with those of its boundary."""
    if isinstance(dynamics, Persistence):
        rate = 0.0 if dynamics.timescale is None else 1 / duration_of(dynamics.timescale, domain, "timescale")
        return Physics(Motion(len(domain.cells.points)), rate, relaxes=True), errors
    if isinstance(dynamics, LinearDynamics):
        return Physics(_matrix(dynamics, domain, start)), errors
    current = _current(dynamics, domain, start)
    speed = float(np.sqrt(np.mean(np.square(current.velocity.values * current.spacing).sum(axis=1))))
    if dynamics.boundary_error is not None and len(current.edge):
        found = boundary_errors(dynamics.boundary_error, domain, current.edge, errors.initial, speed)
        errors = replace(errors, boundary=found)
    physics = Physics(
        current,
        _decay(dynamics.damping, domain),
        forcing=None if dynamics.forcing is None else _forcing(dynamics.forcing, domain, start),
        boundary=None if dynamics.boundary is None else _boundary(dynamics.boundary, domain, start),
        limit=_limit(current, errors),
        step=None if dynamics.step is None else duration_of(dynamics.step, domain, "step"),
    )
    return physics, errors


def _matrix(dynamics: LinearDynamics, domain: Domain, start: float) -> MatrixMotion:
    matrix = dynamics.matrix_or_operator
    step = duration_of(dynamics.step, domain, "step")
    if matrix.shape[0] != domain.wet.size:
        raise ObjmapError(
            f"The matrix of LinearDynamics has {matrix.shape[0]} rows, but the target has {domain.wet.size} "
            "cells at each time, masked ones included."
        )
    counts = (domain.times - start) / step
    if (np.abs(counts - counts.round()) > 1e-4).any() or (np.diff(counts) < 0.5).any():
        raise ObjmapError(
            f"The target's times must be whole steps of {dynamics.step!r} apart, for LinearDynamics."
        )
    cells = np.flatnonzero(domain.wet)
    return MatrixMotion(len(cells), matrix, cells, step)


def _per_time(
    amount: Amount, above: str | None, power: int, domain: Domain, name: str, strict: bool
) -> float:
    """An amount in the units `above`, to a power, over those of time."""
    below = domain.clock.units
    if amount.units is None:
        if amount.value and (strict or domain.clock.calendar):
            example = {"velocity": "'10 cm/s'", "diffusivity": "'100 m2/s'"}.get(name, "'0.1 K/day'")
            raise ObjmapError(
                f"A bare {name} is ambiguous along dates or on the sphere. Give units, as in {example}."
            )
        return amount.value
    top = units.parse(above or "1")
    bottom = units.parse(below or "")
    if top is None or bottom is None or (above is None and name != "forcing"):
        raise ObjmapError(
            f"The {name} is in {amount.units!r}, but the coordinates or the variable have no known units. "
            "Give a bare number, or set their 'units' attribute."
        )
    return amount.to(units.spell(units.of_difference(top) ** power / bottom), f"The {name}", "the run")


def _record(given: Any, domain: Domain, start: float, what: str) -> tuple[TimeSeries, Amount]:
    """A number or a field as values on the cells, and what they are to be multiplied by."""
    if isinstance(given, Amount):
        return TimeSeries(np.zeros(1), np.ones((1, len(domain.cells.points)))), given
    return domain.record(given, what, start), Amount(
        1.0, units_in(given.name, dequantified(given.variable)[0])
    )


def _filled(record: TimeSeries, what: str) -> TimeSeries:
    missing = ~np.isfinite(record.values)
    if missing.all():
        raise ObjmapError(f"The {what} is missing on the whole target. Check its coordinates.")
    count = int(missing.any(axis=0).sum())
    if count:
        warn(
            f"The {what} is missing in {count} cells, and is taken as zero there. If they are land, give "
            "mask=."
        )
    return replace(record, values=np.where(missing, 0.0, record.values))


def _current(dynamics: Advection, domain: Domain, start: float) -> Current:
    cells = domain.cells
    frame = domain.frame
    axes = [frame.space.axes[axis] for axis in cells.varying]
    if not cells.structured or not (len(axes) == 1 or axes == ["x", "y"]):
        raise ObjmapError(
            "Advection needs a line of points in order along one axis, or a horizontal grid, but the target "
            f"has {cells.wet.shape} points along {listed(axes)}. Use om.Persistence or om.LinearDynamics."
        )
    given = dynamics.velocity if isinstance(dynamics.velocity, Mapping) else {axes[0]: dynamics.velocity}
    if not isinstance(dynamics.velocity, Mapping) and len(axes) > 1:
        raise ObjmapError(
            "In two dimensions the velocity has two components. Give (u, v) or {'x': u, 'y': v}."
        )
    across = [
        a for a, part in given.items() if a not in axes and not (isinstance(part, Amount) and not part.value)
    ]
    if across:
        raise ObjmapError(
            f"The velocity has a component {listed(across)}, but the target lies along {listed(axes)}."
        )
    length = frame.length_units(axes[0])
    sphere = frame.space.sphere
    parts = []
    for axis in axes:
        record, amount = _record(given.get(axis, Amount(0.0)), domain, start, "velocity")
        parts.append((_filled(record, "velocity"), _per_time(amount, length, 1, domain, "velocity", sphere)))
    changing = [record.times for record, _ in parts if not record.steady]
    times = np.unique(np.concatenate(changing)) if changing else np.zeros(1)
    steps = cells.steps[:, cells.varying]
    inverse = np.linalg.pinv(steps, rcond=1e-6)
    velocity = [
        np.einsum("cda,ac->dc", inverse, [scale * r.at(time) for r, scale in parts]) for time in times
    ]
    diffusivity = _per_time(dynamics.diffusivity, length, 2, domain, "diffusivity", sphere)
    spacing = np.linalg.norm(steps, axis=1).T
    return Current(len(steps), cells.lattice, TimeSeries(times, np.array(velocity)), spacing, diffusivity)


def _decay(damping: Amount | None, domain: Domain) -> float:
    if damping is None:
        return 0.0
    if units.measures(damping.units, "1/s"):
        return _per_time(damping, "1", 1, domain, "damping", strict=False)
    return 1 / duration_of(damping, domain, "damping")


def _forcing(given: Any, domain: Domain, start: float) -> TimeSeries:
    record, amount = _record(given, domain, start, "forcing")
    scale = _per_time(amount, domain.frame.units, 1, domain, "forcing", strict=False)
    return replace(record, values=scale * _filled(record, "forcing").values)


def _boundary(given: Any, domain: Domain, start: float) -> TimeSeries:
    record, amount = _record(given, domain, start, "boundary")
    values = amount.value * record.values[:, domain.cells.lattice.edge]
    frame = domain.frame
    if not np.isfinite(values).all():
        raise ObjmapError(
            "boundary= is missing on part of the target's edge. Fill it in, or mask those cells."
        )
    zero, one = (
        MeanModel(Amount(x, amount.units)).offset(frame.units, frame.variable, 0.0) for x in (0.0, 1.0)
    )
    return replace(record, values=zero + (one - zero) * values)


def _limit(current: Current, errors: ErrorModel) -> float:
    """A step in which neither diffusion nor the boundary's error changes the errors much."""
    cell = float(np.median(current.spacing, axis=1).min())
    limits = [np.inf]
    if current.diffusivity:
        reach = None if errors.model is None else errors.model.reach
        limits.append(
            0.005 * max(8 * cell if reach is None else reach.min(), 4 * cell) ** 2 / current.diffusivity
        )
    speed = np.abs(current.velocity.values[..., current.edge]).max(initial=0.0)
    if speed:
        limits += [max(process.timescale / 8, 0.25 / speed) for _, process in errors.boundary]
    return float(min(limits))
