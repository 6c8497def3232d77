"""The restricted Gaussian likelihood, exact for few observations and in blocks for many.

The observations are taken in a scrambled order, in levels that each hold three times all those before.
A level is cut into compact blocks, and each block is conditioned on the nearest earlier observations
(Vecchia 1988), so the first levels see the long lags and the last the short ones.
"""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ..kernels.base import Kernel
from ..model.covariance import Covariance
from ..model.frame import Frame
from ..numerics.arrays import Floats, Ints, shuffled, smallest, spaced
from ..numerics.cholesky import Cholesky
from ..numerics.neighbours import bounding_boxes, box_distance, canonical_order, compact_groups
from ..solvers.source import Series
from .data import FittingData, trend_residuals
from .fisher_scoring import Score
from .parameters import FreeParameters

#: With no more observations than this the likelihood is exact.
EXACT = 600
BLOCK = 128
_FIRST = 256
#: Added to the noise, over each variance, so that every trial model can be factorised.
_FLOOR = 1e-9


@dataclass(frozen=True)
class LikelihoodBlocks:
    """Observations arranged in blocks. Each block's rows start with those that it is conditioned on."""

    points: Floats
    columns: Floats  #: the terms of the mean, and then the values of one or more slices
    terms: int
    noise: Floats  #: whatever the caller keeps of each observation's noise
    blocks: tuple[tuple[Ints, int], ...]

    @classmethod
    def of(
        cls, places: Floats, points: Floats, basis: Floats, values: Floats, noise: Floats, most: int
    ) -> "LikelihoodBlocks":
        """At most about `most` blocks, spread over the levels, with nearness judged by `places`."""
        order = canonical_order(places, *values.T[:2])[shuffled(len(places))]
        blocks = _blocks(places.take(order, axis=0), most)
        used, local = np.unique(np.concatenate([rows for rows, _ in blocks]), return_inverse=True)
        split = np.split(local, np.cumsum([len(rows) for rows, _ in blocks])[:-1])
        rows = order[used]
        renumbered = tuple((part, given) for part, (_, given) in zip(split, blocks, strict=True))
        return cls(
            points[rows], np.hstack([basis[rows], values[rows]]), basis.shape[1], noise[rows], renumbered
        )

    @property
    def rows(self) -> Ints:
        """The observation to which each innovation belongs."""
        return np.concatenate([rows[given:] for rows, given in self.blocks])


def _blocks(places: Floats, most: int) -> list[tuple[Ints, int]]:
    count = len(places)
    if count <= min(EXACT, most * BLOCK):
        return [(np.arange(count), 0)]
    ends, columns = [count], places.T.copy()
    while ends[0] > _FIRST:
        ends.insert(0, max(ends[0] // 4, _FIRST // 2))
    blocks: list[tuple[Ints, int]] = [(np.arange(ends[0]), 0)]
    for level in range(1, len(ends)):
        start, stop = ends[level - 1], ends[level]
        groups = [group + start for group in compact_groups(places[start:stop], BLOCK)]
        # The last level counts twice in sharing out the blocks: a map depends most on the short lags.
        left = len(ends) - level
        share = max((most - len(blocks)) // (left + (left > 1)), 1)
        corners = bounding_boxes(places, groups)
        for i in spaced(np.arange(len(groups)), share):
            low, high = corners[i]
            gaps = np.maximum(np.maximum(low - corners[:i, 1], corners[:i, 0] - high), 0.0)
            beside = (groups[j] for j in smallest(np.linalg.norm(gaps, axis=1), 12))
            pool = np.concatenate([np.arange(start), *beside])
            distance = box_distance(columns.take(pool, axis=1), low, high)
            near = pool[smallest(distance + 1e-12 * pool / stop, BLOCK)]
            blocks.append((np.concatenate([near, groups[i]]), len(near)))
    return blocks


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


def likelihood_innovations(kernel: Kernel, design: LikelihoodBlocks, noise: Floats) -> Innovations:
    """For a kernel with a variance of one, and the noise of each observation over that of the signal."""
    features, whitened, log_std = kernel.embed(design.points), [], []
    for rows, given in design.blocks:
        own = features[rows]
        matrix = kernel(own, own)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += noise[rows] + _FLOOR * diagonal
        factor = Cholesky()
        factor.extend(matrix.T)
        whitened.append(factor.forward(design.columns[rows])[given:])
        log_std.append(factor.log_diagonal()[given:])
    return about_mean(np.concatenate(whitened), np.concatenate(log_std), design.terms)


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


@dataclass(frozen=True)
class Objective:
    data: FittingData
    designs: list[LikelihoodBlocks]
    scales: list[float]  #: of each design's signal variance, where the likelihood does not find its own
    pool: Executor

    @classmethod
    def of(
        cls, data: FittingData, parameters: FreeParameters, x: Floats, blocks: int, pool: Executor
    ) -> "Objective":
        """Arrange the evidence in about this many blocks, which are compact under the model at `x`."""
        model, series = parameters.at(x), data.series
        scales = [1.0] * len(series)
        if not parameters.profiled and signal_is_free(parameters) and data.table.counts.size > 1:
            singles = [one.take([i]) for one in series for i in range(len(one.slices))]
            series = singles[:: len(singles) // 32 + 1]
            scales = [
                float(np.square(trend_residuals(data.basis, one)).mean()) / data.variance for one in series
            ]
        kernel, total = data.frame.kernel(model), sum(len(one.points) for one in series)
        designs = [
            arrange_blocks(data, kernel, one, max(blocks * len(one.points) // total, 3)) for one in series
        ]
        return cls(data, designs, scales, pool)

    def __call__(self, parameters: FreeParameters, points: list[Floats]) -> Iterator[Score]:
        return self.pool.map(lambda x: self.score(parameters, x), points)

    def score(self, parameters: FreeParameters, x: Floats) -> Score:
        model, excess = parameters.at(x), parameters.excess(x)
        kernel = self.data.frame.kernel(model)
        deviance, z, log_std = float(excess @ excess), [excess], [0 * excess]
        for one, scale in zip(self.designs, self.scales, strict=True):
            signal = kernel.variance * scale
            noise = relative_noise(self.data.frame, model, parameters.scaled, one, kernel.variance, scale)
            found = likelihood_innovations(kernel.normalised(), one, noise)
            variances = found.variances if parameters.profiled else np.full(found.z.shape[1], signal)
            deviance += found.deviance(variances)
            z.append((found.z / np.sqrt(variances)).ravel())
            log_std.append((found.log_std[:, None] + np.log(variances) / 2).ravel())
        return Score(deviance, np.concatenate(z), np.concatenate(log_std))

    def white_deviance(self) -> float:
        """That of noise alone."""
        total = 0.0
        for one in self.designs:
            found = about_mean(one.columns[one.rows], np.zeros(len(one.rows)), one.terms)
            total += found.deviance(found.variances)
        return total


def arrange_blocks(data: FittingData, kernel: Kernel, series: Series, blocks: int) -> LikelihoodBlocks:
    points = series.points
    noise = np.column_stack(np.broadcast_arrays(series.errors, series.shares))
    return LikelihoodBlocks.of(
        kernel.search_coordinates(points), points, data.basis(points), series.values, noise, blocks
    )


def signal_is_free(parameters: FreeParameters) -> bool:
    """Whether the variance of every term of the signal is fitted."""
    first = np.cumsum([0] + [len(term.factors) for term in parameters.model.terms])
    spans = zip(parameters.model.terms, first, first[1:], strict=False)
    return all(term.is_noise or parameters.scaled & set(range(a, b)) for term, a, b in spans)


def relative_noise(
    frame: Frame, model: Covariance, grows: frozenset[int], one: LikelihoodBlocks, signal: float, scale: float
) -> Floats:
    """Each observation's white noise over the signal, in a slice with `scale` times the model's variance."""
    growing, held = frame.noise(model, one.points, grows)
    errors, shares = one.noise.T
    return (shares * (growing + held / scale) + errors / scale) / signal  # type: ignore[no-any-return]
