"""Linear operators, for what is mapped and for what is observed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..exceptions import ObjmapError, listed
from ..kernels.functionals import LinearFunctional
from ..numerics.geometry import AXES
from . import units
from .amount import Amount, Parameter
from .frame import Frame


@dataclass(frozen=True)
class Measure:
    """An operator tied to data, with the units of its result."""

    functional: LinearFunctional
    units: str | None
    difference: bool = True  #: whether it is blind to a constant, so that Celsius becomes kelvin

    def times(self, factor: float, unit: str | None = None) -> "Measure":
        if unit is None and factor == 1:
            return self
        own = units.parse(self.units or "")
        other = units.parse(unit or "1")
        if own is None or other is None:
            return Measure(
                self.functional.times(factor), self.units and " ".join(filter(None, (self.units, unit)))
            )
        text = units.spell(units.of_difference(own) * other) if unit else units.for_difference(self.units)
        return Measure(self.functional.times(factor), text)


@dataclass(frozen=True)
class Operand:
    """What operators act on."""

    frame: Frame
    field: Measure
    upwards: bool = False  #: whether z is counted upwards
    flow: tuple[LinearFunctional, LinearFunctional] | None = None  #: east and north, in m s-1

    def derivative(self, of: Measure, axis: str) -> Measure:
        """Per metre or per second, if the axis has units of length or time."""
        self.require(axis)
        own = self.frame.length_units(axis)
        unit = next((u for u in ("m", "s") if own and units.factor(u, own)), own)
        scale = (units.factor(unit, own) or 1.0) if unit and own else 1.0
        slope = Measure(of.functional.derivative(self.frame.space, axis), of.units)
        sign = -1.0 if axis == "z" and self.upwards else 1.0
        return slope.times(sign * scale, f"{unit}-1" if unit else "1")

    def require(self, axis: str) -> None:
        if axis not in self.frame.space.axes:
            raise ObjmapError(
                f"An operator acts along {axis!r}, but only {listed(self.frame.space.axes)} are mapped. "
                "Give the observations and the target that axis."
            )


class Operator:
    """A linear operator on a field. Operators combine with ``+``, ``-`` and a factor."""

    __array_ufunc__ = None

    def _measure(self, subject: Operand) -> Measure:
        raise NotImplementedError

    def _arguments(self) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        """What the constructor would be called with."""
        return tuple(getattr(self, field.name) for field in fields(self)), {}  # type: ignore[arg-type]

    @property
    def _terms(self) -> tuple[tuple[Amount, "Operator"], ...]:
        return ((Amount(1.0), self),)

    def __add__(self, other: "Operator") -> "Operator":
        return Combination(self._terms + other._terms) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: Parameter) -> "Operator":
        if isinstance(factor, Operator):
            raise ObjmapError(
                "Operators cannot be multiplied. For a second derivative, write om.Derivative('x', 'y')."
            )
        by = Amount.of(factor, "An operator's factor")
        return Combination(
            tuple(
                (Amount(a.value * by.value, " ".join(filter(None, (a.units, by.units))) or None), o)
                for a, o in self._terms
            )
        )

    def __truediv__(self, divisor: float) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    __rmul__ = __mul__

    def __repr__(self) -> str:
        plain, named = self._arguments()
        shown = [*map(repr, plain), *(f"{key}={value!r}" for key, value in named.items())]
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, init=False, repr=False)
class Derivative(Operator):
    """A first or second derivative along ``"x"``, ``"y"``, ``"z"`` or ``"time"``, per metre or per second.

    On the sphere x is the distance to the east and y that to the north.

    Examples
    --------
    >>> Derivative("x", "x") + Derivative("y", "y")
    Derivative('x', 'x') + Derivative('y', 'y')
    """

    axes: tuple[str, ...]

    def __init__(self, *axes: str) -> None:
        if not 1 <= len(axes) <= 2 or set(axes) - set(AXES):
            raise ObjmapError(f"om.Derivative takes one or two of {listed(AXES)}, not {listed(axes)}.")
        self.__dict__.update(axes=tuple(sorted(axes, key=AXES.index)))

    def _arguments(self) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        return self.axes, {}

    def _measure(self, subject: Operand) -> Measure:
        measure = subject.field
        for axis in reversed(self.axes):
            measure = subject.derivative(measure, axis)
        return measure


@dataclass(frozen=True, init=False, repr=False)
class Average(Operator):
    """The mean over a box round each point, with these full widths: ``Average(x="50 km", y="50 km")``.

    ``horizontal=`` gives both at once.
    """

    widths: tuple[tuple[str, Amount], ...]

    def __init__(self, **widths: Parameter) -> None:
        if (
            not widths
            or set(widths) - {*AXES, "horizontal"}
            or ("horizontal" in widths and widths.keys() & {"x", "y"})
        ):
            raise ObjmapError(
                f"om.Average takes widths along {listed(AXES)}, or 'horizontal', not {listed(widths)}."
            )
        amounts = {axis: Amount.of(width, "width") for axis, width in sorted(widths.items())}
        if min(amount.value for amount in amounts.values()) <= 0:
            raise ObjmapError(f"The widths of om.Average must be positive, but are {amounts}.")
        self.__dict__.update(widths=tuple(amounts.items()))

    def _arguments(self) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        return (), dict(self.widths)

    def _measure(self, subject: Operand) -> Measure:
        frame = subject.frame
        functional = subject.field.functional
        spans = [(a, width) for key, width in self.widths for a in (frame.spanned(key) or (key,))]
        for axis, width in spans:
            subject.require(axis)
            functional = functional.averaged(
                frame.space, axis, frame.length(width, axis, "width"), (48, 10, 5, 4)[len(spans) - 1]
            )
        return Measure(functional, subject.field.units, subject.field.difference)


@dataclass(frozen=True, init=False, repr=False)
class Integral(Operator):
    """The integral between two limits along some axes, for ``derive=``. Its result lacks those axes.

    Bare limits are in the target's units, and limits in time are dates. Thickness is positive whichever
    limit comes first, and is in metres or seconds where the axis has such units. Masked cells add nothing.

    Examples
    --------
    Heat content, from a temperature on depths:

    >>> Integral(z=(0, 700)) * "4.1e6 J m-3 K-1"
    '4100000 J m-3 K-1' * Integral(z=(0, 700))
    """

    spans: tuple[tuple[str, tuple[Parameter, Parameter]], ...]

    def __init__(self, **limits: tuple[Parameter, Parameter]) -> None:
        if not limits or set(limits) - set(AXES):
            raise ObjmapError(f"om.Integral takes limits along {listed(AXES)}, not {listed(limits)}.")
        for axis, pair in limits.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ObjmapError(f"om.Integral takes two limits, as in {axis}=(0, 700), not {pair!r}.")
            for limit in pair if axis != "time" else ():
                Amount.of(limit, axis)
        self.__dict__.update(spans=tuple((axis, tuple(limits[axis])) for axis in AXES if axis in limits))

    @property
    def limits(self) -> dict[str, tuple[Parameter, Parameter]]:
        return dict(self.spans)

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(self.limits)

    def _arguments(self) -> tuple[tuple[Any, ...], Mapping[str, Any]]:
        return (), self.limits

    def _measure(self, subject: Operand) -> Measure:
        raise ObjmapError(
            f"{self!r} has no value at a point, so it serves only in derive=. To observe the mean of a "
            "layer, use om.Average."
        )


def integrals_in(operator: Operator) -> list[tuple[Amount, Integral]]:
    """The terms of an operator with their factors if they are integrals, and else none."""
    terms = [(factor, term) for factor, term in operator._terms if isinstance(term, Integral)]
    if terms and (len(terms) < len(operator._terms) or len({term.axes for _, term in terms}) > 1):
        raise ObjmapError(
            f"The terms of {operator!r} have different dimensions: an integral adds only to others along the "
            "same axes. Derive them under separate names."
        )
    return terms


def split_integrals(operators: Mapping[str, Operator]) -> tuple[dict[str, Operator], dict[str, Operator]]:
    """The operators that have a value at each point, and the integrals."""
    integrals = {name: operator for name, operator in operators.items() if integrals_in(operator)}
    return {name: operator for name, operator in operators.items() if name not in integrals}, integrals


@dataclass(frozen=True, repr=False)
class Vorticity(Operator):
    """The relative vorticity of `Currents`, ``dv/dx - du/dy``, in s-1."""

    def _measure(self, subject: Operand) -> Measure:
        u, v = _flow(self, subject)
        return _spread(subject, v, u.times(-1.0))


@dataclass(frozen=True, repr=False)
class Divergence(Operator):
    """The divergence of `Currents`, ``du/dx + dv/dy``, in s-1."""

    def _measure(self, subject: Operand) -> Measure:
        return _spread(subject, *_flow(self, subject))


def _flow(operator: Operator, subject: Operand) -> tuple[LinearFunctional, LinearFunctional]:
    if subject.flow is None:
        raise ObjmapError(
            f"{operator!r} derives from a flow. Map om.Currents(...) instead of a variable's name."
        )
    return subject.flow


def _spread(subject: Operand, east: LinearFunctional, north: LinearFunctional) -> Measure:
    """The divergence of a horizontal vector. On the sphere it counts the convergence of the meridians."""
    power = int(subject.frame.space.sphere)
    along = subject.derivative(Measure(east, None), "x").functional
    across = subject.derivative(Measure(north.times(cosine=power), None), "y").functional
    return Measure(along + across.times(cosine=-power), "s-1")


@dataclass(frozen=True, repr=False)
class Combination(Operator):
    terms: tuple[tuple[Amount, Operator], ...]

    @property
    def _terms(self) -> tuple[tuple[Amount, Operator], ...]:
        return self.terms

    def _measure(self, subject: Operand) -> Measure:
        measures = [
            operator._measure(subject).times(factor.value, factor.units) for factor, operator in self.terms
        ]
        # A term in the field's own units sets those of the sum, wherever it stands.
        functional = LinearFunctional()
        unit = min(measures, key=lambda measure: measure.units != subject.field.units).units
        for measure in measures:
            scale = units.factor(measure.units, unit) if measure.units and unit else 1.0
            if scale is None:
                raise ObjmapError(
                    f"The terms of {self!r} are in {unit!r} and {measure.units!r}, which cannot be added. "
                    "Give a factor with units, as in om.Derivative('x') * '0.1 m/s'."
                )
            functional += measure.functional.times(scale)
        on_scale = (
            abs(functional.gain(0) - 1) < 1e-9 and units.factor(unit or "1", subject.field.units or "1") == 1
        )
        return (
            Measure(functional, subject.field.units, False)
            if on_scale
            else Measure(functional, units.for_difference(unit))
        )

    def __repr__(self) -> str:
        return " + ".join(
            repr(o) if factor == Amount(1.0) else f"{factor!r} * {o!r}" for factor, o in self.terms
        )
