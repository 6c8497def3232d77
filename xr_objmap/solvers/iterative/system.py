"""The kriging system of all the observations, solved by conjugate gradients with a Vecchia preconditioner."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from ...exceptions import warn
from ...kernels.base import Kernel
from ...kernels.functionals import SharedError
from ...kernels.pairs import Pairs
from ...numerics.arrays import Floats, Ints
from ...numerics.cholesky import cholesky_of
from ...numerics.neighbours import compact_groups
from ..kriging import Job, Sample, TrendEstimate, by_slice
from ..resources import memory_limit
from ..tiled.compression import PATCH, condense
from .matrix import CompressedMatrix
from .preconditioner import Preconditioner
from .skeletons import Entries, Skeletons, Viewers

#: What compression may change in each equation, over its noise's standard deviation, over the tolerance.
_COMPRESSION = 0.2
#: What rounding may change, over the map's error at an observation, over the tolerance.
_ROUNDING = 0.1
#: The neighbours over which a leverage is averaged, and the least that is then told apart from none.
_NEIGHBOURHOOD = 256
_LEAST_LEVERAGE = 0.01
#: The draws that are made at a time. The mean of their squares is good to a quarter.
DRAWS = 32
#: The norm of all the residuals, in the noise's standard deviations, over the tolerance. By the
#: Cauchy-Schwarz inequality no estimate of anything is out by more errors than that norm. A value stays
#: far inside that bound, unless the field is seen by its slopes or by a crowd. The second is for those.
_RESIDUAL = (4.0, 1.0)
#: Observations are a crowd if they are condensed, or have less leverage than this.
_CROWDED = 0.1
_MOST_STEPS = 400
_LANCZOS_STEPS = 12
#: An observation's noise counts as at least this part of its variance given all the others.
_LEAST_NOISE = 1e-4
#: An error that decays within its groups counts as noise too: this part of its variance given so many others.
_AS_NOISE = 0.3
_GIVEN = 64
#: The entries against which the compression of a sum of terms is tested.
_TESTED = 160_000_000
#: The part of the limit on memory that the matrix may take.
_MEMORY = 0.5


class GlobalSystem:
    """Products with ``C = K + R`` and with its inverse, close enough for a tolerance.

    Dense observations are condensed, unless they must stay `whole`. The `skeletons` stand for what is then
    the `sample`: among its own rows, and to any `others`.
    """

    def __init__(
        self,
        job: Job,
        sample: Sample,
        pool: Executor,
        others: Callable[[Sample], Sequence[Viewers]] = lambda _: (),
        whole: bool = False,
    ) -> None:
        kernel = job.kernel
        sample, self.left_out = condensed(kernel, sample, 0.0 if whole else job.tolerance, pool)
        self.kernel = kernel
        self.sample = sample
        self.tolerance = job.tolerance
        self.pool = pool
        self.steps = 0  #: of the last solve
        self.noise = _noise_matrix(sample)
        self.precondition = Preconditioner(kernel, sample, pool)
        draws = self._rough_draws(0, np.float64)
        precision = np.square(draws).mean(axis=1)
        shared = list(zip(kernel.error_pairs(sample.features), map(self._apart, kernel.shared), strict=True))
        noise = sample.noise
        for error, (entries, places) in zip(kernel.shared, shared, strict=True):
            if error.decay is not None:
                noise = np.maximum(noise, _AS_NOISE * _unpredictable(entries, places, sample.noise))
        #: One over each row's noise, as a standard deviation.
        self.sharpness = np.sqrt(np.maximum(1 / (noise + _LEAST_NOISE / precision), precision))
        # An entry's error counts by the size of a weight on one side, and by the noise on the other.
        self.scale = np.sqrt(self.sharpness * np.sqrt(precision))
        rounding, leverage = self._sensitivity(draws)
        self.dtype = np.float32 if rounding < _ROUNDING * self.tolerance else np.float64
        self._crowded = bool(leverage < _CROWDED or sample.condensed.any())
        self._typical = draws[:, 0] * self.scale / np.sqrt(precision)
        self.parts = [
            self._compressed(kernel.signal_pairs(sample.features), sample.places, others(sample)),
            *(self._compressed(entries, places, ()) for entries, places in shared),
        ]

    @property
    def skeletons(self) -> Skeletons:
        return self.parts[0].skeletons

    def times(self, weights: Floats) -> Floats:
        """``C weights``."""
        result: Floats = self.noise.astype(weights.dtype, copy=False) @ weights
        for part in self.parts:
            result += part(weights)
        return result

    def solve(
        self, right: Floats, settled: Callable[[Floats, Floats, Floats, Ints], np.ndarray]
    ) -> tuple[Floats, Floats]:
        """``C^-1 right`` and what is left of `right`, by conjugate gradients on each column.

        ``settled(solution, residual, energy, columns)`` says which of some columns may stop. The energy is
        about ``residual' C^-1 residual``.
        """
        solution = np.empty_like(right)
        residual = np.empty_like(right)
        # The columns that are still going are worked in arrays of their own.
        active: Ints = np.arange(right.shape[1])
        found = np.zeros(right.shape)
        left = right.copy()
        direction = np.zeros(right.shape)
        before = np.ones(len(active))
        for steps in range(_MOST_STEPS + 1):
            self.steps = steps
            guess = self.precondition(left)
            energy = np.einsum("ij,ij->j", left, guess)
            going = (energy > 0) & ~settled(found, left, energy, active) & (steps < _MOST_STEPS)
            direction *= energy / before
            direction += guess
            if not going.all():
                solution[:, active[~going]] = found[:, ~going]
                residual[:, active[~going]] = left[:, ~going]
                found, left, direction = (one.compress(going, axis=1) for one in (found, left, direction))
            if not going.any():
                break
            active = active[going]
            before = energy[going]
            product = self.times(direction)
            step = before / self._curvature(direction, product)
            left -= np.multiply(product, step, out=product)
            found += np.multiply(direction, step, out=product)
        if self.steps < _MOST_STEPS:
            return solution, residual
        warn(
            f"Conjugate gradients stopped after {_MOST_STEPS} steps, so the result may be further from the "
            f"global solve than tolerance={self.tolerance:g}. Add om.Noise(...) to the covariance."
        )
        return solution, residual

    def weights(self, finer: Floats | float = 1.0) -> tuple[Floats, TrendEstimate]:
        """``C^-1 [F, d - F b]``, and the generalised least-squares trend ``b``.

        The trend's terms and then the slices are solved so many times `finer` than a map needs.
        """
        sample = self.sample
        terms = sample.basis.shape[1]
        # The data are taken about a first guess of the trend, and its terms are made about orthonormal.
        guessed = sample.basis.T @ self.precondition(sample.columns) + self.left_out
        guess = TrendEstimate.solve(by_slice(guessed))
        root = guess.root()
        anomaly = sample.about(guess).values
        spread = np.sqrt(np.einsum("ij,ij->j", anomaly, self.precondition(anomaly)) / len(sample))
        of_slopes = any(one.order for one in self.kernel.channels.observed)
        norm = _RESIDUAL[of_slopes or self._crowded] * self.tolerance
        allowed = norm * np.append(np.ones(terms), spread) / finer
        right = np.hstack([sample.basis @ root, anomaly])

        def settled(_: Floats, residual: Floats, __: Floats, columns: Ints) -> np.ndarray:
            return np.square(self.sharpness) @ np.square(residual) <= np.square(allowed[columns])  # type: ignore[no-any-return]

        solution, residual = self.solve(right, settled)
        # With the residual's part, these equations are out only to second order.
        equations = right[:, :terms].T @ solution + solution[:, :terms].T @ residual
        gram, sums = np.hsplit(self.left_out, [terms])
        equations += root.T @ np.hstack([gram @ root, sums - gram @ guess.coefficients])
        equations[:, :terms] = (equations[:, :terms] + equations[:, :terms].T) / 2
        change = TrendEstimate.solve(by_slice(equations))
        solution[:, terms:] -= solution[:, :terms] @ change.coefficients
        solution[:, :terms] = solution[:, :terms] @ root.T @ guessed[:, :terms]
        mean = TrendEstimate(
            guess.coefficients + root @ change.coefficients, root @ change.covariance @ root.T
        )
        return solution, mean

    def draws(self, count: int) -> tuple[Floats, Floats]:
        """``C^-1 d`` and ``d``, for some draws of the data from the model."""
        weights, values = zip(*map(self._batch_of_draws, range(count // DRAWS)), strict=True)
        return np.hstack(weights), np.hstack(values)

    def _sensitivity(self, draws: Floats) -> tuple[float, float]:
        """What single precision would change, in the map's errors, and the leverage: each at its worst.

        Leverage is the map's error variance at an observation over its noise's. Neighbours share their
        rounding, so in a crowd it does not average out as their noise does.
        """
        places = self.sample.places
        condensed = self.sample.condensed
        kinds = [np.flatnonzero(kind) for kind in (condensed, ~condensed) if kind.any()]
        groups = [rows[part] for rows in kinds for part in compact_groups(places[rows], _NEIGHBOURHOOD)]
        own = 1 - np.mean(draws * (self.noise @ draws), axis=1)
        leverage = np.array([own[rows].mean() for rows in groups]).clip(min=_LEAST_LEVERAGE)
        # Each equation sums thousands of rounded entries, times weights of about `scale`.
        squares = np.array([np.square(self.scale[rows]).mean() for rows in groups])
        rounding = 6e-8 * np.sqrt(min(len(own), 4000)) * squares / np.sqrt(leverage)
        return float(rounding.max()), float(leverage.min())

    def _rough_draws(self, seed: int, dtype: type[np.floating]) -> Floats:
        """About what ``C^-1 d`` would be for some draws."""
        white = np.random.default_rng(seed).standard_normal((len(self.sample), DRAWS), np.float32)
        return self.precondition.weights(white.astype(dtype, copy=False))

    def _batch_of_draws(self, seed: int) -> tuple[Floats, Floats]:
        """`DRAWS` of the `draws`.

        The preconditioner ``P`` gives such weights roughly, and ``(P C)^-1/2`` corrects them. That is found
        by the Lanczos method in the inner product of ``C`` (Chow and Saad 2014), in a few of the steps of a
        solve.
        """
        vector = self._rough_draws(seed, self.dtype)
        vectors: list[Floats] = []
        products = []
        sizes = []
        diagonal = []
        for _ in range(min(self.steps // 3 + 2, max(self.steps, 1), _LANCZOS_STEPS)):
            product = self.times(vector)
            sizes.append(np.sqrt(self._curvature(vector, product).clip(min=1e-30)))
            if sizes[-1].min() < 1e-3 and vectors:  # nothing is left to correct
                break
            product /= sizes[-1]
            products.append(product)
            vectors.append(vector / sizes[-1])
            vector = self.precondition(product)
            diagonal.append(np.einsum("ij,ij->j", vector, product))
            vector -= diagonal[-1] * vectors[-1]
            if len(vectors) > 1:
                vector -= sizes[-1] * vectors[-2]
        shares = np.empty((len(vectors), DRAWS), self.dtype)
        for draw, (own, beside) in enumerate(zip(np.transpose(diagonal), np.transpose(sizes), strict=True)):
            values, directions = eigh_tridiagonal(own, beside[1 : len(own)])
            shares[:, draw] = beside[0] * directions @ (directions[0] / np.sqrt(values.clip(min=1e-6)))
        return sum(map(np.multiply, vectors, shares)), sum(map(np.multiply, products, shares))  # type: ignore[return-value]

    def _curvature(self, weights: Floats, product: Floats) -> Floats:
        """``w' C w`` for each column. Only a compression that has failed unnoticed makes it negative."""
        found: Floats = np.einsum("ij,ij->j", weights, product)
        if (found < -1e-3 * np.einsum("ij,ij,i->j", weights, weights, self.sample.noise) - 1e-6).any():
            warn(
                "The compressed covariance is not positive definite, so the result may be further from the "
                f"global solve than tolerance={self.tolerance:g}. Lower the tolerance."
            )
        return found

    def _apart(self, error: SharedError) -> Floats:
        """Places for an error that groups share. Groups are set far apart, as they are independent."""
        at = self.kernel.functionals(self.sample.features)
        places = self.sample.places
        apart = 4 * (1 + np.linalg.norm(np.ptp(places, axis=0)))
        return np.column_stack([places, apart * at.labels[:, error.label]])

    def _compressed(self, entries: Entries, places: Floats, others: Sequence[Viewers]) -> CompressedMatrix:
        """A matrix by skeletons if that is found to be accurate, and else whole."""
        accuracy = _COMPRESSION * self.tolerance
        # Points that are distant may coincide for one term of a sum, and a few of those can spoil the matrix.
        tested = _TESTED // len(places) if len(self.kernel.correlations) > 1 else 0
        viewers = [Viewers(places, self.sample.spacing, self.scale**2, entries, tested=tested), *others]
        skeletons = Skeletons.checked(
            places, self.scale, self._typical, viewers, accuracy, self.pool, self.dtype
        )
        return CompressedMatrix(entries, skeletons, _MEMORY * memory_limit(), self.pool)


def _unpredictable(entries: Pairs, places: Floats, noise: Floats) -> Floats:
    """The variance of each row's shared error and noise, given those of the rows beside it."""
    result = np.empty(len(noise))
    for rows in compact_groups(places, _GIVEN):
        matrix = entries(rows, rows)
        matrix += np.diag(noise[rows] + 1e-10 * (1 + matrix.diagonal()))
        result[rows] = 1 / np.square(cholesky_of(matrix).last_rows(len(rows))).sum(axis=0)
    return result


def condensed(kernel: Kernel, sample: Sample, tolerance: float, pool: Executor) -> tuple[Sample, Floats]:
    """Fewer rows where they are dense, and the trend's normal equations that those lack."""
    terms = sample.basis.shape[1]
    left_out = np.zeros((terms, terms + sample.values.shape[1]))
    if tolerance:
        patches = compact_groups(sample.places, PATCH)
        parts = list(pool.map(lambda rows: condense(kernel, sample.take(rows), tolerance), patches))
        sample = Sample.join([fewer for fewer, _ in parts])
        left_out = np.sum([equations for _, equations in parts], axis=0)
    return sample.spaced(), left_out


def _noise_matrix(sample: Sample) -> sparse.csr_array:
    """``R``, which couples the condensed rows of one cell."""
    count = len(sample)
    coupled = np.flatnonzero(sample.condensed)
    row_at = np.zeros((sample.cell.max(initial=-1) + 1, sample.coupling.shape[1]), dtype=np.intp)
    row_at[sample.cell[coupled], sample.slot[coupled]] = coupled
    rows, slots = sample.coupling.nonzero()
    between = sparse.csr_array(
        (sample.coupling[rows, slots], (rows, row_at[sample.cell[rows], slots])), (count, count)
    )
    return between + sparse.diags_array(sample.noise)
