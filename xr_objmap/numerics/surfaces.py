"""A positive field that scales a parameter, defined at every point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .arrays import Floats
from .geometry import Space, wrap


@dataclass(frozen=True, eq=False)
class Gridded:
    """Linear between the nodes of a rectilinear grid, and constant beyond them."""

    values: Floats
    nodes: tuple[Floats, ...]  #: ascending, for each dimension
    columns: tuple[int, ...]  #: of the points, for each dimension
    longitude: int | None  #: the column that wraps round

    @classmethod
    def of(cls, values: Floats, nodes: list[Floats], columns: list[int], longitude: int | None) -> "Gridded":
        """The nodes may come in any order. Missing values take the nearest known one."""
        ordered = []
        for dimension, (line, column) in enumerate(zip(nodes, columns, strict=True)):
            line, order = np.unique(line, return_index=True)
            if column == longitude:
                line, order = np.r_[line[-1] - 360, line, line[0] + 360], np.r_[order[-1], order, order[0]]
            values = values.take(order, axis=dimension)
            ordered.append(line)
        nearest = scipy.ndimage.distance_transform_edt(
            np.isnan(values), return_distances=False, return_indices=True
        )
        return cls(values[tuple(nearest)], tuple(ordered), tuple(columns), longitude)

    def __call__(self, points: Floats) -> Floats:
        index = [
            np.interp(wrap(points[:, c]) if c == self.longitude else points[:, c], line, np.arange(len(line)))
            for line, c in zip(self.nodes, self.columns, strict=True)
        ]
        return scipy.ndimage.map_coordinates(self.values, np.nan_to_num(index), order=1, mode="nearest")  # type: ignore[no-any-return]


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
