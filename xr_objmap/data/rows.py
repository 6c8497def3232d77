"""A variable row by row: the labels of its observations, and the way back to its own dimensions."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..cf.attributes import Attributes, labelled_coordinates
from ..cf.missing import as_floats
from ..cf.variables import Variables, dequantified, require
from ..exceptions import ObjmapError, listed
from ..formats.fit import FIT_PREFIX
from ..model.noise import POSITION
from ..numerics.arrays import Bools, Floats, Ints
from ..solvers.source import Table
from .dimensions import by_label
from .observations import ObservedVariable
from .stacking import cast_positions
from .summary import SummaryRules, summarise_values
from .transforms import COMPONENT


def typical_error(table: Table) -> float:
    """The median of the standard errors that are given for each observation, or zero if none are."""
    if table.errors is None:
        return 0.0
    return float(np.median(np.concatenate([np.sqrt(series.noise) for series in table.series()])))


def member_rows(members: Sequence[ObservedVariable]) -> list[slice]:
    """The rows of each variable in the table that stacks them."""
    ends = np.cumsum([0, *(len(member.table.points) for member in members)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


def without_values(observed: ObservedVariable, left_out: Bools) -> ObservedVariable:
    """The same observations but for some cells of the table."""
    table = observed.table
    frame = observed.frame
    group = observed.table.group_of_rows
    values = np.where(left_out, np.nan, np.asarray(table.values))
    channel = observed.table.at.channel
    rules = SummaryRules(len(table.groups), (-np.inf, np.inf))
    found = summarise_values(values, None, None, group, rules)
    each = [found]
    if channel.any():
        each = [
            summarise_values(values[channel == c], None, None, group[channel == c], rules)
            for c in np.unique(channel)
        ]
    spreads = [own.squares / np.maximum(own.counts - 1, 1) for own in each]
    pooled = (np.sum(s * own.counts) / max(own.counts.sum(), 1) for s, own in zip(spreads, each, strict=True))
    frame = replace(frame, spreads=tuple(float(s) or 1.0 for s in pooled))
    groups = [rows[found.used[rows]] for rows in table.groups]
    table = replace(table, values=values, groups=groups, counts=found.counts, gaps=found.gaps)
    return replace(observed, frame=frame, table=table, spreads=spreads[0])


def labels_of(members: Sequence[ObservedVariable], keys: Sequence[Hashable]) -> Ints:
    """For each row of the stacked table, a number for its combination of the labels. -1 if one is missing."""
    columns = {}
    for index, key in enumerate(keys):
        own = [_label(member, key) for member in members]
        if all(labels is None for labels in own):
            raise ObjmapError(f"by={key!r} does not lie along the dimensions of {members[0].name!r}.")
        filled = [
            pd.Series(np.nan, range(len(member.table.points))) if labels is None else labels
            for member, labels in zip(members, own, strict=True)
        ]
        columns[index] = pd.factorize(np.concatenate([labels.to_numpy() for labels in filled]))[0]
    table = pd.DataFrame(columns)
    return np.where((table >= 0).all(axis=1), table.groupby(list(columns)).ngroup(), -1)


def _label(observed: ObservedVariable, key: Hashable) -> "pd.Series[Any] | None":
    """Each row's label, or None if it is one of other variables."""
    layout = observed.layout
    variables = observed.axes.variables
    dims = variables[observed.name].dims
    if (key,) == POSITION and key not in variables and key not in dims:
        return pd.Series(list(map(tuple, cast_positions(observed).tolist())))
    if key not in dims and "." not in str(key) and key != "time":
        if key in observed.axes.source.dims:
            return None
        if not set(variables[require(variables, key, "for by=")].dims) <= set(dims):
            return None
    batch = by_label(observed.axes, observed.name, key)
    batched = [d for d in batch.codes.dims if d in layout.columns]
    if batched:
        raise ObjmapError(
            f"by={key!r} varies along {listed(batched)}, whose values are mapped one at a time, so "
            "nothing would be left to map a group from. Leave out something else, or map that axis "
            "with axes=."
        )
    codes = layout.fold(batch.codes, lazy=False)[:, 0]
    names = batch.labels if batch.dimension is None else [(batch.dimension, i) for i in range(batch.size)]
    return pd.Series([*names, None], dtype=object).iloc[codes]


def measured_values(observed: ObservedVariable) -> Floats:
    """The values as they came, as (row, column), before any screening and with no mean taken from them."""
    variable = dequantified(observed.axes.variables[observed.name])[0]
    return np.asarray(observed.layout.fold(as_floats(observed.name, variable), lazy=False))


def unfolded(observed: ObservedVariable, cells: Any, attrs: Attributes) -> xr.Variable:
    """A (row, column) array on the dimensions of the variable."""
    dims = observed.axes.variables[observed.name].dims
    variable = observed.layout.unfold(cells)
    if COMPONENT in variable.dims and COMPONENT not in dims:
        variable = variable.max(COMPONENT)  # a direction is flagged if either of its components is
    return xr.Variable(dims, variable.transpose(*dims).data, attrs)


def own_coordinates(observed: ObservedVariable) -> Variables:
    """What says where and when each observation was made."""
    axes = observed.axes
    dims = set(axes.variables[observed.name].dims)
    names = axes.names() | set(axes.source.coords) | {batch.name for batch in observed.roles.batches}
    found = {
        name: dequantified(variable)[0]
        for name, variable in axes.variables.items()
        if name in names and set(variable.dims) <= dims and not str(name).startswith(FIT_PREFIX)
    }
    return labelled_coordinates(found, axes)
