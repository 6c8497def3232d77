"""`assimilate`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import difference_attributes, labelled_coordinates, quantified, title_of
from ..cf.variables import Variables
from ..data.options import Options, check_target
from ..data.results import Estimate, Labeller, assemble, rechunked, record_coordinates
from ..data.rows import typical_error
from ..data.selection import for_each_variable, is_guess, plain_name, select_variables
from ..exceptions import ObjmapError
from ..model import units
from ..numerics.arrays import Floats
from ..solvers.resources import one_blas_thread
from ..solvers.source import Array
from .domain import Domain
from .evolution import ErrorModel, Evolution
from .kalman import State, whitened_innovations
from .methods import Request, RunPlan, affords_matrices, plan_run
from .observations import RunObservations, read_run_observations, schedule_run, with_sites
from .physics import read_physics
from .reading import (
    ADVICE,
    InitialState,
    initial_reference,
    noise_variance,
    read_initial_state,
    spatial_covariance,
    with_model_error,
)
from .restart import Header, SavedState, fingerprint, open_restart, packed_state, state_variables
from .schedule import snapped


def assimilate(ds: xr.Dataset, grid: Any, var: Any, options: Options, request: Request) -> xr.Dataset:
    check_target(grid, "assimilate")
    if request.restart is not None:
        request = replace(request, restart=open_restart(request.restart))
        options = replace(
            options, covariance=options.covariance if options.covariance is not None else request.restart
        )
    names = [plain_name(subject, "assimilate", ADVICE) for subject in select_variables(ds, var, options)]
    lenient = is_guess(ds, var)
    parts = for_each_variable(
        names, lambda name: _one(ds, name, grid, options, request, len(names) > 1), lenient
    )
    return rechunked(assemble(parts, ds, "assimilate", grid), request.how.chunks)


def _one(
    ds: xr.Dataset, name: Hashable, grid: Any, options: Options, request: Request, several: bool
) -> tuple[Variables, Variables]:
    saved = None if request.restart is None else SavedState.read(request.restart, name)
    given = read_initial_state(ds, name, grid, options, request.how.mask, saved)
    domain = given.domain
    start = _start(domain, saved)
    exact = affords_matrices(domain, request)
    initial = spatial_covariance(domain, given.model, exact, with_noise=False)
    found = with_model_error(ErrorModel(initial), request.model_error, domain)
    with one_blas_thread():
        moving, found = read_physics(request.dynamics, domain, start, found)
        data = read_run_observations(given, found, start, saved, request.keep_state)
    reference = saved.reference if saved else initial_reference(given, data.first_average)
    if saved is None and request.economy is None:
        data, reference = with_sites(data, given, reference, start)
        points = np.vstack([initial.points, data.points[data.sites]])
        found = replace(found, initial=replace(initial, points=points))
    run = schedule_run(Evolution(moving, found, reference), data, domain, start)
    plan = plan_run(run, domain, request, saved)
    return _labelled(plan, given, data, request, f"{name}_" if several else "")


def _start(domain: Domain, saved: SavedState | None) -> float:
    if saved is None:
        return float(domain.times[0])
    start = float(snapped(np.array([saved.header.time_on(domain.clock)]), domain.times)[0])
    if start > domain.times[0]:
        raise ObjmapError(
            f"The target starts {start - domain.times[0]:g} {domain.clock.units or 'units of time'} before "
            "the end of the run in restart=. Give it times from that end on."
        )
    return start


def _labelled(
    plan: RunPlan, given: InitialState, data: RunObservations, request: Request, prefix: str
) -> tuple[Variables, Variables]:
    """The data variables and the coordinates. `prefix` tells one variable's scores from another's."""
    domain = given.domain
    observed = given.domain.observed
    name = observed.name
    variables = _fields(plan, given, request) | _scores(plan, name, prefix)
    coords = labelled_coordinates(domain.targets.coords, domain.targets.axes)
    coords |= record_coordinates(given.fit, observed)
    if "innovation" in request.how.outputs:
        dimension = f"{prefix}observation"
        count = len(data.rows)
        attrs = {"long_name": f"whitened innovation of {title_of(name, observed.attrs)}", "units": "1"}
        variables[f"{name}_innovation"] = xr.Variable(
            dimension, plan.course.read(whitened_innovations, count, count), attrs
        )
        coords[dimension] = xr.Variable(dimension, data.rows, {"long_name": "index among the observations"})
    if request.keep_state:
        variables |= _state(plan, domain, data)
    # xarray cannot compute lazy quantities beside lazy plain arrays, so all are quantities or none.
    return {key: quantified(v, observed.pint_unit) for key, v in variables.items()}, coords


def _fields(plan: RunPlan, given: InitialState, request: Request) -> Variables:
    domain = given.domain
    observed = domain.observed
    cells = plan.run.evolution.cells
    reports = plan.course.reports
    wanted = request.how.outputs
    title = title_of(observed.name, observed.attrs)
    noise = 0.0
    if request.how.include_noise:
        noise = noise_variance(given.model, domain.frame) + typical_error(observed.table) ** 2
    estimate = _with_error(domain, reports[..., :cells], "error" in wanted, noise)
    estimate = replace(estimate, with_noise=request.how.include_noise)
    if plan.free is not None and "skill" in wanted:
        prior = plan.free.reports[1, :, :cells]
        skill = (prior > 0) * (1 - (reports[1, :, :cells] / np.where(prior > 0, prior, 1.0)) ** 2)
        estimate = replace(estimate, skill=domain.arrange(skill))
    if plan.free is not None and "background" in wanted:
        estimate = replace(estimate, background=domain.arrange(plan.free.reports[0, :, :cells]))
    long_names = {
        "_skill": f"fraction of the free run's error variance of {title} that the observations remove",
        "_background": f"free run of {title}",
    }
    variables = Labeller(observed.name, observed.attrs, long_names=long_names).variables(estimate)
    if plan.run.evolution.shown > cells:
        attrs = difference_attributes(f"correction to the forcing of {title}", _rate_units(domain))
        forcing = _with_error(domain, reports[..., cells:], "error" in wanted, 0.0)
        variables |= Labeller(f"{observed.name}_forcing", attrs).variables(forcing)
    return variables


def _with_error(domain: Domain, layers: Array, error: bool, noise: float) -> Estimate:
    if not error:
        return Estimate(domain.arrange(layers[0]))
    return Estimate(
        domain.arrange(layers[0]), domain.arrange(np.sqrt(layers[1] ** 2 + noise) if noise else layers[1])
    )


def _rate_units(domain: Domain) -> str | None:
    top = units.parse(domain.frame.units or "")
    bottom = units.parse(domain.clock.units or "")
    return None if top is None or bottom is None else units.spell(units.of_difference(top) / bottom)


def _score(state: State) -> Floats:
    return state.sums.scores()


def _scores(plan: RunPlan, name: Hashable, prefix: str) -> Variables:
    titles = {"chi2": "chi-squared per degree of freedom", "log_likelihood": "log-likelihood"}
    scores = plan.course.read(_score, 2)
    return {
        prefix + key: xr.Variable(
            (), scores[i], {"long_name": f"{title} of the innovations of {name}", "units": "1"}
        )
        for i, (key, title) in enumerate(titles.items())
        if plan.has_likelihood or not i
    }


def _state(plan: RunPlan, domain: Domain, data: RunObservations) -> Variables:
    evolution = plan.run.evolution
    clock = domain.clock
    header = Header(
        time=float(domain.times[-1]),
        clock=(clock.units, clock.calendar, clock.origin),
        units=domain.frame.units,
        cells=evolution.cells,
        place=fingerprint(domain),
        size=evolution.size,
        columns=evolution.reference.shape[1],
        economy=plan.economy,
        seed=plan.seed,
        seen=data.seen,
    )
    reference = evolution.reference[: evolution.cells]
    numbers = plan.course.read(packed_state, header.length(plan.form), plan.form, reference)
    return state_variables(domain.observed.name, header, numbers, domain)
