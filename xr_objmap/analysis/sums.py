"""Weighted sums of a map along some of its dimensions, with their errors, as a lazy result."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from ..data.options import MapOptions
from ..data.problem import Problem
from ..data.results import Estimate
from ..exceptions import ObjmapError, listed, warn
from ..numerics.arrays import Floats, Ints
from ..solvers.choice import GaussianProcess
from ..solvers.graph import Graph
from ..solvers.integrals import Sums
from ..solvers.resources import one_blas_thread
from ..solvers.source import Series, Table
from .maps import MappedProblem

#: About how many cells a task sums. Each task solves anew, so few large ones cost least.
_CELLS = 2**21
#: The most slices that a task reads.
_SLICES = 64
_LAYERS = ("estimate", "variance", "skill", "background")


@dataclass(frozen=True)
class _Chunk:
    """The sums that one chunk of the result shows. The arrays broadcast to (*sums, *cells)."""

    output: int
    columns: tuple[Floats, ...]
    weights: Floats
    shape: tuple[int, ...]  #: of the sums

    def nodes(self, sums: Ints) -> tuple[Floats, Floats]:
        """The points of some of the sums as (sum, node, column), and their weights."""
        arrays = np.broadcast_arrays(self.weights, *self.columns)
        full = self.shape + arrays[0].shape[len(self.shape) :]
        index = np.unravel_index(sums, self.shape)
        weights, *columns = (np.broadcast_to(a, full)[index].reshape(len(sums), -1) for a in arrays)
        used = weights.any(axis=0)
        points = np.stack([column[:, used] for column in columns], axis=-1)
        weights = weights[:, used]
        # A node of no weight may have no position, so it takes that of the heaviest.
        heaviest = points[np.arange(len(sums)), np.abs(weights).argmax(axis=1)]
        return np.where(weights[:, :, None] != 0, points, heaviest[:, None]), weights


def usable_cells(mapped: MappedProblem, index: int) -> xr.Variable:
    """True at the cells where an output is wanted and has a value."""
    targets = mapped.targets
    wanted = targets.plain.take([slice(None)] * len(targets.plain.shape)).wanted()[0]
    near = mapped.equatorial(index) & wanted
    if near.any():
        warn(
            f"Geostrophy fails near the equator, so {near.sum()} cells are left out of the mean of "
            f"{mapped.problem.outputs[index].name!r}."
        )
    usable = xr.Variable(targets.mapped, (wanted & ~near).reshape([targets.sizes[d] for d in targets.mapped]))
    if targets.mask is not None:
        usable = usable & targets.mask
    known = mapped.known_mean(index, None)
    return usable & known.notnull() if isinstance(known, xr.Variable) else usable


def shares_of(weights: xr.Variable, dims: Collection[Hashable]) -> xr.Variable:
    """Weights that add up to one along `dims`, or are all zero."""
    totals = weights.sum(list(dims), skipna=False)
    if not np.isfinite(totals.values).all() or not totals.values.any():
        raise ObjmapError(
            "The weights of the wanted cells must be finite, and must not add up to zero. Check weights= "
            "and mask=."
        )
    return weights / totals.where(totals != 0, np.inf)  # type: ignore[no-any-return]


def weighted_sums(
    mapped: MappedProblem, index: int, weights: xr.Variable, dims: Collection[Hashable], how: MapOptions
) -> Estimate:
    """An output times `weights`, summed along `dims`. A sum whose weights are all zero is NaN.

    The weights must be zero where cells are not usable. Dimensions of their own give more sums.
    """
    targets = mapped.targets
    _check_summed(mapped, dims)
    summed = {d: size for d, size in targets.sizes.items() if d in dims}
    kept = {d: size for d, size in {**targets.sizes, **weights.sizes}.items() if d not in summed}
    weights = weights.set_dims({**weights.sizes, **summed})
    counted = (weights != 0).any(list(summed))
    slices = targets.slices.squeeze([d for d in targets.slices.dims if d in summed])
    slices = slices.where(~slices.copy(data=mapped.lost[slices.values]), -1).where(counted, -1)
    layers = _lazy_sums(mapped, index, weights, slices, kept, summed)

    gain = mapped.fitted.output_gains[index]
    known = xr.Variable((), 0.0) + mapped.known_mean(index, None)
    offset = (known.fillna(0.0) * weights).sum(list(summed))

    def by_slice(values: Floats) -> xr.Variable:
        return xr.Variable(slices.dims, values.ravel()[slices.values])

    variance = layers["variance"] * by_slice(mapped.fitted.table.noise.signal) / gain**2
    if how.include_noise:
        variance = variance + by_slice(mapped.new_noise(index)) * (weights**2).sum(list(summed))
    companions = {
        "error": variance**0.5,
        "skill": layers["skill"],
        "background": layers["background"] / gain + offset,
    }
    estimate = Estimate(layers["estimate"] / gain + offset, with_noise=bool(how.include_noise))
    return replace(estimate, **{name: companions[name] for name in how.outputs})


def check_linear(problem: Problem) -> None:
    if problem.transform is not None:
        raise ObjmapError(
            "The mean or integral of a transformed field is not linear in the data. Average draws from "
            "simulate instead."
        )


def _check_summed(mapped: MappedProblem, dims: Collection[Hashable]) -> None:
    check_linear(mapped.problem)
    batched = [d for d, size in mapped.targets.slices.sizes.items() if d in dims and size > 1]
    if batched:
        raise ObjmapError(
            f"The data are mapped one slice at a time along {listed(batched)}, so the model does not say how "
            "their errors add up. Map that axis with axes=, or give the target's batch coordinate a "
            "dimension of its own and keep it with dim=."
        )


def _lazy_sums(
    mapped: MappedProblem,
    index: int,
    weights: xr.Variable,
    slices: xr.Variable,
    kept: Mapping[Hashable, int],
    summed: Mapping[Hashable, int],
) -> dict[str, xr.Variable]:
    """Each of `_LAYERS` in the solver's terms, on the `kept` dimensions."""
    targets = mapped.targets
    table = mapped.fitted.table
    process = mapped.fitted.process
    columns = [
        xr.Variable(targets.mapped, c if targets.mapped else c[0]).squeeze() for c in targets.plain.columns
    ]
    distinct = {d: size for d, size in kept.items() if d in targets.mapped or d in weights.dims}
    # A result with no dimension is laid out along one of a single value.
    along = next(iter(distinct or kept), None)
    sizes = dict(kept) or {None: 1}
    cells = prod(size for d, size in {**distinct, **summed}.items() if d != along)
    step = max(1, _CELLS // cells) if distinct else sizes[along]
    starts = range(0, sizes[along], step)

    name = str(mapped.problem.name)
    arrays = [(v.dims, v.values) for v in (weights, slices)]
    graph = Graph(name, process, table, targets.plain, index, arrays, list(kept), list(summed))
    shared = graph.data("model", (0,), process)
    for number, start in enumerate(starts):
        part = {along: slice(start, start + step)}
        own = {**sizes, along: min(step, sizes[along] - start)}
        shape = {d: own[d] if d in distinct else 1 for d in own}
        order = (*own, *summed)
        laid = [v.isel(part, missing_dims="ignore").set_dims(order).values for v in (weights, *columns)]
        chunk = graph.data("sums", (number,), _Chunk(index, tuple(laid[1:]), laid[0], tuple(shape.values())))
        wanted = slices.isel(part, missing_dims="ignore").set_dims(own).values
        sums = np.broadcast_to(np.arange(prod(shape.values())).reshape(tuple(shape.values())), wanted.shape)
        pieces = _add_solves(graph, number, table, process, (shared, chunk), wanted.ravel(), sums.ravel())
        key = tuple(number if d == along else 0 for d in sizes)
        for layer, step_name in enumerate(_LAYERS):
            graph.task(step_name, key, _gather, layer, wanted.shape, *pieces)
    lengths = tuple(min(step, sizes[along] - start) for start in starts)
    chunks = tuple(lengths if d == along else (size,) for d, size in sizes.items())
    found = graph.arrays(list(_LAYERS), chunks, table.lazy)
    return {layer: xr.Variable(tuple(kept), array if kept else array[0]) for layer, array in found.items()}


def _add_solves(
    graph: Graph,
    number: int,
    table: Table,
    process: GaussianProcess,
    inputs: tuple[TaskRef, TaskRef],
    slices: Ints,
    sums: Ints,
) -> list[TaskRef]:
    """Add a task for each run of slices that a chunk shows. Its cells are pairs of a slice and a sum."""
    width = table.counts.shape[1]
    groups, columns = np.divmod(slices, width)
    firsts = np.where(slices >= 0, slices - columns % _SLICES, -1)
    pieces = []
    for first in np.unique(firsts[firsts >= 0]).tolist():
        cells = np.flatnonzero(firsts == first)
        group = int(groups[cells[0]])
        start = first % width
        most = int(table.summary.rows[group])
        (rows,) = table.partitions(process.kernel, group, most).rows
        series = table.read(graph, (group, most, 0), rows, group, slice(start, min(start + _SLICES, width)))
        asked = graph.data("cells", (number, first), np.array([cells, slices[cells] - first, sums[cells]]))
        pieces.append(graph.task("integrate", (number, first), _solve, *inputs, series, asked))
    return pieces


def _solve(process: GaussianProcess, chunk: _Chunk, series: list[Series], asked: Ints) -> tuple[Ints, Floats]:
    """Some cells of a chunk, and their layers."""
    cells, slices, sums = asked
    result = np.full((len(_LAYERS), len(cells)), np.nan)
    for one in series:
        own = np.isin(slices, one.slices)
        if not own.any():
            continue
        wanted, at = np.unique(sums[own], return_inverse=True)
        column = np.argmax(slices[own, None] == one.slices, axis=1)
        with one_blas_thread():
            posterior = process.condition(Table.of(one), "integrate")
            found = posterior.sums(Sums(chunk.output, *chunk.nodes(wanted)))
        variance = found.variance[at]
        skill = 1 - variance / (found.prior[at] + 1e-100)
        result[:, own] = found.estimate[column, at], variance, skill, found.background[column, at]
    return cells, result


def _gather(layer: int, shape: tuple[int, ...], *pieces: tuple[Ints, Floats]) -> Floats:
    result = np.full(prod(shape), np.nan)
    for cells, layers in pieces:
        result[cells] = layers[layer]
    return result.reshape(shape)
