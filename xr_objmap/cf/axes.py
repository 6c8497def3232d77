"""The axes of the observations, or of a target or background."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError, listed
from ..model import units
from ..numerics.geometry import AXES
from .classes import read_covariate
from .coordinates import Coordinate, read_coordinate
from .detection import KINDS, axis_candidates, outranked, ranked
from .ragged import flattened
from .systems import SYSTEM, System, grid_mapping, in_system, mapping_names, point_column
from .times import clock_from_parts, date_from_parts, holds_dates, time_of_day
from .variables import (
    Variables,
    declared,
    dequantified,
    lookup,
    require,
    standard_name,
    units_in,
    variables_of,
    words,
)

#: The `coords=` argument: the name of the variable that is each axis, or None to leave one out.
Overrides = Mapping[str, Hashable | None]
_SPHERE = {"x": "lon", "y": "lat"}
_HORIZONTAL = (*_SPHERE, *_SPHERE.values())
#: Starts the name of a position in the other side's system, which a result does not show.
BORROWED = "objmap_borrowed_"


def kind_of(axis: str, sphere: bool) -> str:
    return _SPHERE.get(axis, axis) if sphere else axis


def axis_of(kind: str) -> str:
    return next((axis for axis, angle in _SPHERE.items() if angle == kind), kind)


class Axes:
    """The axes of observations, of a target or of a gridded field. Its methods give changed copies.

    Axes are found at once, but read, and refused if they are ambiguous, only when they are used.
    """

    def __init__(
        self,
        source: xr.Dataset | xr.DataArray,
        coords: Overrides | None = None,
        variable: Hashable | None = None,
    ) -> None:
        """`variable` names what was observed; without it, the source is a target."""
        self.source = source
        self.variable = variable
        self.observed = variable is not None
        self.variables: Variables = variables_of(source)
        self._offered = offered = self.variables if variable is None else self._beside(variable)
        self.scores = axis_candidates(offered, set(source.coords))
        for name in self.scores["z"]:
            # Argo's adjusted values go with its adjusted pressure.
            self.scores["z"][name] += 1.5 * ("adjusted" in words(name) and "adjusted" in words(variable))
        fields = self._fields()
        named = {name for field in fields for name in declared(field, "coordinates").split()}
        self.foreign = outranked(self.scores, named) - set(source.dims)
        for kind, scores in self.scores.items():
            if len(scores) > 1 and not (kind == "z" and "adjusted" in words(variable)):
                self.scores[kind] = ranked(kind, scores, self.variables, named)
        self.mapping_names = mapping_names(fields)
        self.mapping = grid_mapping(self.variables, fields)
        self._take_points()
        self.named: set[str] = set()
        self._read: dict[str, Coordinate] = {}
        for axis, name in (coords or {}).items():
            self._override(axis, name, offered)
        self.system: System | None = None  #: of `own_pair`, if that is declared
        self.angular_xy = False  #: whether only the grid mapping says that x and y are on the sphere
        self._declare()
        self._unmoved: Axes | None = None
        borrowed = {kind: name for kind in _HORIZONTAL if (name := BORROWED + kind) in self.variables}
        if borrowed:
            self._place(borrowed, self.variables[next(iter(borrowed.values()))].encoding[SYSTEM])

    @classmethod
    def of_field(cls, field: xr.DataArray, coords: Overrides | None) -> "Axes":
        """The axes of a gridded field. One that `coords=` leaves out of the map is still the field's."""
        return cls(field, {axis: name for axis, name in (coords or {}).items() if name is not None})

    def _beside(self, variable: Hashable) -> Variables:
        """The variables that can place each value of an observed one."""
        self.variables = flattened(self.variables, variable)
        dims = set(self.variables[variable].dims)
        # A position of length one, along a dimension of its own, holds for every observation.
        for name, v in self.variables.items():
            if v.size == 1 and not set(v.dims) <= dims:
                self.variables[name] = v.to_base_variable().squeeze()
        offered = {k: v for k, v in self.variables.items() if k != variable and set(v.dims) <= dims}
        dated = any(holds_dates(v) or "date" in words(k) for k, v in offered.items())
        if not dated and (date := date_from_parts(offered)) is not None:
            offered["date"] = self.variables["date"] = date
        return offered

    def _fields(self) -> list[xr.Variable | xr.DataArray]:
        """The variables whose attributes say which positions and which grid mapping are meant."""
        if self.variable is not None:
            return [self.variables[self.variable]]
        if isinstance(self.source, xr.DataArray):
            return [self.source]
        return [self.source.variables[name] for name in self.source.data_vars]

    def _take_points(self) -> None:
        """A GeoDataFrame's points are the positions, unless there are longitudes and latitudes."""
        points = None if self.has("lon") and self.has("lat") else point_column(self._offered)
        if points is None:
            return
        *pair, system = points
        self.mapping = system or self.mapping
        for axis, values in zip(_SPHERE, pair, strict=True):
            kind = kind_of(axis, system is not None and system.is_angular)
            name = self.free_name(kind)
            self.variables[name] = values
            self._offered[name] = values
            self.scores[kind][name] = np.inf

    def _declare(self) -> None:
        """Let the grid mapping say what x and y are: a longitude and a latitude, or a plane, and which."""
        flat = self.has("x") and self.has("y")
        angular = self.has("lon") and self.has("lat")
        if not flat and not angular:
            return
        pair = tuple(_SPHERE if flat else _SPHERE.values())
        first = self.likeliest(pair[0])
        position = dequantified(self.variables[first])[0]
        system = position.encoding.get(SYSTEM, self.mapping)
        unit = units_in(first, position)
        if system is None or (system.is_angular and units.measures(unit, "m")):
            return
        if system.is_angular and not angular and not self.named & _SPHERE.keys():
            pair = tuple(_SPHERE.values())
            self.angular_xy = True
            self.scores |= {"lon": self.scores["x"], "lat": self.scores["y"], "x": {}, "y": {}}
        elif system.is_angular and not system.is_rotated:
            return  # it describes the longitudes and latitudes
        elif not flat and not (system.is_rotated and standard_name(position.attrs) == "grid_longitude"):
            return  # it describes an x and y that are not here
        with suppress(ObjmapError):  # what cannot be read is refused if it is needed
            system = replace(system, unit=unit or system.natural_unit)
        for kind in pair:
            name = self.likeliest(kind)
            self.variables[name] = in_system(kind, name, self.variables[name], system)
        self.system = system if system.is_rotated or not system.is_angular else None

    @property
    def own_pair(self) -> tuple[str, ...]:
        """The kinds of the positions that are no true longitude and latitude, if there are any."""
        if self.has("x") and self.has("y"):
            return tuple(_SPHERE)
        return tuple(_SPHERE.values()) if self.system is not None else ()

    @property
    def is_geographic(self) -> bool:
        """Whether there are true longitudes and latitudes."""
        return self.has("lon") and self.has("lat") and "lon" not in self.own_pair

    @property
    def unmoved(self) -> "Axes":
        """The axes as they were before any `with_positions`."""
        return self._unmoved or self

    def free_name(self, kind: str) -> str:
        """A name for a new position, by which it is known as one."""
        taken = {*self.variables, *self.source.dims}
        return next(name for n in count() if (name := kind + "_position" * n) not in taken)

    def with_positions(
        self, positions: Mapping[str, tuple[str, xr.Variable]], system: System | None
    ) -> "Axes":
        """The same axes with another horizontal pair: by kind, a name and its values."""
        other = self.with_variables(dict(positions.values()))
        other._unmoved = self.unmoved
        other._place({kind: name for kind, (name, _) in positions.items()}, system)
        return other

    def _place(self, names: Mapping[str, str], system: System | None) -> None:
        for kind in _HORIZONTAL:
            self.scores[kind] = {names[kind]: 1.0} if kind in names else {}
            self._read.pop(kind, None)
        self.named = self.named - _SPHERE.keys()
        self.system = system

    def _override(self, axis: str, name: Hashable | None, offered: Variables) -> None:
        if axis not in AXES:
            raise ObjmapError(f"The keys of coords= must be among {listed(AXES)}, not {axis!r}.")
        found = None if name is None else lookup(offered, name)
        if name is None or found is not None:
            angular = any(found in self.scores[kind] for kind in _SPHERE.values())
            for kind in KINDS:
                self.scores[kind].pop(found, None)
            self.scores[axis] = {}
            self.scores[kind_of(axis, True)] = {}
            if found is not None:
                self.scores[kind_of(axis, angular)] = {found: 1.0}
                self.named.add(axis)

    def has(self, kind: str) -> bool:
        return bool(self.scores[kind])

    def has_all(self, axes: Collection[str]) -> bool:
        return all(self.has(axis) or self.has(kind_of(axis, True)) for axis in axes)

    def names(self) -> set[Hashable]:
        """Every variable that may be an axis."""
        return {name for scores in self.scores.values() for name in scores}

    def kind_named(self, name: Hashable) -> str | None:
        return next((kind for kind in KINDS if name in self.scores[kind]), None)

    def __getitem__(self, kind: str) -> Coordinate:
        if kind not in self._read:
            self._read[kind] = {"time": self._time, "z": self._depth}.get(kind, self._best)(kind)
        return self._read[kind]

    def likeliest(self, kind: str) -> Hashable:
        """The best candidate for an axis, even if another is as good or it cannot be read."""
        return max(self.scores[kind], key=self.scores[kind].__getitem__)

    def dims(self, kind: str) -> tuple[Hashable, ...]:
        """The dimensions of an axis, even of one that cannot be read."""
        try:
            return self[kind].dims
        except ObjmapError:
            return self.variables[self.likeliest(kind)].dims

    def coordinate(self, kind: str, name: Hashable) -> Coordinate:
        """Any variable, read as an axis of this kind."""
        name = require(self.variables, name, f"for the {kind} axis")
        coordinate = read_coordinate(kind, name, self.variables[name], self.observed)
        return _unbroadcast(coordinate) if self.observed else coordinate

    def covariate(self, name: str) -> Coordinate:
        offered = self.variables
        where = "the observations" if self.observed else "the target"
        if isinstance(self.source, xr.DataArray):
            where = f"the target (a DataArray: name it {name!r}, or give a Dataset)"
            if self.source.name is not None:
                offered = {self.source.name: self.source.variable} | offered
        found = require(offered, name, f"in {where} for the trend's covariate")
        return read_covariate(found, offered[found])

    def _best(self, kind: str, among: Collection[Hashable] | None = None) -> Coordinate:
        scores = {name: s for name, s in self.scores[kind].items() if among is None or name in among}
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if any(not self.variables[name].equals(self.variables[best[0]]) for name in best[1:]):
            axis = axis_of(kind)
            raise ObjmapError(
                f"Cannot tell which of {listed(best)} is the {axis} axis. Choose with "
                f"coords={{'{axis}': {best[0]!r}}}."
            )
        found = self.coordinate(kind, best[0])
        if kind in _SPHERE.values() and axis_of(kind) not in self.named:
            self._refuse_minutes(found)
        return found

    def _refuse_minutes(self, degrees: Coordinate) -> None:
        """Whole degrees are only part of a position if a column of minutes goes with them."""
        for name, v in self._offered.items():
            said = words(name)
            beside = said[:1] == words(degrees.name)[:1] and said[1:] in (["min"], ["minutes"])
            if beside and v.dims == degrees.dims and not (degrees.values % 1 > 0).any():
                raise ObjmapError(
                    f"{degrees.name!r} holds whole degrees, and {name!r} seems to hold their minutes. Give "
                    f"decimal degrees, or choose with coords={{'{axis_of(degrees.kind)}': {degrees.name!r}}}."
                )

    def _time(self, kind: str) -> Coordinate:
        """A column of dates and one of times of day make one axis."""
        scores = self.scores[kind]
        named = {
            next((word for word in words(name) if word in ("date", "time")), ""): name
            for name in sorted(scores, key=lambda name: -scores[name])[::-1]
        }
        clock = None
        rest = set(scores)
        if "date" in named and "time" in named:
            column = self.variables[named["time"]]
            fraction = time_of_day(column)
            if fraction is None:
                rest.remove(named["date"])
            else:
                clock = xr.Variable(column.dims, fraction)
                rest.remove(named["time"])
        elif "date" in named and self.observed:
            clock = clock_from_parts(self._offered)
        if clock is None or not (day := self.coordinate(kind, named["date"])).calendar:
            return self._to_the_second(self._best(kind, rest))
        if (day.values % 1 > 0).any():
            return day  # it has its own time of day
        return replace(day, values=day.values + clock.fillna(0.0), lazy=None)

    def _to_the_second(self, day: Coordinate) -> Coordinate:
        """In place of bare dates, any other times that fall on those same days."""
        others = (name for name in self.scores["time"] if name != day.name and self.observed)
        for name in others if day.calendar and not (day.values % 1 > 0).any() else ():
            with suppress(ObjmapError):
                finer = self.coordinate("time", name)
                if finer.dims == day.dims and (finer.like(day).values // 1).equals(day.values):
                    return finer
        return day

    def _depth(self, kind: str) -> Coordinate:
        """Beside a pressure, a depth that does not follow it is that of the sea floor."""
        if len(self.scores[kind]) == 1:
            return self._best(kind)
        read = {name: self.coordinate(kind, name) for name in self.scores[kind]}
        pressures = [name for name, c in read.items() if units.measures(c.units, "Pa")]
        depths = [name for name in read if name not in pressures]
        if not pressures or not depths:
            return self._best(kind)
        depth = self._best(kind, depths)
        pressure = self._best(kind, pressures)
        misfit = (abs(depth.values - pressure.values) - 0.05 * abs(pressure.values)).values
        known = misfit[np.isfinite(misfit)]
        fuller = int(pressure.values.count()) > int(depth.values.count())
        if (known.size and np.median(known) > 5) or fuller:
            return pressure
        return depth if self.scores[kind][depth.name] + 1 > self.scores[kind][pressure.name] else pressure

    def with_variables(self, variables: Variables) -> "Axes":
        """The same axes, beside other values of some variables."""
        other = self._copy()
        other.variables |= variables
        return other

    def following(self, target: "Axes", spare: Collection[Hashable]) -> "Axes":
        """With no depth of its own, take the variable named as the target's levels, unless `spare`."""
        other = self._copy()
        for name in target.scores["z"] if not self.has("z") else ():
            ours = lookup(self._offered, name)
            if ours is not None and ours not in spare and target.variables[name].dims in ((), (name,)):
                other.scores["z"] = {ours: 1.0}
        return other

    def in_degrees(self) -> "Axes":
        """The horizontal axes that `coords=` named, if they have no units, as longitude and latitude."""
        other = self._copy()
        for axis in self.named & _SPHERE.keys():
            if self.has(axis) and not units.measures(self[axis].units, "m"):
                other.scores[_SPHERE[axis]] = self.scores[axis]
                other.scores[axis] = {}
        return other

    def without_depth(self, name: Hashable) -> "Axes":
        """The same axes, but that a variable is not taken for the vertical one."""
        other = self._copy()
        other.scores["z"] = {key: score for key, score in self.scores["z"].items() if key != name}
        other._read.pop("z", None)
        return other

    def _copy(self) -> "Axes":
        other = copy(self)
        other.variables = dict(self.variables)
        other.scores = dict(self.scores)
        other._read = dict(self._read)
        return other


def _unbroadcast(coordinate: Coordinate) -> Coordinate:
    """Undo the broadcasting by which ``where`` repeats a station's position at every level."""
    values = coordinate.values
    for dimension in reversed(coordinate.dims):
        if values.ndim > 1 and values.size:
            axis = values.get_axis_num(dimension)
            low = np.fmin.reduce(values.values, axis=axis)
            if np.array_equal(low, np.fmax.reduce(values.values, axis=axis), equal_nan=True):
                values = xr.Variable(values.dims[:axis] + values.dims[axis + 1 :], low)
    return coordinate if values is coordinate.values else replace(coordinate, values=values, lazy=None)
