"""Summary statistics: one pass over the values, a chunk at a time, for all that planning a map needs."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.delayed import delayed
from scipy import sparse

from ..cf.missing import FillFilter, FillStatistics
from ..exceptions import ObjmapError
from ..numerics.arrays import Bools, Floats, Ints
from ..solvers.source import Array
from .lazy import computed


@dataclass
class SummaryStatistics:
    """The arrays by slice are (group, column)."""

    census: FillStatistics  #: of the values as they came
    used: Bools  #: the rows that hold any observation
    counts: Ints
    gaps: Floats  #: a checksum of the rows that hold one
    means: Floats
    squares: Floats  #: summed, about the slice's mean
    #: How many are screened out, without a position, off the background, and without an error.
    losses: Ints
    contents: Ints | None = None  #: of each chunk of lazy values, by `contents_of`

    def add(self, part: "SummaryStatistics", rows: slice, columns: slice) -> None:
        before = self.counts[:, columns].copy()
        more = part.counts
        share = more / np.maximum(before + more, 1)
        step = part.means - self.means[:, columns]
        self.census = self.census + part.census
        self.losses = self.losses + part.losses
        self.used[rows] |= part.used
        self.counts[:, columns] += more
        self.gaps[:, columns] += part.gaps
        self.means[:, columns] += share * step
        self.squares[:, columns] += part.squares + before * share * step**2


@dataclass(frozen=True)
class SummaryRules:
    groups: int
    valid: tuple[float, float]
    screen: FillFilter | None = None


def summarise_values(
    values: Array, background: Array | None, errors: Array | None, group: Ints, rules: SummaryRules
) -> SummaryStatistics:
    """Survey (row, column) arrays. `group` is each row's, or -1 if it has no position."""
    if isinstance(values, np.ndarray):
        return _summarise_chunk(values, background, errors, group, 0, rules)
    chunks = [a if a is None else a.rechunk(values.chunks).to_delayed() for a in (values, background, errors)]
    spans = [[slice(a, b) for a, b in pairwise(np.cumsum((0, *sizes)).tolist())] for sizes in values.chunks]
    groups = [
        delayed(group[rows].astype(np.min_scalar_type(-rules.groups)), traverse=False) for rows in spans[0]
    ]
    index = list(np.ndindex(values.numblocks))
    task = delayed(_summarise_chunk, name="objmap_check")
    shared = delayed(rules, traverse=False)
    summaries = [
        task(*(c if c is None else c[i, j] for c in chunks), groups[i], spans[0][i].start, shared)
        for i, j in index
    ]
    stored = values.to_delayed()
    parts, contents = computed([summaries, [delayed(contents_of)(stored[i, j]) for i, j in index]])
    total = _summarise_chunk(np.empty((0, values.shape[1])), None, None, group[:0], 0, rules)
    total.used = np.zeros(len(group), dtype=bool)
    for (i, j), part in zip(index, parts, strict=True):
        total.add(part, spans[0][i], spans[1][j])
    total.contents = np.reshape(contents, values.numblocks)
    return total


def contents_of(values: Floats) -> int:
    """The number of values, negated if all are zero: a missing chunk of a store reads as NaN or as zeros."""
    present = ~np.isnan(values)
    count = int(np.count_nonzero(present))
    return count if np.any(values, where=present) else -count


def guarded(name: Hashable, values: Array, contents: Ints) -> Array:
    """Lazy values whose chunks raise an error if they no longer have these `contents`."""
    return values.map_blocks(_unchanged, name, contents, dtype=float, meta=np.empty((0, 0)))


def _unchanged(values: Floats, name: Hashable, contents: Ints, block_id: Any = None) -> Floats:
    if contents_of(values) != contents[block_id]:
        raise changed_store(name)
    return values


def changed_store(name: Hashable) -> ObjmapError:
    return ObjmapError(
        f"The stored observations of {name!r} have been changed or deleted since the call that planned this "
        "result. Keep the store until the result is computed, or call .load() on the Dataset first."
    )


def _checksums(rows: Ints) -> Floats:
    """A 24-bit hash of each row number, so that sums of them are exact in float64."""
    scrambled = (rows + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (scrambled ^ (scrambled >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(mixed >> np.uint64(40), dtype=float)


def _summarise_chunk(
    values: Floats,
    background: Floats | None,
    errors: Floats | None,
    group: Ints,
    start: int,
    rules: SummaryRules,
) -> SummaryStatistics:
    census = FillStatistics.of(values, rules.valid)
    values = values if rules.screen is None else rules.screen(values)
    present = np.abs(values) < 1e100
    stages = [census.count, int(present.sum())]
    present &= (group >= 0)[:, None]
    stages.append(int(present.sum()))
    if background is not None:
        values = values - background
        present &= np.isfinite(background)
    stages.append(int(present.sum()))
    unknown = 0 if errors is None else np.count_nonzero(present & ~(np.isfinite(errors) & (errors >= 0)))

    rows = np.arange(len(group))
    members = sparse.csr_array((np.ones(len(group)), (group.clip(0), rows)), shape=(rules.groups, len(group)))
    checksum = _checksums(rows + start)
    counts = (members @ present).astype(np.int64)
    means = members @ np.where(present, values, 0.0) / np.maximum(counts, 1)
    squares = members @ np.square(np.where(present, values - means[group.clip(0)], 0.0))
    gaps = members @ (present * checksum[:, None])
    return SummaryStatistics(
        census,
        np.asarray(present.any(axis=1)),
        counts,
        gaps,
        means,
        squares,
        np.append(-np.diff(stages), unknown),
    )
