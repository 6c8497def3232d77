"""`interpolate_profiles`."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..cf.axes import Axes
from ..cf.variables import Variables
from ..data.lazy import summed
from ..data.means import MeanModel
from ..data.options import MapOptions, Options, check_coords, check_target
from ..data.results import Positions, assemble, described, named, rechunked
from ..data.selection import for_each_variable, plain_names
from ..exceptions import ObjmapError
from ..formats.fit import Fit, coordinate_name, load_fit, store_fit
from ..model.amount import Amount, as_names
from ..model.covariance import Covariance, components
from ..model.trend import Trend, axis_names
from ..numerics.arrays import Floats
from ..numerics.eof import EOFs
from .casts import read_casts
from .coefficients import BAND, CastMapper, given_models, is_complete, mode_name
from .columns import WaterColumns
from .modes import Profiles

_MODE = "objmap_mode"


@dataclass(frozen=True)
class ProfileOptions:
    """The keywords of `interpolate_profiles` alone, and its covariance, which may be a list."""

    covariance: Any = None
    modes: Any = None
    bathymetry: Any = None
    fill: str | None = None
    by: Any = None


def interpolate_profiles(
    ds: xr.Dataset, grid: Any, var: Any, options: Options, how: MapOptions, own: ProfileOptions
) -> xr.Dataset:
    check_target(grid, "interpolate_profiles")
    names = plain_names(ds, var, options, "interpolate_profiles")
    if var is None:  # such as the depth of the sea floor at each cast, which is no profile
        names = [name for name in names if _is_profile(Axes(ds, options.coords, name))] or names
    results = for_each_variable(
        names, lambda name: _map(ds, grid, name, options, how, own), lenient=var is None
    )
    return rechunked(assemble(results, ds, "interpolate_profiles", grid), how.chunks)


def _is_profile(axes: Axes) -> bool:
    return axes.has("z") and bool(axes.dims("z"))


def _map(
    ds: xr.Dataset, grid: Any, name: Hashable, options: Options, how: MapOptions, own: ProfileOptions
) -> tuple[Variables, Variables]:
    given, mean = given_models(own.covariance, name), MeanModel.of(options.mean, options.coords)
    known = isinstance(mean.given, Amount | xr.DataArray)
    labels = [*as_names(options.batch, "batch="), *mean.covariates, *_noise_labels(given)]
    axes = Axes(ds, options.coords, name)
    check_coords(options.coords, axes, Axes(grid, options.coords))
    casts = read_casts(axes, name, mean if known else MeanModel.of(0.0), as_names(own.by, "by="), labels)
    columns = WaterColumns.of(grid, casts, options.coords, how.mask, own.bathymetry)
    profiles = Profiles.of(casts, columns.vertical.levels, own.fill)
    mapper = CastMapper(profiles, columns.flat, _horizontal(options, mean, known), columns.wanted_above)

    asked = len(given) if isinstance(given, list) and own.modes is None else own.modes
    average, modes, count = profiles.decomposed(asked, centred=not known)
    mapper.check(_models(given, count))
    innovations = None
    if profiles.imputation.bands:
        innovations = mapper.for_innovations(_models(given, count)[0], modes.scores[:, 0])
        completed = replace(profiles, imputation=mapper.informed(innovations))
        average, modes, count = completed.decomposed(count, centred=not known)
    models = _models(given, count)
    if not all(map(is_complete, models)):
        models = models[: max(modes.rank, 1)]  # a mode with no variance has nothing to fit
    maps = [mapper.mode(i, modes.scores[:, i], model, how) for i, model in enumerate(models)]

    field = _ModeSum(name, maps, modes, profiles, columns)
    unseen = dict.fromkeys((False, how.include_noise), 0.0)
    if innovations is not None and how.needs_variance:
        unseen = {noise: field.spread(*mapper.unseen(innovations, noise)) for noise in unseen}
    centre = field.at(average) + casts.observed.offset
    if isinstance(mean.given, xr.DataArray):
        centre = centre + columns.background(mean, casts, field.stacked("").chunksizes)
    return field.variables(centre, unseen, how), field.coordinates()


def _noise_labels(given: Any) -> list[Hashable]:
    models = filter(None, given if isinstance(given, list) else [given])
    return [key for model in models for part in components(model) for key in part._options.get("by", ())]


def _models(given: Any, count: int) -> list[Covariance | None]:
    if not isinstance(given, list):
        return [given] * count
    if len(given) != count:
        raise ObjmapError(
            f"covariance= lists {len(given)} models, but there are {count} modes. Give one for each, or "
            "leave modes= out."
        )
    return given


def _horizontal(options: Options, mean: MeanModel, known: bool) -> Options:
    """The options for the coefficients, which have no vertical, and no mean if it was known and removed."""
    axes = None if options.axes is None else tuple(axis for axis in axis_names(options.axes) if axis != "z")
    if isinstance(mean.given, Trend) and "z" in mean.axes:
        raise ObjmapError(
            "The trend runs along z, but here every level has its own mean. Leave that axis out."
        )
    trend = mean.given if isinstance(mean.given, Trend) else None
    return replace(
        options, mean=0.0 if known else trend, axes=axes, coords={**(options.coords or {}), "z": None}
    )


@dataclass(frozen=True)
class _ModeSum:
    """The maps of the modes, summed."""

    name: Hashable
    maps: list[xr.Dataset]
    modes: EOFs
    profiles: Profiles
    columns: WaterColumns

    def stacked(self, suffix: str) -> xr.Variable:
        layers = [one[mode_name(self.name, i) + suffix].variable for i, one in enumerate(self.maps)]
        return xr.Variable.concat(layers, _MODE)  # type: ignore[no-any-return]

    def at(self, values: Floats, *dims: str) -> xr.Variable:
        """Values on the levels that casts reach, at the result's depths."""
        like = self.maps[0][mode_name(self.name, 0)].variable
        return self.columns.chunked(like).at(self.profiles.by_level(values), *dims)

    def spread(self, maps: xr.Variable, variances: Floats) -> Any:
        return summed(maps, self.at(variances, BAND), BAND)

    def variables(self, centre: xr.Variable, unseen: dict[bool, Any], how: MapOptions) -> Variables:
        name, observed, count = self.name, self.profiles.casts.observed, len(self.maps)
        shapes, left_out = self.at(self.modes.vectors[:count], _MODE), self.at(self.modes.left_out(count))
        fields = {"": centre + summed(self.stacked(""), shapes, _MODE)}
        if "error" in how.outputs:
            mapped = summed(self.stacked("_error") ** 2, shapes**2, _MODE)
            fields["_error"] = (mapped + left_out + unseen[how.include_noise]) ** 0.5
        if "skill" in how.outputs:
            signals = shapes**2 * xr.Variable(_MODE, [fit.covariance.signal_variance for fit in self._fits()])
            shortfall = self.at(self.profiles.imputation.shortfall)
            prior = signals.sum(_MODE, skipna=False) + left_out + shortfall
            explained = summed(self.stacked("_skill"), signals, _MODE) + shortfall - unseen[False]
            fields["_skill"] = explained / prior.clip(min=1e-300)
        if "background" in how.outputs:
            fields["_background"] = centre + summed(self.stacked("_background"), shapes, _MODE)
        fields = {suffix: self.columns.arranged(v.where(centre.notnull())) for suffix, v in fields.items()}
        return named(name, described(name, observed.attrs, fields), observed.pint_unit)

    def _fits(self) -> list[Fit]:
        found = (load_fit(one, mode_name(self.name, i)) for i, one in enumerate(self.maps))
        return [fit for fit in found if fit is not None]

    def coordinates(self) -> Variables:
        """Those of the target, and each mode's model. The leading one is also under the variable's name."""
        coords: Variables = {name: v for one in self.maps for name, v in one.coords.variables.items()}
        record = store_fit(replace(self._fits()[0], variable=str(self.name), count=0))
        if positions := Positions.recall(self.maps[0], mode_name(self.name, 0)):
            record = positions.attach(record)
        return {**coords, **self.columns.coords, coordinate_name(self.name): record}
