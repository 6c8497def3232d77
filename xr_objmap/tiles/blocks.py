"""The tasks that map a block of the target, alone or side by side, and blend it with its neighbours."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.sample import Sample
from ..numerics.solver import Estimator, Mean
from .cutter import Cutter, Share, Targets, ramp
from .job import Job
from .pilot import first_share
from .threads import one_blas_thread
from .tiler import Piece, Tiler
from .work import Patch, gather


@dataclass(frozen=True)
class Block:
    """A rectangular part of the target. Its arrays broadcast against one another."""

    columns: tuple[Floats, ...]
    mask: Bools
    shape: tuple[int, ...]

    def wanted(self) -> tuple[Bools, Floats]:
        """Which cells are to be mapped, and their points."""
        wanted = np.broadcast_to(self.mask, self.shape).copy()
        for column in self.columns:
            wanted &= np.isfinite(column)
        return wanted, np.column_stack([np.broadcast_to(c, self.shape)[wanted] for c in self.columns])


def map_whole(job: Job, block: Block, solved: list[tuple[Ints, Estimator]]) -> Floats:
    """A block's layers, as (layer, slice, *block), from a global solve."""
    wanted, points = block.wanted()
    features, basis = job.kernel.embed(points), job.basis.toward(points)
    result = np.empty(
        (job.solved + job.kernel.outputs, sum(len(slices) for slices, _ in solved), len(points))
    )
    with one_blas_thread():
        for slices, estimator in solved:
            result[: job.solved, slices] = estimator(features, basis, job.error)
            result[job.solved :, slices] = (basis @ estimator.mean.coefficients).transpose(1, 2, 0)
    return _scatter(result, wanted)


def map_tiles(job: Job, block: Block, mean: Mean, *patches: Patch) -> Floats:
    """A block's layers, as (layer, slice, *block), from the patches within reach of it."""
    wanted, points = block.wanted()
    with one_blas_thread():
        targets = Targets.of(job, points)
        parts = _parts(job, points, targets, mean.coefficients.shape[1], patches)
        pieces = ((part.slices, part.tiler(mean).tiles(part.share)) for part in parts)
        return _scatter(_layers(job, targets, mean, pieces), wanted)


@dataclass(frozen=True)
class Part:
    """A set of slices with the same gaps, ready to be mapped onto a block."""

    slices: Ints
    cutter: Cutter
    share: Share  #: all of the block

    def tiler(self, mean: Mean) -> Tiler:
        return Tiler(self.cutter, mean.take(self.slices))


@dataclass(frozen=True)
class Site:
    """A block that several tasks will map. They read this and change nothing in it."""

    wanted: Bools
    targets: Targets
    parts: list[Part]


@dataclass(frozen=True)
class Progress:
    """What one task did with each part of a site."""

    pieces: list[list[Piece]]
    left: list[tuple[Share, Share]]  #: for the two tasks that follow it, if any do


def set_out(job: Job, block: Block, slices: int, *patches: Patch) -> Site:
    """Place a block among the patches within reach of it. This can run while the mean is being found."""
    wanted, points = block.wanted()
    with one_blas_thread():
        targets = Targets.of(job, points)
        return Site(wanted, targets, list(_parts(job, points, targets, slices, patches)))


def map_share(site: Site, mean: Mean, before: Progress | None, side: int, fraction: float | None) -> Progress:
    """Map one `side` of what the task `before` left, or the whole site if there was none.

    Given a `fraction`, map only the first tiles, and `Cutter.divide` the rest.
    """
    result = Progress([], [])
    with one_blas_thread():
        for index, part in enumerate(site.parts):
            tiler, share = part.tiler(mean), (before.left[index][side] if before else part.share).copy()
            result.pieces.append(list(tiler.tiles(share) if fraction is None else tiler.trials(share)))
            if fraction is not None:
                result.left.append(part.cutter.divide(share, fraction))
    return result


def join_shares(job: Job, site: Site, mean: Mean, *shares: Progress) -> Floats:
    """What `map_tiles` would give, from all the tasks that shared the block."""
    pieces = (
        (part.slices, chain.from_iterable(share.pieces[index] for share in shares))
        for index, part in enumerate(site.parts)
    )
    with one_blas_thread():
        return _scatter(_layers(job, site.targets, mean, pieces), site.wanted)


def _parts(
    job: Job, points: Floats, targets: Targets, count: int, patches: Sequence[Patch]
) -> Iterator[Part]:
    """The parts of a batch of `count` slices."""
    nothing = Sample.of(job.kernel, points[:0], np.empty(0), targets.basis[:0, 0], np.empty((0, count)))
    for slices, sample in gather(patches) if patches else [(np.arange(count), nothing)]:
        cutter = Cutter(job, sample, targets)
        yield Part(slices, cutter, first_share(cutter))


def _layers(job: Job, targets: Targets, mean: Mean, pieces: Iterable[tuple[Ints, Iterable[Piece]]]) -> Floats:
    """The sum of the tiles of each set of slices, and after that the mean."""
    result = np.empty((job.solved + job.kernel.outputs, mean.coefficients.shape[1], len(targets)))
    for slices, tiles in pieces:
        total = np.zeros((len(targets), job.solved, len(slices)))
        for rows, layers in tiles:
            total[rows] = total.take(rows, axis=0) + layers
        result[: job.solved, slices] = total.transpose(1, 2, 0)
    result[job.solved :] = (targets.basis @ mean.coefficients).transpose(1, 2, 0)
    return result


def _scatter(layers: Floats, wanted: Bools) -> Floats:
    if wanted.all():
        return layers.reshape(layers.shape[:2] + wanted.shape)
    result = np.full(layers.shape[:2] + wanted.shape, np.nan)
    result[:, :, wanted] = layers
    return result


def blend(
    layer: int, shape: tuple[int, ...], overlaps: tuple[tuple[int, ...], ...], *blocks: Floats
) -> Floats:
    """One layer of a chunk, from its own block (the first) and the ends of those before it.

    `overlaps` says how far each of the others reaches into the chunk along each dimension, or 0 along
    those where it starts with the chunk.
    """
    own = blocks[0][layer][(slice(None), *map(slice, shape))]
    result, widths = own.copy(), np.max(overlaps or [()], axis=0)
    for reach, block in zip(overlaps, blocks[1:], strict=True):
        weight: Floats = np.ones(())
        for width, size, behind in zip(widths, shape, reach, strict=True):
            rising = ramp(np.minimum((np.arange(behind or size) + 1.0) / (width + 1), 1.0))
            weight = np.multiply.outer(weight, 1.0 - rising if behind else rising)
        inside = (slice(None), *map(slice, weight.shape))
        end = (slice(None), *(slice(-r, None) if r else slice(n) for r, n in zip(reach, shape, strict=True)))
        result[inside] += weight * (block[layer][end] - own[inside])
    return result  # type: ignore[no-any-return]
