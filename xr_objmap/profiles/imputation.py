"""Short profiles continued from the levels that they have.

Levels that the same casts reach form a band. From the fullest band to the emptiest, each is regressed on
those before it, over the casts that have it. What the regression leaves is the band's innovation: new
information, which only those casts carry. For casts that are cut from below this factors the likelihood
exactly, so nothing is iterated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Bools, Floats, Ints, group_columns, spaced
from ..numerics.eof import EOFs

#: The most levels that a band is regressed on, and the fewest casts from which slopes are taken.
_PREDICTORS = 60
_FEWEST = 5
_RIDGES = np.append(np.inf, np.logspace(0, -10, 11))
_PARTS = 4


@dataclass(frozen=True)
class Band:
    casts: Bools  #: those that have it
    innovations: Floats  #: (cast, part), of about unit variance, and NaN for the other casts
    loadings: Floats  #: (part, level): how an innovation shows in this band and in the later ones


@dataclass(frozen=True)
class Imputation:
    profiles: Floats  #: (cast, level), with no gap
    missing: Bools
    bands: tuple[Band, ...]  #: those that some casts lack

    @classmethod
    def by_mean(cls, profiles: Floats) -> "Imputation":
        missing = np.isnan(profiles)
        return cls(np.where(missing, np.nanmean(profiles, axis=0), profiles), missing, ())

    @classmethod
    def by_regression(cls, profiles: Floats, weights: Floats, along: Floats) -> "Imputation":
        """Every level must have two casts or more. `along` orders the casts across their region."""
        missing = np.isnan(profiles)
        filled = profiles.copy()
        known: Ints = np.empty(0, dtype=int)
        bands: list[Band] = []
        for levels in sorted(group_columns(missing), key=lambda levels: missing[:, levels[0]].sum()):
            casts = ~missing[:, levels[0]]
            if not casts.all():
                sources = _sources(known, levels)
                given = filled[:, sources]
                wanted = profiles[np.ix_(casts, levels)]
                slopes, residuals, withheld = _regress(given[casts], wanted, along[casts])
                guess = wanted.mean(axis=0) + (given[~casts] - given[casts].mean(axis=0)) @ slopes
                filled[np.ix_(~casts, levels)] = guess
                for earlier in bands:
                    earlier.loadings[:, levels] = earlier.loadings[:, sources] @ slopes
                bands.append(_band(casts, levels, residuals, withheld, weights))
            known = np.union1d(known, levels)
        return cls(filled, missing, tuple(band for band in bands if len(band.loadings)))

    def informed(self, innovations: Floats) -> "Imputation":
        """With estimates, (cast, part) over all the bands, of the innovations that casts lack."""
        lacking = np.isnan(np.hstack([band.innovations for band in self.bands]))
        change = (np.nan_to_num(innovations) * lacking) @ np.vstack([band.loadings for band in self.bands])
        return Imputation(self.profiles + change * self.missing, self.missing, self.bands)

    @property
    def shortfall(self) -> Floats:
        """The variance of each level that the completed profiles lack, as their gaps hold expected values."""
        each = ((1 - band.casts.mean()) * np.square(band.loadings).sum(axis=0) for band in self.bands)
        return sum(each, np.zeros(self.profiles.shape[1]))

    def unseen(self, most: int, shapes: int) -> tuple[Bools, Floats]:
        """The bands merged into `most` or fewer: the casts with each, and (band, shape, level) loadings."""
        variances = np.array([np.square(band.loadings).sum(axis=0) for band in self.bands])
        shares = (variances / variances.sum(axis=0).clip(min=1e-300)).sum(axis=1)
        middles = (np.cumsum(shares) - shares / 2) / shares.sum()
        labels = np.arange(len(shares)) if len(shares) <= most else (middles * most).astype(int)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        casts = [self.bands[group[shares[group].argmax()]].casts for group in groups]
        loadings = [np.vstack([self.bands[index].loadings for index in group]) for group in groups]
        return np.array(casts), np.array([_leading(one, shapes) for one in loadings])


def _leading(loadings: Floats, count: int) -> Floats:
    """So many vertical shapes with nearly the correlations of the loadings, and exactly their variances."""
    std = np.linalg.norm(loadings, axis=0)
    _, sizes, shapes = np.linalg.svd(loadings / np.where(std > 0, std, 1.0), full_matrices=False)
    kept = (sizes[:, None] * shapes)[:count]
    kept *= np.sign(kept.sum(axis=1, keepdims=True) + 1e-300)
    kept *= std / np.linalg.norm(kept, axis=0).clip(min=1e-300)
    return np.pad(kept, ((0, count - len(kept)), (0, 0)))


def _sources(known: Ints, levels: Ints) -> Ints:
    """The known level nearest to a band, and then a spread of the others."""
    if not len(known):
        return known
    nearest = known[np.abs(known[:, None] - levels).mean(axis=1).argmin()]
    return np.append(nearest, spaced(known[known != nearest], _PREDICTORS))


def _regress(given: Floats, wanted: Floats, along: Floats) -> tuple[Floats, Floats, Floats]:
    """The slopes, the residuals, and each cast's residuals when its part of the region is left out.

    The slope on the first source is free, which keeps a profile continuous. The others have the ridge that
    does best on the parts left out. Single casts would be too easy a test, as neighbours repeat each other.
    """
    count = len(given)
    parts = np.array_split(np.argsort(along, kind="stable"), _PARTS)
    given = given - given.mean(axis=0)
    wanted = wanted - wanted.mean(axis=0)
    best = np.zeros((given.shape[1], wanted.shape[1])), wanted, wanted * np.sqrt(count / (count - 1))
    if count < _FEWEST or not given[:, :1].any():
        return best
    free = np.column_stack([np.full(count, count**-0.5), given[:, 0] / np.linalg.norm(given[:, 0])])
    least = np.square(_withheld(free[:, :1], wanted, parts)).sum()
    first = given[:, 0] / (given[:, 0] @ given[:, 0])
    rest = EOFs.of(given - np.outer(given[:, 0], first @ given), count - 2)
    rest = rest.leading(int(np.count_nonzero(rest.variances > 1e-20 * np.square(given).sum())))
    sizes = np.square(rest.scores).sum(axis=0)
    for ridge in _RIDGES * (sizes[0] if len(sizes) else 1.0):
        slopes = rest.vectors.T @ ((rest.scores / (sizes + ridge)).T @ wanted)
        slopes[0] += first @ (wanted - given @ slopes)
        residuals = wanted - given @ slopes
        withheld = _withheld(np.hstack([free, rest.scores / np.sqrt(sizes + ridge)]), residuals, parts)
        misfit = np.square(withheld).sum()
        if misfit < (1 - 0.5 / count) * least:
            best = (slopes, residuals, withheld)
            least = misfit
    return best


def _withheld(root: Floats, residuals: Floats, parts: Sequence[Ints]) -> Floats:
    """``(I - H)^-1 r`` within each part, where the hat matrix `H` is ``root @ root.T``."""
    result = residuals.copy()
    for part in parts:
        own = root[part]
        others = (1 + 1e-13) * np.eye(own.shape[1]) - own.T @ own
        result[part] += own @ np.linalg.solve(others, own.T @ residuals[part])
    return result


def _band(casts: Bools, levels: Ints, residuals: Floats, withheld: Floats, weights: Floats) -> Band:
    """A band's innovations, in the modes of the withheld residuals, whose size is the honest one."""
    modes = EOFs.of(withheld, len(withheld), weights[levels])
    modes = modes.leading(min(modes.holding(0.999), modes.rank))
    sizes = np.sqrt(modes.variances)
    innovations = np.full((len(casts), len(sizes)), np.nan)
    loadings = np.zeros((len(sizes), len(weights)))
    innovations[casts] = (residuals * weights[levels]) @ modes.vectors.T / sizes
    loadings[:, levels] = sizes[:, None] * modes.vectors
    return Band(casts, innovations, loadings)
