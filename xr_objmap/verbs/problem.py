"""What every verb does first: read a variable, settle its axes and find its model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..labelled import stored
from ..labelled.means import MeanModel
from ..labelled.observations import Observations, read_observations
from ..labelled.roles import assign_roles
from ..labelled.side import Overrides, Side
from ..labelled.variables import is_measurement, lookup, require, variables_of
from ..model.covariance import Covariance
from ..model.frame import axes_with_length, error_names
from ..model.trend import axis_names
from ..problems import ObjmapError, listed


@dataclass(frozen=True)
class Options:
    """The keywords that the verbs share."""

    covariance: Covariance | xr.Dataset | None = None
    mean: Any = None
    axes: str | Sequence[str] | None = None
    batch: Hashable | Sequence[Hashable] | None = None
    coords: Overrides | None = None
    tolerance: float = 0.02

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance | xr.Dataset | None):
            raise ObjmapError(
                "covariance= takes a model, such as om.Markov(length='80 km') + om.Noise(), or a fitted "
                f"Dataset, not {self.covariance!r}."
            )
        if not isinstance(self.coords, Mapping | None):
            raise ObjmapError(f"coords= takes a mapping such as {{'x': 'distance'}}, not {self.coords!r}.")
        if not isinstance(self.tolerance, int | float) or not 0 <= self.tolerance < 1:
            raise ObjmapError(f"tolerance must be at least 0 and below 1, but is {self.tolerance!r}.")


@dataclass(frozen=True)
class Problem:
    """One variable, read. `model` is the given covariance, or that of `fit`, or None to choose one."""

    observed: Observations
    target: Side | None
    model: Covariance | None
    fit: stored.Fit | None
    options: Options  #: with what a stored fit supplies
    may_pool: bool


def chosen_names(ds: xr.Dataset, var: Any, options: Options, fresh: bool = False) -> list[Hashable]:
    """The variables that `var` stands for. If `fresh`, a stored fit does not narrow the choice."""
    if isinstance(var, Covariance | xr.Dataset | xr.DataArray):
        raise ObjmapError(f"var takes the name of a variable, or a list of them, not a {type(var).__name__}.")
    if var is not None:
        asked = var if isinstance(var, list | tuple) else [var]
        if not asked:
            raise ObjmapError("var is an empty list. Name a variable.")
        return list(dict.fromkeys(require(ds.variables, name, "to map") for name in asked))
    source = options.covariance if isinstance(options.covariance, xr.Dataset) else ds
    if not fresh and (fitted := [name for name in ds.variables if str(name) in stored.fitted_names(source)]):
        return fitted
    axes = Side(ds, options.coords).names() | {name for name in (options.coords or {}).values() if name}
    taken = {*axes, *Side(ds).names(), *MeanModel.of(options.mean).covariates, *batch_keys(options.batch)}
    taken |= set(error_names(options.covariance)) if isinstance(options.covariance, Covariance) else set()
    taken |= {
        name for v in ds.variables.values() for name in str(v.attrs.get("ancillary_variables", "")).split()
    }
    taken |= {v.attrs.get("bounds") for v in ds.variables.values()}
    variables = variables_of(ds)
    names = [name for name in ds.data_vars if name not in taken and is_measurement(name, variables[name])]
    if not names:
        raise ObjmapError(
            f"Found no floating-point measurement among {listed(ds.data_vars, 20)}. Name the variable to "
            "map. A column of numbers is text if any row of it is, such as a line of units."
        )
    return names


def batch_keys(batch: Any) -> tuple[Hashable, ...]:
    return () if batch is None else tuple(batch) if isinstance(batch, list | tuple) else (batch,)


def read_problem(
    ds: xr.Dataset, name: Hashable, options: Options, grid: Any = None, fresh: bool = False
) -> Problem:
    """Read a variable for a map onto `grid`, if there is one. If `fresh`, its stored fit is ignored."""
    fit = _fit_for(ds, name, options.covariance, fresh)
    model = fit.covariance if fit else options.covariance
    assert not isinstance(model, xr.Dataset)
    may_pool = options.axes is not None or bool(fit and fit.may_pool)
    if fit is not None:
        options = _completed(options, fit, ds, grid is not None)
    data = Side(ds, options.coords, name)
    target = None if grid is None else _target(grid, options.coords)
    for key in filter(None, (options.coords or {}).values()):
        if not (fit and key in fit.coords.values()) and all(
            lookup(side.variables, key) is None for side in (data, target) if side is not None
        ):
            require(data.variables, key, "for coords=")
    mean = MeanModel.of(options.mean, options.coords)
    axes = None if options.axes is None else axis_names(options.axes)
    if axes is not None and target is None and fit is not None and not data.has_all(axes):
        axes = None
    lengths = axes_with_length(model) if model else {}
    roles = assign_roles(
        data, name, target, axes, batch_keys(options.batch), lengths, (*mean.axes, *mean.covariates)
    )
    observed = read_observations(
        data, name, roles, mean, error_names(model) if model else (), target, may_pool
    )
    return Problem(observed, target, model, fit, options, may_pool)


def _target(grid: Any, coords: Overrides | None) -> Side:
    if not isinstance(grid, xr.Dataset | xr.DataArray):
        raise ObjmapError(
            f"The target must be a Dataset or DataArray with coordinates, not {type(grid).__name__}. It "
            "comes first, as in interpolate(grid, 'temp'). Build one with om.grid."
        )
    return Side(grid, coords)


def _fit_for(ds: xr.Dataset, name: Hashable, given: Any, fresh: bool) -> stored.Fit | None:
    if not isinstance(given, xr.Dataset):
        return stored.load(ds, name) if given is None and not fresh else None
    names = stored.fitted_names(given)
    fit = stored.load(given, names[0] if len(names) == 1 else name)
    if fit is None:
        raise ObjmapError(
            f"The Dataset given as covariance= has no fit for {name!r}. It has fits for: {listed(names)}."
        )
    # Its spread is that of other data, which says nothing about these.
    return replace(fit, count=0)


def _completed(options: Options, fit: stored.Fit, ds: xr.Dataset, has_target: bool) -> Options:
    """The options, with those that were left out taken from the fit."""
    if options.mean is None and isinstance(fit.mean, str) and fit.mean == stored.UNRECORDED:
        raise ObjmapError(
            "This model was used about a background field, which a result does not keep. Give mean=."
        )
    present = [
        k
        for k in fit.batch
        if k in ds.dims or k in ds.variables or k.rpartition(".")[0] in ("time", *ds.variables)
    ]
    return replace(
        options,
        mean=fit.mean if options.mean is None else options.mean,
        axes=fit.axes if options.axes is None and not has_target else options.axes,
        batch=present if options.batch is None and options.axes is None else options.batch,
        coords={**fit.coords, **(options.coords or {})},
    )
