"""The observed variables of a problem: as the user gave them, and as the solver sees them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..labelled.observations import Observations
from ..labelled.per_observation import channel_of_rows, group_of_rows
from ..labelled.side import Side
from ..labelled.transforms import Transform
from ..model.subjects import Coupled
from ..numerics.arrays import Floats, Ints
from .problem import Problem
from .settled import Settled, is_folded


def wanted_channels(problem: Problem) -> list[int]:
    """Those of the members that were asked about. Coupled variables that were not only help."""
    description = problem.description
    return [
        channel
        for channel, member in enumerate(problem.members)
        if not isinstance(description, Coupled) or member.name in description.wanted
    ]


def transform_of(problem: Problem, channel: int) -> Transform | None:
    return problem.transform if problem.members[channel].name == problem.name else None


def as_given(problem: Problem, channel: int) -> Observations:
    """A member whose `side`, attributes and units are those from before any transform."""
    member = problem.members[channel]
    if transform_of(problem, channel) is None:
        return member
    side = Side(member.side.source, problem.options.coords, member.name)
    if member.roles.sphere:
        side.take_as_degrees()
    return replace(member, side=side, attrs=problem.outputs[0].attrs, pint_unit=problem.observed.pint_unit)


def cell_noise(
    problem: Problem, settled: Settled, channel: Any, slices: Ints, errors: Any, shares: Any
) -> Floats:
    """What the solver's table would hold as errors, for values with these given variances and `shares`."""
    uniform = settled.white[channel, slices] * (shares - (not is_folded(problem)))
    return errors * settled.channel_gains[channel] ** 2 + uniform  # type: ignore[no-any-return]


def with_all_values(problem: Problem, settled: Settled) -> Settled:
    """A model that was settled on some of a problem's values, made ready to solve for all of them."""
    table, observed = problem.observed.table, settled.problem.observed
    channel, errors = channel_of_rows(problem.observed)[:, None], observed.table.errors
    if is_folded(problem):
        width = table.counts.shape[1]
        slices = group_of_rows(table).clip(min=0)[:, None] * width + np.arange(width)
        given, shares = (d if a is None else a for a, d in ((table.errors, 0.0), (table.shares, 1.0)))
        errors = cell_noise(problem, settled, channel, slices, given, shares)
    values = table.values * settled.channel_gains[channel]
    table = replace(
        table, points=observed.table.points, lazy_points=None, values=values, errors=errors, shares=None
    )
    return replace(settled, problem=replace(settled.problem, observed=replace(observed, table=table)))
