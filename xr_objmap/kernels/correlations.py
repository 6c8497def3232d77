"""Correlation functions, and the terms of a kernel that are products of them.

The Matern family and mixtures fitted to a table have no cheap closed form, so they are looked up in a spline.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from ..numerics.arrays import Floats
from .anisotropy import Metric

#: The nodes of a `Lookup`, as `loops.SPLINE` has them too.
_LOW = -60.0
_HIGH = 14.0
_STEP = 1 / 256
#: A correlation as a function of the squared separation in lengths. It may overwrite its argument.
Shape = Callable[[Floats], Floats]


def gaussian(r2: Floats) -> Floats:
    """``exp(-r**2)``, capped so that no result is subnormal, which would slow every product with it."""
    np.negative(r2, out=r2)
    floor = -230.0 if r2.dtype == np.float64 else -30.0
    if r2.size and r2.min() < floor:
        np.maximum(r2, floor, out=r2)
    return np.exp(r2, out=r2)


def markov(r2: Floats) -> Floats:
    """``(1 + r) * exp(-r)``."""
    r = np.sqrt(r2, out=r2)
    decay = np.negative(r)
    np.exp(decay, out=decay)
    r += 1.0
    r *= decay
    return r


def exponential(r2: Floats) -> Floats:
    """``exp(-r)``."""
    r = np.sqrt(r2, out=r2)
    return np.exp(np.negative(r, out=r), out=r)


def spherical(r2: Floats) -> Floats:
    """``1 - 1.5 r + 0.5 r**3`` up to ``r = 1``, and zero beyond."""
    r = np.sqrt(np.minimum(r2, 1.0, out=r2))
    r2 -= 3.0
    r2 *= r
    r2 *= 0.5
    r2 += 1.0
    return r2


class Lookup:
    """A cubic spline in the logarithm of the squared separation: far faster than a Bessel function."""

    def __init__(self, correlation: Callable[[Floats], Floats], at_zero: float = 1.0) -> None:
        nodes = np.arange(_LOW, _HIGH + _STEP, _STEP)
        values = correlation(np.exp(nodes / 2))
        values[0] = at_zero
        self.coefficients = scipy.interpolate.CubicSpline(np.arange(len(nodes)), values).c.copy()

    def __call__(self, r2: Floats) -> Floats:
        position = np.log(r2.clip(np.exp(_LOW), np.exp(_HIGH - _STEP), out=r2), out=r2)
        position -= _LOW
        position /= _STEP
        index = position.astype(np.intp)
        position -= index
        result = self.coefficients[0].take(index)
        for coefficient in self.coefficients[1:]:
            result *= position
            result += coefficient.take(index)
        return result  # type: ignore[no-any-return]


@lru_cache(maxsize=16)
def matern_lookup(nu: float) -> Lookup:
    def correlation(r: Floats) -> Floats:
        logarithm = (
            (1 - nu) * np.log(2)
            - scipy.special.gammaln(nu)
            + nu * np.log(r)
            + np.log(scipy.special.kve(nu, r))
            - r
        )
        return np.exp(np.minimum(logarithm, 0.0))  # type: ignore[no-any-return]

    return Lookup(correlation)


def matern(r2: Floats, nu: float) -> Floats:
    """The Matern correlation at a squared separation, which is overwritten."""
    if nu != 2.5:
        return matern_lookup(nu)(r2)
    r = np.sqrt(r2)
    r2 /= 3.0
    r2 += r
    r2 += 1.0
    r2 *= np.exp(np.negative(r, out=r), out=r)
    return r2


def _mixture_component(kind: str, scale: float, cycles: float, r: Floats) -> Floats:
    """A valid correlation; the waves are valid in as many dimensions as their name says."""
    u = r / scale
    if kind == "markov":
        return (1 + u) * np.exp(-u)  # type: ignore[no-any-return]
    if kind == "exponential":
        return np.exp(-u)  # type: ignore[no-any-return]
    if kind == "spherical":
        return np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0.0)
    wave = {"gaussian": np.ones_like, "1": np.cos, "2": scipy.special.j0, "3": lambda x: np.sinc(x / np.pi)}[
        kind
    ]
    return np.exp(-u * u) * wave(cycles * u)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Mixture:
    """A non-negative sum of valid correlations, of the separation over the table's last lag."""

    components: tuple[tuple[float, str, float, float], ...]  #: weight, then what `_mixture_component` takes
    variance: float  #: over the table's first value
    misfit: float  #: the largest, over the table's first value

    def __call__(self, r2: Floats) -> Floats:
        return mixture_lookup(self)(r2)


@lru_cache(maxsize=16)
def mixture_lookup(mixture: Mixture) -> Lookup:
    return Lookup(
        lambda r: np.sum([w * _mixture_component(k, s, c, r) for w, k, s, c in mixture.components], axis=0)
    )


@lru_cache(maxsize=16)
def fit_mixture(lag: tuple[float, ...], covariance: tuple[float, ...], dimensions: int) -> Mixture:
    """The mixture nearest to a table, by non-negative least squares."""
    r = np.array(lag) / max(lag)
    values = np.array(covariance) / covariance[int(np.argmin(lag))]
    # Nothing narrower than the first lags is offered: the table could not see it, and it would pass for
    # signal.
    shortest = np.unique(r)[1] / (4 if r.min() == 0 else 1)
    scales = np.geomspace(shortest, 4.0, 96)
    kinds = ["gaussian", "markov", "exponential"]
    if dimensions <= 3:
        kinds.append("spherical")
    offered = [(kind, float(scale), 0.0) for kind in kinds for scale in scales]
    if dimensions <= 3 and (np.diff(values[np.argsort(r)]) > 0).any() | (values.min() < 0):
        waves = [(s, c) for s in scales[::2] for c in (1.0, 1.5, 2.0, 3.0, 4.5, 7.0) if s / c > shortest]
        offered += [(str(dimensions), float(scale), cycles) for scale, cycles in waves]
    design = np.column_stack([_mixture_component(*component, r) for component in offered])
    weights = scipy.optimize.nnls(design, values, maxiter=100 * len(offered))[0]
    total = float(weights.sum())
    used = tuple(
        (float(w) / total, *component) for w, component in zip(weights, offered, strict=True) if w > 0
    )
    return Mixture(used, total, float(np.abs(design @ weights - values).max()))


@dataclass(frozen=True)
class Correlation:
    shape: Shape
    metric: Metric
    smoothness: float = 0.5  #: the field has derivatives of every order below this

    def reach(self, tolerance: float) -> float:
        """The separation, in lengths, beyond which an observation cannot move a map by `tolerance`."""
        r = np.geomspace(1e-3, 1e3, 600)
        envelope = np.maximum.accumulate(np.abs(self.shape(r * r))[::-1])[::-1]
        core, tail = (r[np.count_nonzero(envelope[:-1] > level)] for level in (1 / np.e, tolerance / 10))
        # A correlation that ends abruptly screens badly: influence passes from datum to datum well
        # beyond it. How abruptly is measured against the Markov family, which needs no allowance.
        knee = r[np.count_nonzero(envelope[:-1] > 0.002)]
        allowance = max(0.0, 1.4 * (3.9 - knee / core)) * np.log(tolerance) / np.log(0.02)
        return float(tail + knee * allowance)

    def __call__(self, a: Floats, b: Floats) -> Floats:
        """The correlation matrix of two sets of points, each from `Metric.embed`."""
        r2, amplitude = self.metric.separation(a, b)
        result = self.shape(r2)
        if amplitude is not None:
            result *= amplitude
        return result


@dataclass(frozen=True)
class Term:
    """A product of correlations. Between fields ``i`` and ``j`` it has ``variance * coupling[i][j]``."""

    variance: float
    correlations: tuple[Correlation, ...]
    coupling: tuple[tuple[float, ...], ...] = ((1.0,),)
