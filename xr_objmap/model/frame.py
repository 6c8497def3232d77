"""Tying a covariance to data: its parameters as bare numbers on the mapped axes, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL, Space
from ..numerics.kernel import Correlation, Kernel, Term
from ..numerics.metrics import Metric
from ..numerics.surfaces import Surface
from ..problems import ObjmapError, listed
from . import units
from .amount import Amount
from .covariance import Covariance, Part, parts, transform
from .families import Exponential
from .family import Family
from .noise import Noise, is_white
from .parameters import length_keys, number, smoothness
from .varying import Varying

#: In sea water, for vertical lengths.
_DBAR_PER_METRE = 1.01


@dataclass(frozen=True)
class Frame:
    """The mapped axes and the units in which the solver works.

    Separations are in km on the sphere and in days along dates. Those axes are `strict`: the user never
    saw these units, so a bare length would be a guess.
    """

    space: Space
    axis_units: Mapping[str, str | None]
    strict: frozenset[str]
    variable: str
    units: str | None
    #: Turns a parameter that varies, to a power, into a function of the points.
    surfaces: Callable[[Varying, int], Surface | None] | None = None

    @property
    def order(self) -> int:
        """The highest derivative that is observed or mapped."""
        return 0

    def length_units(self, axis: str) -> str | None:
        return self.axis_units[self.space.horizontal[0] if axis == "horizontal" else axis]

    def spanned(self, key: str) -> tuple[str, ...]:
        """The mapped axes that a key of a length mapping stands for."""
        return self.space.horizontal if key == "horizontal" else tuple(a for a in self.space.axes if a == key)

    def length(self, amount: Amount, axis: str, name: str = "length") -> float:
        """A separation along an axis, in the solver's units."""
        if amount.units is None and self.strict.intersection(self.spanned(axis) or [axis]):
            where, example = ("along dates", "days") if axis == "time" else ("on the sphere", "km")
            raise ObjmapError(
                f"A bare {name} ({amount!r}) is ambiguous {where}. Write '{amount.value:g} {example}'."
            )
        amount = Amount(amount.value, units.as_distance(amount.units))
        if axis == "z" and amount.units and (own := self.length_units(axis)):
            for given, wanted, scale in (("m", "dbar", _DBAR_PER_METRE), ("dbar", "m", 1 / _DBAR_PER_METRE)):
                if (first := units.factor(amount.units, given)) and (second := units.factor(wanted, own)):
                    return amount.value * first * scale * second
        return amount.to(self.length_units(axis), f"The {axis} {name}", "that coordinate")

    def _speed_units(self, axis: str) -> str | None:
        return units.product(self.length_units(axis), self.length_units("time"), power=-1)

    def for_lags(self) -> "Frame":
        """A frame whose points are separations on a plane, and whose covariances are the typical ones."""
        return Frame(
            Space(self.space.axes), self.axis_units, self.strict, self.variable, self.units, lambda *_: None
        )

    def with_noise(self, model: Covariance) -> Covariance:
        """The model as a fit takes it: with white noise, as an instrument's is rarely all."""
        return model if any(map(is_white, parts(model))) else model + Noise()

    def typical(self, term: Covariance, variance: float) -> Floats:
        """The order of a bound term's variances, for data with this one."""
        return np.array([variance])

    def noise(self, bound: Covariance, points: Floats, grows: frozenset[int]) -> tuple[Floats, Floats]:
        """The white noise's variance at some points: what grows with a slice's signal, and what does not.

        `grows` has the parts, beside ratios, that do.
        """
        white = [(i, part) for i, part in enumerate(parts(bound)) if is_white(part)]
        growing, held = (
            sum(number(p, "variance") for i, p in white if (i in grows) == g) for g in (True, False)
        )
        if ratio := sum(number(part, "ratio") for _, part in white):
            growing += ratio * self.kernel(bound).variance
        return np.array(growing), np.array(held)

    def _size_units(self, part: Part, key: str) -> tuple[str | None, str, int]:
        """The units, to a power, of one of a part's variances, and whose they are."""
        return self.units, repr(self.variable), 2

    def bind(self, covariance: Covariance) -> Covariance:
        """The model with bare numbers in the solver's units, and its lengths named by axis."""
        bound = transform(covariance, self._bind_part)
        signal = [term for term in bound.terms if not term.is_noise]
        if not signal:
            raise ObjmapError("The covariance has only noise. Add a signal, such as om.Markov().")
        for original in covariance.terms:
            if sum(bool((v := part._variance()) and v.units) for part in original.factors) > 1:
                raise ObjmapError(
                    f"In {original!r} only one factor may have units. Give the others a variance of 1."
                )
        covered = {
            axis
            for term in signal
            for p in term.factors
            for key in length_keys(p)
            for axis in self.spanned(key)
        }
        if missing := [axis for axis in self.space.axes if axis not in covered]:
            others = tuple(axis for axis in self.space.axes if axis in covered)
            raise ObjmapError(
                f"The covariance has no length along {listed(missing)}, which is mapped. Give one, as in "
                f"length={{'horizontal': ..., '{missing[-1]}': ...}} (None is fitted), or leave the axis "
                f"out with axes={others}, batch= or grid=."
            )
        return bound

    def _bind_part(self, part: Part) -> Part:
        bound: dict[str, float | None] = {}
        for key, amount in self._named_lengths(part).items():
            name, _, axis = key.partition(".")
            unmapped = axis and name != "cross" and not self.spanned(axis)
            if unmapped and part.is_noise:
                raise ObjmapError(
                    f"{part!r} decays along {axis!r}, but only {listed(self.space.axes)} are mapped."
                )
            if unmapped or (name == "velocity" and "time" not in self.space.axes):
                continue
            if amount is None:
                bound[key] = None
            elif name == "std":
                bound["variance"] = (
                    amount.to(*self._size_units(part, "variance")[:1], "std", repr(self.variable)) ** 2
                )
            elif name in ("variance", "cross"):
                unit, owner, power = self._size_units(part, key)
                bound[key] = amount.to(unit, "variance", owner, power)
            elif name == "length":
                bound[key] = self.length(amount, axis)
            elif name == "velocity":
                if amount.units is None and amount.value and self.strict & {axis, "time"}:
                    raise ObjmapError(
                        f"A bare velocity ({amount!r}) is ambiguous. Give units, as in '-5 cm/s'."
                    )
                bound[key] = amount.to(self._speed_units(axis), "velocity", "the coordinates")
            else:
                bound[key] = amount.to("degree" if name == "angle" else "1", name, "the covariance")
        if not {"length.x", "length.y"} & bound.keys() or len(self.space.horizontal) < 2:
            bound.pop("angle", None)
        options = {k: v for k, v in part._options.items() if k != "varying.length"}
        if "length" in part._varying:
            options[f"varying.{next(key for key in bound if key.startswith('length.'))}"] = part._varying[
                "length"
            ]
        options = {k: v for k, v in options.items() if not k.startswith("varying.length") or k[8:] in bound}
        return part._with(
            {key: None if value is None else Amount(value) for key, value in bound.items()}, options
        )

    def _named_lengths(self, part: Part) -> dict[str, Amount | None]:
        """The part's table, with a lone `length` spelled out by axis."""
        amounts = dict(part._amounts)
        if "length" in amounts:
            length, axes = amounts.pop("length"), self.space.axes
            keys = ["horizontal"] * bool(self.space.horizontal) + [a for a in axes if a not in HORIZONTAL]
            if length is not None and not self.space.horizontal and len(axes) > 1:
                raise ObjmapError(
                    f"One length cannot serve {listed(axes)}. Give a mapping, with one for each."
                )
            if part.is_noise and length is not None and units.measures(length.units, "s"):
                keys = ["time"]
            amounts |= {f"length.{key}": length for key in (keys if length is None else keys[:1])}
        if amounts.get("angle", 0) is None and amounts.get("length.horizontal", 0) is None:
            # An angle means nothing with equal lengths, so asking for it asks for two.
            del amounts["length.horizontal"]
            amounts |= {"length.x": None, "length.y": None}
        return amounts

    def label(self, bound: Covariance) -> Covariance:
        """A bound model with its units put back, as a user would write it."""

        def change(part: Part) -> Part:
            factors = next(
                term.factors for term in bound.terms if any(part is factor for factor in term.factors)
            )
            carries_units = part is next((factor for factor in factors if factor.coupled), factors[0])
            amounts: dict[str, Amount | None] = {}
            options = {key: value for key, value in part._options.items() if not key.startswith("varying.")}
            for key, amount in part._amounts.items():
                name, _, axis = key.partition(".")
                unit = None
                if name in ("variance", "cross"):
                    own, _, power = self._size_units(part, key)
                    unit = (
                        units.for_difference(own, power) if carries_units and units.parse(own or "") else None
                    )
                elif axis:
                    unit = self.length_units(axis) if name == "length" else self._speed_units(axis)
                lone = length_keys(part) == [axis] and (axis == "horizontal" or len(self.space.axes) == 1)
                shown = "length" if name == "length" and lone else key
                amounts[shown] = amount and Amount(float(f"{amount.value:.15g}"), unit)
                if amount and (found := _varying(part, key)):
                    options[f"varying.{shown}"] = found[0].rescaled(Amount(amount.value, unit), found[1])
            return part._with(amounts, options)

        return transform(bound, change)

    def kernel(self, bound: Covariance) -> Kernel:
        """The signal of a bound model that has no unknowns."""
        terms = [
            Term(
                prod(number(p, "variance") for p in term.factors), tuple(map(self._correlation, term.factors))
            )
            for term in bound.terms
            if not term.is_noise
        ]
        require_signal(sum(term.variance for term in terms))
        return Kernel(self.space, tuple(term for term in terms if term.variance > 0))

    def _correlation(self, part: Part, like: Part | None = None) -> Correlation:
        """A shared error decays exponentially, unless it is `like` a family."""
        family = next(p for p in (part, like, Exponential()) if isinstance(p, Family))
        axes = self.space.axes
        given = {
            axis: number(part, f"length.{key}") for key in length_keys(part) for axis in self.spanned(key)
        }
        lengths = tuple(given.get(axis, np.inf) for axis in axes)
        velocity = tuple(number(part, f"velocity.{axis}") for axis in axes)
        horizontal = [axis in given for axis in self.space.horizontal]
        if self.space.sphere and any(horizontal) != all(horizontal):
            raise ObjmapError(
                "On the sphere a part needs both an east and a north length, or neither, but "
                f"{type(part).__name__} has one. Give the other, however long."
            )
        if not any(horizontal):
            velocity = ()
        if any(velocity) and "time" not in given and self.space.sphere:
            raise ObjmapError(
                "On the sphere, features that travel need a time length in the same part, however long: "
                "length={'horizontal': ..., 'time': ...}."
            )
        varied = {
            a: self._surface(part, f"length.{key}") for key in length_keys(part) for a in self.spanned(key)
        }
        scales = tuple(varied.get(axis) for axis in axes) if any(varied.values()) else ()
        if scales and any(velocity):
            raise ObjmapError(
                "Features that travel cannot have lengths that vary in space. Give one or the other."
            )
        angle = np.radians(number(part, "angle"))
        metric = Metric(self.space, lengths, angle, velocity, scales, self._surface(part, "variance"))
        dimensions = len(given) + (3 - len(horizontal) if self.space.sphere and any(horizontal) else 0)
        # The construction for lengths that vary needs a correlation that is valid in every dimension.
        return Correlation(
            family._shape(99 if metric.curved or scales else dimensions), metric, smoothness(family)
        )

    def _surface(self, part: Part, key: str) -> Surface | None:
        if (found := _varying(part, key)) is None:
            return None
        if self.surfaces is None:
            raise ObjmapError("A covariance that varies in space cannot be used here. Give single values.")
        return self.surfaces(*found)


def require_signal(variance: float) -> None:
    if not variance > 0:
        raise ObjmapError(
            "The signal's variance is zero, so the system is singular. Give a positive variance."
        )


def _varying(part: Part, key: str) -> tuple[Varying, int] | None:
    """The field, if any, by which a bound parameter varies, and the power to take it to."""
    if key in ("variance", "cross.0.0"):
        return next(
            ((part._varying[k], n) for k, n in (("variance", 1), ("std", 2)) if k in part._varying), None
        )
    return (part._varying[key], 1) if key in part._varying else None
