"""`cross_validate` and `validate`."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..labelled import stored
from ..labelled.checked import Check, Checked, report
from ..labelled.per_observation import each_part, labels_of, measured, spans
from ..model.names import as_names
from ..numerics.arrays import Ints
from ..problems import ObjmapError, listed, warn
from ..tiles.validation import leave_out
from .chosen import each_chosen
from .members import as_given, transform_of, wanted_channels
from .options import Options
from .problem import Problem, read_problem
from .settled import settle
from .withheld import Comparison, check_withheld


def cross_validate(ds: xr.Dataset, var: Any, options: Options, by: Any) -> xr.Dataset:
    return _each(
        ds, var, options, lambda problem: _cross_validate(problem, as_names(by, "by=")), "cross_validate"
    )


def validate(ds: xr.Dataset, withheld: Any, var: Any, options: Options) -> xr.Dataset:
    if isinstance(withheld, xr.DataArray) and withheld.name is not None:
        withheld = withheld.to_dataset()
    if not isinstance(withheld, xr.Dataset):
        raise ObjmapError(
            f"validate takes a Dataset of withheld observations first, not {type(withheld).__name__}, as in "
            "validate(withheld, 'temp')."
        )
    return _each(ds, var, options, lambda problem: check_withheld(problem, withheld), "validate")


def _each(
    ds: xr.Dataset, var: Any, options: Options, check: Callable[[Problem], Check], action: str
) -> xr.Dataset:
    def one(name: Any) -> tuple[Check, int]:
        problem = read_problem(ds, name, options)
        return check(problem), len(wanted_channels(problem))

    results = each_chosen(ds, var, options, one)
    return report([found for found, _ in results], sum(count for _, count in results) > 1, ds, action)


def _cross_validate(problem: Problem, keys: tuple[Hashable, ...]) -> Check:
    labels = _labels(problem, keys) if keys else None
    settled = settle(problem)
    table, job = settled.problem.observed.table, settled.job()
    result, members = Comparison.of(table.values.shape), []
    for part in each_part(table, settled.noise):
        own = None if labels is None else labels[part.rows]
        result.add(part.cells, part.signal, leave_out(job, part.observed, own))
    for channel in wanted_channels(problem):
        given, rows = as_given(problem, channel), spans(problem.members)[channel]
        residual, error = result.take(rows, settled.channel_gains[channel])
        members.append(Checked.of(given, measured(given), residual, error, transform_of(problem, channel)))
        members[-1].report_lost("the others cannot determine the mean")
    return Check(members, result.squares, result.freedom, stored.coordinates(settled.result_record))


def _labels(problem: Problem, keys: tuple[Hashable, ...]) -> Ints:
    observed, labels = problem.observed, labels_of(problem.members, keys)
    names = listed(member.name for member in problem.members)
    if missing := int(np.count_nonzero(labels[observed.rows] < 0)):
        warn(f"{missing} positions of {names} have no {listed(keys)}, so each is left out alone.")
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    if all(len(np.unique(labels[rows])) < 2 for rows in observed.table.groups):
        raise ObjmapError(
            f"by={listed(keys)} makes one group of all the observations of {names} that are mapped "
            "together, so none would be left to map it from. Name a label with several values."
        )
    return labels
