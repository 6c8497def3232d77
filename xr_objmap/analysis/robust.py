"""Outliers in a problem: screening them, a fit that withstands them, and maps under heavy-tailed noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.observations import ObservedVariable, standard_errors
from ..data.problem import Problem
from ..data.rows import without_values
from ..data.stacking import cast_labels
from ..exceptions import ObjmapError, StaleFitWarning, silenced
from ..formats.fit import Fit
from ..model.covariance import Component, Covariance, components, sum_of
from ..model.noise import error_names, noise_options
from ..model.numeric import channel_nuggets
from ..numerics.arrays import Bools, Floats
from ..solvers.robust import HeavyTails, find_outliers, outliers_from_trend, reweigh
from .fit import fit_again, fit_model, lacks_signal, needs_fit, with_noise_scale
from .fitted import FittedProblem, fitted_problem
from .staleness import pooled_spread

THRESHOLD = 4.0
_FITS = 3


def screen_outliers(problem: Problem, threshold: float = THRESHOLD) -> tuple[Bools, FittedProblem]:
    """The outliers, as (row, column), and the model. What is open in that is fitted without them.

    A fit stored with the data was made with the outliers, so it is made again.
    """
    observed = problem.observed
    fit = problem.fit
    model = problem.model
    stale = fit if fit is not None and fit.method != "given" and problem.options.covariance is None else None
    flagged = _far_from_all(observed, max(threshold, THRESHOLD))
    if stale is None and not needs_fit(model, observed.frame):
        with silenced(StaleFitWarning):
            fitted = fitted_problem(problem)
        return _search(fitted, threshold, flagged), fitted
    # Real data have tails, so each fit trims more than the last. Few are made, and none at a low threshold.
    for done in range(_FITS):
        with silenced():
            clean = replace(problem, observed=without_values(observed, flagged), provisional=True)
            if stale is not None:
                clean = replace(clean, fit=fit_again(clean, stale))
            fitted = fitted_problem(clean).with_values_of(problem)
        before = flagged
        flagged = _search(fitted, max(threshold, THRESHOLD), flagged)
        if np.count_nonzero(flagged != before) <= (0.6 if done else 0.0) * flagged.sum():
            break
    return (flagged if threshold >= THRESHOLD else _search(fitted, threshold, flagged)), fitted


def _far_from_all(observed: ObservedVariable, threshold: float) -> Bools:
    """The values that are outliers about the trend alone."""
    table = observed.table
    flagged = np.zeros(table.values.shape, dtype=bool)
    for series, _ in table.standardised_slices():
        for channel in np.unique(series.at.channel):
            own = series.take(np.flatnonzero(series.at.channel == channel))
            if len(own) > 5 * max(observed.basis.size, 1):
                far = outliers_from_trend(observed.basis(own.at), own.values[:, 0], threshold)
                flagged[table.cells_of(own)] = far[:, None]
    return flagged


def _search(fitted: FittedProblem, threshold: float, start: Bools) -> Bools:
    flagged = np.zeros_like(start)
    for series, _ in fitted.table.standardised_slices():
        cells = fitted.table.cells_of(series)
        casts = cast_labels(fitted.observed, series.rows)
        flagged[cells] = find_outliers(fitted.process, series, threshold, start[cells][:, 0], casts)[:, None]
    return flagged


def heavy_parts(model: Covariance | None) -> list[Component]:
    return [part for part in (components(model) if model else ()) if noise_options(part).distribution]


def fit_without_outliers(problem: Problem, fit_one: Callable[[Problem], Fit]) -> Fit:
    """What `fit_one` gives. The likelihood is a normal one, so under heavy tails it is kept from outliers."""
    if not heavy_parts(problem.model):
        return fit_one(problem)
    observed = problem.observed
    clean = without_values(observed, screen_outliers(problem)[0])
    fit = fit_one(replace(problem, observed=clean))
    spread = fit.spread * pooled_spread(observed, 1.0) / pooled_spread(clean, 1.0)
    return replace(fit, count=observed.count, spread=spread)


def solvable(problem: Problem) -> FittedProblem:
    """The problem settled, with normal noise that gives the same map as any heavy-tailed noise."""
    if problem.fit is None and heavy_parts(problem.model) and lacks_signal(problem.model):
        fit = fit_without_outliers(problem, partial(fit_model, held=problem.model))
        problem = replace(problem, fit=fit, model=fit.covariance)
    fitted = fitted_problem(problem)
    return _reweighted(problem, fitted) if heavy_parts(fitted.bound) else fitted


def _reweighted(problem: Problem, fitted: FittedProblem) -> FittedProblem:
    tails = _tails(fitted)
    read = with_noise_scale(problem.observed.table, fitted.observed.frame, fitted.bound)
    start = np.zeros(read.values.shape, dtype=bool)
    # Student's likelihood has several maxima, and one near a map that follows the outliers is the wrong one.
    if problem.fit is None and fitted.fit.method != "given":
        start, fitted = screen_outliers(problem)
    elif tails.dof is not None:
        held = replace(problem, model=fitted.fit.covariance, fit=replace(fitted.fit, method="given"))
        start = screen_outliers(held)[0]
    table = fitted.table
    heavy_nugget = fitted.nugget * _heavy_shares(fitted)[:, None]
    heavy_errors = _heavy_errors(problem, fitted)
    values, errors = np.full((2, *read.values.shape), np.nan)
    for series, std in table.standardised_slices():
        cells = table.cells_of(series)
        columns = cells[1][0]
        heavy = heavy_nugget[series.at.channel, series.slices[0]]
        if read.shares is not None:
            heavy = heavy * read.cells(read.shares, series.rows, columns)[:, 0]
        heavy = heavy + read.cells(heavy_errors, series.rows, columns)[:, 0]
        heavy = np.minimum(heavy / std**2, series.noise)
        found = reweigh(fitted.process, series, heavy, tails, start[cells][:, 0] & (heavy > 0))
        values[cells] = found.values * std
        errors[cells] = (found.noise[:, None] - table.noise.nugget.flat[series.slices[0]]).clip(
            min=0.0
        ) * std**2
    return replace(fitted, table=replace(table, values=values, errors=errors))


def _tails(fitted: FittedProblem) -> HeavyTails:
    kinds = {noise_options(part).dof for part in heavy_parts(fitted.bound)}
    if len(kinds) > 1:
        raise ObjmapError("The Noise terms have different heavy tails. Give them one distribution= and dof=.")
    return HeavyTails(kinds.pop())


def _heavy_shares(fitted: FittedProblem) -> Floats:
    """How much of each channel's nugget has heavy tails."""
    frame = fitted.observed.frame
    normal = sum_of([term for term in fitted.bound.terms if not heavy_parts(term)])
    light = np.add(*channel_nuggets(frame, normal, frozenset()))
    whole = np.add(*channel_nuggets(frame, fitted.bound, frozenset()))
    return (whole - light) / np.where(whole > 0, whole, 1.0)  # type: ignore[no-any-return]


def _heavy_errors(problem: Problem, fitted: FittedProblem) -> Floats:
    """The variances of the errors given for each observation that have heavy tails, with the gains."""
    heavy = sum_of([*heavy_parts(fitted.bound)])
    found = []
    for member, gain in zip(problem.members, fitted.channel_gains, strict=True):
        keys = error_names(heavy, str(member.name))
        stds = (standard_errors(member.axes, key, member.name, member.frame.units) for key in keys)
        squares = (np.square(member.layout.fold(std, lazy=False) * gain) for std in stds)
        found.append(sum(squares, np.zeros((len(member.table.points), 1))))
    width = max(own.shape[1] for own in found)
    return np.concatenate([np.broadcast_to(own, (len(own), width)) for own in found])
