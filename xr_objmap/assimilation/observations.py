"""The observations that a run uses, and the schedule on which it meets them."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..exceptions import ObjmapError, warn
from ..numerics.arrays import Floats, Ints
from ..numerics.grid import Sparse, onto_rows
from ..numerics.neighbours import compact_groups
from .domain import Domain
from .evolution import ErrorModel, Evolution
from .reading import InitialState, noise_variance
from .restart import SavedState
from .schedule import ObservationBatch, Run, Stop, analysis_times, snapped

#: The most observations in one solve, and the most that are taken exactly at the first time.
BATCH = 1024
SITES = 2000
#: The least noise, over the variance of the errors.
_FLOOR = 1e-10


@dataclass(frozen=True)
class RunObservations:
    """The observations, in order of time and then of position."""

    rows: Ints  #: of the table
    points: Floats
    times: Floats
    values: Floats
    noise: Floats
    unresolved: Floats  #: more variance, of what the operator misses
    operator: Sparse  #: on the cells
    sites: Ints  #: those that are of entries of their own, after the state's
    seen: tuple[int, ...]  #: as `restart.Header` has it

    @property
    def first_average(self) -> float:
        return float(self.values[self.times == self.times[0]].mean()) if len(self.times) else 0.0


def _marks(domain: Domain, start: float) -> Floats:
    return np.unique(np.append(start, domain.times))


def read_run_observations(
    given: InitialState, errors: ErrorModel, start: float, saved: SavedState | None, continued: bool
) -> RunObservations:
    """If the run will be `continued`, observations after its end are no loss."""
    domain = given.domain
    table = given.domain.observed.table
    rows = table.groups[0]
    first = np.zeros(1, dtype=np.intp)
    axes = len(domain.frame.space.axes)
    points = table.points[rows, :axes]
    times = snapped(table.points[rows, axes], _marks(domain, start))
    early = times <= start if saved else times < start
    late = times > domain.times[-1]
    kept = np.flatnonzero(~early & ~late)
    kept = kept[np.lexsort((*points[kept].T, times[kept]))]
    operator, unresolved = _operator(domain, points[kept], errors)
    inside = np.diff(operator.indptr) > 0

    total = (saved.header.seen[0] if saved else int(early.sum())) + len(kept)
    seen = total, len(kept), int(np.count_nonzero(times == domain.times[-1]))
    repeated = saved is not None and int(early.sum()) in saved.header.seen
    too_early = "they are no later than the restart" if saved else "they are before the target's first time"
    losses = {
        too_early: 0 if repeated else int(early.sum()),
        "they are after the target's last time": 0 if continued else int(late.sum()),
        "they are outside the target or on its mask": int((~inside).sum()),
    }
    for reason, count in losses.items():
        if count:
            warn(f"Left out {count} of {len(rows)} observations of {domain.frame.variable!r}: {reason}.")
    if not inside.any() and domain.observed.basis.size:
        raise ObjmapError("No observation is within the run, so its mean cannot be estimated. Give mean=.")

    kept = kept[inside]
    values = table.cells(table.values, rows, first)[kept, 0] + domain.observed.offset
    noise = np.full(len(kept), noise_variance(given.model, domain.frame))
    if table.shares is not None:
        noise *= table.cells(table.shares, rows, first)[kept, 0]
    if table.errors is not None:
        noise += table.cells(table.errors, rows, first)[kept, 0]
    fields = (errors.initial, errors.model, *(spatial for spatial, _ in errors.boundary))
    scale = next((size for field in fields if field and (size := field.variance.mean())), 1.0)
    noise = np.maximum(noise, _FLOOR * scale)
    return RunObservations(
        rows[kept],
        points[kept],
        times[kept],
        values,
        noise,
        unresolved[inside],
        operator[np.flatnonzero(inside)],
        kept[:0],
        seen,
    )


def _operator(domain: Domain, points: Floats, errors: ErrorModel) -> tuple[Sparse, Floats]:
    """Linear interpolation in a grid, or regression on scattered cells with the variance that it misses."""
    cells = domain.cells
    unresolved = np.zeros(len(points))
    held = cells.holds(points)
    operator = sparse.csr_array((len(points), len(cells.points)))
    if held.any():
        position = cells.locate(points)
        near = held & np.isfinite(position).all(axis=0)
        operator += onto_rows(near) @ cells.lattice.interpolation(position[:, near])
    if not held.all():
        weights, unresolved[~held] = cells.regression(points[~held], errors.initial)
        operator += onto_rows(~held) @ weights
    return operator.tocsr(), unresolved


def with_sites(
    data: RunObservations, given: InitialState, reference: Floats, start: float
) -> tuple[RunObservations, Floats]:
    """At the first time the covariance is known between the cells, so nothing need be interpolated."""
    domain = given.domain
    observed = given.domain.observed
    gap = np.abs(data.operator @ domain.cells.points - data.points).max(axis=1, initial=0.0)
    sites = np.flatnonzero((data.times == start) & ((np.diff(data.operator.indptr) > 1) | (gap > 0)))
    if not 0 < len(sites) <= SITES:
        return data, reference
    known = np.full(len(sites), reference[0, -1])
    field = given.mean.background(observed.axes, domain.frame.units, None)
    if field is not None:
        known = observed.layout.fold(field, lazy=False)[data.rows[sites], 0]
        sites = sites[np.isfinite(known)]
        known = known[np.isfinite(known)]
    added = np.column_stack([observed.basis(observed.table.at[data.rows[sites]]), known])
    unresolved = data.unresolved.copy()
    unresolved[sites] = 0.0
    return replace(data, sites=sites, unresolved=unresolved), np.vstack([reference, added])


def schedule_run(evolution: Evolution, data: RunObservations, domain: Domain, start: float) -> Run:
    times, analysed = analysis_times(evolution, _marks(domain, start), data.times)
    data = _at_times(replace(data, noise=data.noise + data.unresolved), analysed, evolution, domain)
    operator = sparse.hstack(
        [data.operator, sparse.csr_array((len(analysed), evolution.size - evolution.cells))], "csr"
    )
    nodes = []
    for time, (low, high) in zip(
        times, pairwise([0, *np.searchsorted(analysed, times, "right")]), strict=True
    ):
        rows = np.arange(low, high)
        reported = bool(time in domain.times)
        if evolution.sites and time == start:
            own = onto_rows(np.isin(rows, data.sites))
            shared = sparse.diags_array(1.0 - own.sum(axis=1)) @ operator[low:high]
            nodes += [
                Stop(time, _batches(data, rows, sparse.hstack([shared, own], "csr"), domain), False),
                Stop(time, (), True),
            ]
        else:
            nodes.append(
                Stop(time, _batches(data, rows, operator[low:high], domain) if len(rows) else (), reported)
            )
    return Run(evolution, tuple(nodes))


def _batches(
    data: RunObservations, rows: Ints, operator: Sparse, domain: Domain
) -> tuple[ObservationBatch, ...]:
    groups = compact_groups(domain.frame.space.cartesian(data.points[rows]), BATCH)
    return tuple(
        ObservationBatch(
            operator[g], data.values[rows[g]], data.noise[rows[g]], data.points[rows[g]], rows[g]
        )
        for g in groups
    )


def _at_times(
    data: RunObservations, analysed: Floats, evolution: Evolution, domain: Domain
) -> RunObservations:
    """The observations as they stand at the times of their analyses: moved with the current, and noisier."""
    lag = np.abs(analysed - data.times)
    motion = evolution.physics.motion
    errors = evolution.errors
    if motion.discrete:
        count = np.count_nonzero(lag > 1e-4 * motion.longest(0.0, 0.0))
        if count:
            warn(
                f"{count} observations lie between the steps of LinearDynamics. Each is used at the next "
                "step."
            )
        return data
    if errors.model is not None and errors.timescale is None:
        data = replace(data, noise=data.noise + lag * errors.model.variance.mean())
    moved = (lag > 0) & domain.cells.holds(data.points)
    if not (motion.continuous and moved.any()):
        return data
    lattice = domain.cells.lattice
    position = domain.cells.locate(data.points[moved])
    position = lattice.held(position)
    began = data.times[moved]
    ended = analysed[moved]
    for rows in np.split(np.arange(len(ended)), np.flatnonzero(np.diff(ended)) + 1):
        position[:, rows] = motion.carried(position[:, rows], began[rows], float(ended[rows[0]]))
    staying = sparse.diags_array(1.0 * ~moved) @ data.operator
    return replace(data, operator=(staying + onto_rows(moved) @ lattice.interpolation(position)).tocsr())
