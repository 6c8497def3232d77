"""Cross-validation of a factorised system in closed form (Dubrule 1983).

With ``Q`` the inverse of the covariance matrix, a group's residual from the map of all the rest is
``Q_gg^-1 (Q d)_g``, and its covariance is ``Q_gg^-1``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..numerics.arrays import Floats, Ints
from ..numerics.cholesky import Cholesky
from .kriging import KrigingSystem, TrendEstimate, about_mean

#: Columns of the inverse that are held at a time.
_COLUMNS = 1024
#: The least share of the knowledge of the mean that the other observations must hold.
_SEEN = 1e-9


@dataclass(frozen=True)
class KrigingResiduals:
    """Left-out observations less their maps, taking the mean as known.

    The columns are the terms of the mean, mapped as if they were data, and then the values.
    """

    columns: Floats
    variance: Floats
    whitened: Floats  #: the columns given the earlier rows of the group too, in standard deviations

    @classmethod
    def empty(cls, rows: int, width: int) -> "KrigingResiduals":
        return cls(np.zeros((rows, width)), np.ones(rows), np.zeros((rows, width)))

    def put(self, rows: Ints, part: "KrigingResiduals") -> None:
        self.columns[rows] = part.columns
        self.variance[rows] = part.variance
        self.whitened[rows] = part.whitened


def _blocks(
    system: KrigingSystem, labels: Ints, ranks: Ints, count: int
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """The groups of the first `count` rows, stacked by size: their positions, ``L^-1`` there, ``Q_gg^-1``."""
    members = np.flatnonzero(np.isin(labels, labels[:count]))
    members = members[np.lexsort((ranks[members], labels[members]))]
    sizes = np.unique(labels[members], return_counts=True)[1]
    for size in np.unique(sizes):
        alike = members[np.repeat(sizes, sizes) == size].reshape(-1, size)
        step = max(_COLUMNS // size, 1)
        for start in range(0, len(alike), step):
            positions = alike[start : start + step]
            unit = np.zeros((len(labels), positions.size))
            unit[positions.ravel(), np.arange(positions.size)] = 1.0
            inverse = system.factor.forward(unit, int(positions.min()))
            stacked = inverse.T.reshape(*positions.shape, -1)
            yield positions, inverse, np.linalg.inv(stacked @ stacked.transpose(0, 2, 1))


def leave_out_residuals(
    system: KrigingSystem, labels: Ints, ranks: Ints, count: int, weights: Floats | None = None
) -> KrigingResiduals:
    """Those of the system's first `count` rows, each left out with all the rows that share its label.

    `ranks` says which rows of a group are the earlier ones. The `weights` ``Q d`` of the rows may be given,
    from more observations than the system has.
    """
    data = system.whitened() if weights is None else weights
    result = KrigingResiduals.empty(count, data.shape[1])
    for positions, inverse, covariance in _blocks(system, labels, ranks, count):
        solved = inverse.T @ data if weights is None else weights[positions]
        columns = covariance @ solved.reshape(*positions.shape, -1)
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), columns)
        own = positions < count
        result.put(
            positions[own],
            KrigingResiduals(columns[own], np.einsum("gii->gi", covariance)[own], whitened[own]),
        )
    return result


def residual_weights(system: KrigingSystem, labels: Ints, count: int) -> Floats:
    """A column ``w`` for each of those misfits, such that the misfit is ``w' Q d``."""
    result = np.zeros((len(labels), count))
    for positions, _, covariance in _blocks(system, labels, system.rows, count):
        group, row = np.nonzero(positions < count)
        result[positions[group], positions[group, row][:, None]] = covariance[group, row]
    return result


def withheld_residuals(system: KrigingSystem, earlier: Ints, rows: Ints) -> KrigingResiduals:
    """The misfits of some `rows` of a group that the system lacks, whitened given `earlier` ones."""
    sample = system.sample
    both = np.append(earlier, rows)
    whitened = system.factor.forward(sample.covariance(system.kernel, system.rows, both))
    columns = np.hstack([sample.basis[both], sample.values[both]]) - whitened.T @ system.whitened()
    covariance = sample.among(system.kernel, both) - whitened.T @ whitened
    variance = np.diag(covariance).clip(min=1e-14)
    factor = Cholesky()
    own = slice(len(earlier), None)
    factor.extend(covariance)
    return KrigingResiduals(columns[own], variance[own], factor.forward(columns.copy())[own])


def without_groups(found: KrigingResiduals, labels: Ints, mean: TrendEstimate) -> tuple[Floats, Floats]:
    """The residuals and their variances once each group is left out of the mean too.

    The values were taken about `mean`, from all the data. A group's share of its normal equations is the
    product of the group's `whitened` columns. The result is NaN where no other group sees some term.
    """
    root = mean.root()
    terms = len(mean.coefficients)
    if not terms:
        return found.columns, found.variance
    unmapped = found.columns[:, :terms] @ root
    whitened = found.whitened[:, :terms] @ root
    group = np.unique(labels, return_inverse=True)[1]
    if group.max() == len(group) - 1:
        kept = 1.0 - np.square(whitened).sum(axis=1)
        kept = np.where(kept > _SEEN, kept, np.nan)
        return found.columns[:, terms:] / kept[:, None], found.variance / kept
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    both = np.hstack([whitened, found.whitened[:, terms:]])
    share = np.stack([members @ (term[:, None] * both) for term in whitened.T], axis=1)
    kept, directions = np.linalg.eigh(np.eye(terms) - share[:, :, :terms])
    turn = directions / np.sqrt(np.where(kept > _SEEN, kept, np.nan))[:, None, :]
    shift = turn.transpose(0, 2, 1) @ share[:, :, terms:]
    residual = found.columns[:, terms:].copy()
    variance = found.variance.copy()
    for term in range(terms):
        along = np.einsum("ij,ij->i", unmapped, turn[group, :, term])
        residual += along[:, None] * shift[group, term]
        variance += np.square(along)
    return residual, variance


def against_mean(found: KrigingResiduals, mean: TrendEstimate) -> tuple[Floats, Floats, Floats]:
    """The residuals, variances and each slice's chi-squared of one group that had no part in `mean`."""
    root = mean.root()
    terms = len(mean.coefficients)
    variance = found.variance + np.square(found.columns[:, :terms] @ root).sum(axis=1)
    whitened = found.whitened[:, :terms] @ root
    values = found.whitened[:, terms:]
    shift = np.linalg.solve(np.eye(terms) + whitened.T @ whitened, whitened.T @ values)
    squares = np.square(values - whitened @ shift).sum(axis=0) + np.square(shift).sum(axis=0)
    return found.columns[:, terms:], variance, squares


def numbered_groups(groups: Ints | None, count: int) -> Ints:
    """Labels counted from zero. With no groups, each of `count` rows has its own."""
    return np.arange(count) if groups is None else np.unique(groups, return_inverse=True)[1]


def chi_squared(whitened: Floats, terms: int) -> tuple[Floats, int]:
    """Each slice's sum of squares about the trend, and its degrees of freedom."""
    found = about_mean(whitened, np.zeros(len(whitened)), terms)
    return np.square(found.z).sum(axis=0), found.freedom
