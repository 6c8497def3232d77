"""A field to follow as one more axis, so that correlation reaches further along its contours than across."""

from dataclasses import dataclass

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.grid import Surface
from .functionals import central_difference


@dataclass(frozen=True, eq=False)
class Contours:
    """A scalar field at any points: one of their columns, or a surface."""

    field: int | Surface
    spread: float  #: its standard deviation at the observations
    units: str | None
    steps: Floats  #: for the derivatives of a surface, along each column of the points

    def __call__(self, points: Floats) -> Floats:
        return points[:, self.field] if isinstance(self.field, int) else self.field(points)


@dataclass(frozen=True)
class ContourWarp:
    contours: Contours
    length: float

    @property
    def width(self) -> int:
        return 1

    def __call__(self, points: Floats, partial: tuple[int, ...] = ()) -> Floats:
        values = central_difference(self.contours, points, partial, self.contours.steps)
        return np.reshape(values, (-1, 1)) / self.length
