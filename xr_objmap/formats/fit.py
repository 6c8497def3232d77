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
from ..fitting.record import Coverage, SearchRecord, Trial
from ..model import units
from ..model.amount import Amount
from ..model.chosen import CyclicProfile, about, carried_mean
from ..model.covariance import Covariance, components, parameters_of
from ..model.noise import FLOAT, POSITION, is_shared, label_key, label_names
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
FIT_VERSION = 3
#: What version 1 can hold of a component, and of each kind of subject. Anything more needs version 2.
_FIRST_NUMBERS = ("variance", "std", "ratio", "length", "angle", "velocity", "nu", "cross")
_FIRST_OPTIONS = ("cross", "error", "by", "on", "distribution", "dof", "lag", "covariance", "units")
_FIRST_SUBJECT = (
    *("kind", "name", "names", "wanted", "transform", "observe", "divergent"),
    *("height", "u", "v", "radial", "direction", "latitude"),
)
_FIRST_TREND = ("degree", "harmonics", "period", "covariates", "axes")
#: The mean of a result's record, in place of a background that is too large to repeat.
UNRECORDED = "background"
#: `local=`: one horizontal length, or one for each of "horizontal" and "z".
Window = Amount | Mapping[str, Amount]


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
    mean: Any  #: as `MeanModel.given`. One that was chosen is carried by the covariance
    units: str | None
    count: int
    spread: float  #: the standard deviation of the data within their slices, at a scale of one
    method: str = "likelihood"
    may_pool: bool = False
    batch: tuple[str, ...] = ()
    coords: Mapping[str, Hashable | None] = field(default_factory=dict)
    slices: SliceScales | None = None
    subject: Description | None = None  #: what was fitted, if the variable's name does not say it all
    local: Window | None = None  #: the scale over which the parameters were let vary
    coast: Any = None  #: a DataArray, or True for the global shoreline
    search: SearchRecord | None = None  #: of an automatic fit, unless it was the quick one
    anchors: Mapping[int, float] | None = None  #: a few of the values; None in a result, which has others
    of_result: bool = False  #: whether it is the record in a result, which arithmetic may carry elsewhere
    assumed_units: Mapping[str, str] = field(default_factory=dict)  #: of the axes that had none

    @property
    def is_elaborate(self) -> bool:
        """Whether a search chose more than one isotropic, stationary term about the default mean."""
        if self.search is None:
            return False
        parts = list(components(self.covariance))
        signal = [parameters_of(part) for part in parts if not part.is_noise]
        return (
            carried_mean(self.covariance) is not None
            or len(signal) > 1
            or bool(signal[0].fields or signal[0].named("aspect") or signal[0].named("velocity"))
            or any(is_shared(part) and label_key(part) in ((), POSITION, FLOAT) for part in parts)
        )


def coordinate_name(variable: Hashable) -> str:
    plain = re.sub(r"[^A-Za-z0-9_]", "_", str(variable))
    return FIT_PREFIX + (plain if plain == variable else f"{plain}_{zlib.crc32(str(variable).encode()):08x}")


def store_fit(fit: Fit) -> xr.Variable:
    """The coordinate that holds a fit. Its value is always zero, so that fitted Datasets can be combined."""
    slices = fit.slices
    chosen = carried_mean(fit.covariance) if fit.mean is None else None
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
        "mean": _mean_to_data(fit.mean if chosen is None else chosen),
        "slices": slices and {"names": slices.names, "scales": slices.scales, "noise": slices.noise},
        "subject": fit.subject and description_to_data(fit.subject),
        "local": None if isinstance(fit.local, Mapping) else amount_to_data(fit.local),
    }
    additions = {
        "windows": isinstance(fit.local, Mapping) and {k: amount_to_data(v) for k, v in fit.local.items()},
        "mean_is_chosen": chosen is not None,
        "search": fit.search and _search_to_data(fit.search),
        "of_result": fit.of_result,
        "assumed_units": fit.assumed_units,
    }
    data |= {key: value for key, value in additions.items() if value}
    if fit.anchors is not None:
        data["anchors"] = list(fit.anchors.items())
    if fit.coast is not None:
        data["coast"] = fit.coast if fit.coast is True else field_to_data(fit.coast)
    attrs = {
        "long_name": f"covariance model of {fit.variable}",
        "comment": repr(fit.covariance),
        "format_version": np.int32(_version(fit, data)),
        "variable": fit.variable,
        "fit": json.dumps(data),
    }
    return xr.Variable((), np.int8(0), attrs)


def _version(fit: Fit, data: Any) -> int:
    """The first whose reader would take a fit rightly."""
    mean = carried_mean(fit.covariance) if fit.mean is None else fit.mean
    if isinstance(mean, CyclicProfile) or FLOAT in label_names(fit.covariance):
        return 3
    return 1 if _is_version_1(data) else 2


def _is_version_1(data: Any) -> bool:
    """Whether a reader of the first version would take a fit rightly. It passes over keys that are new."""
    subject = data["subject"] or {}
    trend = data["mean"].get("trend", {}) if isinstance(data["mean"], dict) else {}
    models = [data["covariance"], data["held"], subject.get("divergent")]
    parts = [part for model in models if isinstance(model, list) for term in model for part in term]
    return (
        "coast" not in data
        and all(map(_is_first_component, parts))
        and not any(value for key, value in subject.items() if key not in _FIRST_SUBJECT)
        and not any(value for key, value in trend.items() if key not in _FIRST_TREND)
        and subject.get("transform") != "direction"
        and '"grid_mapping": {' not in json.dumps([data["mean"], data["covariance"], data["held"]])
    )


def _is_first_component(part: Any) -> bool:
    varying = [key.removeprefix("varying.") for key in part["options"] if key.startswith("varying.")]
    others = [key for key in part["options"] if not key.startswith("varying.")]
    numbers = [key.split(".") for key in (*part["numbers"], *varying)]
    return (
        set(part) == {"kind", "numbers", "options"}
        and all(key[0] in _FIRST_NUMBERS and "contour" not in key for key in numbers)
        and all(key in _FIRST_OPTIONS for key in others)
    )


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
    coast = data.get("coast")
    slices = data["slices"]
    if slices is not None:
        scales = {str(label): float(scale) for label, scale in slices["scales"].items()}
        if not all(0 < scale < np.inf for scale in scales.values()):
            raise ValueError("a slice's variance is not positive")
        slices = SliceScales(tuple(map(str, slices["names"])), scales, tuple(map(int, slices["noise"])))
    mean = _mean_from_data(data["mean"])
    chosen = mean if data.get("mean_is_chosen") and isinstance(mean, Trend) else None
    held = data["held"] and covariance_from_data(data["held"])
    windows = {
        str(key): Amount.of(amount_from_data(v), "A window") for key, v in data.get("windows", {}).items()
    }
    anchors = data.get("anchors")
    return Fit(
        variable=str(data["variable"]),
        covariance=about(covariance_from_data(data["covariance"]), chosen),
        axes=axis_names(data["axes"]),
        sphere=bool(data["sphere"]),
        held=held if held is None or "search" in data else about(held, chosen),
        mean=mean if chosen is None else None,
        units=data["units"] and str(data["units"]),
        count=int(data["count"]),
        spread=float(data["spread"]),
        method=str(data["method"]),
        may_pool=bool(data["may_pool"]),
        batch=tuple(map(str, data["batch"])),
        coords=dict(data["coords"]),
        slices=slices,
        subject=data["subject"] and description_from_data(data["subject"]),
        local=windows or amount_from_data(data["local"]),
        search=_search_from_data(data["search"]) if "search" in data else None,
        anchors=None if anchors is None else {int(key): float(value) for key, value in anchors},
        of_result=bool(data.get("of_result")),
        assumed_units={str(axis): str(unit) for axis, unit in data.get("assumed_units", {}).items()},
        coast=coast if coast is None or coast is True else field_from_data(coast),
    )


def _search_to_data(record: SearchRecord) -> Any:
    return {
        "groups": record.groups,
        "trials": [[one.step, one.crps and float(f"{one.crps:.4g}"), one.kept] for one in record.trials],
        "coverage": [[one.where, one.count, one.rms_z, one.within_95] for one in record.coverage],
        "distrusted": record.distrusted,
        "calibration": record.calibration,
    }


def _search_from_data(data: Any) -> SearchRecord:
    return SearchRecord(
        str(data["groups"]),
        tuple(Trial(str(step), crps and float(crps), bool(kept)) for step, crps, kept in data["trials"]),
        tuple(
            Coverage(str(where), int(n), float(z), float(share)) for where, n, z, share in data["coverage"]
        ),
        int(data["distrusted"]),
        float(data["calibration"]),
    )


def _mean_to_data(mean: Any) -> Any:
    if isinstance(mean, Trend):
        return {"cyclic_profile" if isinstance(mean, CyclicProfile) else "trend": trend_to_data(mean)}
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
    if kind == "cyclic_profile":
        trend = trend_from_data(value)
        return CyclicProfile(trend.degree, trend.harmonics, trend.period)
    readers = {
        "trend": trend_from_data,
        "known": amount_from_data,
        "background": field_from_data,
    }
    return readers[kind](value)
