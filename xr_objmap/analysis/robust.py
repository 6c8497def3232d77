"""`flag_outliers`, and a fit that withstands them."""

from dataclasses import replace

import numpy as np

from ..data.observations import ObservedVariable, standard_errors
from ..data.problem import Problem
from ..data.rows import channel_of_rows, each_slice, without_values
from ..data.stacking import cast_labels
from ..exceptions import ObjmapError
from ..model.covariance import Component, Covariance, components, sum_of
from ..model.noise import error_names
from ..numerics.arrays import Bools, Floats
from ..solvers.robust import HeavyTails, find_outliers, outliers_from_trend, reweigh
from ..solvers.source import NoiseLevels
from .diagnostics import silenced
from .fit import fit_again, needs_fit
from .fitted import FittedProblem, fitted_problem, with_all_values

THRESHOLD = 4.0
_FITS = 3


def screen_outliers(problem: Problem, threshold: float = THRESHOLD) -> tuple[Bools, FittedProblem]:
    """The outliers, as (row, column), and the model. What is open in that is fitted without them.

    A fit stored with the data was made with the outliers, so it is made again.
    """
    observed, fit, model = problem.observed, problem.fit, problem.model
    stale = fit if fit is not None and fit.method != "given" and problem.options.covariance is None else None
    flagged = _far_from_all(observed, max(threshold, THRESHOLD))
    if stale is None and not needs_fit(model, observed.frame):
        with silenced("The spread of"):
            fitted = fitted_problem(problem)
        return _search(fitted, threshold, flagged), fitted
    # Real data have tails, so each fit trims more than the last. Few are made, and none at a low threshold.
    for done in range(_FITS):
        with silenced():
            clean = replace(problem, observed=without_values(observed, flagged))
            if stale is not None:
                clean = replace(clean, fit=fit_again(clean, stale))
            fitted = with_all_values(problem, fitted_problem(clean))
        flagged, before = _search(fitted, max(threshold, THRESHOLD), flagged), flagged
        if np.count_nonzero(flagged != before) <= (0.6 if done else 0.0) * flagged.sum():
            break
    return (flagged if threshold >= THRESHOLD else _search(fitted, threshold, flagged)), fitted


def _far_from_all(observed: ObservedVariable, threshold: float) -> Bools:
    table = observed.table
    flagged, channel = np.zeros(table.values.shape, dtype=bool), channel_of_rows(observed)
    for part in each_slice(table, NoiseLevels(np.zeros(table.counts.shape), np.ones(table.counts.shape))):
        for own in (channel[part.rows] == index for index in range(channel.max() + 1)):
            if own.sum() > 5 * max(observed.basis.size, 1):
                terms, values = observed.basis(part.observed.points[own]), part.observed.values[own, 0]
                flagged[part.rows[own], part.columns[0]] = outliers_from_trend(terms, values, threshold)
    return flagged


def _search(fitted: FittedProblem, threshold: float, start: Bools) -> Bools:
    problem = fitted.problem
    flagged, job = np.zeros_like(start), fitted.job()
    for part in each_slice(problem.observed.table, fitted.noise):
        casts = cast_labels(problem.observed, part.rows)
        found = find_outliers(job, part.observed, threshold, start[part.cells][:, 0], casts)
        flagged[part.cells] = found[:, None]
    return flagged


def heavy_parts(model: Covariance | None) -> list[Component]:
    return [part for part in (components(model) if model else ()) if "distribution" in part._options]


def solvable(problem: Problem) -> FittedProblem:
    """The problem settled, with normal noise that gives the same map as any heavy-tailed noise."""
    fitted = fitted_problem(problem)
    return _reweighted(problem, fitted) if heavy_parts(fitted.bound) else fitted


def _reweighted(problem: Problem, fitted: FittedProblem) -> FittedProblem:
    table, tails = problem.observed.table, _tails(fitted)
    start = np.zeros(table.values.shape, dtype=bool)
    # Student's likelihood has several maxima, and one near a map that follows the outliers is the wrong one.
    if problem.fit is None and fitted.fit.method != "given":
        start, fitted = screen_outliers(problem)
    elif tails.dof is not None:
        start = screen_outliers(
            replace(problem, model=fitted.fit.covariance, fit=replace(fitted.fit, method="given"))
        )[0]

    solved, channel = fitted.problem.observed, channel_of_rows(problem.observed)
    job, uniform = fitted.job(), fitted.nugget * _heavy_shares(fitted)[:, None]
    given = _heavy_errors(problem, fitted)
    values, errors = np.full((2, *table.values.shape), np.nan)
    for part in each_slice(solved.table, fitted.noise):
        column, signal = part.columns[0], part.signal[0]
        nugget = fitted.noise.nugget[part.group, column]
        heavy = uniform[channel[part.rows], part.group * table.counts.shape[1] + column]
        if table.shares is not None:
            heavy = heavy * table.read(table.shares, part.rows, part.columns)[:, 0]
        heavy = np.minimum(
            (heavy + table.read(given, part.rows, part.columns)[:, 0]) / signal, part.observed.noise
        )
        found = reweigh(job, part.observed, heavy, tails, start[part.rows, column] & (heavy > 0))
        values[part.cells] = found.values * np.sqrt(signal)
        errors[part.cells] = (found.noise[:, None] - nugget).clip(min=0.0) * signal
    observed = replace(solved, table=replace(solved.table, values=values, errors=errors))
    return replace(fitted, problem=replace(fitted.problem, observed=observed))


def _tails(fitted: FittedProblem) -> HeavyTails:
    kinds = {part._options.get("dof") for part in heavy_parts(fitted.bound)}
    if len(kinds) > 1:
        raise ObjmapError("The Noise terms have different heavy tails. Give them one distribution= and dof=.")
    return HeavyTails(kinds.pop())


def _heavy_shares(fitted: FittedProblem) -> Floats:
    """How much of each channel's uniform noise has heavy tails."""
    observed, bound = fitted.problem.observed, fitted.bound
    first = np.unique(channel_of_rows(observed), return_index=True)[1]
    normal = sum_of([term for term in bound.terms if "distribution" not in term.factors[0]._options])
    light, whole = (
        np.atleast_1d(np.add(*observed.frame.noise(model, observed.table.points[first], frozenset())))
        for model in (normal, bound)
    )
    return (whole - light) / np.where(whole > 0, whole, 1.0)  # type: ignore[no-any-return]


def _heavy_errors(problem: Problem, fitted: FittedProblem) -> Floats:
    """The variances of the errors given for each observation that have heavy tails, with the gains."""
    heavy, found = sum_of([*heavy_parts(fitted.bound)]), []
    for member, gain in zip(problem.members, fitted.channel_gains, strict=True):
        keys = error_names(heavy, str(member.name))
        stds = (standard_errors(member.axes, key, member.name, member.frame.units) for key in keys)
        squares = (np.square(member.layout.fold(std, lazy=False) * gain) for std in stds)
        found.append(sum(squares, np.zeros((len(member.table.points), 1))))
    width = max(own.shape[1] for own in found)
    return np.concatenate([np.broadcast_to(own, (len(own), width)) for own in found])
