"""The most likely map under heavy-tailed noise."""

from dataclasses import replace

import numpy as np

from ..labelled.observations import standard_errors
from ..labelled.per_observation import channel_of_rows, each_slice
from ..model.covariance import Covariance, Part, parts, total
from ..model.parameters import error_names
from ..numerics.arrays import Floats
from ..numerics.resistant import Tails
from ..problems import ObjmapError
from ..tiles.outliers import reweigh
from .outliers import screened
from .problem import Problem
from .settled import Settled, settle


def heavy_parts(model: Covariance | None) -> list[Part]:
    return [part for part in (parts(model) if model else ()) if "distribution" in part._options]


def solvable(problem: Problem) -> Settled:
    """The problem settled, with normal noise that gives the same map as any heavy-tailed noise."""
    settled = settle(problem)
    return _reweighted(problem, settled) if heavy_parts(settled.bound) else settled


def _reweighted(problem: Problem, settled: Settled) -> Settled:
    table, tails = problem.observed.table, _tails(settled)
    start = np.zeros(table.values.shape, dtype=bool)
    # Student's likelihood has several maxima, and one near a map that follows the outliers is the wrong one.
    if problem.fit is None and settled.fit.method != "given":
        start, settled = screened(problem)
    elif tails.dof is not None:
        start = screened(
            replace(problem, model=settled.fit.covariance, fit=replace(settled.fit, method="given"))
        )[0]

    solved, channel = settled.problem.observed, channel_of_rows(problem.observed)
    job, uniform = settled.job(), settled.white * _heavy_shares(settled)[:, None]
    given = _heavy_errors(problem, settled)
    values, errors = np.full((2, *table.values.shape), np.nan)
    for part in each_slice(solved.table, settled.noise):
        column, signal = part.columns[0], part.signal[0]
        white = settled.noise.white[part.group, column]
        heavy = uniform[channel[part.rows], part.group * table.counts.shape[1] + column]
        if table.shares is not None:
            heavy = heavy * table.read(table.shares, part.rows, part.columns)[:, 0]
        heavy = np.minimum(
            (heavy + table.read(given, part.rows, part.columns)[:, 0]) / signal, part.observed.noise
        )
        found = reweigh(job, part.observed, heavy, tails, start[part.rows, column] & (heavy > 0))
        values[part.cells] = found.values * np.sqrt(signal)
        errors[part.cells] = (found.noise[:, None] - white).clip(min=0.0) * signal
    observed = replace(solved, table=replace(solved.table, values=values, errors=errors))
    return replace(settled, problem=replace(settled.problem, observed=observed))


def _tails(settled: Settled) -> Tails:
    kinds = {part._options.get("dof") for part in heavy_parts(settled.bound)}
    if len(kinds) > 1:
        raise ObjmapError("The Noise terms have different heavy tails. Give them one distribution= and dof=.")
    return Tails(kinds.pop())


def _heavy_shares(settled: Settled) -> Floats:
    """How much of each channel's uniform noise has heavy tails."""
    observed, bound = settled.problem.observed, settled.bound
    first = np.unique(channel_of_rows(observed), return_index=True)[1]
    normal = total([term for term in bound.terms if "distribution" not in term.factors[0]._options])
    light, whole = (
        np.atleast_1d(np.add(*observed.frame.noise(model, observed.table.points[first], frozenset())))
        for model in (normal, bound)
    )
    return (whole - light) / np.where(whole > 0, whole, 1.0)  # type: ignore[no-any-return]


def _heavy_errors(problem: Problem, settled: Settled) -> Floats:
    """The variances of the errors given for each observation that have heavy tails, with the gains."""
    heavy, found = total([*heavy_parts(settled.bound)]), []
    for member, gain in zip(problem.members, settled.channel_gains, strict=True):
        keys = error_names(heavy, str(member.name))
        stds = (standard_errors(member.side, key, member.name, member.frame.units) for key in keys)
        squares = (np.square(member.layout.fold(std, lazy=False) * gain) for std in stds)
        found.append(sum(squares, np.zeros((len(member.table.points), 1))))
    width = max(own.shape[1] for own in found)
    return np.concatenate([np.broadcast_to(own, (len(own), width)) for own in found])
