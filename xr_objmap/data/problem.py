"""What every verb does first: read what is to be mapped, settle its axes and find its model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import require
from ..exceptions import ObjmapError, listed
from ..formats.fit import UNRECORDED, Fit, fitted_names, load_fit
from ..model.amount import Amount, as_names
from ..model.covariance import Covariance, axes_with_length, components
from ..model.noise import error_names, is_shared
from ..model.operators import Operator
from ..model.subjects import Currents, Description, Field
from ..model.trend import axis_names
from .background import read_surface
from .dimensions import assign_roles
from .means import MeanModel
from .observations import ObservedVariable, read_observations, with_counts
from .options import Options, check_coords
from .quantities import Output, observed_names
from .stacking import VariableRequest, label_names, read_joint
from .transforms import Transform


@dataclass(frozen=True)
class Problem:
    """`model` is the given covariance, or that of `fit`, or None to choose one."""

    observed: ObservedVariable  #: the rows of all the `members`, in their order
    target: Axes | None
    model: Covariance | None
    fit: Fit | None
    options: Options  #: with what a stored fit supplies
    may_pool: bool
    description: Description
    members: tuple[ObservedVariable, ...]  #: one for each observed variable
    outputs: tuple[Output, ...]
    transform: Transform | None = None
    cast_errors: bool = True  #: whether a fit that chooses its model may add an error common to each cast

    @property
    def name(self) -> Hashable:
        return self.description.name


def read_problem(
    ds: xr.Dataset,
    name: Any,
    options: Options,
    grid: Any = None,
    fresh: bool = False,
    derive: Mapping[str, Operator] | None = None,
) -> Problem:
    """Read a name or a description, for a map onto any `grid`. If `fresh`, its stored fit is ignored."""
    described = isinstance(name, Description)
    fit = stored_fit(ds, name.name if described else name, options.covariance, fresh)
    description = name if described else fit.subject.about(name) if fit and fit.subject else Field(name)
    model = fit.covariance if fit else options.covariance
    assert not isinstance(model, xr.Dataset)
    may_pool = options.axes is not None or bool(fit and fit.may_pool)
    if fit is not None:
        options = _completed(options, fit, ds, grid is not None)
    target = None if grid is None else Axes(grid, options.coords)
    mean = MeanModel.of(options.mean, options.coords)
    names = [require(ds.variables, key, "to map") for key in observed_names(description, ds.variables)]
    sources = [_source(ds, key, description, target, options, model, fit) for key in names]

    transform, raw, first = None, None, sources[0]
    if isinstance(description, Field) and description.transform:
        if derive:
            raise ObjmapError(
                "derive= cannot act on a transformed field, as the map is not linear in the data."
            )
        raw = read_observations(
            first.axes, first.name, first.roles, MeanModel.of(0.0), first.errors, target, True
        )
        transform = Transform.of(description.transform, raw)
        transform.apply(raw, first.errors)
        mean = transform.mean(mean, raw)
    if derive or not isinstance(description, Field) or description.observe or _is_joint(model):
        observed, members, outputs = read_joint(
            description, sources, mean, model, derive or {}, target, may_pool
        )
    else:
        observed, members, outputs = _read_alone(first, mean, target, may_pool)
    if raw is not None:
        observed = replace(observed, pint_unit=raw.pint_unit)
        outputs = (replace(outputs[0], attrs=raw.attrs),)
    if not described:
        outputs = tuple(replace(output, shown=output.name in (name, *(derive or ()))) for output in outputs)
    surfaces = cache(partial(read_surface, observed.columns, observed.frame.space))
    observed = replace(observed, frame=replace(observed.frame, surfaces=surfaces))
    return Problem(observed, target, model, fit, options, may_pool, description, members, outputs, transform)


def _read_alone(
    source: VariableRequest, mean: MeanModel, target: Axes | None, may_pool: bool
) -> tuple[ObservedVariable, tuple[ObservedVariable, ...], tuple[Output, ...]]:
    """As `read_joint`, for a variable that is its own field and has independent noise."""
    name = source.name
    observed = with_counts(
        read_observations(source.axes, name, source.roles, mean, source.errors, target, may_pool)
    )
    return (
        observed,
        (observed,),
        (Output(name, observed.attrs, like=name, mean=mean, offset=observed.offset),),
    )


def _is_joint(model: Covariance | None) -> bool:
    return model is not None and any(
        is_shared(p) or p.coupled or "on" in p._options for p in components(model)
    )


def _source(
    ds: xr.Dataset,
    name: Hashable,
    description: Description,
    target: Axes | None,
    options: Options,
    model: Covariance | None,
    fit: Fit | None,
) -> VariableRequest:
    data = Axes(ds, options.coords, name)
    check_coords(options.coords, data, target, fit.coords.values() if fit else ())
    mean = MeanModel.of(options.mean)
    axes = None if options.axes is None else axis_names(options.axes)
    if axes is not None and target is None and fit is not None and not data.has_all(axes):
        axes = None
    beside = [*mean.axes, *mean.covariates, *(key for keys in label_names(model) for key in keys)]
    if isinstance(description, Currents) and name == description.radial:
        beside.append(str(description.direction))
    lengths = axes_with_length(model) if model else {}
    roles = assign_roles(data, name, target, axes, as_names(options.batch, "batch="), lengths, beside)
    return VariableRequest(name, data, roles, tuple(error_names(model, str(name))) if model else ())


def stored_fit(ds: xr.Dataset, name: Hashable, given: Any, fresh: bool = False) -> Fit | None:
    """The fit in the Dataset `given` as covariance= or, if nothing is given, the variable's own."""
    if isinstance(given, xr.Dataset):
        if f"{name}_mode_1" in fitted_names(given):
            raise ObjmapError(
                f"covariance= is a result of interpolate_profiles, whose models describe the modes of "
                f"{name!r} and not its levels. Give a model, or a Dataset from fit_covariance."
            )
        return given_fit(given, name)
    return load_fit(ds, name) if given is None and not fresh else None


def given_fit(given: xr.Dataset, name: Hashable) -> Fit:
    """A Dataset's fit for a variable, or its only one."""
    names = fitted_names(given)
    fit = load_fit(given, names[0] if len(names) == 1 else name)
    if fit is None:
        raise ObjmapError(
            f"The Dataset given as covariance= has no fit for {name!r}. It has fits for: {listed(names)}."
        )
    # Its spread is that of other data, which says nothing about these.
    return replace(fit, count=0)


def mean_with(fit: Fit, given: Any) -> Any:
    """The mean that is `given`, or else that of the fit."""
    if given is None and isinstance(fit.mean, str) and fit.mean == UNRECORDED:
        raise ObjmapError(
            "This model was used about a background field, which a result does not keep. Give mean=."
        )
    if given is not None:
        return given
    # A bare mean is in the units that the variable had when it was fitted.
    if fit.units and not getattr(fit.subject, "transform", None):
        if isinstance(fit.mean, Amount) and not fit.mean.units:
            return Amount(fit.mean.value, fit.units)
        if isinstance(fit.mean, xr.DataArray) and not fit.mean.attrs.get("units"):
            return fit.mean.assign_attrs(units=fit.units)
    return fit.mean


def _completed(options: Options, fit: Fit, ds: xr.Dataset, has_target: bool) -> Options:
    """The options, with those that were left out taken from the fit."""
    present = [
        k
        for k in fit.batch
        if k in ds.dims or k in ds.variables or k.rpartition(".")[0] in ("time", *ds.variables)
    ]
    return replace(
        options,
        mean=mean_with(fit, options.mean),
        axes=fit.axes if options.axes is None and not has_target else options.axes,
        batch=present if options.batch is None and options.axes is None else options.batch,
        coords={**fit.coords, **(options.coords or {})},
    )
