"""Where to map: the target as plain arrays, cut into blocks that overlap and are blended."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil, prod

import numpy as np

from ..kernels.base import Kernel
from ..numerics.arrays import Bools, Floats, Ints, spaced
from ..numerics.neighbours import compact_groups

#: Cells by which neighbouring blocks overlap and are blended.
OVERLAP = 6
#: The tasks that a map should be able to run side by side, and a long one.
_WIDE = 16


@dataclass(frozen=True)
class Block:
    """A rectangular part of the target. Its arrays broadcast against one another."""

    columns: tuple[Floats, ...]
    mask: Bools
    shape: tuple[int, ...]

    def leading(self, shape: tuple[int, ...]) -> "Block":
        """Its first cells along each dimension."""
        index = tuple(map(slice, shape))
        return Block(tuple(column[index] for column in self.columns), self.mask[index], shape)

    def wanted(self) -> tuple[Bools, Floats]:
        """Which cells are to be mapped, and their points."""
        wanted = np.broadcast_to(self.mask, self.shape).copy()
        for column in self.columns:
            wanted &= np.isfinite(column)
        return wanted, np.column_stack([np.broadcast_to(c, self.shape)[wanted] for c in self.columns])


def blend(
    layer: int, shape: tuple[int, ...], overlaps: tuple[tuple[int, ...], ...], *blocks: Floats
) -> Floats:
    """One layer of a chunk, from its own block (the first) and the ends of those before it.

    `overlaps` says how far each of the others reaches into the chunk along each dimension, or 0 along
    those where it starts with the chunk.
    """
    own = blocks[0][layer][(slice(None), *map(slice, shape))]
    result = own.copy()
    widths = np.max(overlaps or [()], axis=0)
    for reach, block in zip(overlaps, blocks[1:], strict=True):
        weight: Floats = np.ones(())
        for width, size, behind in zip(widths, shape, reach, strict=True):
            rising = ramp(np.minimum((np.arange(behind or size) + 1.0) / (width + 1), 1.0))
            weight = np.multiply.outer(weight, 1.0 - rising if behind else rising)
        inside = (slice(None), *map(slice, weight.shape))
        end = (slice(None), *(slice(-r, None) if r else slice(n) for r, n in zip(reach, shape, strict=True)))
        result[inside] += weight * (block[layer][end] - own[inside])
    return result  # type: ignore[no-any-return]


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
class BlockLayout:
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

    def shape(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """That of a chunk."""
        return tuple(sizes[i] for sizes, i in zip(self.chunks, index, strict=True))

    def behind(self, index: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The blocks that cover a chunk, its own first, each with how far it reaches into it."""
        steps = [(0, 1) if overlap and i else (0,) for i, overlap in zip(index, self.overlaps, strict=True)]
        for step in product(*steps):
            other = tuple(i - back for i, back in zip(index, step, strict=True))
            yield other, tuple(back * overlap for back, overlap in zip(step, self.overlaps, strict=True))


def lay_out(kernel: Kernel, target: Target, observations: int, slices: int) -> BlockLayout:
    """Cut the target into blocks that are compact, and enough to keep many cores busy.

    Nothing here depends on the machine, so neither does the map.
    """
    restore: list[Ints | None] = []
    unordered = []
    for dimension in range(len(target.shape)):
        order, back, loose = _ordering(kernel, target, dimension)
        if back is not None:
            block = target.take([order if d == dimension else slice(None) for d in range(len(target.shape))])
            target = Target(block.columns, block.mask, block.shape)
        restore.append(back)
        unordered.append(loose)

    axes = kernel.space.axes
    shape = target.shape
    total = prod(target.shape)
    along = [{axis for c, axis in enumerate(axes) if target.varies(c, d)} for d in range(len(shape))]
    lengths = [_length(kernel, target, d) for d in range(len(shape))]
    pieces = [1] * len(shape)
    for d, size in enumerate(shape):
        # Short chunks in time let one day be computed, or written, without the rest.
        if along[d] == {"time"} and total > size:
            pieces[d] = int(min(size, max(np.ceil(size / 16), np.ceil(lengths[d])), max(total // 2048, 1)))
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
        for sizes, blend, loose in zip(chunks, smooth, unordered, strict=True)
    )
    return BlockLayout(target, chunks, overlaps, tuple(restore))


def _even(size: int, pieces: int) -> tuple[int, ...]:
    """Chunks of one size but for the last, as Zarr needs them."""
    each = ceil(size / pieces)
    return tuple(min(each, size - start) for start in range(0, size, each))


def _line(kernel: Kernel, target: Target, dimension: int, at: float = 0.5) -> Floats:
    """The places along one dimension of the target, at a fraction of the way along the others."""
    index = [
        slice(None) if d == dimension else slice(i := int(n * at), i + 1) for d, n in enumerate(target.shape)
    ]
    block = target.take(index)
    return kernel.search_coordinates(
        np.column_stack([np.broadcast_to(c, block.shape).ravel() for c in block.columns])
    )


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
    order = np.concatenate(compact_groups(places, 32))
    return order, np.argsort(order), True


def block_bounds(kernel: Kernel, block: Block) -> Floats | None:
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
    places = kernel.search_coordinates(block.wanted()[1]).T.copy()
    return np.array([places.min(axis=1), places.max(axis=1)]) if places.size else None


def scattered(layers: Floats, wanted: Bools) -> Floats:
    if wanted.all():
        return layers.reshape(layers.shape[:2] + wanted.shape)
    result = np.full(layers.shape[:2] + wanted.shape, np.nan)
    result[:, :, wanted] = layers
    return result


def ramp(position: Floats) -> Floats:
    """A weight that rises smoothly from 0 to 1 as `position` does."""
    return position * position * (3.0 - 2.0 * position)
