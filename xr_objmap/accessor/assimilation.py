"""Fields that evolve."""

import xarray as xr


class AssimilationVerbs:
    _ds: xr.Dataset
