"""The kriging equations for a set of observations: ``mean + c' C^-1 (d - mean)`` and its error.

Every solver is built from these parts. They differ in which observations they put in one system.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..kernels.functionals import Functionals
from ..kernels.pairs import EVERY, Pairs
from ..numerics.arrays import Bools, Floats, Ints
from ..numerics.cholesky import Cholesky
from ..numerics.neighbours import canonical_order, thinning_scales
from .source import Observations
from .vecchia import Conditional, VecchiaFactor

#: The most rows that are factorised at a time.
_PANEL = 768
#: The covariances that are held at a time, so that they stay in cache.
_PIECE = 1 << 18


@dataclass(frozen=True)
class Sample:
    """Observations as a kernel has embedded them. Every column of `values` is observed at every row.

    Noise is independent, but for condensed rows with the same non-negative `cell`: the covariance of the
    noise of row ``i`` with that of another row ``j`` of its cell is ``coupling[i, slot[j]]``.
    """

    features: Floats  #: from `Kernel.embed`
    places: Floats  #: from `Kernel.search_coordinates`
    noise: Floats  #: variance
    basis: Floats  #: the terms of the mean
    values: Floats
    spacing: Floats  #: from `partition.spacing`
    cell: Ints
    slot: Ints
    coupling: Floats

    @property
    def condensed(self) -> Bools:
        """The rows that stand for several observations."""
        return self.cell >= 0

    @classmethod
    def of(cls, kernel: Kernel, at: Functionals, noise: Floats, basis: Floats, values: Floats) -> "Sample":
        """Observations with independent noise."""
        count = len(at)
        alone = np.full(count, -1)
        return cls(
            features=kernel.embed(at),
            places=kernel.search_coordinates(at.position),
            noise=noise,
            basis=basis,
            values=values,
            spacing=np.full(count, np.inf),
            cell=alone,
            slot=alone,
            coupling=np.empty((count, 0)),
        )

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        if len(samples) == 1:
            return samples[0]
        coupling = np.zeros((sum(map(len, samples)), max(s.coupling.shape[1] for s in samples)))
        cells: list[Ints] = []
        start = offset = 0
        for s in samples:
            coupling[start : start + len(s), : s.coupling.shape[1]] = s.coupling
            cells.append(np.where(s.cell < 0, -1, s.cell + offset))
            start = start + len(s)
            offset = offset + int(s.cell.max(initial=-1)) + 1
        plain = (f.name for f in fields(cls) if f.name not in ("cell", "coupling"))
        joined = {name: np.concatenate([getattr(s, name) for s in samples]) for name in plain}
        return cls(**joined, cell=np.concatenate(cells), coupling=coupling)

    def __len__(self) -> int:
        return len(self.noise)

    def take(self, rows: Ints) -> "Sample":
        return Sample(*(getattr(self, f.name).take(rows, axis=0) for f in fields(self)))

    def pairs(self, kernel: Kernel) -> Pairs:
        """The kernel between any of the rows."""
        if (found := self._pairs.get(kernel)) is None:
            found = self._pairs[kernel] = kernel.pairs(self.features, self.features)
        return found

    @cached_property
    def _pairs(self) -> WeakKeyDictionary[Kernel, Pairs]:
        return WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        """The fields alone, since compiled programs cannot leave their process."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def covariance(self, kernel: Kernel, rows: Ints, columns: Ints, dtype: Any = np.float64) -> Floats:
        """Covariance, noise included, between two sets of observations. None may be in both."""
        matrix = self.pairs(kernel)(rows, columns, dtype)
        self._couple(matrix, rows, columns)
        return matrix

    def among(self, kernel: Kernel, rows: Ints) -> Floats:
        """The covariance matrix of some observations, noise included."""
        matrix = self.covariance(kernel, rows, rows)
        np.einsum("ii->i", matrix)[:] += self.noise[rows]
        return matrix

    def lower_rows(self, kernel: Kernel, rows: Ints, start: int, dtype: Any) -> Floats:
        """The rows of `among` from `start` on, in Fortran's order. Above the diagonal they mean nothing."""
        upper = self.pairs(kernel)(rows, rows[start:], dtype, upper=start)
        self._couple(upper, rows, rows[start:])
        np.einsum("ii->i", upper[start:])[:] += self.noise[rows[start:]]
        return upper.T

    def noise_matrices(self, rows: Ints) -> Floats:
        """The noise's covariance matrix for each of a stack of sets of rows."""
        result = self.noise[rows][:, :, None] * np.eye(rows.shape[1])
        if self.coupling.size:
            cell = self.cell[rows]
            shared = np.where(cell < 0, -2, cell)[:, :, None] == cell[:, None]
            entries = (rows * self.coupling.shape[1])[:, :, None] + self.slot[rows].clip(min=0)[:, None]
            result += self.coupling.take(entries) * shared
        return result

    def _couple(self, matrix: Floats, rows: Ints, columns: Ints) -> None:
        if self.coupling.size:
            order = self.cell[columns].argsort()
            cells = self.cell[columns[order]]
            own = self.cell[rows]
            first = cells.searchsorted(own)
            counts = (cells.searchsorted(own, side="right") - first) * (own >= 0)
            i = np.arange(len(rows)).repeat(counts)
            j = order[np.arange(len(i)) + (first + counts - counts.cumsum())[i]]
            matrix[i, j] += self.coupling[rows[i], self.slot[columns[j]]]

    def about(self, mean: "TrendEstimate") -> "Sample":
        """The same observations less a trend."""
        return replace(self, values=self.values - self.basis @ mean.coefficients)

    def spaced(self) -> "Sample":
        """The same observations with their `spacing` worked out."""
        return replace(self, spacing=thinning_scales(self.places))

    @property
    def columns(self) -> Floats:
        """The terms of the trend and, beside them, the values."""
        return np.hstack([self.basis, self.values])


class KrigingSystem:
    """The Cholesky factor of ``C = K + R`` for some rows of a sample. More rows can be added.

    A factor in single precision turns to double if it must.
    """

    def __init__(self, kernel: Kernel, sample: Sample, rows: Ints, dtype: Any = np.float64) -> None:
        self.kernel = kernel
        self.sample = sample
        self.dtype = dtype
        self.rows: Ints = np.empty(0, dtype=np.intp)
        self.factor = Cholesky()
        self.add(rows)

    def add(self, rows: Ints) -> None:
        self.rows = np.concatenate([self.rows, rows])
        while (done := self.factor.size) < len(self.rows):
            panel = self.sample.lower_rows(self.kernel, self.rows[: done + _PANEL], done, self.dtype)
            try:
                self.factor.extend(panel)
            except np.linalg.LinAlgError:
                self.dtype = np.float64
                self.factor = Cholesky()

    def joined(self, rows: Ints) -> "KrigingSystem":
        """A system with more rows. This one stays as it is."""
        result = copy(self)
        result.factor = self.factor.leading(len(self.rows), self.dtype)
        result.add(rows)
        return result

    def whitened(self) -> Floats:
        """``L^-1`` times the terms of the mean and, beside them, the values."""
        return self.factor.forward(np.hstack([self.sample.basis[self.rows], self.sample.values[self.rows]]))

    def normal_equations(self, start: int = 0) -> Floats:
        """``F' C^-1 [F, d]``: what the rows from `start` on add to the knowledge of the mean."""
        whitened = self.whitened()[start:]
        return whitened[:, : self.sample.basis.shape[1]].T @ whitened


@dataclass(frozen=True)
class TrendEstimate:
    """Generalised least squares: ``b = (F' C^-1 F)^-1 F' C^-1 d``, with error covariance ``(F' C^-1 F)^-1``.

    The coefficients are (term, slice), and their covariance (slice, term, term).
    """

    coefficients: Floats
    covariance: Floats

    @classmethod
    def solve(cls, equations: Floats) -> "TrendEstimate":
        """Generalised least squares, from each slice's ``F' C^-1 [F, d]``. An unseen term is zero."""
        gram = equations[:, :, :-1]
        right = equations[:, :, -1]
        size = np.sqrt(np.einsum("sii->si", gram).clip(min=0.0))
        scale = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
        outer = scale[:, :, None] * scale[:, None, :]
        covariance = np.linalg.pinv(gram * outer, rcond=1e-13, hermitian=True) * outer if gram.size else gram
        return cls(np.einsum("sij,sj->is", covariance, right), covariance)

    @property
    def rank(self) -> int:
        """How many mixtures of the terms the data see."""
        root = self.root()
        size = np.linalg.norm(root, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(root / np.where(size > 0, size, 1.0), tol=1e-7)) if root.size else 0

    def variance_of(self, terms: Floats) -> Floats:
        """The first slice's error variance of some mixtures of the terms, which lie along the last axis."""
        return np.sum(terms @ self.covariance[0] * terms, axis=-1).clip(min=0.0)  # type: ignore[no-any-return]

    def root(self) -> Floats:
        """A matrix that, times its transpose, is the first slice's covariance."""
        size = np.sqrt(np.diag(self.covariance[0]))
        size = np.where(size > 0, size, 1.0)
        variances, directions = np.linalg.eigh(self.covariance[0] / np.outer(size, size))
        return size[:, None] * directions * np.sqrt(variances.clip(min=0.0))  # type: ignore[no-any-return]

    def take(self, slices: Ints) -> "TrendEstimate":
        return TrendEstimate(self.coefficients[:, slices], self.covariance[slices])


class KrigingPredictor:
    """Universal kriging from a factorised system, for any number of targets (Cressie 1993, section 3.4).

    ``estimate = f' b + c' C^-1 (d - F b)`` and ``variance = s2 - c' C^-1 c + r' (F' C^-1 F)^-1 r``, where
    ``r = f - F' C^-1 c``.

    The error may be taken from the first `error_rows` observations alone, and in `error_dtype`: it needs far
    less of both than the estimate does. A variance under `recheck` is found again from the whole factor. With
    `float32`, which takes a system with noise, the targets' covariances are in single
    precision. Their sums never are, so a map stays linear in the data.
    """

    def __init__(
        self,
        system: KrigingSystem,
        mean: TrendEstimate,
        error_rows: int | None = None,
        error_dtype: type[np.floating] = np.float64,
        float32: bool = False,
        recheck: float = 0.0,
    ) -> None:
        sample = system.sample
        rows = system.rows
        self.kernel = system.kernel
        self.mean = mean
        self.features = sample.features.take(rows, axis=0)
        basis = sample.basis.take(rows, axis=0)
        right = np.concatenate([basis, sample.values.take(rows, axis=0) - basis @ mean.coefficients], axis=1)
        self.weights = system.factor.backward(system.factor.forward(right)).T.copy()
        self.error_dtype = error_dtype
        self.float32 = float32
        self.recheck = recheck
        self.whole = system.factor
        self.factor = system.factor.leading(len(rows) if error_rows is None else error_rows, error_dtype)

    def __call__(self, features: Floats, basis: Floats, error: bool) -> Floats:
        """The estimates and then, if `error`, their error variances, as (layer, slice, target).

        `basis` is from `Basis.toward`. Each of the kernel's outputs has a layer of each kind.
        """
        count, outputs, terms = basis.shape
        result = np.empty((1 + error, self.mean.coefficients.shape[1], outputs, count))
        unexplained = basis.transpose(2, 1, 0).copy()
        toward = self.kernel.pairs_toward(self.features, features)
        prior = self.kernel.prior(features if error else features[:0]).reshape(outputs, error * count)
        for part in pieces(count, len(self.features) * outputs):
            cross = toward(EVERY, part, np.float32 if self.float32 else np.float64)
            mapped = (self.weights @ cross.astype(float, copy=False)).reshape(len(self.weights), outputs, -1)
            result[0, ..., part] = mapped[terms:]
            if error:
                unexplained[..., part] -= mapped[:terms]
                whitened = self.factor.forward(cross[: self.factor.size].astype(self.error_dtype, copy=False))
                left = prior[:, part].ravel() - np.einsum("ij,ij->j", whitened, whitened)
                if self.recheck and len(again := np.flatnonzero(left < self.recheck)):
                    whitened = self.whole.forward(cross.take(again, axis=1))
                    left[again] = prior[:, part].ravel()[again] - np.einsum("ij,ij->j", whitened, whitened)
                result[1, ..., part] = np.maximum(left, 0.0).reshape(outputs, -1)
        if terms:
            result[0] += (basis @ self.mean.coefficients).T
            if error:
                shared = (self.mean.covariance == self.mean.covariance[0]).all()
                flat = unexplained.reshape(terms, outputs * count)
                spread = self.mean.covariance[: 1 if shared else None] @ flat
                result[1] += (
                    np.einsum("sij,ij->sj", spread, flat).clip(min=0.0).reshape(len(spread), outputs, count)
                )
        return result.transpose(0, 2, 1, 3).reshape((1 + error) * outputs, result.shape[1], count)


@dataclass(frozen=True)
class Job:
    """What every task of one solve is told."""

    kernel: Kernel  #: with a variance of one
    basis: Basis
    tolerance: float = 0.0
    error: bool = True  #: whether the error is wanted

    @cached_property
    def reach(self) -> Floats:
        return self.kernel.reach(self.tolerance)

    @property
    def solved(self) -> int:
        """The layers that a solve gives: the estimate of each output and then, if wanted, their errors."""
        return (1 + self.error) * self.kernel.outputs

    def sample(self, observations: Observations) -> Sample:
        """Observations in an order of their own, with the mean of any noise-free repeats in their place."""
        at = observations.at
        others = at.position.T[len(self.kernel.space.axes) :]
        ties: list[Any] = [
            *observations.values.T[:4],
            observations.noise,
            *others,
            at.channel,
            at.direction,
            *at.labels.T,
        ]
        ordered = observations.take(canonical_order(self.kernel.search_coordinates(at.position), *ties))
        return _merge_exact_repeats(self._embedded(ordered))

    def sample_of_each(self, observations: Observations) -> Sample:
        """Observations row for row, as residuals need them. Noise-free repeats get a trace of noise."""
        sample = self._embedded(observations)
        if sample.noise.all():
            return sample
        _, place, count = np.unique(sample.features.round(8), axis=0, return_inverse=True, return_counts=True)
        return replace(sample, noise=np.maximum(sample.noise, 1e-9 * (count[place.ravel()] > 1)))

    def _embedded(self, observations: Observations) -> Sample:
        at = observations.at
        return Sample.of(self.kernel, at, observations.noise, self.basis(at), observations.values)


def pieces(columns: int, rows: int) -> list[slice]:
    """The runs of columns in which a matrix of covariances is worked. They are whole vectors wide."""
    step = 256 * max(_PIECE // max(256 * rows, 1), 1)
    return [slice(start, start + step) for start in range(0, columns, step)]


def least_variance(tolerance: float) -> float:
    """The variance below which single precision would spoil an error."""
    return 2e-5 / tolerance


def precision_for(noise: Floats, tolerance: float) -> type[np.floating]:
    """The precision that serves an error variance, from observations with some noise."""
    return np.float32 if tolerance and noise.min(initial=1.0) > least_variance(tolerance) else np.float64


def needs_double(system: KrigingSystem, variance: Floats, prior: Floats, tolerance: float) -> bool:
    """Whether a system in single precision has left some variance too little of its prior to be trusted."""
    return system.dtype is np.float32 and bool((variance < least_variance(tolerance) * prior).any())


def by_slice(equations: Floats) -> Floats:
    """``F' C^-1 [F, d]`` with many columns of data, as one such matrix for each."""
    terms = len(equations)
    gram = np.broadcast_to(equations[:, :terms], (equations.shape[1] - terms, terms, terms))
    return np.concatenate([gram, equations[:, terms:].T[:, :, None]], axis=2)


def _merge_exact_repeats(sample: Sample) -> Sample:
    """Replace noise-free observations of one kind at one place by their mean."""
    if sample.noise.all():
        return sample
    apart = np.where(sample.noise > 0, np.arange(len(sample)), -1)
    key = np.column_stack([np.round(sample.features, 8), apart])
    _, first, group, count = np.unique(
        key, axis=0, return_index=True, return_inverse=True, return_counts=True
    )

    def mean(columns: Floats) -> Floats:
        total = np.zeros((len(first), columns.shape[1]))
        np.add.at(total, group.ravel(), columns)
        return total / count[:, None]

    return replace(sample.take(first), basis=mean(sample.basis), values=mean(sample.values))


def vecchia_factor(
    kernel: Kernel, sample: Sample, blocks: Sequence[Conditional], dtype: Any = np.float64
) -> VecchiaFactor:
    """That of a sample's covariance, noise included."""
    return VecchiaFactor(lambda rows: KrigingSystem(kernel, sample, rows, dtype).factor, blocks)


@dataclass(frozen=True)
class Innovations:
    """Each observation's misfit given those before it and the mean, for a signal variance of one."""

    z: Floats  #: (observation, slice), in standard deviations
    log_std: Floats
    determinant: float  #: the logarithms of those of the covariance and of the mean's normal equations
    freedom: int

    @property
    def variances(self) -> Floats:
        """The most likely signal variance of each slice."""
        return np.square(self.z).sum(axis=0) / max(self.freedom, 1) + 1e-300  # type: ignore[no-any-return]

    def deviance(self, variances: Floats) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(
            np.sum(self.determinant + self.freedom * (np.log(variances) + self.variances / variances))
        )


def about_mean(whitened: Floats, log_std: Floats, terms: int) -> Innovations:
    """The innovations from whitened terms of the mean and, beside them, values."""
    norms = np.linalg.norm(whitened[:, :terms], axis=0)
    directions, sizes, _ = np.linalg.svd(
        whitened[:, :terms][:, norms > 0] / norms[norms > 0], full_matrices=False
    )
    seen = sizes > 1e-9 * sizes.max(initial=0.0)
    z = whitened[:, terms:] - directions[:, seen] @ (directions[:, seen].T @ whitened[:, terms:])
    return Innovations(
        z,
        log_std,
        2 * float(log_std.sum() + np.log(sizes[seen]).sum() + np.log(norms[norms > 0]).sum()),
        len(z) - int(seen.sum()),
    )
