"""What every verb does first: read what is to be mapped, assign its axes and find its model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import require
from ..exceptions import ObjmapError, listed
from ..formats.fit import UNRECORDED, Fit, fitted_names, load_fit
from ..model.amount import Amount, as_names
from ..model.covariance import Covariance, axes_with_length, followed_names
from ..model.noise import error_names, label_names
from ..model.operators import Operator
from ..model.subjects import Coupled, Currents, Description, Field
from ..model.trend import axis_names
from ..numerics.arrays import Floats, spaced
from ..solvers.source import Table
from .background import read_surface
from .dimensions import BatchDimension, Roles, assign_roles, in_system_of, matched
from .means import MeanModel
from .observations import ObservedVariable
from .options import Options, check_coords
from .quantities import Output, observed_names
from .seas.coasts import Waters
from .seas.floors import in_units_of, is_a_name, read_floor
from .seas.following import ContourReader
from .stacking import VariableRequest, read_variables
from .targets import LabelledTarget, read_mask, read_targets
from .transforms import Transform, read_transformed

#: The most observations that are looked at to see where the data lie.
_SAMPLED = 200_000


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
    raw: ObservedVariable | None = None  #: the variable before that transform
    cast_errors: bool = True  #: whether a fit that chooses its model may add an error common to each cast
    waters: Waters | None = None
    provisional: bool = False  #: whether its fit is one of several in turn, so that only a family is chosen

    @property
    def name(self) -> Hashable:
        return self.description.name

    @property
    def wanted_channels(self) -> list[int]:
        """Those of the members that were asked about. Coupled variables that were not only help."""
        asked = self.description.wanted if isinstance(self.description, Coupled) else None
        return [
            channel for channel, member in enumerate(self.members) if asked is None or member.name in asked
        ]

    def as_given(self, channel: int) -> ObservedVariable:
        """A member with the variables, attributes and units that it had before any transform."""
        member = self.members[channel]
        if self.raw is None:
            return member
        return replace(member, axes=self.raw.axes, attrs=self.raw.attrs, pint_unit=self.raw.pint_unit)

    def targets(self, mask: Any = None, bathymetry: Any = None) -> LabelledTarget:
        """The target that the problem was read for, without what is on land or below the floor."""
        assert self.target is not None
        target = self.target
        if is_a_name(bathymetry):
            name = require(target.variables, bathymetry, "in the target for bathymetry=")
            bathymetry = target.source[name]
            target = target.without_depth(name)
        return read_targets(target, self.observed, self._wanted(target, mask, bathymetry))

    def wanted(self, mask: Any) -> Any:
        """The `mask=` argument, without what is on land."""
        assert self.target is not None
        return self._wanted(self.target, mask, None)

    def _wanted(self, target: Axes, mask: Any, bathymetry: Any) -> Any:
        if self.waters is None and bathymetry is None:
            return mask
        wanted = read_mask(mask, target, read_targets(target, self.observed).sizes)
        if self.waters is not None:
            wanted = wanted & self.waters.wet(target)
        if bathymetry is not None:
            wanted = wanted & self._above(bathymetry, target)
        return xr.DataArray(wanted)

    def _above(self, bathymetry: Any, target: Axes) -> xr.Variable:
        """Whether each point of the result is above a floor, at the target's depth or else its slice's."""
        floor = read_floor(bathymetry, self.observed.axes, target, self.options.coords)
        depths = [batch.axis for batch in self.observed.roles.batches if batch.takes("z")]
        depth = target["z"] if target.has("z") else next(iter(depths), None)
        if depth is None:
            return floor.values.notnull()  # type: ignore[no-any-return]
        return in_units_of(floor, depth) >= depth.values


def read_problem(
    ds: xr.Dataset,
    name: Any,
    options: Options,
    grid: Any = None,
    fresh: bool = False,
    derive: Mapping[str, Operator] | None = None,
    always_mapped: Sequence[str] = (),
) -> Problem:
    """Read a name or a description, for a map onto any `grid`.

    If `fresh`, its stored fit is ignored. An axis in `always_mapped` is mapped even if the data have one
    value.
    """
    described = isinstance(name, Description)
    fit = stored_fit(ds, name.name if described else name, options.covariance, fresh)
    description = name
    if not described:
        description = fit.subject.about(name) if fit and fit.subject else Field(name)
    model = fit.covariance if fit else options.covariance
    assert not isinstance(model, xr.Dataset)
    may_pool = options.axes is not None or bool(fit and fit.may_pool)
    if fit is not None:
        options = _completed(options, fit, ds, grid is not None)
    target = None if grid is None else Axes(grid, options.coords)
    mean = replace(MeanModel.of(options.mean, options.coords), followed=followed_names(model))
    lengths = (axes_with_length(model) if model else {}) | dict.fromkeys(always_mapped, True)
    sources: list[VariableRequest] = []
    for key in [require(ds.variables, key, "to map") for key in observed_names(description, ds.variables)]:
        data = Axes(ds, options.coords, key)
        check_coords(options.coords, data, target, fit.coords.values() if fit else ())
        beside = _read_beside(key, description, mean, model)
        if sources:
            data = in_system_of(data, sources[0].axes, description, sources[0].roles.sphere)
        data, target = matched(data, target, beside, description, model)
        asked = None if options.axes is None else axis_names(options.axes)
        if asked is not None and target is None and fit is not None and not data.has_all(asked):
            asked = None
        roles = assign_roles(data, key, target, asked, as_names(options.batch, "batch="), lengths, beside)
        sources.append(
            VariableRequest(key, data, roles, tuple(error_names(model, str(key))) if model else ())
        )
    waters = None
    if options.coast is not None and options.coast is not False:
        waters = Waters.of(
            options.coast, [source.axes for source in sources], sources[0].roles, options.coords
        )
        levels = _batched_levels(sources[0].roles) if waters.has_floor else None
        if levels is not None:
            # The water has another shape at each level, so depth becomes a column of the points.
            mean = replace(mean, needs=("z",))
            sources = [replace(source, roles=_with_levels_as_rows(source.roles)) for source in sources]
            target = _with_levels(target, levels, options)
        sources = [replace(source, axes=waters.afloat(source.axes, source.name)) for source in sources]
        options = replace(options, coast=waters.stored)
    transform = None
    raw = None
    if isinstance(description, Field) and description.is_transformed:
        if derive:
            raise ObjmapError(
                "derive= cannot act on a bounded or transformed field, as the map is not linear in the data."
            )
        transform, raw, latent, mean = read_transformed(description, sources[0], mean, target)
        sources = [latent]
    observed, members, outputs = read_variables(
        description, sources, mean, model, derive or {}, target, may_pool
    )
    if waters is not None:
        observed = _in_water(observed, waters)
        members = tuple(_in_water(member, waters) for member in members)
    observed = _with_geometry(observed, waters, options)
    if isinstance(description, Currents):
        observed = _round_islands(observed)
    if raw is not None:
        observed = replace(observed, pint_unit=raw.pint_unit)
        outputs = (replace(outputs[0], attrs=raw.attrs),)
    if not described:
        outputs = tuple(replace(output, shown=output.name in (name, *(derive or ()))) for output in outputs)
    return Problem(
        observed,
        target,
        model,
        fit,
        options,
        may_pool,
        description,
        members,
        outputs,
        transform,
        raw,
        waters=waters,
    )


def _batched_levels(roles: Roles) -> BatchDimension | None:
    return next((batch for batch in roles.batches if batch.takes("z") and batch.size > 1), None)


def _with_levels_as_rows(roles: Roles) -> Roles:
    batches = [batch.as_rows() if batch.takes("z") else batch for batch in roles.batches]
    return replace(roles, batches=tuple(sorted(batches, key=lambda batch: batch.dimension is not None)))


def _with_levels(target: Axes | None, levels: BatchDimension, options: Options) -> Axes | None:
    """A target that has a depth: its own, or else that of each slice."""
    if target is None or target.has("z"):
        return target
    grid = target.source
    grid = grid.coords.to_dataset() if isinstance(grid, xr.DataArray) else grid
    return Axes(xr.Dataset(coords=levels.coords).merge(grid), options.coords)


def _in_water(observed: ObservedVariable, waters: Waters) -> ObservedVariable:
    """The variable with those of its positions that are just ashore moved into the water."""
    table = observed.table
    points = waters.moved(table.points, observed.columns)
    if points is table.points:
        return observed
    return replace(observed, table=replace(table, at=replace(table.at, position=points), lazy_points=None))


def _with_geometry(observed: ObservedVariable, waters: Waters | None, options: Options) -> ObservedVariable:
    """The variable with a frame that knows the coast, and reads gridded fields in its coordinates."""
    frame = observed.frame
    columns = observed.columns
    points = partial(_some_points, observed.table)
    frame = replace(
        frame,
        surfaces=cache(partial(read_surface, columns, frame.space, observed=observed.axes)),
        contours=ContourReader(frame, columns, points, observed.axes, options.coords),
        coast=None if waters is None else waters.coast(points(), columns),
    )
    return replace(observed, frame=frame)


def _round_islands(observed: ObservedVariable) -> ObservedVariable:
    """Currents whose mean flow does not run through the islands of their coast."""
    coast = observed.frame.coast
    if coast is None:
        return observed
    trends = {name: one.round_islands(lambda: coast.islands) for name, one in observed.basis.trends.items()}
    return replace(observed, basis=replace(observed.basis, trends=trends))


def _some_points(table: Table) -> Floats:
    return table.points[spaced(np.concatenate(table.groups), _SAMPLED)]


def _read_beside(
    name: Hashable, description: Description, mean: MeanModel, model: Covariance | None
) -> list[str]:
    """The axes and variables that are read beside each value, whether or not they are mapped."""
    beside = [
        *mean.axes,
        *mean.covariates,
        *mean.followed,
        *(key for keys in label_names(model) for key in keys),
    ]
    if isinstance(description, Currents) and name == description.radial:
        beside.append(str(description.direction))
    return beside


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
        coast=fit.coast if options.coast is None else options.coast,
        axes=fit.axes if options.axes is None and not has_target else options.axes,
        batch=present if options.batch is None and options.axes is None else options.batch,
        coords={**fit.coords, **(options.coords or {})},
    )
