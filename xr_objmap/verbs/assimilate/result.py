"""A run's reports, diagnostics and last state, labelled."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...labelled import output, restart, stored
from ...labelled.domain import Domain
from ...labelled.positions import Positions
from ...labelled.variables import Variables
from ...model import units
from ...numerics.arrays import Floats
from ...numerics.kalman.sweeps import State, innovations
from ...tiles.table import Array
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
    coords[stored.coordinate_name(name)] = Positions.sample(observed).attach(stored.store(given.fit))
    if "innovation" in request.outputs:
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
    name, reports, wanted = observed.name, plan.course.reports, request.outputs
    title, noise = (
        output.title(name, observed.attrs),
        _typical_noise(given) if request.how.include_noise else 0.0,
    )
    fields = _with_error(name, observed.attrs, reports[..., :cells], "error" in wanted, noise)
    if plan.run.evolution.shown > cells:
        attrs = output.difference_attributes(f"correction to the forcing of {title}", _rate_units(domain))
        fields |= _with_error(f"{name}_forcing", attrs, reports[..., cells:], "error" in wanted, 0.0)
    if plan.free is not None and "skill" in wanted:
        prior = plan.free.reports[1, :, :cells]
        skill = (prior > 0) * (1 - (reports[1, :, :cells] / np.where(prior > 0, prior, 1.0)) ** 2)
        label = f"fraction of the free run's error variance of {title} that the observations remove"
        fields[f"{name}_skill"] = skill, {"long_name": label, "units": "1"}
    if plan.free is not None and "background" in wanted:
        attrs = output.value_attributes(name, observed.attrs) | {"long_name": f"free run of {title}"}
        fields[f"{name}_background"] = plan.free.reports[0, :, :cells], attrs
    variables: Variables = {}
    for key, (layer, attrs) in fields.items():
        variable = domain.arrange(layer)
        variables[key] = xr.Variable(variable.dims, variable.data, attrs)
    return variables


def _with_error(
    name: Hashable, source: Mapping[Hashable, Any], layers: Array, error: bool, noise: float
) -> dict[Hashable, tuple[Array, output.Attributes]]:
    attrs = output.value_attributes(name, source)
    if not error:
        return {name: (layers[0], attrs)}
    size = np.sqrt(layers[1] ** 2 + noise) if noise else layers[1]
    return {
        name: (layers[0], attrs | {"ancillary_variables": f"{name}_error"}),
        f"{name}_error": (size, output.error_attributes(name, source)),
    }


def _rate_units(domain: Domain) -> str | None:
    top, bottom = units.parse(domain.frame.units or ""), units.parse(domain.clock.units or "")
    return None if top is None or bottom is None else units.spell(units.of_difference(top) / bottom)


def _typical_noise(given: Given) -> float:
    table, white = given.domain.observed.table, noise_variance(given.model, given.domain.frame)
    return (
        white if table.errors is None else white + float(np.median(np.sqrt(next(table.series()).errors)) ** 2)
    )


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
