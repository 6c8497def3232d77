"""What every way of carrying a covariance has in common: the estimator, and the evidence that it gathers."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats
from ..cholesky import Cholesky
from ..solver import Mean
from .schedule import Batch
from .step import Step

#: A covariance, in whatever form its carrier holds it. It is never changed in place.
Spread = Any


class Whitener:
    """The factor ``L`` of the innovations' covariance, which may be in any units.

    A small, well-conditioned one is inverted by NumPy. SciPy's BLAS has threads of its own, which after each
    call would spin beside NumPy's and slow the step's large products by half.
    """

    def __init__(self, covariance: Floats) -> None:
        self.scale = np.sqrt(np.diagonal(covariance))[:, None]
        correlation = covariance / self.scale / self.scale.T
        self.factor, self.inverse = Cholesky(), _small_inverse(correlation)
        if self.inverse is None:
            self.factor.extend(correlation)

    def forward(self, b: Floats) -> Floats:
        """``L^-1 b``."""
        return (
            self.factor.forward(b / self.scale) if self.inverse is None else self.inverse @ (b / self.scale)
        )

    def backward(self, b: Floats) -> Floats:
        """``L'^-1 b``."""
        return (self.factor.backward(b.copy()) if self.inverse is None else self.inverse.T @ b) / self.scale

    @property
    def log_determinant(self) -> float:
        logs = self.factor.log_diagonal() if self.inverse is None else -np.log(np.diagonal(self.inverse))
        return 2 * float(logs.sum() + np.log(self.scale).sum())


def _small_inverse(correlation: Floats) -> Floats | None:
    if not 0 < len(correlation) <= 600:
        return None
    try:
        lower = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return None
    return np.tril(np.linalg.inv(lower)) if np.diagonal(lower).min() > 1e-2 else None


@dataclass(frozen=True)
class Analysis:
    spread: Spread
    increment: Floats  #: of the mean
    white: Floats  #: the innovations, whitened
    whitener: Whitener
    gain: Any = None  #: what a smoother needs beside


class Carrier(Protocol):
    """A way to carry the error covariance."""

    @property
    def stored(self) -> int:
        """The length of what `save` gives."""

    def start(self) -> Spread: ...
    def forecast(self, spread: Spread, step: Step) -> Spread: ...
    def analyse(self, spread: Spread, batch: Batch, innovations: Floats) -> Analysis: ...
    def variance(self, spread: Spread) -> Floats: ...
    def save(self, spread: Spread) -> Floats: ...
    def load(self, numbers: Floats) -> Spread: ...


@dataclass(frozen=True)
class Evidence:
    """Sums over the innovations so far. They give the mean's terms by generalised least squares."""

    products: Floats  #: of the whitened innovations' columns
    log_determinant: float = 0.0
    count: int = 0

    def plus(self, white: Floats, whitener: Whitener) -> "Evidence":
        determinant = self.log_determinant + whitener.log_determinant
        return Evidence(self.products + white.T @ white, determinant, self.count + len(white))

    def terms(self) -> tuple[Floats, Floats]:
        """The weight of each column of a mean, and the error covariance of all but the last, which is one."""
        equations = self.products[:-1].copy()
        equations[:, -1] *= -1
        mean = Mean.solve(equations[None])
        return np.append(mean.coefficients[:, 0], 1.0), mean.covariance[0]

    def combined(self, mean: Floats, variance: Floats | None) -> Floats:
        """The estimate and, given the variance about a known mean, its standard error."""
        weights, covariance = self.terms()
        if variance is None:
            return (mean @ weights)[None]
        extra = np.einsum("ij,ij->i", mean[:, :-1] @ covariance, mean[:, :-1])
        return np.array([mean @ weights, np.sqrt(variance.clip(min=0.0) + extra.clip(min=0.0))])

    def scores(self) -> Floats:
        """Chi-squared per degree of freedom, and the log-likelihood at the estimated mean."""
        weights, covariance = self.terms()
        chi2 = float(weights @ self.products @ weights)
        freedom = self.count - round(float(np.sum(covariance * self.products[:-1, :-1])))
        deviance = chi2 + self.log_determinant + self.count * np.log(2 * np.pi)
        return np.array([chi2 / freedom if freedom else np.nan, -deviance / 2])
