"""Observation error."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar

from ..exceptions import ObjmapError, listed
from .amount import Parameter, as_names, check_name
from .covariance import Component, Covariance, components, value_of

DISTRIBUTIONS = ("normal", "laplace", "student")


class Noise(Component):
    """Noise in the observations: instrument error, and whatever is too small to map.

    Give one of the first four arguments, or none to have its size fitted.

    Parameters
    ----------
    variance, std : number, str or quantity
        Its size. A bare number is in the variable's units (squared, for a variance). A variance that is an
        `om.Cross` couples the errors of variables that were measured together.
    ratio : float
        Its variance over the variance of the signal.
    error : str
        The name of a variable that holds the standard error of each observation.
    by : name or list of names
        Makes the error common to the observations that share these labels, such as a track's offset.
        ``"position"`` stands for those that differ in nothing but depth, as the levels of a cast do; that
        error decays as the signal's first family does.
    length : number, str, quantity, timedelta or mapping
        The common error decays as ``exp(-separation / length)``. ``{"horizontal": None}`` is fitted.
    on : str
        The one observed variable that has this noise.
    distribution : "normal", "laplace" or "student"
        With heavy tails the map is the most likely one, which outliers hardly move.
    dof : float
        The degrees of freedom of Student's distribution.

    Examples
    --------
    >>> Noise(std="2 cm") + Noise(by="track")
    Noise(std='2 cm') + Noise(by=('track',))
    """

    is_noise: ClassVar[bool] = True

    def __init__(
        self,
        variance: Parameter = None,
        *,
        std: Parameter = None,
        ratio: float | None = None,
        error: str | None = None,
        by: str | Sequence[str] | None = None,
        length: Parameter = None,
        on: str | None = None,
        distribution: str = "normal",
        dof: float = 4,
    ) -> None:
        check_name(error, "error=")
        check_name(on, "on=")
        self._set({})
        if error is None:
            self._take_size(variance=variance, std=std, ratio=ratio)
        elif not isinstance(error, str):
            raise ObjmapError(f"error= takes the name of a variable, not {error!r}. For one size, use std=.")
        elif any(size is not None for size in (variance, std, ratio)):
            raise ObjmapError("Noise takes a size or error=, not both. Add two Noise terms to have both.")
        if length is not None:
            self._take_by_axis("length", length)
        if self._varying:
            raise ObjmapError(
                "Noise cannot vary in space as a DataArray. Name a variable with error= instead."
            )
        if distribution not in DISTRIBUTIONS:
            raise ObjmapError(f"distribution= must be one of {listed(DISTRIBUTIONS)}, not {distribution!r}.")
        if not isinstance(dof, Real) or not 0 < float(dof) < float("inf"):
            raise ObjmapError(f"dof must be a positive number, but is {dof!r}.")
        options: dict[str, Any] = {
            "error": error,
            "by": as_names(by, "by="),
            "on": on,
            "distribution": distribution != "normal" and distribution,
            "dof": distribution == "student" and float(dof),
        }
        self._set(self._amounts, {**self._options, **{key: value for key, value in options.items() if value}})
        if self.is_shared and (error or distribution != "normal"):
            raise ObjmapError(
                "Noise that observations share (by=, length= or om.Cross) is normal and of one size. Put "
                "error= or distribution= in a second Noise term."
            )
        if on and self.coupled:
            raise ObjmapError(
                "Noise takes on= or an om.Cross, not both: the Cross already names its variables."
            )

    @property
    def is_shared(self) -> bool:
        """Whether the errors of different values are correlated."""
        return bool(self._options.keys() & {"by", "cross"}) or any(
            k.startswith("length") for k in self._amounts
        )


def is_nugget(part: Component) -> bool:
    """Whether a part is uniform and independent noise."""
    return isinstance(part, Noise) and not part.is_shared and "error" not in part._options


def is_shared(part: Component) -> bool:
    return isinstance(part, Noise) and part.is_shared


def nugget_of(bound: Covariance, signal: float) -> tuple[float, float]:
    """A bound model's uniform noise over its `signal` variance, and the part given as a variance."""
    variance = sum(value_of(part, "variance") for part in components(bound) if is_nugget(part))
    return sum(
        value_of(part, "ratio") for part in components(bound) if is_nugget(part)
    ) + variance / signal, variance


def error_names(covariance: Covariance, observed: str | None = None) -> list[str]:
    """The variables that hold errors for each observation, of any variable or of one."""
    options = (part._options for part in components(covariance) if "error" in part._options)
    return [own["error"] for own in options if observed is None or own.get("on", observed) == observed]
