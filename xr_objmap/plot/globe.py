"""Where a result lies on the globe, for drawing it on a cartopy projection."""

from typing import Any

from ..cf.axes import Axes
from ..exceptions import ObjmapError
from ..model import units
from .directions import Direction


def cartopy_system(axes: Axes, directions: list[Direction]) -> Any:
    """The system of a figure's directions: longitude and latitude, or the result's grid mapping."""
    import cartopy.crs as ccrs
    import pyproj

    kinds = [direction.kind for direction in directions]
    if kinds == ["lon", "lat"]:
        return ccrs.PlateCarree()
    if kinds != ["x", "y"] or axes.system is None:
        raise ObjmapError(
            "A projection needs a map in longitude and latitude, or in x and y with a grid mapping, but this "
            f"result varies along {directions[0].label} and {directions[1].label}. Leave the projection out."
        )
    system = axes.system.crs.to_json_dict()
    metres = units.factor(directions[0].values.attrs.get("units") or "m", "m") or 1.0
    for axis in system["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "unit of the grid", "conversion_factor": metres}
    system.pop("id", None)
    return ccrs.Projection(pyproj.CRS.from_json_dict(system))
