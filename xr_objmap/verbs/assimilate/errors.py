"""The covariances of the initial, model and boundary errors, on the cells."""

from dataclasses import replace

import numpy as np

from ...labelled.domain import Domain
from ...model import units
from ...model.amount import Amount
from ...model.covariance import Covariance, Part, has_unknowns, parts, total, transform
from ...model.dynamics import ModelError
from ...model.families import Exponential
from ...model.frame import Frame
from ...model.parameters import number, white_noise
from ...numerics.arrays import Floats, Ints
from ...numerics.geometry import Space
from ...numerics.kalman.evolution import Errors
from ...numerics.kalman.spatial import Spatial
from ...numerics.kalman.temporal import Process
from ...numerics.kernel import Kernel, Term
from ...problems import ObjmapError
from ..fit import lacks_signal

#: No signal, with a length along every axis. Beside it any model binds.
_NOTHING = Exponential(0.0)


def check_spatial(model: Covariance, what: str) -> None:
    if any(
        key == "length.time" or key.startswith("velocity") for part in parts(model) for key in part._amounts
    ):
        raise ObjmapError(
            f"In assimilate, {what} is spatial only, but {model!r} depends on time. Leave that to the "
            "dynamics, as in om.Persistence(timescale), or to om.ModelError(..., timescale=)."
        )


def _loosely_bound(model: Covariance, frame: Frame) -> Covariance:
    return total(list(frame.bind(model + _NOTHING).terms[:-1]))


def bound(model: Covariance, frame: Frame, what: str, loosely: bool = False) -> Covariance:
    """If `loosely`, the model may be constant along a mapped axis."""
    if special := [
        part
        for part in parts(model)
        if part._options.keys() - {"error", "lag", "covariance", "units"} or (part.is_noise and part.length)
    ]:
        raise ObjmapError(
            f"assimilate cannot use {special[0]!r} in {what}. It takes parts that are the same everywhere, "
            "of one variable, and normal, independent noise (whose error= may differ)."
        )
    result = _loosely_bound(model, frame) if loosely or lacks_signal(model) else frame.bind(model)
    if has_unknowns(result):
        raise ObjmapError(f"{what} is not fitted, so it needs its variance and lengths, but is {model!r}.")
    return result


def _kernel(model: Covariance, frame: Frame) -> Kernel | None:
    signal = (term for term in model.terms if not term.is_noise)
    present = any(all(number(part, "variance") for part in term.factors) for term in signal)
    return frame.kernel(model) if present else None


def noise_variance(model: Covariance, frame: Frame) -> float:
    kernel = _kernel(model, frame)
    return (
        white_noise(model, 1.0)[1]
        if kernel is None
        else white_noise(model, kernel.variance)[0] * kernel.variance
    )


def spatial(domain: Domain, model: Covariance, exact: bool, with_noise: bool) -> Spatial:
    white = noise_variance(model, domain.frame) if with_noise else 0.0
    return Spatial(_kernel(model, domain.frame), white, domain.cells.points, exact)


def duration(amount: Amount, domain: Domain, name: str) -> float:
    return domain.observed.frame.length(amount, "time", name)


def _scaled(field: Spatial, factor: float) -> Spatial:
    kernel = field.kernel and replace(
        field.kernel, terms=tuple(Term(t.variance * factor, t.correlations) for t in field.kernel.terms)
    )
    return replace(field, kernel=kernel, white=field.white * factor)


def with_model_error(errors: Errors, given: ModelError | None, domain: Domain) -> Errors:
    if given is None:
        return errors
    check_spatial(given.covariance, "the covariance of ModelError")
    model = bound(given.covariance, domain.frame, "The covariance of ModelError")
    if any("error" in part._options for part in parts(model)):
        raise ObjmapError("Noise(error=...) is for observations. In ModelError give its variance or std.")
    field, per = (
        spatial(domain, model, errors.initial.exact, with_noise=True),
        duration(given.per, domain, "per"),
    )
    if given.timescale is None:
        return replace(errors, model=_scaled(field, 1 / per)) if field.variance.any() else errors
    return replace(
        errors, model=_scaled(field, 1 / per**2), timescale=duration(given.timescale, domain, "timescale")
    )


def boundary_errors(
    given: Covariance | Amount, domain: Domain, edge: Ints, initial: Spatial, speed: float
) -> tuple[tuple[Spatial, Process], ...]:
    """Each term as a covariance along the edge times a process in time."""
    points, frame = domain.cells.points[edge], domain.frame
    if isinstance(given, Amount):
        variance = given.to(frame.units, "boundary_error", repr(frame.variable)) ** 2
        return (_like_initial(variance, initial, points, speed),) if variance else ()
    if any(term.is_noise for term in given.terms):
        raise ObjmapError(
            "boundary_error= cannot be white noise, which no grid resolves. Give a standard error, or a "
            "covariance with a short timescale: om.Exponential(std=..., length={'time': ...})."
        )
    model = transform(given, lambda part: _with_time_named(part, domain))
    clock = replace(domain.observed.frame, space=Space(("time",)))
    found = []
    for term in model.terms:
        if kernel := _kernel(bound(term, frame, "boundary_error", loosely=True), frame):
            lagged = transform(term, _along_time)
            in_time = clock.kernel(bound(lagged, clock, "boundary_error", loosely=True)).normalised()
            found.append((Spatial(kernel, 0.0, points), _process(in_time, term)))
    return tuple(found)


def _with_time_named(part: Part, domain: Domain) -> Part:
    """A lone length is along time if it is a duration, or if it is bare and the boundary is a point."""
    amounts = dict(part._amounts)
    if (length := amounts.get("length")) is not None:
        in_time = units.measures(length.units, "s") if length.units else domain.cells.wet.ndim == 1
        if in_time:
            amounts["length.time"] = amounts.pop("length")
    return part._with(amounts)


def _along_time(part: Part) -> Part:
    return part._with({key: amount for key, amount in part._amounts.items() if key != "length"})


def _process(kernel: Kernel, term: Covariance) -> Process:
    def correlation(lag: float) -> float:
        return float(kernel(kernel.embed(np.zeros((1, 1))), kernel.embed(np.array([[lag]])))[0, 0])

    if (process := Process.matching(correlation)) is None:
        raise ObjmapError(
            f"A filter cannot carry the correlation in time of boundary_error={term!r}. Use Exponential, "
            "Markov, Gaussian, or Matern with nu of 2.5 or 3.5."
        )
    return process


def _like_initial(variance: float, initial: Spatial, points: Floats, speed: float) -> tuple[Spatial, Process]:
    if initial.kernel is None or initial.reach is None:
        raise ObjmapError(
            "A number as boundary_error= takes its scales from the initial error, which is zero."
        )
    field = _scaled(Spatial(initial.kernel, 0.0, points), variance / initial.kernel.variance)
    # The length of a Markov correlation is 1 / 4.7 of its reach.
    rate = 4.7 * speed / float(initial.reach.min())
    process = Process.matching(lambda lag: (1 + rate * lag) * np.exp(-rate * lag))
    assert process is not None
    return field, process
