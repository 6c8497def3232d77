"""`assimilate`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...labelled import output, restart
from ...labelled.domain import Domain
from ...labelled.variables import Variables
from ...numerics.kalman.evolution import Errors, Evolution
from ...numerics.kalman.schedule import snapped
from ...problems import ObjmapError
from ...tiles.threads import one_blas_thread
from ..chosen import chosen_names, each_variable, is_guess, plain_name
from ..options import Options, check_target
from ..results import rechunked
from . import errors, methods, network, physics, reading, result
from .request import Request


def assimilate(ds: xr.Dataset, grid: Any, var: Any, options: Options, request: Request) -> xr.Dataset:
    check_target(grid, "assimilate")
    if request.restart is not None:
        request = replace(request, restart=restart.opened(request.restart))
        options = replace(
            options, covariance=options.covariance if options.covariance is not None else request.restart
        )
    names = [plain_name(subject, "assimilate", reading.ADVICE) for subject in chosen_names(ds, var, options)]
    lenient = is_guess(ds, var)
    parts = each_variable(names, lambda name: _one(ds, name, grid, options, request, len(names) > 1), lenient)
    return rechunked(output.assemble(parts, ds, "assimilate", grid), request.how.chunks)


def _one(
    ds: xr.Dataset, name: Hashable, grid: Any, options: Options, request: Request, several: bool
) -> tuple[Variables, Variables]:
    saved = None if request.restart is None else restart.Saved.read(request.restart, name)
    given = reading.read(ds, name, grid, options, request.how.mask, saved)
    domain = given.domain
    start = _start(domain, saved)
    exact = methods.affords_matrices(domain, request)
    initial = errors.spatial(domain, given.model, exact, with_noise=False)
    found = errors.with_model_error(Errors(initial), request.model_error, domain)
    with one_blas_thread():
        moving, found = physics.read(request.dynamics, domain, start, found)
        data = network.read(given, found, start, saved, request.keep_state)
    reference = saved.reference if saved else reading.reference(given, data.first_average)
    if saved is None and request.economy is None:
        data, reference = network.with_sites(data, given, reference, start)
        points = np.vstack([initial.points, data.points[data.sites]])
        found = replace(found, initial=replace(initial, points=points))
    run = network.schedule(Evolution(moving, found, reference), data, domain, start)
    plan = methods.plan(run, domain, request, saved)
    return result.labelled(plan, given, data, request, f"{name}_" if several else "")


def _start(domain: Domain, saved: restart.Saved | None) -> float:
    if saved is None:
        return float(domain.times[0])
    start = float(snapped(np.array([saved.header.time_on(domain.clock)]), domain.times)[0])
    if start > domain.times[0]:
        raise ObjmapError(
            f"The target starts {start - domain.times[0]:g} {domain.clock.units or 'units of time'} before "
            "the end of the run in restart=. Give it times from that end on."
        )
    return start
