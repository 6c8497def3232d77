"""`fit_covariance`, and `covariance`, which reads what it stored."""

from dataclasses import replace
from typing import Any

import xarray as xr

from ..analysis.fit import fit_model, pooled_spread
from ..analysis.robust import heavy_parts, screen_outliers
from ..data.options import Options, check_target
from ..data.problem import read_problem
from ..data.rows import without_values
from ..data.selection import for_each_variable, select_variables
from ..exceptions import ObjmapError, listed
from ..formats.fit import Fit, fit_coordinates, fitted_names, load_fit
from ..model.amount import Amount
from ..model.covariance import Covariance, led_by


def fit_covariance(
    ds: xr.Dataset, var: Any, options: Options, grid: Any, method: str, local: Any, progress: bool
) -> xr.Dataset:
    if method not in ("likelihood", "binned"):
        raise ObjmapError(f"method must be 'likelihood' or 'binned', not {method!r}.")
    if local is not None and method == "binned":
        raise ObjmapError("local= needs method='likelihood'.")
    if grid is not None:
        check_target(grid, "fit_covariance")
    window = None if local is None else Amount.of(local, "local")

    def one(name: Any) -> Fit:
        problem = read_problem(ds, name, options, grid, fresh=True)
        if not heavy_parts(problem.model):
            return fit_model(problem, problem.model, method, progress, window)
        # The likelihood is a normal one, so under heavy tails it is kept from the outliers.
        observed = problem.observed
        clean = without_values(problem.observed, screen_outliers(problem)[0])
        fit = fit_model(replace(problem, observed=clean), problem.model, method, progress, window)
        return replace(
            fit,
            count=observed.count,
            spread=fit.spread * pooled_spread(observed, 1.0) / pooled_spread(clean, 1.0),
        )

    fits = for_each_variable(select_variables(ds, var, options, fresh=True), one, lenient=var is None)
    return ds.assign_coords(
        {name: coordinate for fit in fits for name, coordinate in fit_coordinates(fit).items()}
    )


def stored_covariance(ds: xr.Dataset, var: Any) -> Covariance:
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
    return fit.covariance if var is None else led_by(fit.covariance, str(var))
