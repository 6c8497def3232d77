"""Finding which variables hold positions and times."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..model import units
from .times import holds_dates, reads_as_dates
from .variables import Variables, cell_bounds, counts_from_date, is_ancillary, standard_name, units_in, words

KINDS = ("lon", "lat", "x", "y", "z", "time")
PRESSURES = ("pres", "pressure", "press", "prs", "ctdprs", "ctdpres", "prdm", "prespr01")
DEPTHS = ("depth", "deph", "depthm", "depsm", "deptht", "depthu", "depthv", "depthw")
HEIGHTS = ("height", "altitude", "alt", "elevation")
_SEA_PRESSURES = ("sea_water_pressure", "sea_water_pressure_due_to_sea_water")
_ODV_TIME = "yyyymmddthhmmsssss"
#: Words that may stand beside the name of a depth, time or plane axis. Any other makes it something else.
_QUALIFIERS = {
    *("m", "km", "cm", "meters", "metres", "db", "dbar", "dbars", "decibar"),
    *("utm", "coord", "pos", "position"),
    *("adjusted", "sample", "obs", "ctd", "utc", "gmt", "iso", "iso8601", "days", "hours", "s", "counter"),
    *("rho", "along", "track", "date", "time", "ocean", "valid"),
}


@dataclass(frozen=True)
class _Signs:
    """How one kind of axis is recognised."""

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


def _scores(
    name: Hashable, variable: xr.Variable, is_coordinate: bool, labelled: Mapping[str, list[Hashable]]
) -> dict[str, float]:
    """How much speaks for each kind of axis that a variable can be: attributes most, then name, then type."""
    scores = {
        kind: _by_name(kind, name, is_coordinate) + 4.0 * (name in labelled.get(signs.cf, ()))
        for kind, signs in _SIGNS.items()
    }
    standard = standard_name(variable.attrs)
    if name in labelled.get("vertical", ()) and (is_coordinate or standard == "depth"):
        scores["z"] += 4.0
    if standard.startswith("sea_floor_depth"):
        scores["z"] = 0.0
    unit = units_in(name, variable)
    if holds_dates(variable) or counts_from_date(unit):
        return {"time": scores["time"] + 2.0}
    if not scores["time"] and reads_as_dates(variable):
        return {"time": 1.0}
    if units.measures(unit, "m"):
        # A "longitude" in metres is a projected position.
        return {"x": scores["x"] or scores["lon"], "y": scores["y"] or scores["lat"], "z": scores["z"]}
    if scores["lon"] or scores["lat"]:
        return {kind: scores[kind] for kind in ("lon", "lat")}
    if units.measures(unit, "Pa"):
        in_sea = units.parse(unit or "") == units.parse("dbar")
        if standard in _SEA_PRESSURES or variable.dims == (name,) or (in_sea and is_coordinate):
            scores["z"] = scores["z"] or 2.0
        elif not (in_sea or is_coordinate or "axis" in variable.attrs):
            scores["z"] = 0.0  # a barometer's reading
    return scores


def _by_name(kind: str, name: Hashable, is_coordinate: bool) -> float:
    signs = _SIGNS[kind]
    parts = words(name)
    for names, score in ((signs.names, 3.0), (signs.weak + signs.coordinates * is_coordinate, 1.5)):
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
    if not any(marked.values()):
        return {}
    import cf_xarray  # noqa: F401

    bare = xr.Dataset(coords={name: ((), np.int8(0), attrs) for name, attrs in marked.items() if attrs})
    return {**bare.cf.axes, **bare.cf.coordinates}
