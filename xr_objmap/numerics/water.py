"""The water of a mask as a graph: its pieces block by block, and the ways between them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from .arrays import Bools, Floats, Ints
from .geometry import HORIZONTAL, Space, longitude_span, wrap
from .grid import Line, Mesh, Sparse

#: How many cells from water a position on land may be, and still count as in that water.
ASHORE = 2
_AROUND = tuple(product((-1, 0, 1), repeat=2))


@dataclass(frozen=True, eq=False)
class Raster:
    """Where the cells of a mask are, by row and column. Its edge cells continue outward."""

    x: Floats  #: ascending along the columns or, on a curvilinear grid, for each cell
    y: Floats
    sphere: bool
    cyclic: bool = False  #: whether the last column lies beside the first

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), self.x.shape[-1]

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(self.x, self.y, self.sphere)

    def locate(self, points: Floats, extend: bool = True) -> Floats:
        """Fractional (row, column) indices. Beyond the edges they are NaN, unless those `extend`."""
        x = np.nan_to_num(points[:, 0])
        y = np.nan_to_num(points[:, 1])
        if self.x.ndim == 2:
            return np.array(self._mesh.locate(x, y, extend))
        if self.sphere:
            x = wrap(x, (self.x[0] + self.x[-1]) / 2)
        if extend:
            y = y.clip(self.y[0], self.y[-1])
            x = x if self.cyclic else x.clip(self.x[0], self.x[-1])
        return np.array(
            [Line.of(self.y).locate(y), Line.of(self.x, 360.0 if self.cyclic else None).locate(x)]
        )

    def positions(self, index: Floats) -> Floats:
        """The x and y of fractional indices."""
        if self.x.ndim == 1:
            x = np.append(self.x, self.x[0] + 360.0) if self.cyclic else self.x
            column = index[1] % len(self.x) if self.cyclic else index[1]
            return np.column_stack(
                [np.interp(column, np.arange(len(x)), x), np.interp(index[0], np.arange(len(self.y)), self.y)]
            )
        nodes = self._mesh.cartesian.reshape(*self.shape, -1)
        places = [
            scipy.ndimage.map_coordinates(along, index, order=1, mode="nearest")
            for along in np.moveaxis(nodes, -1, 0)
        ]
        if not self.sphere:
            return np.column_stack(places)
        lon = np.arctan2(places[1], places[0])
        lat = np.arctan2(places[2], np.hypot(places[0], places[1]))
        return np.degrees(np.column_stack([lon, lat]))  # type: ignore[no-any-return]

    def cartesian(self, index: Floats) -> Floats:
        return Space(HORIZONTAL, self.sphere).cartesian(self.positions(index))

    def spacing(self, index: Floats) -> Floats:
        """The typical distance between rows, and between columns, round some cells."""
        corner = np.minimum(index, np.array(self.shape)[:, None] - 2)
        here = self.cartesian(corner)
        steps = [self.cartesian(corner + step[:, None]) - here for step in np.eye(2)]
        return np.nanmedian(np.linalg.norm(steps, axis=2), axis=1).clip(1e-12)

    def bounds(self, index: Floats) -> Floats:
        """The least and the greatest row and column of some indices, by the shortest way if `cyclic`."""
        bounds = np.array([index.min(axis=1), index.max(axis=1)])
        if self.cyclic:
            degrees = 360.0 / self.shape[1]
            centre, width = longitude_span(index[1] * degrees)
            bounds[:, 1] = np.array([centre - width / 2, centre + width / 2]) / degrees
        return bounds


def held(index: Ints, shape: tuple[int, ...], cyclic: bool) -> tuple[Ints, Ints]:
    """Whole indices, with those beyond an edge moved onto it."""
    return index[0].clip(0, shape[0] - 1), index[1] % shape[1] if cyclic else index[1].clip(0, shape[1] - 1)


def nearest_wet(cells: Floats | Ints, index: Floats, cyclic: bool, level: Floats | float = 0.0) -> Ints:
    """The cell at each fractional index or, if it is not above `level`, the nearest within `ASHORE` that is.

    The cell is a flat index, and -1 if there is none.
    """
    level = np.broadcast_to(level, index.shape[1])
    centre = np.rint(index).astype(np.intp)
    own = held(centre, cells.shape, cyclic)
    found = np.where(cells[own] > level, np.ravel_multi_index(own, cells.shape), -1)
    dry = np.flatnonzero(found < 0)
    least = np.full(len(dry), np.inf)
    for step in product(range(-ASHORE, ASHORE + 1), repeat=2) if len(dry) else ():
        moved = centre[:, dry] + np.array(step)[:, None]
        other = held(moved, cells.shape, cyclic)
        distance = np.hypot(*(moved - index[:, dry]))
        nearer = (cells[other] > level[dry]) & (distance < least)
        least[nearer] = distance[nearer]
        found[dry[nearer]] = np.ravel_multi_index(other, cells.shape)[nearer]
    return found


def undirected(pairs: Ints, count: int) -> Sparse:
    """The adjacency matrix of some (2, edge) pairs."""
    both = np.hstack([pairs, pairs[::-1]])
    matrix = scipy.sparse.csr_array((np.ones(both.shape[1]), tuple(both)), shape=(count, count))
    matrix.data[:] = 1.0
    return matrix


@dataclass(frozen=True, eq=False)
class Pieces:
    """The connected pieces of water in each block of cells. However thin, land stays between two pieces."""

    block: Ints  #: (2, piece): the row and the column of its block
    centre: Floats  #: (2, piece), as fractional indices of the cells
    cells: Floats  #: how many each has
    touching: Ints  #: (2, edge)
    turn: int  #: the blocks round a cyclic mask, and else zero

    @classmethod
    def of(cls, water: Bools, size: Ints, cyclic: bool) -> tuple["Pieces", Ints]:
        """The pieces in blocks of `size` cells, and the piece of each cell, counted from 1; land is 0."""
        rows, columns = water.shape
        padded = np.pad(water, [(0, -rows % size[0]), (0, -columns % size[1])])
        blocks = padded.reshape(-1, size[0], padded.shape[1] // size[1], size[1])
        within = np.zeros((3, 3, 3, 3), dtype=bool)
        within[1, :, 1, :] = scipy.ndimage.generate_binary_structure(2, 1)
        labels, count = scipy.ndimage.label(blocks, within)
        labels = labels.reshape(padded.shape)[:rows, :columns]
        sums = np.zeros((3, count + 1))
        for top in range(0, rows, 256):  # in strips, to spare the memory
            strip = labels[top : top + 256]
            for total, weights in zip(sums, [np.ones(strip.shape), *np.indices(strip.shape)], strict=True):
                total += np.bincount(strip.ravel(), weights.ravel(), count + 1)
            sums[1] += top * np.bincount(strip.ravel(), minlength=count + 1)
        centre = sums[1:, 1:] / sums[0, 1:]
        sides = [
            (labels[size[0] - 1 : -1 : size[0]], labels[size[0] :: size[0]]),
            (labels[:, size[1] - 1 : -1 : size[1]], labels[:, size[1] :: size[1]]),
        ]
        if cyclic:
            sides.append((labels[:, -1], labels[:, 0]))
        pairs = np.hstack([np.array(side).reshape(2, -1) for side in sides]).astype(np.intp) - 1
        block = (centre // size[:, None]).astype(np.intp)
        return cls(block, centre, sums[0, 1:], _distinct(pairs), blocks.shape[2] * cyclic), labels

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def adjacency(self) -> Sparse:
        return undirected(self.touching, len(self))

    def merged(self, factor: int) -> tuple["Pieces", Ints]:
        """The pieces in blocks `factor` times as wide, and which of those each of these is in."""
        coarse = self.block // factor
        inside = (coarse[:, self.touching[0]] == coarse[:, self.touching[1]]).all(axis=0)
        count, parent = scipy.sparse.csgraph.connected_components(
            undirected(self.touching[:, inside], len(self)), directed=False
        )
        cells = np.bincount(parent, self.cells).astype(float)
        centre = np.array([np.bincount(parent, self.cells * along) for along in self.centre]) / cells
        block = np.zeros((2, count), dtype=np.intp)
        block[:, parent] = coarse
        touching = _distinct(parent[self.touching].astype(np.intp))
        return Pieces(block, centre, cells, touching, -(-self.turn // factor)), parent

    def steps(self, pairs: Ints) -> Ints:
        """The rows and columns of blocks from the first piece of each pair to the second."""
        steps = self.block[:, pairs[1]] - self.block[:, pairs[0]]
        if self.turn:
            steps[1] = (steps[1] + self.turn // 2) % self.turn - self.turn // 2
        return steps

    def in_sight(self, hops: int) -> Ints:
        """The pairs, in both orders, that are joined by at most so many steps, none of which turns back."""
        found = [np.array(self.adjacency.nonzero())]
        for count in range(2, hops + 1):
            pairs = np.array((undirected(found[-1], len(self)) @ self.adjacency).nonzero())
            found.append(pairs[:, np.abs(self.steps(pairs)).sum(axis=0) == count])
        return np.hstack(found)

    def neighbours(self) -> Ints:
        """For each piece, those that it meets in the 3 by 3 blocks round it, with -1 for none."""
        pairs = self.in_sight(2)
        pairs = pairs[:, np.argsort(self.cells[pairs[1]], kind="stable")]  # the largest is written last
        steps = self.steps(pairs)
        near = (np.abs(steps) <= 1).all(axis=0)
        table = np.full((len(self), 3, 3), -1, dtype=np.int32)
        table[pairs[0, near], steps[0, near] + 1, steps[1, near] + 1] = pairs[1, near]
        table[:, 1, 1] = np.arange(len(self))
        return table

    def smoothed(self, values: Floats, width: float) -> Floats:
        """Values diffused through the water, by about a Gaussian of this many blocks."""
        rate = 0.2  # a step adds twice this to the variance along each direction
        degree = self.adjacency.sum(axis=1)
        share = scipy.sparse.diags_array(rate * 4 / np.maximum(degree, 4))
        step = scipy.sparse.eye_array(len(self)) + share @ (self.adjacency - scipy.sparse.diags_array(degree))
        for _ in range(round(width**2 / (2 * rate))):
            values = step @ values
        return values


def _distinct(pairs: Ints) -> Ints:
    """Each pair of two different pieces, once."""
    pairs = np.sort(pairs[:, (pairs >= 0).all(axis=0) & (pairs[0] != pairs[1])], axis=0)
    base = pairs.max(initial=0) + 1
    return np.array(np.divmod(np.unique(pairs[0] * base + pairs[1]), base))


def spline(values: Floats, neighbours: Ints, offset: Floats) -> Floats:
    """A quadratic B-spline through the values of each point's `neighbours`, of which land has no weight.

    `offset` is (2, point), in blocks from the middle of the point's own.
    """
    weights = [(0.5 * (0.5 - t) ** 2, 0.75 - t * t, 0.5 * (0.5 + t) ** 2) for t in offset]
    result = np.zeros((len(neighbours), values.shape[1]))
    total = np.zeros(len(neighbours))
    for row, column in _AROUND:
        piece = neighbours[:, row + 1, column + 1]
        weight = weights[0][row + 1] * weights[1][column + 1] * (piece >= 0)
        result += weight[:, None] * values[piece]
        total += weight
    return result / total[:, None]
