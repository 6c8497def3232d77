"""A structured grid with land, in the space of its indices."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints

#: A SciPy sparse array.
Sparse = Any

#: Positions this near to a node, in cells, are on it.
SNAP = 1e-9


def onto_rows(chosen: Bools) -> Sparse:
    """The matrix that puts its columns, in order, on the `chosen` rows."""
    return sparse.eye_array(len(chosen), format="csc")[:, np.flatnonzero(chosen)]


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
        last, ends = np.array(self.wet.shape)[:, None] - 1, np.array(self.periods)[:, None] == 0
        return np.flatnonzero((((self.nodes == 0) | (self.nodes == last)) & ends).any(axis=0))

    def cell_at(self, index: Any) -> Ints:
        """The cell at whole indices, one array for each dimension; -1 on land and beyond the ends."""
        inside, held = True, []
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
        position, count = self.held(position), position.shape[1]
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
        return sparse.csr_array((values, (rows, columns)), shape=(count, self.size))

    def _stencil(self, position: Floats, width: int) -> tuple[Ints, Floats]:
        dimensions, count = position.shape
        index, weights = [], np.ones(())
        for d, (along, size, period) in enumerate(zip(position, self.wet.shape, self.periods, strict=True)):
            along = np.where(np.abs(along - along.round()) < SNAP, along.round(), along)
            low = np.floor(along).astype(np.intp)
            room = np.full(count, width) if period else np.minimum(low + 1, size - 1 - low)
            shape = (count, *(width if other == d else 1 for other in range(dimensions)))
            index.append((low[:, None] + np.arange(1 - width // 2, 1 + width // 2)).reshape(shape))
            weights = weights * _lagrange(along - low, room.clip(1, width // 2), width).reshape(shape)
        flat = (count, width**dimensions)
        return self.cell_at(index).reshape(flat), weights.reshape(flat)


def _lagrange(fraction: Floats, reach: Ints, width: int) -> Floats:
    """Weights on `width` nodes round an interval, of which `reach` on each side are used."""
    weights = np.zeros((len(fraction), width))
    for side in np.unique(reach):
        rows, nodes = np.flatnonzero(reach == side), range(1 - side, 1 + side)
        at = fraction[rows]
        for node in nodes:
            others = ((at - other) / (node - other) for other in nodes if other != node)
            weights[rows, node + width // 2 - 1] = prod(others)
    return weights
