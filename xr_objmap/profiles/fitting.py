"""From casts to a `ProfileField`: reading them, completing the short ones, and fitting each mode."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes
from ..cf.coordinates import Coordinate
from ..cf.variables import require
from ..data.means import MeanModel
from ..data.options import Options, check_coords
from ..data.seas.coasts import is_bathymetry
from ..exceptions import ObjmapError
from ..model.amount import Amount, as_names
from ..model.covariance import Covariance, components
from ..model.noise import noise_options
from ..model.operators import Operator
from ..model.trend import Trend, axis_names
from ..numerics.arrays import Floats
from ..progress import counted, stage
from .casts import Casts, read_casts
from .coefficients import CastMapper, given_models, is_complete
from .columns import Vertical, WaterColumns
from .field import ProfileField
from .modes import Profiles
from .record import ProfileRecord, mode_fits

#: Gives the target's columns, from the casts and the levels of the modes if those are fixed.
ColumnReader = Callable[[Casts, Floats | None], WaterColumns]


@dataclass(frozen=True)
class ProfileOptions:
    """The keywords of `interpolate_profiles` alone, and its covariance, which may be a list."""

    covariance: Any = None
    modes: Any = None
    bathymetry: Any = None
    fill: str | None = None
    by: Any = None
    extend: Any = None
    levels: Callable[[Casts], Floats] | None = None  #: if they are not the target's
    labels: tuple[Hashable, ...] = ()  #: more variables that the casts must keep


def recalled(options: Options, name: Hashable) -> tuple[Options, ProfileOptions]:
    """The options that made the result which is given as `covariance`, where the call leaves them out."""
    result = options.covariance
    assert isinstance(result, xr.Dataset)
    record = ProfileRecord.load(result, name)
    if record is None:
        fit = mode_fits(result, name)[0]
        mean = options.mean
        if isinstance(fit.mean, Amount) and mean is None:
            raise ObjmapError(f"The profiles of {name!r} were mapped about a known mean. Give mean= again.")
        own = ProfileOptions(result, levels=lambda casts: Vertical.of(casts, Axes(result)).levels)
        batch = [key for key in fit.batch if "." in key or key in result.dims]
        return replace(options, covariance=None, batch=options.batch or batch), own
    if record.background and options.mean is None:
        raise ObjmapError(
            "This model was used about a background field, which a result does not keep. Give mean=."
        )

    def levels(casts: Casts) -> Floats:
        stored = Coordinate("z", "level", xr.Variable("level", np.array(record.levels)), record.unit)
        return stored.like(casts.depth, casts.latitude).values.values

    options = replace(
        options,
        covariance=None,
        mean=record.mean if options.mean is None else options.mean,
        batch=record.batch if options.batch is None else options.batch,
        coords={**record.coords, **(options.coords or {})},
    )
    return options, ProfileOptions(result, None, None, record.fill, record.by, record.extend, levels)


def fit_field(
    ds: xr.Dataset,
    name: Hashable,
    options: Options,
    own: ProfileOptions,
    read_columns: ColumnReader,
    derive: Mapping[str, Operator] | None = None,
) -> ProfileField:
    """`derive` has the horizontal operators that each mode's map must give."""
    given = given_models(own.covariance, name)
    fits = mode_fits(own.covariance, name) if isinstance(own.covariance, xr.Dataset) else []
    mean = MeanModel.of(options.mean, options.coords)
    known = isinstance(mean.given, Amount | xr.DataArray)
    means = [mean, *(MeanModel.of(fit.mean) for fit in fits if isinstance(fit.mean, Trend))]
    batch = as_names(options.batch, "batch=")
    by = as_names(own.by, "by=")
    labels = [*batch, *own.labels, *(key for one in means for key in one.covariates), *_model_labels(given)]
    stage("reading the casts")
    axes = Axes(ds, options.coords, require(ds.variables, name, "to map"))
    casts = read_casts(axes, name, mean if known else MeanModel.of(0.0), by, labels)
    columns = read_columns(casts, None if own.levels is None else own.levels(casts))
    check_coords(options.coords, axes, columns.axes)
    extend = None if own.extend is None else Amount.of(own.extend, "extend")
    profiles = Profiles.of(casts, columns.vertical.levels, own.fill, _reach(extend, casts))
    horizontal = replace(_horizontal(options, mean, known), coast=_coast(options, own, name))
    mapper = CastMapper(
        profiles, columns.flat, horizontal, columns.wanted_above, own.covariance if fits else None
    )

    asked = len(given) if isinstance(given, list) and own.modes is None else own.modes
    average, modes, count = profiles.decomposed(asked, centred=not known)
    mapper.check(_models(given, count))
    innovations = None
    if profiles.imputation.bands:
        stage("completing the short casts")
        innovations = mapper.for_innovations(_models(given, count)[0], modes.scores[:, 0])
        completed = replace(profiles, imputation=mapper.informed(innovations))
        average, modes, count = completed.decomposed(count, centred=not known)
        mapper = replace(mapper, profiles=completed)
    models = _models(given, count)
    if not all(map(is_complete, models)):
        models = models[: max(modes.rank, 1)]  # a mode with no variance has nothing to fit
    stage("fitting the modes")
    maps = tuple(mapper.mode(i, modes.scores[:, i], models[i], derive) for i in counted(range(len(models))))
    record = ProfileRecord(
        levels=tuple(columns.vertical.levels.tolist()),
        unit=casts.depth.units,
        fill=own.fill,
        by=tuple(map(str, by)),
        batch=tuple(map(str, batch)),
        coords={axis: key if key is None else str(key) for axis, key in (options.coords or {}).items()},
        extend=extend,
        mean=mean.given if isinstance(mean.given, Amount) else None,
        background=isinstance(mean.given, xr.DataArray),
    )
    return ProfileField(mapper, columns, mean, average, modes, maps, innovations, record)


def field_on(
    ds: xr.Dataset,
    grid: Any,
    name: Hashable,
    options: Options,
    own: ProfileOptions,
    mask: Any,
    derive: Mapping[str, Operator] | None = None,
) -> ProfileField:
    """The field on a user's target."""

    coast = _coast(options, own, name)
    bathymetry = coast if own.bathymetry is None and is_bathymetry(coast) else own.bathymetry

    def read_columns(casts: Casts, levels: Floats | None) -> WaterColumns:
        return WaterColumns.of(grid, casts, options.coords, mask, bathymetry, levels)

    return fit_field(ds, name, options, own, read_columns, derive)


def _coast(options: Options, own: ProfileOptions, name: Hashable) -> Any:
    """The one that is given, or else that of an earlier result."""
    if options.coast is None and isinstance(own.covariance, xr.Dataset):
        return next((fit.coast for fit in mode_fits(own.covariance, name)), None)
    return options.coast


def _reach(extend: Amount | None, casts: Casts) -> float:
    """`extend=` in the units of the casts' depths."""
    if extend is None:
        return 0.0
    if extend.value < 0:
        raise ObjmapError(f"extend= is how far a cast is carried up, so it cannot be negative: {extend!r}.")
    return casts.thickness_of(extend, "extend")


def _model_labels(given: Any) -> list[Hashable]:
    models = filter(None, given if isinstance(given, list) else [given])
    parts = [part for model in models for part in components(model)]
    fields = (getattr(part, "follow", None) for part in parts)
    followed = [key for key in fields if isinstance(key, str)]
    return [*followed, *(key for part in parts for key in noise_options(part).by)]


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
        options,
        mean=0.0 if known else trend,
        axes=axes,
        batch=as_names(options.batch, "batch="),
        coords={**(options.coords or {}), "z": None},
    )
