"""Tying a covariance to data: its parameters as bare numbers on the mapped axes, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from ..numerics.geometry import HORIZONTAL, Space
from ..numerics.kernel import Correlation, Kernel, Term
from ..numerics.metrics import Metric
from ..problems import ObjmapError, listed
from . import units
from .amount import Amount
from .covariance import Covariance, Part, parts, transform
from .family import Family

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
        if axis == "z" and amount.units and (own := self.length_units(axis)):
            for given, wanted, scale in (("m", "dbar", _DBAR_PER_METRE), ("dbar", "m", 1 / _DBAR_PER_METRE)):
                if (first := units.factor(amount.units, given)) and (second := units.factor(wanted, own)):
                    return amount.value * first * scale * second
        return amount.to(self.length_units(axis), f"The {axis} {name}", "that coordinate")

    def _speed_units(self, axis: str) -> str | None:
        length, time = self.length_units(axis), self.length_units("time")
        if length is None or time is None or units.parse(length) is None or units.parse(time) is None:
            return None
        return units.spell(units.parse(length) / units.parse(time))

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
        covered = {axis for part in parts(bound) for key in length_keys(part) for axis in self.spanned(key)}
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
            if (axis and not self.spanned(axis)) or (name == "velocity" and "time" not in self.space.axes):
                continue
            if amount is None:
                bound[key] = None
            elif name == "std":
                bound["variance"] = amount.to(self.units, "std", repr(self.variable)) ** 2
            elif name == "variance":
                bound[key] = amount.to(self.units, "variance", repr(self.variable), power=2)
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
        return part._with({key: None if value is None else Amount(value) for key, value in bound.items()})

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
            amounts |= {f"length.{key}": length for key in (keys if length is None else keys[:1])}
        if amounts.get("angle", 0) is None and amounts.get("length.horizontal", 0) is None:
            # An angle means nothing with equal lengths, so asking for it asks for two.
            del amounts["length.horizontal"]
            amounts |= {"length.x": None, "length.y": None}
        return amounts

    def label(self, bound: Covariance) -> Covariance:
        """A bound model with its units put back, as a user would write it."""
        known = units.parse(self.units or "") is not None

        def change(part: Part) -> Part:
            carries_units = any(part is term.factors[0] for term in bound.terms)
            amounts: dict[str, Amount | None] = {}
            for key, amount in part._amounts.items():
                name, _, axis = key.partition(".")
                unit = None
                if name == "variance" and known and carries_units:
                    unit = units.for_difference(self.units, 2)
                elif axis:
                    unit = self.length_units(axis) if name == "length" else self._speed_units(axis)
                lone = length_keys(part) == [axis] and (axis == "horizontal" or len(self.space.axes) == 1)
                amounts["length" if name == "length" and lone else key] = amount and Amount(
                    amount.value, unit
                )
            return part._with(amounts)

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
        if not sum(term.variance for term in terms) > 0:
            raise ObjmapError(
                "The signal's variance is zero, so the system is singular. Give a positive variance."
            )
        return Kernel(self.space, tuple(term for term in terms if term.variance > 0))

    def _correlation(self, part: Part) -> Correlation:
        assert isinstance(part, Family)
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
        metric = Metric(self.space, lengths, np.radians(number(part, "angle")), velocity)
        dimensions = len(given) + (3 - len(horizontal) if self.space.sphere and any(horizontal) else 0)
        # The construction for east and north lengths needs a correlation that is valid in every dimension.
        return Correlation(part._shape(99 if metric.curved else dimensions), metric)


def length_keys(part: Part) -> list[str]:
    return [key.partition(".")[2] for key in part._amounts if key.startswith("length.")]


def number(part: Part, key: str) -> float:
    """A parameter of a bound part, or zero if it has none."""
    amount = part._amounts.get(key)
    return 0.0 if amount is None else amount.value


def axes_with_length(covariance: Covariance) -> dict[str, bool]:
    """The axes that a model's lengths name, each with whether one is given rather than left to be fitted."""
    named = [(key, part._amounts[f"length.{key}"]) for part in parts(covariance) for key in length_keys(part)]
    return {axis: any(amount for key, amount in named if key == axis) for axis, _ in named}


def white_noise(bound: Covariance, signal: float) -> tuple[float, float]:
    """A bound model's uniform noise over its `signal` variance, and the part given as a variance."""
    variance = sum(number(part, "variance") for part in parts(bound) if part.is_noise)
    return sum(number(part, "ratio") for part in parts(bound)) + variance / signal, variance


def error_names(covariance: Covariance) -> list[str]:
    """The variables that hold errors for each observation."""
    return [part._options["error"] for part in parts(covariance) if "error" in part._options]
