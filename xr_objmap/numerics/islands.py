"""Potential flow round the islands of a mask, as multipoles in circles that fill them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from .arrays import Bools, Floats, Ints, spaced
from .geometry import KM_PER_DEGREE, wrap
from .water import Raster

#: The most circles, and the multipoles in each: a dipole is exact for a round island in a uniform flow.
_CIRCLES = 40
_ORDERS = 3
#: The least radius of a circle: in cells, and over that of the largest in its island.
_LEAST_CELLS = 2.0
_LEAST_SHARE = 0.3
#: The most cells that are tried as centres, and the most points of the shore that are fitted.
_CENTRES = 50_000
_SHORE = 5000
#: The weight of each squared amplitude, in points of the shore. It keeps neighbours from cancelling.
_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class Islands:
    centres: Floats  #: (circle, x or y)
    radii: Floats  #: in the units of y
    sphere: bool
    shore: Floats  #: (point, x or y), between a wet cell and a dry one
    island: Ints  #: of each point of the shore, counted from 0

    @classmethod
    def of(cls, raster: Raster, water: Bools, origin: Ints, spacing: Floats, bounds: Floats) -> "Islands":
        """Those of a mask that starts at `origin`. The largest and nearest to some `bounds` are kept."""
        labels = scipy.ndimage.label(~water, np.ones((3, 3)))[0]
        labels[np.isin(labels, np.concatenate([*labels[[0, -1]], *labels.T[[0, -1]]]))] = 0
        cells, radii = _circles(labels, spacing, bounds - origin)
        shore, island = _shore(np.where(np.isin(labels, labels[tuple(cells)]), labels, 0), water)
        return cls(
            raster.positions(1.0 * cells + origin[:, None]),
            radii / (KM_PER_DEGREE if raster.sphere else 1.0),
            raster.sphere,
            raster.positions(shore + origin[:, None]),
            np.unique(island, return_inverse=True)[1],
        )

    def multipoles(self, points: Floats) -> Iterator[Floats]:
        """For each circle, harmonic functions that are of size one on it, as (point, function)."""
        for centre, radius in zip(self.centres, self.radii, strict=True):
            east = points[:, 0] - centre[0]
            if self.sphere:
                east = wrap(east) * np.cos(np.radians(centre[1]))
            offset: NDArray[np.complex128] = (east + 1j * (points[:, 1] - centre[1])) / radius
            # Well inland, where no value matters, they are kept finite.
            dipole = offset / np.maximum(np.abs(offset) ** 2, 0.25)
            yield np.cumprod(np.repeat(dipole[:, None], _ORDERS, axis=1), axis=1).view(float)

    def amplitudes(self, streamfunctions: Callable[[Floats], Floats]) -> Floats:
        """Those that best make each island's shore a streamline, as (circle, function, streamfunction)."""
        both = np.hstack([*self.multipoles(self.shore), streamfunctions(self.shore)])
        for island in range(self.island.max() + 1):
            both[self.island == island] -= both[self.island == island].mean(axis=0)
        design, crossing = np.hsplit(both, [2 * _ORDERS * len(self.radii)])
        found = np.linalg.solve(design.T @ design + _RIDGE * np.eye(design.shape[1]), -design.T @ crossing)
        return found.reshape(len(self.radii), 2 * _ORDERS, -1)


def _circles(labels: Ints, spacing: Floats, bounds: Floats) -> tuple[Ints, Floats]:
    """The cells and the radii of some inscribed circles, none with its centre in an earlier one."""
    if not labels.any():
        return np.empty((2, 0), dtype=np.intp), np.empty(0)
    inland = scipy.ndimage.distance_transform_edt(labels > 0, sampling=spacing)
    cells = np.array(np.nonzero(inland >= _LEAST_CELLS * spacing.max()))
    cells = cells[:, spaced(np.arange(cells.shape[1]), _CENTRES)]
    radii = inland[tuple(cells)] - spacing.max() / 2
    island = labels[tuple(cells)]
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, island, radii)
    gap = np.linalg.norm((cells.T - cells.T.clip(*bounds)) * spacing, axis=1)
    merit = radii**2 / (radii + gap) * (radii >= _LEAST_SHARE * largest[island])
    chosen: list[int] = []
    while merit.any() and len(chosen) < _CIRCLES:
        best = int(merit.argmax())
        chosen.append(best)
        merit[np.linalg.norm((cells.T - cells[:, best]) * spacing, axis=1) <= radii[best]] = 0.0
    return cells[:, chosen], radii[chosen]


def _shore(labels: Ints, water: Bools) -> tuple[Floats, Ints]:
    """The fractional indices of some of the sides between an island's cells and water, with their labels."""
    dry = np.array(np.nonzero(labels))
    places = []
    islands = []
    for step in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, :, None]:
        ashore = dry[:, water[tuple(dry + step)]]
        places.append(ashore + step / 2)
        islands.append(labels[tuple(ashore)])
    island = np.concatenate(islands)
    kept = spaced(np.arange(len(island)), _SHORE)
    return np.hstack(places)[:, kept], island[kept]
