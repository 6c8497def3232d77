"""Finding which variables hold positions and times."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from ..model import units
from .times import holds_dates, reads_as_dates
from .variables import (
    Variables,
    cell_bounds,
    counts_from_date,
    dequantified,
    is_ancillary,
    standard_name,
    units_in,
    words,
)

KINDS = ("lon", "lat", "x", "y", "z", "time")
PRESSURES = ("pres", "pressure", "press", "prs", "ctdprs", "ctdpres", "prdm", "prespr01")
DEPTHS = ("depth", "deph", "depthm", "depsm", "deptht", "depthu", "depthv", "depthw")
HEIGHTS = ("height", "altitude", "alt", "elevation")
SEA_PRESSURES = ("sea_water_pressure", "sea_water_pressure_due_to_sea_water")
_ODV_TIME = "yyyymmddthhmmsssss"
#: Words that may stand beside the name of a depth, time or plane axis. Any other makes it something else.
_QUALIFIERS = {
    *("m", "km", "cm", "meters", "metres", "db", "dbar", "dbars", "decibar"),
    *("utm", "coord", "pos", "position"),
    *("adjusted", "sample", "obs", "ctd", "utc", "gmt", "iso", "iso8601", "days", "hours", "s", "counter"),
    *("rho", "along", "track", "date", "time", "ocean", "valid"),
}


#: What counts for an axis: its attributes most, then its name, then its type.
_ATTRIBUTES = 4.0
_NAME = 3.0
_TYPE = 2.0
_WEAK_NAME = 1.5
_TEXT = 1.0
#: What decides among rivals for one axis. Each outweighs all those after it, and those above.
_IS_NAMED = 40.0
_HAS_VALUES = 20.0
_VARIES = 10.0


@dataclass(frozen=True)
class _Signs:
    """The names of one kind of axis."""

    cf: str  #: cf-xarray's key
    names: tuple[str, ...]  #: the whole name or, counting for less, one word of it
    weak: tuple[str, ...] = ()  #: counting for less still
    coordinates: tuple[str, ...] = ()  #: only as coordinates: a data variable of such a name is a measurement


_SIGNS = {
    "lon": _Signs(
        "longitude",
        ("lon", "longitude", "long", "lng", "lons", "lond", "decimallongitude"),
        ("xlong", "tlong", "tlon", "glamt", "geolon"),
    ),
    "lat": _Signs(
        "latitude",
        ("lat", "latitude", "lats", "latd", "decimallatitude"),
        ("xlat", "tlat", "gphit", "geolat"),
    ),
    "x": _Signs("X", ("x", "easting", "xc", "rlon"), ("distance",), ("dist",)),
    "y": _Signs("Y", ("y", "northing", "yc", "rlat")),
    "z": _Signs("Z", (*DEPTHS, *PRESSURES, "z"), (), (*HEIGHTS, "lev", "plev", "level")),
    "time": _Signs("T", ("time", "date", "dates", "datetime", "timestamp", "juld"), (_ODV_TIME,), ("t",)),
}


@dataclass(frozen=True)
class _Candidate:
    """A variable, with what its name and its attributes say for each kind of axis."""

    name: Hashable
    variable: xr.Variable
    is_coordinate: bool
    scores: Mapping[str, float]

    @cached_property
    def unit(self) -> str | None:
        return units_in(self.name, self.variable)

    def is_dates(self) -> bool:
        return holds_dates(self.variable) or counts_from_date(self.unit)

    def is_dated_text(self) -> bool:
        return not self.scores["time"] and reads_as_dates(self.variable)

    def is_length(self) -> bool:
        return units.measures(self.unit, "m")

    def is_angle(self) -> bool:
        return bool(self.scores["lon"] or self.scores["lat"])

    def is_in_decibars(self) -> bool:
        return bool(units.parse(self.unit or "") == units.parse("dbar"))

    def is_pressure_level(self) -> bool:
        is_sea = standard_name(self.variable.attrs) in SEA_PRESSURES
        is_axis = self.variable.dims == (self.name,) or (self.is_coordinate and self.is_in_decibars())
        return units.measures(self.unit, "Pa") and (is_sea or is_axis)

    def is_barometer(self) -> bool:
        is_axis = self.is_coordinate or "axis" in self.variable.attrs or self.is_in_decibars()
        return units.measures(self.unit, "Pa") and not is_axis


@dataclass(frozen=True)
class _Rule:
    """What a variable of some sort can be."""

    applies: Callable[[_Candidate], bool]
    kinds: tuple[str, ...]
    bonus: float = 0.0
    floors: Mapping[str, float] = field(default_factory=dict)  #: scores where nothing else speaks for a kind
    aliases: Mapping[str, str] = field(default_factory=dict)  #: other kinds whose signs then speak for it

    def scores(self, found: Mapping[str, float]) -> dict[str, float]:
        own = {kind: found[kind] or found[self.aliases.get(kind, kind)] for kind in self.kinds}
        return {kind: (score or self.floors.get(kind, 0.0)) + self.bonus for kind, score in own.items()}


#: The first that applies decides.
_RULES = (
    _Rule(_Candidate.is_dates, ("time",), _TYPE),
    _Rule(_Candidate.is_dated_text, ("time",), _TEXT),
    # A "longitude" in metres is a projected position.
    _Rule(_Candidate.is_length, ("x", "y", "z"), aliases={"x": "lon", "y": "lat"}),
    _Rule(_Candidate.is_angle, ("lon", "lat")),
    _Rule(_Candidate.is_pressure_level, KINDS, floors={"z": _TYPE}),
    _Rule(_Candidate.is_barometer, ("x", "y", "time")),
    _Rule(lambda _: True, KINDS),
)


def axis_candidates(
    variables: Variables, coordinates: Collection[Hashable]
) -> dict[str, dict[Hashable, float]]:
    """For each kind of axis, the variables that may be it, each with a score."""
    bounds = cell_bounds(variables)
    # The time of a profile often serves as its identifier.
    usable = {
        k: v
        for k, v in variables.items()
        if k not in bounds and (not is_ancillary(k, v) or ("cf_role" in v.attrs and holds_dates(v)))
    }
    labelled = _by_attributes(usable)
    found: dict[str, dict[Hashable, float]] = {kind: {} for kind in KINDS}
    for name, variable in usable.items():
        is_coordinate = name in coordinates
        scores = _scores(name, variable, is_coordinate, labelled)
        kind = max(scores, key=lambda k: scores[k])
        if scores[kind]:
            found[kind][name] = scores[kind] + 0.5 * is_coordinate + 0.25 * (variable.dims == (name,))
    return found


def ranked(
    kind: str, scores: Mapping[Hashable, float], variables: Variables, named: Collection[Hashable]
) -> dict[Hashable, float]:
    """The scores of rivals: first those `named` in a ``coordinates`` attribute, then positions that vary."""
    result = dict(scores)
    is_angle = kind in ("lon", "lat")
    is_declared = any(name in named for name in scores)
    for name in scores:
        position = variables[name]
        if is_angle and not position.chunks and dequantified(position)[0].isnull().all():
            continue
        # The attribute need not list a dimension's own coordinate.
        is_named = name in named or (is_declared and position.dims == (name,))
        result[name] += _HAS_VALUES + _IS_NAMED * is_named + _VARIES * (is_angle and position.size > 1)
    return result


def outranked(scores: Mapping[str, Mapping[Hashable, float]], named: set[str]) -> set[Hashable]:
    """The horizontal positions of other variables than those that name theirs, as on a staggered grid."""
    rivals = [scores[kind].keys() for kind in ("lon", "lat", "x", "y")]
    return {name for names in rivals if names & named for name in names - named}


def _scores(
    name: Hashable, variable: xr.Variable, is_coordinate: bool, labelled: Mapping[str, list[Hashable]]
) -> dict[str, float]:
    """How much speaks for each kind of axis that a variable can be."""
    scores = {
        kind: _by_name(kind, name, is_coordinate) + _ATTRIBUTES * (name in labelled.get(signs.cf, ()))
        for kind, signs in _SIGNS.items()
    }
    standard = standard_name(variable.attrs)
    if name in labelled.get("vertical", ()) and (is_coordinate or standard == "depth"):
        scores["z"] += _ATTRIBUTES
    if standard.startswith("sea_floor_depth"):
        scores["z"] = 0.0
    candidate = _Candidate(name, variable, is_coordinate, scores)
    return next(rule for rule in _RULES if rule.applies(candidate)).scores(scores)


def _by_name(kind: str, name: Hashable, is_coordinate: bool) -> float:
    signs = _SIGNS[kind]
    parts = words(name)
    for names, score in ((signs.names, _NAME), (signs.weak + signs.coordinates * is_coordinate, _WEAK_NAME)):
        if "".join(parts) in names:
            return score
        rest = [part for part in parts if part not in names]
        if len(rest) < len(parts) and (set(rest) <= _QUALIFIERS or (kind in ("lon", "lat") and _plain(rest))):
            return score - 1.0
    return 0.0


def _plain(rest: list[str]) -> bool:
    """Whether these words leave "lon" or "lat" a position, as in nav_lon but not in long_wave."""
    return not {"wave", "term", "name", "heat", "flux", "min", "max", "minutes"} & set(rest)


def _by_attributes(variables: Variables) -> Mapping[str, list[Hashable]]:
    """What cf-xarray makes of the attributes. It looks only at coordinates, so all are made coordinates."""
    # CF lets `axis` and `positive` be in either case, and cf-xarray does not.
    keys = ("units", "standard_name", "axis", "positive", "_CoordinateAxisType", "cartesian_axis")
    cases = {"axis": str.upper, "positive": str.lower}
    marked = {
        name: {k: cases.get(k, str)(v.attrs[k]).strip() for k in keys if isinstance(v.attrs.get(k), str)}
        for name, v in variables.items()
    }
    said = tuple((name, tuple(attrs.items())) for name, attrs in marked.items() if attrs)
    return _by_cf_xarray(said) if said else {}


@lru_cache(maxsize=128)
def _by_cf_xarray(
    said: tuple[tuple[Hashable, tuple[tuple[str, str], ...]], ...],
) -> Mapping[str, list[Hashable]]:
    import cf_xarray  # noqa: F401

    bare = xr.Dataset(coords={name: ((), np.int8(0), dict(attrs)) for name, attrs in said})
    return {**bare.cf.axes, **bare.cf.coordinates}
