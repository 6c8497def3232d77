"""The automatic fit of a problem: what its search may try, and the model that comes of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..cf.attributes import AXIS_ATTRIBUTES
from ..cf.times import Dates, calendar_fields
from ..data.means import MeanModel
from ..data.observations import ObservedVariable
from ..data.problem import Problem
from ..data.rows import without_values
from ..data.stacking import functionals_of
from ..data.transforms import Bounded
from ..exceptions import ObjmapError, warn
from ..fitting.candidates import EVERY
from ..fitting.data import FittingData
from ..fitting.gross import gross_values
from ..fitting.groups import casts_of, floats_of, passes_of, stations_of
from ..fitting.holdout import Misses, is_direct, mean_square, surprises
from ..fitting.record import Coverage, SearchRecord
from ..fitting.result import FitResult
from ..fitting.selection import polish
from ..kernels.basis import Basis, Harmonic
from ..model.amount import Amount
from ..model.chosen import CyclicProfile, carried_mean
from ..model.covariance import Covariance, components, parameters_of, sum_of
from ..model.frame import Frame
from ..model.noise import FLOAT, POSITION, is_nugget, label_names, noise_options
from ..model.parameters import POTENTIAL
from ..model.trend import Trend
from ..numerics.arrays import Floats, spaced
from ..solvers.resources import thread_pool
from ..solvers.source import Series, Table
from .scales import AxisLabels, divided, with_divided_table
from .search import MeanStep, Scope, Search

#: With fewer observations than this only the family is chosen.
FEWEST = 50
#: The rows of a slice that a search looks at, and the slices and rows in all on which it compares models.
_ROWS = 60_000
_SLICES = 12
_COMPARED = 2500
#: A suspect is reported if it is this many errors from the map of the rest. So many of them are tested.
_GROSS = 8.0
_CONFIRMED = 200
_YEAR = Amount(1.0, "year")
_DAY = Amount(1.0, "day")


def can_search(frame: Frame) -> bool:
    """Whether there is one field, beside any velocity potential."""
    return len(set(frame.fields) - {POTENTIAL}) == 1


def with_labels(
    problem: Problem, observed: ObservedVariable, keys: list[tuple[str, ...]]
) -> ObservedVariable:
    """The observations with a column of labels for each of some shared errors, and no others."""
    if tuple(keys) == observed.frame.labels:
        return observed
    members = problem.members
    each = functionals_of(members, range(len(members)), len(observed.columns), keys)
    at = replace(observed.table.at, labels=np.concatenate([own.labels for own in each]))
    examples = tuple(
        replace(own, labels=np.zeros((len(own), len(keys)), np.intp)) for own in observed.frame.examples
    )
    frame = replace(observed.frame, labels=tuple(keys), examples=examples)
    return replace(observed, frame=frame, table=replace(observed.table, at=at))


def about_trend(observed: ObservedVariable, trend: Trend) -> ObservedVariable:
    """The observations with another mean, whose axes are all mapped. It is refused if they cannot tell it."""
    frame = observed.frame
    mean = MeanModel(trend)
    if not set(mean.axes) <= set(frame.space.axes):
        raise ObjmapError("time is not mapped.")
    terms = mean.trend(observed.table.points[spaced(observed.rows, _ROWS)], observed.columns, frame)
    periods = [part.period for part in terms.parts if isinstance(part, Harmonic)]
    steps = observed.basis.steps.copy()
    if periods:
        column = frame.space.axes.index("time")
        steps[column] = min(steps[column], 1e-4 * min(periods))
    basis = replace(observed.basis, trends=dict.fromkeys(observed.basis.trends, terms), steps=steps)
    return replace(observed, mean=mean, basis=basis)


def with_carried_mean(observed: ObservedVariable, model: Covariance | None) -> ObservedVariable:
    """The observations about the mean that was chosen with a model, unless they were given one."""
    trend = carried_mean(model)
    if trend is None or observed.mean.given is not None:
        return observed
    try:
        found = about_trend(observed, trend)
        counts = observed.table.counts
        if counts.max() <= 2 * found.basis.size:
            raise ObjmapError(f"{counts.max()} observations are too few for it.")
    except ObjmapError as error:
        warn(
            f"The model of {observed.frame.variable!r} was chosen about {trend}, which cannot be used here: "
            f"{error} The default mean is used instead. Give mean=, or call fit_covariance again."
        )
        return observed
    return found


def axis_labels(observed: ObservedVariable) -> AxisLabels:
    """How to label a field of parameters so that it is read back on the mapped axes."""
    space = observed.frame.space
    labels: dict[str, tuple[str, dict[Any, Any]]] = {}
    for axis, column in zip(space.axes, observed.columns, strict=False):
        attrs = {"units": column.units} if column.units else {}
        if column.kind in ("lon", "lat"):
            labels[axis] = (column.kind, dict(AXIS_ATTRIBUTES[column.kind]))
        elif column.calendar:
            origin = Dates(np.zeros(1), column.origin, column.calendar)
            year, month, day = (int(calendar_fields(origin, part)[0]) for part in ("year", "month", "day"))
            attrs = {"units": f"days since {year:04}-{month:02}-{day:02}", "calendar": column.calendar}
            labels[axis] = (axis, attrs)
        else:
            labels[axis] = (axis, attrs | ({"axis": "Z", "positive": "down"} if axis == "z" else {}))
    return labels


def without_gross_values(observed: ObservedVariable, data: FittingData) -> tuple[FittingData, list[Series]]:
    """A sample of the data in a random order, less its gross values, and the rows that hold those."""
    data = data.sampled(_ROWS)
    found = [gross_values(data, one) for one in data.series]
    pairs = list(zip(data.series, found, strict=True))
    series = [one.take(np.flatnonzero(~gross.any(axis=1))) for one, gross in pairs]
    table = data.table
    if table.counts.size == 1:
        table = replace(Table.of(series[0]), shares=series[0].shares[:, None])
    elif any(gross.any() for gross in found):
        left_out = np.zeros(table.values.shape, dtype=bool)
        for one, gross in pairs:
            left_out[table.cells_of(one)] = gross
        table = without_values(replace(observed, table=table), left_out).table
    suspects = [one.take(np.flatnonzero(gross.any(axis=1))) for one, gross in pairs if gross.any()]
    return replace(data, table=table).of_series(series), suspects


def report_gross_values(name: str, count: int, data: FittingData, total: int) -> None:
    if not count:
        return
    examined = count + sum(one.values.size for one in data.series)
    among = f"{total}" if examined >= 0.9 * total else f"a sample of {examined}"
    warn(
        f"The fit distrusted {count} of {among} values of {name!r}, which are far from their neighbours. "
        "They did not shape the covariance, but a map still uses them. Find them with flag_outliers(), or "
        "discount them with covariance=om.Noise(distribution='student')."
    )


@dataclass(frozen=True)
class Searched:
    """The model that a search chose, fitted to `data`, which have been divided by any scale."""

    search: Search
    data: FittingData
    found: FitResult

    def count_gross(self, suspects: list[Series], bound: Covariance) -> int:
        """How many suspects the final model cannot explain either. Of a batch, all count."""
        count = sum(map(len, suspects))
        if not count or self.data.table.counts.size > 1:
            return count
        setting = self.search.best.setting
        (others,) = divided(replace(setting.plain, series=suspects), setting.scale).series
        z = surprises(self.data, bound, others.take(np.arange(min(count, _CONFIRMED))))
        return round(count * float(np.mean(np.abs(z) > _GROSS)))

    def calibrated(self, bound: Covariance) -> SearchRecord:
        """The record, with the factor on the variances that left-out groups clearly call for."""
        search = self.search
        setting = search.best.setting
        misses = search.holdout.misses(setting.data, bound, setting.row_scales)
        factor = 1.0
        z = misses.z
        if self.data.table.counts.size == 1:
            if self.found.parameters.profiled:
                factor = _sure_part(misses)
            z = z * np.sqrt(misses.factor / factor)
        coverage = tuple(_coverage(self.data.frame, misses.position, z))
        return SearchRecord(search.holdout.kind, tuple(search.trials), coverage, calibration=factor)


def search_model(data: FittingData, scope: Scope, say: Callable[[str], None]) -> Searched:
    with thread_pool() as pool:
        search = Search(scope, pool, say)
        search.run(data.of_series(_compared(data)))
        best = search.best
        say("refining")
        scale = best.setting.scale
        whole = replace(data, basis=best.setting.plain.basis, variance=best.setting.plain.variance)
        whole = with_divided_table(divided(whole, scale), scale, False)
        return Searched(search, whole, polish(whole, best.parameters, best.x, pool))


def _compared(data: FittingData) -> list[Series]:
    """Enough of a batch's slices to compare models on."""
    typical = np.median([len(one) for one in data.series])
    chosen = spaced(np.arange(len(data.series)), int(np.clip(_COMPARED // typical, 3, _SLICES)))
    series = [data.series[i] for i in chosen]
    return [one.of_slices(spaced(np.arange(len(one.slices)), _SLICES)) for one in series]


def scope_of(problem: Problem, data: FittingData, plain: Covariance) -> Scope:
    """What may be tried in place of the first term of a `plain` bound model."""
    observed = problem.observed
    frame = observed.frame
    space = frame.space
    others = list(plain.terms[1:])
    noise = sum_of([term for term in others if term.is_noise])
    if frame.potential is True:
        others = list(noise.terms)  # the search adds a potential of the family that it tries
    at = max(data.series, key=len).at
    points = at.position[at.channel == at.channel.min()]
    free = not label_names(noise)
    passes = passes_of(space, points) if free else None
    alone = free and len(frame.observed) == 1
    # Floats are left out whole only where there are no casts, stations or passes, and are lost in a sample.
    may_drift = alone and passes is None and len(points) <= _ROWS and stations_of(space, points) is None
    has_sites = isinstance(problem.transform, Bounded) and observed.table.errors is not None
    unsized = all(
        noise_options(part).error or (is_nugget(part) and parameters_of(part).unknown and part.scale is None)
        for part in components(noise)
    )
    return Scope(
        held=sum_of(others),
        means=list(_mean_steps(observed, data)) if observed.mean.given is None and is_direct(frame) else [],
        labels=axis_labels(observed),
        floats=may_drift and floats_of(space, points) is not None,
        casts=alone and len(space.axes) > 1 and casts_of(space, points) is not None,
        crossing=0.0 if passes is None else float(f"{3 * passes.crossing:.2g}"),
        scales=unsized and frame.order < 2 and is_direct(frame) and not has_sites,
        has_sites=has_sites,
    )


def shared_keys(observed: ObservedVariable, scope: Scope) -> list[tuple[str, ...]]:
    """The labels that a search may need."""
    keys = list(observed.frame.labels)
    if scope.casts:
        keys.append(POSITION)
    if scope.floats:
        keys.append(FLOAT)
    if scope.crossing:
        keys.append(EVERY)
    return keys


def _mean_steps(observed: ObservedVariable, data: FittingData) -> Iterator[MeanStep]:
    def step(change: Callable[[Trend], Trend | None], now: Trend | None) -> tuple[Trend, Basis] | None:
        trend = change(now or (CyclicProfile() if "z" in space.axes else Trend()))
        if trend is None:
            return None
        try:
            basis = about_trend(observed, trend).basis
        except ObjmapError:
            return None
        return (trend, basis) if _is_supported(data, basis) else None

    space = observed.frame.space
    if "time" in space.axes:
        yield "an annual cycle in the mean", partial(step, partial(_with_period, _YEAR))
        yield "a daily cycle in the mean", partial(step, partial(_with_period, _DAY))
        yield "a second harmonic in the mean", partial(step, _with_overtone)
    if "z" not in space.axes:
        yield "a linear trend in the mean", partial(step, lambda now: Trend(1, now.harmonics, now.period))


def _with_period(period: Amount, now: Trend) -> Trend:
    return type(now)(now.degree, 1, [*now.period, period] if now.harmonics else period)


def _with_overtone(now: Trend) -> Trend | None:
    return type(now)(now.degree, 2, now.period) if now.harmonics else None


def _is_supported(data: FittingData, basis: Basis) -> bool:
    """Whether each slice has ample data for a mean, and has seen all phases of its cycles, more than once."""
    counts = data.table.counts
    if counts[counts > 0].min() < 12 * basis.size:
        return False
    cycles = [part for trend in basis.trends.values() for part in trend.parts if isinstance(part, Harmonic)]
    for one in data.series:
        points = one.at.position
        if any(np.ptp(points[:, cycle.column]) < 1.4 * cycle.period for cycle in cycles):
            return False
        waves = np.column_stack([np.ones(len(one)), *(cycle(points) for cycle in cycles)])
        if np.linalg.eigvalsh(waves.T @ waves / len(one))[0] < 0.1:
            return False
    return (
        data.is_areal
        or not any(len(name) == 1 for name in basis.names)
        or len(data.frame.space.horizontal) < 2
    )


def _sure_part(misses: Misses) -> float:
    """The mean square z of left-out observations, drawn towards one by its standard error."""
    squares = np.minimum(np.square(misses.z), 36.0) - 1
    error = np.sqrt(np.square(np.bincount(misses.fold, squares)).sum()) / len(squares)
    log = np.log(misses.factor)
    return float(f"{np.exp(log * max(1 - (1.5 * error / log) ** 2, 0.0)):.3g}") if log else 1.0


def _coverage(frame: Frame, position: Floats, z: Floats) -> Iterator[Coverage]:
    """Over all, and then by quartile of depth or else along the last horizontal axis."""

    def over(where: str, own: Floats) -> Coverage:
        rms = round(float(np.sqrt(mean_square(own))), 2)
        return Coverage(where, len(own), rms, round(float(np.mean(np.abs(own) <= 1.96)), 3))

    yield over("all", z)
    space = frame.space
    axis = "z" if "z" in space.axes else (space.horizontal or space.axes)[-1]
    if len(z) < 200 or axis == "time":
        return
    values = position[:, space.axes.index(axis)]
    curved = space.sphere and axis != "z"
    name = {"z": "depth", "y": "latitude", "x": "longitude"}[axis] if curved or axis == "z" else axis
    unit = "" if curved else frame.axis_units[axis] or ""
    edges = np.unique(np.quantile(values, np.linspace(0, 1, 5)))
    bands = np.searchsorted(edges[1:-1], values)
    for band in np.unique(bands) if len(edges) > 2 else ():
        yield over(f"{name} {edges[band]:.4g} to {edges[band + 1]:.4g} {unit}".strip(), z[bands == band])


def leading_first(bound: Covariance, frame: Frame) -> Covariance:
    """The model with the largest of its terms that have a length along every axis first."""

    def rank(term: Covariance) -> tuple[int, bool, float]:
        if term.is_noise:
            return 1, True, 0.0
        if POTENTIAL in frame.names(term):
            return 2, True, 0.0
        steady = "time" in frame.space.axes and "time" not in term.factors[0].length
        return 0, steady, -float(term.variance)

    return sum_of(sorted(bound.terms, key=rank))
