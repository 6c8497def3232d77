"""The most likely map under heavy-tailed noise."""

from dataclasses import replace

import numpy as np

from ..labelled.per_observation import each_slice
from ..model.covariance import Part, parts
from ..model.frame import number, white_noise
from ..numerics.resistant import Tails
from ..problems import ObjmapError
from ..tiles.outliers import reweigh
from .outliers import screened
from .problem import Problem
from .settled import Settled


def reweighted(problem: Problem, settled: Settled) -> tuple[Problem, Settled]:
    """The problem with the normal noise that gives the same map as its heavy-tailed noise."""
    if not _heavy_parts(settled):
        return problem, settled
    table, tails = problem.observed.table, _tails(settled)
    start = np.zeros(table.values.shape, dtype=bool)
    # Student's likelihood has several maxima, and one near a map that follows the outliers is the wrong one.
    if problem.fit is None and settled.fit.method != "given":
        start, settled = screened(problem)
    elif tails.dof is not None:
        start = screened(
            replace(problem, model=settled.fit.covariance, fit=replace(settled.fit, method="given"))
        )[0]

    job, share = settled.job(problem, True), _uniform_share(settled)
    given = any("error" in part._options for part in _heavy_parts(settled))
    values, errors = np.full((2, *table.values.shape), np.nan)
    for part in each_slice(table, settled.noise):
        white, signal = settled.noise.white[part.group, part.columns[0]], part.signal[0]
        heavy = share * white + given * (part.observed.noise - white).clip(min=0.0)
        found = reweigh(job, part.observed, heavy, tails, start[part.cells][:, 0])
        values[part.cells] = found.values * np.sqrt(signal)
        errors[part.cells] = (found.noise[:, None] - white).clip(min=0.0) * signal
    observed = replace(problem.observed, table=replace(table, values=values, errors=errors))
    return replace(problem, observed=observed), settled


def _heavy_parts(settled: Settled) -> list[Part]:
    return [part for part in parts(settled.bound) if "distribution" in part._options]


def _tails(settled: Settled) -> Tails:
    kinds = {part._options.get("dof") for part in _heavy_parts(settled)}
    if len(kinds) > 1:
        raise ObjmapError("The Noise terms have different heavy tails. Give them one distribution= and dof=.")
    return Tails(kinds.pop())


def _uniform_share(settled: Settled) -> float:
    """How much of the uniform noise has heavy tails."""
    signal = settled.bound.signal_variance
    heavy = sum(number(part, "ratio") + number(part, "variance") / signal for part in _heavy_parts(settled))
    return heavy and heavy / white_noise(settled.bound, signal)[0]
