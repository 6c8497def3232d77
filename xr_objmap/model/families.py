"""The families of covariance. `r` is the separation over the length."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import ObjmapError, warn
from ..kernels.correlations import Mixture, Shape, fit_mixture, matern
from ..numerics.arrays import Floats
from .amount import Amount, Parameter, in_one_unit, is_quantity, units_of
from .family import Family


class Gaussian(Family):
    """``variance * exp(-r**2)``: a perfectly smooth field. See `Family` for the arguments."""

    _smoothness = np.inf

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        # Capped so that no result is subnormal, which would slow every product that it enters.
        np.negative(r2, out=r2)
        floor = -230.0 if r2.dtype == np.float64 else -30.0
        if r2.size and r2.min() < floor:
            np.maximum(r2, floor, out=r2)
        return np.exp(r2, out=r2)


class Markov(Family):
    """``variance * (1 + r) * exp(-r)``: a field with a slope but no curvature. See `Family`.

    Examples
    --------
    >>> Markov(4.0, {"horizontal": "80 km", "time": None})
    Markov(variance=4.0, length={'horizontal': '80 km', 'time': None})
    """

    _smoothness = 1.5

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        r = np.sqrt(r2, out=r2)
        decay = np.negative(r)
        np.exp(decay, out=decay)
        r += 1.0
        r *= decay
        return r


class Exponential(Family):
    """``variance * exp(-r)``: a rough field. See `Family` for the arguments."""

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        r = np.sqrt(r2, out=r2)
        return np.exp(np.negative(r, out=r), out=r)


class Spherical(Family):
    """``variance * (1 - 1.5 r + 0.5 r**3)`` up to ``r = 1``, and zero beyond. See `Family`."""

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        r = np.sqrt(np.minimum(r2, 1.0, out=r2))
        r2 -= 3.0
        r2 *= r
        r2 *= 0.5
        r2 += 1.0
        return r2

    def _shape(self, dimensions: int) -> Shape:
        if dimensions > 3:
            raise ObjmapError(
                "Spherical is a valid covariance only up to three dimensions, and not with east and north "
                "lengths or a velocity on the sphere (which itself counts as three). Use Exponential, or a "
                "product such as om.Spherical(...) * om.Exponential(1.0, {'time': ...})."
            )
        return super()._shape(dimensions)


class Matern(Family):
    """``variance * 2**(1 - nu) / Gamma(nu) * r**nu * K_nu(r)``. See `Family` for the other arguments.

    `nu` sets the smoothness, and is fitted if None: 0.5 is `Exponential` and 1.5 is `Markov`.
    """

    def __init__(
        self,
        variance: Parameter = None,
        length: Parameter = None,
        *,
        nu: float | None = None,
        std: Parameter = None,
        angle: Parameter = 0,
        velocity: Mapping[str, Parameter] | None = None,
    ) -> None:
        super().__init__(variance, length, std=std, angle=angle, velocity=velocity)
        order = None if nu is None else Amount.of(nu, "nu")
        if order is not None and not 0 < order.value <= 20:
            raise ObjmapError(f"nu must be above 0 and at most 20, but is {nu!r}. Beyond that, use Gaussian.")
        self._set({**self._amounts, "nu": order})

    @property
    def nu(self) -> float | None:
        order = self._amounts["nu"]
        return None if order is None else order.value

    def _shape(self, dimensions: int) -> Shape:
        closed = {0.5: Exponential._correlation, 1.5: Markov._correlation}
        return closed.get(nu := self.nu or 0.0) or partial(matern, nu=nu)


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
