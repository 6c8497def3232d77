"""The families of covariance, in which `r` is the separation over the length."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import ObjmapError, warn
from ..kernels.correlations import Shape, exponential, fit_mixture, gaussian, markov, matern, spherical
from .amount import Amount, Parameter, in_one_unit, is_quantity, units_of
from .family import ROUND, Family
from .parameters import NU, LagTable


class Gaussian(Family):
    """The squared exponential, ``variance * exp(-r**2)``: a perfectly smooth field. See `Family`."""

    _smoothness = np.inf

    _correlation = staticmethod(gaussian)


class Markov(Family):
    """Matern covariance of order 3/2, ``variance * (1 + r) * exp(-r)``. See `Family` for the arguments.

    Also called the second-order autoregressive (SOAR) model. Its fields have a slope but no curvature.

    Examples
    --------
    >>> Markov(4.0, {"horizontal": "80 km", "time": None})
    Markov(variance=4.0, length={'horizontal': '80 km', 'time': None})
    """

    _smoothness = 1.5

    _correlation = staticmethod(markov)


class Exponential(Family):
    """Matern covariance of order 1/2, ``variance * exp(-r)``: a rough field. See `Family`."""

    _correlation = staticmethod(exponential)


class Spherical(Family):
    """``variance * (1 - 1.5 r + 0.5 r**3)`` up to ``r = 1``, and zero beyond. See `Family`."""

    _correlation = staticmethod(spherical)

    def _shape(self, dimensions: int) -> Shape:
        if dimensions > 3:
            raise ObjmapError(
                "Spherical is a valid covariance only up to three dimensions, and not with east and north "
                "lengths or a velocity on the sphere (which itself counts as three), nor with coast= or "
                "follow=. Use Exponential, or a "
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
        aspect: Parameter = ROUND,
        scale: Parameter = None,
        follow: Any = None,
    ) -> None:
        super().__init__(
            variance,
            length,
            std=std,
            angle=angle,
            velocity=velocity,
            aspect=aspect,
            scale=scale,
            follow=follow,
        )
        order = None if nu is None else Amount.of(nu, "nu")
        if order is not None and not 0 < order.value <= 20:
            raise ObjmapError(f"nu must be above 0 and at most 20, but is {nu!r}. Beyond that, use Gaussian.")
        self._take(NU, order)

    @property
    def nu(self) -> float | None:
        order = self._parameters.numbers[NU]
        return None if order is None else order.value

    def _shape(self, dimensions: int) -> Shape:
        closed = {0.5: Exponential._correlation, 1.5: Markov._correlation}
        nu = self.nu or 0.0
        return closed.get(nu) or partial(matern, nu=nu)


class Tabulated(Family):
    """An empirical covariance, as a function of horizontal separation (or of the only axis).

    A table is seldom a valid covariance as it stands, so the nearest non-negative mixture of valid
    ones is used, with a warning if that is not close. Its value at zero lag is the signal's
    variance: leave the noise out of it, or leave zero lag out of the table.

    Parameters
    ----------
    lag, covariance : array, quantity, DataArray or list of strings
        Two columns of the same length, such as those of ``binned_covariance``. Rows with NaN are skipped.
    angle, aspect, scale, follow
        As for `Family`.
    """

    def __init__(
        self,
        lag: Parameter,
        covariance: Parameter,
        *,
        angle: Parameter = 0,
        aspect: Parameter = ROUND,
        scale: Parameter = None,
        follow: Any = None,
    ) -> None:
        lags, lag_units = _column(lag, "lag")
        values, value_units = _column(covariance, "covariance")
        if lags.ndim != 1 or lags.shape != values.shape:
            raise ObjmapError(
                f"lag and covariance must be 1-D and alike, not {lags.shape} and {values.shape}."
            )
        known = np.isfinite(lags) & np.isfinite(values)
        lags = lags[known]
        values = values[known]
        if len(np.unique(lags)) < 2 or lags.min() < 0 or values[lags.argmin()] <= 0:
            raise ObjmapError(
                "A tabulated covariance needs two or more lags, none negative, and a positive value at the "
                "first."
            )
        # The table is held as a shape, scaled by a length and a variance like any other family.
        length = float(lags.max())
        size = float(values[lags.argmin()])
        table = LagTable(tuple(lags.tolist()), tuple(values.tolist()), lag_units, value_units)
        variance = size * fit_mixture(table.lag, table.covariance, 3).variance
        super().__init__(
            Amount(variance, value_units),
            Amount(length, lag_units),
            angle=angle,
            aspect=aspect,
            scale=scale,
            follow=follow,
        )
        self._set(table=table)

    def _shape(self, dimensions: int) -> Shape:
        mixture = fit_mixture(self._table.lag, self._table.covariance, dimensions)
        if mixture.misfit > 0.1:
            warn(
                f"The table is not a valid covariance in {dimensions} dimensions. The nearest valid one is "
                f"used, which differs from it by up to {mixture.misfit:.0%} of the variance."
            )
        return mixture

    def _arguments(self) -> dict[str, Any]:
        table = self._table
        others = {k: v for k, v in super()._arguments().items() if k not in ("variance", "length")}
        return {
            "lag": [Amount(value, table.lag_units) for value in table.lag],
            "covariance": [Amount(value, table.covariance_units) for value in table.covariance],
            **others,
        }

    def _public(self, name: str) -> Any:
        return None if name == "length" else super()._public(name)

    @property
    def _table(self) -> LagTable:
        if self._parameters.table is None:
            raise ValueError("a tabulated covariance has no table")
        return self._parameters.table


def _column(given: Parameter, name: str) -> tuple[Any, str | None]:
    unit = None
    if hasattr(given, "dims") and hasattr(given, "attrs"):
        unit = given.attrs.get("units")
        given = given.data
    if is_quantity(given):
        unit = units_of(given)
        given = given.magnitude
    if isinstance(given, list | tuple) and any(isinstance(v, str | Amount) or is_quantity(v) for v in given):
        given, unit = in_one_unit(given, name)
    values = np.asarray(given)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D"), "days"
    return values.astype(float), unit
