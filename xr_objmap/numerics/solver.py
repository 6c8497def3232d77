"""The estimator: ``mean + c' C^-1 (d - mean)`` and its error."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints
from .cholesky import Cholesky
from .gradients import GradientCovariance
from .joint import JointKernel
from .kernel import Kernel
from .sample import Sample
from .single import SingleCovariance

#: The most rows that are factorised at a time.
_PANEL = 768
#: The covariances with targets that are held at a time. Threads get in each other's way between calls.
PIECE = 1 << 20


class System:
    """The factorised covariance of some rows of a sample. More rows can be added."""

    def __init__(self, kernel: Kernel, sample: Sample, rows: Ints) -> None:
        self.kernel, self.sample = kernel, sample
        self.rows: Ints = np.empty(0, dtype=np.intp)
        self.factor = Cholesky()
        self.add(rows)

    def add(self, rows: Ints) -> None:
        for start in range(0, len(rows), _PANEL):
            old, self.rows = len(self.rows), np.concatenate([self.rows, rows[start : start + _PANEL]])
            self.factor.extend(self.sample.lower_rows(self.kernel, self.rows, old))

    def joined(self, rows: Ints) -> "System":
        """A system with more rows. This one stays as it is."""
        result = copy(self)
        result.factor = self.factor.leading(len(self.rows), np.float64)
        result.add(rows)
        return result

    def whitened(self) -> Floats:
        """``L^-1`` times the terms of the mean and, beside them, the values."""
        return self.factor.forward(np.hstack([self.sample.basis[self.rows], self.sample.values[self.rows]]))

    def normal_equations(self, start: int = 0) -> Floats:
        """``F' C^-1 [F, d]``: what the rows from `start` on add to the knowledge of the mean."""
        white = self.whitened()[start:]
        return white[:, : self.sample.basis.shape[1]].T @ white


@dataclass(frozen=True)
class Mean:
    """The mean's coefficients (term, slice) and their error covariance (slice, term, term)."""

    coefficients: Floats
    covariance: Floats

    @classmethod
    def solve(cls, equations: Floats) -> "Mean":
        """Generalised least squares, from each slice's ``F' C^-1 [F, d]``. An unseen term is zero."""
        gram, right = equations[:, :, :-1], equations[:, :, -1]
        size = np.sqrt(np.einsum("sii->si", gram).clip(min=0.0))
        scale = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        outer = scale[:, :, None] * scale[:, None, :]
        covariance = np.linalg.pinv(gram * outer, rcond=1e-13, hermitian=True) * outer if gram.size else gram
        return cls(np.einsum("sij,sj->is", covariance, right), covariance)

    def take(self, slices: Ints) -> "Mean":
        return Mean(self.coefficients[:, slices], self.covariance[slices])


class Estimator:
    """A system made ready to map any number of targets.

    The error may be taken from the first `error_rows` observations alone, and in `error_dtype`: it
    needs far less of both than the estimate does. A variance under `recheck` is found again from the whole
    factor. If `single`, which takes a radial kernel and a system with noise, the targets' covariances are
    in single precision. Their sums never are, so a map stays linear in the data.
    """

    def __init__(
        self,
        system: System,
        mean: Mean,
        error_rows: int | None = None,
        error_dtype: type[np.floating] = np.float64,
        single: bool = False,
        recheck: float = 0.0,
    ) -> None:
        sample, rows = system.sample, system.rows
        self.kernel, self.mean, self.features = system.kernel, mean, sample.features.take(rows, axis=0)
        basis = sample.basis.take(rows, axis=0)
        right = np.concatenate([basis, sample.values.take(rows, axis=0) - basis @ mean.coefficients], axis=1)
        self.weights = system.factor.backward(system.factor.forward(right)).T.copy()
        self.error_dtype, self.single, self.recheck, self.whole = error_dtype, single, recheck, system.factor
        self.factor = system.factor.leading(len(rows) if error_rows is None else error_rows, error_dtype)

    def __call__(self, features: Floats, basis: Floats, error: bool) -> Floats:
        """The estimates and then, if `error`, their error variances, as (layer, slice, target).

        `basis` is from `Basis.toward`. Each of the kernel's outputs has a layer of each kind.
        """
        count, outputs, terms = basis.shape
        result = np.empty((1 + error, self.mean.coefficients.shape[1], outputs, count))
        unexplained = basis.transpose(2, 1, 0).copy()
        step = max(256, PIECE // max(len(self.features) * outputs, 1))
        toward, prior = self._covariances(features, error)
        coarse = error and self.error_dtype is np.float32
        whiten = self.factor.whitener(count * outputs) if coarse else self.factor.forward
        for start in range(0, count, step):
            part = slice(start, start + step)
            cross = toward(part)
            mapped = (self.weights @ cross.astype(float, copy=False)).reshape(len(self.weights), outputs, -1)
            result[0, ..., part] = mapped[terms:]
            if error:
                unexplained[..., part] -= mapped[:terms]
                white = whiten(cross[: self.factor.size].astype(self.error_dtype, copy=False))
                left = prior[:, part].ravel() - np.einsum("ij,ij->j", white, white)
                if self.recheck and len(again := np.flatnonzero(left < self.recheck)):
                    white = self.whole.forward(cross.take(again, axis=1))
                    left[again] = prior[:, part].ravel()[again] - np.einsum("ij,ij->j", white, white)
                result[1, ..., part] = np.maximum(left, 0.0).reshape(outputs, -1)
        if terms:
            result[0] += (basis @ self.mean.coefficients).T
            if error:
                shared = (self.mean.covariance == self.mean.covariance[0]).all()
                flat = unexplained.reshape(terms, -1)
                spread = self.mean.covariance[: 1 if shared else None] @ flat
                result[1] += np.einsum("sij,ij->sj", spread, flat).clip(min=0.0).reshape(-1, outputs, count)
        return result.transpose(0, 2, 1, 3).reshape(-1, result.shape[1], count)

    def _covariances(self, targets: Floats, error: bool) -> tuple[Callable[[slice], Floats], Floats]:
        """The quickest way to `Kernel.toward` for a part of the targets, and the (output, target) priors."""
        kernel = self.kernel
        if isinstance(kernel, JointKernel) and kernel.radial and self.single:
            gradients = GradientCovariance(kernel, self.features, targets)
            return gradients, gradients.prior
        prior = kernel.prior(targets if error else targets[:0]).reshape(kernel.outputs, error * len(targets))
        if self.single:
            return SingleCovariance(kernel, self.features, targets), prior
        return lambda part: kernel.toward(self.features, targets[part]), prior
