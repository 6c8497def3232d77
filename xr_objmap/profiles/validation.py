"""`cross_validate` and `validate`, where `covariance` is a result of `interpolate_profiles`."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.maps import MappedProblem
from ..analysis.scores import Comparison, ScoredFit, ScoredVariable, score_report
from ..cf.axes import Axes, kind_of
from ..cf.variables import require
from ..data.means import MeanModel
from ..data.options import MapOptions, Options
from ..data.results import Estimate
from ..data.rows import labels_of
from ..exceptions import ObjmapError, listed, warn
from ..model import units
from ..model.amount import Amount, as_names
from ..numerics.arrays import Floats, Ints
from ..solvers.source import Table
from .casts import Casts, read_casts
from .columns import DOWN, WaterColumns, between_levels
from .field import ProfileField, as_map
from .fitting import fit_field, recalled
from .record import mode_fits


def cross_validate_profiles(ds: xr.Dataset, names: list[Hashable], options: Options, by: Any) -> xr.Dataset:
    keys = as_names(by, "by=")

    def one(name: Hashable) -> ScoredFit:
        field = _at_casts(ds, name, options, keys)
        estimator = partial(_left_out, labels=_labels(field.maps[0], keys) if keys else None)
        return _scored(replace(field, estimator=estimator), field.profiles.casts)

    return score_report(list(map(one, names)), len(names) > 1, ds, "cross_validate")


def validate_profiles(ds: xr.Dataset, withheld: Any, names: list[Hashable], options: Options) -> xr.Dataset:
    if isinstance(withheld, xr.DataArray) and withheld.name is not None:
        withheld = withheld.to_dataset()
    if not isinstance(withheld, xr.Dataset):
        raise ObjmapError(f"validate takes a Dataset of withheld casts first, not {type(withheld).__name__}.")

    def one(name: Hashable) -> ScoredFit:
        field = _at_casts(ds, name, options, ())
        casts = _withheld_casts(field, withheld)
        return _scored(field.on(WaterColumns.at_casts(casts, field.columns.vertical.levels)), casts)

    return score_report(list(map(one, names)), len(names) > 1, ds, "validate")


def _at_casts(ds: xr.Dataset, name: Hashable, options: Options, labels: tuple[Hashable, ...]) -> ProfileField:
    """The field at its own casts, along the axes that were mapped."""
    assert isinstance(options.covariance, xr.Dataset)
    axes = mode_fits(options.covariance, name)[0].axes if options.axes is None else options.axes
    options, own = recalled(replace(options, axes=axes), name)

    def read_columns(casts: Casts, levels: Floats | None) -> WaterColumns:
        assert levels is not None
        return WaterColumns.at_casts(casts, levels)

    return fit_field(ds, name, options, replace(own, labels=labels), read_columns)


def _withheld_casts(field: ProfileField, withheld: xr.Dataset) -> Casts:
    ours = field.profiles.casts
    name = require(withheld.variables, field.name, "in the withheld data")
    axes = Axes(withheld, field.record.coords, name)
    observed = field.maps[0].problem.observed
    lacking = [a for a in observed.roles.mapped if not axes.has(a) and not axes.has(kind_of(a, True))]
    if lacking:
        raise ObjmapError(f"The withheld data have no axis like {listed(lacking)}. Add it.")
    known = isinstance(field.mean.given, Amount | xr.DataArray)
    by = [key for key in field.record.by if key in axes.variables]
    return read_casts(axes, name, field.mean if known else MeanModel.of(0.0), by, ours.coords, lenient=True)


def _labels(mapped: MappedProblem, keys: tuple[Hashable, ...]) -> Ints:
    """The group of each cast. One without a label is a group of its own."""
    observed = mapped.problem.observed
    labels = labels_of([observed], keys)
    missing = int(np.count_nonzero(labels[observed.rows] < 0))
    if missing:
        warn(f"{missing} casts have no {listed(keys)}, so each is left out alone.")
    labels = np.where(labels < 0, labels.max() + 1 + np.arange(len(labels)), labels)
    if all(len(np.unique(labels[rows])) < 2 for rows in observed.table.groups):
        raise ObjmapError(
            f"by={listed(keys)} makes one group of all the casts that are mapped together. Name a label with "
            "several values."
        )
    return labels


def _left_out(mapped: MappedProblem, how: MapOptions, labels: Ints | None) -> Estimate:
    """Each cast's value from those of other groups. A cast that has none takes the map's."""
    fitted = mapped.fitted
    table = fitted.table
    found = Comparison.of(table.values.shape)
    for series in table.series():
        posterior = fitted.process.condition(Table.of(series), "leave_out")
        residuals = posterior.leave_out(None if labels is None else labels[series.rows], test=False)
        found.add(table.cells_of(series), table.noise.signal.ravel()[series.slices], residuals)
    residual, error = found.take(slice(None), fitted.channel_gains[0])
    observed = mapped.problem.observed
    values = observed.table.values + observed.offset
    unfold: Callable[[Floats], xr.Variable] = lambda cells: observed.layout.unfold(cells).chunk()  # noqa: E731
    estimate = Estimate(unfold(values - residual))
    if "error" not in how.outputs:
        return estimate
    return replace(estimate, error=unfold(error).where(unfold(values).notnull(), as_map(mapped, how).error))


def _scored(field: ProfileField, casts: Casts) -> ScoredFit:
    """The samples of some casts against a field that is mapped at those casts."""
    ours = field.profiles.casts
    observed = casts.observed
    # The samples have had any background taken from them already.
    anomalies = replace(field, mean=MeanModel.of(None))
    estimate = anomalies.estimate(MapOptions(include_noise=True))
    found = xr.Dataset({"value": estimate.value, "error": estimate.error}).compute()
    levels = field.columns.vertical.levels
    samples = replace(casts.depth, values=xr.Variable("sample", observed.table.points[casts.rows, 0]))
    depth = samples.like(ours.depth, ours.latitude).values.values

    def at_samples(key: str) -> Floats:
        columns = found[key].variable.set_dims({**casts.sizes, DOWN: len(levels)}).values
        return between_levels(levels, columns.reshape(-1, len(levels)), depth, casts.numbers)

    scale, shift = _conversion(casts, ours)
    values = np.asarray(observed.table.values)[casts.rows, 0] + observed.offset
    values = values * scale + (0.0 if field.record.background else shift)
    residual, error = np.full((2, *observed.table.values.shape), np.nan)
    residual[casts.rows, 0] = values - at_samples("value")
    error[casts.rows, 0] = np.sqrt(at_samples("error") ** 2 + _between_variance(field, depth))
    scored = ScoredVariable.of(observed, observed.table.values, residual, error, None).times(1 / scale)
    scored.report_lost("they lie outside the mapped levels, or no other cast is mapped with theirs")
    # The samples of a cast are far from independent, so each cast is one degree of freedom.
    squares = scored.z[casts.rows, 0] ** 2
    known = np.isfinite(squares)
    counts = np.bincount(casts.numbers[known])
    total = np.sum(squares[known] / counts[casts.numbers[known]])
    return ScoredFit([scored], float(total), int(np.count_nonzero(counts)), field.records())


def _between_variance(field: ProfileField, depth: Floats) -> Floats:
    """At each depth, that of the known samples about the straight line between their own cast's levels."""
    profiles = field.profiles
    samples = profiles.casts.samples
    levels = field.columns.vertical.levels
    columns = profiles.by_cast(profiles.by_level(profiles.imputation.profiles), DOWN).values
    misfit = samples.value - between_levels(
        levels, columns.reshape(-1, len(levels)), samples.depth, samples.cast
    )
    inside = np.isfinite(misfit) & ~np.isin(samples.depth, levels)
    layer = np.searchsorted(levels, samples.depth[inside])
    sums = np.bincount(layer, misfit[inside] ** 2, len(levels) + 1)
    variances = sums / np.bincount(layer, minlength=len(levels) + 1).clip(min=1)
    return np.where(np.isin(depth, levels), 0.0, variances[np.searchsorted(levels, depth)])


def _conversion(theirs: Casts, ours: Casts) -> tuple[float, float]:
    source = theirs.observed.attrs["units"]
    target = ours.observed.attrs["units"]
    found = units.linear(source, target) if source and target and source != target else (1.0, 0.0)
    if found is None:
        raise ObjmapError(
            f"The withheld casts are in {source!r}, which cannot be converted to {target!r}. Give both in "
            "units of one kind."
        )
    return found
