"""Replacing dense observations by fewer that say the same.

Where the signal at a few points of a cell fixes it at all the others, to well within the noise, the
cell's observations are replaced by their least-squares estimate of the signal at those few points,
with its correlated error. Unlike a bin average, this keeps the slopes and curvature in the cell.

Cells are small, so all those of one level are worked as a stack: one by one, they would hold the GIL.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.base import Kernel
from ...numerics.arrays import Bools, Floats, Ints, ranked
from ...numerics.cholesky import pivoted_stack
from ...numerics.neighbours import halve, thinning_scales, within_reach
from ..graph import Runner
from ..kriging import Job, Sample
from .plan import PATCH

_CELL = 128
#: The most cells that are worked at a time.
_STACK = 32
#: The cells that are tried first. If none of them can be condensed, the sparser ones are not tried.
_LIKELIEST = 3
#: Signal that a cell may leave unresolved, over its noise, for each point kept, over the squared tolerance.
_LOSS = 0.15
#: A cell of few points misses curvature, which is alike in all its neighbours and so does not average out.
#: It keeps this many, unless fewer lose under this part of what is allowed.
_AMPLE, _SLIGHT = 16, 1e-3
_ALLOWED = np.array([_LOSS * kept * (_SLIGHT if kept < _AMPLE else 1.0) for kept in range(1, _CELL + 1)])
#: A variance added to the kernel so that interpolation from the kept points reproduces a constant.
_OFFSET = 100.0
#: The most observations in a tile.
TILE = 192
#: Condensed observations are used if they are at most this share of the others.
_WORTH = 0.7
#: The observations that a tile's groups must have, on average, to be condensed one by one.
_MEMBERS = 6
Span = tuple[int, int]


@dataclass
class _Cell:
    rows: Ints
    halves: tuple["_Cell", ...]
    level: int  #: how many generations of halves lie under it
    changed: bool = False  #: whether any of its observations have been replaced


def condense(kernel: Kernel, sample: Sample, tolerance: float) -> tuple[Sample, Floats]:
    """Fewer observations for the same map, and the normal equations of the mean that they leave out."""
    terms = sample.basis.shape[1]
    left_out = np.zeros((terms, terms + sample.values.shape[1]))
    cells = _cells(sample.places, np.arange(len(sample)))
    for level in range(cells[-1].level + 1):
        tried = []
        for cell in (cell for cell in cells if cell.level == level):
            if any(half.changed for half in cell.halves):
                cell.rows, cell.changed = np.concatenate([half.rows for half in cell.halves]), True
            if 1 < len(cell.rows) <= _CELL and _comparable(sample.noise[cell.rows]):
                tried.append(cell)
        parts = [sample]
        for stack in _stacks(tried) if level else _likeliest_first(sample, tried):
            if found := _condense(kernel, sample, [cell.rows for cell in stack], tolerance):
                fewer, counts, equations = found
                _renumber(stack, counts, sum(map(len, parts)))
                parts.append(fewer)
                left_out += equations
            elif not level and len(parts) == 1:
                return sample, left_out
        sample = Sample.join(parts)
    if cells[-1].changed:
        sample = sample.take(cells[-1].rows)
        sample = replace(sample, coupling=sample.coupling[:, : sample.slot.max() + 1].copy())
    return sample, left_out


def _cells(places: Floats, rows: Ints) -> list[_Cell]:
    """The cell of some rows, after all those that it is halved into."""
    if len(rows) <= _CELL:
        return [_Cell(rows, (), 0)]
    low, high = (_cells(places, rows[side]) for side in halve(places.take(rows, axis=0)))
    return [*low, *high, _Cell(rows, (low[-1], high[-1]), 1 + max(low[-1].level, high[-1].level))]


def _renumber(cells: list[_Cell], counts: Ints, start: int) -> None:
    """Give each cell that was condensed its new rows, which follow one another from `start`."""
    for cell, count, end in zip(cells, counts, start + counts.cumsum(), strict=True):
        if count:
            cell.rows, cell.changed = np.arange(end - count, end), True


def _stacks(cells: list[_Cell]) -> list[list[_Cell]]:
    return [cells[start : start + _STACK] for start in range(0, len(cells), _STACK)]


def _likeliest_first(sample: Sample, cells: list[_Cell]) -> list[list[_Cell]]:
    """`_stacks`, of which the first is short if that could save much."""
    if len(cells) <= 2 * _LIKELIEST:
        return _stacks(cells)
    cells = sorted(cells, key=lambda cell: _sparseness(sample, cell.rows))
    return [cells[:_LIKELIEST], *_stacks(cells[_LIKELIEST:])]


def _sparseness(sample: Sample, rows: Ints) -> float:
    """Low for a cell in which many rows lie close to the one before, beside what their noise can resolve."""
    places = sample.places.take(rows, axis=0)
    steps = places[1:] - places[:-1]
    return ranked(np.einsum("ij,ij->i", steps, steps), len(steps) // 3) / float(sample.noise.take(rows).min())


def _comparable(noise: Floats) -> bool:
    """Whether no observation is so precise that least squares would lose the others to rounding."""
    if (others := float(noise.max())) > 1.0:  # a few that are worthless can be lost
        others = max(ranked(noise, len(noise) // 2), 1.0)
    return bool(noise.min() > max(1e-12, 1e-9 * others))


def _condense(
    kernel: Kernel, sample: Sample, cells: list[Ints], tolerance: float
) -> tuple[Sample, Ints, Floats] | None:
    """New rows, how many are each cell's (0 if it stays as it is) and the normal equations left out."""
    sizes, terms = np.array([len(rows) for rows in cells]), sample.basis.shape[1]
    real = np.arange(sizes.max()) < sizes[:, None]
    # Short cells are filled out with their first row.
    rows = np.concatenate(cells)[(sizes.cumsum() - sizes)[:, None] + real * np.arange(sizes.max())]
    factor, order = pivoted_stack(kernel.within(sample.features[rows]) + _OFFSET, sizes)
    rows = np.take_along_axis(rows, order, axis=1)
    data = np.concatenate([sample.basis[rows], sample.values[rows]], axis=2)
    whitened, data = _whiten(sample, rows, real, factor, data)

    squares = np.einsum("cij,cij->cj", whitened, whitened)
    unresolved = np.zeros_like(squares)
    unresolved[:, :-1] = squares[:, :0:-1].cumsum(axis=1)[:, ::-1]
    counts = 1 + (unresolved <= tolerance**2 * _ALLOWED[: squares.shape[1]]).argmax(axis=1)
    counts[counts > 0.7 * sizes] = 0
    if not len(done := counts.nonzero()[0]):
        return None

    most = counts.max()
    kept = np.arange(most) < counts[done, None]
    whitened, data = whitened[done], data[done]
    estimate, error, rest = _estimate(factor[done, :most, :most], kept, whitened, data)
    cell, slot = kept.nonzero()
    estimate, coupling, rows = estimate[kept], error[kept], rows[done, :most][kept]
    own = np.arange(len(rows)), slot
    noise, coupling[own] = coupling[own], 0.0
    fewer = Sample(
        features=sample.features.take(rows, axis=0),
        places=sample.places.take(rows, axis=0),
        noise=noise,
        basis=estimate[:, :terms],
        values=estimate[:, terms:],
        spacing=sample.spacing[rows],
        cell=cell,
        slot=slot,
        coupling=coupling,
    )
    rest = rest.reshape(-1, rest.shape[2])
    return fewer, counts, rest[:, :terms].T @ rest


def _whiten(sample: Sample, rows: Ints, real: Bools, *stacks: Floats) -> list[Floats]:
    """Stacks with a row for each of `rows`, over the root of the noise. Rows that are not `real` give 0."""
    if not sample.coupling.size:
        scale = real / np.sqrt(sample.noise[rows])
        return [stack * scale[:, :, None] for stack in stacks]
    both = real[:, :, None] & real[:, None]
    noise = np.where(both, sample.noise_matrices(rows), np.eye(real.shape[1]))
    inverse = np.linalg.inv(np.linalg.cholesky(noise)) * both
    return [inverse @ stack for stack in stacks]


def _estimate(leading: Floats, kept: Bools, whitened: Floats, data: Floats) -> tuple[Floats, Floats, Floats]:
    """The signal at each cell's `kept` points, its error covariance and the residuals of the data.

    `leading` is the top corner of the factors; `whitened` is all of them, whitened like the data.
    """
    most = kept.shape[1]
    design = whitened[:, :, :most] @ _inverse(leading, kept)
    error = _inverse(design.mT @ design, kept)
    gain = error @ design.mT
    estimate = gain @ data
    # The unresolved signal is too slight to change the weights, but what leaks through them is error.
    leak = gain @ whitened
    leak[:, :, :most] *= ~kept[:, None]
    error += leak @ leak.mT
    return estimate, (error + error.mT) / 2, data - design @ estimate


def _inverse(matrices: Floats, kept: Bools) -> Floats:
    """The inverse of the `kept` rows and columns of each of a stack of matrices, and zero elsewhere."""
    both = kept[:, :, None] & kept[:, None]
    return np.linalg.inv(np.where(both, matrices, np.eye(kept.shape[1]))) * both


@dataclass(frozen=True)
class Node:
    """A run of rows that lie together."""

    span: Span
    low: Floats
    high: Floats
    halves: tuple["Node", ...]

    @property
    def rows(self) -> Ints:
        return np.arange(*self.span)

    def parts(self, most: int) -> Iterator["Node"]:
        if self.span[1] - self.span[0] <= most or not self.halves:
            yield self
        else:
            for half in self.halves:
                yield from half.parts(most)


def arrange(places: Floats, start: int = 0) -> tuple[Ints, Node]:
    """An order of the points, and the tree of runs in that order."""
    order: Ints = np.arange(len(places))
    halves: list[Node] = []
    if len(places) > TILE:
        first, second = halve(places)
        (before, left), (after, right) = (
            arrange(places[first], start),
            arrange(places[second], start + len(first)),
        )
        order, halves = np.append(first[before], second[after]), [left, right]
    return order, Node((start, start + len(places)), places.min(axis=0), places.max(axis=0), tuple(halves))


@dataclass(frozen=True)
class Tree:
    """The sample holds the observations in the order of `root` and, after them, condensed ones."""

    job: Job
    sample: Sample
    root: Node
    usable: Bools  #: the observations that others may be mapped from
    labels: Ints  #: for each row of the sample: its group, or -1 if it is never left out
    ranks: Ints  #: for each row of the sample: its place in the order of the observations
    condensed: dict[Span, Ints]  #: the rows of the sample that stand for the usable ones of a node
    by_group: dict[Span, Ints]  #: the same for a tile, with each row made from one group

    @classmethod
    def of(cls, runner: Runner, sample: Sample, root: Node, usable: Bools, labels: Ints) -> "Tree":
        scales = sample.spacing.copy()
        scales[usable] = thinning_scales(sample.places[usable])
        sample, ranks = replace(sample, spacing=scales), np.arange(len(sample))
        tree = cls(runner.job, sample, root, usable, labels, ranks, {}, {})
        found = [
            item for part in runner.each(_condense_below, tree, list(root.parts(PATCH))) for item in part
        ]
        ends = np.cumsum([len(sample), *(len(fewer.sample) for fewer in found)])
        for fewer, start, stop in zip(found, ends, ends[1:], strict=False):
            (tree.by_group if fewer.by_group else tree.condensed)[fewer.span] = np.arange(start, stop)
        return replace(
            tree,
            sample=Sample.join([sample, *(fewer.sample for fewer in found)]),
            labels=np.concatenate([labels, *(fewer.labels for fewer in found)]),
            ranks=np.concatenate([ranks, *(np.full(len(fewer.labels), fewer.span[0]) for fewer in found)]),
        )

    def near(self, rows: Ints, apart: Bools) -> tuple[Ints, Floats]:
        """The usable rows within reach of some rows of one tile, and their distances from those.

        No observation that must be kept `apart` is condensed, unless with its own group in another tile.
        """
        places = self.sample.places[rows]
        low, high = places.min(axis=0), places.max(axis=0)
        start, stop = low - self.job.reach, high + self.job.reach
        found, waiting = [rows[:0]], [self.root]
        while waiting:
            node = waiting.pop()
            if (node.low > stop).any() or (node.high < start).any():
                continue
            own, packed = slice(*node.span), node.span in self.condensed
            if packed and not (apart[own] & self.usable[own]).any():
                found.append(self.condensed[node.span])
            elif node.span in self.by_group and not own.start <= rows[0] < own.stop:
                found.append(self.by_group[node.span])
            elif node.halves and (packed or self.by_group or own.stop - own.start > PATCH):
                waiting.extend(node.halves)
            else:
                found.append(node.rows[self.usable[own]])
        pool = np.concatenate(found)
        near, distance = within_reach(
            self.sample.places.take(pool, axis=0).T.copy(), low, high, self.job.reach
        )
        return pool[near], distance


@dataclass(frozen=True)
class _Fewer:
    span: Span
    sample: Sample
    labels: Ints
    by_group: bool


def _condense_below(tree: Tree, node: Node) -> list[_Fewer]:
    """Whatever is worth condensing in a node and below it."""
    rows = node.rows[tree.usable[node.rows]]
    if not (found := _fewer(tree, node, {-1: rows}, by_group=False)):
        return []
    labels, counts = np.unique(tree.labels[rows], return_counts=True)
    if not node.halves and len(labels) > 1 and len(rows) >= _MEMBERS * len(counts):
        groups = {label: rows[tree.labels[rows] == label] for label in labels.tolist()}
        found += _fewer(tree, node, groups, by_group=True)
    return found + [fewer for half in node.halves for fewer in _condense_below(tree, half)]


def _fewer(tree: Tree, node: Node, groups: dict[int, Ints], by_group: bool) -> list[_Fewer]:
    job, count = tree.job, sum(map(len, groups.values()))
    if not count:
        return []
    parts = [condense(job.kernel, tree.sample.take(rows), job.tolerance)[0] for rows in groups.values()]
    if len(sample := Sample.join(parts)) > _WORTH * count:
        return []
    labels = np.repeat(list(groups), [len(part) for part in parts])
    return [_Fewer(node.span, replace(sample, spacing=thinning_scales(sample.places)), labels, by_group)]
