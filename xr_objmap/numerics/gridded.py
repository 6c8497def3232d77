"""Linear interpolation in a gridded field with missing values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from .arrays import Floats, Ints
from .geometry import HORIZONTAL, Space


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
            nodes, order = np.append(nodes, nodes[0] + period), np.append(order, order[0])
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
    def _nodes(self) -> tuple[cKDTree, Floats]:
        nodes = self._cartesian(self.x, self.y)
        slopes = np.stack([np.gradient(nodes.reshape(*self.x.shape, -1), axis=a) for a in (0, 1)], axis=-1)
        return cKDTree(np.nan_to_num(nodes, nan=1e30)), np.nan_to_num(slopes.reshape(len(nodes), -1, 2))

    def locate(self, x: Floats, y: Floats) -> list[Floats]:
        """Fractional indices: those of the nearest node, and a step along the grid's local directions."""
        (tree, slopes), (x, y) = self._nodes, np.broadcast_arrays(x, y)
        points = self._cartesian(x, y)
        node = tree.query(np.nan_to_num(points))[1]
        step = np.einsum("nij,nj->in", np.linalg.pinv(slopes[node]), points - tree.data[node])
        index = np.array(np.unravel_index(node, self.x.shape)) + step
        last = np.array(self.x.shape)[:, None] - 1
        inside = (np.abs(step) <= 1.5).all(axis=0) & ((index >= -0.5) & (index <= last + 0.5)).all(axis=0)
        return list(np.where(inside, index.clip(0, last), np.nan).reshape(2, *x.shape))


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
        known, filled = np.isfinite(values), values
        for dimensions in extend if not known.all() else ():
            box = np.ones([3 if d in dimensions else 1 for d in range(values.ndim)])
            total, count = (
                ndimage.correlate(a, box, mode="constant")
                for a in (np.where(known, values, 0.0), known * 1.0)
            )
            filled = np.where(np.isfinite(filled), filled, total / np.where(count > 0, count, np.nan))
        return cls(filled, tuple(lines), mesh)

    def at(self, *queries: Floats) -> Floats:
        """The field at a value along each line, and then at an x and a y in the mesh."""
        positions = [line.locate(query) for line, query in zip(self.lines, queries, strict=False)]
        positions += [] if self.mesh is None else self.mesh.locate(*queries[-2:])
        lower = [np.nan_to_num(position).astype(np.intp) for position in positions]
        result: Floats = np.zeros(())
        for corner in product((0, 1), repeat=len(positions)):
            weight: Floats = np.ones(())
            for position, low, upper in zip(positions, lower, corner, strict=True):
                weight = weight * (position - low if upper else 1 - (position - low))
            index = tuple(
                np.minimum(low + up, n - 1)
                for low, up, n in zip(lower, corner, self.values.shape, strict=True)
            )
            result = result + np.where(weight == 0, 0.0, weight * self.values[index])
        return result
