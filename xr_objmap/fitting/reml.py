"""The restricted (REML) likelihood of a model: exact for few observations, and by a Vecchia factor for many.

Its deviance is ``log|C| + log|F' C^-1 F| + (d - F b)' C^-1 (d - F b)``, with ``b`` the generalised
least-squares trend (Patterson and Thompson 1971).
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..model.covariance import Covariance
from ..model.frame import Frame
from ..model.numeric import channel_nuggets, kernel_of
from ..numerics.arrays import Floats, Ints, shuffled, smallest
from ..numerics.neighbours import box_distance, canonical_order
from ..solvers.kriging import Innovations, about_mean
from ..solvers.source import Series
from ..solvers.vecchia import Conditional, VecchiaFactor, coarse_to_fine
from .data import FittingData, trend_residuals
from .fisher_scoring import Score
from .gradient import Map, Residuals, Variations, deviance_slopes, factorise
from .parameters import FreeParameters, term_spans

#: With no more observations than this the likelihood is exact.
EXACT = 600
BLOCK = 128
#: Beyond so many blocks, it is as quick to cut up all the observations as to search them for each block.
_FEW_BLOCKS = 64
#: From so many observations on, a gradient that is not quite exact serves.
_SAMPLED = 4000
#: The step in a parameter over which the covariance is differenced.
_DELTA = 1e-5


@dataclass(frozen=True)
class LikelihoodBlocks:
    """The observations of a series that a likelihood uses, and its blocks."""

    series: Series
    columns: Floats  #: the terms of the mean, and then the values of one or more slices
    terms: int
    blocks: tuple[Conditional, ...]

    @classmethod
    def of(
        cls, basis: Basis, kernel: Kernel, series: Series, most: int, size: int = BLOCK
    ) -> "LikelihoodBlocks":
        """At most about `most` blocks of a `size`, which are compact under a kernel."""
        places = kernel.search_coordinates(series.at.position)
        order = canonical_order(places, *series.values.T[:2])[shuffled(len(places))]
        first = EXACT if len(places) <= min(EXACT, most * size) else 2 * size
        places = places.take(order, axis=0)
        if most <= _FEW_BLOCKS and len(places) > 4 * most * size:
            blocks = _scattered_blocks(places, size, most)
        else:
            blocks = coarse_to_fine(places, first, size, size, most)
        used = np.unique(np.concatenate([block.joint for block in blocks]))
        renumbered = tuple(Conditional(*map(used.searchsorted, block)) for block in blocks)
        own = series.take(order[used])
        return cls(own, np.hstack([basis(own.at), own.values]), basis.size, renumbered)

    @property
    def rows(self) -> Ints:
        """The observation to which each innovation belongs."""
        return np.concatenate([block.rows for block in self.blocks])


def _scattered_blocks(places: Floats, size: int, most: int) -> list[Conditional]:
    """A few blocks like those of `coarse_to_fine`, round random points, without cutting up all the rest."""
    ends = [len(places)]
    while ends[0] > 2 * size:
        ends.insert(0, max(ends[0] // 4, size))
    columns = np.ascontiguousarray(places.T)
    blocks = [Conditional(np.arange(0), np.arange(ends[0]))]
    for level, (start, stop) in enumerate(pairwise(ends), start=1):
        left = len(ends) - level
        count = max((most - len(blocks)) // (left + (left > 1)), 1)
        taken = np.zeros(stop - start, dtype=bool)
        for _ in range(min(count, max(len(taken) // size, 1))):
            centre = places[start + taken.argmin()]
            distance = box_distance(columns[:, :stop], centre, centre)
            rows = smallest(np.where(taken, np.inf, distance[start:]), size)
            taken[rows] = True
            blocks.append(Conditional(smallest(distance[:start], size), np.sort(rows) + start))
    return blocks


def likelihood_innovations(kernel: Kernel, design: LikelihoodBlocks, noise: Floats) -> Innovations:
    """For a kernel with a variance of one, and the noise of each observation over that of the signal."""
    return about_mean(*_whiten(kernel, design, noise, map), design.terms)


def _whiten(kernel: Kernel, design: LikelihoodBlocks, noise: Floats, each: Map) -> tuple[Floats, Floats]:
    """`VecchiaFactor.whiten` of the design's columns."""
    upper = kernel.matrices(kernel.embed(design.series.at))

    def whiten(block: Conditional) -> tuple[Floats, Floats]:
        return VecchiaFactor(lambda rows: factorise(upper(rows), noise[rows]), [block]).whiten(design.columns)

    whitened, log_std = zip(*each(whiten, design.blocks), strict=True)
    return np.concatenate(whitened), np.concatenate(log_std)


def share_blocks(
    basis: Basis, kernel: Kernel, series: Sequence[Series], blocks: int, size: int = BLOCK
) -> list[LikelihoodBlocks]:
    """Some series, with about so many blocks among them."""
    total = sum(map(len, series))
    return [
        LikelihoodBlocks.of(basis, kernel, one, max(blocks * len(one) // total, 3), size) for one in series
    ]


@dataclass(frozen=True)
class Objective:
    data: FittingData
    designs: list[LikelihoodBlocks]
    scales: list[float]  #: of each design's signal variance, where the likelihood does not find its own
    pool: Executor
    rough: bool  #: whether a deviance within about one of the least is good enough
    #: A descent starts where a comparison or another descent ended.
    _recent: deque[tuple[FreeParameters, Floats, Score]] = field(default_factory=partial(deque, maxlen=8))

    @classmethod
    def of(
        cls,
        data: FittingData,
        parameters: FreeParameters,
        x: Floats,
        blocks: int,
        pool: Executor,
        size: int = BLOCK,
        rough: bool = False,
    ) -> "Objective":
        """Arrange the evidence in about this many blocks, which are compact under the model at `x`."""
        model = parameters.at(x)
        series = data.series
        scales = [1.0] * len(series)
        if not parameters.profiled and signal_is_free(parameters) and data.table.counts.size > 1:
            singles = [one.of_slices([i]) for one in series for i in range(len(one.slices))]
            series = singles[:: len(singles) // 32 + 1]
            scales = [
                float(np.square(trend_residuals(data.basis, one)).mean()) / data.variance for one in series
            ]
        designs = share_blocks(data.basis, kernel_of(data.frame, model), series, blocks, size)
        return cls(data, designs, scales, pool, rough)

    @property
    def size(self) -> int:
        """The observations of one slice of each design, in all."""
        return sum(len(block.rows) for design in self.designs for block in design.blocks)

    def __call__(self, parameters: FreeParameters, points: list[Floats]) -> Iterator[Score]:
        """The threads share out several points, or the blocks of one. The sums are the same either way."""
        if len(points) > 1:
            scores = list(self.pool.map(partial(self.score, parameters), points))
        else:
            known = [one for owner, x, one in self._recent if owner is parameters and (x == points[0]).all()]
            scores = known[:1] or [self.score(parameters, points[0], self.pool.map)]
        self._recent.extend((parameters, x, one) for x, one in zip(points, scores, strict=True))
        return iter(scores)

    def score(self, parameters: FreeParameters, x: Floats, each: Map = map) -> Score:
        model = parameters.at(x)
        excess = parameters.excess(x)
        kernel = kernel_of(self.data.frame, model)
        unit = kernel.normalised()
        over_designs, over_blocks = self._shared_out(each)

        def one(design: LikelihoodBlocks, scale: float) -> tuple[float, Floats, Floats]:
            noise = relative_noise(self.data.frame, model, parameters.scaled, design, kernel.variance, scale)
            whitened, log_std = _whiten(unit, design, noise, over_blocks)
            found = about_mean(whitened, log_std, design.terms)
            variances = found.variances
            if not parameters.profiled:
                variances = np.full(len(variances), kernel.variance * scale)
            return found.deviance(variances), whitened, variances

        deviances, whitened, variances = zip(*over_designs(one, self.designs, self.scales), strict=True)
        derivatives = partial(self._derivatives, parameters, x, whitened, variances)
        return Score(
            float(excess @ excess) + sum(deviances), derivatives, np.concatenate(variances) / kernel.variance
        )

    def _derivatives(
        self, parameters: FreeParameters, x: Floats, whitened: Sequence[Floats], variances: Sequence[Floats]
    ) -> tuple[Floats, Floats]:
        """The gradient and the information at `x`, given what `score` found there for each design."""
        frame = self.data.frame
        points = [x, *(x + _DELTA * np.eye(len(x)))]
        models = [parameters.at(point) for point in points]
        kernels = [kernel_of(frame, model) for model in models]
        signal = kernels[0].variance
        kernel, *moved = (one.times(1 / signal) for one in kernels)
        variations = Variations.of(kernel, moved)
        over_designs, over_blocks = self._shared_out(self.pool.map)

        def one(
            design: LikelihoodBlocks, scale: float, white: Floats, sizes: Floats
        ) -> tuple[Floats, Floats]:
            noises = np.array(
                [relative_noise(frame, m, parameters.scaled, design, signal, scale) for m in models]
            )
            noises[1:] -= noises[0]
            residuals = Residuals.of(design.series.at, design.columns, white, design.terms, sizes)
            sampled = len(sizes) == 1 and (self.rough or self.size >= _SAMPLED)
            return deviance_slopes(
                variations, noises, residuals, design.blocks, parameters.profiled, sampled, over_blocks
            )

        found = over_designs(one, self.designs, self.scales, whitened, variances)
        gradients, informations = zip(*found, strict=True)
        excess = parameters.excess(x)
        prior = np.array([parameters.excess(point) - excess for point in points[1:]])
        gradient = sum(gradients) + 2 * prior @ excess
        return gradient / _DELTA, (sum(informations) + 2 * prior @ prior.T) / _DELTA**2

    def _shared_out(self, each: Map) -> tuple[Map, Map]:
        """How to go over the designs, and over the blocks of each: only one of them may use the threads."""
        if len(self.designs) > max(len(design.blocks) for design in self.designs):
            return each, map
        return map, each

    def noise_deviance(self) -> float:
        """That of noise alone."""
        total = 0.0
        for one in self.designs:
            found = about_mean(one.columns[one.rows], np.zeros(len(one.rows)), one.terms)
            total += found.deviance(found.variances)
        return total


def signal_is_free(parameters: FreeParameters) -> bool:
    """Whether the variance of every term of the signal is fitted."""
    model = parameters.model
    spans = zip(model.terms, term_spans(model), strict=True)
    return all(term.is_noise or parameters.scaled.intersection(own) for term, own in spans)


def relative_noise(
    frame: Frame, model: Covariance, grows: frozenset[int], one: LikelihoodBlocks, signal: float, scale: float
) -> Floats:
    """Each observation's noise over the signal, in a slice with `scale` times the model's variance."""
    series = one.series
    growing, held = channel_nuggets(frame, model, grows)
    nugget = (growing + held / scale)[series.at.channel]
    return (series.shares * nugget + series.noise / scale) / signal
