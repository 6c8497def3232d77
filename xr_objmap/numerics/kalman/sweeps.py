"""The filter's sweep forward and the smoother's sweep back, a stretch of nodes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from .analysis import Analysis, Carrier, Evidence, Spread
from .full import Adjoint, Full
from .schedule import Run


@dataclass(frozen=True)
class State:
    """What a filter knows."""

    mean: Floats
    spread: Spread
    evidence: Evidence
    innovations: tuple[tuple[Ints, Floats], ...] = ()  #: whitened, with their rows, if they are kept


@dataclass(frozen=True, eq=False)
class Sweeper:
    """Reports are (estimate and perhaps error, time, entry of the state that is shown)."""

    run: Run
    carrier: Carrier
    first: State | None  #: of an earlier run
    error: bool
    keeps_innovations: bool = False

    def start(self) -> State:
        if self.first is not None:
            return self.first
        mean = self.run.evolution.initial_mean()
        return State(mean, self.carrier.start(), Evidence(np.zeros((mean.shape[1],) * 2)))

    def start_knowing(self, last: State) -> State:
        """The first state, with the mean as another run came to know it."""
        return replace(self.start(), evidence=last.evidence)

    def _visit(self, state: State, span: range) -> Iterator[tuple[int, State, list[Analysis]]]:
        """The state after each node's analyses."""
        for index in span:
            if index:
                step = self.run.step(index)
                mean = self.run.advance(state.mean, step, index)
                state = replace(state, mean=mean, spread=self.carrier.forecast(state.spread, step))
            analyses = []
            for batch in self.run.nodes[index].batches:
                found = self.carrier.analyse(state.spread, batch, batch.innovations(state.mean))
                kept = state.innovations + ((batch.rows, found.white),) * self.keeps_innovations
                evidence = state.evidence.plus(found.white, found.whitener)
                state = State(state.mean + found.increment, found.spread, evidence, kept)
                analyses.append(replace(found, spread=None, increment=np.empty(0)))
            yield index, state, analyses

    def _report(self, evidence: Evidence, mean: Floats, variance: Floats | None) -> Floats:
        shown = slice(self.run.evolution.shown)
        return evidence.combined(mean[shown], None if variance is None else variance[shown])

    def filter(self, state: State, span: range) -> tuple[Floats, State]:
        reports = []
        for index, now, _ in self._visit(state, span):
            if self.run.nodes[index].reported:
                variance = self.carrier.variance(now.spread) if self.error else None
                reports.append(self._report(now.evidence, now.mean, variance))
        return np.stack(reports, axis=1), now

    def skip(self, state: State, span: range) -> State:
        for _, now, _ in self._visit(state, span):
            state = now
        return state

    def smooth(
        self, state: State, span: range, later: tuple[Adjoint, State] | None
    ) -> tuple[Floats, tuple[Adjoint, State]]:
        """Filter a stretch from its first state, and sweep back over it.

        `later` is the adjoint at its end with the filter's last state, or None if it ends the run.
        """
        carrier, nodes = self.carrier, self.run.nodes
        assert isinstance(carrier, Full)
        visited = [(i, now if nodes[i].reported else None, made) for i, now, made in self._visit(state, span)]
        if later is None:
            last, size = visited[-1][1], carrier.size
            assert last is not None
            later = (
                Adjoint(np.zeros((size, last.mean.shape[1])), np.zeros((size, size)) if self.error else None),
                last,
            )
        adjoint, last = later
        reports = []
        while visited:
            index, filtered, analyses = visited.pop()
            if filtered is not None:
                change, variance = carrier.smoothed(filtered.spread, adjoint)
                reports.append(self._report(last.evidence, filtered.mean + change, variance))
            if index:
                for found in reversed(analyses):
                    adjoint = adjoint.before_analysis(found.gain, found.white)
                adjoint = adjoint.before_step(carrier.factors(self.run.step(index)))
        return np.stack(reports[::-1], axis=1), (adjoint, last)


def innovations(state: State, count: int) -> Floats:
    """Each observation's whitened innovation, about the mean as it is last known."""
    result, weights = np.full(count, np.nan), state.evidence.terms()[0]
    for rows, white in state.innovations:
        result[rows] = white @ weights
    return result
