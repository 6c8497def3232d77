"""Replacing dense observations by fewer that say the same.

Where the signal at a few points of a cell fixes it at all the others, to well within the noise, the
cell's observations are replaced by their least-squares estimate of the signal at those few points,
with its correlated error. Unlike a bin average, this keeps the slopes and curvature in the cell.

Cells are small, so all those of one level are worked as a stack: one by one, they would hold the GIL.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Bools, Floats, Ints, ranked
from .cholesky import pivoted_stack
from .kernel import Kernel
from .partition import halve
from .sample import Sample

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
    white, data = _whiten(sample, rows, real, factor, data)

    squares = np.einsum("cij,cij->cj", white, white)
    unresolved = np.zeros_like(squares)
    unresolved[:, :-1] = squares[:, :0:-1].cumsum(axis=1)[:, ::-1]
    counts = 1 + (unresolved <= tolerance**2 * _ALLOWED[: squares.shape[1]]).argmax(axis=1)
    counts[counts > 0.7 * sizes] = 0
    if not len(done := counts.nonzero()[0]):
        return None

    most = counts.max()
    kept = np.arange(most) < counts[done, None]
    white, data = white[done], data[done]
    estimate, error, rest = _estimate(factor[done, :most, :most], kept, white, data)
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


def _estimate(leading: Floats, kept: Bools, white: Floats, data: Floats) -> tuple[Floats, Floats, Floats]:
    """The signal at each cell's `kept` points, its error covariance and the residuals of the data.

    `leading` is the top corner of the factors; `white` is all of them, whitened like the data.
    """
    most = kept.shape[1]
    design = white[:, :, :most] @ _inverse(leading, kept)
    error = _inverse(design.mT @ design, kept)
    gain = error @ design.mT
    estimate = gain @ data
    # The unresolved signal is too slight to change the weights, but what leaks through them is error.
    leak = gain @ white
    leak[:, :, :most] *= ~kept[:, None]
    error += leak @ leak.mT
    return estimate, (error + error.mT) / 2, data - design @ estimate


def _inverse(matrices: Floats, kept: Bools) -> Floats:
    """The inverse of the `kept` rows and columns of each of a stack of matrices, and zero elsewhere."""
    both = kept[:, :, None] & kept[:, None]
    return np.linalg.inv(np.where(both, matrices, np.eye(kept.shape[1]))) * both
