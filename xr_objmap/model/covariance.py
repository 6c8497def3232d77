"""Covariances as values that combine with ``+`` and ``*``."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from html import escape
from itertools import combinations_with_replacement
from math import prod
from typing import Any, ClassVar, Literal

from ..exceptions import ObjmapError, listed
from . import units
from .amount import Amount, Parameter
from .parameters import (
    ANGLE,
    ASPECT,
    CONTOUR,
    NU,
    RATIO,
    SCALE,
    STD,
    VARIANCE,
    Cross,
    Key,
    Numbers,
    Parameters,
    Varying,
)

_AXES = {"length": ("horizontal", "x", "y", "z", "time", "contour"), "velocity": ("x", "y")}


class Covariance:
    """A model of signal and noise. Build one from the families, `Noise`, ``+`` and ``*``."""

    is_noise: ClassVar[bool] = False

    @property
    def terms(self) -> tuple["Covariance", ...]:
        """The parts that are added together."""
        return (self,)

    @property
    def factors(self) -> tuple["Component", ...]:
        """The parts of one term that are multiplied together."""
        raise ObjmapError("A sum has terms, not factors. Look at `terms`.")

    @property
    def variance(self) -> Any:
        """The variance of one term: a pint quantity, a bare number, or None if it is to be fitted."""
        amount = self._variance()
        return None if amount is None else amount.public()

    @property
    def signal_variance(self) -> float:
        """The variance of the signal. For a fitted model it is in the variable's units squared."""
        return self._total(noise=False)

    @property
    def noise_variance(self) -> float:
        """The variance of the noise, apart from errors given for each observation."""
        return self._total(noise=True)

    def __add__(self, other: "Covariance") -> "Covariance":
        return Sum(self.terms + other.terms) if isinstance(other, Covariance) else NotImplemented

    def __radd__(self, other: int) -> "Covariance":
        """For the built-in ``sum``, which starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return NotImplemented
        if any(term.is_noise for term in self.terms + other.terms):
            raise ObjmapError(
                "Noise cannot be multiplied. Multiply the signal's parts, then add om.Noise(...)."
            )
        return sum_of([product_of(a.factors + b.factors) for a in self.terms for b in other.terms])

    def _repr_html_(self) -> str:
        """A table for notebooks, with a row for each part."""
        rows: list[str] = []
        for term in self.terms:
            for i, part in enumerate(term.factors):
                name, _, arguments = repr(part).removesuffix(")").partition("(")
                cells = (
                    "\N{MULTIPLICATION SIGN}" if i else "+" if rows else "",
                    name,
                    arguments.replace("'", "") or "to be fitted",
                )
                rows.append("".join(f"<td style='text-align: left'>{escape(cell)}</td>" for cell in cells))
        return (
            "<table><caption>Covariance</caption>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
        )

    def _variance(self) -> Amount | None:
        raise ObjmapError("A sum has no single variance. Use signal_variance, noise_variance or `terms`.")

    def _total(self, noise: bool) -> float:
        # A model of several variables answers for the first.
        first = next((_about(term) for term in self.terms if term.is_noise == noise), None)
        terms = [term for term in self.terms if _about(term) == first]
        amounts = [term._variance() for term in terms]
        unit = next((amount.units for amount in amounts if amount and amount.units), None)
        result = 0.0
        for term, amount in zip(terms, amounts, strict=True):
            first_factor = term.factors[0]._parameters
            if term.is_noise != noise or first_factor.noise.error:
                continue
            ratio = first_factor.numbers.get(RATIO)
            if ratio:
                result += ratio.value * self.signal_variance
            elif amount is None:
                raise ObjmapError(f"The variance of {term!r} is not known yet. Call fit_covariance first.")
            else:
                result += amount.to(unit, "A variance", "the model's first variance")
        return result


@dataclass(frozen=True, repr=False)
class Sum(Covariance):
    parts: tuple[Covariance, ...]

    @property
    def terms(self) -> tuple[Covariance, ...]:
        return self.parts

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@dataclass(frozen=True, repr=False)
class Product(Covariance):
    parts: tuple["Component", ...]

    @property
    def factors(self) -> tuple["Component", ...]:
        return self.parts

    @property
    def length(self) -> dict[str, Any]:
        """The factors' lengths by axis. See `factors` for an axis along which more than one has a length."""
        lengths = (part.length for part in reversed(self.parts))
        return {
            k: v
            for one in lengths
            for k, v in (one if isinstance(one, dict) else {"horizontal": one}).items()
        }

    def _variance(self) -> Amount | None:
        amounts = [amount for part in self.parts if (amount := part._variance()) is not None]
        if len(amounts) < len(self.parts):
            return None
        return Amount(prod(a.value for a in amounts), next((a.units for a in amounts if a.units), None))

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


class Component(Covariance):
    """One family, or one source of noise. A new one needs no code of its own to be fitted or stored."""

    #: The subclasses by name, for reading a user's own family back.
    kinds: ClassVar[dict[str, type["Component"]]] = {}
    _parameters: Parameters = Parameters()

    def __init_subclass__(cls) -> None:
        Component.kinds[cls.__name__] = cls

    def _set(self, **changes: Any) -> None:
        """Change some of the `Parameters`, while the component is being made."""
        self.__dict__["_parameters"] = replace(self._parameters, **changes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A covariance cannot be changed. Make a new one with another {name}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash((type(self), frozenset(self._parameters.numbers.items())))

    @property
    def factors(self) -> tuple["Component", ...]:
        return (self,)

    @property
    def variance(self) -> Any:
        """A pint quantity, a bare number, a DataArray, a `Cross`, or None if it is to be fitted."""
        varying = self._parameters.fields
        if STD in varying:
            return varying[STD].field ** 2
        if self.coupled or VARIANCE in varying:
            return self._public("variance")
        return super().variance

    @property
    def length(self) -> Any:
        """The length, or a dict of them by axis: quantities, numbers, DataArrays, or None if unknown."""
        return self._public("length")

    @property
    def scale(self) -> Any:
        """The DataArray that multiplies the standard deviation, or None."""
        return self._public("scale")

    @property
    def coupled(self) -> tuple[str, ...]:
        """The variables of its `Cross`, if it has one."""
        return self._parameters.coupled

    def _public(self, name: str) -> Any:
        def shown(value: Any) -> Any:
            if isinstance(value, dict):
                return {axis: shown(entry) for axis, entry in value.items()}
            return value.public() if isinstance(value, Amount) else getattr(value, "field", value)

        return shown(self._arguments().get(name))

    def _variance(self) -> Amount | None:
        """With a `Cross`, that of its first variable; if it varies, its mean."""
        numbers = self._parameters.numbers
        std = numbers.get(STD)
        if std is not None:
            return std.squared()
        return numbers.get(Key.entry(0, 0) if self.coupled else VARIANCE)

    def _take(self, key: Key, given: Parameter) -> None:
        """Add one number."""
        amount = None
        varying = Varying.of(given, key.name)
        if varying is not None:
            amount = varying.typical(2 if key == STD else 1)
            self._set(fields={**self._parameters.fields, key: varying})
        elif given is not None:
            amount = Amount.of(given, key.name)
            if key.name == "length" and amount.value <= 0:
                raise ObjmapError(f"A length must be positive, but is {amount!r}.")
            if key in (VARIANCE, STD, RATIO) and amount.value < 0:
                raise ObjmapError(
                    f"The {key.name} of {type(self).__name__} cannot be negative, but is {amount!r}."
                )
        self._set(numbers={**self._parameters.numbers, key: amount})

    def _take_scale(self, given: Parameter) -> None:
        if given is None:
            return
        varying = Varying.of(given, "scale")
        if varying is None:
            raise ObjmapError(
                f"scale= takes a DataArray with coordinates and several values, not {given!r}. For one "
                "size, give std=."
            )
        unit = varying.typical().units
        if unit and units.factor(unit, "1") != 1:
            raise ObjmapError(
                f"scale= multiplies the standard deviation, so it has no units, but is in {unit!r}. Divide "
                "it by a typical value, and remove its 'units' attribute."
            )
        self._set(fields={**self._parameters.fields, SCALE: varying})

    def _take_size(self, given: Mapping[Key, Parameter]) -> None:
        """Add whichever of the variance, the standard deviation or the ratio was given."""
        chosen = [key for key, value in given.items() if value is not None]
        if len(chosen) > 1:
            offered = ", ".join(key.name for key in given)
            got = " and ".join(key.name for key in chosen)
            raise ObjmapError(f"{type(self).__name__} takes one of {offered}, but got {got}.")
        cross = given[VARIANCE]
        if isinstance(cross, Cross):
            pairs = combinations_with_replacement(range(len(cross.names)), 2)
            entries = {Key.entry(i, j): cross.entries[i][j] if cross.entries else None for i, j in pairs}
            self._set(numbers={**self._parameters.numbers, **entries}, coupled=cross.names)
        else:
            key = chosen[0] if chosen else VARIANCE
            self._take(key, given[key])

    def _take_by_axis(self, name: Literal["length", "velocity"], given: Parameter) -> None:
        if not isinstance(given, Mapping):
            return self._take(Key(name), given)
        if not given or (set(given) - set(_AXES[name])):
            raise ObjmapError(
                f"The keys of {name}= must be among {listed(_AXES[name])}, not {listed(given)}."
            )
        follow = self._parameters.follow
        if "contour" in given and (follow is None or follow.is_flow or hasattr(given["contour"], "dims")):
            raise ObjmapError(
                "A 'contour' length is one value in the units of a scalar field that a family follows. Give "
                "that field as follow=; a flow takes aspect= instead."
            )
        if "horizontal" in given and given.keys() & {"x", "y"}:
            raise ObjmapError("Give a 'horizontal' length, or lengths for 'x' and 'y', but not both.")
        for axis in sorted(given, key=_AXES[name].index):
            self._take(Key(name, axis), given[axis])

    def _arguments(self) -> dict[str, Any]:
        """What the constructor would be called with."""
        own = self._parameters
        arguments: dict[str, Any] = {}
        if own.coupled:
            size = range(len(own.coupled))
            matrix = [[own.numbers[Key.entry(i, j)] for j in size] for i in size]
            arguments["variance"] = Cross(own.coupled, matrix if matrix[0][0] else None)
        for key, amount in own.numbers.items():
            value = own.fields.get(key, amount)
            if key.axis:
                arguments.setdefault(key.name, {})[key.axis] = value
            elif not key.pair and (amount is not None or key in (ANGLE, ASPECT)):
                arguments[key.name] = value
        if SCALE in own.fields:
            arguments["scale"] = own.fields[SCALE]
        if own.follow is not None:
            arguments["follow"] = own.follow
        return arguments | {name: value for name, value in vars(own.noise).items() if value}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._arguments().items())})"


def parameters_of(part: Component) -> Parameters:
    """What defines a component. It is no attribute of the component, as users are not to rely on it."""
    return part._parameters


def component_of(kind: type[Component], parameters: Parameters) -> Component:
    """A component with these parameters, which are not checked."""
    part = object.__new__(kind)
    part.__dict__["_parameters"] = parameters
    return part


def changed(part: Component, **changes: Any) -> Component:
    """A component with some of its `Parameters` replaced."""
    return component_of(type(part), replace(part._parameters, **changes))


def with_numbers(part: Component, numbers: Numbers) -> Component:
    """A component with some numbers set or added."""
    return changed(part, numbers={**part._parameters.numbers, **numbers})


def with_scale(part: Component, scale: Any) -> Component:
    """A component whose standard deviation is multiplied by this DataArray, in place of any other."""
    others = {key: one for key, one in part._parameters.fields.items() if key != SCALE}
    result = changed(part, fields=others)
    result._take_scale(scale)
    return result


def sum_of(terms: list[Covariance]) -> Covariance:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def product_of(factors: tuple[Component, ...]) -> Covariance:
    return factors[0] if len(factors) == 1 else Product(factors)


def components(covariance: Covariance) -> Iterator[Component]:
    return (part for term in covariance.terms for part in term.factors)


def map_components(covariance: Covariance, change: Callable[[Component], Component]) -> Covariance:
    """The same sums and products, of changed parts. They are visited in the order of `components`."""
    return sum_of([product_of(tuple(map(change, term.factors))) for term in covariance.terms])


def has_unknowns(covariance: Covariance) -> bool:
    return any(part._parameters.unknown for part in components(covariance))


def led_by(covariance: Covariance, name: str) -> Covariance:
    """The same model with one of its variables first, so that its variances are those of that variable."""

    def turned(part: Component) -> Component:
        if name not in part.coupled:
            return part
        order = sorted(range(len(part.coupled)), key=lambda i: part.coupled[i] != name)
        numbers = dict(part._parameters.numbers)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(order), 2):
            numbers[Key.entry(i, j)] = part._parameters.numbers[Key.entry(a, b)]
        return changed(part, numbers=numbers, coupled=tuple(part.coupled[i] for i in order))

    terms = map_components(covariance, turned).terms
    if name not in map(_about, terms):
        return covariance
    return sum_of(sorted(terms, key=lambda term: (term.is_noise, _about(term) != name)))


def _about(term: Covariance) -> str | None:
    """The first variable that a term names, if it names any."""
    return next((p.coupled[0] for p in term.factors if p.coupled), term.factors[0]._parameters.noise.on)


def smoothness(part: Component) -> float:
    """A family's fields have derivatives of every order below this."""
    return value_of(part, NU) or float(getattr(part, "_smoothness", 0.5))


def length_axes(part: Component) -> list[str]:
    """The axes that a component's lengths name. "horizontal" is one of them, and "contour" is not."""
    return [key.axis for key in part._parameters.named("length") if key.axis and key != CONTOUR]


def followed_names(covariance: Covariance | None) -> tuple[str, ...]:
    """The variables that a model follows by name."""
    followed = (part._parameters.follow for part in (components(covariance) if covariance else ()))
    return tuple(dict.fromkeys(one.name for one in followed if one and one.name))


def value_of(part: Component, key: Key) -> float:
    """A number of a bound component, or zero if it has none."""
    amount = part._parameters.numbers.get(key)
    return 0.0 if amount is None else amount.value


def axes_with_length(covariance: Covariance) -> dict[str, bool]:
    """The axes that a model's lengths name, each with whether one is given rather than left to be fitted."""
    given: dict[str, bool] = {}
    for part in components(covariance):
        for axis in length_axes(part):
            known = part._parameters.numbers[Key("length", axis)] is not None
            given[axis] = given.get(axis, False) or known
    return given
