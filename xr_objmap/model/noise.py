"""Observation error: the nugget, errors given for each observation, and errors that a group shares."""

from collections.abc import Sequence
from numbers import Real
from typing import ClassVar

from ..exceptions import ObjmapError, listed
from .amount import Parameter, as_names, check_name
from .covariance import Component, Covariance, components, length_axes, parameters_of, value_of
from .parameters import RATIO, STD, VARIANCE, NoiseOptions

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
    scale : DataArray
        Multiplies the standard deviation. It has no units, and may vary along any mapped axis.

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
        scale: Parameter = None,
    ) -> None:
        check_name(error, "error=")
        check_name(on, "on=")
        if error is None:
            self._take_size({VARIANCE: variance, STD: std, RATIO: ratio})
        elif not isinstance(error, str):
            raise ObjmapError(f"error= takes the name of a variable, not {error!r}. For one size, use std=.")
        elif any(size is not None for size in (variance, std, ratio)):
            raise ObjmapError("Noise takes a size or error=, not both. Add two Noise terms to have both.")
        if length is not None:
            self._take_by_axis("length", length)
        if self._parameters.fields:
            raise ObjmapError(
                "Noise cannot vary in space as a DataArray. Name a variable with error= instead, or give "
                "one size and scale=."
            )
        if error is not None and scale is not None:
            raise ObjmapError("Noise takes error= or scale=, not both. Multiply the errors themselves.")
        self._take_scale(scale)
        if distribution not in DISTRIBUTIONS:
            raise ObjmapError(f"distribution= must be one of {listed(DISTRIBUTIONS)}, not {distribution!r}.")
        if not isinstance(dof, Real) or not 0 < float(dof) < float("inf"):
            raise ObjmapError(f"dof must be a positive number, but is {dof!r}.")
        options = NoiseOptions(
            error=error or None,
            by=as_names(by, "by="),
            on=on or None,
            distribution=None if distribution == "normal" else distribution,
            dof=float(dof) if distribution == "student" else None,
        )
        self._set(noise=options)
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
        own = self._parameters
        return bool(own.noise.by or own.coupled or own.named("length"))


def is_nugget(part: Component) -> bool:
    """Whether a part is uniform and independent noise."""
    return isinstance(part, Noise) and not part.is_shared and not noise_options(part).error


def is_shared(part: Component) -> bool:
    return isinstance(part, Noise) and part.is_shared


def nugget_of(bound: Covariance, signal: float) -> tuple[float, float]:
    """A bound model's nugget over its `signal` variance, and the part of it given as a variance."""
    nuggets = [part for part in components(bound) if is_nugget(part)]
    variance = sum(value_of(part, VARIANCE) for part in nuggets)
    return sum(value_of(part, RATIO) for part in nuggets) + variance / signal, variance


def error_names(covariance: Covariance, observed: str | None = None) -> list[str]:
    """The variables that hold errors for each observation, of any variable or of one."""
    options = map(noise_options, components(covariance))
    return [own.error for own in options if own.error and (observed is None or own.on in (None, observed))]


def noise_options(part: Component) -> NoiseOptions:
    return parameters_of(part).noise


def label_key(part: Component) -> tuple[str, ...]:
    """What the observations that share an error have in common. With nothing, all of them share it."""
    together = ROW if part.coupled and not length_axes(part) else ()
    return noise_options(part).by or together


#: The label by which the errors of variables that were measured together are coupled.
ROW = ("",)

#: That of observations which differ in nothing that is mapped but depth, as those of one cast do.
POSITION = ("position",)

#: That of observations which one float seems to have made, by their positions and times.
FLOAT = ("inferred_float",)


def label_names(model: Covariance | None) -> list[tuple[str, ...]]:
    """The labels by which a model shares errors."""
    return list(
        dict.fromkeys(label_key(part) for part in (components(model) if model else ()) if is_shared(part))
    )
