"""Covariances from the data's own modes."""

import xarray as xr


class EmpiricalVerbs:
    _ds: xr.Dataset
