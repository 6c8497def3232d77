"""One axis of the observations or of a target as numbers, and two of them on a common scale."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError, warn
from ..model import units
from ..numerics.geometry import wrap
from .detection import DEPTHS, HEIGHTS, PRESSURES, SEA_PRESSURES
from .missing import ANY, as_floats, valid_range, without_fills
from .times import DAY, MODEL_YEARS, REAL, Dates, read_dates
from .variables import counts_from_date, dequantified, standard_name, units_in, words

_MODEL_LEVELS = re.compile(r"model_level_number|(ocean|atmosphere)_\w+_coordinate(_g\d)?")
_SURFACE = "from the surface"
_LEVELS = "in a model's levels"
#: Heights that agree over the sea alone, by their standard names.
_DATUMS = {
    "height": "the ground",
    "altitude": "sea level",
    "height_above_mean_sea_level": "sea level",
    "geopotential_height": "sea level",
}
_SEA_ADVICE = " A pressure is converted to depth if its standard_name is 'sea_water_pressure'."
#: The metres of air in a hectopascal, near the ground.
_METRES_PER_HECTOPASCAL = 8.0
_SUFFIXES = {"m": "m", "km": "km", "cm": "cm", "db": "dbar", "dbar": "dbar", "days": "days", "hours": "h"}


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Values in float64 and in memory: degrees on the sphere, days along dates, and downwards along z."""

    kind: str  #: one of `axes.KINDS`
    name: Hashable
    values: xr.Variable
    units: str | None
    calendar: str | None = None  #: of dates
    origin: int = 0  #: of dates
    flipped: bool = False  #: whether the file has it upwards
    signed: bool = True  #: whether the file says which way is down
    reference: str = ""  #: what it is counted from or in, if the file says
    datum: str = ""  #: what a height is above, if the file says
    removed: str = ""  #: what was turned into NaN, for a message
    lazy: xr.Variable | None = None  #: the valid values again, as they are read from storage

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.values.dims

    @property
    def dates(self) -> Dates:
        if self.calendar is None:
            raise ObjmapError(f"{self.name!r} must hold dates for this, but holds plain numbers.")
        return Dates(self.values.values, self.origin, self.calendar)

    @property
    def ends(self) -> tuple[float, float]:
        values = self.values.values
        known = values[np.isfinite(values)]
        return (float(known.min()), float(known.max())) if known.size else (np.nan, np.nan)

    @property
    def varies(self) -> bool:
        return self.ends[1] > self.ends[0]

    @property
    def is_sea_pressure(self) -> bool:
        in_decibars = units.parse(self.units or "") == units.parse("dbar")
        return in_decibars or (self.reference == _SURFACE and units.measures(self.units, "Pa"))

    def scale_to(self, unit: str) -> float:
        """Roughly what turns a span into metres or days; zero if nothing does."""
        own = self.units or ("m" if self.kind == "z" else "")
        return units.factor(own, unit) or (units.factor(own, "dbar") if unit == "m" else None) or 0.0

    def like(self, other: "Coordinate", latitude: xr.Variable | float = 45.0) -> "Coordinate":
        """The same positions in the units, from the origin and in the direction of another coordinate."""
        _check_footing(self, other)
        values = self.values
        if self.calendar or other.calendar:
            values = values + _calendar_shift(self, other)
        elif self.kind == "z" and not self.signed:
            # Nothing says which way this one points, so it points the way that meets the other.
            raw = -values if self.flipped else values
            low, high = other.ends
            scale = units.factor(self.units or "", other.units or "") or 1.0
            options = (-raw, raw) if other.flipped else (raw, -raw)
            values = min(options, key=lambda v: float(abs((m := v.mean() * scale) - m.clip(low, high))))
        if self.kind not in ("lon", "lat") and self.units and other.units:
            values = _converted(replace(self, values=values), other, latitude)
        return replace(self, values=values, units=other.units or self.units, origin=other.origin, lazy=None)


def _check_footing(one: Coordinate, other: Coordinate) -> None:
    """Refuse positions of two kinds that no formula joins."""
    theirs, ours = (c.reference for c in (other, one))
    if _LEVELS in ours + theirs:
        theirs, ours = (
            c.reference or (f"in {c.units}" if _is_physical(c.units) else "") for c in (other, one)
        )
    if ours and theirs and ours != theirs:
        raise ObjmapError(
            f"{other.name!r} is counted {theirs}, but {one.name!r} {ours}. Convert one of them, or name "
            "variables of one kind with coords=."
        )
    if one.datum and other.datum and one.datum != other.datum:
        warn(
            f"{other.name!r} is a height above {other.datum}, but {one.name!r} above {one.datum}, and they "
            "are taken as one. Over land, add the ground's altitude to one of them."
        )


def _is_physical(unit: str | None) -> bool:
    return units.measures(unit, "m") or units.measures(unit, "Pa")


def warn_of_pooled_levels(levels: Coordinate, span: float, metres: float) -> None:
    """Warn if one map pools a `span` of levels that are no depths, and may be over so many `metres` apart."""
    if units.measures(levels.units, "Pa"):
        height = span * (units.factor(levels.units or "", "hPa") or 0.0) * _METRES_PER_HECTOPASCAL
        is_deep = not levels.is_sea_pressure and height > metres
    else:
        is_deep = span > 0 and (_LEVELS in levels.reference or not levels.scale_to("m"))
    if is_deep:
        warn(
            f"The observations span {span:.3g} {levels.units or 'levels'} in {levels.name!r}, and all are "
            f"pooled into one map. Give the target that coordinate, use batch={levels.name!r}, or pool on "
            "purpose with axes=."
        )


def read_coordinate(kind: str, name: Hashable, variable: xr.Variable, screened: bool) -> Coordinate:
    """Read an axis. If `screened`, as observations are, fills and invalid values become NaN."""
    stored = dequantified(variable)[0]
    coordinate = _read(kind, name, stored.compute(), screened)
    return coordinate if stored.chunks is None else replace(coordinate, lazy=_lazily(coordinate, stored))


def _lazily(coordinate: Coordinate, stored: xr.Variable) -> xr.Variable | None:
    """A coordinate's values as a graph on the stored ones, where that is plain arithmetic."""
    if stored.dtype.kind == "M":
        return xr.Variable(stored.dims, (stored.data - np.datetime64(coordinate.origin, "D")) / DAY)
    if coordinate.calendar or stored.dtype.kind not in "fiu":
        return None
    values = as_floats(coordinate.name, stored).data
    if coordinate.kind in ("lon", "lat"):
        values = values * degrees_per(units_in(coordinate.name, stored))
        values = wrap(values) if coordinate.kind == "lon" else values
    return xr.Variable(stored.dims, -values if coordinate.flipped else values)


def _read(kind: str, name: Hashable, variable: xr.Variable, screened: bool) -> Coordinate:
    parts = words(name)
    unit = units_in(name, variable) or (_SUFFIXES.get(parts[-1]) if len(parts) > 1 else None)
    unit = units.as_distance(unit) if kind in ("x", "y", "z") else unit
    if kind == "time":
        if counts_from_date(unit):
            variable = xr.Variable(variable.dims, variable.data, {**variable.attrs, "units": unit})
        dates = read_dates(name, variable, digits=unit is None)
        if dates is not None:
            return Coordinate(
                kind, name, xr.Variable(variable.dims, dates.days), "days", dates.calendar, dates.origin
            )
        if variable.dtype.kind == "m":
            return Coordinate(kind, name, xr.Variable(variable.dims, variable.values / DAY), "days")
    values = as_floats(name, variable).values
    removed = ""
    if screened:
        valid = ANY if kind == "lon" else valid_range(variable)
        real = {"lon": (-360, 720), "lat": (-90, 720)}.get(kind, (-900, 9000))
        values, removed = without_fills(values, valid, real)
    coordinate = Coordinate(kind, name, xr.Variable(variable.dims, values), unit, removed=removed)
    if kind in ("lon", "lat"):
        return replace(_in_degrees(coordinate), reference=_pole(variable, unit))
    return _downwards(coordinate, variable) if kind == "z" else coordinate


def degrees_per(unit: str | None) -> float:
    """Degrees east or north in one of a unit."""
    if units.parse(unit or "") == units.parse("radian"):
        return 180 / np.pi
    # The plural is possessive, so that its "s" is not given back to stand for south.
    return -1.0 if re.search(r"(?i)(deg(ree)?s?+|[°º])[ _.]*(w|west|s|south)$", unit or "") else 1.0


def _pole(variable: xr.Variable, unit: str | None) -> str:
    """Which pole a longitude or latitude is about, if its attributes say."""
    standard = standard_name(variable.attrs)
    if standard in ("grid_longitude", "grid_latitude"):
        return "about a rotated pole"
    is_true = standard in ("longitude", "latitude") or re.search("east|north", unit or "")
    return "about the Earth's pole" if is_true else ""


def _in_degrees(coordinate: Coordinate) -> Coordinate:
    values = coordinate.values * degrees_per(coordinate.units)
    worst = float(np.fmax.reduce(np.abs(values.values), axis=None, initial=0.0))
    word, limit = ("Latitude", 90.0) if coordinate.kind == "lat" else ("Longitude", 1080.0)
    if worst > limit + 1e-4:
        beyond = np.flatnonzero(np.abs(values.values) > limit + 1e-4)
        lone = f"Only position {beyond[0]} does: drop it if it is a total or a slip. " * (len(beyond) == 1)
        raise ObjmapError(
            f"{word} {coordinate.name!r} must lie within {limit:g} degrees of zero but reaches {worst:g}. "
            f"{lone}Are longitude and latitude swapped? If these are projected positions, give them a unit "
            "such as 'm'."
        )
    degrees = wrap(values.values) if coordinate.kind == "lon" else values.values.clip(-90.0, 90.0)
    return replace(coordinate, values=xr.Variable(values.dims, degrees), units="degree")


def _downwards(coordinate: Coordinate, variable: xr.Variable) -> Coordinate:
    standard = standard_name(variable.attrs)
    said = {*words(coordinate.name), *words(standard)}
    pressure = units.measures(coordinate.units, "Pa") or bool(said & set(PRESSURES))
    unit = coordinate.units or ("dbar" if pressure else "m" if said & set(DEPTHS) else None)
    positive = str(variable.attrs.get("positive", "up" if said & set(HEIGHTS) else "")).lower()
    low, high = coordinate.ends
    below = bool(low < 0 and high <= -0.01 * low)
    flipped = positive == "up" if positive else below and not pressure
    if said & set(DEPTHS) and (below or 0 <= low < high):
        flipped = below  # files often get `positive` wrong, but a depth is under the surface
    signed = bool(positive or pressure or said & set(DEPTHS))
    values = -coordinate.values if flipped else coordinate.values
    footing = replace(coordinate, reference=_reference(standard, said, unit), datum=_DATUMS.get(standard, ""))
    return replace(footing, values=values, units=unit, flipped=flipped, signed=signed)


def _reference(standard: str, said: set[str], unit: str | None) -> str:
    """What a vertical coordinate is counted from or in. A pressure in Pa may be the sea's or the air's."""
    if standard == "height_above_sea_floor":
        return "from the sea floor"
    if standard == "air_pressure":
        return "as the air's pressure"
    if _MODEL_LEVELS.fullmatch(standard) and not _is_physical(unit):
        return f"{_LEVELS} ({standard})"
    in_sea = units.parse(unit or "") in (units.parse("dbar"), units.parse("bar"))
    return _SURFACE if in_sea or standard in SEA_PRESSURES or said & set(DEPTHS) else ""


def _calendar_shift(one: Coordinate, other: Coordinate) -> int:
    aliases = {**dict.fromkeys(REAL, "standard"), **MODEL_YEARS}
    if len({aliases.get(c.calendar or "", c.calendar) for c in (one, other)}) > 1:
        a, b = (
            f"dates in the {c.calendar!r} calendar" if c.calendar else "plain numbers" for c in (other, one)
        )
        raise ObjmapError(
            f"The times cannot be compared: the observations' {other.name!r} has {a}, and {one.name!r} has "
            f"{b}. Give both as dates of one calendar (see xarray's convert_calendar), or both as numbers. "
            "Numbers become dates with a 'units' attribute such as 'days since 1950-01-01'."
        )
    return one.origin - other.origin


def _converted(one: Coordinate, other: Coordinate, latitude: xr.Variable | float) -> xr.Variable:
    source = one.units or ""
    target = other.units or ""
    linear = units.linear(source, target)
    if linear is not None:
        return one.values * linear[0] + linear[1]
    if one.kind == "z":
        # Saunders (1981): depth = (1 - c1) p - c2 p**2, within a metre or so in the open ocean.
        slope = 1 - 5.92e-3 - 5.25e-3 * np.sin(np.radians(latitude)) ** 2
        bend = 2.21e-6
        if one.is_sea_pressure and (scale := units.factor("m", target)):
            pressure = one.values * (units.factor(source, "dbar") or 1.0)
            return (pressure * slope - bend * pressure**2) * scale  # type: ignore[no-any-return]
        if other.is_sea_pressure and (scale := units.factor(source, "m")):
            depth = scale * one.values
            pressure = 2 * depth / (slope + (slope**2 - 4 * bend * depth) ** 0.5)
            return pressure * (units.factor("dbar", target) or 1.0)  # type: ignore[no-any-return]
    raise ObjmapError(
        f"{one.name!r} is in {source!r}, which cannot be converted to the {target!r} of {other.name!r}. "
        f"Give both in units of one kind.{_SEA_ADVICE if one.kind == 'z' else ''}"
    )
