"""The types of the arguments that the verbs share."""

from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

from ..model.covariance import Covariance

Target = xr.Dataset | xr.DataArray
Model = Covariance | xr.Dataset | None
Names = str | Sequence[str] | None
Coords = Mapping[str, Hashable | None] | None
