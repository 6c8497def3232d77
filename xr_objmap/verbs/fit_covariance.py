"""`fit_covariance`, and `covariance`, which reads what it stored."""

from dataclasses import replace
from typing import Any

import xarray as xr

from ..labelled import stored
from ..labelled.per_observation import without
from ..model.amount import Amount
from ..model.covariance import Covariance, led_by
from ..problems import ObjmapError, listed
from .chosen import chosen_names, each_variable
from .fit import fit_model
from .options import Options, check_target
from .outliers import screened
from .problem import read_problem
from .robust import heavy_parts
from .slices import spread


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

    def one(name: Any) -> stored.Fit:
        problem = read_problem(ds, name, options, grid, fresh=True)
        if not heavy_parts(problem.model):
            return fit_model(problem, problem.model, method, progress, window)
        # The likelihood is a normal one, so under heavy tails it is kept from the outliers.
        observed, clean = problem.observed, without(problem.observed, screened(problem)[0])
        fit = fit_model(replace(problem, observed=clean), problem.model, method, progress, window)
        return replace(
            fit, count=observed.count, spread=fit.spread * spread(observed, 1.0) / spread(clean, 1.0)
        )

    fits = each_variable(chosen_names(ds, var, options, fresh=True), one, lenient=var is None)
    return ds.assign_coords(
        {name: coordinate for fit in fits for name, coordinate in stored.coordinates(fit).items()}
    )


def stored_covariance(ds: xr.Dataset, var: Any) -> Covariance:
    names, var = stored.fitted_names(ds), getattr(var, "name", var)
    present = [name for name in names if name in ds.variables] or names
    if var is None and len({fit.covariance for name in present if (fit := stored.load(ds, name))}) > 1:
        raise ObjmapError(
            f"There are fits for {listed(present)}. Name one, as in covariance({present[0]!r})."
        )
    fit = stored.load(ds, present[0] if var is None and present else var)
    if fit is None:
        raise ObjmapError(
            f"No fit is stored{'' if var is None else f' for {var!r}'}. Call fit_covariance first, and use "
            f"the Dataset that it returns. There are fits for: {listed(names)}."
        )
    return fit.covariance if var is None else led_by(fit.covariance, str(var))
