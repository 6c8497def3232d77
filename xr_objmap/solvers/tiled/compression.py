"""One tree of observations, in which dense ones are replaced by fewer that say the same.

The observations are halved again and again. Where the signal at a few points of a node fixes it at all the
others, to well within the noise, the node's observations are replaced by their least-squares estimate of the
signal at those few points, with its correlated error. Unlike a bin average, this keeps the slopes and
curvature. A map takes the top of the tree. Cross-validation descends wherever a node holds an observation
that is left out.

Nodes are small, so all those of one level are worked as a stack: one by one, they would hold the GIL.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...kernels.base import Kernel
from ...numerics.arrays import Bools, Floats, Ints, ranked
from ...numerics.cholesky import pivoted_stack
from ...numerics.neighbours import halve
from ..kriging import Sample

#: The most observations in a partition, which is condensed on its own.
PATCH = 4096
_CELL = 128
#: The most cells that are worked at a time.
_STACK = 32
#: The cells that are tried first. If none of them can be condensed, the sparser ones are not tried.
_LIKELIEST = 3
#: Signal that a cell may leave unresolved, over its noise, for each point kept, over the squared tolerance.
_LOSS = 0.08
#: A cell of few points misses curvature, which is alike in all its neighbours and so does not average out.
#: It keeps this many, unless fewer lose under this part of what is allowed.
_AMPLE = 16
_SLIGHT = 1e-3
_ALLOWED = np.array([_LOSS * kept * (_SLIGHT if kept < _AMPLE else 1.0) for kept in range(1, _CELL + 1)])
#: Rows are replaced only by at most this share of their number.
WORTH = 0.7
#: A variance added to the kernel so that interpolation from the kept points reproduces a constant.
_OFFSET = 100.0
Span = tuple[int, int]


@dataclass(frozen=True)
class Node:
    """A run of rows that lie together, and the box round them."""

    span: Span
    low: Floats
    high: Floats
    halves: tuple["Node", ...] = ()
    level: int = 0  #: how many generations of halves lie under it

    @property
    def rows(self) -> Ints:
        return np.arange(*self.span)

    def parts(self, most: int) -> Iterator["Node"]:
        """The largest nodes under it that have at `most` so many rows, or no halves."""
        if self.span[1] - self.span[0] <= most or not self.halves:
            yield self
        else:
            for half in self.halves:
                yield from half.parts(most)

    def walk(self) -> Iterator["Node"]:
        """Every node under it, each after its halves, and last itself."""
        for half in self.halves:
            yield from half.walk()
        yield self


def arrange(places: Floats, start: int = 0) -> tuple[Ints, Node]:
    """An order of the points, and the k-d tree of runs in that order."""
    span = (start, start + len(places))
    if len(places) <= _CELL:
        return np.arange(len(places)), Node(span, places.min(axis=0), places.max(axis=0))
    first, second = halve(places)
    before, left = arrange(places.take(first, axis=0), start)
    after, right = arrange(places.take(second, axis=0), start + len(first))
    low = np.minimum(left.low, right.low)
    high = np.maximum(left.high, right.high)
    node = Node(span, low, high, (left, right), 1 + max(left.level, right.level))
    return np.append(first[before], second[after]), node


@dataclass(frozen=True)
class Tree:
    """The sample holds the observations in the order of `root` and, after them, the condensed rows."""

    sample: Sample
    root: Node
    condensed: dict[Span, Ints]  #: the rows of the sample that stand for a node, if they are not its own
    left_out: Floats  #: the trend's normal equations that the rows of the root no longer hold

    @classmethod
    def of(cls, kernel: Kernel, sample: Sample, root: Node, usable: Bools, tolerance: float) -> "Tree":
        """Condense the `usable` rows, level by level. The sample's first row is the first of `root`."""
        terms = sample.basis.shape[1]
        left_out = np.zeros((terms, terms + sample.values.shape[1]))
        condensed: dict[Span, Ints] = {}
        nodes = list(root.walk())

        def rows_of(node: Node) -> Ints:
            if node.span in condensed:
                return condensed[node.span]
            rows = node.rows - root.span[0]
            return rows[usable[rows]]

        for level in range(root.level + 1):
            tried = []
            for node in (node for node in nodes if node.level == level):
                if any(half.span in condensed for half in node.halves):
                    condensed[node.span] = np.concatenate([rows_of(half) for half in node.halves])
                rows = rows_of(node)
                if 1 < len(rows) <= _CELL and _comparable(sample.noise[rows]):
                    tried.append((node.span, rows))
            parts = [sample]
            for stack in _stacks(tried) if level else _likeliest_first(sample, tried):
                found = _condense(kernel, sample, [rows for _, rows in stack], tolerance)
                if found is None and not condensed and not level:
                    return cls(sample, root, condensed, left_out)
                if found is not None:
                    fewer, counts, equations = found
                    ends = sum(map(len, parts)) + counts.cumsum()
                    for (span, _), count, end in zip(stack, counts, ends, strict=True):
                        if count:
                            condensed[span] = np.arange(end - count, end)
                    parts.append(fewer)
                    left_out += equations
            sample = Sample.join(parts)
        return cls(sample, root, condensed, left_out)

    @classmethod
    def join(cls, sample: Sample, root: Node, branches: Sequence["Tree"]) -> "Tree":
        """The tree of a whole sample, from those of some of its nodes."""
        parts = [sample]
        condensed = {}
        end = len(sample)
        for branch in branches:
            start, stop = branch.root.span
            own = stop - start
            for span, rows in branch.condensed.items():
                condensed[span] = np.where(rows < own, rows + start, rows - own + end)
            parts.append(branch.sample.take(np.arange(own, len(branch.sample))))
            end += len(parts[-1])
        return cls(
            Sample.join(parts), root, condensed, np.sum([branch.left_out for branch in branches], axis=0)
        )


def condense(kernel: Kernel, sample: Sample, tolerance: float) -> tuple[Sample, Floats]:
    """The top of a sample's `Tree`, and the trend's normal equations that it leaves out."""
    if not len(sample):
        return sample, np.zeros((sample.basis.shape[1], sample.columns.shape[1]))
    order, root = arrange(sample.places)
    tree = Tree.of(kernel, sample.take(order), root, np.ones(len(sample), dtype=bool), tolerance)
    if root.span not in tree.condensed:
        return sample, tree.left_out
    top = tree.sample.take(tree.condensed[root.span])
    return replace(top, coupling=top.coupling[:, : top.slot.max() + 1].copy()), tree.left_out


def _stacks(cells: list[tuple[Span, Ints]]) -> list[list[tuple[Span, Ints]]]:
    return [cells[start : start + _STACK] for start in range(0, len(cells), _STACK)]


def _likeliest_first(sample: Sample, cells: list[tuple[Span, Ints]]) -> list[list[tuple[Span, Ints]]]:
    """`_stacks`, of which the first is short if that could save much."""
    if len(cells) <= 2 * _LIKELIEST:
        return _stacks(cells)
    cells = sorted(cells, key=lambda cell: _sparseness(sample, cell[1]))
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
    sizes = np.array([len(rows) for rows in cells])
    terms = sample.basis.shape[1]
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
    counts[counts > WORTH * sizes] = 0
    done = counts.nonzero()[0]
    if not len(done):
        return None

    most = counts.max()
    kept = np.arange(most) < counts[done, None]
    whitened = whitened[done]
    data = data[done]
    estimate, error, rest = _estimate(factor[done, :most, :most], kept, whitened, data)
    cell, slot = kept.nonzero()
    estimate = estimate[kept]
    coupling = error[kept]
    rows = rows[done, :most][kept]
    own = np.arange(len(rows)), slot
    noise = coupling[own]
    coupling[own] = 0.0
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
