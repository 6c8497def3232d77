"""The trend of a long record from a random part of it, and tests of whether that is close enough.

Generalised least squares on ``n`` observations drawn from all over differs from that on all of them by
about ``sqrt(variance / n)``, however long the record is. But the fewer the observations, the more it
weighs crowded regions against empty ones, and the middle of a region against its edge. That matters if
the values there differ, so it is measured twice: on the means of cells, and by thinning the draw again.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..kernels.functionals import Functionals
from ..numerics.arrays import Floats, Ints
from ..solvers.choice import GaussianProcess
from ..solvers.kriging import TrendEstimate
from ..solvers.source import Observations, Table
from ..solvers.tiled.solver import TiledSolver

#: The parts of the tolerance that the draw's standard error is meant to take, and that all effects may.
_AIM = 0.12
_ALLOWED = 0.8
#: The most observations that are drawn, and the cells of each size on which the draw is tested.
_MOST = 1_000_000
_CELLS = 100_000
#: `Kernel.reach` at this tolerance spans about one correlated volume. Cells are these parts of it wide.
_CELL_TOLERANCE = 0.2
_WIDTHS = (1.0, 0.25)
#: The parts into which the draw is dealt, to see how the trend changes with the density.
_PARTS = 4
#: Each measure of the bias misses a part. In trials on crowds and gradients it reached twice their sum.
_UNSEEN = 2.0


@dataclass(frozen=True)
class Cells:
    """Sums over the observations in those cells whose hash, from 0 to 1, is under `share`."""

    sums: pd.DataFrame  #: by hash: of one, the chance of being drawn, the precision, the value and each term
    share: float

    @classmethod
    def of(cls, hashes: Floats, numbers: Floats, most: int) -> "Cells":
        distinct = np.unique(hashes)
        share = float(distinct[most]) if len(distinct) > most else 1.0
        kept = hashes < share
        return cls(pd.DataFrame(numbers[kept], hashes[kept]).groupby(level=0).sum(), share)

    @classmethod
    def join(cls, parts: list["Cells"]) -> "Cells":
        share = min(part.share for part in parts)
        return cls(pd.concat([p.sums[p.sums.index < share] for p in parts]).groupby(level=0).sum(), share)

    def doubts(self, variance: float) -> tuple[float, float]:
        """The largest bias and standard error of the draw's trend, for values of this `variance`."""
        sums = self.sums.to_numpy()
        count, drawn, precision, value = sums[:, :4].T
        terms = sums[:, 4:] / count[:, None]
        # The weight of a cell is one over the variance of its mean, signal and noise.
        whole = _estimator(terms, 1 / (1 + 1 / precision))
        part = _estimator(terms, drawn / (count / precision + 1 + drawn * (1 - 1 / count)))
        bias = np.abs(terms @ ((whole - part) @ (value / count))).max()
        scatter = self.share * variance * (part * (1 / drawn - 1 / count)) @ part.T
        return float(bias), float(np.sqrt(np.sum(terms @ scatter * terms, axis=1).max().clip(min=0.0)))


def _estimator(terms: Floats, weights: Floats) -> Floats:
    """The matrix that gives the coefficients of weighted least squares."""
    weighted = terms.T * weights
    return np.linalg.pinv(weighted @ terms) @ weighted


@dataclass(frozen=True)
class Draw:
    """What is kept of one span."""

    observations: Observations
    cells: list[Cells]  #: for each of the widths


@dataclass(frozen=True)
class Thinning:
    process: GaussianProcess
    chance: float  #: the least that any observation has of being drawn
    variance: float  #: of an observation about the trend, over the signal variance
    std: float  #: of the signal
    cells: int  #: the most of each size that a span reports

    @classmethod
    def of(cls, process: GaussianProcess, sample: Table, count: float, spans: int) -> "Thinning | None":
        """For a record of about `count` observations. None if it would save little."""
        (series,) = sample.series()
        terms = process.trend(series.at)
        residuals = series.values - terms @ np.linalg.lstsq(terms, series.values, rcond=None)[0]
        signal = float(sample.noise.signal.flat[0])
        variance = max(1.0 + float(np.median(series.noise)), float(np.mean(residuals**2)) / signal)
        needed = process.trend.size * variance / (_AIM * process.tolerance) ** 2
        if needed > min(count / 3, _MOST):
            return None
        return cls(process, needed / count, variance, np.sqrt(signal), max(_CELLS // spans, 64))

    def draw(self, span: int, observations: Observations, places: Floats) -> Draw:
        volumes = places / self.process.kernel.reach(_CELL_TOLERANCE)
        hashes = [_cell_hashes(volumes / width, observations.at.channel) for width in _WIDTHS]
        _, cell, counts = np.unique(hashes[0], return_inverse=True, return_counts=True)
        # Where cells are few, each weighs much, so those with few observations keep them.
        least = np.floor(self.chance * len(cell) / len(counts))
        chance = np.clip(least / counts[cell], self.chance, 1.0)
        drawn = np.flatnonzero(np.random.default_rng([span, 1]).random(len(cell)) < chance)
        terms = self.process.trend(observations.at)
        values = observations.values / self.std
        numbers = np.column_stack([np.ones(len(cell)), chance, 1 / observations.noise, values, terms])
        cells = [Cells.of(own, numbers, self.cells) for own in hashes]
        return Draw(Observations.take(observations, drawn), cells)

    def trend(self, draws: list[Draw]) -> TrendEstimate | None:
        """That of the drawn observations, or None if it may be beyond the tolerance from that of all."""
        sizes = zip(*(draw.cells for draw in draws), strict=True)
        bias, error = np.max([Cells.join(list(cells)).doubts(self.variance) for cells in sizes], axis=0)
        spare = _ALLOWED * self.process.tolerance - 2 * error
        if _UNSEEN * bias > spare:
            return None
        drawn = _joined([draw.observations for draw in draws])
        found = self._solve(drawn)
        hands = np.random.default_rng(0).integers(_PARTS, size=len(drawn))
        thinner = [self._solve(drawn.take(np.flatnonzero(hands == hand))) for hand in range(_PARTS)]
        change = found.coefficients - np.mean([part.coefficients for part in thinner], axis=0)
        step = np.abs(self.process.trend(drawn.at) @ change).max() / self.std
        # The trend may change as much again with each such step to the density of the whole record.
        steps = np.log(1 / self.chance) / np.log(_PARTS)
        return found if _UNSEEN * (bias + step * steps) <= spare else None

    def _solve(self, observations: Observations) -> TrendEstimate:
        """In tiles, as the whole record would be, which also takes the least memory."""
        process = self.process
        solver = TiledSolver(process.tolerance)
        return solver.condition(process.kernel, process.trend, Table.of(observations)).trend()


def _cell_hashes(places: Floats, channel: Ints) -> Floats:
    """A number from 0 to 1 for each cell of unit width and each channel."""
    keys = pd.DataFrame(np.column_stack([np.floor(places).astype(np.int64), channel]))
    return pd.util.hash_pandas_object(keys, index=False).to_numpy() / 2.0**64  # type: ignore[no-any-return]


def _joined(parts: list[Observations]) -> Observations:
    at = Functionals.join([part.at for part in parts])
    values = np.vstack([part.values for part in parts])
    return Observations(at, values, np.concatenate([part.noise for part in parts]))
