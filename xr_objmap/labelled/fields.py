"""A small DataArray, such as a background, as plain data for a stored fit."""

import base64
import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .numbers import as_floats
from .variables import dequantified, units_in, variables_of

_KEPT = (
    "units",
    "units_metadata",
    "calendar",
    "standard_name",
    "axis",
    "positive",
    "cartesian_axis",
    "_CoordinateAxisType",
)


def field_to_data(field: xr.DataArray) -> Any:
    variable = dequantified(field.variable)[0]
    values = as_floats(field.name, variable)
    values.attrs = variable.attrs | ({"units": unit} if (unit := units_in(field.name, variable)) else {})
    coords = {str(name): _variable_to_data(name, v) for name, v in variables_of(field).items() if v.ndim}
    return {"values": _variable_to_data(field.name, values), "coords": coords}


def field_from_data(data: Any) -> xr.DataArray:
    coords = {name: _variable_from_data(variable) for name, variable in data["coords"].items()}
    values = _variable_from_data(data["values"])
    return xr.DataArray(values, coords=coords, attrs=values.attrs)


def _variable_to_data(name: Hashable, variable: xr.Variable) -> Any:
    variable = dequantified(variable)[0].compute()
    variable.encoding = {}
    if getattr(variable.dtype, "tz", None):
        variable = xr.Variable(variable.dims, np.asarray(variable.data.tz_convert(None)), variable.attrs)
    if variable.dtype.kind == "M" or hasattr(variable.values.flat[0], "calendar"):
        variable = xr.coders.CFDatetimeCoder().encode(variable, name)
    elif variable.dtype.kind == "m":
        variable = xr.Variable(variable.dims, variable.values / np.timedelta64(1, "D"), {"units": "days"})
    attrs = {key: str(variable.attrs[key]) for key in _KEPT if key in variable.attrs}
    data = {"dims": list(map(str, variable.dims)), "shape": variable.shape, "attrs": attrs}
    if variable.dtype.kind not in "fiub":
        return {**data, "text": variable.values.astype(str).ravel().tolist()}
    return {
        **data,
        "float64": base64.b64encode(zlib.compress(variable.values.astype("<f8").tobytes(), 1)).decode(),
    }


def _variable_from_data(data: Any) -> xr.Variable:
    if "text" in data:
        values = np.array(data["text"], dtype=str)
    else:
        values = np.frombuffer(zlib.decompress(base64.b64decode(data["float64"])), dtype="<f8")
    return xr.Variable(data["dims"], values.reshape(data["shape"]), dict(data["attrs"]))
