"""A long dask-backed table, cut into spans of rows, and a sample of it."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..cf.axes import Axes, Overrides
from ..cf.flags import flags_of
from ..cf.missing import ANY, FILLS, FillStatistics, as_floats
from ..cf.variables import is_measurement, is_stacked
from ..data.lazy import computed
from ..numerics.arrays import Bools, Ints

#: The fewest rows that are streamed. The positions of fewer take less memory than the solver's tasks.
LONG = 500_000
#: The rows that one task reads. They do not follow the store's chunks, so neither does the map.
SPAN = 2**17
#: The rows of the sample.
SAMPLE = 120_000
#: The stretches of the record from which the sample takes its close pairs.
_WINDOWS = 8

#: Some rows of each of a record's variables, as they are stored.
Rows = Sequence[Any]


class NotStreamable(Exception):
    """Reading a record in parts might give another answer than reading it whole."""


@dataclass(frozen=True)
class Template:
    """All of a record but its rows."""

    empty: xr.Dataset
    names: tuple[Hashable, ...]  #: of the variables that have rows

    def dataset(self, rows: Rows) -> xr.Dataset:
        variables = dict(self.empty.variables)
        for name, values in zip(self.names, rows, strict=True):
            stored = variables[name]
            variables[name] = xr.Variable(stored.dims, values, stored.attrs, stored.encoding)
        coords = {name: variables.pop(name) for name in self.empty.coords}
        return xr.Dataset(variables, xr.Coordinates(coords, indexes={}), self.empty.attrs)

    def extremes(self, rows: Rows) -> Ints:
        """The rows on which reading depends: each variable's ends, and one with each of its fills."""
        found = [
            _extremes(name, self.empty.variables[name], values)
            for name, values in zip(self.names, rows, strict=True)
        ]
        return np.unique(np.concatenate(found))


def _extremes(name: Hashable, stored: xr.Variable, values: Any) -> Ints:
    if values.dtype.kind in "mM":
        numbers = np.where(np.isnat(values), np.nan, values.view(np.int64))
    elif values.dtype.kind in "fiu":
        numbers = as_floats(name, xr.Variable(stored.dims, values, stored.attrs)).values
    else:
        return np.empty(0, dtype=np.intp)
    census = FillStatistics.of(numbers, ANY)
    fills = FILLS[census.fills > 0]
    marks = [census.low, census.high, *census.huge, *fills, *fills.astype(np.float32)]
    matches = [np.isnan(numbers), *(numbers == mark for mark in marks)]
    return np.array([match.argmax() for match in matches if match.any()], dtype=np.intp)


@dataclass(frozen=True)
class Record:
    template: Template
    arrays: tuple[Any, ...]  #: a dask array for each of the template's names, with a chunk for each span

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        observed: Sequence[Hashable],
        beside: Collection[Hashable],
        coords: Overrides | None,
    ) -> "Record":
        """What bears on the `observed` variables, which includes those read `beside` them, but no flags."""
        dimension = _long_dimension(ds, observed)
        head = ds.isel({dimension: slice(0, 2)}).drop_indexes(dimension, errors="ignore")
        others = [name for name, v in head.data_vars.items() if v.size > 1 and v.dims != (dimension,)]
        head = head.drop_vars(others).compute()
        if any(dimension in v.dims and v.ndim > 1 for v in head.variables.values()):
            raise NotStreamable
        sides = [Axes(head, coords, name) for name in observed]
        axes = set().union(*(side.names() for side in sides)) & head.variables.keys()
        if any(head[name].dtype.kind not in "fiumM" for name in axes):
            raise NotStreamable  # how text is read depends on all of it
        flags = {
            flag.name for side, name in zip(sides, observed, strict=True) for flag in flags_of(side, name)
        }
        idle = {name for name, v in head.data_vars.items() if _is_measured(name, v.variable)}
        head = head.drop_vars((flags | idle) - {*observed, *beside, *axes})
        names = tuple(name for name, v in head.variables.items() if dimension in v.dims)
        arrays = tuple(_in_spans(ds.variables[name].to_base_variable().data) for name in names)
        return cls(Template(head.isel({dimension: slice(0, 0)}), names), arrays)

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def spans(self) -> int:
        return int(self.arrays[0].numblocks[0])

    def scan(
        self, function: Callable[..., Any], shared: object, spans: Sequence[int] | None = None
    ) -> list[Any]:
        """``function(shared, span, *rows)`` for some spans or all, in one pass on the user's scheduler."""
        chunks = [array.to_delayed(optimize_graph=False) for array in self.arrays]
        task = delayed(function, name=f"objmap{function.__name__}")
        common = delayed(shared, traverse=False)
        wanted = range(self.spans) if spans is None else spans
        return list(computed(task(common, span, *(own[span] for own in chunks)) for span in wanted))

    def sample(self) -> Rows:
        """Rows from all over, some of them close together, and the extremes of the whole record."""
        drawn, extreme = zip(*self.scan(_sample, (self.template, len(self), SPAN, SAMPLE)), strict=True)
        candidates = joined([rows for rows, _ in extreme])
        chosen = self.template.extremes(candidates)
        undrawn = np.concatenate([flags for _, flags in extreme])
        return joined([*drawn, taken(candidates, chosen[undrawn[chosen]])])


def has_long_variable(ds: xr.Dataset) -> bool:
    return any(variable.size >= LONG and variable.chunks for variable in ds.variables.values())


def _long_dimension(ds: xr.Dataset, observed: Sequence[Hashable]) -> Hashable:
    """The one dimension of some dask-backed variables, if it is long enough to be worth streaming."""
    variables = [ds.variables.get(name) for name in observed]
    if any(v is None or v.chunks is None or v.ndim != 1 or v.size < LONG for v in variables):
        raise NotStreamable
    dimension, *others = {ds.variables[name].dims[0] for name in observed}
    ragged = any(v.attrs.keys() & {"sample_dimension", "instance_dimension"} for v in ds.variables.values())
    if others or ragged or is_stacked(ds.xindexes.get(dimension)):
        raise NotStreamable
    if dask.config.get("array.query-planning", False):
        raise NotStreamable
    return dimension


def _is_measured(name: Hashable, head: xr.Variable) -> bool:
    """Whether a variable is one to map, whatever its first values are."""
    return head.dtype.kind == "f" and is_measurement(name, head.copy(data=np.ones(head.shape)))


def _in_spans(data: Any) -> Any:
    if isinstance(data, da.Array):
        return data.rechunk(SPAN, method="tasks")
    if isinstance(data, np.ndarray):
        return da.from_array(data, chunks=SPAN)
    raise NotStreamable


def joined(parts: Sequence[Rows]) -> Rows:
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def taken(rows: Rows, index: Ints) -> Rows:
    return [values[index] for values in rows]


def _sample(shared: tuple[Template, int, int, int], span: int, *rows: Any) -> tuple[Rows, tuple[Rows, Bools]]:
    """A span's share of the sample; and its extremes, with whether each is left out of that share.

    A third is drawn from the whole record, and a third is runs of consecutive rows, which show the noise.
    The last third is drawn from wider windows about those runs, for the separations in between.
    """
    template, length, step, size = shared
    number = span * step + np.arange(len(rows[0]))
    off_centre = 2 * np.abs(number * (_WINDOWS / length) % 1 - 0.5)
    share = size / 3 / length
    chance = sum(share / width * (off_centre <= width) for width in (1.0, share**0.5, share))
    drawn = np.flatnonzero(np.random.default_rng(span).random(len(number)) < chance)
    extremes = template.extremes(rows)
    return taken(rows, drawn), (taken(rows, extremes), ~np.isin(extremes, drawn))
