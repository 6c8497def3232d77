"""The plan of a map: which blocks of the target need which patches of the observations."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from ...kernels.base import Kernel
from ...numerics.arrays import Floats, Ints, spaced
from ...numerics.neighbours import bounding_boxes, canonical_order, compact_groups
from ..kriging import Job
from .averages import SMALLEST_CROWD, is_rough
from .mean import MEAN_AT_ONCE
from .tiling import load

#: With no more observations than this, there is one global solve.
FEW = 500
_WIDE, _WIDEST = 16, 64
#: The most observations in a patch.
PATCH = 4096
#: The most patches of one crowd that are summarised together.
_RUN = 32
#: The fewest seconds of work that are worth a task, and the seconds beyond which it is worth two.
_BRIEF, _LONG = 0.08, 0.25


@dataclass(frozen=True)
class Patches:
    """Observations split by place."""

    rows: list[Ints]
    boxes: Floats  #: (patch, low or high, direction)

    @classmethod
    def of(cls, kernel: Kernel, points: Floats, rows: Ints, whole: bool) -> "Patches":
        places = kernel.search_coordinates(points[rows])
        groups = compact_groups(places, len(rows) if whole else PATCH)
        return cls([rows[g] for g in groups], bounding_boxes(places, groups))

    def outline(self, kernel: Kernel, points: Floats) -> Floats:
        """A few thousand of the points at most, spread as they are, whatever order they came in."""
        chosen = spaced(np.arange(len(self.rows)), 256)
        parts = (points[self.rows[i]] for i in chosen)
        each = min(max(4000 // len(chosen), 16), 800)
        return np.vstack(
            [p[spaced(canonical_order(kernel.search_coordinates(p), *p.T), each)] for p in parts]
        )

    def crowds(self, kernel: Kernel, points: Floats) -> list[list[int]]:
        """Runs of patches that lie close together, and whose observations may crowd."""
        runs: list[list[int]] = []
        first: Floats = np.array(np.inf)
        for i, rows in enumerate(self.rows if is_rough(kernel) else ()):
            places = kernel.search_coordinates(points[rows])
            centre = np.median(places, axis=0)
            if np.count_nonzero(np.abs(places - centre).max(axis=1) < 0.35) >= SMALLEST_CROWD:
                if np.abs(centre - first).max() > 1.5 or len(runs[-1]) == _RUN:
                    first = centre
                    runs.append([])
                runs[-1].append(i)
        return runs

    def merged(self, runs: list[list[int]]) -> "Patches":
        """One patch for each run of these."""
        corners = [[self.boxes[run, 0].min(axis=0), self.boxes[run, 1].max(axis=0)] for run in runs]
        return Patches([np.concatenate([self.rows[i] for i in run]) for run in runs], np.array(corners))

    def within(self, box: Floats, reach: Floats) -> list[int]:
        """The patches that a box may need."""
        near = (self.boxes[:, 0] <= box[1] + reach) & (self.boxes[:, 1] >= box[0] - reach)
        return np.flatnonzero(near.all(axis=1)).tolist()


def map_widths(job: Job, patches: Patches, blocks: Sequence[tuple[Floats, int]], batches: int) -> list[int]:
    """How many tasks may work side by side on each block, given its box and the number of its cells.

    Blocks are of one size, for the sake of the result's chunks, but the work follows the observations.
    """
    if batches >= _WIDEST:
        return [1] * len(blocks)
    touched = [patches.within(box, np.array(0.3)) for box, _ in blocks]
    # The observations of a patch are taken to lie evenly under the blocks that touch it.
    touches = Counter(chain.from_iterable(touched))
    loads = [
        load(job, sum(len(patches.rows[i]) / touches[i] for i in near), cells)
        for near, (_, cells) in zip(touched, blocks, strict=True)
    ]
    total = sum(loads) * batches
    each = max(min(total / _WIDE, _LONG), total / _WIDEST, _BRIEF)
    return [max(int(work / each + 0.25), 1) for work in loads]


def mean_widths(patches: Patches, batches: int) -> list[int]:
    """How many tasks may work side by side on each patch's part of the mean."""
    sizes = list(map(len, patches.rows))
    most = _WIDE // (2 * batches * len(sizes)) if sum(sizes) > MEAN_AT_ONCE else 1
    return [max(min(most, size // 700), 1) for size in sizes]


@dataclass(frozen=True)
class SliceRun:
    """Slices that are solved by the same tasks."""

    group: int  #: which set of rows
    slices: slice  #: which columns of the values
    whole: bool  #: whether by one global solve


def slice_runs(
    group: int, counts: Ints, gaps: Sequence[object], cells: int, tolerance: float
) -> list[SliceRun]:
    """Runs of slices: long where the gaps repeat and one factorisation serves, short where they do not.

    `counts` has the number of observations in each slice, and `gaps` something that is equal for slices
    with the same gaps.
    """
    whole = (counts <= FEW) | (tolerance == 0)
    longest = max(64, 2**20 // max(cells, int(counts.max()), 1))
    patterns = max(1, min(32, 2**22 // max(cells * int(counts.max()), 1)))
    starts, seen = [0], {gaps[0]}
    for index in range(1, len(counts)):
        full = index - starts[-1] >= longest or (gaps[index] not in seen and len(seen) >= patterns)
        if full or whole[index] != whole[index - 1]:
            starts.append(index)
            seen = set()
        seen.add(gaps[index])
    return [SliceRun(group, slice(a, b), bool(whole[a])) for a, b in pairwise([*starts, len(counts)])]
