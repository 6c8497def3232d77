"""The observations, the target, the initial state and the errors of an evolving field, on its cells."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fit import fit_model, fit_record, lacks_signal, needs_fit
from ..data.means import MeanModel
from ..data.options import Options
from ..data.problem import Problem, mean_with, read_problem, stored_fit
from ..data.selection import plain_name
from ..exceptions import ObjmapError
from ..formats.fit import UNRECORDED, Fit
from ..kernels.base import Kernel
from ..kernels.functionals import Functionals
from ..model import units
from ..model.amount import Amount
from ..model.covariance import (
    Component,
    Covariance,
    axes_with_length,
    changed,
    components,
    has_unknowns,
    map_components,
    parameters_of,
    sum_of,
    value_of,
)
from ..model.families import Exponential
from ..model.frame import Frame
from ..model.noise import Noise, error_names, is_shared, nugget_of
from ..model.numeric import kernel_of
from ..model.parameters import LENGTH, VARIANCE, Key
from ..numerics.arrays import Floats, Ints
from ..numerics.geometry import Space
from .domain import Domain
from .dynamics import ModelError
from .errors import Process, SpatialCovariance
from .evolution import ErrorModel
from .restart import SavedState

ADVICE = ", and give it a covariance of its own"


@dataclass(frozen=True)
class InitialState:
    domain: Domain
    model: Covariance  #: bound, and spatial
    mean: MeanModel
    background: Floats | None  #: on the cells
    fit: Fit  #: for the result


def read_initial_state(
    ds: xr.Dataset, name: Hashable, grid: Any, options: Options, mask: Any, saved: SavedState | None
) -> InitialState:
    model, mean = _model_and_mean(ds, name, options, saved is not None)
    stored = stored_fit(ds, name, options.covariance)
    if options.coast is None and stored is not None:
        options = replace(options, coast=stored.coast)
    # A background is of the first time alone, so the data stay as they are.
    known = MeanModel.of(0.0 if saved else mean, options.coords)
    is_field = isinstance(known.given, xr.DataArray)
    if "time" in known.axes:
        raise ObjmapError("In assimilate, mean= is the state at the first time, so it cannot depend on time.")
    # The covariance is spatial, so the reader needs only the errors that it names.
    noise = [term for term in model.terms if term.is_noise] if model else []
    asked = replace(
        options, covariance=sum_of(noise) if noise else None, mean=0.0 if is_field else known.given
    )
    problem = read_problem(ds, name, asked, grid, fresh=True, always_mapped=("time", *_held_axes(model)))
    domain = _domain(problem, mask)
    background = None
    if saved is not None:
        domain = saved.domain(domain)
    elif (field := known.background(domain.axes, domain.frame.units, None)) is not None:
        domain = domain.within(np.isfinite(domain.on_cells(field)))
        background = domain.on_cells(field)
    if model is None or needs_fit(model, domain.frame):
        model = _fitted(ds, name, grid, replace(options, covariance=model, mean=mean))
    spatial = bind_error(model, domain.frame, "covariance")
    fit = replace(
        fit_record(problem, spatial, None),
        covariance=domain.frame.label(spatial),
        axes=domain.frame.space.axes,
        mean=UNRECORDED if is_field or saved else known.given,
    )
    return InitialState(domain, spatial, known, background, replace(fit, held=fit.covariance))


def _domain(problem: Problem, mask: Any) -> Domain:
    """The target's cells in water. Errors are carried on all of them, so a coast is taken round them all."""
    assert problem.target is not None
    observed = problem.observed
    domain = Domain.read(problem.target, observed, problem.wanted(mask), problem.options.coords)
    if problem.waters is None:
        return domain
    coast = problem.waters.coast(domain.columns[domain.wet], observed.columns)
    return replace(domain, observed=replace(observed, frame=replace(observed.frame, coast=coast)))


def _model_and_mean(
    ds: xr.Dataset, name: Hashable, options: Options, restarted: bool
) -> tuple[Covariance | None, Any]:
    """As given, or from a stored fit, of which the spatial part will serve. A state holds its own mean."""
    if isinstance(options.covariance, Covariance):
        check_spatial(options.covariance, "covariance")
        return options.covariance, options.mean
    fit = stored_fit(ds, name, options.covariance)
    if fit is None:
        return None, options.mean
    plain_name(fit.subject, "assimilate", ADVICE)
    if fit.is_elaborate:
        return None, options.mean
    return fit.covariance, options.mean if restarted else mean_with(fit, options.mean)


def _fitted(ds: xr.Dataset, name: Hashable, grid: Any, options: Options) -> Covariance:
    """The unknowns of the field's own covariance, fitted in space and time."""
    held = options.covariance
    assert not isinstance(held, xr.Dataset)
    if held is not None and any(part.length is not None for part in components(held) if not part.is_noise):
        memory = Exponential(1.0, {"time": None})
        held = sum_of([term if isinstance(term, Noise) else term * memory for term in held.terms])
    return fit_model(
        read_problem(ds, name, replace(options, covariance=held), grid, fresh=True), held, search="quick"
    ).covariance


def initial_reference(given: InitialState, average: float) -> Floats:
    """The initial mean on the cells. One to be estimated starts from the first data's `average`."""
    domain = given.domain
    terms = domain.observed.basis(Functionals.at(domain.columns[domain.wet]))
    known = (
        given.background
        if given.background is not None
        else average
        if terms.size
        else domain.observed.offset
    )
    return np.column_stack([terms, np.broadcast_to(known, len(terms))])


def check_spatial(model: Covariance, what: str) -> None:
    if any(
        key.axis == "time" or key.name == "velocity"
        for part in components(model)
        for key in parameters_of(part).numbers
    ):
        raise ObjmapError(
            f"In assimilate, {what} is spatial only, but {model!r} depends on time. Leave that to the "
            "dynamics, as in om.Persistence(timescale), or to om.ModelError(..., timescale=)."
        )


def bind_error(model: Covariance, frame: Frame, what: str, loosely: bool = False) -> Covariance:
    """If `loosely`, the model may be constant along a mapped axis."""
    special = list(filter(_is_special, components(model)))
    if special:
        raise ObjmapError(
            f"assimilate cannot use {special[0]!r} in {what}. It takes parts that are the same everywhere, "
            "of one variable, and normal, independent noise (whose error= may differ)."
        )
    result = frame.bind(model, whole=not (loosely or lacks_signal(model)))
    if has_unknowns(result):
        raise ObjmapError(f"{what} is not fitted, so it needs its variance and lengths, but is {model!r}.")
    return result


def _kernel(model: Covariance, frame: Frame) -> Kernel | None:
    signal = (term for term in model.terms if not term.is_noise)
    present = any(all(value_of(part, VARIANCE) for part in term.factors) for term in signal)
    return kernel_of(frame, model) if present else None


def noise_variance(model: Covariance, frame: Frame) -> float:
    kernel = _kernel(model, frame)
    return (
        nugget_of(model, 1.0)[1] if kernel is None else nugget_of(model, kernel.variance)[0] * kernel.variance
    )


def spatial_covariance(domain: Domain, model: Covariance, exact: bool, with_noise: bool) -> SpatialCovariance:
    nugget = noise_variance(model, domain.frame) if with_noise else 0.0
    return SpatialCovariance(_kernel(model, domain.frame), nugget, domain.cells.points, exact)


def duration_of(amount: Amount, domain: Domain, name: str) -> float:
    return domain.observed.frame.length(amount, "time", name)


def _scaled(field: SpatialCovariance, factor: float) -> SpatialCovariance:
    kernel = field.kernel and field.kernel.times(factor)
    return replace(field, kernel=kernel, nugget=field.nugget * factor)


def with_model_error(errors: ErrorModel, given: ModelError | None, domain: Domain) -> ErrorModel:
    if given is None:
        return errors
    check_spatial(given.covariance, "the covariance of ModelError")
    model = bind_error(given.covariance, domain.frame, "The covariance of ModelError")
    if error_names(model):
        raise ObjmapError("Noise(error=...) is for observations. In ModelError give its variance or std.")
    field = spatial_covariance(domain, model, errors.initial.exact, with_noise=True)
    per = duration_of(given.per, domain, "per")
    if given.timescale is None:
        return replace(errors, model=_scaled(field, 1 / per)) if field.variance.any() else errors
    return replace(
        errors, model=_scaled(field, 1 / per**2), timescale=duration_of(given.timescale, domain, "timescale")
    )


def boundary_errors(
    given: Covariance | Amount, domain: Domain, edge: Ints, initial: SpatialCovariance, speed: float
) -> tuple[tuple[SpatialCovariance, Process], ...]:
    """Each term as a covariance along the edge times a process in time."""
    points = domain.cells.points[edge]
    frame = domain.frame
    if isinstance(given, Amount):
        variance = given.to(frame.units, "boundary_error", repr(frame.variable)) ** 2
        return (_like_initial(variance, initial, points, speed),) if variance else ()
    if any(term.is_noise for term in given.terms):
        raise ObjmapError(
            "boundary_error= cannot be white noise, which no grid resolves. Give a standard error, or a "
            "covariance with a short timescale: om.Exponential(std=..., length={'time': ...})."
        )
    model = map_components(given, lambda part: _with_time_named(part, domain))
    clock = replace(domain.observed.frame, space=Space(("time",)))
    found = []
    for term in model.terms:
        kernel = _kernel(bind_error(term, frame, "boundary_error", loosely=True), frame)
        if kernel:
            lagged = map_components(term, _along_time)
            in_time = kernel_of(clock, bind_error(lagged, clock, "boundary_error", loosely=True)).normalised()
            found.append((SpatialCovariance(kernel, 0.0, points), _process(in_time, term)))
    return tuple(found)


def _with_time_named(part: Component, domain: Domain) -> Component:
    """A lone length is along time if it is a duration, or if it is bare and the boundary is a point."""
    numbers = dict(parameters_of(part).numbers)
    length = numbers.get(LENGTH)
    if length is not None and (
        units.measures(length.units, "s") if length.units else domain.cells.wet.ndim == 1
    ):
        numbers[Key("length", "time")] = numbers.pop(LENGTH)
    return changed(part, numbers=numbers)


def _along_time(part: Component) -> Component:
    return changed(
        part, numbers={key: amount for key, amount in parameters_of(part).numbers.items() if key != LENGTH}
    )


def _is_special(part: Component) -> bool:
    """Whether a component is anything but a stationary family of one variable, or a normal nugget."""
    own = parameters_of(part)
    return bool(
        own.fields or own.follow or own.coupled or own.noise.on or own.noise.distribution or is_shared(part)
    )


def _held_axes(model: Covariance | None) -> list[str]:
    """The axes along which a model gives a length."""
    return [axis for axis, given in axes_with_length(model).items() if given] if model else []


def _process(kernel: Kernel, term: Covariance) -> Process:
    def correlation(lag: float) -> float:
        return float(kernel(kernel.embed(np.zeros((1, 1))), kernel.embed(np.array([[lag]])))[0, 0])

    process = Process.matching(correlation)
    if process is None:
        raise ObjmapError(
            f"A filter cannot carry the correlation in time of boundary_error={term!r}. Use Exponential, "
            "Markov, Gaussian, or Matern with nu of 2.5 or 3.5."
        )
    return process


def _like_initial(
    variance: float, initial: SpatialCovariance, points: Floats, speed: float
) -> tuple[SpatialCovariance, Process]:
    if initial.kernel is None or initial.reach is None:
        raise ObjmapError(
            "A number as boundary_error= takes its scales from the initial error, which is zero."
        )
    field = _scaled(SpatialCovariance(initial.kernel, 0.0, points), variance / initial.kernel.variance)
    # The length of a Markov correlation is 1 / 4.7 of its reach.
    rate = 4.7 * speed / float(initial.reach.min())
    process = Process.matching(lambda lag: (1 + rate * lag) * np.exp(-rate * lag))
    assert process is not None
    return field, process
