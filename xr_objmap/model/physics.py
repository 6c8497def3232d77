"""Lengths that the physics suggests."""

from typing import Any

import numpy as np

from ..exceptions import ObjmapError
from ..numerics.geometry import EARTH_RADIUS_KM
from .amount import Amount, Parameter, is_quantity, units_of

OMEGA = 7.292115e-5  #: the Earth's rate of rotation, per second


def rossby_radius(latitude: Any, speed: Parameter) -> Any:
    """The radius of deformation, ``speed / |f|``, limited near the equator to ``sqrt(speed / (2 beta))``.

    Parameters
    ----------
    latitude : number, array or DataArray
        In degrees.
    speed : number, str, quantity or DataArray
        Of the gravity waves. A bare number is in m/s.

    Returns
    -------
    A pint quantity in km, or a DataArray with those units if either argument is one.

    Examples
    --------
    >>> print(f"{rossby_radius(30, '2.5 m/s'):.1f~}")
    34.3 km
    """
    import pint

    degrees = _numbers(latitude, "degree", "latitude")
    c = _numbers(speed, "m/s", "speed")
    if np.any(np.abs(degrees) > 90) or np.any(c <= 0):
        raise ObjmapError(
            "rossby_radius needs a latitude within 90 degrees of the equator and a positive speed."
        )
    f = 2 * OMEGA * np.abs(np.sin(np.radians(degrees)))
    beta = 2 * OMEGA * np.cos(np.radians(degrees)) / (1e3 * EARTH_RADIUS_KM)
    radius = 1e-3 * c / np.maximum(f, np.sqrt(2 * beta * c))
    if hasattr(radius, "dims"):
        return (
            radius.drop_attrs(deep=False)
            .rename("rossby_radius")
            .assign_attrs(units="km", long_name="Rossby radius")
        )
    return pint.get_application_registry().Quantity(radius, "km")  # type: ignore[no-untyped-call]


def _numbers(given: Any, unit: str, name: str) -> Any:
    if hasattr(given, "dims"):
        if is_quantity(given.data):
            return given.copy(data=_numbers(given.data, unit, name))
        return given * Amount(1.0, given.attrs.get("units")).to(unit, name, "rossby_radius")
    if is_quantity(given):
        return given.magnitude * Amount(1.0, units_of(given)).to(unit, name, "rossby_radius")
    return (
        Amount.of(given, name).to(unit, name, "rossby_radius")
        if isinstance(given, str)
        else np.asarray(given, float)
    )
