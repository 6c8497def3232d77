"""Choosing how a run is computed, and refusing one that would not fit in memory."""

from dataclasses import dataclass, replace
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..data.options import MapOptions
from ..exceptions import ObjmapError, listed, warn
from ..numerics.arrays import Floats
from ..solvers.resources import check_memory, memory_limit
from .domain import Domain
from .dynamics import Coarse, Dynamics, Economy, Ensemble, LinearDynamics, ModelError, Modes, Steady
from .economies import EnsembleCovariance, ReducedCovariance, SteadyCovariance, coarse_basis, same_network
from .errors import factor_bytes
from .graph import LazyRun, build_filter, build_representers, build_smoother, threads_for, with_errors_of
from .kalman import FILTER_MATRICES, CovarianceForm, FullCovariance, KalmanFilter
from .representers import DRAWS, Representers
from .restart import SavedState, economy_name
from .schedule import ObservationBatch, Run

METHODS = ("filter", "smoother", "representer")
RUN_OUTPUTS = ("error", "skill", "background", "innovation")
ECONOMIES = "om.Coarse(4), om.Modes(100) or om.Ensemble(50)"
#: The most observations whose representers are all computed.
DIRECT_REPRESENTERS = 1500
#: The most cells whose covariances an economy takes as whole matrices.
_EXACT = 4096
_CHUNK_BYTES = 2**24


@dataclass(frozen=True)
class Request:
    dynamics: Dynamics
    model_error: ModelError | None
    method: str
    economy: Economy | None
    keep_state: bool
    restart: Any
    how: MapOptions

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("dynamics", Dynamics, "om.Advection(...), om.Persistence() or om.LinearDynamics(...)"),
            (
                "model_error",
                ModelError | None,
                "om.ModelError(covariance, per='1 day'), or None for a perfect model",
            ),
            ("economy", Economy | None, f"om.Steady(), {ECONOMIES}"),
        ):
            if not isinstance(value := getattr(self, name), kind):
                raise ObjmapError(f"{name}= takes {example}, not {value!r}.")
        if self.method not in METHODS:
            raise ObjmapError(f"method must be one of {listed(METHODS)}, not {self.method!r}.")
        if self.method == "representer" and (self.economy is not None or self.keep_state):
            raise ObjmapError(
                "Representers carry no covariance, so they take neither economy= nor keep_state=. Leave "
                "that out, or use method='smoother'."
            )
        if self.method == "smoother" and isinstance(self.economy, Ensemble):
            raise ObjmapError(
                "om.Ensemble serves only the filter. To smooth on a large grid use om.Coarse, om.Modes or "
                "method='representer'."
            )


@dataclass(frozen=True)
class RunPlan:
    run: Run
    course: LazyRun
    free: LazyRun | None  #: the run without observations, if it is wanted
    form: CovarianceForm
    economy: str  #: its name, as a restart must repeat it
    seed: int
    has_likelihood: bool


def _matrices(size: int, count: float = FILTER_MATRICES) -> float:
    return 8.0 * count * size**2


def affords_matrices(domain: Domain, request: Request) -> bool:
    """Whether covariances are whole matrices. A run that needs them, and has no room, is refused here."""
    size = len(domain.cells.points)
    if request.method != "representer" and isinstance(request.economy, Steady | None):
        _check_full(size, _matrices(size), request)
    return size <= _EXACT or (request.economy is None and _matrices(size) <= memory_limit())


def _check_full(size: int, needed: float, request: Request) -> None:
    fix = f"Use economy={ECONOMIES}, or method='representer' (om.Steady() saves time, but not memory)"
    if isinstance(request.economy, Coarse | Modes):
        fix = "Use a larger factor in om.Coarse, fewer om.Modes, or om.Ensemble(50) with the filter"
    check_memory(needed, f"The {request.method}, with a covariance of {size:,} by {size:,},", fix)


def plan_run(run: Run, domain: Domain, request: Request, saved: SavedState | None) -> RunPlan:
    _check_adjoint(request)
    economy = request.economy
    seed = 0
    if isinstance(economy, Ensemble):
        fresh = int(np.random.default_rng().integers(2**31))
        seed = economy.seed if economy.seed is not None else saved.header.seed if saved else fresh
    if isinstance(economy, Steady):
        run = replace(run, nodes=tuple(replace(node, batches=_joined(node.batches)) for node in run.nodes))
    form = _carrier(run, domain, request, seed)
    name = economy_name(economy)
    first = None if saved is None else saved.state(form, run.evolution.size, name)
    kalman = KalmanFilter(run, form, first, request.how.needs_variance, "innovation" in request.how.outputs)
    has_likelihood = True
    if request.method == "representer":
        course, has_likelihood = _representers(kalman, request)
    elif request.method == "smoother":
        course = _smoother(kalman, request)
    else:
        course = build_filter(kalman, _stretch(run))
    free = _free_run(kalman, course, domain) if {"skill", "background"} & set(request.how.outputs) else None
    return RunPlan(run, course, free, form, name, seed, has_likelihood)


def _stretch(run: Run) -> int:
    return int(np.clip(_CHUNK_BYTES // (16 * run.evolution.shown), 1, 256))


def _free_run(kalman: KalmanFilter, course: LazyRun, domain: Domain) -> LazyRun:
    """The same run with no observations. Representers may have left no room for a covariance."""
    run = kalman.run.without_data()
    form = kalman.form
    if isinstance(form, SteadyCovariance):
        form = FullCovariance(run.evolution)
    elif type(form) is FullCovariance and kalman.first is None and _matrices(form.size) > memory_limit():
        form = EnsembleCovariance(run.evolution, DRAWS, 0, domain.frame.space, np.array(np.inf))
    return build_filter(KalmanFilter(run, form, kalman.first, kalman.error), _stretch(run), course)


def _check_adjoint(request: Request) -> None:
    dynamics = request.dynamics
    if isinstance(dynamics, LinearDynamics) and isinstance(
        operator := dynamics.matrix_or_operator, LinearOperator
    ):
        x, y = np.random.default_rng(0).standard_normal((2, operator.shape[0]))
        if not np.isfinite(moved := operator.matvec(x)).all():
            raise ObjmapError("The operator of LinearDynamics gives values that are not finite.")
        if request.method == "filter":
            return
        try:
            mismatch = abs(y @ moved - x @ operator.rmatvec(y))
        except NotImplementedError:
            mismatch = np.inf
        if not mismatch <= 1e-6 * np.linalg.norm(moved):
            raise ObjmapError(
                f"method={request.method!r} needs the operator's adjoint. Give the LinearOperator an rmatvec "
                "that is the transpose of its matvec."
            )


def _carrier(run: Run, domain: Domain, request: Request, seed: int) -> CovarianceForm:
    evolution = run.evolution
    economy = request.economy
    factors = 0 if evolution.errors.initial.exact else 2 * factor_bytes(evolution.cells)
    if isinstance(economy, Ensemble):
        needed = factors + 48.0 * evolution.size * economy.n
        check_memory(needed, f"An ensemble of {economy.n} on {evolution.cells:,} cells", "Use fewer members")
        return EnsembleCovariance(
            evolution, economy.n, seed, domain.frame.space, _taper(run, domain, economy)
        )
    if isinstance(economy, Coarse):
        if not domain.cells.structured:
            raise ObjmapError("om.Coarse needs a target that is a grid. For scattered points use om.Modes.")
        basis = coarse_basis(domain.cells.lattice, economy.factor)
        form: FullCovariance = ReducedCovariance(evolution, basis.shape[1], basis)
        _check_full(form.size, factors + _matrices(form.size, 14), request)
    elif isinstance(economy, Modes):
        form = ReducedCovariance(evolution, min(economy.n, evolution.cells))
        _check_full(
            form.size,
            factors + _matrices(form.size, 14) + 48.0 * evolution.size * form.size,
            request,
        )
    elif isinstance(economy, Steady):
        form = _equilibrium(run, request)
    else:
        form = FullCovariance(evolution)
        if request.method != "representer":
            _check_full(
                form.size,
                max(_matrices(form.size), _matrices(form.size + evolution.sites, 5)),
                request,
            )
    return form


def _taper(run: Run, domain: Domain, economy: Ensemble) -> Floats:
    """Where the taper ends, along each Cartesian direction. A given length is horizontal, if any axis is."""
    errors = run.evolution.errors
    space = domain.frame.space
    reaches = [
        reach for field in (errors.initial, errors.model) if field and (reach := field.reach) is not None
    ]
    ends: Floats = np.full(len(space.directions), np.inf)
    if reaches:
        ends = np.max(reaches, axis=0) * 0.55 * economy.n**0.25
    if economy.localisation is not None:
        axis = "horizontal" if space.horizontal else space.axes[0]
        along = [direction in (axis, *space.horizontal) for direction in space.directions]
        ends[along] = 2 * domain.frame.length(economy.localisation, axis, "localisation")
    return ends


def _joined(batches: tuple[ObservationBatch, ...]) -> tuple[ObservationBatch, ...]:
    if len(batches) < 2:
        return batches
    joined = ObservationBatch(
        operator=sparse.vstack([batch.operator for batch in batches], "csr"),
        values=np.concatenate([batch.values for batch in batches]),
        noise=np.concatenate([batch.noise for batch in batches]),
        points=np.concatenate([batch.points for batch in batches]),
        rows=np.concatenate([batch.rows for batch in batches]),
    )
    return (joined,)


def _equilibrium(run: Run, request: Request) -> SteadyCovariance:
    """Its cycle is the usual interval between analyses, and its network the largest."""
    evolution = run.evolution
    nodes = run.nodes
    stops = [index for index, node in enumerate(nodes) if node.batches]
    stops = [0, *stops] if len(stops) == 1 and stops[0] else stops
    if (
        not evolution.physics.motion.steady
        or len(stops) < 2
        or not (evolution.errors.model or evolution.errors.boundary)
    ):
        raise ObjmapError(
            "om.Steady needs a velocity that does not change, a model error, and observations at a regular "
            f"interval. Otherwise use no economy, or {ECONOMIES}."
        )
    gaps = np.diff([nodes[index].time for index in stops])
    usual = int(np.argsort(gaps, kind="stable")[(len(gaps) - 1) // 2])
    network = max(run.batches, key=lambda batch: len(batch.rows))
    cycle = range(stops[usual] + 1, stops[usual + 1] + 1)
    needed = _matrices(evolution.size, 12 + len(cycle)) + _matrices(len(network.rows), 4)
    _check_full(evolution.size, needed, request)
    if not np.allclose(gaps, gaps[usual], rtol=1e-6) or not all(
        same_network(b, network) for b in run.batches
    ):
        warn(
            "om.Steady assumes the same positions and errors at a regular interval, but these observations "
            "change. Every analysis starts from the equilibrium of their largest network, so the errors are "
            "only a guide."
        )
    with threads_for(evolution.size):
        return SteadyCovariance(evolution, [run.step(index) for index in cycle], network)


def _smoother_memory(kalman: KalmanFilter) -> tuple[int, float]:
    """The reports in each stretch of the smoother, and the memory that it then needs."""
    run = kalman.run
    form = kalman.form
    assert isinstance(form, FullCovariance)
    state = _matrices(form.size, 1) + 48.0 * run.evolution.size
    gains = sum(8.0 * len(batch.rows) * (form.size + len(batch.rows)) for batch in run.batches)
    fixed = _matrices(form.size, FILTER_MATRICES + 2)
    needed = fixed + run.reports * state + gains
    if needed <= memory_limit() / 2:
        return run.reports, needed
    reports = isqrt(run.reports - 1) + 1
    return reports, fixed + 2 * reports * state + gains * reports / run.reports


def _smoother(kalman: KalmanFilter, request: Request) -> LazyRun:
    assert isinstance(kalman.form, FullCovariance)
    reports, needed = _smoother_memory(kalman)
    _check_full(kalman.form.size, needed, request)
    return build_smoother(kalman, reports)


def _representers(kalman: KalmanFilter, request: Request) -> tuple[LazyRun, bool]:
    """The run, and whether it finds the likelihood. The error is exact if a covariance fits in memory."""
    run = kalman.run
    limit = memory_limit()
    column = 8.0 * run.evolution.size * (len(run.nodes) + 8)
    direct = run.count <= DIRECT_REPRESENTERS
    what = f"The history of {run.evolution.size:,} cells over {len(run.nodes):,} steps"
    check_memory(column + 48.0 * run.reports * run.evolution.shown, what, "Use the filter, or a shorter run")
    holds_steps = run.evolution.physics.motion.steady or 100 * column < limit / 4
    solver = Representers(run, kalman.first, direct, int(np.clip(limit / 4 // column, 1, 256)), holds_steps)
    if not direct and request.how.needs_variance and _smoother_memory(kalman)[1] <= limit:
        return with_errors_of(build_representers(solver, None), _smoother(kalman, request)), True
    if not direct and "innovation" in request.how.outputs:
        raise ObjmapError(
            f"Representers give innovations for at most {DIRECT_REPRESENTERS} observations. Use the filter."
        )
    if not request.how.needs_variance:
        return build_representers(solver, None), direct
    if direct and _matrices(run.evolution.size + run.evolution.sites) <= limit:
        return build_representers(solver, "exact"), True
    if kalman.first is not None:
        _check_full(run.evolution.size, _smoother_memory(kalman)[1], request)
    warn(
        f"A covariance of {run.evolution.size:,} cells passes the memory limit, so the representers' error "
        f"is that of {DRAWS} random draws, and uncertain by a tenth. outputs=() saves their cost."
    )
    return build_representers(solver, "drawn"), direct
