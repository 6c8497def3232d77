"""The restricted Gaussian likelihood, exact for few observations and in blocks for many.

The observations are taken in a scrambled order, in levels that each hold three times all those before.
A level is cut into compact blocks, and each block is conditioned on the nearest earlier observations
(Vecchia 1988), so the first levels see the long lags and the last the short ones.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints, shuffled, smallest, spaced
from .cholesky import Cholesky
from .kernel import Kernel
from .partition import box_distance, boxes, canonical_order, cells

#: With no more observations than this the likelihood is exact.
EXACT = 600
BLOCK = 128
_FIRST = 256
#: Added to the noise, over each variance, so that every trial model can be factorised.
_FLOOR = 1e-9


@dataclass(frozen=True)
class Design:
    """Observations arranged in blocks. Each block's rows start with those that it is conditioned on."""

    points: Floats
    columns: Floats  #: the terms of the mean, and then the values of one or more slices
    terms: int
    noise: Floats  #: whatever the caller keeps of each observation's noise
    blocks: tuple[tuple[Ints, int], ...]

    @classmethod
    def of(
        cls, places: Floats, points: Floats, basis: Floats, values: Floats, noise: Floats, most: int
    ) -> "Design":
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
        groups = [group + start for group in cells(places[start:stop], BLOCK)]
        # The last level counts twice in sharing out the blocks: a map depends most on the short lags.
        left = len(ends) - level
        share = max((most - len(blocks)) // (left + (left > 1)), 1)
        corners = boxes(places, groups)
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


def innovations(kernel: Kernel, design: Design, noise: Floats) -> Innovations:
    """For a kernel with a variance of one, and the noise of each observation over that of the signal."""
    features, white, log_std = kernel.embed(design.points), [], []
    for rows, given in design.blocks:
        own = features[rows]
        matrix = kernel(own, own)
        diagonal = np.einsum("ii->i", matrix)
        diagonal += noise[rows] + _FLOOR * diagonal
        factor = Cholesky()
        factor.extend(matrix.T)
        white.append(factor.forward(design.columns[rows])[given:])
        log_std.append(factor.log_diagonal()[given:])
    return about_mean(np.concatenate(white), np.concatenate(log_std), design.terms)


def about_mean(white: Floats, log_std: Floats, terms: int) -> Innovations:
    """The innovations from whitened terms of the mean and, beside them, values."""
    norms = np.linalg.norm(white[:, :terms], axis=0)
    directions, sizes, _ = np.linalg.svd(
        white[:, :terms][:, norms > 0] / norms[norms > 0], full_matrices=False
    )
    seen = sizes > 1e-9 * sizes.max(initial=0.0)
    z = white[:, terms:] - directions[:, seen] @ (directions[:, seen].T @ white[:, terms:])
    return Innovations(
        z,
        log_std,
        2 * float(log_std.sum() + np.log(sizes[seen]).sum() + np.log(norms[norms > 0]).sum()),
        len(z) - int(seen.sum()),
    )
