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
from ...numerics.arrays import Floats
from ...problems import ObjmapError
from ..chosen import plain_name
from ..fit import fit_model, needs_fit, record
from ..options import Options
from ..problem import mean_with, read_problem, stored_fit
from .errors import bound, check_spatial

ADVICE = ", and give it a covariance of its own"


@dataclass(frozen=True)
class Given:
    domain: Domain
    model: Covariance  #: bound, and spatial
    mean: MeanModel
    background: Floats | None  #: on the cells
    fit: stored.Fit  #: for the result


def read(
    ds: xr.Dataset, name: Hashable, grid: Any, options: Options, mask: Any, saved: Saved | None
) -> Given:
    model, mean = _model_and_mean(ds, name, options, saved is not None)
    # A background is of the first time alone, so the data stay as they are.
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
    if model is None or needs_fit(model, domain.frame):
        model = _fitted(ds, name, grid, replace(options, covariance=model, mean=mean))
    spatial = bound(model, domain.frame, "covariance")
    fit = replace(
        record(problem, spatial, None),
        covariance=domain.frame.label(spatial),
        axes=domain.frame.space.axes,
        mean=stored.UNRECORDED if is_field or saved else known.given,
    )
    return Given(domain, spatial, known, background, replace(fit, held=fit.covariance))


def _model_and_mean(
    ds: xr.Dataset, name: Hashable, options: Options, restarted: bool
) -> tuple[Covariance | None, Any]:
    """As given, or from a stored fit, of which the spatial part will serve. A state holds its own mean."""
    if isinstance(options.covariance, Covariance):
        check_spatial(options.covariance, "covariance")
        return options.covariance, options.mean
    if (fit := stored_fit(ds, name, options.covariance)) is None:
        return None, options.mean
    plain_name(fit.subject, "assimilate", ADVICE)
    return fit.covariance, options.mean if restarted else mean_with(fit, options.mean)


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
