"""Declared coordinate systems: a grid mapping or the CRS of a column of points, and pyproj's part in them."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..exceptions import ObjmapError
from ..model import units
from ..numerics.arrays import Floats
from .variables import Variables, declared, dequantified, units_in

#: The key under which a position's encoding has its `System`, which so follows it into another Dataset.
SYSTEM = "objmap_system"
#: Attributes that hold a whole system. The first are CF's and GDAL's; the rest serve where CF's fall short.
_WKT = ("crs_wkt", "spatial_ref")
_TEXTS = ("epsg_code", "proj4", "proj4_string", "proj4text", "proj4_params", "proj_params")
_NOTES = ("long_name", "comment", "GeoTransform", "coordinates")
_WGS84 = "EPSG:4326"


@dataclass(frozen=True, eq=False)
class System:
    """A grid mapping, with the unit of its x and y."""

    name: Hashable
    attrs: Mapping[Hashable, Any]
    unit: str | None = None

    @property
    def _wkt(self) -> str:
        return next((str(self.attrs[key]).strip() for key in _WKT if key in self.attrs), "")

    @property
    def _kind(self) -> str:
        return str(self.attrs.get("grid_mapping_name", "")).strip()

    @property
    def is_angular(self) -> bool:
        """Whether its x and y are a longitude and a latitude, about any pole."""
        return self._kind.endswith("latitude_longitude") or self._wkt.startswith(("GEOGCS", "GEOGCRS"))

    @property
    def is_rotated(self) -> bool:
        return self.is_angular and (self._kind.startswith("rotated") or "DERIVINGCONVERSION" in self._wkt)

    @property
    def _definition(self) -> tuple[tuple[str, Any], ...]:
        """The attributes that say what it is, with false origins in metres, where CF has the unit of x."""
        found = {str(key): _hashable(value) for key, value in self.attrs.items() if key not in _NOTES}
        metres = units.factor(self.unit or "m", "m") or 1.0
        for key in ("false_easting", "false_northing"):
            if isinstance(found.get(key), int | float):
                found[key] = found[key] * metres
        return tuple(sorted(found.items()))

    @property
    def crs(self) -> Any:
        """As a ``pyproj.CRS``."""
        pyproj = _pyproj(self.name)
        try:
            return _parsed(self._definition)
        except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise ObjmapError(
                f"Cannot read the grid mapping {self.name!r}: {cause}. Set its attributes to those of "
                "pyproj.CRS(...).to_cf(), or give both sides longitude and latitude."
            ) from None

    def same_as(self, other: "System") -> bool:
        return self._definition == other._definition or bool(self.crs.equals(other.crs, True))

    @property
    def natural_unit(self) -> str:
        """The unit of x and y in the system's own definition."""
        if self.is_angular:
            return "degrees"
        metres = self.crs.axis_info[0].unit_conversion_factor
        return "m" if metres == 1 else f"{metres!r} m"

    def per(self, unit: str | None) -> float:
        """How many of its natural unit one of a position's is."""
        height = self.attrs.get("perspective_point_height")
        if height is not None and units.parse(unit or "") == units.parse("radian"):
            return float(height)  # a geostationary satellite's scan angle
        scale = units.factor(unit or self.natural_unit, self.natural_unit)
        if scale is None:
            raise ObjmapError(
                f"Positions in {unit!r} do not suit the grid mapping {self.name!r}, which is in "
                f"{self.natural_unit!r}. Correct their 'units' attribute, or drop the grid mapping."
            )
        return scale


def _hashable(value: Any) -> Any:
    return np.ravel(value).tolist()[0] if np.size(value) == 1 else tuple(np.ravel(value).tolist())


def _pyproj(name: Hashable) -> Any:
    try:
        import pyproj
    except ImportError:
        raise ObjmapError(
            f"Positions must be transformed to or from the coordinate system {name!r}, which needs pyproj. "
            "Run pip install 'xr-objmap[projections]', or give both sides longitude and latitude."
        ) from None
    return pyproj


@lru_cache(maxsize=32)
def _parsed(definition: tuple[tuple[str, Any], ...]) -> Any:
    import pyproj

    attrs = dict(definition)
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        texts = [attrs[key] for key in _TEXTS if key in attrs]
        if not texts:
            raise
        return pyproj.CRS(texts[0])


def transformed(x: Floats, y: Floats, source: System | None, target: System | None) -> tuple[Floats, Floats]:
    """Positions in each system's natural unit, where None is longitude and latitude. NaN if out of reach."""
    ends = [_WGS84 if system is None else system.crs for system in (source, target)]
    name = next(system.name for system in (source, target) if system is not None)
    pyproj = _pyproj(name)
    try:
        transformer = pyproj.Transformer.from_crs(*ends, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise ObjmapError(
            f"Cannot transform positions to or from the grid mapping {name!r}: {error}. Give both sides "
            "longitude and latitude."
        ) from None
    # pyproj would take an array of one for a scalar.
    pairs = np.array(transformer.transform(np.append(x, np.nan), np.append(y, np.nan)))[:, :-1]
    pairs = np.where(np.isfinite(pairs).all(axis=0), pairs, np.nan)
    return pairs[0].reshape(x.shape), pairs[1].reshape(y.shape)


def mapping_names(fields: list[xr.Variable | xr.DataArray]) -> set[str]:
    """The grid mappings that some fields name, in CF's short form or as in "crs: x y"."""
    said = [declared(field, "grid_mapping") for field in fields]
    return {name for text in said for name in re.findall(r"(\S+):", text) or text.split()}


def is_grid_mapping(variable: xr.Variable) -> bool:
    return bool(variable.attrs.keys() & {"grid_mapping_name", *_WKT})


def grid_mapping(variables: Variables, fields: list[xr.Variable | xr.DataArray]) -> System | None:
    """The one that some fields name or, if they name none, the only one among the variables."""
    found = {name: System(name, v.attrs) for name, v in variables.items() if is_grid_mapping(v)}
    named = mapping_names(fields)
    systems = [system for name, system in found.items() if name in named] or list(found.values())
    # Beside a projection, a geographic system only gives the datum of the longitudes and latitudes.
    projections = [system for system in systems if system.is_rotated or not system.is_angular]
    systems = projections or systems
    alike = all(system._definition == systems[0]._definition for system in systems)
    return systems[0] if systems and alike else None


def in_system(kind: str, name: Hashable, position: xr.Variable, system: System) -> xr.Variable:
    """A copy of a position that knows its system, with the attributes that follow from it."""
    result = position.copy(deep=False)
    result.encoding[SYSTEM] = system
    if system.is_rotated:
        result.attrs["standard_name"] = "grid_longitude" if kind in ("x", "lon") else "grid_latitude"
    elif system.is_angular:
        result.attrs["standard_name"] = "longitude" if kind == "lon" else "latitude"
        return result
    else:
        result.attrs.setdefault("standard_name", f"projection_{kind}_coordinate")
    if units_in(name, dequantified(position)[0]) is None and system.unit is not None:
        result.attrs["units"] = system.unit
    return result


def point_column(variables: Variables) -> tuple[xr.Variable, xr.Variable, System | None] | None:
    """The x, y and system of a GeoDataFrame's points, if there are any."""
    columns = {name: v for name, v in variables.items() if str(v.dtype) == "geometry"}
    if not columns:
        return None
    name = "geometry" if "geometry" in columns else next(iter(columns))
    points = columns[name].data
    if set(points.geom_type) - {"Point", None}:
        return None
    dims = columns[name].dims
    system = None if points.crs is None else System("crs", points.crs.to_cf())
    return xr.Variable(dims, points.x), xr.Variable(dims, points.y), system
