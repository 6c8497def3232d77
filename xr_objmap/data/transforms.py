"""Transforms that make a skewed or two-peaked variable normal enough to map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..cf.axes import Axes
from ..cf.variables import dequantified, require, units_in
from ..exceptions import ObjmapError
from ..model.amount import Amount
from ..numerics.arrays import Floats, spaced
from .lazy import require_full_arrays
from .means import MeanModel, background_in_units
from .observations import ObservedVariable, standard_errors

_KNOTS = 400


@dataclass(frozen=True, eq=False)
class Transform:
    """The logarithm or, if there are `values`, the line through them and their normal `scores`."""

    values: Floats | None = None
    scores: Floats | None = None

    @classmethod
    def of(cls, kind: str, raw: ObservedVariable) -> "Transform":
        """For observations that were read about a mean of zero."""
        table = raw.table
        if kind == "log":
            bad = int((table.values[raw.rows] <= 0).sum())
            if bad:
                raise ObjmapError(
                    f"transform='log' needs positive values, but {bad} of {raw.name!r} are zero or "
                    "negative. Mask them, add a constant, or use transform='normal_score'."
                )
            return cls()
        step = raw.count // 200_000 + 1
        sample = np.concatenate([np.sort(series.values.ravel())[::step] for series in table.series()])
        values, counts = np.unique(sample, return_counts=True)
        if len(values) < 2:
            raise ObjmapError(f"Normal scores need values that differ, but {raw.name!r} is constant.")
        scores = special.ndtri((np.cumsum(counts) - counts / 2) / len(sample))
        knots = np.unique(
            np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)).clip(max=len(values) - 1)
        )
        knots = spaced(np.arange(len(values)), _KNOTS) if len(values) <= _KNOTS else knots
        return cls(values[knots], scores[knots])

    def forward(self, values: Any) -> Any:
        return self._elementwise(self._forward, values)

    def back(self, scores: Any) -> Any:
        """Normal scores beyond those of the data give the data's extremes."""
        return self._elementwise(self._back, scores)

    def error(self, values: Any, std: Any) -> Any:
        """The standard error of transformed values, from that of the values."""
        if self.values is None:
            return std / values
        return (self.forward(values + std) - self.forward(values - std)) / 2

    def error_back(self, scores: Floats, std: Floats) -> Any:
        """The reverse of `error`, for transformed values."""
        if self.values is None:
            return std * self.back(scores)
        return (self.back(scores + std) - self.back(scores - std)) / 2

    def _forward(self, values: Floats) -> Floats:
        if self.values is None or self.scores is None:
            return np.log(np.where(values > 0, values, np.nan))
        return np.interp(values, self.values, self.scores)

    def _back(self, scores: Floats) -> Floats:
        return (
            np.exp(scores)
            if self.values is None or self.scores is None
            else np.interp(scores, self.scores, self.values)
        )

    def _elementwise(self, function: Any, values: Any) -> Any:
        if getattr(values, "chunks", None):
            require_full_arrays("A map with transform=")
        return xr.apply_ufunc(function, values, dask="parallelized", output_dtypes=[float], keep_attrs=False)

    def apply(self, raw: ObservedVariable, errors: Sequence[str]) -> Axes:
        """The axes that `raw` was read from, with the variable and its errors transformed."""
        variables = raw.axes.variables
        used = raw.table.group_of_rows >= 0
        values = raw.layout.unfold(np.where(used[:, None], raw.table.values, np.nan))
        values = values.transpose(*variables[raw.name].dims)
        transformed = {raw.name: self.forward(values)}
        for key in errors:
            std = standard_errors(raw.axes, key, raw.name, raw.frame.units)
            transformed[require(variables, key, "")] = self.error(values, std)
        return raw.axes.with_variables(transformed)

    def mean(self, mean: MeanModel, raw: ObservedVariable) -> MeanModel:
        """A known mean with units is one of the variable itself. A bare one is already transformed."""
        given = mean.given
        unit = raw.frame.units
        if isinstance(given, Amount) and given.units:
            return replace(
                mean, given=Amount(float(self._forward(np.array(mean.offset(unit, str(raw.name), 0.0)))))
            )
        if isinstance(given, xr.DataArray) and units_in(given.name, dequantified(given.variable)[0]):
            field = background_in_units(given, unit, report=True)
            return replace(mean, given=field.copy(data=self._forward(field.values)))
        return mean
