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
from ..data.results import Estimate, Labeller, assemble, rechunked, record_coordinates
from ..data.selection import for_each_variable, plain_names
from ..exceptions import ObjmapError
from ..model.amount import Amount, as_names
from ..model.covariance import Covariance, components
from ..model.noise import noise_options
from ..model.trend import Trend, axis_names
from ..numerics.arrays import Floats
from ..numerics.eof import EOFs
from .casts import read_casts
from .coefficients import BAND, CastMapper, ModeMap, given_models, is_complete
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
    given = given_models(own.covariance, name)
    mean = MeanModel.of(options.mean, options.coords)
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
        centre = centre + columns.background(mean, casts, field.stacked("value").chunksizes)
    return field.variables(centre, unseen, how), field.coordinates()


def _noise_labels(given: Any) -> list[Hashable]:
    models = filter(None, given if isinstance(given, list) else [given])
    return [key for model in models for part in components(model) for key in noise_options(part).by]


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
    maps: list[ModeMap]
    modes: EOFs
    profiles: Profiles
    columns: WaterColumns

    def stacked(self, part: str) -> xr.Variable:
        """One field of every mode's `Estimate`."""
        return xr.Variable.concat([getattr(one.estimate, part) for one in self.maps], _MODE)  # type: ignore[no-any-return]

    def at(self, values: Floats, *dims: str) -> xr.Variable:
        """Values on the levels that casts reach, at the result's depths."""
        return self.columns.chunked(self.maps[0].estimate.value).at(self.profiles.by_level(values), *dims)

    def spread(self, maps: xr.Variable, variances: Floats) -> Any:
        return summed(maps, self.at(variances, BAND), BAND)

    def variables(self, centre: xr.Variable, unseen: dict[bool, Any], how: MapOptions) -> Variables:
        observed = self.profiles.casts.observed
        count = len(self.maps)
        shapes = self.at(self.modes.vectors[:count], _MODE)
        left_out = self.at(self.modes.left_out(count))
        estimate = Estimate(centre + summed(self.stacked("value"), shapes, _MODE))
        if "error" in how.outputs:
            mapped = summed(self.stacked("error") ** 2, shapes**2, _MODE)
            estimate = replace(estimate, error=(mapped + left_out + unseen[how.include_noise]) ** 0.5)
        if "skill" in how.outputs:
            signals = shapes**2 * xr.Variable(
                _MODE, [one.fit.covariance.signal_variance for one in self.maps]
            )
            shortfall = self.at(self.profiles.imputation.shortfall)
            prior = signals.sum(_MODE, skipna=False) + left_out + shortfall
            explained = summed(self.stacked("skill"), signals, _MODE) + shortfall - unseen[False]
            estimate = replace(estimate, skill=explained / prior.clip(min=1e-300))
        if "background" in how.outputs:
            estimate = replace(
                estimate, background=centre + summed(self.stacked("background"), shapes, _MODE)
            )
        estimate = estimate.each(lambda values: self.columns.arranged(values.where(centre.notnull())))
        return Labeller(self.name, observed.attrs, observed.pint_unit).variables(estimate)

    def coordinates(self) -> Variables:
        """Those of the target, and each mode's model. The leading one is also under the variable's name."""
        coords: Variables = {name: v for one in self.maps for name, v in one.coords.items()}
        leading = self.maps[0]
        record = record_coordinates(replace(leading.fit, variable=str(self.name), count=0), leading.observed)
        return {**coords, **self.columns.coords, **record}
