"""The one grid interpolator: Lagrange weights along each dimension, linear or wider.

`Grid` applies them to a field, and `Lattice` gives them as a sparse matrix that keeps off land.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import scipy

from .arrays import Bools, Floats, Ints
from .geometry import HORIZONTAL, Space

#: A SciPy sparse array.
Sparse = Any
#: Positions this near to a node, in cells, are on it.
SNAP = 1e-9


def stencil(position: Floats, size: int, period: int = 0, width: int = 2) -> tuple[Ints, Floats]:
    """The `width` nodes round each fractional index, and their weights, along a last dimension.

    It narrows towards the ends, unless there is a `period`. Nodes beyond an end have no weight.
    """
    position = np.where(np.abs(position - position.round()) < SNAP, position.round(), position)
    low = np.floor(position).astype(np.intp)
    room = np.full(low.shape, width) if period else np.minimum(low + 1, size - 1 - low)
    reach = room.clip(1, width // 2)
    fraction = position - low
    weights = np.zeros((*low.shape, width))
    for side in range(1, width // 2 + 1):
        own = reach == side
        at = fraction[own]
        nodes = range(1 - side, 1 + side)
        for node in nodes:
            factors = ((at - other) / (node - other) for other in nodes if other != node)
            weights[own, node + width // 2 - 1] = prod(factors)
    return low[..., None] + np.arange(1 - width // 2, 1 + width // 2), weights


@dataclass(frozen=True)
class Line:
    """One dimension of a grid. It reaches half a cell beyond its ends, unless it is cyclic."""

    nodes: Floats  #: ascending
    order: Ints  #: the index of each node
    period: float | None

    @classmethod
    def of(cls, values: Floats, period: float | None = None) -> "Line":
        nodes, order = np.unique(values, return_index=True)
        if period is not None:
            nodes = np.append(nodes, nodes[0] + period)
            order = np.append(order, order[0])
        return cls(nodes, order, period)

    def locate(self, values: Floats) -> Floats:
        """Fractional positions among the nodes."""
        nodes = self.nodes
        if len(nodes) == 1:
            return np.where(np.isnan(values), np.nan, 0.0)
        if self.period is not None:
            values = (values - nodes[0]) % self.period + nodes[0]
        inside = (values >= 1.5 * nodes[0] - 0.5 * nodes[1]) & (values <= 1.5 * nodes[-1] - 0.5 * nodes[-2])
        return np.where(inside, np.interp(values, nodes, np.arange(len(nodes))), np.nan)


@dataclass(frozen=True)
class Mesh:
    """The two dimensions of a curvilinear grid."""

    x: Floats
    y: Floats
    sphere: bool

    def _cartesian(self, x: Floats, y: Floats) -> Floats:
        return Space(HORIZONTAL, self.sphere).cartesian(np.column_stack([x.ravel(), y.ravel()]))

    @cached_property
    def cartesian(self) -> Floats:
        return self._cartesian(self.x, self.y)

    @cached_property
    def _nodes(self) -> tuple["scipy.spatial.cKDTree", Floats]:
        nodes = self.cartesian
        slopes = np.stack([np.gradient(nodes.reshape(*self.x.shape, -1), axis=a) for a in (0, 1)], axis=-1)
        return scipy.spatial.cKDTree(np.nan_to_num(nodes, nan=1e30)), np.nan_to_num(
            slopes.reshape(len(nodes), -1, 2)
        )

    def locate(self, x: Floats, y: Floats, extend: bool = False) -> list[Floats]:
        """Fractional indices: those of the nearest node, and a step along the grid's local directions.

        They are NaN outside the grid, unless its edges `extend`.
        """
        tree, slopes = self._nodes
        x, y = np.broadcast_arrays(x, y)
        points = self._cartesian(x, y)
        node = tree.query(np.nan_to_num(points))[1]
        used, back = np.unique(node, return_inverse=True)
        step = np.einsum("nij,nj->in", np.linalg.pinv(slopes[used])[back], points - tree.data[node])
        if extend:
            step = step.clip(-1.0, 1.0)
        index = np.array(np.unravel_index(node, self.x.shape)) + step
        last = np.array(self.x.shape)[:, None] - 1
        inside = (np.abs(step) <= 1.5).all(axis=0) & ((index >= -0.5) & (index <= last + 0.5)).all(axis=0)
        return list(np.where(inside | extend, index.clip(0, last), np.nan).reshape(2, *x.shape))


@dataclass(frozen=True)
class Grid:
    values: Floats  #: along the lines, and then the mesh
    lines: tuple[Line, ...]
    mesh: Mesh | None

    @classmethod
    def of(cls, values: Floats, lines: Sequence[Line], mesh: Mesh | None, *extend: Sequence[int]) -> "Grid":
        """The field is extended one cell into its missing values, along each set of dimensions in turn."""
        for dimension, line in enumerate(lines):
            values = values.take(line.order, axis=dimension)
        known = np.isfinite(values)
        filled = values
        for dimensions in extend if not known.all() else ():
            box = np.ones([3 if d in dimensions else 1 for d in range(values.ndim)])
            total, count = (
                scipy.ndimage.correlate(a, box, mode="constant")
                for a in (np.where(known, values, 0.0), known * 1.0)
            )
            filled = np.where(np.isfinite(filled), filled, total / np.where(count > 0, count, np.nan))
        return cls(filled, tuple(lines), mesh)

    def at(self, *queries: Floats) -> Floats:
        """The field at a value along each line, and then at an x and a y in the mesh."""
        positions = [line.locate(query) for line, query in zip(self.lines, queries, strict=False)]
        positions += [] if self.mesh is None else self.mesh.locate(queries[-2], queries[-1])
        stencils = []
        for position, size in zip(positions, self.values.shape, strict=True):
            nodes, weights = stencil(np.asarray(np.nan_to_num(position)), size)
            stencils.append(
                (nodes.clip(max=size - 1), np.where(np.isnan(position)[..., None], np.nan, weights))
            )
        result: Floats = np.zeros(())
        for corner in product((0, 1), repeat=len(stencils)):
            index = tuple(nodes[..., side] for (nodes, _), side in zip(stencils, corner, strict=True))
            weight = prod(weights[..., side] for (_, weights), side in zip(stencils, corner, strict=True))
            result = result + np.where(weight == 0, 0.0, weight * self.values[index])
        return result


@dataclass(frozen=True, eq=False)
class Gridded:
    """A field on a rectilinear grid as a function of points, constant beyond its ends."""

    grid: Grid
    columns: tuple[int, ...]  #: of the points, for each dimension

    @classmethod
    def of(cls, values: Floats, nodes: list[Floats], columns: list[int], longitude: int | None) -> "Gridded":
        """The nodes may come in any order. Missing values take the nearest known one."""
        periods = (360.0 if column == longitude else None for column in columns)
        grid = Grid.of(values, list(map(Line.of, nodes, periods)), None)
        missing = np.isnan(grid.values)
        nearest = scipy.ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
        return cls(replace(grid, values=grid.values[tuple(nearest)]), tuple(columns))

    @property
    def values(self) -> Floats:
        return self.grid.values

    def __call__(self, points: Floats) -> Floats:
        queries = []
        for line, column in zip(self.grid.lines, self.columns, strict=True):
            along = np.nan_to_num(points[:, column])
            queries.append(along if line.period else along.clip(line.nodes[0], line.nodes[-1]))
        return self.grid.at(*queries)


@dataclass(frozen=True, eq=False)
class Scattered:
    """A mean of the nearest nodes on the horizontal, weighted to be continuous and meet each node."""

    values: Floats
    nodes: Floats  #: Cartesian
    space: Space

    @cached_property
    def _tree(self) -> "scipy.spatial.cKDTree":
        return scipy.spatial.cKDTree(self.nodes)

    def __call__(self, points: Floats) -> Floats:
        places = np.nan_to_num(self.space.cartesian(points)[:, : self.nodes.shape[1]])
        distance, index = self._tree.query(places, k=list(range(1, min(7, len(self.values)) + 1)))
        weight = (
            np.square(distance[:, -1:] / np.maximum(distance, 1e-12 * distance[:, -1:] + 1e-100) - 1) + 1e-30
        )
        return (weight * self.values[index]).sum(axis=1) / weight.sum(axis=1)  # type: ignore[no-any-return]


Surface = Gridded | Scattered


@dataclass(frozen=True)
class SurfaceProduct:
    factors: tuple[Surface, ...]

    def __call__(self, points: Floats) -> Floats:
        return prod((factor(points) for factor in self.factors), start=np.ones(len(points)))


def onto_rows(chosen: Bools) -> Sparse:
    """The matrix that puts its columns, in order, on the `chosen` rows."""
    return scipy.sparse.eye_array(len(chosen), format="csc")[:, np.flatnonzero(chosen)]


@dataclass(frozen=True, eq=False)
class Lattice:
    """The cells are the wet nodes, in C order. Positions are fractional indices, as (dimension, point)."""

    wet: Bools
    periods: tuple[int, ...]  #: the nodes in one turn of each dimension, or zero if it has ends

    @cached_property
    def nodes(self) -> Ints:
        """The position of each cell."""
        return np.array(np.nonzero(self.wet))

    @property
    def size(self) -> int:
        return int(self.nodes.shape[1])

    @cached_property
    def _numbers(self) -> Ints:
        return np.where(self.wet, np.cumsum(self.wet).reshape(self.wet.shape) - 1, -1)

    @cached_property
    def edge(self) -> Ints:
        """The cells at the ends of a dimension."""
        last = np.array(self.wet.shape)[:, None] - 1
        ends = np.array(self.periods)[:, None] == 0
        return np.flatnonzero((((self.nodes == 0) | (self.nodes == last)) & ends).any(axis=0))

    def cell_at(self, index: Any) -> Ints:
        """The cell at whole indices, one array for each dimension; -1 on land and beyond the ends."""
        inside = True
        held = []
        for along, size, period in zip(index, self.wet.shape, self.periods, strict=True):
            inside = inside & (bool(period) | ((along >= 0) & (along < size)))
            held.append(along % period if period else along.clip(0, size - 1))
        return np.where(inside, self._numbers[tuple(held)], -1)

    def held(self, position: Floats) -> Floats:
        """The positions, with those beyond an end moved onto it."""
        ends = zip(position, self.wet.shape, self.periods, strict=True)
        return np.array([along if period else along.clip(0, size - 1) for along, size, period in ends])

    def interpolation(self, position: Floats, width: int = 2) -> Sparse:
        """The (point, cell) weights of Lagrange interpolation through `width` nodes in each dimension.

        The stencil narrows where it would meet land or an end. A point with no wet node round it has none.
        """
        count = position.shape[1]
        position = self.held(position)
        waiting: Ints = np.arange(count)
        parts = []
        for narrower in range(width, 0, -2):
            cells, weights = self._stencil(position[:, waiting], narrower)
            if narrower == 2:
                weights[cells < 0] = 0.0
                weights /= np.maximum(weights.sum(axis=1, keepdims=True), SNAP)
            clear = ~((cells < 0) & (weights != 0)).any(axis=1)
            used = (weights != 0) & clear[:, None]
            parts.append((weights[used], np.repeat(waiting, used.sum(axis=1)), cells[used]))
            waiting = waiting[~clear]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(count, self.size))

    def _stencil(self, position: Floats, width: int) -> tuple[Ints, Floats]:
        dimensions, count = position.shape
        index = []
        weights = np.ones(())
        for d, (along, size, period) in enumerate(zip(position, self.wet.shape, self.periods, strict=True)):
            nodes, own = stencil(along, size, period, width)
            shape = (count, *(width if other == d else 1 for other in range(dimensions)))
            index.append(nodes.reshape(shape))
            weights = weights * own.reshape(shape)
        flat = (count, width**dimensions)
        return self.cell_at(index).reshape(flat), weights.reshape(flat)
