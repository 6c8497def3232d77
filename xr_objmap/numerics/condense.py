"""Replacing dense observations by fewer that say the same.

Where the signal at a few points of a cell fixes it at all the others, to well within the noise, the
cell's observations are replaced by their least-squares estimate of the signal at those few points,
with its correlated error. Unlike a bin average, this keeps the slopes and curvature in the cell.
"""

import numpy as np

from . import lapack
from .arrays import Floats, Ints
from .cholesky import Cholesky, pivoted
from .kernel import Kernel
from .partition import halve
from .sample import Sample

_CELL = 128
#: Signal that a cell may leave unresolved, over its noise, for each point kept, over the squared tolerance.
_LOSS = 0.15
#: A cell of few points misses curvature, which is alike in all its neighbours and so does not average out.
#: It keeps this many, unless fewer lose under this part of what is allowed.
_AMPLE, _SLIGHT = 16, 1e-3
_ALLOWED = np.array([_LOSS * kept * (_SLIGHT if kept < _AMPLE else 1.0) for kept in range(1, _CELL + 1)])
#: A variance added to the kernel so that interpolation from the kept points reproduces a constant.
_OFFSET = 100.0

#: Fewer observations, and the normal equations of the mean that they leave out.
_Fewer = tuple[Sample, Floats]


def condense(kernel: Kernel, sample: Sample, tolerance: float) -> _Fewer:
    """Fewer observations for the same map, and the normal equations of the mean that they leave out."""
    terms = sample.basis.shape[1]
    found = _condense(kernel, sample, np.arange(len(sample)), tolerance)
    return found or (sample, np.zeros((terms, terms + sample.values.shape[1])))


def _condense(kernel: Kernel, sample: Sample, rows: Ints, tolerance: float) -> _Fewer | None:
    """Some rows condensed, or None if they stay as they are."""
    if len(rows) <= _CELL:
        return _condense_cell(kernel, sample, rows, tolerance)
    sides = [rows[side] for side in halve(sample.places.take(rows, axis=0))]
    halves = [_condense(kernel, sample, side, tolerance) for side in sides]
    if not any(halves):
        return None
    parts = [half[0] if half else sample.take(side) for half, side in zip(halves, sides, strict=True)]
    joined, left_out = Sample.join(parts), np.sum([half[1] for half in halves if half], axis=0)
    again = _condense_cell(kernel, joined, np.arange(len(joined)), tolerance)
    return (again[0], left_out + again[1]) if again else (joined, left_out)


def _condense_cell(kernel: Kernel, sample: Sample, rows: Ints, tolerance: float) -> _Fewer | None:
    if not 1 < len(rows) <= _CELL or sample.noise[rows].min() <= 1e-12:
        return None
    features, terms = sample.features.take(rows, axis=0), sample.basis.shape[1]
    factor, order = pivoted(kernel(features, features) + _OFFSET)
    rows = rows[order]
    if sample.coupling.size:
        squares = np.square(_whiten(sample.noise_matrix(rows), factor.copy())).sum(axis=0)
    else:
        squares = (1 / sample.noise[rows]) @ np.square(factor)
    unresolved = np.append(squares[:0:-1].cumsum()[::-1], 0.0)
    kept = 1 + int((unresolved <= tolerance**2 * _ALLOWED[: len(squares)]).argmax())
    if kept > 0.7 * len(rows):
        return None

    spread = factor[:, :kept].copy()
    lapack.solve(factor[:kept, :kept], spread.T, transposed=True)
    noise = sample.noise_matrix(rows)
    noise += factor[:, kept:] @ factor[:, kept:].T
    columns = [spread, sample.basis.take(rows, axis=0), sample.values.take(rows, axis=0)]
    white = _whiten(noise, np.concatenate(columns, axis=1))
    design, data = white[:, :kept], white[:, kept:]
    error = np.linalg.inv(design.T @ design)
    error = (error + error.T) / 2
    estimate = error @ (design.T @ data)
    rest, own, rows = data - design @ estimate, error.diagonal().copy(), rows[:kept]
    np.fill_diagonal(error, 0.0)
    fewer = Sample(
        features=sample.features.take(rows, axis=0),
        places=sample.places.take(rows, axis=0),
        noise=own,
        basis=estimate[:, :terms],
        values=estimate[:, terms:],
        spacing=sample.spacing[rows],
        cell=np.zeros(kept, dtype=np.intp),
        slot=np.arange(kept),
        coupling=error,
    )
    return fewer, rest[:, :terms].T @ rest


def _whiten(covariance: Floats, b: Floats) -> Floats:
    """Both arrays are overwritten."""
    factor = Cholesky()
    factor.extend(covariance.T)
    return factor.forward(b)
