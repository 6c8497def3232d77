"""The plan of a map: which blocks of the target need which patches of the observations."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, product
from math import prod

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, spaced
from ..numerics.kernel import Kernel
from ..numerics.partition import boxes, canonical_order, cells
from ..numerics.pyramid import FEWEST, rough
from .blocks import Block
from .cutter import load
from .job import Job
from .mean import WHOLE

#: With no more observations than this, there is one global solve.
FEW = 500
#: The most observations in a patch.
PATCH = 4096
#: The most patches of one crowd that are summarised together.
_RUN = 32
#: Cells by which neighbouring blocks overlap and are blended.
OVERLAP = 6
#: The tasks that a map should be able to run side by side, and a long one.
_WIDE, _WIDEST = 16, 64
#: The fewest seconds of work that are worth a task, and the seconds beyond which it is worth two.
_BRIEF, _LONG = 0.08, 0.25


@dataclass(frozen=True)
class Target:
    """Where to map: a column for each coordinate of the points. The arrays broadcast to `shape`."""

    columns: tuple[Floats, ...]
    mask: Bools
    shape: tuple[int, ...]

    def varies(self, column: int, dimension: int) -> bool:
        return bool(self.columns[column].shape[dimension] > 1)

    def outline(self) -> Floats:
        """A few hundred of the points, from edge to edge, whether or not they are wanted."""
        each = int(400 ** (1 / max(sum(size > 1 for size in self.shape), 1)))
        whole = Target(self.columns, np.ones((1,) * len(self.shape), dtype=bool), self.shape)
        return whole.take([spaced(np.arange(size), each) for size in self.shape]).wanted()[1]

    def take(self, index: Sequence[Ints | slice]) -> Block:
        """The part at these indices, one for each dimension."""

        def part(array: Floats | Bools) -> Floats | Bools:
            for dimension, chosen in enumerate(index):
                if array.shape[dimension] > 1:
                    array = array[(slice(None),) * dimension + (chosen,)]
            return array

        shape = tuple(len(np.arange(n)[chosen]) for n, chosen in zip(self.shape, index, strict=True))
        return Block(tuple(map(part, self.columns)), part(self.mask), shape)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Layout:
    """The target cut into blocks. Each block runs on into the next by `overlaps` cells."""

    target: Target
    chunks: tuple[tuple[int, ...], ...]
    overlaps: tuple[int, ...]
    restore: tuple[Ints | None, ...]  #: for each dimension, the index that gives back the user's order

    def blocks(self) -> Iterator[tuple[tuple[int, ...], Block]]:
        spans = [
            list(enumerate(slice(a, b + overlap) for a, b in pairwise(np.cumsum((0, *sizes)))))
            for sizes, overlap in zip(self.chunks, self.overlaps, strict=True)
        ]
        for combination in product(*spans):
            yield tuple(i for i, _ in combination), self.target.take([span for _, span in combination])

    def behind(self, index: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The blocks that cover a chunk, its own first, each with how far it reaches into it."""
        steps = [(0, 1) if overlap and i else (0,) for i, overlap in zip(index, self.overlaps, strict=True)]
        for step in product(*steps):
            other = tuple(i - back for i, back in zip(index, step, strict=True))
            yield other, tuple(back * overlap for back, overlap in zip(step, self.overlaps, strict=True))


def lay_out(kernel: Kernel, target: Target, observations: int, slices: int) -> Layout:
    """Cut the target into blocks that are compact, and enough to keep many cores busy.

    Nothing here depends on the machine, so neither does the map.
    """
    restore: list[Ints | None] = []
    scattered = []
    for dimension in range(len(target.shape)):
        order, back, loose = _ordering(kernel, target, dimension)
        if back is not None:
            block = target.take([order if d == dimension else slice(None) for d in range(len(target.shape))])
            target = Target(block.columns, block.mask, block.shape)
        restore.append(back)
        scattered.append(loose)

    axes, shape, total = kernel.space.axes, target.shape, prod(target.shape)
    along = [{axis for c, axis in enumerate(axes) if target.varies(c, d)} for d in range(len(shape))]
    lengths = [_length(kernel, target, d) for d in range(len(shape))]
    pieces = [1] * len(shape)
    for d, size in enumerate(shape):
        # Short chunks in time let one day be computed, or written, without the rest.
        if along[d] == {"time"} and total > size:
            pieces[d] = int(min(size, max(np.ceil(size / 8), np.ceil(lengths[d])), max(total // 2048, 1)))
    most = min(
        max(total / max(_WIDE / slices, 1), 4096), 65536, max(total * 20_000 / max(observations, 1), 64)
    )
    while prod(np.ceil(size / n) for size, n in zip(shape, pieces, strict=True)) > most:
        free = [d for d in range(len(shape)) if pieces[d] < shape[d]]
        d = max(free, key=lambda d: (round(lengths[d] / pieces[d], 6), shape[d] / pieces[d]))
        pieces[d] = min(shape[d], pieces[d] + 1 + pieces[d] // 16)
    chunks = tuple(_even(size, n) for size, n in zip(shape, pieces, strict=True))
    smooth = [len(axes) == 1 or bool(names & {"x", "y"}) for names in along]
    overlaps = tuple(
        min(OVERLAP, sizes[0] // 6, sizes[-1]) if blend and not loose and len(sizes) > 1 else 0
        for sizes, blend, loose in zip(chunks, smooth, scattered, strict=True)
    )
    return Layout(target, chunks, overlaps, tuple(restore))


def _even(size: int, pieces: int) -> tuple[int, ...]:
    """Chunks of one size but for the last, as Zarr needs them."""
    full, rest = divmod(size, -(-size // pieces))
    return (-(-size // pieces),) * full + (rest,) * bool(rest)


def _line(kernel: Kernel, target: Target, dimension: int, at: float = 0.5) -> Floats:
    """The places along one dimension of the target, at a fraction of the way along the others."""
    index = [
        slice(None) if d == dimension else slice(i := int(n * at), i + 1) for d, n in enumerate(target.shape)
    ]
    block = target.take(index)
    return kernel.places(np.column_stack([np.broadcast_to(c, block.shape).ravel() for c in block.columns]))


def _length(kernel: Kernel, target: Target, dimension: int) -> float:
    """How many correlation lengths a walk along a dimension covers."""
    steps = (np.diff(_line(kernel, target, dimension, at), axis=0) for at in (0.1, 0.5, 0.9))
    return max(float(np.nansum(np.linalg.norm(step, axis=1))) for step in steps)


def _ordering(kernel: Kernel, target: Target, dimension: int) -> tuple[Ints, Ints | None, bool]:
    """An order along a dimension that keeps neighbours together, its inverse, and if they are scattered."""
    size = target.shape[dimension]
    order: Ints = np.arange(size)
    varying = [c for c in target.columns if c.shape[dimension] > 1]
    if not varying or any(c.size != size for c in varying):
        return order, None, False
    if len(varying) == 1:
        # Equal coordinates, such as the two ends of a global grid, are mapped once.
        _, first, back = np.unique(varying[0].ravel(), return_index=True, return_inverse=True)
        if len(first) < size and target.mask.shape[dimension] > 1:
            first = np.argsort(varying[0].ravel(), kind="stable")
            back = np.argsort(first)
        return (order, None, False) if np.array_equal(first, order) else (first, back, False)
    places = np.nan_to_num(_line(kernel, target, dimension))
    walked = np.linalg.norm(np.diff(places, axis=0), axis=1).sum()
    if walked <= 4 * np.linalg.norm(np.ptp(places, axis=0)):
        return order, None, False
    order = np.concatenate(cells(places, 32))
    return order, np.argsort(order), True


def bounds(kernel: Kernel, block: Block) -> Floats | None:
    """The lowest and highest places of a block's wanted cells, or None if it has none."""
    regular = sum(c.size for c in block.columns) <= sum(block.shape) + len(block.columns)
    if (
        regular
        and len(block.shape) > 1
        and block.mask.all()
        and all(np.isfinite(c).all() for c in block.columns)
    ):
        whole = Target(block.columns, block.mask, block.shape)
        block = whole.take([spaced(np.arange(size), 17) for size in block.shape])
    places = kernel.places(block.wanted()[1]).T.copy()
    return np.array([places.min(axis=1), places.max(axis=1)]) if places.size else None


@dataclass(frozen=True)
class Patches:
    """Observations split by place."""

    rows: list[Ints]
    boxes: Floats  #: (patch, low or high, direction)

    @classmethod
    def of(cls, kernel: Kernel, points: Floats, rows: Ints, whole: bool) -> "Patches":
        places = kernel.places(points[rows])
        groups = cells(places, len(rows) if whole else PATCH)
        return cls([rows[g] for g in groups], boxes(places, groups))

    def outline(self, kernel: Kernel, points: Floats) -> Floats:
        """A few thousand of the points at most, spread as they are, whatever order they came in."""
        chosen = spaced(np.arange(len(self.rows)), 256)
        parts = (points[self.rows[i]] for i in chosen)
        each = min(max(4000 // len(chosen), 16), 800)
        return np.vstack([p[spaced(canonical_order(kernel.places(p), *p.T), each)] for p in parts])

    def crowds(self, kernel: Kernel, points: Floats) -> list[list[int]]:
        """Runs of patches that lie close together, and whose observations may crowd."""
        runs: list[list[int]] = []
        first: Floats = np.array(np.inf)
        for i, rows in enumerate(self.rows if rough(kernel) else ()):
            places = kernel.places(points[rows])
            centre = np.median(places, axis=0)
            if np.count_nonzero(np.abs(places - centre).max(axis=1) < 0.35) >= FEWEST:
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
    most = _WIDE // (2 * batches * len(sizes)) if sum(sizes) > WHOLE else 1
    return [max(min(most, size // 700), 1) for size in sizes]


@dataclass(frozen=True)
class Batch:
    """Slices that are solved by the same tasks."""

    group: int  #: which set of rows
    slices: slice  #: which columns of the values
    whole: bool  #: whether by one global solve


def batches(group: int, counts: Ints, gaps: Sequence[object], cells: int, tolerance: float) -> list[Batch]:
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
    return [Batch(group, slice(a, b), bool(whole[a])) for a, b in pairwise([*starts, len(counts)])]
