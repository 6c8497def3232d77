"""A coast as a change of geometry: added coordinates in which straight distance is about that by water.

A family that is valid in every dimension stays so in the larger space, and keeps its variance at the shore.
The coordinates are made for a length: detours of many lengths need not be told apart, so they can fade to
nothing in open water. Basins with no way between them are set far apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import pairwise

import numpy as np
import scipy

from ..numerics.arrays import Bools, Floats, Ints, spaced
from ..numerics.islands import Islands
from ..numerics.scaling import DIMENSIONS, detour_coordinates
from ..numerics.shores import Shore
from ..numerics.water import Pieces, Raster, held, nearest_wet, spline
from .functionals import central_difference

#: In lengths: the longest detour that counts, the distance from land at which nothing changes any more, and
#: that between basins.
_CAP = 11.0
_OPEN = 9.0
_APART = 40.0
#: The pieces of water between which distances are scaled: as a rule, and at most, to have one in a length.
_NODES = 1500
_MOST_NODES = 25_000
#: The pieces that hold the smoothed coordinates: along the side of a node, and in all.
_REFINED = 6
_MOST_PIECES = 250_000
#: The layers into which the observed depths are cut, where depth is mapped.
_LAYERS = 10


@dataclass(frozen=True, eq=False)
class Sea:
    """A mask or a bathymetry."""

    raster: Raster
    floor: Floats  #: (row, column): the depth, which is not positive on land; or booleans, true on water

    @cached_property
    def token(self) -> str:
        digest = blake2b(repr((self.floor.shape, self.raster.sphere)).encode(), digest_size=16)
        for array in (self.raster.x, self.raster.y, self.floor):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sea) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    def __dask_tokenize__(self) -> str:
        return self.token

    def floor_at(self, points: Floats) -> Floats:
        index = np.rint(self.raster.locate(points)).astype(np.intp)
        return self.floor[held(index, self.floor.shape, self.raster.cyclic)]


@dataclass(frozen=True)
class Window:
    """The rows and columns of a sea that are near enough to the observations to matter."""

    rows: range
    columns: range  #: they may run past the last of a cyclic sea
    cyclic: bool

    @property
    def origin(self) -> Ints:
        return np.array([self.rows.start, self.columns.start])

    def cut(self, cells: Floats) -> Floats:
        return cells[self.rows.start : self.rows.stop].take(self.columns, axis=1, mode="wrap")


@dataclass(frozen=True, eq=False)
class Coast:
    """A sea, with where a problem's observations are in it."""

    sea: Sea
    bounds: Floats  #: of the observations, as `Raster.bounds`
    spacing: Floats  #: between rows and between columns, there
    count: int  #: of the observations
    levels: tuple[float, ...] = (0.0,)  #: the depths at which the water's shape is taken
    depth: int | None = None  #: the column of the points that is depth, if there are several `levels`

    @classmethod
    def of(cls, sea: Sea, points: Floats, depths: Floats | None = None, depth: int | None = None) -> "Coast":
        """For observations at some `points` and, if the floor matters, `depths`."""
        index = sea.raster.locate(points)
        spacing = sea.raster.spacing(index[:, spaced(np.lexsort(index), 200)])
        levels = np.zeros(1) if depths is None else np.unique(depths.clip(0)) * (1 - 1e-9)
        if len(levels) > _LAYERS + 1:
            levels = np.linspace(levels[0], levels[-1], _LAYERS + 1)
        levels = levels[: max(1, np.count_nonzero(levels < sea.floor.max()))]
        # Rounded, so that nearly the same observations share one geometry.
        spacing = 2 ** (np.round(4 * np.log2(spacing)) / 4)
        return cls(sea, sea.raster.bounds(index), spacing, len(points), tuple(levels.tolist()), depth)

    @property
    def _extent(self) -> float:
        return float(np.linalg.norm((self.bounds[1] - self.bounds[0]) * self.spacing))

    def warp(self, length: float, provisional: bool = False) -> "CoastWarp | None":
        """The added coordinates for a correlation of this length, or None if no land is in the way.

        A `provisional` length is one that a fit is trying. All of those share the geometry of a length that
        suits the spacing of the observations, so that the likelihood is smooth.
        """
        suited = length
        if provisional and self._extent:
            suited = 2 * self._extent / min(self.count, 2000) ** 0.5
        suited = 2 ** (np.floor(2 * np.log2(suited)) / 2)
        window = self._window(suited)
        size = np.array([len(window.rows), len(window.columns)]) * self.spacing
        # From this length on, no water is open and no detour is capped.
        suited = min(suited, np.linalg.norm(size) / _OPEN)
        geometry = _geometry(self.sea, window, float(suited), self.levels)
        return CoastWarp(geometry, length, self.depth) if geometry.matters else None

    def shore(self, length: float, spacing: float, level: float) -> Shore:
        """The shore at a depth, in stretches of about `spacing`, as far as this `length` reaches."""
        return _shore(self.sea, self._window(length), tuple(spacing / self.spacing), level)

    @cached_property
    def islands(self) -> Islands:
        """Those at the top level that are near the observations."""
        window = self._window(self._extent)
        water = window.cut(self.sea.floor) > self.levels[0]
        return Islands.of(self.sea.raster, water, window.origin, self.spacing, self.bounds)

    def _window(self, length: float) -> Window:
        raster = self.sea.raster
        shape = np.array(raster.shape)
        margin = min(_CAP * length, max(self._extent / 2, _CAP * length / self.count**0.5))
        step = 2 ** np.ceil(np.log2(np.maximum(margin / self.spacing / 2, 4)))
        low = (np.floor(self.bounds[0] / step) - 2) * step
        high = (np.ceil(self.bounds[1] / step) + 2) * step
        ends = np.array([True, not raster.cyclic])
        low = np.where(ends, low.clip(0), low).astype(int)
        high = np.where(ends, np.minimum(high, shape), high).astype(int)
        if 2 * np.prod(np.minimum(high - low, shape)) > shape.prod():
            return Window(range(shape[0]), range(shape[1]), raster.cyclic)
        if high[1] - low[1] >= shape[1]:
            return Window(range(low[0], high[0]), range(shape[1]), raster.cyclic)
        return Window(range(low[0], high[0]), range(low[1], high[1]), False)


@dataclass(frozen=True, eq=False)
class _Layer:
    """The water at one level, down to the next."""

    labels: Ints  #: the piece of each cell of the window, counted from 1
    size: Ints  #: the cells along each side of a block
    block: Ints  #: (2, piece)
    neighbours: Ints
    values: Floats  #: (piece, coordinate): at this level, and then at any next one
    basins: Floats  #: (piece, coordinate), in lengths


@dataclass(frozen=True, eq=False)
class Geometry:
    raster: Raster
    window: Window
    levels: tuple[float, ...]
    layers: tuple[_Layer, ...] = field(repr=False)
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    @cached_property
    def matters(self) -> bool:
        return any(layer.values.any() or layer.basins.any() for layer in self.layers)

    def locate(self, points: Floats) -> Floats:
        """Fractional indices in the window, whose edge cells continue outward."""
        window = self.window
        index = self.raster.locate(points) - window.origin[:, None]
        last = len(window.columns) - 1
        if self.raster.cyclic:
            turn = self.raster.shape[1]
            index[1] = (index[1] - last / 2 + turn / 2) % turn + last / 2 - turn / 2
        index[0] = index[0].clip(0, len(window.rows) - 1)
        index[1] = index[1] if window.cyclic else index[1].clip(0, last)
        return index


@dataclass(frozen=True)
class CoastWarp:
    geometry: Geometry
    length: float
    depth: int | None

    @property
    def width(self) -> int:
        return DIMENSIONS

    def __call__(self, points: Floats, partial: tuple[int, ...] = ()) -> Floats:
        geometry = self.geometry
        index = geometry.locate(points)
        result = np.zeros((len(points), DIMENSIONS))
        wanted = np.floor(self._level(points))
        waiting = np.zeros(len(points), dtype=bool)
        # A point that is dry at its own level takes the water of the deepest level above that has some.
        for number, layer in reversed(list(enumerate(geometry.layers))):
            waiting |= wanted == number
            rows = np.flatnonzero(waiting)
            cell = nearest_wet(layer.labels, index[:, rows], geometry.window.cyclic)
            rows = rows[cell >= 0]
            if not len(rows):
                continue
            waiting[rows] = False
            piece = layer.labels[np.unravel_index(cell[cell >= 0], layer.labels.shape)] - 1
            result[rows] = self._in_layer(number, piece, points[rows], index[:, rows], partial)
        return result

    def _level(self, points: Floats) -> Floats:
        """The fractional number of each point's level."""
        levels = self.geometry.levels
        if self.depth is None:
            return np.zeros(len(points))
        return np.interp(np.nan_to_num(points[:, self.depth]), levels, np.arange(len(levels)))

    def _in_layer(
        self, number: int, piece: Ints, points: Floats, index: Floats, wrt: tuple[int, ...]
    ) -> Floats:
        """Each point keeps its piece while it is moved for a derivative, so no step crosses land."""
        layer = self.geometry.layers[number]
        size = layer.size[:, None]
        middle = layer.block[:, piece] * size + (size - 1) / 2
        turn = self.geometry.raster.shape[1]

        def values(moved: Floats) -> Floats:
            offset = (index if moved is points else self.geometry.locate(moved)) - middle
            if self.geometry.window.cyclic:
                offset[1] = (offset[1] + turn / 2) % turn - turn / 2
            found = spline(layer.values, layer.neighbours[piece], (offset / size).clip(-0.6, 0.6))
            if found.shape[1] == DIMENSIONS:
                return found
            down = (self._level(moved) - number).clip(max=1)[:, None]
            return (1 - down) * found[:, :DIMENSIONS] + down * found[:, DIMENSIONS:]  # type: ignore[no-any-return]

        if not wrt:
            return values(points) / self.length + layer.basins[piece]
        return central_difference(values, points, wrt, self._steps(points.shape[1])) / self.length  # type: ignore[no-any-return]

    def _steps(self, columns: int) -> Floats:
        """A small part of a cell, and of a layer."""
        raster = self.geometry.raster
        steps = np.full(columns, 1e-4 * (np.ptp(self.geometry.levels) or 1.0))
        steps[:2] = 0.01 * (np.nanmax(raster.y) - np.nanmin(raster.y)) / max(raster.shape)
        return steps


@lru_cache(maxsize=32)
def _shore(sea: Sea, window: Window, cells: tuple[float, ...], level: float) -> Shore:
    return Shore.of(sea.raster, window.cut(sea.floor) > level, window.origin, window.cyclic, np.array(cells))


@lru_cache(maxsize=6)
def _geometry(sea: Sea, window: Window, length: float, levels: tuple[float, ...]) -> Geometry:
    floor = window.cut(sea.floor)
    origin = window.origin[:, None]
    token = repr((sea.token, window, length, levels))
    top = floor > levels[0]
    if not top.any():
        return Geometry(sea.raster, window, levels[:1], (), token)
    stride = max(1, int((top.size / 4096) ** 0.5))
    sample = np.array(np.nonzero(top[::stride, ::stride] | ~top[::stride, ::stride].any())) * stride
    spacing = sea.raster.spacing(1.0 * (sample + origin))
    area = np.count_nonzero(top) * spacing.prod()
    fewer = len(levels) ** 0.5
    width = max(min((fewer * area / _NODES) ** 0.5, length), (len(levels) * area / _MOST_NODES) ** 0.5)
    factor = int(np.clip(width / max(spacing.max(), (len(levels) * area / _MOST_PIECES) ** 0.5), 1, _REFINED))
    size = np.maximum(np.rint(width / factor / spacing), 1).astype(np.intp)
    factor = max(1, round(width / (size * spacing).prod() ** 0.5))
    width = factor * (size * spacing).prod() ** 0.5

    def places(pieces: Pieces) -> Floats:
        return sea.raster.cartesian(pieces.centre + origin) / width  # type: ignore[no-any-return]

    found: list[_Level] = []
    for level in levels:
        water = floor > level
        if found and np.count_nonzero(water) in (0, np.count_nonzero(found[-1].labels)):
            found.append(found[-1])
            continue
        pieces, labels = Pieces.of(water, size, window.cyclic)
        above = found[-1] if found else None
        found.append(_level(pieces, labels, above, factor, places, max(length / width, 0.7)))
    values = [np.hstack([upper.values, _spread(upper, lower, factor)]) for upper, lower in pairwise(found)]
    layers = [
        _Layer(one.labels, size, one.pieces.block, one.pieces.neighbours(), own * width, one.basins)
        for one, own in zip(found, [*values, found[-1].values], strict=True)
    ]
    return Geometry(sea.raster, window, levels, tuple(layers), token)


@dataclass(frozen=True, eq=False)
class _Level:
    pieces: Pieces
    labels: Ints
    values: Floats  #: in widths of a node
    basins: Floats


def _level(
    pieces: Pieces,
    labels: Ints,
    above: _Level | None,
    factor: int,
    places: Callable[[Pieces], Floats],
    length: float,
) -> _Level:
    nodes, parent = pieces.merged(factor)
    where = places(nodes)
    ashore = where[np.unique(parent[_beside_land(labels)])]
    free = scipy.spatial.cKDTree(ashore).query(where)[0] < max(_OPEN * length - 1.5, 3)
    start = None
    if above is None:
        basins = _basin_offsets(pieces)
    else:
        over = _pieces_over(labels, above.labels)
        basins = above.basins[over]
        start = np.zeros((len(nodes), DIMENSIONS))
        np.add.at(start, parent, above.values[over] / np.bincount(parent)[parent, None])
    values = detour_coordinates(nodes, where, free, _CAP * length, start)
    if above is None or start is None:
        return _Level(pieces, labels, pieces.smoothed(values[parent], factor / 2), basins)
    return _Level(
        pieces, labels, above.values[over] + pieces.smoothed((values - start)[parent], factor / 2), basins
    )


def _beside_land(labels: Ints) -> Ints:
    """The pieces that have a shore."""
    water = labels > 0
    shore: Bools = water & ~scipy.ndimage.binary_erosion(water, border_value=1)
    return np.unique(labels[shore]) - 1


def _pieces_over(labels: Ints, above: Ints) -> Ints:
    """The piece of the level above that holds each piece."""
    over = np.zeros(labels.max() + 1, dtype=np.intp)
    over[labels] = above
    return over[1:] - 1


def _basin_offsets(pieces: Pieces) -> Floats:
    """A point of a coarse lattice for each basin, with the largest at the origin."""
    count, basin = scipy.sparse.csgraph.connected_components(pieces.adjacency, directed=False)
    rank = np.argsort(np.argsort(-np.bincount(basin, pieces.cells), kind="stable"))
    base = max(2, int(np.ceil(count ** (1 / DIMENSIONS))))
    digits = rank[:, None] // base ** np.arange(DIMENSIONS) % base
    return (_APART * digits).astype(np.float32)[basin]  # type: ignore[no-any-return]


def _spread(upper: _Level, lower: _Level, factor: int) -> Floats:
    """The coordinates of the lower level on the pieces of the upper. The shallows take the nearest change."""
    if lower is upper:
        return upper.values
    over = _pieces_over(lower.labels, upper.labels)
    change = np.zeros_like(upper.values)
    change[over] = lower.values - upper.values[over]
    nearest = scipy.sparse.csgraph.dijkstra(
        upper.pieces.adjacency, indices=np.unique(over), min_only=True, return_predecessors=True
    )[2]
    extended = upper.pieces.smoothed(np.where(nearest[:, None] < 0, 0.0, change[nearest.clip(0)]), factor / 2)
    extended[over] = change[over]
    return upper.values + extended
