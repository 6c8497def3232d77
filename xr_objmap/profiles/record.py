"""What a result of `interpolate_profiles` keeps beside its modes' fits, so that other verbs can use it."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from ..formats.fit import Fit, coordinate_name, fitted_names, load_fit
from ..formats.model import amount_from_data, amount_to_data
from ..formats.versions import read_versioned
from ..model.amount import Amount, as_names

#: The attribute of the variable's fit that holds the record. A reader that knows none passes over it.
_ATTRIBUTE = "profiles"
_VERSION = 1


def mode_name(name: Hashable, index: int) -> str:
    return f"{name}_mode_{index + 1}"


def mode_fits(result: xr.Dataset, name: Hashable) -> list[Fit]:
    """The fit of each of a variable's modes, if the Dataset has any."""
    fits: list[Fit] = []
    while fit := load_fit(result, mode_name(name, len(fits))):
        fits.append(fit)
    return fits


def names_with_modes(covariance: Any, var: Any) -> list[Hashable]:
    """The variables that `var` stands for if `covariance` is a map of their profiles, and else none."""
    if not isinstance(covariance, xr.Dataset):
        return []
    stored = fitted_names(covariance)
    mapped: list[Hashable] = [name for name in stored if mode_name(name, 0) in stored]
    asked = as_names(var, "var")
    if var is None:
        return mapped
    return list(dict.fromkeys(asked)) if all(str(name) in mapped for name in asked) else []


@dataclass(frozen=True)
class ProfileRecord:
    """How the casts were read and split into modes."""

    levels: tuple[float, ...]  #: downwards
    unit: str | None  #: of the levels
    fill: str | None
    by: tuple[str, ...]
    batch: tuple[str, ...]
    coords: dict[str, str | None]
    extend: Amount | None
    mean: Amount | None  #: if it was a known number
    background: bool  #: whether it was a field, which is not kept

    def attached(self, fit: xr.Variable) -> xr.Variable:
        data = {
            "levels": self.levels,
            "levels_units": self.unit,
            "fill": self.fill,
            "by": self.by,
            "batch": self.batch,
            "coords": self.coords,
            "extend": amount_to_data(self.extend),
            "mean": amount_to_data(self.mean),
            "background": self.background,
            "format_version": _VERSION,
        }
        fit.attrs[_ATTRIBUTE] = json.dumps(data)
        return fit

    @classmethod
    def load(cls, result: xr.Dataset, name: Hashable) -> "ProfileRecord | None":
        """None for a result of a release that kept no record."""
        stored = result.variables[coordinate_name(name)].attrs.get(_ATTRIBUTE)
        if stored is None:
            return None

        def read(version: Any, what: Any) -> Any:
            again = "call interpolate_profiles again"
            where = f"The record of the profiles of {name!r}"
            return read_versioned({"format_version": version}, _VERSION, what, where, again)

        version = read(_VERSION, lambda: json.loads(stored)["format_version"])
        return read(version, lambda: cls._from_data(json.loads(stored)))  # type: ignore[no-any-return]

    @classmethod
    def _from_data(cls, data: Any) -> "ProfileRecord":
        return cls(
            levels=tuple(map(float, data["levels"])),
            unit=data["levels_units"],
            fill=data["fill"],
            by=tuple(data["by"]),
            batch=tuple(data["batch"]),
            coords=dict(data["coords"]),
            extend=amount_from_data(data["extend"]),
            mean=amount_from_data(data["mean"]),
            background=bool(data["background"]),
        )
