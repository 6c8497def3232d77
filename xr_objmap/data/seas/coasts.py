"""The `coast=` argument: what it says is water, and which observations and targets are in it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...cf.axes import Axes, Overrides, kind_of
from ...cf.coordinates import Coordinate
from ...cf.reprojection import located
from ...cf.variables import dequantified, units_in, words
from ...exceptions import ObjmapError, listed, warn
from ...kernels.coast import Coast, Sea
from ...model import units
from ...numerics.arrays import Bools, Floats, spaced
from ...numerics.geometry import HORIZONTAL, wrap
from ...numerics.water import ASHORE, nearest_wet
from ..dimensions import Roles
from .floors import in_units_of, is_elevation, screened_bathymetry
from .rasters import on_raster, read_raster
from .shoreline import is_sea, sea_around

#: A field with no units and no value larger than this is more likely codes or fractions than depths.
_CODES = 10
#: In cells from its middle: how far out in the nearest wet cell an observation from ashore is put.
_EDGE = 0.45
_AS_A_MASK = "Give booleans that are true on water, such as coast=(mask == 1)"


@dataclass(frozen=True)
class Waters:
    """A coast as it was read."""

    stored: Any  #: True, booleans, or a depth that says so: what a fit keeps
    sea: Sea  #: in the coordinates, and the units of depth, of `like`
    like: tuple[Coordinate, ...]  #: the observations' x and y, and their depth if the floor matters

    @classmethod
    def of(cls, given: Any, sources: Sequence[Axes], roles: Roles, coords: Overrides | None) -> "Waters":
        """Read it for the observed variables, of which the first sets the coordinates."""
        data = sources[0]
        if not set(HORIZONTAL) <= set(roles.mapped):
            raise ObjmapError(
                f"coast= needs a map along both horizontal axes, but only {listed(roles.mapped)} are mapped. "
                "Give coast=False or, to blank what is below the floor of a section, bathymetry=."
            )
        x, y = (data[kind_of(axis, roles.sphere)] for axis in HORIZONTAL)
        like = (x, y if roles.sphere or x.units == y.units else y.like(x))
        points = np.vstack([_columns([one[axis.kind].like(axis).values for axis in like]) for one in sources])
        points = points[np.isfinite(points).all(axis=1)]
        if not len(points):
            raise ObjmapError(f"No observation has a position in {x.name!r} and {y.name!r}.")
        if given is True:
            if not roles.sphere:
                raise ObjmapError(
                    f"coast=True needs longitude and latitude, but the map is in {x.name!r} and {y.name!r}. "
                    "Give a mask or a bathymetry on those coordinates."
                )
            return cls(True, sea_around(points), like)
        own = Axes.of_field(given, coords)
        placed = located(own, data)
        raster, indexer = read_raster(given, placed, like, "coast=")
        points = points[spaced(np.arange(len(points)), 20_000)]
        points = points[np.isfinite(raster.locate(points, extend=False)).all(axis=0)]
        if not len(points):
            raise ObjmapError(
                f"coast= misses the observations: it spans {_span(raster.x)} by {_span(raster.y)}, and they "
                f"span {_span(x.values.values)} by {_span(y.values.values)}. Check its extent and its units."
            )
        field = _as_mask(given)
        if field is None:
            field = screened_bathymetry(given)
            if is_elevation(given, Sea(raster, on_raster(field, indexer)).floor_at(points)):
                field = -field
            unit = units_in(given.name, dequantified(given.variable)[0])
            field = field.clip(min=0).fillna(0).assign_attrs(positive="down", units=unit or "m")
        if not field.any():
            raise ObjmapError(
                "By coast= there is no water at all. A mask must be true on water; a bathymetry says which "
                "way it points with the attribute positive='down' for a depth or 'up' for an elevation."
            )
        if placed is not own:  # it is stored in the observations' coordinates
            positions = (placed[axis.kind].like(axis) for axis in like)
            field = field.drop_vars(list(field.coords)).assign_coords(
                {c.kind: (c.dims, c.values.values, {"units": c.units} if c.units else {}) for c in positions}
            )
        if field.dtype == bool or not data.has("z") or "z" in roles.pooled:
            kept = field if data.has("z") else field > 0
            return cls(kept, Sea(raster, on_raster(field > 0, indexer)), like)
        floor = Coordinate("z", "coast=", field.variable, field.attrs["units"])
        depths = on_raster(field.copy(data=in_units_of(floor, data["z"]).values), indexer)
        return cls(field, Sea(raster, depths), (*like, data["z"]))

    @property
    def has_floor(self) -> bool:
        return len(self.like) > 2

    def afloat(self, axes: Axes, name: Hashable) -> Axes:
        """A variable without the values that are far from water."""
        variable = dequantified(axes.variables[name])[0]
        near = self._where(axes, self._near_water)
        if near.all():
            return axes
        present = variable.notnull()
        lost, count = (int(one.sum()) for one in (present & ~near, present))
        if not lost:
            return axes
        where = "on land or below the floor" if self.has_floor else "on land"
        if lost == count:
            fix = "It has no lakes: give a mask." if self.stored is True else "A mask must be true on water."
            raise ObjmapError(f"By coast= all {count} observations of {name!r} are {where}. {fix}")
        doubt = " If the mask is true on land, give ~mask." if 2 * lost > count and not self.has_floor else ""
        warn(
            f"Left out {lost} of {count} observations of {name!r}: by coast= they are {where}, more than "
            f"{ASHORE} cells from water.{doubt}"
        )
        kept = variable.copy(data=variable.where(near).transpose(*variable.dims).data)
        unit = units_in(name, variable)
        kept.attrs |= {"units": unit} if unit else {}
        return axes.with_variables({name: kept})

    def moved(self, points: Floats, columns: Sequence[Coordinate]) -> Floats:
        """Points with those ashore at the nearest water. If there are none, the same object."""
        raster = self.sea.raster
        ours = points[:, :2].copy()
        for axis, like in enumerate(self.like[:2]):
            ours[:, axis] *= _scale(columns[axis], like)
        if self.has_floor:
            depth = _depth_column(columns)
            depths = np.full(len(ours), self.like[2].ends[0]) if depth is None else points[:, depth]
            ours = np.column_stack([ours, depths])
        rows = np.flatnonzero(np.isfinite(ours).all(axis=1) & ~(self.sea.floor_at(ours) > self._level(ours)))
        if self.stored is True and len(rows):
            rows = rows[~is_sea(ours[rows, 0], ours[rows, 1])]
        if not len(rows):
            return points
        index = raster.locate(ours[rows])
        cell = nearest_wet(self.sea.floor, index, raster.cyclic, self._level(ours[rows]))
        away = np.array(np.unravel_index(cell.clip(0), raster.shape)) - index
        if raster.cyclic:
            away[1] = (away[1] + raster.shape[1] / 2) % raster.shape[1] - raster.shape[1] / 2
        step = (away - away.clip(-_EDGE, _EDGE)) * (cell >= 0)
        shift = raster.positions(index + step) - raster.positions(index)
        if raster.sphere:
            shift[:, 0] = wrap(shift[:, 0])
        result = points.copy()
        result[rows, :2] += shift / [_scale(columns[axis], self.like[axis]) for axis in (0, 1)]
        return result

    def wet(self, target: Axes) -> xr.Variable:
        """Which points of a target are in water."""
        wet = self._where(target, self._in_water)
        if not wet.any():
            raise ObjmapError(
                "By coast= the whole target is on land or below the floor. Check the extent of both."
            )
        return wet

    def coast(self, points: Floats, columns: Sequence[Coordinate]) -> Coast:
        """The geometry for observations at some points."""
        if not self.has_floor:
            return Coast.of(self.sea, points)
        depth = _depth_column(columns)
        depths = np.array(self.like[2].ends) if depth is None else points[:, depth]
        return Coast.of(self.sea, points, depths, depth)

    def _where(self, axes: Axes, test: Any) -> xr.Variable:
        columns = [axes[ours.kind].like(ours).values for ours in self.like[:2]]
        if self.has_floor and axes.has("z"):
            columns.append(axes["z"].like(self.like[2]).values)
        elif self.has_floor:
            columns.append(xr.Variable((), self.like[2].ends[0]))
        sizes = {d: size for column in columns for d, size in column.sizes.items()}
        return xr.Variable(tuple(sizes), test(_columns(columns)).reshape(tuple(sizes.values())))

    def _level(self, points: Floats) -> Floats | float:
        """What the floor must be deeper than. A point on the floor is in water."""
        return np.nan_to_num(points[:, 2]).clip(0) * (1 - 1e-9) if self.has_floor else 0.0

    def _near_water(self, points: Floats) -> Bools:
        raster = self.sea.raster
        near = nearest_wet(self.sea.floor, raster.locate(points), raster.cyclic, self._level(points)) >= 0
        return near | np.isnan(points[:, :2]).any(axis=1)

    def _in_water(self, points: Floats) -> Bools:
        if self.stored is not True:
            return self.sea.floor_at(points) > self._level(points)
        # A creek that the sampled mask lacks has no known way to the sea.
        outside = np.isnan(self.sea.raster.locate(points, extend=False)).any(axis=0)
        return is_sea(points[:, 0], points[:, 1]) & (outside | self._near_water(points))


def _depth_column(columns: Sequence[Coordinate]) -> int | None:
    return next((index for index, column in enumerate(columns) if column.kind == "z"), None)


def _scale(column: Coordinate, like: Coordinate) -> float:
    return units.factor(column.units or "", like.units or "") or 1.0


def _columns(variables: Sequence[xr.Variable]) -> Floats:
    sizes = {d: size for variable in variables for d, size in variable.sizes.items()}
    return np.column_stack([variable.set_dims(sizes).values.ravel() for variable in variables])


def _span(values: Floats) -> str:
    return f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g}"


def is_bathymetry(coast: Any) -> bool:
    return isinstance(coast, xr.DataArray) and _as_mask(coast) is None


def _as_mask(given: xr.DataArray) -> xr.DataArray | None:
    """The booleans of a mask, or None for a bathymetry. What could be read in two ways is refused."""
    variable = dequantified(given.variable)[0].compute()
    if variable.dtype.kind not in "biuf":
        raise ObjmapError(f"coast= holds {variable.dtype}, not numbers. {_AS_A_MASK}.")
    plain = xr.DataArray(variable.values, given.coords, given.dims)
    if variable.dtype == bool:
        return plain
    unit = units_in(given.name, variable)
    if units.measures(units.as_distance(unit), "m") or units.measures(unit, "Pa"):
        return None
    if ((plain == 0) | (plain == 1) | plain.isnull()).all():
        said = {*words(given.name or ""), *words(variable.attrs.get("standard_name", ""))}
        if said & {"land", "landmask", "lsm"}:
            raise ObjmapError(
                f"coast= is 1 on water, but {given.name!r} may be 1 on land. {_AS_A_MASK} or (mask == 0)."
            )
        return plain == 1
    coded = variable.attrs.keys() & {"flag_values", "flag_masks"} or float(abs(plain).max()) <= _CODES
    if (unit and units.parse(unit) is not None) or (coded and "positive" not in variable.attrs):
        raise ObjmapError(
            f"coast= holds values from {_span(plain.values)}{f' in {unit!r}' if unit else ''}, so it is "
            f"neither a mask of 0 and 1 nor surely a depth. {_AS_A_MASK}, or give a depth units='m'."
        )
    return None
