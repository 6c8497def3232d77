"""Observation error."""

from typing import ClassVar

from ..problems import ObjmapError
from .amount import Parameter
from .covariance import Part, size_of


class Noise(Part):
    """White noise in the observations: instrument error, and whatever is too small to map.

    Give one of the four arguments, or none to have the noise fitted.

    Parameters
    ----------
    variance, std : number, str or quantity
        Its size. A bare number is in the variable's units (squared, for a variance).
    ratio : float
        Its variance over the variance of the signal.
    error : str
        The name of a variable that holds the standard error of each observation.

    Examples
    --------
    >>> Noise(std="2 cm")
    Noise(std='2 cm')
    """

    is_noise: ClassVar[bool] = True

    def __init__(
        self,
        variance: Parameter = None,
        *,
        std: Parameter = None,
        ratio: float | None = None,
        error: str | None = None,
    ) -> None:
        amounts = size_of("Noise", variance=variance, std=std, ratio=ratio)
        if error is None:
            self._set(amounts)
        elif not isinstance(error, str):
            raise ObjmapError(f"error= takes the name of a variable, not {error!r}. For one size, use std=.")
        elif any(amounts.values()):
            raise ObjmapError("Noise takes a size or error=, not both. Add two Noise terms to have both.")
        else:
            self._set({}, {"error": error})
