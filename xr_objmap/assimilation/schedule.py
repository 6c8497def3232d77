"""When a run steps, analyses and reports."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..numerics import limits
from ..numerics.arrays import Floats, Ints
from ..numerics.grid import Sparse
from .evolution import Evolution, Step


@dataclass(frozen=True, eq=False)
class ObservationBatch:
    """Observations of the state at one time, with independent noise."""

    operator: Sparse
    values: Floats
    noise: Floats
    points: Floats
    rows: Ints  #: their places among all the observations

    def innovations(self, mean: Floats) -> Floats:
        """The values less the forecast, for each column of the mean."""
        result: Floats = -(self.operator @ mean)
        result[:, -1] += self.values
        return result


@dataclass(frozen=True)
class Stop:
    time: float
    batches: tuple[ObservationBatch, ...]
    reported: bool


@dataclass(frozen=True, eq=False)
class Run:
    evolution: Evolution
    nodes: tuple[Stop, ...]

    @property
    def batches(self) -> Iterator[ObservationBatch]:
        return (batch for node in self.nodes for batch in node.batches)

    @property
    def count(self) -> int:
        return sum(len(batch.rows) for batch in self.batches)

    @property
    def reports(self) -> int:
        return sum(node.reported for node in self.nodes)

    def without_data(self) -> "Run":
        return Run(self.evolution, tuple(replace(node, batches=()) for node in self.nodes))

    def step(self, index: int) -> Step:
        """The step that leads to a node."""
        return self.evolution.step(self.nodes[index - 1].time, self.nodes[index].time)

    def advance(self, mean: Floats, step: Step, index: int) -> Floats:
        return self.evolution.advance(mean, step, self.nodes[index - 1].time)

    def spans(self, reports: int) -> list[range]:
        """The nodes, in stretches that each end with the last of so many reports."""
        ends = [index + 1 for index, node in enumerate(self.nodes) if node.reported]
        return [range(a, b) for a, b in pairwise(sorted({0, *ends[reports - 1 :: reports], ends[-1]}))]


def snapped(times: Floats, marks: Floats) -> Floats:
    """The times, with those that differ from one of the ascending `marks` only by rounding moved onto it."""
    nearest = marks[np.interp(times, marks, np.arange(len(marks))).round().astype(np.intp)]
    slack = 1e-6 * (np.diff(marks).min() if len(marks) > 1 else 1e-3)
    return np.where(np.abs(times - nearest) <= slack, nearest, times)


def analysis_times(evolution: Evolution, marks: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The times of a run through the `marks`, and the one at which each observation is analysed.

    `times` are ascending, `snapped` and within the marks. Each interval between marks is laid out on its
    own, and keeps its observations, so a run that is cut at a mark takes the same steps as a whole one.
    """
    nodes = [marks[:1]]
    analysed = times.copy()
    taken = 0.0
    for start, end in pairwise(marks):
        inside = slice(np.searchsorted(times, start, "right"), np.searchsorted(times, end, "left"))
        longest = evolution.physics.longest(start, end)
        taken += (end - start) / longest
        limits.TIME_STEPS.check(taken, "The run")
        if evolution.physics.motion.discrete:
            steps = _divided(start, end, round((end - start) / longest))
            analysed[inside] = steps[np.searchsorted(steps, times[inside] - 1e-6 * longest)]
            nodes.append(steps)
        else:
            analysed[inside] = _gathered(evolution, times[inside], start, end, longest)
            stops = np.unique(np.r_[start, analysed[inside], end])
            nodes += [_divided(a, b, _count(b - a, longest)) for a, b in pairwise(stops)]
    return np.concatenate(nodes), analysed


def _count(span: float, longest: float) -> int:
    return max(1, int(np.ceil(span / longest - 1e-6)))


def _divided(start: float, end: float, count: int) -> Floats:
    return np.linspace(start, end, count + 1)[1:]


def _gathered(evolution: Evolution, times: Floats, start: float, end: float, longest: float) -> Floats:
    """The times as they are if a stop at each is affordable, or else the middles of short windows."""
    errors = evolution.errors
    span = end - start
    rates = [8 * evolution.physics.decay]
    if errors.model is not None and (initial := errors.initial.variance[: evolution.cells].mean()):
        growth = errors.model.variance.mean() / initial
        rates.append(10 * growth if errors.timescale is None else 5 * np.sqrt(growth))
    windows = max(4, _count(span, longest), min(int(np.ceil(span * max(rates) - 1e-6)), 256))
    budget = 3e6 if evolution.physics.motion.continuous else 2e7  # a stop in a current costs more
    if len(np.unique(times)) <= max(windows, min(budget / evolution.cells**2, 500)):
        return times
    window = np.floor((times - start) / span * windows + 1e-9).clip(max=windows - 1)
    return start + (window + 0.5) * (span / windows)  # type: ignore[no-any-return]
