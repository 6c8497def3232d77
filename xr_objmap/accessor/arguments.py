"""The types of the arguments that the verbs share."""

from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from ..model.covariance import Covariance

TargetLike = xr.Dataset | xr.DataArray
ModelLike = Covariance | xr.Dataset | None
Names = str | Sequence[str] | None
Coords = Mapping[str, Hashable | None] | None
