"""A bounded field: its fit and its solve, in which a value on a bound is an inequality."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.problem import Problem
from ..data.rows import measured_values
from ..data.transforms import Bounded
from ..exceptions import ObjmapError, ObjmapWarning, silenced, warn
from ..formats.fit import Fit
from ..numerics.arrays import Floats, Ints
from ..solvers.censored import Sites, propagate
from ..solvers.source import Table
from .fit import lacks_signal
from .fitted import FittedProblem, fitted_problem
from .robust import heavy_parts

#: The most fits that are made, and the relative change in the signal's variance that is worth another.
_FITS = 8
_SETTLED = 0.1


def censored_sides(problem: Problem) -> Ints | None:
    """As `Transform.censored`, for each cell of the table. None if no observation is on a bound."""
    if not isinstance(problem.transform, Bounded):
        return None
    if heavy_parts(problem.model):
        raise ObjmapError(
            "bounds= cannot go with heavy-tailed noise. Mask what flag_outliers finds, and use om.Noise()."
        )
    sides = problem.transform.censored(measured_values(problem.as_given(0)))
    sides = sides * np.isfinite(np.asarray(problem.observed.table.values))
    return sides if sides.any() else None


def fit_censored(problem: Problem, fit_one: Callable[[Problem], Fit]) -> Fit:
    """What `fit_one` gives, but that values on a bound count as inequalities.

    With its sites held, the likelihood of expectation propagation has the gradient of the normal likelihood
    of those sites (Seeger 2005). So finding the sites and fitting them take turns. A search for the model
    comes last, as it is too slow to repeat.
    """
    sides = censored_sides(problem)
    if sides is None:
        return fit_one(problem)
    observed = problem.observed
    latent = replace(problem, provisional=True)
    sites = None
    before = np.nan
    for _ in range(_FITS):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", ObjmapWarning)
            fit = fit_one(latent)
        with silenced():
            fitted = _with_fit(problem, fit)
        signal = fitted.table.noise.signal.mean()
        if fit.method == "given" or abs(np.log(signal / before)) < _SETTLED:
            break
        before = signal
        sites = _sites(fitted, sides, sites)
        latent = replace(latent, observed=replace(observed, table=_with_sites(observed.table, sites)))
    if lacks_signal(problem.model):
        return fit_one(replace(latent, provisional=False))
    # Only the last fit is used, so only its doubts are passed on.
    for doubt in doubts:
        warn(str(doubt.message), doubt.category)  # type: ignore[arg-type]
    return fit


def censored_problem(problem: Problem) -> tuple[FittedProblem, Floats]:
    """A fitted problem whose table holds the sites, and the variance that they add to each cell."""
    sides = censored_sides(problem)
    if sides is None:
        return fitted_problem(problem), np.zeros((1, 1))
    fitted = None if problem.fit is None else fitted_problem(problem)
    if fitted is None or problem.fit is None or fitted.fit.covariance != problem.fit.covariance:
        # There is no stored fit, or it does not serve.
        fresh = problem if fitted is None else replace(problem, fit=None, model=fitted.fit.held)
        fit = fit_censored(fresh, lambda latent: fitted_problem(latent).fit)
        with silenced():
            fitted = _with_fit(problem, fit)
    sites = _sites(fitted, sides, None)
    return replace(fitted, table=_with_sites(fitted.table, sites)), sites.variance


def _with_fit(problem: Problem, fit: Fit) -> FittedProblem:
    return fitted_problem(replace(problem, fit=fit, model=fit.covariance))


def _sites(fitted: FittedProblem, sides: Ints, start: Sites | None) -> Sites:
    """Those of every cell, in the units of the table's values."""
    table = fitted.table
    values = np.array(table.values if start is None else start.values)
    variance = np.zeros(values.shape) if start is None else start.variance.copy()
    for series, std in table.standardised_slices():
        cells = table.cells_of(series)
        if sides[cells].any():
            own = Sites(values[cells][:, 0] / std, variance[cells][:, 0] / std**2)
            found = propagate(fitted.process, series, sides[cells][:, 0], own)
            values[cells] = found.values[:, None] * std
            variance[cells] = found.variance[:, None] * std**2
    return Sites(values, variance)


def _with_sites(table: Table, sites: Sites) -> Table:
    given = 0.0 if table.errors is None else np.asarray(table.errors)
    return replace(table, values=sites.values, errors=given + sites.variance, lazy_points=None)
