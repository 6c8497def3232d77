"""What the verbs ask of a long record. Whatever cannot be streamed is left to be read whole."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.diagnostics import JITTER, checked_slices
from ..analysis.fitted import FittedProblem
from ..analysis.maps import MappedProblem
from ..analysis.robust import heavy_parts
from ..analysis.staleness import check_stored
from ..cf.flags import warn_of_flags
from ..cf.variables import lookup, variables_of
from ..data.means import MeanModel
from ..data.observations import ObservedVariable
from ..data.options import MapOptions, Options
from ..data.problem import Problem, mean_with, read_problem, stored_fit
from ..data.quantities import observed_names
from ..exceptions import ObjmapError, Said, collected_warnings, warn
from ..formats.fit import FIT_PREFIX
from ..kernels.basis import DepthSpline
from ..model.covariance import Covariance, components, parameters_of
from ..model.noise import error_names
from ..model.operators import Operator
from ..model.subjects import Currents, Description, Field
from ..numerics.arrays import Floats, Ints
from ..progress import stage
from ..solvers.kriging import Job, TrendEstimate
from ..solvers.tiled.compression import PATCH
from ..solvers.tiled.solver import TiledPosterior, TiledSolver
from .reader import Request, SpanReader
from .record import NotStreamable, Record, Rows, has_long_variable
from .source import Partitioner, RecordSource, summarise_spans
from .thinning import Thinning


@dataclass(frozen=True)
class Sampled:
    """A record, and the problem of its sample."""

    ds: xr.Dataset
    record: Record
    request: Request
    rows: Rows
    problem: Problem
    said: list[Said]  #: by the reader, of all but the values that it left out

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        name: Any,
        options: Options,
        grid: Any,
        fresh: bool = False,
        derive: Mapping[str, Operator] | None = None,
    ) -> "Sampled":
        if options.batch is not None or _has_coast(options):
            raise NotStreamable
        observed, beside = _variables_read(ds, name, options, fresh)
        record = Record.of(ds, observed, beside, options.coords)
        request = Request(record.template, name, _portable(options), _corner(grid), fresh, derive)
        rows = record.sample()
        problem, said = request.read(rows)
        if problem.observed.table.counts.size > 1 or problem.transform or _has_coast(problem.options):
            raise NotStreamable
        return cls(ds, record, request, rows, problem, said)

    def reader(self, fitted: FittedProblem | None = None) -> SpanReader:
        return SpanReader.of(self.request, self.rows, self.problem, self.said, fitted)

    def report(self, losses: Ints) -> None:
        """Give the reader's warnings, as they are for the whole record."""
        for member, counts in zip(self.problem.members, losses, strict=True):
            for message, category in replace(member.losses, counts=counts).warnings():
                warn(message, category)
            whole = member.axes.with_variables(variables_of(self.ds))
            warn_of_flags(whole, member.name, member.losses.screen)
        for message, category in self.said:
            warn(message, category)


def read_for_fit(ds: xr.Dataset, name: Any, options: Options, grid: Any = None) -> Problem:
    """The problem to fit afresh: that of a sample if the record is long, and else that of all of it."""
    try:
        sampled = Sampled.of(ds, name, options, grid, fresh=True)
        losses = sampled.record.scan(_count_losses, sampled.reader())
        if any(counts is None for counts in losses):
            raise NotStreamable
    except NotStreamable:
        return read_problem(ds, name, options, grid, fresh=True)
    sampled.report(np.sum(losses, axis=0))
    return sampled.problem


def _count_losses(reader: SpanReader, _: int, *rows: Any) -> Ints | None:
    try:
        return reader(rows)[1]
    except NotStreamable:
        return None


def streamed_map(
    ds: xr.Dataset, name: Any, options: Options, grid: Any, derive: Mapping[str, Operator], how: MapOptions
) -> MappedProblem | None:
    """A map that reads a long record a span at a time, or None if the record must be read whole."""
    if not options.tolerance:
        return None
    try:
        sampled = Sampled.of(ds, name, options, grid, derive=derive)
        if isinstance(sampled.problem.description, Currents):
            return None  # a streamfunction's constant and its error depend on all the velocities
        _check_model(sampled.problem.observed, sampled.problem.model)
        problem, _ = replace(sampled.request, grid=grid).read(sampled.rows)
        with collected_warnings() as said:
            mapped = MappedProblem.of(problem, problem.targets(how.mask, how.bathymetry))
        source, mean, losses = _conditioned(sampled, mapped.fitted)
    except NotStreamable:
        return None
    job = _job(mapped.fitted)
    places = job.kernel.search_coordinates(mapped.targets.plain.outline())
    box = np.array([places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)])
    said = _of_record(said, mapped, source, box)
    sampled.report(losses)
    for message, category in said:
        warn(message, category)
    # The target is cut into blocks by the number of observations that it uses.
    source = replace(source, count=max(source.count_near(box, job.reach), 1))
    return replace(mapped, posterior=TiledPosterior(TiledSolver(job.tolerance), job, source, mean=mean))


def _of_record(said: list[Said], mapped: MappedProblem, source: RecordSource, box: Floats) -> list[Said]:
    """The warnings about a map of the sample, with two checks made for the whole record instead."""
    problem = mapped.problem
    observed = problem.observed
    kernel = mapped.fitted.kernel
    stored = problem.fit
    if stored is None or stored.anchors is None or stored.covariance is not mapped.fitted.fit.covariance:
        stored = None  # or it was made from the sample, and is rightly checked against that
    with collected_warnings() as of_sample:
        if source.count_near(box, kernel.reach(0.1)):
            checked_slices(observed, kernel, mapped.targets)
        if stored:
            check_stored(observed, stored, np.ones((1, 1)))
    with collected_warnings() as of_record:
        if stored:
            whole = replace(observed, table=replace(observed.table, counts=source.summary.counts))
            check_stored(whole, stored, np.ones((1, 1)))
    return [warning for warning in said if warning not in of_sample] + of_record


def _job(fitted: FittedProblem) -> Job:
    return Job(fitted.kernel, fitted.process.trend, fitted.process.tolerance)


def _conditioned(sampled: Sampled, fitted: FittedProblem) -> tuple[RecordSource, TrendEstimate, Ints]:
    """The whole record as a source, its trend, and the counts of its `Losses`."""
    _check_model(fitted.observed, fitted.bound)
    if fitted.kernel.shared:
        raise NotStreamable
    job = _job(fitted)
    record = sampled.record
    thinning = None
    if job.basis.size:
        likely_count = fitted.observed.count * len(record) / len(sampled.rows[0])
        thinning = Thinning.of(fitted.process, fitted.table, likely_count, record.spans)
    partitioner = Partitioner(sampled.reader(fitted), job.kernel, PATCH)
    stage("reading the record")
    spans = summarise_spans(record, partitioner, thinning)
    if min(span.least_noise for span in spans) < 10 * JITTER:
        raise NotStreamable  # whether noise-free data are singular takes all of them to tell
    count = sum(sum(span.sizes) for span in spans)
    source = RecordSource(record, partitioner, count, {PATCH: [replace(span, draw=None) for span in spans]})

    stage("estimating the mean")
    draws = [span.draw for span in spans if span.draw is not None]
    mean = thinning.trend(draws) if thinning else None
    if mean is None:
        mean = TiledPosterior(TiledSolver(job.tolerance), job, source).trend()
    return source, mean, np.sum([span.losses for span in spans], axis=0)


def _check_model(observed: ObservedVariable, model: Covariance | None) -> None:
    """Labels, heavy tails, a followed field and the knots of a mean profile depend on the whole record."""
    splines = [
        p for trend in observed.basis.trends.values() for p in trend.parts if isinstance(p, DepthSpline)
    ]
    parts = components(model) if model else ()
    follows = any(parameters_of(part).follow is not None for part in parts)
    if observed.frame.labels or heavy_parts(model) or follows or splines:
        raise NotStreamable


def _variables_read(
    ds: xr.Dataset, name: Any, options: Options, fresh: bool
) -> tuple[list[Hashable], set[Hashable]]:
    """The observed variables of a long record, and those that the model reads beside them."""
    if not has_long_variable(ds):
        raise NotStreamable
    try:
        fit = stored_fit(ds, getattr(name, "name", name), options.covariance, fresh)
        mean = MeanModel.of(mean_with(fit, options.mean) if fit else options.mean)
    except ObjmapError as error:
        raise NotStreamable from error
    description = name
    if not isinstance(name, Description):
        description = fit.subject.about(name) if fit and fit.subject else Field(name)
    model = fit.covariance if fit else options.covariance
    beside = [*mean.covariates, *(error_names(model) if isinstance(model, Covariance) else ())]
    beside += filter(None, [getattr(description, "direction", None), *(fit.coords.values() if fit else ())])
    observed = [lookup(ds.variables, key) for key in observed_names(description, ds.variables)]
    return observed, {lookup(ds.variables, key) for key in beside}


def _has_coast(options: Options) -> bool:
    return options.coast is not None and options.coast is not False


def _portable(options: Options) -> Options:
    """The options as a task can take them: with nothing lazy, and of a fitted Dataset only its fits."""
    if isinstance(options.mean, xr.DataArray):
        options = replace(options, mean=options.mean.compute())
    if isinstance(options.covariance, xr.Dataset):
        fits = {k: v for k, v in options.covariance.variables.items() if str(k).startswith(FIT_PREFIX)}
        options = replace(options, covariance=xr.Dataset(coords=fits).compute())
    return options


def _corner(grid: Any) -> Any:
    """Enough of a target to tell its axes by."""
    return None if grid is None else grid.isel(dict.fromkeys(grid.dims, slice(0, 2))).compute()
