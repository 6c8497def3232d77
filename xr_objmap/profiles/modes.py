"""`vertical_modes`, and the steps from casts to modes that `interpolate_profiles` shares."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..cf.attributes import (
    Attributes,
    difference_attributes,
    labelled_coordinates,
    quantified,
    title_of,
    value_attributes,
)
from ..cf.axes import Axes, Overrides
from ..cf.variables import Variables
from ..data.grids import grid
from ..data.means import MeanModel
from ..data.options import Options, check_coords
from ..data.results import assemble
from ..data.selection import only_one, plain_names
from ..exceptions import ObjmapError, listed, warn
from ..model.amount import as_names
from ..numerics.arrays import Bools, Floats
from ..numerics.eof import EOFs
from ..solvers.resources import one_blas_thread
from .casts import Casts, read_casts
from .columns import Vertical
from .imputation import Imputation
from .levels import thickness


@dataclass(frozen=True)
class Profiles:
    """The casts that have any of the levels, on the levels that two casts or more have."""

    casts: Casts
    used: Bools  #: of the casts
    reached: Bools  #: of the levels
    weights: Floats
    imputation: Imputation

    @classmethod
    def of(cls, casts: Casts, levels: Floats, fill: str | None, extend: float = 0.0) -> "Profiles":
        if fill not in (None, "mean"):
            raise ObjmapError(f"fill= takes 'mean' or None, not {fill!r}.")
        values = casts.samples.on(levels, extend)
        reached = np.isfinite(values).sum(axis=0) >= 2
        used = np.isfinite(values[:, reached]).sum(axis=1) > 0
        _report(casts, levels, reached, used)
        values = values[np.ix_(used, reached)]
        weights = thickness(levels[reached])
        if fill:
            return cls(casts, used, reached, weights, Imputation.by_mean(values))
        with one_blas_thread():
            imputation = Imputation.by_regression(values, weights, casts.along[used])
        return cls(casts, used, reached, weights, imputation)

    def decomposed(self, asked: Any, centred: bool = True) -> tuple[Floats, EOFs, int]:
        """The mean profile, all the modes about it, and how many of them were asked for."""
        values = self.imputation.profiles
        mean = values.mean(axis=0) * centred
        anomalies = values - mean
        anomalies[:, np.abs(anomalies).max(axis=0) <= 1e-14 * np.abs(mean)] = 0.0
        modes = EOFs.of(anomalies, len(values) - centred, self.weights)
        return mean, modes, modes.count(asked, f"{len(values)} casts on {len(mean)} levels")

    def by_cast(self, values: Floats, *dims: Hashable) -> xr.Variable:
        """(used cast, ...) values on the casts' dimensions."""
        full = np.full((len(self.used), *values.shape[1:]), np.nan)
        full[self.used] = values
        return self.casts.variable(full, *dims)

    def by_level(self, values: Floats) -> Floats:
        """(..., reached level) values on all the levels."""
        full = np.full((*values.shape[:-1], len(self.reached)), np.nan)
        full[..., self.reached] = values
        return full


def _report(casts: Casts, levels: Floats, reached: Bools, used: Bools) -> None:
    name = casts.observed.name
    depth = casts.depth
    present = len(np.unique(casts.samples.cast))
    unit = f" {depth.units}" if depth.units else ""
    if present < 2:
        raise ObjmapError(f"{name!r} has one cast, and vertical modes need two or more. Check the selection.")
    if not reached.any():
        raise ObjmapError(
            f"No two casts of {name!r} reach any of the levels, {levels[0]:g} to {levels[-1]:g}{unit} down. "
            f"Their samples lie from {casts.samples.depth.min():g} to {casts.samples.depth.max():g}{unit}, "
            "and are not extrapolated. Give levels among them."
        )
    if not reached.all():
        warn(
            f"Fewer than two casts of {name!r} reach {np.count_nonzero(~reached)} of the {len(levels)} "
            f"levels ({listed((f'{level:g}{unit}' for level in levels[~reached]), 4)}). Casts are not "
            "extrapolated, so the result is NaN there."
            + (" In interpolate_profiles, extend= carries them up." if not reached[0] else "")
        )
    lost = present - int(used.sum())
    if lost:
        warn(f"Left out {lost} of {present} casts of {name!r}: they span none of the levels.")


def vertical_modes(
    ds: xr.Dataset, var: Any, modes: Any, levels: Any, fill: str | None, by: Any, coords: Overrides | None
) -> xr.Dataset:
    name = only_one(plain_names(ds, var, Options(coords=coords), "vertical_modes"), "vertical_modes")
    axes = Axes(ds, coords, name)
    check_coords(coords, axes)
    casts = read_casts(axes, name, MeanModel.of(0.0), as_names(by, "by="))
    target = None if levels is None else _level_target(casts, levels)
    vertical = Vertical.of(casts, target)
    profiles = Profiles.of(casts, vertical.levels, fill)
    mean, every, count = profiles.decomposed(modes)
    found = every.leading(count)
    attrs = casts.observed.attrs
    title = title_of(name, attrs)
    unit = attrs.get("units")

    def plain(label: str) -> Attributes:
        return {"long_name": label, "units": "1"}

    fields: dict[str, tuple[xr.Variable, Attributes]] = {
        "mean": (vertical.at(profiles.by_level(mean)), value_attributes(name, attrs)),
        "eof": (vertical.at(profiles.by_level(found.vectors), "mode").T, plain(f"vertical mode of {title}")),
        "eigenvalue": (
            xr.Variable("mode", found.variances),
            difference_attributes("variance of the coefficient", unit, 2),
        ),
        "explained": (xr.Variable("mode", every.explained[:count]), plain("fraction of the variance")),
        "coefficient": (
            profiles.by_cast(found.scores, "mode"),
            difference_attributes(f"coefficient of a vertical mode of {title}", unit),
        ),
    }
    variables: Variables = {
        key: quantified(xr.Variable(v.dims, v.data, own), casts.observed.pint_unit)
        for key, (v, own) in fields.items()
    }
    weight = vertical.at(np.nan_to_num(profiles.by_level(profiles.weights)))
    labels = {
        **casts.coords,
        **(vertical.coords if target is None else target.variables),
        "mode": xr.Variable("mode", np.arange(1, count + 1, dtype=np.int32), {"long_name": "mode"}),
        "weight": xr.Variable(weight.dims, weight.data, plain("layer thickness over the mean one")),
    }
    result = assemble([(variables, labelled_coordinates(labels, casts.observed.axes))], ds, "vertical_modes")
    return result.assign_attrs(title=f"Vertical modes of {title}")


def _level_target(casts: Casts, levels: Any) -> Axes:
    """`levels=` as a target with one axis, named and directed like that of the casts."""
    depth = casts.depth
    name = casts.depth.name
    axis = grid(z=levels)["z"].variable
    if axis.ndim != 1 or len(np.unique(axis)) < axis.size:
        raise ObjmapError(f"levels= takes distinct values or (start, stop, step), not {levels!r}.")
    attrs = {"long_name": str(name), "positive": "up" if depth.flipped else "down"}
    attrs |= {"units": unit} if (unit := axis.attrs.get("units", depth.units)) else {}
    return Axes(xr.Dataset(coords={name: (name, axis.values, attrs)}), {"z": name})
