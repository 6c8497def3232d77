"""The separations that the observations sample, which bound the lengths that they can tell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..model.frame import Frame
from ..numerics.arrays import Floats, spaced
from ..numerics.geometry import HORIZONTAL
from ..numerics.partition import canonical_order


@dataclass(frozen=True)
class Extent:
    spacing: float  #: the typical distance to the nearest other position
    span: float
    shortest: float = 0.0  #: a bound on lengths, beside that which the spacing sets

    @property
    def middle(self) -> float:
        return float(np.sqrt(self.spacing * self.span))


def extents(frame: Frame, points: Sequence[Floats]) -> dict[str, Extent]:
    """For each key of a length mapping, over some slices' points."""
    space, found = frame.space, dict[str, Extent]()
    keys = ["horizontal"] * bool(space.horizontal) + [axis for axis in space.axes if axis not in HORIZONTAL]
    for key in keys:
        columns = [i for i, axis in enumerate(space.directions) if axis == key or axis in frame.spanned(key)]
        each = [_extent(space.cartesian(part)[:, columns]) for part in points]
        wide = [extent for extent in each if extent.span > 0] or each
        found[key] = Extent(float(np.median([e.spacing for e in wide])), max(e.span for e in wide))
    for i, axis in enumerate(space.horizontal):
        flat = all(np.ptp(part[:, i]) == 0 for part in points)
        found[axis] = Extent(0.0, 0.0) if flat else found["horizontal"]
    return found


def _extent(places: Floats) -> Extent:
    span = float(np.linalg.norm(np.ptp(places, axis=0)))
    if span <= 1e-12 * np.abs(places).max():
        return Extent(0.0, 0.0)
    ordered = places[canonical_order(places / span)]
    distinct = ordered[np.append(True, np.abs(np.diff(ordered, axis=0)).max(axis=1) > 1e-8 * span)]
    tree = cKDTree(distinct, balanced_tree=False, compact_nodes=False)
    return Extent(
        float(np.median(tree.query(distinct[spaced(np.arange(len(distinct)), 500)], k=2)[0][:, 1])), span
    )


def on_one_line(frame: Frame, points: Floats) -> bool:
    """Whether positions on two horizontal axes lie along a straight line."""
    if len(frame.space.horizontal) < 2:
        return False
    offsets = points[:, :2] - points[:, :2].mean(axis=0)
    small, large = np.linalg.eigvalsh(offsets.T @ offsets)
    return bool(small < 1e-10 * large)
