"""A covariance given as a table."""

from typing import Any

import numpy as np

from ..numerics.kernel import Shape
from ..numerics.shapes import Mixture, fit_mixture
from ..problems import ObjmapError, warn
from .amount import Amount, Parameter, in_one_unit, is_quantity, units_of
from .family import Family


class Tabulated(Family):
    """An empirical covariance, as a function of horizontal separation (or of the only axis).

    A table is seldom a valid covariance as it stands, so the nearest non-negative mixture of valid
    ones is used, with a warning if that is not close. Its value at zero lag is the signal's
    variance: leave the noise out of it, or leave zero lag out of the table.

    Parameters
    ----------
    lag, covariance : array, quantity, DataArray or list of strings
        Two columns of the same length, such as those of ``binned_covariance``. Rows with NaN are skipped.
    """

    def __init__(self, lag: Parameter, covariance: Parameter) -> None:
        (lags, lag_units), (values, value_units) = _column(lag, "lag"), _column(covariance, "covariance")
        if lags.ndim != 1 or lags.shape != values.shape:
            raise ObjmapError(
                f"lag and covariance must be 1-D and alike, not {lags.shape} and {values.shape}."
            )
        known = np.isfinite(lags) & np.isfinite(values)
        lags, values = lags[known], values[known]
        if len(np.unique(lags)) < 2 or lags.min() < 0 or values[lags.argmin()] <= 0:
            raise ObjmapError(
                "A tabulated covariance needs two or more lags, none negative, and a positive value at the "
                "first."
            )
        # The table is held as a shape, scaled by a length and a variance like any other family.
        length, size = float(lags.max()), float(values[lags.argmin()])
        table = {"lag": tuple(lags.tolist()), "covariance": tuple(values.tolist())}
        variance = size * _mixture(table, 3).variance
        amounts = {"variance": Amount(variance, value_units), "length": Amount(length, lag_units)}
        self._set(amounts, {**table, "units": (lag_units, value_units)})

    def _shape(self, dimensions: int) -> Shape:
        mixture = _mixture(self._options, dimensions)
        if mixture.misfit > 0.1:
            warn(
                f"The table is not a valid covariance in {dimensions} dimensions. The nearest valid one is "
                f"used, which differs from it by up to {mixture.misfit:.0%} of the variance."
            )
        return mixture

    def _arguments(self) -> dict[str, Any]:
        names = ("lag", "covariance")
        return {
            n: [Amount(v, u) for v in self._options[n]]
            for n, u in zip(names, self._options["units"], strict=True)
        }

    def _public(self, name: str) -> Any:
        return None


def _mixture(table: Any, dimensions: int) -> Mixture:
    return fit_mixture(table["lag"], table["covariance"], dimensions)


def _column(given: Parameter, name: str) -> tuple[Any, str | None]:
    unit = None
    if hasattr(given, "dims") and hasattr(given, "attrs"):
        given, unit = given.data, given.attrs.get("units")
    if is_quantity(given):
        given, unit = given.magnitude, units_of(given)
    if isinstance(given, list | tuple) and any(isinstance(v, str | Amount) or is_quantity(v) for v in given):
        given, unit = in_one_unit(given, name)
    values = np.asarray(given)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), "days"
    return values.astype(float), unit
