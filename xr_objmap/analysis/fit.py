"""Fitting a problem's model: its parameters, each slice's variance, and local fields."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..data.stacking import with_casts
from ..exceptions import ObjmapError
from ..fitting.candidates import usable_families
from ..fitting.data import FittingData
from ..fitting.nonstationary import is_stretched, local_factors
from ..fitting.record import SearchRecord
from ..fitting.reml import signal_is_free
from ..fitting.result import FitResult, slice_variances
from ..fitting.selection import fit_likelihood, is_needed, refine
from ..fitting.variogram import fit_binned
from ..formats.fit import Fit, SliceScales, Window
from ..model.amount import Amount, as_names
from ..model.chosen import about, carried_mean
from ..model.covariance import (
    Component,
    Covariance,
    changed,
    components,
    has_unknowns,
    map_components,
    parameters_of,
    product_of,
    sum_of,
    with_scale,
)
from ..model.frame import Frame
from ..model.noise import POSITION, Noise, is_nugget
from ..model.numeric import kernel_of, nugget_factors
from ..model.parameters import VARIANCE, Key, Varying
from ..model.subjects import Field
from ..numerics.arrays import Floats
from ..progress import stage
from ..solvers.source import Table
from .automatic import (
    FEWEST,
    axis_labels,
    can_search,
    leading_first,
    report_gross_values,
    scope_of,
    search_model,
    shared_keys,
    with_carried_mean,
    with_labels,
    without_gross_values,
)
from .scales import combined, lattice, lattice_places, local_scale
from .staleness import assumed_units, pooled_spread

#: The most nodes of the fields along one axis, and how many there are in a window.
_NODES = 90
_PER_WINDOW = 4


def lacks_signal(model: Covariance | None) -> bool:
    """Whether a fit has to choose the family."""
    return model is None or all(term.is_noise for term in model.terms)


def needs_fit(model: Covariance | None, frame: Frame) -> bool:
    return model is None or lacks_signal(model) or has_unknowns(frame.bind(model))


def fit_again(problem: Problem, fit: Fit) -> Fit:
    """A fit of this problem, made as another was."""
    return fit_model(problem, fit.held, fit.method, "quick" if fit.search is None else "full", fit.local)


def fit_model(
    problem: Problem,
    held: Covariance | None,
    method: str = "likelihood",
    search: str = "full",
    local: Window | None = None,
) -> Fit:
    """Fit what `held` leaves open. If it has no signal, choose that, and the mean unless one is given."""
    observed = with_carried_mean(problem.observed, held)
    frame = observed.frame
    models = [frame.bind(frame.with_noise(model)) for model in _candidates(held, frame.order)]
    if not has_unknowns(models[0]) and local is None:
        return fit_record(problem, models[0], held, method)

    def say(text: str) -> None:
        stage(f"{frame.variable}: {text}")

    automatic = lacks_signal(held) and method == "likelihood" and search == "full" and not problem.provisional
    if automatic and local is None and can_search(frame) and observed.count >= FEWEST:
        return _searched(problem, held, models[0], say)
    data = _fitting_data(observed, models[0])
    if method == "likelihood" and len(models) > 1 and problem.cast_errors and (casts := with_casts(observed)):
        say("testing for an error that is common to each position")
        common = Noise(by=POSITION, length={"z": None} if "z" in frame.space.axes else None)
        richer = [
            casts.frame.bind(frame.with_noise(model) + common) for model in _candidates(held, frame.order)
        ]
        others = data.relabelled(casts.frame, casts.table.at).between_casts()
        if is_needed(others, richer):
            observed = casts
            data = others
            models = richer
    record = None
    if automatic:
        clean, suspects = without_gross_values(observed, data)
        count = sum(map(len, suspects))
        report_gross_values(frame.variable, count, clean, observed.count)
        record = SearchRecord(distrusted=count)
        data = clean if count else data
    found_fit = fit_likelihood(data, models, say) if method == "likelihood" else fit_binned(data, models)
    bound, scales = _sized(data, found_fit, method)
    if isinstance(local, Amount):
        say("letting the variance and the lengths vary")
        template = with_local_fields(observed, data, models[found_fit.choice], bound, local)
        found_fit = refine(data, template, found_fit)
        bound, scales = _sized(data, found_fit, method)
    elif local is not None:
        say("letting the signal and the noise vary")
        data, found_fit, scale = local_scale(data, found_fit, axis_labels(observed), local)
        bound, scales = _sized(data, found_fit, method)
        bound = _with_scale(bound, found_fit, scale)
    found_fit.report(data)
    fit = _record(problem, bound, held, method, found_fit, scales)
    return replace(fit, local=local, search=record)


def _fitting_data(observed: ObservedVariable, bound: Covariance) -> FittingData:
    unknowns = sum(len(parameters_of(part).unknown) for part in components(bound))
    table = with_noise_scale(observed.table, observed.frame, _equal_nuggets(bound))
    return FittingData.of(observed.frame, observed.basis, table, unknowns)


def _searched(
    problem: Problem, held: Covariance | None, plain: Covariance, say: Callable[[str], None]
) -> Fit:
    """The fit that a search finds, in place of the first term of a `plain` bound model."""
    observed = problem.observed
    data = _fitting_data(observed, plain)
    scope = scope_of(problem, data, plain)
    observed = with_labels(problem, observed, shared_keys(observed, scope))
    if observed is not problem.observed:
        data = data.relabelled(observed.frame, observed.table.at)
    if scope.casts:
        data = data.between_casts()
    data, suspects = without_gross_values(observed, data)
    searched = search_model(data, scope, say)
    found = searched.found
    setting = searched.search.best.setting
    bound, scales = _sized(searched.data, found, "likelihood")
    record = searched.calibrated(bound)
    bound = (
        _sized(searched.data, found, "likelihood", record.calibration)[0]
        if record.calibration != 1
        else bound
    )
    record = replace(record, distrusted=searched.count_gross(suspects, bound))
    report_gross_values(observed.frame.variable, record.distrusted, data, observed.count)
    # Of several terms, one may well have a length that the data hardly bound, at no cost to the map.
    # Nor is a long length a fault, since a trend was tried in its place.
    is_plain = len(bound.terms) == len(plain.terms) and setting.mean is None
    found.report(searched.data, bounds=is_plain and not found.has_long_length)
    bound = _with_scale(bound, found, setting.scale)
    fit = _record(problem, leading_first(bound, observed.frame), held, "likelihood", found, scales)
    return replace(fit, covariance=about(fit.covariance, setting.mean), search=record)


def _with_scale(bound: Covariance, found: FitResult, scale: xr.DataArray | None) -> Covariance:
    """A model with a scale on each term whose variance was fitted."""
    if scale is None:
        return bound
    index = iter(range(len(list(components(bound)))))
    scaled = found.parameters.scaled

    def change(part: Component) -> Component:
        return with_scale(part, combined(scale, part.scale)) if next(index) in scaled else part

    return map_components(bound, change)


def _record(
    problem: Problem,
    bound: Covariance,
    held: Covariance | None,
    method: str,
    found: FitResult,
    scales: Floats | None,
) -> Fit:
    if scales is None:
        return fit_record(problem, bound, held, method)
    noise = tuple(
        i for i, part in enumerate(components(bound)) if part.is_noise and i in found.parameters.scaled
    )
    return fit_record(problem, bound, held, method, labelled_scales(problem.observed, scales, noise), scales)


def with_noise_scale(table: Table, frame: Frame, bound: Covariance) -> Table:
    """A table whose rows' shares of the nugget hold any ``scale=`` of a bound model's noise."""
    factors = nugget_factors(frame, bound, table.at)
    if factors is None:
        return table
    factors = np.nan_to_num(factors, nan=1.0)[:, None]
    return replace(table, shares=factors if table.shares is None else table.shares * factors)


def _equal_nuggets(bound: Covariance) -> Covariance:
    """The independent noise of a model, with unknown sizes taken as equal."""
    nuggets = list(filter(is_nugget, components(bound)))
    sizes = [{VARIANCE: parameters_of(part).numbers.get(VARIANCE) or Amount(1.0)} for part in nuggets]
    return sum_of([changed(part, numbers=size) for part, size in zip(nuggets, sizes, strict=True)])


def _sized(
    data: FittingData, found_fit: FitResult, method: str, factor: float = 1.0
) -> tuple[Covariance, Floats | None]:
    """The fitted model and, in a batch whose variances are free, that of each slice over the model's."""
    parameters = found_fit.parameters
    model = found_fit.parameters.at(found_fit.x)
    if not parameters.profiled and not (signal_is_free(parameters) and data.table.counts.size > 1):
        return parameters.finished(found_fit.x), None
    found = found_fit.minimum.variances
    if found is None or data.table.counts.size > 1 or not found_fit.is_thorough:
        found = slice_variances(data, model, parameters.scaled)
    if not np.isfinite(found).any():
        found = np.full(found.shape, data.variance / kernel_of(data.frame, model).variance)
    bound = parameters.finished(
        found_fit.x, factor * float(np.nanmean(found)) if method == "likelihood" else 1.0
    )
    return bound, np.nan_to_num(found / np.nanmean(found), nan=1.0) if found.size > 1 else None


def _candidates(held: Covariance | None, order: int) -> list[Covariance]:
    """The models to choose among, for a field that must have derivatives of this order."""
    if held is not None and not lacks_signal(held):
        return [held]
    return [family if held is None else family + held for family in usable_families(order)]


def fit_record(
    problem: Problem,
    bound: Covariance,
    held: Covariance | None,
    method: str = "given",
    slices: SliceScales | None = None,
    scales: Floats | float = 1.0,
) -> Fit:
    """A bound model with all that is needed to use it again."""
    observed = problem.observed
    options = problem.options
    frame = observed.frame
    return Fit(
        variable=frame.variable,
        covariance=about(frame.label(bound), carried_mean(held)),
        axes=frame.space.axes,
        sphere=frame.space.sphere,
        held=held,
        mean=observed.mean.given,
        units=frame.units,
        count=observed.count,
        spread=pooled_spread(observed, scales),
        method=method,
        may_pool=problem.may_pool,
        batch=tuple(map(str, as_names(options.batch, "batch="))),
        coords=dict(options.coords or {}),
        slices=slices,
        coast=stored_coast(problem),
        assumed_units=assumed_units(observed),
        subject=None if problem.description == Field(problem.name) else problem.description,
    )


def stored_coast(problem: Problem) -> Any:
    coast = problem.options.coast
    return None if coast is False else coast


def labelled_scales(observed: ObservedVariable, scales: Floats, noise: tuple[int, ...]) -> SliceScales:
    names, labels = _labels(observed)
    by_label = {label: float(f"{value:.6g}") for label, value in zip(labels, scales.ravel(), strict=False)}
    return SliceScales(names, by_label, noise)


def scales_for(observed: ObservedVariable, slices: SliceScales | None, bound: Covariance) -> Floats:
    """The variance of each slice over the model's: stored by label, or found with the rest held."""
    table = observed.table
    if slices is None:
        return np.ones(table.counts.shape)
    labels = _labels(observed, slices.names)[1] or [""] * table.counts.size
    scales = np.array([slices.scales.get(label, np.nan) for label in labels]).reshape(table.counts.shape)
    if np.isnan(scales).any():
        table = with_noise_scale(table, observed.frame, bound)
        data = FittingData(observed.frame, observed.basis, table, [], {}, 1.0)
        found = slice_variances(data, bound, frozenset(slices.noise), np.isnan(scales))
        scales = np.where(np.isnan(scales), np.nan_to_num(found, nan=1.0), scales)
    return scales


def _labels(
    observed: ObservedVariable, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], list[str]]:
    """The coordinates that label the slices, and each slice's label; none if a dimension has no coordinate.

    With `names`, those are used, and may include coordinates of which one value has been selected.
    """
    batches = [b for b in observed.roles.batches if b.size > 1 or not b.required]
    own = [str(next(iter(batch.coords), "")) for batch in batches]
    names = tuple(own) if names is None else names
    columns = {name: _texts(batch.labels) if name else [] for name, batch in zip(own, batches, strict=True)}
    rest = {str(k): v for k, v in observed.axes.variables.items() if str(k) in names and v.size == 1}
    columns |= {name: _texts(v.values.ravel()) for name, v in rest.items() if name not in columns}
    if set(columns) != set(names) or any(len(set(texts)) < len(texts) for texts in columns.values()):
        return names, []
    order = [list(columns).index(name) for name in names]
    return names, ["|".join(label[i] for i in order) for label in product(*columns.values())]


def _texts(labels: Any) -> list[str]:
    if labels.dtype.kind == "M":
        return list(map(str, labels.astype("datetime64[ms]")))
    if labels.dtype.kind == "f":
        return [f"{value:.7g}" if value % 1 else str(int(value)) for value in np.nan_to_num(labels)]
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in labels]


def with_local_fields(
    observed: ObservedVariable, data: FittingData, template: Covariance, fitted: Covariance, local: Amount
) -> Covariance:
    """The bound `template`, with fields by which its unknown variances and lengths differ from `fitted`."""
    frame = observed.frame
    if not frame.space.horizontal:
        raise ObjmapError("local= lets a covariance vary horizontally, but no horizontal axis is mapped.")
    window = frame.length(local, "horizontal", "local scale")
    if window <= 0:
        raise ObjmapError(f"local= must be a positive length, but is {local!r}.")
    signal = [part for part in components(template) if not part.is_noise]
    sizes = any(map(_has_free_variance, signal))
    lengths = any(map(_free_lengths, signal))
    if not sizes and not lengths:
        raise ObjmapError(
            "local= varies the variance and the horizontal lengths that are fitted, but all are given."
        )
    points = observed.table.points[observed.rows]
    coords = lattice(frame.space, axis_labels(observed), points, window, _PER_WINDOW, _NODES)
    centres = lattice_places(frame.space, coords)
    shape = [c.size for c in coords.values()]
    variance, length = (
        Varying(xr.DataArray(factors.reshape(shape), coords, list(coords)))
        for factors in local_factors(data, fitted, centres, window, (sizes, lengths))
    )
    return sum_of([_with_fields(term, variance, length) for term in template.terms])


def _has_free_variance(part: Component) -> bool:
    return not part.is_noise and bool({VARIANCE, Key.entry(0, 0)} & set(parameters_of(part).unknown))


def _free_lengths(part: Component) -> list[Key]:
    return [key for key in parameters_of(part).unknown if is_stretched(part, key)]


def _with_fields(term: Covariance, variance: Varying, length: Varying) -> Covariance:
    """A term whose free variance and lengths vary by these factors. A product has one variance."""
    sized = next(filter(_has_free_variance, term.factors), None)
    factors = []
    for part in term.factors:
        varying = dict(parameters_of(part).fields)
        if part is sized:
            varying[VARIANCE] = variance
        factors.append(changed(part, fields=varying | dict.fromkeys(_free_lengths(part), length)))
    return product_of(tuple(factors))
