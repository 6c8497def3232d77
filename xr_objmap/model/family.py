"""What the families of signal covariance share."""

from collections.abc import Mapping
from typing import Any

from ..exceptions import ObjmapError
from ..kernels.correlations import Shape
from ..numerics.arrays import Floats
from .amount import Amount, Parameter
from .covariance import Component
from .parameters import ANGLE, ASPECT, STD, VARIANCE, Followed


class _Default(int):
    """A default that can be told from the same number when it is given."""


#: An aspect of 1, unless a flow is followed.
ROUND = _Default(1)


class Family(Component):
    """A stationary covariance: a variance times a correlation of the separation in lengths.

    Whatever is left as None is fitted, and the rest is held.

    Parameters
    ----------
    variance, std : number, str or quantity
        The size of the signal. A bare number is in the variable's units (squared, for a variance).
        A DataArray varies in space, and an `om.Cross` couples variables.
    length : number, str, quantity, timedelta or mapping
        One value for the horizontal axes (or the only axis), or a mapping over ``"x"``, ``"y"``,
        ``"horizontal"``, ``"z"`` and ``"time"``. The term is constant along an axis left out.
        A DataArray varies in space.
    angle : float or None
        Turns the x axis counter-clockwise from east, in degrees.
    aspect : float or None
        The length along `angle` over that across it. `length` is then their geometric mean.
    scale : DataArray
        Multiplies the standard deviation. It has no units, and may vary along any mapped axis.
    follow : str, DataArray or Dataset
        A scalar field whose contours the correlation follows: a variable that the data and the target both
        have, or a DataArray on any grid. It is one more axis, ``"contour"``, whose length is in its units
        and is fitted if left out. A Dataset with u and v stretches the correlation along that flow by
        `aspect`, which is then fitted unless it is given.
    velocity : mapping over ``"x"`` and ``"y"``
        The speed at which features travel.
    """

    def __init__(
        self,
        variance: Parameter = None,
        length: Parameter = None,
        *,
        std: Parameter = None,
        angle: Parameter = 0,
        velocity: Mapping[str, Parameter] | None = None,
        aspect: Parameter = ROUND,
        scale: Parameter = None,
        follow: Any = None,
    ) -> None:
        if follow is not None:
            self._set(follow=Followed.of(follow))
        self._take_size({VARIANCE: variance, STD: std})
        self._take_by_axis("length", length)
        if angle is None or Amount.of(angle, "angle").value:
            self._take(ANGLE, angle)
        self._take_aspect(aspect)
        self._take_scale(scale)
        if velocity is not None:
            if not isinstance(velocity, Mapping) or any(getattr(v, "size", 1) > 1 for v in velocity.values()):
                raise ObjmapError(f"velocity= takes a mapping such as {{'x': '-5 cm/s'}}, not {velocity!r}.")
            self._take_by_axis("velocity", velocity)

    def _take_aspect(self, aspect: Parameter) -> None:
        own = self._parameters
        flows = own.follow is not None and own.follow.is_flow
        if flows and aspect is ROUND:
            aspect = None
        ratio = None if aspect is None else Amount.of(aspect, "aspect").to("1", "aspect", "a ratio")
        if flows and (ANGLE in own.numbers or (ratio is not None and ratio < 1)):
            raise ObjmapError(
                "A flow to follow gives the direction of the longer length. Leave angle= out, and give an "
                "aspect= of 1 or more, or none."
            )
        if ratio == 1 and not flows:
            return
        if ratio is not None and ratio <= 0:
            raise ObjmapError(f"aspect is a ratio of two lengths, so it is positive, not {aspect!r}.")
        if {"x", "y"} & {key.axis for key in self._parameters.named("length")}:
            raise ObjmapError(
                "aspect= cannot stand beside lengths for 'x' and 'y', which already give the ratio. Give one "
                "'horizontal' length, or leave aspect= out."
            )
        self._take(ASPECT, ratio)

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        """The correlation at a squared separation, which it may overwrite."""
        raise NotImplementedError

    def _shape(self, dimensions: int) -> Shape:
        """The correlation as a plain function, valid in this many dimensions."""
        return type(self)._correlation

    @property
    def velocity(self) -> Any:
        """The speed of features by axis, or None."""
        return self._public("velocity")

    @property
    def aspect(self) -> float | None:
        """The length along `angle` over that across it, or None if to be fitted."""
        aspect = self._parameters.numbers.get(ASPECT, Amount(1.0))
        return None if aspect is None else aspect.value

    @property
    def follow(self) -> Any:
        """The name or the DataArray that is followed, a Dataset of the flow's u and v, or None."""
        followed = self._parameters.follow
        if followed is None or followed.name is not None:
            return followed and followed.name
        if not followed.is_flow:
            return followed.fields[0]
        return followed.fields[0].to_dataset(name="u").assign(v=followed.fields[1])

    @property
    def angle(self) -> float | None:
        """Degrees counter-clockwise from east, or None if to be fitted."""
        angle = self._parameters.numbers.get(ANGLE, Amount(0.0))
        return None if angle is None else angle.to("degree", "angle", "a direction")
