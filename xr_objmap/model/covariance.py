"""Covariances as values that combine with ``+`` and ``*``."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from html import escape
from itertools import combinations_with_replacement
from math import prod
from typing import Any, ClassVar, Self

from ..exceptions import ObjmapError, listed
from .amount import Amount, Parameter
from .parameters import Cross, Varying

_AXES = {"length": ("horizontal", "x", "y", "z", "time"), "velocity": ("x", "y")}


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
                    "\N{MULTIPLICATION SIGN}" if i else "+" * bool(rows),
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
            if term.is_noise != noise or term.factors[0]._options.get("error"):
                continue
            if ratio := term.factors[0]._amounts.get("ratio"):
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
    """One family, or one source of noise.

    Its numbers are held in one flat table, under the names of the constructor's arguments
    (``"length.time"`` for an entry of a mapping), with None for those to be fitted. Conversion,
    fitting, storage and printing all work on that table, so a new part needs none of its own.
    """

    kinds: ClassVar[dict[str, type["Component"]]] = {}
    _amounts: Mapping[str, Amount | None]
    _options: Mapping[str, Any]

    def __init_subclass__(cls) -> None:
        Component.kinds[cls.__name__] = cls

    def _set(self, amounts: Mapping[str, Amount | None], options: Mapping[str, Any] | None = None) -> None:
        kept = self.__dict__.get("_options", {}) if options is None else options
        self.__dict__.update(_amounts=dict(amounts), _options=dict(kept))

    def _with(self, amounts: Mapping[str, Amount | None], options: Mapping[str, Any] | None = None) -> Self:
        other = object.__new__(type(self))
        other._set(amounts, self._options if options is None else options)
        return other

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A covariance cannot be changed. Make a new one with another {name}.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.__dict__ == other.__dict__

    def __hash__(self) -> int:
        return hash((type(self), frozenset(self._amounts.items())))

    @property
    def factors(self) -> tuple["Component", ...]:
        return (self,)

    @property
    def variance(self) -> Any:
        """A pint quantity, a bare number, a DataArray, a `Cross`, or None if it is to be fitted."""
        if "std" in self._varying:
            return self._varying["std"].field ** 2
        return self._public("variance") if self.coupled or "variance" in self._varying else super().variance

    @property
    def length(self) -> Any:
        """The length, or a dict of them by axis: quantities, numbers, DataArrays, or None if unknown."""
        return self._public("length")

    @property
    def coupled(self) -> tuple[str, ...]:
        """The variables of its `Cross`, if it has one."""
        return tuple(self._options.get("cross", ()))

    @property
    def _varying(self) -> dict[str, Varying]:
        return {k.removeprefix("varying."): v for k, v in self._options.items() if k.startswith("varying.")}

    def _public(self, name: str) -> Any:
        def shown(value: Any) -> Any:
            if isinstance(value, dict):
                return {axis: shown(entry) for axis, entry in value.items()}
            return value.public() if isinstance(value, Amount) else getattr(value, "field", value)

        return shown(self._arguments().get(name))

    def _variance(self) -> Amount | None:
        """With a `Cross`, that of its first variable; if it varies, its mean."""
        std = self._amounts.get("std")
        return (
            self._amounts.get("cross.0.0" if self.coupled else "variance") if std is None else std.squared()
        )

    def _take(self, key: str, given: Parameter) -> None:
        """Add one entry to the table."""
        name, amount, options = key.partition(".")[0], None, dict(self._options)
        if varying := Varying.of(given, name):
            amount, options[f"varying.{key}"] = varying.typical(2 if name == "std" else 1), varying
        elif given is not None:
            amount = Amount.of(given, name)
            if name == "length" and amount.value <= 0:
                raise ObjmapError(f"A length must be positive, but is {amount!r}.")
            if name in ("variance", "std", "ratio") and amount.value < 0:
                raise ObjmapError(
                    f"The {name} of {type(self).__name__} cannot be negative, but is {amount!r}."
                )
        self._set({**self._amounts, key: amount}, options)

    def _take_size(self, **given: Parameter) -> None:
        """Add whichever of `variance`, `std` or `ratio` was given."""
        chosen = [name for name, value in given.items() if value is not None]
        if len(chosen) > 1:
            raise ObjmapError(
                f"{type(self).__name__} takes one of {', '.join(given)}, but got {' and '.join(chosen)}."
            )
        if isinstance(cross := given["variance"], Cross):
            pairs = combinations_with_replacement(range(len(cross.names)), 2)
            entries = {f"cross.{i}.{j}": cross.entries[i][j] if cross.entries else None for i, j in pairs}
            self._set({**self._amounts, **entries}, {**self._options, "cross": cross.names})
        else:
            self._take(name := (*chosen, "variance")[0], given[name])

    def _take_by_axis(self, name: str, given: Parameter) -> None:
        if not isinstance(given, Mapping):
            return self._take(name, given)
        if not given or (set(given) - set(_AXES[name])):
            raise ObjmapError(
                f"The keys of {name}= must be among {listed(_AXES[name])}, not {listed(given)}."
            )
        if "horizontal" in given and given.keys() & {"x", "y"}:
            raise ObjmapError("Give a 'horizontal' length, or lengths for 'x' and 'y', but not both.")
        for axis in sorted(given, key=_AXES[name].index):
            self._take(f"{name}.{axis}", given[axis])

    def _arguments(self) -> dict[str, Any]:
        """What the constructor would be called with."""
        arguments: dict[str, Any] = {}
        if self.coupled:
            size = range(len(self.coupled))
            matrix = [[self._amounts[f"cross.{min(i, j)}.{max(i, j)}"] for j in size] for i in size]
            arguments["variance"] = Cross(self.coupled, matrix if matrix[0][0] else None)
        for key, amount in self._amounts.items():
            name, _, axis = key.partition(".")
            if axis and name != "cross":
                arguments.setdefault(name, {})[axis] = self._varying.get(key, amount)
            elif not axis and (amount is not None or name == "angle"):
                arguments[name] = self._varying.get(key, amount)
        return arguments | {k: v for k, v in self._options.items() if not k.startswith(("cross", "varying."))}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._arguments().items())})"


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
    return any(None in part._amounts.values() for part in components(covariance))


def led_by(covariance: Covariance, name: str) -> Covariance:
    """The same model with one of its variables first, so that its variances are those of that variable."""

    def turned(part: Component) -> Component:
        if name not in part.coupled:
            return part
        order = sorted(range(len(part.coupled)), key=lambda i: part.coupled[i] != name)
        amounts = dict(part._amounts)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(order), 2):
            amounts[f"cross.{i}.{j}"] = part._amounts[f"cross.{min(a, b)}.{max(a, b)}"]
        return part._with(amounts, {**part._options, "cross": tuple(part.coupled[i] for i in order)})

    terms = map_components(covariance, turned).terms
    if name not in map(_about, terms):
        return covariance
    return sum_of(sorted(terms, key=lambda term: (term.is_noise, _about(term) != name)))


def _about(term: Covariance) -> str | None:
    """The first variable that a term names, if it names any."""
    return next((p.coupled[0] for p in term.factors if p.coupled), term.factors[0]._options.get("on"))


def smoothness(part: Component) -> float:
    """A family's fields have derivatives of every order below this."""
    return value_of(part, "nu") or float(getattr(part, "_smoothness", 0.5))


def length_keys(part: Component) -> list[str]:
    return [key.partition(".")[2] for key in part._amounts if key.startswith("length.")]


def value_of(part: Component, key: str) -> float:
    """A parameter of a bound part, or zero if it has none."""
    amount = part._amounts.get(key)
    return 0.0 if amount is None else amount.value


def axes_with_length(covariance: Covariance) -> dict[str, bool]:
    """The axes that a model's lengths name, each with whether one is given rather than left to be fitted."""
    named = [
        (key, part._amounts[f"length.{key}"]) for part in components(covariance) for key in length_keys(part)
    ]
    return {axis: any(amount for key, amount in named if key == axis) for axis, _ in named}
