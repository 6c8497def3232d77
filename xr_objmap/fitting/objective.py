"""The deviance of a model, given the evidence."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ..model.covariance import Covariance, parts
from ..model.frame import number, white_noise
from ..numerics.arrays import Floats
from ..numerics.kernel import Kernel
from ..numerics.likelihood import Design, about_mean, innovations
from ..numerics.scoring import Score
from ..tiles.table import Series
from .evidence import Evidence, residuals
from .unknowns import Unknowns


@dataclass(frozen=True)
class Objective:
    evidence: Evidence
    designs: list[Design]
    scales: list[float]  #: of each design's signal variance, where the likelihood does not find its own
    pool: Executor

    @classmethod
    def of(
        cls, evidence: Evidence, unknowns: Unknowns, x: Floats, blocks: int, pool: Executor
    ) -> "Objective":
        """Arrange the evidence in about this many blocks, which are compact under the model at `x`."""
        model, series = unknowns.at(x), evidence.series
        scales = [1.0] * len(series)
        if not unknowns.profiled and signal_is_free(unknowns) and evidence.table.counts.size > 1:
            singles = [
                Series(s.slices[[i]], s.points, s.values[:, [i]], s.errors)
                for s in series
                for i in range(len(s.slices))
            ]
            series = singles[:: len(singles) // 32 + 1]
            scales = [
                float(np.square(residuals(evidence.basis, one)).mean()) / evidence.variance for one in series
            ]
        kernel, total = evidence.frame.kernel(model), sum(len(one.points) for one in series)
        designs = [design(evidence, kernel, one, max(blocks * len(one.points) // total, 3)) for one in series]
        return cls(evidence, designs, scales, pool)

    def __call__(self, unknowns: Unknowns, points: list[Floats]) -> Iterator[Score]:
        return self.pool.map(lambda x: self.score(unknowns.at(x), unknowns), points)

    def score(self, model: Covariance, unknowns: Unknowns) -> Score:
        kernel = self.evidence.frame.kernel(model)
        deviance, z, log_std = 0.0, [], []
        for one, scale in zip(self.designs, self.scales, strict=True):
            signal = kernel.variance * scale
            noise = slice_noise(model, unknowns.scaled, kernel.variance, scale) + one.errors / signal
            found = innovations(kernel.normalised(), one, noise)
            variances = found.variances if unknowns.profiled else np.full(found.z.shape[1], signal)
            deviance += found.deviance(variances)
            z.append((found.z / np.sqrt(variances)).ravel())
            log_std.append((found.log_std[:, None] + np.log(variances) / 2).ravel())
        return Score(deviance, np.concatenate(z), np.concatenate(log_std))

    def white_deviance(self) -> float:
        """That of noise alone."""
        total = 0.0
        for one in self.designs:
            rows = np.concatenate([rows[given:] for rows, given in one.blocks])
            found = about_mean(one.columns[rows], np.zeros(len(rows)), one.terms)
            total += found.deviance(found.variances)
        return total


def design(evidence: Evidence, kernel: Kernel, series: Series, blocks: int) -> Design:
    points = series.points
    return Design.of(
        kernel.places(points), points, evidence.basis(points), series.values, series.errors, blocks
    )


def signal_is_free(unknowns: Unknowns) -> bool:
    """Whether the variance of every term of the signal is fitted."""
    first = np.cumsum([0] + [len(term.factors) for term in unknowns.model.terms])
    spans = zip(unknowns.model.terms, first, first[1:], strict=False)
    return all(term.is_noise or unknowns.scaled & set(range(a, b)) for term, a, b in spans)


def fitted_noise(model: Covariance, scaled: frozenset[int]) -> float:
    """The variance of the noise that was fitted, and so grows with the variance of a slice."""
    return sum(number(p, "variance") for i, p in enumerate(parts(model)) if p.is_noise and i in scaled)


def slice_noise(model: Covariance, scaled: frozenset[int], signal: float, scale: float) -> float:
    """The uniform noise over the signal, in a slice with `scale` times the model's variance."""
    ratio, variance = white_noise(model, signal)
    return ratio + (variance - fitted_noise(model, scaled)) / signal * (1 / scale - 1)
