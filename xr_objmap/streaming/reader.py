"""The one reader, applied to a span of a record in the way that it was applied to the sample.

The reader decides much from the data: the origin of time, which way is down, what is a fill. So each span is
read together with the *anchors*, a few rows of the sample that include the extremes of the whole record.
They make it decide alike, and they show if it has not, since they must come out as they did in the sample.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..analysis.fit import with_noise_scale
from ..analysis.fitted import FittedProblem, for_solver
from ..data.options import Options
from ..data.problem import Problem, read_problem
from ..exceptions import ObjmapError, Said, collected_warnings
from ..model.covariance import Covariance
from ..model.operators import Operator
from ..numerics.arrays import Floats, Ints, spaced
from ..solvers.source import NoiseLevels, Series, Table
from .record import NotStreamable, Rows, Template, joined, taken

#: The anchors that are no extremes: enough to determine any trend.
_ANCHORS = 512


@dataclass(frozen=True)
class Request:
    """The arguments of `read_problem`, with nothing of the record's size in them."""

    template: Template
    name: Any
    options: Options
    grid: Any
    fresh: bool
    derive: Mapping[str, Operator] | None

    def read(self, rows: Rows) -> tuple[Problem, list[Said]]:
        """The problem of some rows, and what the reader warns of, but for the values that it leaves out."""
        ds = self.template.dataset(rows)
        with collected_warnings() as said:
            try:
                problem = read_problem(ds, self.name, self.options, self.grid, self.fresh, self.derive)
            except ObjmapError as error:
                raise NotStreamable from error  # the whole record words the message
        losses = [warning for member in problem.members for warning in member.losses.warnings()]
        return problem, [warning for warning in said if warning not in losses]


@dataclass(frozen=True)
class Scaling:
    """What turns a table as it is read into one as the solver takes it."""

    bound: Covariance
    gains: Floats
    nugget: Floats
    levels: NoiseLevels

    def __call__(self, problem: Problem, table: Table) -> Table:
        table = with_noise_scale(table, problem.observed.frame, self.bound)
        return replace(for_solver(problem, table, self.gains, self.nugget), levels=self.levels)


@dataclass(frozen=True)
class SpanReader:
    request: Request
    anchors: Rows
    expected: Floats  #: the anchors as the sample has them, by `_numbers`
    decisions: list[Any]  #: as made for the sample
    offsets: Floats  #: of the sample's members
    scaling: Scaling | None
    surplus: Ints | int = 0  #: what the anchors add to the `Losses` of each member

    @classmethod
    def of(
        cls, request: Request, sample: Rows, problem: Problem, said: list[Said], fitted: FittedProblem | None
    ) -> "SpanReader":
        """A reader that gives rows as the `sample` has them: in its `problem`, or once that is `fitted`."""
        used = [spaced(member.rows, _ANCHORS) for member in problem.members]
        anchors = np.unique(np.concatenate([request.template.extremes(sample), *used]))
        table = problem.observed.table
        scaling = None
        if fitted is not None:
            table = fitted.table
            scaling = Scaling(fitted.bound, fitted.channel_gains, fitted.nugget, table.noise)
        expected = _numbers(table, _of_each_member(problem, anchors))
        offsets = np.array([member.offset for member in problem.members])
        reader = cls(request, taken(sample, anchors), expected, _decisions(problem, said), offsets, scaling)
        return replace(reader, surplus=reader(taken(sample, anchors[:0]))[1])

    def __call__(self, rows: Rows) -> tuple[Series, Ints]:
        """The observations among some rows, and the counts of each member's `Losses`."""
        problem, said = self.request.read(joined([rows, self.anchors]))
        if _decisions(problem, said) != self.decisions:
            raise NotStreamable
        table = problem.observed.table
        shifts = np.array([member.offset for member in problem.members]) - self.offsets
        table = replace(table, values=table.values + shifts[table.at.channel, None])
        if self.scaling is not None:
            table = self.scaling(problem, table)
        anchors = _of_each_member(problem, len(rows[0]) + np.arange(len(self.anchors[0])))
        found = _numbers(table, anchors)
        if found.shape != self.expected.shape or not _alike(found, self.expected):
            raise NotStreamable
        (series,) = table.series()
        losses = np.array([member.losses.counts for member in problem.members])
        return series.take(np.flatnonzero(~np.isin(series.rows, anchors))), losses - self.surplus


def _of_each_member(problem: Problem, rows: Ints) -> Ints:
    """Some rows of the record, as rows of the stacked table."""
    length = len(problem.members[0].table.at)
    return np.concatenate([rows + length * channel for channel in range(len(problem.members))])


def _numbers(table: Table, rows: Ints) -> Floats:
    """All that a table says of those of some rows that hold an observation."""
    rows = rows[table.group_of_rows[rows] >= 0]
    errors = [] if table.errors is None else [table.errors[rows]]
    return np.hstack([table.points[rows], table.at[rows].tags, table.values[rows], *errors])


def _alike(one: Floats, other: Floats) -> bool:
    return bool((np.abs(one - other) <= 1e-9 * np.abs(other).max(axis=0)).all())


def _decisions(problem: Problem, said: list[Said]) -> list[Any]:
    """What the reader has decided that the anchors' numbers may not show."""
    screens = [member.losses.screen for member in problem.members]
    return [
        problem.observed.table.counts.shape,
        [(screen.fills, screen.limit, screen.stale, screen.outside > 0) for screen in screens],
        [(column.name, column.removed) for member in problem.members for column in member.columns],
        said,
    ]
