"""The observations, the target, the initial state and the covariance of an evolving field."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...labelled import stored
from ...labelled.domain import Domain
from ...labelled.means import MeanModel
from ...labelled.restart import Saved
from ...model.covariance import Covariance, parts, total
from ...model.families import Exponential
from ...model.noise import Noise
from ...model.subjects import Description, Field
from ...numerics.arrays import Floats
from ...problems import ObjmapError
from ..fit import fit_model, record
from ..fit_covariance import stored_covariance
from ..options import Options
from ..problem import read_problem
from .errors import bound, check_spatial, is_open


@dataclass(frozen=True)
class Given:
    domain: Domain
    model: Covariance  #: bound, and spatial
    mean: MeanModel
    background: Floats | None  #: on the cells
    fit: stored.Fit  #: for the result


def plain_name(subject: Any) -> Hashable:
    """The variable that a name or a description stands for, if it is observed as it is."""
    if not isinstance(subject, Description):
        return subject  # type: ignore[no-any-return]
    if not isinstance(subject, Field) or subject.transform or subject.observe:
        raise ObjmapError(
            f"assimilate takes a variable that is observed as it is, not {subject!r}. Name one variable, "
            "transformed beforehand if need be, and give it a covariance of its own."
        )
    return subject.name


def read(
    ds: xr.Dataset, name: Hashable, grid: Any, options: Options, mask: Any, saved: Saved | None
) -> Given:
    model, mean = _stored(ds, name, options)
    # A state holds its own mean. A background is of the first time alone, so the data stay as they are.
    known = MeanModel.of(0.0 if saved else mean, options.coords)
    is_field = isinstance(known.given, xr.DataArray)
    if "time" in known.axes:
        raise ObjmapError("In assimilate, mean= is the state at the first time, so it cannot depend on time.")
    # With a length along time, that axis is mapped even if the data have only one.
    timed = total([*(model.terms if model else ()), Exponential(0.0, {"time": 1.0})])
    problem = read_problem(
        ds, name, replace(options, covariance=timed, mean=0.0 if is_field else known.given), grid
    )
    assert problem.target is not None
    domain = Domain.read(problem.target, problem.observed, mask, options.coords)
    background = None
    if saved is not None:
        domain = saved.domain(domain)
    elif (field := known.background(domain.side, domain.frame.units, None)) is not None:
        domain = domain.within(np.isfinite(domain.on_cells(field)))
        background = domain.on_cells(field)
    if model is None or is_open(model, domain.frame):
        model = _fitted(ds, name, grid, replace(options, covariance=model, mean=mean))
    spatial = bound(model, domain.frame, "covariance")
    fit = replace(
        record(problem, spatial, None),
        covariance=domain.frame.label(spatial),
        axes=domain.frame.space.axes,
        mean=stored.UNRECORDED if is_field or saved else known.given,
    )
    return Given(domain, spatial, known, background, replace(fit, held=fit.covariance))


def _stored(ds: xr.Dataset, name: Hashable, options: Options) -> tuple[Covariance | None, Any]:
    """The model and the mean: as given, or from a stored fit, of which the spatial part will serve."""
    if isinstance(options.covariance, Covariance):
        check_spatial(options.covariance, "covariance")
        return options.covariance, options.mean
    source = ds if options.covariance is None else options.covariance
    if (fit := stored.load(source, name)) is None:
        return (None if source is ds else stored_covariance(source, None)), options.mean
    plain_name(fit.subject)
    unrecorded = isinstance(fit.mean, str) and fit.mean == stored.UNRECORDED
    if options.mean is None and unrecorded and f"{name}_state" not in source.variables:
        raise ObjmapError("This model was used about a background, which a result does not keep. Give mean=.")
    return fit.covariance, fit.mean if options.mean is None and not unrecorded else options.mean


def _fitted(ds: xr.Dataset, name: Hashable, grid: Any, options: Options) -> Covariance:
    """The unknowns of the field's own covariance, fitted in space and time."""
    held = options.covariance
    assert not isinstance(held, xr.Dataset)
    if held is not None and any(part.length is not None for part in parts(held) if not part.is_noise):
        memory = Exponential(1.0, {"time": None})
        held = total([term if isinstance(term, Noise) else term * memory for term in held.terms])
    return fit_model(
        read_problem(ds, name, replace(options, covariance=held), grid, fresh=True), held
    ).covariance


def reference(given: Given, average: float) -> Floats:
    """The initial mean on the cells. One to be estimated starts from the first data's `average`."""
    domain = given.domain
    terms = domain.observed.basis(domain.columns[domain.wet])
    known = (
        given.background
        if given.background is not None
        else average
        if terms.size
        else domain.observed.offset
    )
    return np.column_stack([terms, np.broadcast_to(known, len(terms))])
