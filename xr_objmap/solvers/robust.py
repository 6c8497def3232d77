"""Robust statistics over any solver: finding gross errors, and the most likely map under heavy-tailed noise.

Both repeat leave-one-out passes. Each takes one slice, with its values in units of the signal's standard
deviation.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..kernels.basis import Basis
from ..numerics.arrays import Bools, Floats, Ints
from .choice import GaussianProcess
from .source import Observations, Table

#: The most suspects that each is compared with, and the neighbours that one gross error can drag along.
_RIVALS = 32
_NEIGHBOURS = 24
_PASSES = 10


def outliers_from_trend(terms: Floats, values: Floats, threshold: float) -> Bools:
    """The values that lie more than `threshold` spreads from a mean with these terms.

    The spread comes from the ninth decile of the misfits, which suits skewed and two-peaked data better
    than their median does.

    >>> outliers_from_trend(np.ones((21, 1)), np.append(np.arange(20.0), 200), 4).nonzero()
    (array([20]),)
    """
    misfit: Floats = values - np.median(values) if terms.size else values
    for _ in range(3):
        spread = np.quantile(np.abs(misfit), 0.9, method="lower") / 1.645
        far: Bools = (np.abs(misfit) > threshold * spread) & (spread > 0)
        misfit = values - terms @ np.linalg.lstsq(terms[~far], values[~far], rcond=1e-9)[0]
    return far


@dataclass(frozen=True)
class HeavyTails:
    """Laplace noise with a given variance or, if there are `dof`, Student's with a given squared scale."""

    dof: float | None

    def variance(self, error: Floats, size: Floats, floor: float) -> Floats:
        """The variance of the normal noise whose log density has the same slope at this error.

        Under Laplace noise it vanishes with the error, so that is taken as at least `floor` of its scale.
        """
        if self.dof is not None:
            return (self.dof * size + error**2) / (self.dof + 1)
        scale = np.sqrt(size / 2)
        return scale * np.maximum(np.abs(error), floor * scale)

    def uncertainty(self, error: Floats, size: Floats) -> Floats:
        """The same, but no less than Laplace's variance, or the inverse of Student's Fisher information."""
        if self.dof is None:
            return self.variance(error, size, 2.0)
        return np.maximum(self.variance(error, size, 0.0), size * (self.dof + 3) / (self.dof + 1))


def find_outliers(
    process: GaussianProcess, observed: Observations, threshold: float, start: Bools, casts: Ints | None
) -> Bools:
    """The observations that lie more than `threshold` errors from the map of the others that do not.

    A gross error makes its neighbours look wrong too, so a pass condemns only the worst of each
    neighbourhood, and pardons whatever agrees with the rest after all. Those of `start` begin as
    condemned. Errors that share a label in `casts` could vouch for one another, so they are first left
    out together.
    """
    flagged = start
    places = process.kernel.search_coordinates(observed.at.position)
    if not process.condition(Table.of(observed)).exact:
        # Any neighbours give a residual with the right error, and a few more would hardly shrink it.
        process = replace(process, tolerance=min(10 * process.tolerance, 0.5))
        mean = process.condition(Table.of(observed.take(np.flatnonzero(~start)))).trend()
        observed = replace(observed, values=observed.values - process.trend(observed.at) @ mean.coefficients)
        process = replace(process, trend=Basis(process.kernel.space))
    for labels in (None,) if casts is None else (casts, None):
        before = flagged
        stale = np.ones(len(observed), dtype=bool)
        size = np.zeros(len(observed))
        for _ in range(_PASSES):
            fresh = np.abs(_standardised(process, observed, flagged, labels, stale))
            size = np.where(np.isnan(fresh), size, fresh)
            suspect = ~flagged & (size > threshold)
            found = flagged & (size > threshold) | _worst(places, size, suspect, labels)
            # Two that disagree with each other alone may take turns for ever.
            done = np.array_equal(found, flagged) or np.array_equal(found, before)
            before = flagged
            flagged = found
            if done:
                break
            stale = suspect | _around(places, flagged != before)
    return flagged


def _standardised(
    process: GaussianProcess, observed: Observations, flagged: Bools, labels: Ints | None, wanted: Bools
) -> Floats:
    """Each residual from the map of the other unflagged observations, over its error."""
    # With this much noise an observation counts for nothing, and few digits are lost in taking it off again.
    extra = flagged * 1e6 * np.maximum(np.abs(observed.values[:, 0]), 1.0)
    data = Table.of(replace(observed, noise=observed.noise + extra))
    found = process.condition(data, "leave_out").leave_out(labels, wanted=wanted, test=False)
    variance = np.maximum(found.variance - extra, observed.noise + 1e-14 * extra)
    return found.values[:, 0] / np.sqrt(variance)  # type: ignore[no-any-return]


def _around(places: Floats, changed: Bools) -> Bools:
    """Some observations and their neighbours."""
    near = changed.copy()
    near[cKDTree(places).query(places[changed], k=min(2 * _NEIGHBOURS, len(places)))[1]] = True
    return near


def _worst(places: Floats, size: Floats, suspect: Bools, labels: Ints | None) -> Bools:
    """The suspects that no worse one nearby could account for."""
    rows = np.flatnonzero(suspect)
    if len(rows) < 2:
        return suspect
    own = (np.arange(len(size)) if labels is None else labels)[rows]
    sites = places if labels is None else places[np.unique(labels, return_index=True)[1]]
    radius = cKDTree(sites).query(places[rows], k=[min(_NEIGHBOURS, len(sites))])[0]
    distance, rivals = cKDTree(places[rows]).query(places[rows], k=min(_RIVALS, len(rows)))
    worse = (size[rows][rivals] > size[rows, None]) & (own[rivals] != own[:, None])
    result = suspect.copy()
    result[rows[(worse & (distance <= radius)).any(axis=1)]] = False
    return result


def reweigh(
    process: GaussianProcess, observed: Observations, heavy: Floats, tails: HeavyTails, start: Bools
) -> Observations:
    """Observations with normal noise whose map is the most likely one under heavy tails.

    `heavy` is the part of each noise variance that has them. The search is by iteratively reweighted least
    squares, from a map that ignores the rows of `start`.
    """
    values = observed.values[:, 0]
    normal = observed.noise - heavy
    whole = process.condition(Table.of(observed)).exact
    enough = max(process.tolerance / (500 if whole else 2), 1e-9)
    variance = heavy + start * np.square(values.max() - values.min())
    fitted = np.full(len(values), np.inf)
    aim = variance
    speed = 0
    for _ in range(1000 if whole else 25):
        noise = normal + variance
        found = process.condition(Table.of(replace(observed, noise=noise)), "leave_out").leave_out(test=False)
        # Where only one observation sees a term of the mean, the map passes through it.
        weights = np.nan_to_num(found.values[:, 0] / found.variance)
        last = fitted
        fitted = values - noise * weights
        error = variance * weights
        spread = np.fmax(found.variance - noise, 1e-12)
        before = aim
        aim = tails.variance(error, heavy, floor=enough)
        variance, speed = _hastened(variance, aim, before, speed)
        usual = 1 / (1 / spread + 1 / np.maximum(observed.noise, 1e-12))
        change = np.abs(fitted - last) / np.sqrt(np.maximum(usual, observed.noise / len(values)))
        if max(np.sqrt(np.mean(np.square(change))), change.max() / (5 if whole else 25)) < enough:
            break
    # The weights fix the map. Any noise gives the same one, if the values are moved to match.
    noise = normal + tails.uncertainty(error, heavy)
    return Observations(observed.at, (fitted + noise * weights)[:, None], noise)


def _hastened(tried: Floats, aim: Floats, before: Floats, speed: int) -> tuple[Floats, int]:
    """The next variances to try: Nesterov's momentum in their logarithms, dropped when it overshoots."""
    step = np.log((aim + 1e-300) / (tried + 1e-300))
    drift = np.log((aim + 1e-300) / (before + 1e-300))
    speed = speed + 1 if step @ drift > 0 else 0
    return aim * np.exp((max(speed - 1, 0) / (speed + 2) * drift).clip(-0.5, 0.5)), speed
