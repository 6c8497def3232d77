"""Draws from a kernel's prior by random Fourier features, which can be evaluated anywhere and in any order.

A draw is ``sum(a cos(k . x) + b sin(k . x))`` over frequencies ``k`` from the spectrum (Shinozuka and Jan
1972). Each correlation is fitted by a mixture of ``exp(-r^2 / a^2)``, damping a ring of waves where it must,
whose spectra are known. The frequencies are importance-sampled from a wider spectrum, because the error of a
map lies in the short waves that hold little of the variance. Where a correlation's shape varies from place to
place, each amplitude follows the root of the local spectrum, which gives the covariance of Paciorek and
Schervish (2006).
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod

import numpy as np
from scipy import special
from scipy.optimize import nnls

from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import KM_PER_DEGREE
from .anisotropy import Metric
from .base import Kernel
from .correlations import Correlation, Shape, Term
from .functionals import Functionals, LinearFunctional, SharedError, central_difference

#: For each term of the kernel.
FREQUENCIES = 1024
#: How much more widely than its spectrum a Gaussian's waves are drawn.
_WIDER = 1.35
_ROWS = 128
_LAGS = np.concatenate(
    [[0.0], np.geomspace(5e-5, 0.2, 90), np.arange(0.21, 6, 0.015), np.geomspace(6, 100, 40)]
)
#: The step of a first and of a second difference, in lengths.
_STEPS = 1e-5, 1e-3
_SIGNAL, _SHARED = range(2)


def prior_draw(
    kernel: Kernel,
    points: Floats,
    guides: Floats,
    seed: tuple[int, ...],
    count: int,
    labels: Ints | None = None,
    order: int = 0,
) -> Floats:
    """`count` uncorrelated fields with the kernel's covariance, as (point, field).

    They share their waves, and depend on nothing but the seed and the `guides`: a few points that show what
    shapes the correlations take. Points with different `labels` are uncorrelated. Fields that are to be
    differentiated to some `order` get more short waves, and double precision.
    """
    random = np.random.default_rng(seed)
    result = np.zeros((len(points), count))
    for term in kernel.terms:
        factors = [_FourierFeatures.of(part, guides, random, order) for part in term.correlations]
        weight = term.variance / FREQUENCIES * np.prod([factor.weight for factor in factors], axis=0)
        amplitudes = (np.sqrt(weight)[:, None] * random.normal(size=(2, FREQUENCIES, count))).astype(
            float if order else np.float32
        )
        # Each label has a distant part of the field to itself.
        away = 0.0 if labels is None else 1e6 * random.random((labels.max(initial=0) + 1, 1))[labels]
        size = prod(part.metric.variance(part.metric.embed(points)) for part in term.correlations)
        result += np.sqrt(size).reshape(-1, 1) * _sum(term, factors, amplitudes, points, away)
    return result


def _sum(
    term: Term, factors: list["_FourierFeatures"], amplitudes: Floats, points: Floats, away: Floats | float
) -> Floats:
    local = [_local(part.metric, points) for part in term.correlations]
    positions = np.hstack([where for where, _ in local]) + away
    cycles = np.hstack([factor.wavenumbers for factor in factors]).T / (2 * np.pi)
    result = np.empty((len(points), amplitudes.shape[2]))
    for start in range(0, len(points), _ROWS):
        rows = slice(start, start + _ROWS)
        # Whole turns are taken off first, so that single precision, which is far faster, is enough.
        turns = positions[rows] @ cycles
        turns -= np.rint(turns)
        phase = turns.astype(amplitudes.dtype) * (2 * np.pi)
        waves = np.cos(phase), np.sin(phase)
        for factor, (_, shapes) in zip(factors, local, strict=True):
            if shapes is not None:
                height = np.exp((_log_density(factor.normal, shapes[rows]) - factor.reference) / 2).astype(
                    phase.dtype
                )
                waves = waves[0] * height, waves[1] * height
        result[rows] = waves[0] @ amplitudes[0] + waves[1] @ amplitudes[1]
    return result


def _local(metric: Metric, points: Floats) -> tuple[Floats, Floats | None]:
    """Positions in lengths and, if it varies, the matrix ``S`` at each for which ``r^2 = h' S^-1 h``."""
    features = metric.embed(points)
    n = metric.euclidean
    own = len(metric.space.directions)
    if not (metric.curved or any(metric.scales)):
        return features[:, :n], None
    shapes = (
        np.eye(n)
        * np.pad(_squared_scales(metric, points), [(0, 0), (0, n - own)], constant_values=1)[:, None, :]
    )
    i, j = np.triu_indices(3)
    if metric.curved:
        shapes[:, i, j] = shapes[:, j, i] = 2 * features[:, n : n + 6]
    if any(metric.velocity):
        shear = np.tile(np.eye(n), (len(points), 1, 1))
        shear[:, :3, own - 1] = features[:, n + 6 : n + 9]
        shapes = shear @ shapes @ shear.transpose(0, 2, 1)
    return features[:, :n], shapes


def _squared_scales(metric: Metric, points: Floats) -> Floats:
    """The length along each Cartesian direction over the typical one, squared."""
    space = metric.space
    scales = [
        np.ones(len(points)) if s is None else s(points) for s in metric.scales or [None] * len(space.axes)
    ]
    return np.square(np.column_stack(scales[:1] * (len(space.directions) - len(space.axes)) + scales))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _FourierFeatures:
    """The waves of one correlation."""

    wavenumbers: Floats  #: (wave, direction), in radians a length
    weight: Floats  #: one on average
    normal: Floats  #: the wavenumbers over the width of their Gaussian spectrum
    reference: Floats  #: where shapes vary, the log density that `normal` was drawn from

    @classmethod
    def of(
        cls, part: Correlation, guides: Floats, random: np.random.Generator, order: int
    ) -> "_FourierFeatures":
        order = sum(part.smoothness > k for k in range(1, order + 1))  # a rough factor is along other axes
        positions, shapes = _local(part.metric, guides)
        size = positions.shape[1]
        active = np.abs(part.metric.transform).any(axis=0)
        active = np.pad(active, (0, size - np.size(active)), constant_values=True)  # the warps
        shares, scales, rings = _mixture(
            part.shape, 99 if shapes is not None else int(active.sum()), order > 0
        )
        chance = shares**0.4 + (order > 0) * (shares / scales ** (2 * order)) ** 0.3
        chance /= chance.sum()
        # One wave from each of as many equal strata, in an order that differs between the factors of a
        # product.
        strata = (random.permutation(FREQUENCIES) + random.random(FREQUENCIES)) / FREQUENCIES
        chosen = np.searchsorted(np.cumsum(chance)[:-1], strata)
        weight = (shares / chance)[chosen]
        normal = random.normal(size=(FREQUENCIES, size)) * _WIDER
        reference: Floats = np.zeros(FREQUENCIES)
        if shapes is None:
            normal *= active
            weight *= _WIDER ** active.sum() * np.exp(-np.square(normal).sum(axis=1) * (1 - _WIDER**-2) / 2)
        else:
            roots = np.linalg.cholesky(np.linalg.inv(shapes))[random.integers(len(shapes), size=FREQUENCIES)]
            normal = np.einsum("wij,wj->wi", roots, normal)
            reference = special.logsumexp(_log_density(normal, shapes / _WIDER**2), axis=0) - np.log(
                len(shapes)
            )
        heading = random.normal(size=(FREQUENCIES, size)) * active
        heading /= np.linalg.norm(heading, axis=1, keepdims=True) + 1e-300
        return cls(
            normal * np.sqrt(2) / scales[chosen, None] + heading * rings[chosen, None],
            weight,
            normal,
            reference,
        )


def _log_density(normal: Floats, shapes: Floats) -> Floats:
    """That of each wave in the Gaussian spectrum of each shape, but for a constant, as (shape, wave)."""
    products = (normal[:, :, None] * normal[:, None, :]).reshape(len(normal), -1)
    return (np.linalg.slogdet(shapes)[1][:, None] - shapes.reshape(len(shapes), -1) @ products.T) / 2  # type: ignore[no-any-return]


def _mixture(shape: Shape, dimensions: int, slopes: bool) -> tuple[Floats, Floats, Floats]:
    """The share, scale ``a`` and ring's wavenumber of each component of a correlation."""
    return _fitted(shape(np.square(_LAGS)).tobytes(), dimensions, slopes)


@lru_cache(maxsize=32)
def _fitted(table: bytes, dimensions: int, slopes: bool) -> tuple[Floats, Floats, Floats]:
    correlation = np.frombuffer(table)
    # What a map's error depends on is the fall from one, so that is fitted in relative terms.
    importance = 1.0 / (1.0 - correlation + 1e-3)
    scales = 2.0 ** np.arange(-13, 7, 1 / 3)
    rings = np.zeros(len(scales))
    for _ in range(2):
        design = np.exp(-np.square(_LAGS[:, None] / scales)) * _ring(_LAGS[:, None] * rings, dimensions)
        rows = design * importance[:, None]
        wanted = correlation * importance
        if slopes:
            # The error of a slope lies in how the fall departs from a parabola at the shortest lags.
            fall = 1.0 - correlation
            keen = 0.1 / (fall.clip(min=0.0) ** 1.5 + 1e-11)
            rows = np.vstack([rows, (1.0 - design) * keen[:, None]])
            wanted = np.append(wanted, fall * keen)
        shares = _non_negative(rows, wanted)
        if np.abs((design @ shares - correlation) * importance).max() < 2e-3 or dimensions > 3 or rings.any():
            break
        wide, cycles = (
            a.ravel() for a in np.meshgrid(2.0 ** np.arange(-6, 3.5, 0.5), np.arange(1, 30, 0.75))
        )
        scales = np.append(scales, wide)
        rings = np.append(rings, cycles / wide)
    used = shares > (1e-18 if slopes else 1e-12)
    return shares[used] / shares.sum(), scales[used], rings[used]


def _non_negative(design: Floats, wanted: Floats) -> Floats:
    """Non-negative least squares, with a little damping because neighbouring columns are nearly equal."""
    sizes = np.linalg.norm(design, axis=0)
    damped = np.vstack([design / sizes, 1e-8 * np.eye(len(sizes))])
    return nnls(damped, np.append(wanted, 0 * sizes), maxiter=200 * len(sizes))[0] / sizes  # type: ignore[no-any-return]


def _ring(x: Floats, dimensions: int) -> Floats:
    """The correlation of waves of one length that run in all directions."""
    return np.cos(x) if dimensions == 1 else special.j0(x) if dimensions == 2 else np.sinc(x / np.pi)


@dataclass(frozen=True)
class Draws:
    """`count` draws, which depend on nothing but the seed and the `guides` of `prior_draw`."""

    kernel: Kernel
    guides: Floats
    seed: tuple[int, ...]
    count: int

    def wanted(self, points: Floats, output: int) -> Floats:
        """One of the kernel's outputs, as (point, draw)."""
        return self._through(self.kernel.channels.wanted[output], Functionals.at(points))

    def observed(self, at: Functionals) -> Floats:
        """Observations with the errors that they share, but without their nugget."""
        result = np.empty((len(at), self.count))
        for functional, rows in self.kernel.channels.split(at.channel):
            result[rows] = self._through(functional, at[rows])
        for number, error in enumerate(self.kernel.shared):
            rows = np.flatnonzero(at.labels[:, error.label] >= 0)
            for source, loads in enumerate(_loadings(error.covariance)):
                common = self._common(error, at[rows], (*self.seed, _SHARED, number, source))
                result[rows] += loads[at.channel[rows], None] * common
        return result

    def _through(self, functional: LinearFunctional, at: Functionals) -> Floats:
        """Coupled fields are mixtures of independent ones, and derivatives are fine differences."""
        kernel = self.kernel
        if kernel.pointwise:
            return prior_draw(kernel, at.position, self.guides, self.seed, self.count)
        space = kernel.space
        nodes = functional.nodes(space, at.position)
        weights = functional.weights(space, at)
        order = max(one.order for one in kernel.channels.every)
        result = np.zeros((len(at), self.count))
        for number, term in enumerate(kernel.terms):
            lengths = np.min([part.metric.lengths for part in term.correlations], axis=0)
            lengths[: len(space.horizontal)] /= KM_PER_DEGREE if space.sphere else 1.0
            for source, loads in enumerate(_loadings(np.array(term.coupling))):
                seed = (*self.seed, _SIGNAL, number, source)
                alone = Kernel(space, (term,))
                draw = partial(
                    prior_draw, alone, guides=self.guides, seed=seed, count=self.count, order=order
                )
                for (index, wrt), weight in weights.items():
                    if loads[index] and np.isfinite(lengths[list(wrt)]).all():
                        found = central_difference(draw, nodes, wrt, lengths * _STEPS[len(wrt) > 1])
                        found = found.reshape(len(at), len(functional.offsets), self.count)
                        result += loads[index] * (found * weight[:, :, None]).sum(axis=1)
        return result

    def _common(self, error: SharedError, at: Functionals, seed: tuple[int, ...]) -> Floats:
        """An error of variance one for each label."""
        labels = at.labels[:, error.label]
        if error.decay is None or np.isinf(error.decay.metric.lengths).all():
            offsets = np.random.default_rng(seed).normal(size=(labels.max(initial=0) + 1, self.count))
            size = None if error.decay is None else error.decay.metric.size
            return offsets[labels] * (1.0 if size is None else np.sqrt(size(at.position))[:, None])
        decay = Kernel(self.kernel.space, (Term(1.0, (error.decay,)),))
        return prior_draw(decay, at.position, self.guides, seed, self.count, labels)


def _loadings(covariance: Floats) -> Floats:
    """What each of some independent sources of variance one adds to each variable, as (source, variable)."""
    size = np.sqrt(np.diag(covariance))
    scale = np.where(size > 0, size, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > 1e-12
    return (size[:, None] * directions[:, kept] * np.sqrt(variances[kept])).T  # type: ignore[no-any-return]
