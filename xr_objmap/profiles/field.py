"""A variable's profiles as a field: its modes, each fitted and made ready to map onto a target."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.maps import MappedProblem
from ..cf.variables import Variables
from ..data.lazy import summed
from ..data.means import MeanModel
from ..data.options import MapOptions
from ..data.results import Estimate, Labeller, record_coordinates
from ..exceptions import silenced
from ..formats.fit import fit_coordinates
from ..model.operators import Operator
from ..numerics.arrays import Floats
from ..numerics.eof import EOFs
from .coefficients import BAND, CastMapper, InnovationModel, ShortCasts
from .columns import LEVEL, WaterColumns
from .limiter import Limiter
from .modes import Profiles
from .record import ProfileRecord

MODE = "objmap_mode"
PART = "objmap_part"
#: How a horizontal problem gives an estimate: as a map, or by leaving casts out.
Estimator = Callable[[MappedProblem, MapOptions], Estimate]


def as_map(mapped: MappedProblem, how: MapOptions) -> Estimate:
    return mapped.estimates(how)[0]


@dataclass(frozen=True)
class ProfileField:
    """``average + sum(map * mode)``. Arrays over levels are on those that the casts reach."""

    mapper: CastMapper
    columns: WaterColumns
    mean: MeanModel
    average: Floats  #: the mean profile, less any known mean
    modes: EOFs  #: all of them
    maps: tuple[MappedProblem, ...]  #: of those that are kept
    innovations: InnovationModel | None
    record: ProfileRecord
    estimator: Estimator = field(default=as_map)

    @property
    def profiles(self) -> Profiles:
        return self.mapper.profiles

    @property
    def name(self) -> Hashable:
        return self.profiles.casts.observed.name

    @property
    def shapes(self) -> Floats:
        """(mode, level), of those that are kept."""
        return self.modes.vectors[: len(self.maps)]

    @property
    def left_out(self) -> Floats:
        """(mode, level): the others, each times its standard deviation."""
        return (np.sqrt(self.modes.variances)[:, None] * self.modes.vectors)[len(self.maps) :]

    def on(self, columns: WaterColumns, derive: Mapping[str, Operator] | None = None) -> "ProfileField":
        """The same field on another target, with no new fit."""
        records = {k: v for one in self.maps for k, v in fit_coordinates(one.fitted.result_record).items()}
        mapper = replace(
            self.mapper, target=columns.flat, mask=columns.wanted_above, stored=xr.Dataset(coords=records)
        )
        with silenced():
            maps = [mapper.mode(i, self.modes.scores[:, i], None, derive) for i in range(len(self.maps))]
        return replace(self, mapper=mapper, columns=columns, maps=tuple(maps))

    def stacked(self, how: MapOptions) -> Estimate:
        """The estimates of the coefficients, along `MODE`."""
        return stack([self.estimator(one, how) for one in self.maps])

    @cached_property
    def short_casts(self) -> ShortCasts | None:
        return None if self.innovations is None else self.mapper.short_casts(self.innovations)

    def at(self, values: Floats, like: xr.Variable, *dims: str) -> xr.Variable:
        """(..., level) values at the result's depths, in chunks that suit those of a horizontal map."""
        return self.columns.chunked(like).at(self.profiles.by_level(values), *dims)

    def correction(self, scores: xr.Variable) -> xr.Variable | None:
        """What the limiter adds along `LEVEL`. Models that were given in full are followed to the letter."""
        given = all(one.fitted.fit.method == "given" for one in self.maps)
        profiles = self.profiles.imputation.profiles
        limiter = None if given or self.record.background else Limiter.of(profiles, self.profiles.weights)
        if limiter is None:
            return None
        smooth = self.mapper.like(self.maps[0], limiter.changes(profiles))
        bounds = self.estimator(smooth, MapOptions(outputs=())).value
        chunks = {d: sizes for d, sizes in scores.chunksizes.items() if d in bounds.dims}
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            _correction,
            scores.chunk({MODE: -1}),
            bounds.chunk({**chunks, BAND: -1}),
            kwargs={"limiter": limiter, "average": self.average, "shapes": self.shapes},
            input_core_dims=[[MODE], [BAND]],
            output_core_dims=[[LEVEL]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {LEVEL: len(self.average)}},
        )

    def centre(self, like: xr.Variable) -> xr.Variable:
        """The mean profile with any known mean, at the result's points."""
        casts = self.profiles.casts
        centre = self.at(self.average, like) + casts.observed.offset
        if isinstance(self.mean.given, xr.DataArray):
            return centre + self.columns.background(self.mean, casts, like.chunksizes)
        return centre

    def estimate(self, how: MapOptions) -> Estimate:
        """The lazy field, with the companions that are asked for."""
        found = self.stacked(how)
        like = found.value[0]
        centre = self.centre(like)
        shapes = self.at(self.shapes, like, MODE)
        value = centre + summed(found.value, shapes, MODE)
        correction = self.correction(found.value)
        if correction is not None:
            value = value + self.columns.chunked(like).of_columns(correction, self.profiles.reached)
        estimate = Estimate(value, with_noise=bool(how.include_noise))
        left_out = self.at(np.square(self.left_out).sum(axis=0), like)
        if found.error is not None:
            variance = (
                summed(found.error**2, shapes**2, MODE) + left_out + self.unseen(like, how.include_noise)
            )
            estimate = replace(estimate, error=variance**0.5)
        if found.skill is not None:
            variances = [one.fitted.fit.covariance.signal_variance for one in self.maps]
            signals = shapes**2 * xr.Variable(MODE, variances)
            shortfall = self.at(self.profiles.imputation.shortfall, like)
            prior = signals.sum(MODE, skipna=False) + left_out + shortfall
            explained = summed(found.skill, signals, MODE) + shortfall - self.unseen(like, False)
            estimate = replace(estimate, skill=explained / prior.clip(min=1e-300))
        if found.background is not None:
            estimate = replace(estimate, background=centre + summed(found.background, shapes, MODE))
        return estimate.each(lambda values: self.columns.arranged(values.where(centre.notnull())))

    def unseen(self, like: xr.Variable, include_noise: bool, operator: Floats | None = None) -> Any:
        """The variance that short casts add to the field, or to a (level, level) `operator` of it."""
        short = self.short_casts
        if short is None:
            return 0.0
        how = MapOptions(include_noise=include_noise)
        excess = short.excess(lambda mapped: variance_of(self.estimator(mapped, how)))
        loadings = short.loadings if operator is None else short.loadings @ operator
        return summed(excess, self.at(np.square(loadings).sum(axis=1), like, BAND), BAND)

    def variables(self, estimate: Estimate) -> Variables:
        observed = self.profiles.casts.observed
        return Labeller(self.name, observed.attrs, observed.pint_unit).variables(estimate)

    def records(self) -> Variables:
        """Each mode's model. The leading one is also under the variable's name, with how casts were read."""
        found: Variables = {}
        for one in self.maps:
            found |= record_coordinates(one.fitted.result_record, one.problem.observed)
        leading = self.maps[0]
        fit = replace(leading.fitted.result_record, variable=str(self.name), count=0)
        own = record_coordinates(fit, leading.problem.observed)
        return found | {name: self.record.attached(variable) for name, variable in own.items()}

    def coordinates(self) -> Variables:
        """Those of the target, and the `records`."""
        leading = self.maps[0]
        return leading.coordinates(leading.targets.coords) | self.columns.coords | self.records()


def stack(estimates: list[Estimate]) -> Estimate:
    """Those of the modes, along `MODE`."""
    parts = {}
    for key in ("value", "error", "skill", "background"):
        if getattr(estimates[0], key) is not None:
            parts[key] = xr.Variable.concat([getattr(one, key) for one in estimates], MODE)
    return replace(estimates[0], **parts)


def variance_of(estimate: Estimate) -> xr.Variable:
    assert estimate.error is not None
    return estimate.error**2


def _correction(scores: Floats, bounds: Floats, limiter: Limiter, average: Floats, shapes: Floats) -> Floats:
    return limiter.correction(average + scores @ shapes, bounds)
