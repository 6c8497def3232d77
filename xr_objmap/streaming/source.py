"""A record as an `ObservationSource`. The client holds a box and a count for each partition, and no more."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dask.base import tokenize
from dask.task_spec import Task, TaskRef

from ..data.summary import changed_store
from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..numerics.arrays import Floats, Ints
from ..numerics.neighbours import bounding_boxes, compact_groups
from ..solvers.graph import Graph
from ..solvers.resources import one_blas_thread
from ..solvers.source import Array, Observations, Partitions, Series, Summary
from .reader import SpanReader
from .record import NotStreamable, Record, Rows
from .thinning import Draw, Thinning


@dataclass(frozen=True)
class SpanSummary:
    losses: Ints  #: the counts of each member's `Losses`
    least_noise: float
    checksum: Floats
    sizes: list[int]  #: of its partitions
    boxes: list[Floats]
    draw: Draw | None


@dataclass(frozen=True)
class Partitioner:
    """Reads a span, and splits it into compact sets of at `most` so many observations."""

    reader: SpanReader
    kernel: Kernel
    most: int

    def summary(self, span: int, rows: Rows, thinning: Thinning | None) -> SpanSummary:
        series, losses = self.reader(rows)
        places = self.kernel.search_coordinates(series.at.position)
        parts = compact_groups(places, self.most) if len(series) else []
        boxes = list(bounding_boxes(places, parts)) if parts else []
        draw = thinning.draw(span, series, places) if thinning and parts else None
        least_noise = float(series.noise.min(initial=np.inf))
        return SpanSummary(losses, least_noise, _checksum(series), list(map(len, parts)), boxes, draw)

    def split(self, checksum: Floats, rows: Rows) -> list[Series]:
        try:
            series = self.reader(rows)[0]
        except NotStreamable:
            series = None
        if series is None or not np.allclose(_checksum(series), checksum, rtol=1e-6, atol=0.0):
            raise changed_store(getattr(self.reader.request.name, "name", self.reader.request.name))
        places = self.kernel.search_coordinates(series.at.position)
        return [series.take(part) for part in compact_groups(places, self.most)]


def _checksum(series: Series) -> Floats:
    return np.r_[len(series), np.abs(series.values).sum(), np.abs(series.at.position).sum(axis=0)]  # type: ignore[no-any-return]


def summarise_spans(record: Record, partitioner: Partitioner, thinning: Thinning | None) -> list[SpanSummary]:
    found = record.scan(_survey, (partitioner, thinning))
    if any(summary is None for summary in found):
        raise NotStreamable
    return found


def _survey(shared: tuple[Partitioner, Thinning | None], span: int, *rows: Any) -> SpanSummary | None:
    """None if the span cannot be read alone: a cluster would log an exception as a failure."""
    partitioner, thinning = shared
    try:
        with one_blas_thread():
            return partitioner.summary(span, rows, thinning)
    except NotStreamable:
        return None


def _read(partitioner: Partitioner, checksum: Floats, *rows: Any) -> list[Series]:
    with one_blas_thread():
        return partitioner.split(checksum, rows)


def _pick(parts: list[Series], index: int) -> list[Series]:
    return [parts[index]]


def _positions(shared: tuple[Partitioner, Floats], _: int, *rows: Any) -> list[Functionals]:
    return [series.at for series in _read(*shared, *rows)]


@dataclass(frozen=True)
class Rowset:
    """The rows of one partition, by where they are to be found."""

    most: int
    span: int
    index: int  #: among the span's partitions
    count: int

    def __len__(self) -> int:
        return self.count

    def __array__(self, dtype: Any = None, copy: Any = None) -> Ints:
        """As many rows, with no numbers: partitions are merged only to count them."""
        return np.zeros(self.count, dtype=np.int8)


@dataclass(frozen=True)
class RecordSource:
    """See `ObservationSource`. It has one slice."""

    record: Record
    partitioner: Partitioner
    count: int  #: of the observations that the work at hand will use
    #: The summary of each span, by the most observations in a partition.
    surveys: dict[int, list[SpanSummary]]
    _last_read: dict[tuple[int, int], list[Functionals]] = field(default_factory=dict)

    def __dask_tokenize__(self) -> Any:
        return tokenize(self.lazy, self.partitioner, self.count)

    @property
    def summary(self) -> Summary:
        scaling = self.partitioner.reader.scaling
        assert scaling is not None
        return Summary(
            np.array([self.count]), np.array([[self.count]]), np.zeros((1, 1)), scaling.levels.nugget
        )

    @property
    def lazy(self) -> list[Array]:
        return list(self.record.arrays)

    def partitions(self, kernel: Kernel, group: int, most: int) -> Partitions:
        if most not in self.surveys:
            self.surveys[most] = summarise_spans(self.record, replace(self.partitioner, most=most), None)
        spans = self.surveys[most]
        rows: list[Any] = [
            Rowset(most, span, index, size)
            for span, summary in enumerate(spans)
            for index, size in enumerate(summary.sizes)
        ]
        return Partitions(rows, np.array([box for summary in spans for box in summary.boxes]))

    def count_near(self, box: Floats, reach: Floats) -> int:
        """The observations in the partitions that are within reach of a box."""
        partitions = self.partitions(self.partitioner.kernel, 0, self.partitioner.most)
        return sum(len(partitions.rows[i]) for i in partitions.within(box, reach))

    def functionals(self, rows: Any) -> Functionals:
        """This reads the partition's span, unless that was the last to be read."""
        key = (rows.most, rows.span)
        if key not in self._last_read:
            shared = (replace(self.partitioner, most=rows.most), self.surveys[rows.most][rows.span].checksum)
            self._last_read.clear()
            self._last_read[key] = self.record.scan(_positions, shared, [rows.span])[0]
        return self._last_read[key][int(rows.index)]

    def read(self, graph: Graph, index: tuple[int, ...], rows: Any, group: int, columns: slice) -> Task:
        parts = graph.find("read", (rows.most, rows.span))
        if parts is None:
            partitioner = graph.find("reader", (rows.most,))
            if partitioner is None:
                partitioner = graph.data("reader", (rows.most,), replace(self.partitioner, most=rows.most))
            checksum = self.surveys[rows.most][rows.span].checksum
            chunks = (TaskRef((array.name, rows.span)) for array in self.record.arrays)
            parts = graph.task("read", (rows.most, rows.span), _read, partitioner, checksum, *chunks)
        return Task(None, _pick, parts, rows.index)

    def observations(self) -> Observations:
        raise NotStreamable
