"""`fit_covariance`, and `covariance`, which reads what it stored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from ..analysis.censoring import fit_censored
from ..analysis.fit import fit_model
from ..analysis.robust import fit_without_outliers
from ..analysis.staleness import anchors_of
from ..data.options import Options, check_target
from ..data.problem import Problem
from ..data.selection import for_each_variable, select_variables
from ..exceptions import ObjmapError, listed
from ..formats.fit import Fit, Window, fit_coordinates, fitted_names, load_fit
from ..model.amount import Amount
from ..model.chosen import carried_mean
from ..model.covariance import Covariance, led_by
from ..streaming.problems import read_for_fit


def fit_covariance(
    ds: xr.Dataset, var: Any, options: Options, grid: Any, method: str, local: Any, search: str
) -> xr.Dataset:
    if method not in ("likelihood", "binned"):
        raise ObjmapError(f"method must be 'likelihood' or 'binned', not {method!r}.")
    if search not in ("full", "quick"):
        raise ObjmapError(f"search must be 'full' or 'quick', not {search!r}.")
    if local is not None and method == "binned":
        raise ObjmapError("local= needs method='likelihood'.")
    if grid is not None:
        check_target(grid, "fit_covariance")
    window = _window(local)

    def one(name: Any) -> Fit:
        problem = read_for_fit(ds, name, options, grid)
        is_sample = problem.observed.axes.source is not ds and any(v.chunks for v in ds.variables.values())
        anchors = None if is_sample else anchors_of(problem.observed)
        return replace(fit_censored(problem, fitted), anchors=anchors)

    def fitted(problem: Problem) -> Fit:
        return fit_without_outliers(problem, lambda one: fit_model(one, one.model, method, search, window))

    fits = for_each_variable(select_variables(ds, var, options, fresh=True), one, lenient=var is None)
    return ds.assign_coords(
        {name: coordinate for fit in fits for name, coordinate in fit_coordinates(fit).items()}
    )


def _window(local: Any) -> Window | None:
    if not isinstance(local, Mapping):
        return None if local is None else Amount.of(local, "local")
    if not local or set(local) - {"horizontal", "z"}:
        raise ObjmapError(f"The keys of local= must be among 'horizontal', 'z', not {listed(local)}.")
    return {key: Amount.of(value, "local") for key, value in local.items()}


def stored_covariance(ds: xr.Dataset, var: Any) -> Covariance:
    fit = named_fit(ds, var)
    if var is None or carried_mean(fit.covariance) is not None:
        return fit.covariance
    return led_by(fit.covariance, str(getattr(var, "name", var)))


def named_fit(ds: xr.Dataset, var: Any) -> Fit:
    """The fit of a variable or, if none is named, the only one."""
    names = fitted_names(ds)
    var = getattr(var, "name", var)
    present = [name for name in names if name in ds.variables] or names
    if var is None and len({fit.covariance for name in present if (fit := load_fit(ds, name))}) > 1:
        raise ObjmapError(
            f"There are fits for {listed(present)}. Name one, as in covariance({present[0]!r})."
        )
    fit = load_fit(ds, present[0] if var is None and present else var)
    if fit is None:
        raise ObjmapError(
            f"No fit is stored{'' if var is None else f' for {var!r}'}. Call fit_covariance first, and use "
            f"the Dataset that it returns. There are fits for: {listed(names)}."
        )
    return fit
