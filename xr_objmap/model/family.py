"""What the families of signal covariance share."""

from collections.abc import Mapping
from typing import Any

from ..numerics.arrays import Floats
from ..numerics.kernel import Shape
from ..problems import ObjmapError, listed
from .amount import Amount, Parameter
from .covariance import Part, size_of

_AXES = {"length": ("horizontal", "x", "y", "z", "time"), "velocity": ("x", "y")}


class Family(Part):
    """A stationary covariance: a variance times a correlation of the separation in lengths.

    Whatever is left as None is fitted, and the rest is held.

    Parameters
    ----------
    variance, std : number, str or quantity
        The size of the signal. A bare number is in the variable's units (squared, for a variance).
    length : number, str, quantity, timedelta or mapping
        One value for the horizontal axes (or the only axis), or a mapping over ``"x"``, ``"y"``,
        ``"horizontal"``, ``"z"`` and ``"time"``. The term is constant along an axis left out.
    angle : float or None
        Turns the x axis counter-clockwise from east, in degrees.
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
    ) -> None:
        amounts = size_of(type(self).__name__, variance=variance, std=std) | _by_axis("length", length)
        if angle is None or Amount.of(angle, "angle").value:
            amounts["angle"] = None if angle is None else Amount.of(angle, "angle")
        if velocity is not None:
            if not isinstance(velocity, Mapping):
                raise ObjmapError(f"velocity= takes a mapping such as {{'x': '-5 cm/s'}}, not {velocity!r}.")
            amounts |= _by_axis("velocity", velocity)
        if "length.horizontal" in amounts and amounts.keys() & {"length.x", "length.y"}:
            raise ObjmapError("Give a 'horizontal' length, or lengths for 'x' and 'y', but not both.")
        self._set(amounts)

    @staticmethod
    def _correlation(r2: Floats) -> Floats:
        """The correlation at a squared separation, which it may overwrite."""
        raise NotImplementedError

    def _shape(self, dimensions: int) -> Shape:
        """The correlation as a plain function, valid in this many dimensions."""
        return type(self)._correlation

    @property
    def length(self) -> Any:
        """The length, or a dict of them by axis: pint quantities, bare numbers, or None if to be fitted."""
        return self._public("length")

    @property
    def velocity(self) -> Any:
        """The speed of features by axis, or None."""
        return self._public("velocity")

    @property
    def angle(self) -> float | None:
        """Degrees counter-clockwise from east, or None if to be fitted."""
        angle = self._amounts.get("angle", Amount(0.0))
        return None if angle is None else angle.to("degree", "angle", "a direction")

    def _public(self, name: str) -> Any:
        value = self._arguments().get(name)
        if isinstance(value, dict):
            return {axis: amount and amount.public() for axis, amount in value.items()}
        return value and value.public()


def _by_axis(name: str, given: Parameter) -> dict[str, Amount | None]:
    if isinstance(given, Mapping):
        if not given or (set(given) - set(_AXES[name])):
            raise ObjmapError(
                f"The keys of {name}= must be among {listed(_AXES[name])}, not {listed(given)}."
            )
        entries = {f"{name}.{axis}": given[axis] for axis in _AXES[name] if axis in given}
    else:
        entries = {name: given}
    amounts = {key: None if value is None else Amount.of(value, name) for key, value in entries.items()}
    for amount in amounts.values():
        if name == "length" and amount is not None and amount.value <= 0:
            raise ObjmapError(f"A length must be positive, but is {amount!r}.")
    return amounts
