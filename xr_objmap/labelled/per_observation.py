"""A variable's observations in memory, a few slices at a time, and the way back to its own dimensions."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..model.joint import POSITION, JointFrame
from ..numerics.arrays import Bools, Floats, Ints, group_columns
from ..problems import ObjmapError, listed
from ..tiles.eager import Observed
from ..tiles.table import NoiseLevels, Table
from . import output, stored
from .batches import by_label
from .numbers import as_floats
from .observations import Observations
from .sites import sites
from .tally import Rules, tally
from .variables import Variables, dequantified, require


@dataclass(frozen=True)
class Part:
    """Some cells of a table: slices of one group with the same gaps and relative noise."""

    group: int
    rows: Ints
    columns: Ints
    observed: Observed
    signal: Floats  #: the variance of each slice

    @property
    def cells(self) -> tuple[Ints, ...]:
        return np.ix_(self.rows, self.columns)


def each_part(table: Table, noise: NoiseLevels) -> Iterator[Part]:
    numbered = replace(table, points=np.arange(len(table.points), dtype=float)[:, None])
    for series in numbered.series():
        rows, (groups, columns) = (
            series.points[:, 0].astype(np.intp),
            np.divmod(series.slices, table.counts.shape[1]),
        )
        signal = noise.signal[groups, columns]
        levels = noise.white[groups, columns] + series.errors[:, None] / signal
        for alike in group_columns(levels):
            observed = Observed(table.points[rows], levels[:, alike[0]], series.values[:, alike])
            yield Part(int(groups[0]), rows, columns[alike], observed, signal[alike])


def each_slice(table: Table, noise: NoiseLevels) -> Iterator[Part]:
    """The slices one by one, with their values in units of the signal's standard deviation."""
    for part in each_part(table, noise):
        for i in range(len(part.columns)):
            one = replace(part.observed, values=part.observed.values[:, [i]] / np.sqrt(part.signal[i]))
            yield replace(part, columns=part.columns[[i]], observed=one, signal=part.signal[[i]])


def group_of_rows(table: Table) -> Ints:
    """The group of each row, or -1 if it holds no observation."""
    group = np.full(len(table.points), -1)
    for number, rows in enumerate(table.groups):
        group[rows] = number
    return group


def typical_error(table: Table) -> float:
    """The median of the standard errors that are given for each observation, or zero if none are."""
    if table.errors is None:
        return 0.0
    return float(np.median(np.concatenate([np.sqrt(series.errors) for series in table.series()])))


def spans(members: Sequence[Observations]) -> list[slice]:
    """The rows of each variable in the table that stacks them."""
    ends = np.cumsum([0, *(len(member.table.points) for member in members)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


def channel_of_rows(observed: Observations) -> Ints:
    """Which of the stacked variables each row belongs to."""
    frame, points = observed.frame, observed.table.points
    return frame.channels.index(points) if isinstance(frame, JointFrame) else np.zeros(len(points), np.intp)


def without(observed: Observations, left_out: Bools) -> Observations:
    """The same observations but for some cells of the table."""
    table, frame, group = observed.table, observed.frame, group_of_rows(observed.table)
    values, channel = np.where(left_out, np.nan, np.asarray(table.values)), channel_of_rows(observed)
    rules = Rules(len(table.groups), (-np.inf, np.inf))
    found = tally(values, None, None, group, rules)
    each = [found]
    if channel.any():
        each = [
            tally(values[channel == c], None, None, group[channel == c], rules) for c in np.unique(channel)
        ]
    spreads = [own.squares / np.maximum(own.counts - 1, 1) for own in each]
    if isinstance(frame, JointFrame):
        pooled = (
            np.sum(s * own.counts) / max(own.counts.sum(), 1) for s, own in zip(spreads, each, strict=True)
        )
        frame = replace(frame, spreads=tuple(float(s) or 1.0 for s in pooled))
    groups = [rows[found.used[rows]] for rows in table.groups]
    table = replace(table, values=values, groups=groups, counts=found.counts, gaps=found.gaps)
    return replace(observed, frame=frame, table=table, spreads=spreads[0])


def labels_of(members: Sequence[Observations], keys: Sequence[Hashable]) -> Ints:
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


def _label(observed: Observations, key: Hashable) -> "pd.Series[Any] | None":
    """Each row's label, or None if it is one of other variables."""
    layout, variables = observed.layout, observed.side.variables
    dims = variables[observed.name].dims
    if (key,) == POSITION and key not in variables and key not in dims:
        return pd.Series(list(map(tuple, sites(observed).tolist())))
    if key not in dims and "." not in str(key) and key != "time":
        if key in observed.side.source.dims:
            return None
        if not set(variables[require(variables, key, "for by=")].dims) <= set(dims):
            return None
    batch = by_label(observed.side, observed.name, key)
    if batched := [d for d in batch.codes.dims if d in layout.columns]:
        raise ObjmapError(
            f"by={key!r} varies along {listed(batched)}, whose values are mapped one at a time, so "
            "nothing would be left to map a group from. Leave out something else, or map that axis "
            "with axes=."
        )
    codes = layout.fold(batch.codes, lazy=False)[:, 0]
    names = batch.labels if batch.dimension is None else [(batch.dimension, i) for i in range(batch.size)]
    return pd.Series([*names, None], dtype=object).iloc[codes]


def measured(observed: Observations) -> Floats:
    """The values as they came, as (row, column), before any screening and with no mean taken from them."""
    variable = dequantified(observed.side.variables[observed.name])[0]
    return np.asarray(observed.layout.fold(as_floats(observed.name, variable), lazy=False))


def unfolded(observed: Observations, cells: Any, attrs: output.Attributes) -> xr.Variable:
    """A (row, column) array on the dimensions of the variable."""
    dims = observed.side.variables[observed.name].dims
    return xr.Variable(dims, observed.layout.unfold(cells).transpose(*dims).data, attrs)


def own_coordinates(observed: Observations) -> Variables:
    """What says where and when each observation was made."""
    side = observed.side
    dims = set(side.variables[observed.name].dims)
    names = side.names() | set(side.source.coords) | {batch.name for batch in observed.roles.batches}
    found = {
        name: dequantified(variable)[0]
        for name, variable in side.variables.items()
        if name in names and set(variable.dims) <= dims and not str(name).startswith(stored.PREFIX)
    }
    return output.labelled_coordinates(found, side)
