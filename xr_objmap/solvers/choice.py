"""Which solver a problem gets. Every threshold between one solver and another is here.

Costs are seconds on two cores of an ordinary machine. They are constants, so that no map depends on where it
is made. Those of the approximate solvers are on the high side, as a dense solve holds no surprises.
"""

from dataclasses import dataclass
from math import ceil, isinf
from typing import Literal

from dask.task_spec import TaskRef

from ..exceptions import warn
from ..kernels.base import Kernel
from ..kernels.basis import Basis
from ..numerics.arrays import Bools, Ints
from .base import Posterior, Prediction, Residuals, Solver
from .dense import DenseSolver, add_dense_run, dense_bytes
from .integrals import Integrals, Sums
from .iterative.solver import IterativeSolver, add_iterative_run
from .kriging import Job, TrendEstimate
from .maps import MapGraph, SliceRun, build_map
from .resources import SETTING, memory_limit
from .source import Observations, ObservationSource
from .target import Target
from .tiled.compression import PATCH
from .tiled.solver import TiledSolver, add_tiled_run, crowds_of

Purpose = Literal["predict", "leave_out", "integrate"]

#: Up to this many observations, one factorisation takes less time than any planning.
ALWAYS_DENSE = 500
#: Leaving out is dense up to here for derivatives, several variables and sums of terms in three dimensions,
#: whose halos hold thousands. Shared errors need wider halos still, and so do large or scattered groups.
COUPLED_DENSE = 5000
SHARED_DENSE = 8000
GROUPED_DENSE = 14_000
#: Weighted sums need one solve. Conjugate gradients overtake a factorisation at about this size.
INTEGRAL_DENSE = 4000
#: What one task needs for each observation that it solves by conjugate gradients, in bytes. It may have as
#: much as the default limit on memory, whatever the limit, as it can fill its matrix again at each use.
_ITERATIVE_BYTES = 14_300
_ITERATIVE_MEMORY = 2**31
#: More observations than this are mapped in tiles if the target needs under this share of them at a time.
_LONG_RECORD = 30_000
_LOCAL = 0.3
#: More than this within about a length are solved sooner whole than in tiles, unless the family is so
#: smooth that they condense to a few.
_CROWD = 10_000

#: One covariance, plain or of derivatives, and one operation of a factorisation and of an error.
_ENTRY = 5e-9
_DERIVED_ENTRY = 1.2e-8
_FACTOR_FLOP = 1.8e-11
_ERROR_FLOP = 1.2e-11


@dataclass(frozen=True)
class _Cost:
    """What an approximate solver takes: at all, for each observation, and for each mapped value."""

    start: float
    observation: float
    value: float

    def seconds(self, observations: int, values: int) -> float:
        return self.start + self.observation * observations + self.value * values


_TILED = _Cost(0.05, 1e-4, 1e-5)
_ITERATIVE = _Cost(0.12, 2e-4, 1.2e-5)
#: How much dearer either is where observations are derivatives or share errors, and with anchors.
_COUPLED = 2.0
_ANCHORED = 5.0


@dataclass(frozen=True)
class GaussianProcess:
    """A prior with a variance of one, and how closely its posterior must match one global solve."""

    kernel: Kernel
    trend: Basis
    tolerance: float

    def condition(self, data: ObservationSource, purpose: Purpose = "predict") -> Posterior:
        return choose_solver(self.kernel, data, self.tolerance, purpose).condition(
            self.kernel, self.trend, data
        )


def choose_solver(
    kernel: Kernel, data: ObservationSource, tolerance: float, purpose: Purpose = "predict"
) -> Solver:
    """The cheapest solver that meets the tolerance. For a map, that is decided once the target is known."""
    count = int(data.summary.counts.max())
    if not tolerance or count <= ALWAYS_DENSE:
        return DenseSolver(tolerance if purpose == "integrate" else 0.0)
    if purpose == "predict":
        return CheapestSolver(tolerance)
    if purpose == "integrate":
        dense = count <= INTEGRAL_DENSE and _fits(count)
        return DenseSolver(tolerance) if dense else IterativeSolver(tolerance)
    if kernel.radial or (kernel.pointwise and len(kernel.space.axes) <= 2):
        return TiledSolver(tolerance, ALWAYS_DENSE)
    if count <= (SHARED_DENSE if kernel.shared else COUPLED_DENSE) and _fits(count):
        return DenseSolver()
    if count > _most_iterative():
        return TiledSolver(tolerance, ALWAYS_DENSE)
    return IterativeSolver(tolerance, GROUPED_DENSE if _fits(count) else 0)


@dataclass(frozen=True)
class CheapestSolver:
    """Maps each run of slices by whichever solver costs least for the target."""

    tolerance: float

    def condition(self, kernel: Kernel, trend: Basis, data: ObservationSource) -> Posterior:
        return _Undecided(GaussianProcess(kernel, trend, self.tolerance), data)


@dataclass(frozen=True)
class _Undecided:
    """See `Posterior`."""

    process: GaussianProcess
    data: ObservationSource
    exact: bool = False

    def predict(self, target: Target, *, variance: bool, name: str = "map") -> list[Prediction]:
        job = Job(self.process.kernel, self.process.trend, self.process.tolerance, variance)
        return build_map(job, self.data, target, name, ALWAYS_DENSE, _add_cheapest_run, memory_limit())

    def trend(self) -> TrendEstimate:
        return self._for("leave_out").trend()

    def leave_out(
        self, groups: Ints | None = None, *, wanted: Bools | None = None, test: bool = True
    ) -> Residuals:
        return self._for("leave_out").leave_out(groups, wanted=wanted, test=test)

    def withhold(self, withheld: Observations) -> Residuals:
        return self._for("leave_out").withhold(withheld)

    def sums(self, over: Sums) -> Integrals:
        return self._for("integrate").sums(over)

    def _for(self, purpose: Purpose) -> Posterior:
        return self.process.condition(self.data, purpose)


def _add_cheapest_run(graph: MapGraph, run: SliceRun) -> dict[tuple[int, ...], TaskRef]:
    """The choice is the same with errors and without, so that the estimate is."""
    kernel = graph.job.kernel
    count = int(graph.summary.counts[run.group, run.columns].max())
    values = graph.cells * kernel.outputs
    if not graph.blocks:
        return {}
    if run.dense:
        return add_dense_run(graph, run)
    tiled = _suits_tiles(graph, run, count)
    approximate = (_TILED if tiled else _ITERATIVE).seconds(count, values)
    if not _is_local(kernel):
        approximate *= _COUPLED
    if _fits(count) and _dense_seconds(kernel, count, values) < approximate:
        return add_dense_run(graph, run)
    if not tiled:
        return add_iterative_run(graph, run)
    if not _is_local(kernel):
        warn(
            f"{count:,} observations are too many for one solve within the limit on memory, so they are "
            "mapped in tiles. With shared errors or velocities the map may then be further than the "
            "tolerance from a global solve, though its error allows for that. Map a part at a time, or raise "
            "the limit with "
            f"dask.config.set({{'{SETTING}': '{ceil(count * _ITERATIVE_BYTES / 2**30)} GiB'}})."
        )
    return add_tiled_run(graph, run)


def is_dense_cheaper(kernel: Kernel, count: int, cells: int) -> bool:
    """Whether one factorisation is the quickest way to the error of a field less its mean."""
    anchored = _ANCHORED * _ITERATIVE.seconds(count, cells)
    return count <= ALWAYS_DENSE or (_fits(count) and _dense_seconds(kernel, count, cells) < anchored)


def _is_local(kernel: Kernel) -> bool:
    """Whether observations are values of one field with errors of their own, so that near ones screen far."""
    return kernel.pointwise or kernel.radial


def _suits_tiles(graph: MapGraph, run: SliceRun, count: int) -> bool:
    """Whether halos are small, as on a plane, or the observations too many for one task."""
    kernel = graph.job.kernel
    if graph.summary.rows[run.group] > _most_iterative():
        return True
    if not _is_local(kernel):
        return False
    if len(kernel.space.axes) <= 2:
        analytic = all(isinf(part.smoothness) for part in kernel.correlations)
        return analytic or count <= _CROWD or _largest_crowd(graph, run) <= _CROWD
    if count <= _LONG_RECORD:
        return False
    partitions = graph.partitions(run.group, PATCH)
    needed = max(len(partitions.within(box, graph.job.reach)) for _, box, _ in graph.blocks.values())
    return needed < _LOCAL * len(partitions.rows)


def _largest_crowd(graph: MapGraph, run: SliceRun) -> int:
    partitions = graph.partitions(run.group, PATCH)
    crowds = crowds_of(graph, run.group)
    return max((sum(len(partitions.rows[i]) for i in crowd) for crowd in crowds), default=0)


def _most_iterative() -> int:
    return max(memory_limit(), _ITERATIVE_MEMORY) // _ITERATIVE_BYTES


def _fits(count: int) -> bool:
    return dense_bytes(count) <= memory_limit()


def _dense_seconds(kernel: Kernel, count: int, values: int) -> float:
    entry = _ENTRY if kernel.pointwise else _DERIVED_ENTRY
    return entry * count * (count / 2 + values) + count**2 * (_FACTOR_FLOP * count / 3 + _ERROR_FLOP * values)
