"""The `follow=` argument as a scalar field at the observations' and the targets' points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ...cf.axes import Axes, Overrides
from ...cf.coordinates import Coordinate
from ...cf.missing import screened_field
from ...cf.reprojection import located
from ...cf.variables import units_in
from ...exceptions import ObjmapError, warn
from ...kernels.contours import Contours
from ...model import units
from ...model.frame import Frame
from ...model.parameters import Followed
from ...numerics.arrays import Floats
from ...numerics.geometry import HORIZONTAL
from ...numerics.streamlines import across_flow
from ..background import surface_of
from .rasters import on_raster, read_raster

#: The most cells of a flow for which the streamfunction is solved.
_CELLS = 300_000
#: The step of a derivative, in spans of the observations.
_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class ContourReader:
    """Reads each followed field once, for one problem."""

    frame: Frame
    columns: Sequence[Coordinate]
    points: Callable[[], Floats]  #: gives those of some of the observations
    observed: Axes
    coords: Overrides | None
    known: dict[Followed, Contours] = field(default_factory=dict)

    def __call__(self, followed: Followed) -> Contours:
        if followed not in self.known:
            self.known[followed] = self._read(followed)
        return self.known[followed]

    def _read(self, followed: Followed) -> Contours:
        spans = np.ptp(self.points(), axis=0)
        steps = _STEP * np.where(spans > 0, spans, 1.0)
        if followed.name is not None:
            return self._named(followed.name, steps)
        if followed.is_flow:
            scalar = self._across(*followed.fields)
            unit = None
        else:
            given = followed.fields[0]
            scalar = screened_field(given.where(np.isfinite(given)), "field to follow", report=True)
            unit = units_in(given.name, given.variable)
        surface = surface_of(
            scalar.variable, self._axes(scalar), self.columns, self.frame.space, f"follow={followed!r}"
        )
        spread = float(np.std(surface(self.points())) or scalar.std()) or 1.0
        return Contours(surface, spread, unit, steps)

    def _axes(self, given: xr.DataArray) -> Axes:
        return located(Axes.of_field(given, self.coords), self.observed)

    def _named(self, name: str, steps: Floats) -> Contours:
        if any(one.order or one.offsets != ((),) for one in self.frame.channels.every):
            raise ObjmapError(
                f"An operator cannot act on a map that follows {name!r}, which is known only at points. "
                "Give follow= the field itself, as a DataArray on a grid."
            )
        found = [
            index
            for index, column in enumerate(self.columns)
            if column.kind == "covariate" and str(column.name).lower() == name.lower()
        ]
        if not found:
            raise ObjmapError(f"follow={name!r} cannot be used here. Give the field itself, as a DataArray.")
        spread = float(np.std(self.points()[:, found[-1]])) or 1.0
        return Contours(found[-1], spread, self.columns[found[-1]].units, steps)

    def _across(self, u: xr.DataArray, v: xr.DataArray) -> xr.DataArray:
        """The distance across a flow, in the units of a horizontal length."""
        if self.frame.space.horizontal != HORIZONTAL:
            raise ObjmapError("A flow can be followed only in a map along both horizontal axes.")
        stride = int(np.ceil((u.size / _CELLS) ** 0.5))
        factor = units.factor(units_in(v.name, v.variable) or "", units_in(u.name, u.variable) or "") or 1.0
        u, v = (screened_field(one.thin(stride), "flow to follow", report=True).squeeze() for one in (u, v))
        raster, indexer = read_raster(u, self._axes(u), self.columns[:2], "The flow to follow")
        if not (np.hypot(u, v) > 0).any():
            raise ObjmapError("The flow to follow is zero or missing everywhere. Check its selection.")
        across, held = across_flow(raster, on_raster(u, indexer), factor * on_raster(v, indexer))
        if held < 0.5:
            warn(
                f"The flow to follow is mostly divergent. Only the {held:.0%} of its energy that has a "
                "streamfunction is followed."
            )
        return u.transpose(*indexer).isel(indexer).copy(data=across)
