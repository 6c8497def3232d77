"""The deviance of a model, given the evidence."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from ..model.covariance import Covariance
from ..model.frame import Frame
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
            singles = [one.take([i]) for one in series for i in range(len(one.slices))]
            series = singles[:: len(singles) // 32 + 1]
            scales = [
                float(np.square(residuals(evidence.basis, one)).mean()) / evidence.variance for one in series
            ]
        kernel, total = evidence.frame.kernel(model), sum(len(one.points) for one in series)
        designs = [design(evidence, kernel, one, max(blocks * len(one.points) // total, 3)) for one in series]
        return cls(evidence, designs, scales, pool)

    def __call__(self, unknowns: Unknowns, points: list[Floats]) -> Iterator[Score]:
        return self.pool.map(lambda x: self.score(unknowns, x), points)

    def score(self, unknowns: Unknowns, x: Floats) -> Score:
        model, excess = unknowns.at(x), unknowns.excess(x)
        kernel = self.evidence.frame.kernel(model)
        deviance, z, log_std = float(excess @ excess), [excess], [0 * excess]
        for one, scale in zip(self.designs, self.scales, strict=True):
            signal = kernel.variance * scale
            noise = relative_noise(self.evidence.frame, model, unknowns.scaled, one, kernel.variance, scale)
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
            found = about_mean(one.columns[one.rows], np.zeros(len(one.rows)), one.terms)
            total += found.deviance(found.variances)
        return total


def design(evidence: Evidence, kernel: Kernel, series: Series, blocks: int) -> Design:
    points = series.points
    noise = np.column_stack(np.broadcast_arrays(series.errors, series.shares))
    return Design.of(kernel.places(points), points, evidence.basis(points), series.values, noise, blocks)


def signal_is_free(unknowns: Unknowns) -> bool:
    """Whether the variance of every term of the signal is fitted."""
    first = np.cumsum([0] + [len(term.factors) for term in unknowns.model.terms])
    spans = zip(unknowns.model.terms, first, first[1:], strict=False)
    return all(term.is_noise or unknowns.scaled & set(range(a, b)) for term, a, b in spans)


def relative_noise(
    frame: Frame, model: Covariance, grows: frozenset[int], one: Design, signal: float, scale: float
) -> Floats:
    """Each observation's white noise over the signal, in a slice with `scale` times the model's variance."""
    growing, held = frame.noise(model, one.points, grows)
    errors, shares = one.noise.T
    return (shares * (growing + held / scale) + errors / scale) / signal  # type: ignore[no-any-return]
