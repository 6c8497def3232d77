"""The keywords that the verbs share, checked."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from ..cf.axes import Axes, Overrides
from ..cf.variables import lookup, require
from ..exceptions import ObjmapError, listed
from ..model.amount import as_names, check_name
from ..model.covariance import Covariance

OUTPUTS = ("error", "skill", "background")


@dataclass(frozen=True)
class Options:
    """The keywords that the verbs share."""

    covariance: Covariance | xr.Dataset | None = None
    mean: Any = None
    axes: str | Sequence[str] | None = None
    batch: Hashable | Sequence[Hashable] | None = None
    coords: Overrides | None = None
    tolerance: float = 0.02
    coast: Any = None  #: a DataArray, True for the global shoreline, False for none, None for any stored one

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance | xr.Dataset | None):
            raise ObjmapError(
                "covariance= takes a model, such as om.Markov(length='80 km') + om.Noise(), or a fitted "
                f"Dataset, not {self.covariance!r}."
            )
        if not isinstance(self.coast, xr.DataArray | bool | np.bool_ | None):
            raise ObjmapError(
                "coast= takes a DataArray that is true on water, a DataArray of depth or elevation, or True "
                f"for the global shoreline, not a {type(self.coast).__name__}."
            )
        if isinstance(self.coast, np.bool_):
            object.__setattr__(self, "coast", bool(self.coast))
        if not isinstance(self.coords, Mapping | None):
            raise ObjmapError(f"coords= takes a mapping such as {{'x': 'distance'}}, not {self.coords!r}.")
        for name in (self.coords or {}).values():
            check_name(name, "Each axis in coords=")
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < 1:
            raise ObjmapError(f"tolerance must be at least 0 and below 1, but is {self.tolerance!r}.")
        object.__setattr__(self, "tolerance", float(self.tolerance))


@dataclass(frozen=True)
class MapOptions:
    """The keywords of the verbs that map onto a target."""

    mask: Any = None
    chunks: Any = None
    include_noise: bool = False
    outputs: Sequence[str] = ("error",)  #: what is to be returned beside the estimate
    offered: Sequence[str] = OUTPUTS
    bathymetry: Any = None  #: the result is NaN below it

    def __post_init__(self) -> None:
        if not isinstance(self.include_noise, Integral | np.bool_):
            raise ObjmapError(f"include_noise must be True or False, but is {self.include_noise!r}.")
        if not isinstance(self.chunks, Mapping | Integral | str | None):
            raise ObjmapError(
                f"chunks= takes one size, 'auto' or a mapping such as {{'time': 1}}, not {self.chunks!r}."
            )
        object.__setattr__(self, "outputs", as_names(self.outputs, "outputs="))
        unknown = [name for name in self.outputs if name not in self.offered]
        if unknown:
            raise ObjmapError(f"outputs= takes some of {listed(self.offered)}, not {listed(unknown)}.")

    @property
    def needs_variance(self) -> bool:
        return "error" in self.outputs or "skill" in self.outputs


def check_target(grid: Any, verb: str) -> None:
    if not isinstance(grid, xr.Dataset | xr.DataArray):
        raise ObjmapError(
            f"{verb} needs a target: a Dataset or DataArray with coordinates, not {type(grid).__name__}. "
            f"Build one with om.grid or om.track, and call {verb}(grid=grid, var='temp')."
        )


def check_coords(
    coords: Overrides | None, data: Axes, target: Axes | None = None, excused: Collection[Any] = ()
) -> None:
    """Refuse a name in coords= that neither side has."""
    for key in filter(None, (coords or {}).values()):
        if key not in excused and (target is None or lookup(target.variables, key) is None):
            require(data.variables, key, "for coords=")
