"""Observations as plain arrays: in memory, or in the chunks of a store."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from dask.base import is_dask_collection
from dask.task_spec import Task

from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..numerics.arrays import Bools, Floats, Ints, group_columns
from ..numerics.neighbours import bounding_boxes, compact_groups
from .graph import Graph

#: A NumPy or a dask array.
Array = Any
#: The most values that are read into memory at a time.
_VALUES = 2**22


@dataclass(frozen=True)
class Observations:
    """Slices that were observed at the same rows with the same noise, in memory."""

    at: Functionals
    values: Floats  #: (row, slice)
    noise: Floats  #: the variance of each row's independent error

    def __len__(self) -> int:
        return len(self.at)

    def take(self, rows: Ints) -> "Observations":
        return Observations(self.at[rows], self.values[rows], self.noise[rows])

    def join(self, other: "Observations") -> "Observations":
        at = Functionals.join([self.at, other.at])
        return Observations(at, np.vstack([self.values, other.values]), np.append(self.noise, other.noise))


@dataclass(frozen=True)
class Series(Observations):
    """Observations that know their place in a table."""

    rows: Ints
    slices: Ints  #: counted through the groups
    shares: Floats  #: of the nugget, under one for a mean of several observations

    def of_slices(self, chosen: Any) -> "Series":
        return replace(self, slices=self.slices[chosen], values=self.values[:, chosen])

    def take(self, rows: Ints) -> "Series":
        return Series(
            self.at[rows],
            self.values[rows],
            self.noise[rows],
            self.rows[rows],
            self.slices,
            self.shares[rows],
        )


@dataclass(frozen=True)
class NoiseLevels:
    """Noise over the signal variance is ``nugget + errors / signal``. Both are (group, column)."""

    nugget: Floats
    signal: Floats


@dataclass(frozen=True)
class Summary:
    """What can be known of a source without reading it. A slice is one column of one group of rows."""

    rows: Ints  #: the number in each group
    counts: Ints  #: (group, column): the number of observations
    gaps: Floats  #: (group, column): equal for slices of a group that have the same gaps
    nugget: Floats  #: (group, column): over the signal variance


@dataclass(frozen=True)
class Partitions:
    """The rows of a group, split by place."""

    rows: list[Ints]
    boxes: Floats  #: (partition, low or high, direction), in search coordinates

    def within(self, box: Floats, reach: Floats) -> list[int]:
        """The partitions that a box may need."""
        near = (self.boxes[:, 0] <= box[1] + reach) & (self.boxes[:, 1] >= box[0] - reach)
        return np.flatnonzero(near.all(axis=1)).tolist()

    def merged(self, runs: list[list[int]]) -> "Partitions":
        """One partition for each run of these."""
        corners = [[self.boxes[run, 0].min(axis=0), self.boxes[run, 1].max(axis=0)] for run in runs]
        return Partitions([np.concatenate([self.rows[i] for i in run]) for run in runs], np.array(corners))


class ObservationSource(Protocol):
    """All that a solver may ask of observations. Their noise is given over the variance of their signal."""

    @property
    def summary(self) -> Summary: ...

    @property
    def lazy(self) -> list[Array]:
        """The dask arrays that the tasks of `read` refer to."""

    def partitions(self, kernel: Kernel, group: int, most: int) -> Partitions:
        """A group's rows in compact sets of at `most` so many."""

    def functionals(self, rows: Ints) -> Functionals:
        """Those of a few rows, in memory."""

    def read(self, graph: Graph, index: tuple[int, ...], rows: Ints, group: int, columns: slice) -> Task:
        """A task that gives some rows as a list of `Series`, with their slices counted within `columns`.

        Whatever it needs is added to the `graph`, under an `index` that is the same for the same rows.
        """

    def observations(self) -> Observations:
        """All of it in memory, if all its slices have the same rows and noise."""


@dataclass(frozen=True)
class Table:
    """An `ObservationSource` with a row for each position, and a column for each batched index.

    Rows belong to groups, one for each label of a batch. The values may be lazy.
    """

    at: Functionals  #: always in memory
    values: Array  #: (row, column); NaN where nothing was measured
    errors: Array | None  #: given error variances, (row, column) or (row, 1)
    groups: list[Ints]  #: the rows of each group that hold any value
    counts: Ints  #: as in `Summary`
    gaps: Floats
    lazy_points: Array | None = None  #: the positions as read from storage, to keep them out of the graph
    shares: Array | None = None  #: of the nugget, shaped like `errors`; a solver wants them folded into those
    levels: NoiseLevels | None = None  #: once a model is known. Until then, the noise is the given errors.

    @classmethod
    def of(cls, observations: Observations) -> "Table":
        count = len(observations)
        counts = np.full((1, observations.values.shape[1]), count)
        errors = observations.noise[:, None]
        return cls(observations.at, observations.values, errors, [np.arange(count)], counts, 0.0 * counts)

    @property
    def points(self) -> Floats:
        """The position of each row."""
        return self.at.position

    @property
    def noise(self) -> NoiseLevels:
        return self.levels or NoiseLevels(np.zeros(self.counts.shape), np.ones(self.counts.shape))

    @property
    def summary(self) -> Summary:
        return Summary(
            np.array([len(rows) for rows in self.groups]), self.counts, self.gaps, self.noise.nugget
        )

    @property
    def lazy(self) -> list[Array]:
        return [array for array in (self.lazy_points, self.values, self.errors) if is_dask_collection(array)]

    @property
    def group_of_rows(self) -> Ints:
        """The group of each row, or -1 if it holds no observation."""
        group = np.full(len(self.at), -1)
        for number, rows in enumerate(self.groups):
            group[rows] = number
        return group

    def partitions(self, kernel: Kernel, group: int, most: int) -> Partitions:
        rows = self.groups[group]
        places = kernel.search_coordinates(self.points[rows])
        parts = compact_groups(places, most)
        return Partitions([rows[part] for part in parts], bounding_boxes(places, parts))

    def functionals(self, rows: Ints) -> Functionals:
        return self.at[rows]

    def read(self, graph: Graph, index: tuple[int, ...], rows: Ints, group: int, columns: slice) -> Task:
        stored = self.points if self.lazy_points is None else self.lazy_points
        points = graph.rows_of(stored, "positions", index, rows, slice(0, self.points.shape[1]))
        tags = graph.data("tags", index, self.at[rows].tags) if self._tagged else None
        values = graph.rows_of(self.values, "values", index, rows, columns)
        errors = None
        if self.errors is not None:
            own = columns if self.errors.shape[1] > 1 else slice(0, 1)
            errors = graph.rows_of(self.errors, "errors", index, rows, own)
        noise = self.noise
        levels = NoiseLevels(noise.nugget[group, columns], noise.signal[group, columns])
        return Task(None, _partition_series, points, tags, values, errors, levels)

    @cached_property
    def _tagged(self) -> bool:
        return self.at.tagged

    def observations(self) -> Observations:
        errors = 0.0 if self.errors is None else np.asarray(self.errors)[:, 0]
        noise = self.noise.nugget.flat[0] + errors / self.noise.signal.flat[0]
        return Observations(self.at, np.asarray(self.values), np.broadcast_to(noise, len(self.at)))

    def cells(self, array: Array, rows: Ints, columns: Ints) -> Floats:
        """Some of the values or errors, in memory."""
        if array.shape[1] == 1:
            return np.broadcast_to(np.asarray(array[rows]), (len(rows), len(columns)))
        if isinstance(array, np.ndarray):
            return array[np.ix_(rows, columns)]  # type: ignore[no-any-return]
        return np.asarray(array[:, columns][rows])

    def cells_of(self, series: Series) -> tuple[Ints, ...]:
        """The index of a series in an array of the table's shape."""
        return np.ix_(series.rows, series.slices % self.counts.shape[1])

    def marked(self, slices: Ints) -> Bools:
        """Some slices, counted through the groups, as the (group, column) mask that `series` takes."""
        return np.isin(np.arange(self.counts.size), slices).reshape(self.counts.shape)

    def series(self, wanted: Bools | None = None) -> Iterator[Series]:
        """The `wanted` slices, as (group, column), in memory, together where gaps and noise are alike."""
        present = self.counts > 0 if wanted is None else (self.counts > 0) & wanted
        noise = self.noise
        for group, rows in enumerate(self.groups):
            columns = np.flatnonzero(present[group])
            step = max(1, _VALUES // max(len(rows), 1))
            for start in range(0, len(columns), step):
                part = columns[start : start + step]
                values = self.cells(self.values, rows, part)
                errors = None if self.errors is None else self.cells(self.errors, rows, part)
                shares = None if self.shares is None else self.cells(self.shares, rows, part)
                levels = NoiseLevels(noise.nugget[group, part], noise.signal[group, part])
                for one in _split_by_noise(self.at[rows], values, errors, levels, shares):
                    slices = group * self.counts.shape[1] + part[one.slices]
                    yield replace(one, rows=rows[one.rows], slices=slices)

    def standardised_slices(self) -> Iterator[tuple[Series, float]]:
        """The slices one by one, in units of their signal's standard deviation, each with that deviation."""
        stds = np.sqrt(self.noise.signal).ravel()
        for series in self.series():
            for index, number in enumerate(series.slices):
                one = series.of_slices([index])
                yield replace(one, values=one.values / stds[number]), float(stds[number])


def _partition_series(
    points: Floats, tags: Floats | None, values: Floats, errors: Floats | None, levels: NoiseLevels
) -> list[Series]:
    return list(_split_by_noise(Functionals.at(points, tags), values, errors, levels))


def _split_by_noise(
    at: Functionals, values: Floats, errors: Floats | None, levels: NoiseLevels, shares: Floats | None = None
) -> Iterator[Series]:
    """The columns of some values, together where their gaps and their noise are the same."""
    missing = np.isnan(values)
    noise = np.where(
        missing, -1.0, levels.nugget if errors is None else levels.nugget + errors / levels.signal
    )
    pattern = noise if shares is None else np.vstack([noise, np.where(missing, -1.0, shares)])
    for alike in group_columns(pattern):
        rows = np.flatnonzero(noise[:, alike[0]] >= 0)
        own = np.broadcast_to(1.0, len(rows)) if shares is None else shares[rows, alike[0]]
        yield Series(at[rows], values[rows][:, alike], noise[rows, alike[0]], rows, alike, own)
