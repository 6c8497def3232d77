"""The shore of a mask as short straight stretches."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .arrays import Bools, Floats, Ints
from .geometry import HORIZONTAL, Space
from .water import Pieces, Raster, held

#: The most stretches into which the side of one cell is cut.
_MOST_PARTS = 8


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
        normals = []
        keys = []
        for side, (axis, sign) in enumerate(product((0, 1), (-1, 1))):
            step = sign * np.eye(2, dtype=np.intp)[axis][:, None]
            along = np.eye(2)[1 - axis][:, None]
            ashore = wet[:, ~water[held(wet + step, water.shape, cyclic)]]
            normal = _normals(raster, ashore + origin[:, None], step, along) / parts
            for part in range(parts):
                places.append(ashore + 0.49 * step + ((part + 0.5) / parts - 0.5) * along)
                normals.append(normal)
                own = (side * parts + part) * (parts > 1)
                keys.append(labels[tuple(ashore)].astype(np.int64) * 4 * parts + own)
        index = np.hstack(places)
        stretch = np.unique(np.concatenate(keys), return_inverse=True)[1]
        count = np.bincount(stretch)
        middle = np.array([np.bincount(stretch, one) / count for one in index])
        order = np.lexsort([np.hypot(*(index - middle[:, stretch])), stretch])
        central = index[:, order[np.cumsum(count) - count]]
        summed = np.column_stack([np.bincount(stretch, one) for one in np.vstack(normals).T])
        return cls(raster.positions(central + origin[:, None]), summed)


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
