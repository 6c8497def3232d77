"""The shore of a mask as short straight stretches."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .arrays import Bools, Floats, Ints
from .geometry import HORIZONTAL, Space
from .water import Pieces, Raster, held

#: The most stretches into which the side of one cell is cut.
_MOST_PARTS = 8
#: A blurred slope below this has no clear direction. That of a straight shore is 2.2.
_CLEAR = 0.5


@dataclass(frozen=True)
class Shore:
    points: Floats  #: (stretch, x or y), just in the water
    normals: Floats  #: (stretch, east or north): towards the land, as long as the stretch's chord

    @classmethod
    def of(cls, raster: Raster, water: Bools, origin: Ints, cyclic: bool, cells: Floats) -> "Shore":
        """Stretches of about so many `cells` along each dimension, of a mask that starts at `origin`.

        A stretch is all the shore of one piece of water, so the two sides of a spit are two stretches, and
        the sides of a small island cancel.
        """
        labels = Pieces.of(water, np.maximum(np.rint(cells), 1).astype(np.intp), cyclic)[1]
        parts = int(np.clip(np.rint(1 / cells.min()), 1, _MOST_PARTS))
        wet = np.array(np.nonzero(water))
        places = []
        normals: list[Floats] = []
        keys = []
        landward = []
        for side, (axis, sign) in enumerate(product((0, 1), (-1, 1))):
            step = sign * np.eye(2, dtype=np.intp)[axis][:, None]
            along = np.eye(2)[1 - axis][:, None]
            ashore = wet[:, ~water[held(wet + step, water.shape, cyclic)]]
            normal: Floats = _normals(raster, ashore + origin[:, None], step, along) / parts
            if parts == 1:
                normal = _without_steps(
                    normal, raster, ashore + origin[:, None], _landward(water, ashore, cyclic)
                )
            # A mask places its shore to half a cell, so where cells are small it is taken at their middles.
            outward = 0.49 * max(1 - cells[axis], 0.0)
            for part in range(parts):
                places.append(ashore + outward * step + ((part + 0.5) / parts - 0.5) * along)
                normals.append(normal)
                landward.append(np.broadcast_to(step, ashore.shape))
                own = (side * parts + part) * (parts > 1)
                keys.append(labels[tuple(ashore)].astype(np.int64) * 4 * parts + own)
        index = np.hstack(places)
        stretch = np.unique(np.concatenate(keys), return_inverse=True)[1]
        count = np.bincount(stretch)
        middle = np.array([np.bincount(stretch, one) / count for one in index])
        order = np.lexsort([np.hypot(*(index - middle[:, stretch])), stretch])
        central = index[:, order[np.cumsum(count) - count]]
        channel = _sums(stretch, np.hstack(landward) * (index - middle[:, stretch])).sum(axis=1) >= 0
        return cls(raster.positions(central + origin[:, None]), _chords(stretch, np.vstack(normals), channel))


def _sums(stretch: Ints, columns: Floats) -> Floats:
    return np.column_stack([np.bincount(stretch, one) for one in columns])


def _chords(stretch: Ints, normals: Floats, channel: Bools) -> Floats:
    """The sum of each stretch's normals, but that the banks of a `channel` agree and do not cancel."""
    summed = _sums(stretch, normals.T)
    size = np.hypot(*normals.T)
    doubled = 2 * np.arctan2(normals[:, 1], normals[:, 0])
    cos, sin = _sums(stretch, size * np.array([np.cos(doubled), np.sin(doubled)])).T
    angle = np.arctan2(sin, cos) / 2
    banks = np.hypot(cos, sin)[:, None] / 2 * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.where((channel & (np.hypot(*banks.T) > np.hypot(*summed.T)))[:, None], banks, summed)


def _landward(water: Bools, cells: Ints, cyclic: bool) -> Floats:
    """The slope of the land, blurred by a cell, along the rows and the columns."""
    slope = np.zeros(cells.shape)
    for offset in product(range(-2, 3), repeat=2):
        step = np.array(offset)[:, None]
        slope += step * np.exp(-np.sum(step**2) / 2) * ~water[held(cells + step, water.shape, cyclic)]
    return slope


def _without_steps(normals: Floats, raster: Raster, cells: Ints, slope: Floats) -> Floats:
    """Each side's share of the smooth shore that a staircase of cells stands for."""
    units = np.eye(2, dtype=np.intp)[:, :, None]
    smooth = sum(
        slope[axis, :, None] * _normals(raster, cells, units[axis], units[1 - axis] * 1.0) for axis in (0, 1)
    )
    share = np.sum(smooth * normals, axis=1, keepdims=True) / (
        np.sum(smooth**2, axis=1, keepdims=True) + 1e-300
    )
    return np.where(np.hypot(*slope)[:, None] > _CLEAR, share * smooth, normals)


def _normals(raster: Raster, cells: Ints, step: Ints, along: Floats) -> Floats:
    """The outward normal of one side of some cells, as long as that side."""
    edge = raster.cartesian(cells + along / 2) - raster.cartesian(cells - along / 2)
    outward = raster.cartesian(cells + step / 2) - raster.cartesian(cells * 1.0)
    if raster.sphere:
        compass = np.stack(Space(HORIZONTAL, True).compass(raster.positions(cells * 1.0)), axis=1)
        edge = np.einsum("nij,nj->ni", compass, edge)
        outward = np.einsum("nij,nj->ni", compass, outward)
    normal = edge[:, ::-1] * [1, -1]
    return normal * np.sign(np.einsum("ij,ij->i", normal, outward))[:, None]  # type: ignore[no-any-return]
