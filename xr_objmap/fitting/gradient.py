"""The gradient of the restricted deviance, and its information, from one factorisation of each block.

Let ``B`` be a block's rows of ``L^-1``, ``z = B r`` its innovations, ``a = C^-1 r`` for its given rows alone,
and ``v = B' z``. A change ``dC`` of its covariance changes the deviance by

    ``trace(B' B dC) - 2 v' dC a - v' dC v``

and the information is the average one of Gilmour, Thompson and Cullis (1995), which needs only products with
vectors: ``2 |B dC a|**2 + |B dC v|**2``. Both are linear in ``dC``, so they are worked out for each part of
the covariance. A parameter that only scales a part then costs nothing, and any other costs that part alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..kernels.base import Kernel
from ..kernels.correlations import Correlation
from ..kernels.functionals import Functionals
from ..numerics import lapack
from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import Cholesky, cholesky_of
from ..numerics.products import subtract_square
from ..solvers.vecchia import Conditional

#: `map`, or that of a pool of threads.
Map = Callable[..., Iterator[Any]]

#: Added to the noise, over each variance, so that every trial model can be factorised.
FLOOR = 1e-9
#: The information of more slices than this is estimated from so many random combinations of them.
_PROBES = 4
#: The random vectors that estimate a trace. They add about one part in this many to a parameter's variance.
_SIGNS = 12


def factorise(upper: Floats, noise: Floats) -> Cholesky:
    """The factor of a block, from the upper triangle of its signal's covariance, which is overwritten."""
    diagonal = np.einsum("ii->i", upper)
    diagonal += noise + FLOOR * diagonal
    return cholesky_of(upper)


@dataclass(frozen=True)
class Variations:
    """A kernel and its changes with each parameter, as weighted sums of a few kernels of one part each."""

    parts: list[Kernel]  #: the first `own` of them add up to the kernel
    own: int
    weights: Floats  #: of each part in each change

    @classmethod
    def of(cls, kernel: Kernel, moved: Sequence[Kernel]) -> "Variations":
        """From the kernel, and what it becomes as each parameter takes a small step."""
        parts = _parts(kernel)
        own = len(parts)
        weights = np.zeros((len(moved), own + sum(len(one.terms) + len(one.shared) for one in moved)))
        weights[:, :own] = -1.0
        for row, other in zip(weights, moved, strict=True):
            for index, part in enumerate(_parts(other)):
                ratio = _ratio(part, parts[index]) if index < own else None
                if ratio is None:
                    row[len(parts)] = 1.0
                    parts.append(part)
                else:
                    row[index] += ratio
        return cls(parts, own, weights[:, : len(parts)])


def _parts(kernel: Kernel) -> list[Kernel]:
    """Each term, and then each shared error."""
    silent = (replace(kernel.terms[0], variance=0.0),)
    terms = [replace(kernel, terms=(term,), shared=()) for term in kernel.terms]
    return terms + [replace(kernel, terms=silent, shared=(error,)) for error in kernel.shared]


def _ratio(part: Kernel, other: Kernel) -> float | None:
    """The number by which one part is a multiple of another, if it is."""
    (sizes, form), (others, other_form) = _described(part), _described(other)
    if form != other_form or not others.any():
        return None
    ratio = float(np.vdot(sizes, others) / np.vdot(others, others))
    return ratio if np.allclose(sizes, ratio * others, rtol=1e-13, atol=0) else None


def _described(part: Kernel) -> tuple[Floats, list[Any]]:
    """A part's covariances between fields or channels, and all else about it."""
    if part.shared:
        (error,) = part.shared
        return error.covariance, [error.label, error.decay and _form(error.decay)]
    (term,) = part.terms
    return term.variance * np.array(term.coupling), [_form(one) for one in term.correlations]


def _form(correlation: Correlation) -> tuple[Any, ...]:
    shape = correlation.shape
    formula = (shape.func, shape.args, shape.keywords) if isinstance(shape, partial) else shape
    return formula, correlation.metric


@dataclass(frozen=True)
class Residuals:
    """The observations of a likelihood about their generalised least-squares trend."""

    at: Functionals
    values: Floats  #: (observation, slice), each over its slice's standard deviation
    trend: Floats  #: the trend's terms, combined so that they are orthonormal once whitened

    @classmethod
    def of(
        cls, at: Functionals, columns: Floats, whitened: Floats, terms: int, variances: Floats
    ) -> "Residuals":
        """From the terms of the mean and the values beside them, as they are and whitened."""
        norms = np.linalg.norm(whitened[:, :terms], axis=0)
        used = np.flatnonzero(norms)
        directions, sizes, turn = np.linalg.svd(whitened[:, used] / norms[used], full_matrices=False)
        seen = sizes > 1e-9 * sizes.max(initial=0.0)
        trend = columns[:, used] / norms[used] @ (turn[seen].T / sizes[seen])
        values = columns[:, terms:] - trend @ (directions[:, seen].T @ whitened[:, terms:])
        return cls(at, values / np.sqrt(variances), trend)


def deviance_slopes(
    variations: Variations,
    noises: Floats,
    residuals: Residuals,
    blocks: Sequence[Conditional],
    profiled: bool,
    sampled: bool,
    each: Map,
) -> tuple[Floats, Floats]:
    """The gradient and the information, per step of each parameter.

    `noises` has each observation's noise, and then a row for its change with each parameter. If `profiled`,
    each slice's variance follows the parameters at its most likely value. If `sampled`, the trace is
    estimated, which halves the cost.
    """
    slices = residuals.values.shape[1]
    probes = residuals.values
    if slices > _PROBES:
        probes = probes @ np.random.default_rng(0).choice([-1.0, 1.0], (slices, _PROBES)) / np.sqrt(_PROBES)
    # The determinant of the trend's equations changes as the misfit would, were its terms the residuals.
    columns = np.hstack([probes, np.sqrt(slices) * residuals.trend, residuals.values])
    matrices = list(each(lambda part: part.matrices(part.embed(residuals.at)), variations.parts))
    work = partial(_block_slopes, variations, matrices, noises, columns, probes.shape[1], slices, sampled)
    gradients, given, own, innovations = zip(*each(work, blocks), strict=True)
    shifts = np.concatenate(given, axis=1).reshape(len(variations.weights), -1)
    stretches = np.concatenate(own, axis=1)
    z = np.concatenate(innovations)
    # What the trend, and a variance that follows, would take up tells nothing of the parameters.
    trend = z[:, probes.shape[1] :] / np.sqrt(slices)
    stretches -= trend @ (trend.T @ stretches)
    if profiled:
        unit = z[:, : probes.shape[1]] / np.linalg.norm(z[:, : probes.shape[1]], axis=0).clip(1e-300)
        stretches -= unit * (unit * stretches).sum(axis=1, keepdims=True)
    stretches = stretches.reshape(len(shifts), -1)
    return np.sum(gradients, axis=0), 2 * shifts @ shifts.T + stretches @ stretches.T


def _block_slopes(
    variations: Variations,
    matrices: Sequence[Callable[[Ints], Floats]],
    noises: Floats,
    columns: Floats,
    probes: int,
    slices: int,
    sampled: bool,
    block: Conditional,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradient, ``B dC a`` and ``B dC v`` for each parameter, and the innovations of probes and trend."""
    joint = block.joint
    given = len(block.given)
    own = [matrix(joint) for matrix in matrices[: variations.own]]
    factor = factorise(sum(own[1:], own[0]) if len(own) > 1 else own[0].copy(), noises[0, joint])
    whitened = factor.forward(columns[joint])
    z = whitened[given:].copy()
    whitened[given:] = 0.0
    a = factor.backward(whitened)
    directions = _signs(len(z)) if sampled and len(z) > 2 * _SIGNS else np.eye(len(z))
    padded = np.zeros((len(joint), z.shape[1] + directions.shape[1]))
    padded[given:] = np.hstack([z, directions])
    v, spanning = np.hsplit(factor.backward(padded), [z.shape[1]])
    # The upper triangle of what multiplies dC: B' B + a a' - (a + v) (a + v)'.
    sensitivity = np.zeros((len(joint), len(joint)))
    subtract_square(sensitivity.T, np.hstack([np.sqrt(slices) * spanning, a[:, probes:]]), times=-1.0)
    subtract_square(sensitivity.T, a[:, probes:] + v[:, probes:])
    diagonal = np.einsum("ii->i", sensitivity)
    diagonal /= 2
    vectors = np.hstack([a[:, :probes], v[:, :probes]])
    traces = np.empty(len(matrices))
    products = np.empty((len(matrices), *vectors.shape))
    for index, matrix in enumerate(matrices):
        upper = own[index] if index < len(own) else matrix(joint)
        traces[index] = np.vdot(sensitivity, upper)
        products[index] = lapack.symmetric_product(upper.T, vectors)
    noise = noises[1:, joint]
    gradient = 2 * (variations.weights @ traces + noise @ diagonal)
    changes = np.tensordot(variations.weights, products, axes=1) + noise[:, :, None] * vectors
    moved = factor.forward(np.hstack(list(changes)))[given:].reshape(len(z), len(changes), -1).swapaxes(0, 1)
    return gradient, moved[:, :, :probes], moved[:, :, probes:], z[:, :-slices]


@lru_cache(maxsize=256)
def _signs(rows: int) -> Floats:
    """A few columns ``W`` with ``W W'`` the identity on average (Hutchinson 1989)."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (rows, _SIGNS)) / _SIGNS**0.5  # type: ignore[no-any-return]
