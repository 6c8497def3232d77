"""The families of covariance. `r` is the separation over the length."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.kernel import Shape
from ..numerics.shapes import matern
from ..problems import ObjmapError
from .amount import Amount, Parameter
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
