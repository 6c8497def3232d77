"""Replacing dense observations by fewer that say the same.

Where the signal at a few points of a cell fixes it at all the others, to well within the noise, the
cell's observations are replaced by their least-squares estimate of the signal at those few points,
with its correlated error. Unlike a bin average, this keeps the slopes and curvature in the cell.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from .arrays import Floats
from .kernel import Kernel
from .partition import halve
from .sample import Sample

_CELL = 128
#: Signal that a cell may leave unresolved, over its noise, for each point kept, over the squared tolerance.
_LOSS = 0.15
#: A cell of few points misses curvature, which is alike in all its neighbours and so does not average out.
#: It keeps this many, unless fewer lose under this part of what is allowed.
_AMPLE, _SLIGHT = 16, 1e-3
#: A variance added to the kernel so that interpolation from the kept points reproduces a constant.
_OFFSET = 100.0


def condense(kernel: Kernel, sample: Sample, tolerance: float) -> tuple[Sample, Floats]:
    """Fewer observations for the same map, and the normal equations of the mean that they leave out."""
    terms = sample.basis.shape[1]
    left_out = np.zeros((terms, terms + sample.values.shape[1]))
    if len(sample) > _CELL:
        halves = [condense(kernel, sample.take(side), tolerance) for side in halve(sample.places)]
        if sum(len(half) for half, _ in halves) < len(sample):
            sample, left_out = Sample.join([half for half, _ in halves]), halves[0][1] + halves[1][1]
    if 1 < len(sample) <= _CELL and sample.noise.min() > 1e-12:
        sample, more = _condense_cell(kernel, sample, tolerance)
        return sample, left_out + more
    return sample, left_out


def _condense_cell(kernel: Kernel, sample: Sample, tolerance: float) -> tuple[Sample, Floats | float]:
    n, terms = sample.basis.shape
    factor, order, rank, _ = dpstrf(kernel(sample.features, sample.features) + _OFFSET, lower=1)
    factor, order = np.tril(factor[:, :rank]), order - 1
    if sample.coupling.size:
        white = _whiten(sample.take(order).noise_matrix(), factor)
    else:
        white = factor / np.sqrt(sample.noise[order])[:, None]
    unresolved = np.append(np.cumsum(np.square(white).sum(axis=0)[::-1])[::-1][1:], 0.0)
    counts = np.arange(1, rank + 1)
    allowed = _LOSS * tolerance**2 * counts * np.where(counts < _AMPLE, _SLIGHT, 1.0)
    kept = 1 + int(np.argmax(unresolved <= allowed))
    if kept > 0.7 * n:
        return sample, 0.0

    sample = sample.take(order)
    spread = solve_triangular(factor[:kept, :kept], factor[:, :kept].T, lower=True, trans="T").T
    noise = sample.noise_matrix() + factor[:, kept:] @ factor[:, kept:].T
    white = _whiten(noise, np.hstack([spread, sample.basis, sample.values]))
    design, data = white[:, :kept], white[:, kept:]
    error = np.linalg.inv(design.T @ design)
    error = (error + error.T) / 2
    estimate = error @ (design.T @ data)
    rest = data - design @ estimate
    fewer = replace(
        sample.take(np.arange(kept)),
        noise=np.diag(error).copy(),
        basis=estimate[:, :terms],
        values=estimate[:, terms:],
        cell=np.zeros(kept, dtype=np.intp),
        slot=np.arange(kept),
        coupling=error - np.diag(np.diag(error)),
    )
    return fewer, rest[:, :terms].T @ rest


def _whiten(covariance: Floats, b: Floats) -> Floats:
    return solve_triangular(np.linalg.cholesky(covariance), b, lower=True, check_finite=False)  # type: ignore[no-any-return]
