"""A fit as a scalar coordinate, which survives selection, netCDF and Zarr. docs/fitting.md has the format."""

import json
import re
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ..cf.missing import screened_field
from ..model import units
from ..model.amount import Amount
from ..model.covariance import Covariance
from ..model.subjects import Coupled, Description
from ..model.trend import Trend, axis_names
from .model import (
    amount_from_data,
    amount_to_data,
    covariance_from_data,
    covariance_to_data,
    description_from_data,
    description_to_data,
    field_from_data,
    field_to_data,
    trend_from_data,
    trend_to_data,
)
from .versions import read_versioned

FIT_PREFIX = "objmap_fit_"
FIT_VERSION = 1
#: The mean of a result's record, in place of a background that is too large to repeat.
UNRECORDED = "background"


@dataclass(frozen=True)
class SliceScales:
    """The variance of each slice of a batch, over that of the model."""

    names: tuple[str, ...]  #: the coordinates that label the slices
    scales: Mapping[str, float]  #: by the labels, joined with "|"
    noise: tuple[int, ...]  #: the parts of the model whose noise grows with a slice's variance


@dataclass(frozen=True)
class Fit:
    variable: str
    covariance: Covariance
    axes: tuple[str, ...]
    sphere: bool
    held: Covariance | None  #: the model that was asked for, with its unknowns; None to choose one
    mean: Any  #: as `MeanModel.given`
    units: str | None
    count: int
    spread: float  #: the standard deviation of the data within their slices, at a scale of one
    method: str = "likelihood"
    may_pool: bool = False
    batch: tuple[str, ...] = ()
    coords: Mapping[str, Hashable | None] = field(default_factory=dict)
    slices: SliceScales | None = None
    subject: Description | None = None  #: what was fitted, if the variable's name does not say it all
    local: Amount | None = None  #: the scale over which the parameters were let vary


def coordinate_name(variable: Hashable) -> str:
    plain = re.sub(r"[^A-Za-z0-9_]", "_", str(variable))
    return FIT_PREFIX + (plain if plain == variable else f"{plain}_{zlib.crc32(str(variable).encode()):08x}")


def store_fit(fit: Fit) -> xr.Variable:
    """The coordinate that holds a fit. Its value is always zero, so that fitted Datasets can be combined."""
    slices = fit.slices
    data = {
        "variable": fit.variable,
        "axes": fit.axes,
        "sphere": fit.sphere,
        "units": fit.units,
        "count": fit.count,
        "spread": fit.spread,
        "method": fit.method,
        "may_pool": fit.may_pool,
        "batch": fit.batch,
        "coords": fit.coords,
        "covariance": covariance_to_data(fit.covariance),
        "held": fit.held and covariance_to_data(fit.held),
        "mean": _mean_to_data(fit.mean),
        "slices": slices and {"names": slices.names, "scales": slices.scales, "noise": slices.noise},
        "subject": fit.subject and description_to_data(fit.subject),
        "local": amount_to_data(fit.local),
    }
    attrs = {
        "long_name": f"covariance model of {fit.variable}",
        "comment": repr(fit.covariance),
        "format_version": np.int32(FIT_VERSION),
        "variable": fit.variable,
        "fit": json.dumps(data),
    }
    return xr.Variable((), np.int8(0), attrs)


def fit_coordinates(fit: Fit) -> dict[Hashable, xr.Variable]:
    """A fit by the name of its coordinate. One of coupled variables is stored for each of them."""
    names = fit.subject.names if isinstance(fit.subject, Coupled) else [fit.variable]
    return {coordinate_name(name): store_fit(replace(fit, variable=str(name))) for name in names}


def fitted_names(source: xr.Dataset) -> list[str]:
    """The variables for which a fit is stored."""
    stored = (v for name, v in source.variables.items() if str(name).startswith(FIT_PREFIX))
    return [str(v.attrs["variable"]) for v in stored if "variable" in v.attrs]


def load_fit(source: xr.Dataset, variable: Hashable) -> Fit | None:
    """The fit stored for a variable, if there is one."""
    name = coordinate_name(variable)
    if name not in source.variables:
        return None
    attrs = source.variables[name].attrs
    return read_versioned(
        attrs,
        FIT_VERSION,
        lambda: _from_data(json.loads(attrs["fit"])),
        what=f"The fit stored in {name!r}",
        remake="call fit_covariance again",
        repair=f"Call fit_covariance again, or remove it with drop_vars({name!r})",
    )


def _from_data(data: Any) -> Fit:
    slices = data["slices"]
    if slices is not None:
        scales = {str(label): float(scale) for label, scale in slices["scales"].items()}
        if not all(0 < scale < np.inf for scale in scales.values()):
            raise ValueError("a slice's variance is not positive")
        slices = SliceScales(tuple(map(str, slices["names"])), scales, tuple(map(int, slices["noise"])))
    return Fit(
        variable=str(data["variable"]),
        covariance=covariance_from_data(data["covariance"]),
        axes=axis_names(data["axes"]),
        sphere=bool(data["sphere"]),
        held=data["held"] and covariance_from_data(data["held"]),
        mean=_mean_from_data(data["mean"]),
        units=data["units"] and str(data["units"]),
        count=int(data["count"]),
        spread=float(data["spread"]),
        method=str(data["method"]),
        may_pool=bool(data["may_pool"]),
        batch=tuple(map(str, data["batch"])),
        coords=dict(data["coords"]),
        slices=slices,
        subject=data["subject"] and description_from_data(data["subject"]),
        local=amount_from_data(data["local"]),
    )


def _mean_to_data(mean: Any) -> Any:
    if isinstance(mean, Trend):
        return {"trend": trend_to_data(mean)}
    if isinstance(mean, Amount):
        return {"difference" if isinstance(mean.units, units.Difference) else "known": amount_to_data(mean)}
    if isinstance(mean, xr.DataArray):
        return {"background": field_to_data(screened_field(mean, "background", report=False))}
    return mean


def _mean_from_data(data: Any) -> Any:
    if data in (None, "profile", UNRECORDED):
        return data
    ((kind, value),) = data.items()
    if kind == "difference":
        amount = amount_from_data(value)
        return amount and replace(amount, units=units.Difference(amount.units))
    readers = {
        "trend": trend_from_data,
        "known": amount_from_data,
        "background": field_from_data,
    }
    return readers[kind](value)
