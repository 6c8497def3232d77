"""A run's reports, diagnostics and last state, labelled."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ...labelled import output, restart
from ...labelled.domain import Domain
from ...labelled.per_observation import typical_error
from ...labelled.variables import Variables
from ...model import units
from ...numerics.arrays import Floats
from ...numerics.kalman.sweeps import State, innovations
from ...tiles.table import Array
from ..results import Fields, described, named, records
from .errors import noise_variance
from .methods import Plan
from .network import Network
from .reading import Given
from .request import Request


def labelled(
    plan: Plan, given: Given, data: Network, request: Request, prefix: str
) -> tuple[Variables, Variables]:
    """The data variables and the coordinates. `prefix` tells one variable's scores from another's."""
    domain, observed = given.domain, given.domain.observed
    name = observed.name
    variables = _fields(plan, given, request) | _scores(plan, name, prefix)
    coords = output.labelled_coordinates(domain.targets.coords, domain.targets.side)
    coords |= records(given.fit, observed)
    if "innovation" in request.how.outputs:
        dimension, count = f"{prefix}observation", len(data.rows)
        attrs = {"long_name": f"whitened innovation of {output.title(name, observed.attrs)}", "units": "1"}
        variables[f"{name}_innovation"] = xr.Variable(
            dimension, plan.course.read(innovations, count, count), attrs
        )
        coords[dimension] = xr.Variable(dimension, data.rows, {"long_name": "index among the observations"})
    if request.keep_state:
        variables |= _state(plan, domain, data)
    # xarray cannot compute lazy quantities beside lazy plain arrays, so all are quantities or none.
    return {key: output.quantified(v, observed.pint_unit) for key, v in variables.items()}, coords


def _fields(plan: Plan, given: Given, request: Request) -> Variables:
    domain, observed, cells = given.domain, given.domain.observed, plan.run.evolution.cells
    name, reports, wanted = observed.name, plan.course.reports, request.how.outputs
    title, noise = output.title(name, observed.attrs), 0.0
    if request.how.include_noise:
        noise = noise_variance(given.model, domain.frame) + typical_error(observed.table) ** 2
    fields = _with_error(domain, reports[..., :cells], "error" in wanted, noise)
    if plan.free is not None and "skill" in wanted:
        prior = plan.free.reports[1, :, :cells]
        skill = (prior > 0) * (1 - (reports[1, :, :cells] / np.where(prior > 0, prior, 1.0)) ** 2)
        fields["_skill"] = domain.arrange(skill)
    if plan.free is not None and "background" in wanted:
        fields["_background"] = domain.arrange(plan.free.reports[0, :, :cells])
    own = described(name, observed.attrs, fields)
    for suffix, long_name in (
        ("_skill", f"fraction of the free run's error variance of {title} that the observations remove"),
        ("_background", f"free run of {title}"),
    ):
        if suffix in own:
            own[suffix][1]["long_name"] = long_name
    variables = named(name, own)
    if plan.run.evolution.shown > cells:
        attrs = output.difference_attributes(f"correction to the forcing of {title}", _rate_units(domain))
        forcing = _with_error(domain, reports[..., cells:], "error" in wanted, 0.0)
        variables |= named(f"{name}_forcing", described(f"{name}_forcing", attrs, forcing))
    return variables


def _with_error(domain: Domain, layers: Array, error: bool, noise: float) -> Fields:
    fields = {"": domain.arrange(layers[0])}
    if error:
        fields["_error"] = domain.arrange(np.sqrt(layers[1] ** 2 + noise) if noise else layers[1])
    return fields


def _rate_units(domain: Domain) -> str | None:
    top, bottom = units.parse(domain.frame.units or ""), units.parse(domain.clock.units or "")
    return None if top is None or bottom is None else units.spell(units.of_difference(top) / bottom)


def _score(state: State) -> Floats:
    return state.evidence.scores()


def _scores(plan: Plan, name: Hashable, prefix: str) -> Variables:
    titles = {"chi2": "chi-squared per degree of freedom", "log_likelihood": "log-likelihood"}
    scores = plan.course.read(_score, 2)
    return {
        prefix + key: xr.Variable(
            (), scores[i], {"long_name": f"{title} of the innovations of {name}", "units": "1"}
        )
        for i, (key, title) in enumerate(titles.items())
        if plan.has_likelihood or not i
    }


def _state(plan: Plan, domain: Domain, data: Network) -> Variables:
    evolution, clock = plan.run.evolution, domain.clock
    header = restart.Header(
        time=float(domain.times[-1]),
        clock=(clock.units, clock.calendar, clock.origin),
        units=domain.frame.units,
        cells=evolution.cells,
        place=restart.fingerprint(domain),
        size=evolution.size,
        columns=evolution.reference.shape[1],
        economy=plan.economy,
        seed=plan.seed,
        seen=data.seen,
    )
    reference = evolution.reference[: evolution.cells]
    numbers = plan.course.read(restart.packed, header.length(plan.carrier), plan.carrier, reference)
    return restart.state_variables(domain.observed.name, header, numbers, domain)
