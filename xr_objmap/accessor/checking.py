"""Checking the errors, and the observations."""

import xarray as xr


class CheckingVerbs:
    _ds: xr.Dataset
