"""Tying a covariance to data: its parameters as bare numbers on the mapped axes, and back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ..exceptions import ObjmapError, listed
from ..kernels.anisotropy import Metric
from ..kernels.base import JointKernel, Kernel
from ..kernels.correlations import Correlation, Term
from ..kernels.functionals import Channels, LinearFunctional, SharedError
from ..numerics.arrays import Floats
from ..numerics.geometry import HORIZONTAL, KM_PER_DEGREE, Space
from ..numerics.grid import Surface
from . import units
from .amount import Amount
from .covariance import (
    Component,
    Covariance,
    components,
    length_keys,
    map_components,
    product_of,
    smoothness,
    sum_of,
    value_of,
)
from .families import Exponential
from .family import Family
from .noise import Noise, is_nugget, is_shared
from .parameters import POTENTIAL, Varying, check_definite

#: In sea water, for vertical lengths.
_DBAR_PER_METRE = 1.01
#: The label by which the errors of variables that were measured together are coupled.
ROW = ("",)
#: That of observations which differ in nothing that is mapped but depth, as those of one cast do.
POSITION = ("position",)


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
        return model if any(map(is_nugget, components(model))) else model + Noise()

    def typical(self, term: Covariance, variance: float) -> Floats:
        """The order of a bound term's variances, for data with this one."""
        return np.array([variance])

    def noise(self, bound: Covariance, points: Floats, grows: frozenset[int]) -> tuple[Floats, Floats]:
        """The white noise's variance at some points: what grows with a slice's signal, and what does not.

        `grows` has the parts, beside ratios, that do.
        """
        nugget = [(i, part) for i, part in enumerate(components(bound)) if is_nugget(part)]
        growing, held = (
            sum(value_of(p, "variance") for i, p in nugget if (i in grows) == g) for g in (True, False)
        )
        if ratio := sum(value_of(part, "ratio") for _, part in nugget):
            growing += ratio * self.kernel(bound).variance
        return np.array(growing), np.array(held)

    def _size_units(self, part: Component, key: str) -> tuple[str | None, str, int]:
        """The units, to a power, of one of a part's variances, and whose they are."""
        return self.units, repr(self.variable), 2

    def bind(self, covariance: Covariance) -> Covariance:
        """The model with bare numbers in the solver's units, and its lengths named by axis."""
        bound = map_components(covariance, self._bind_part)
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

    def _bind_part(self, part: Component) -> Component:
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

    def _named_lengths(self, part: Component) -> dict[str, Amount | None]:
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

        def change(part: Component) -> Component:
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

        return map_components(bound, change)

    def kernel(self, bound: Covariance) -> Kernel:
        """The signal of a bound model that has no unknowns."""
        terms = [
            Term(
                prod(value_of(p, "variance") for p in term.factors),
                tuple(map(self._correlation, term.factors)),
            )
            for term in bound.terms
            if not term.is_noise
        ]
        require_signal(sum(term.variance for term in terms))
        return Kernel(self.space, tuple(term for term in terms if term.variance > 0))

    def _correlation(self, part: Component, like: Component | None = None) -> Correlation:
        """A shared error decays exponentially, unless it is `like` a family."""
        family = next(p for p in (part, like, Exponential()) if isinstance(p, Family))
        axes = self.space.axes
        given = {
            axis: value_of(part, f"length.{key}") for key in length_keys(part) for axis in self.spanned(key)
        }
        lengths = tuple(given.get(axis, np.inf) for axis in axes)
        velocity = tuple(value_of(part, f"velocity.{axis}") for axis in axes)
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
        angle = np.radians(value_of(part, "angle"))
        metric = Metric(self.space, lengths, angle, velocity, scales, self._surface(part, "variance"))
        dimensions = len(given) + (3 - len(horizontal) if self.space.sphere and any(horizontal) else 0)
        # The construction for lengths that vary needs a correlation that is valid in every dimension.
        return Correlation(
            family._shape(99 if metric.curved or scales else dimensions), metric, smoothness(family)
        )

    def _surface(self, part: Component, key: str) -> Surface | None:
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


def _varying(part: Component, key: str) -> tuple[Varying, int] | None:
    """The field, if any, by which a bound parameter varies, and the power to take it to."""
    if key in ("variance", "cross.0.0"):
        return next(
            ((part._varying[k], n) for k, n in (("variance", 1), ("std", 2)) if k in part._varying), None
        )
    return (part._varying[key], 1) if key in part._varying else None


@dataclass(frozen=True, kw_only=True)
class JointFrame(Frame):
    fields: Mapping[str, str | None]  #: the units of each field that the covariance describes
    observed: Mapping[str, str | None]  #: the units of each channel's variable
    channels: Channels
    labels: Mapping[tuple[str, ...], int]  #: the column of the labels for each `by`
    spreads: tuple[float, ...]  #: the variance of each channel's values
    examples: tuple[Floats, ...]  #: a few of each channel's points
    potential: Covariance | bool = False  #: as `Currents.divergent`

    @property
    def order(self) -> int:
        return max(functional.order for functional in self.channels.observed + self.channels.wanted)

    @property
    def _direct(self) -> bool:
        """Whether one variable is observed, and is the field itself."""
        return list(self.observed) == list(self.fields)[:1]

    def with_noise(self, model: Covariance) -> Covariance:
        has = {
            name
            for part in components(self._expanded(model))
            if is_nugget(part) or (part.is_noise and part.coupled)
            for name in self._names(part)
        }
        return sum_of(
            [
                *model.terms,
                *(Noise(on=None if self._direct else name) for name in self.observed if name not in has),
            ]
        )

    def bind(self, covariance: Covariance) -> Covariance:
        bound = super().bind(self._expanded(covariance))
        described = {name for term in bound.terms if not term.is_noise for name in self._names(term)}
        if missing := [name for name in self.fields if name not in described]:
            raise ObjmapError(f"The covariance has no signal for {listed(missing)}. Name it in an om.Cross.")
        return bound

    def _expanded(self, model: Covariance) -> Covariance:
        """The model with each term for named variables, and with the velocity potential's terms."""
        terms = [each for term in model.terms for each in self._expand(term, model)]
        if self.potential and not any(POTENTIAL in part.coupled for part in components(model)):
            first = next((part for part in components(model) if not part.is_noise), None)
            like = first and first._with({"variance": None, "length": None, **_kept(first, "nu")}, {})
            given = self.potential if isinstance(self.potential, Covariance) else like
            terms += [_only(term, POTENTIAL) for term in (given.terms if given else ())]
        return sum_of(terms)

    def _expand(self, term: Covariance, model: Covariance) -> Iterator[Covariance]:
        part, known = term.factors[0], self.observed if term.is_noise else self.fields
        named = [n for p in term.factors for n in p.coupled] + list(filter(None, [part._options.get("on")]))
        if unknown := [name for name in named if name not in known]:
            what = "observed variables" if term.is_noise else "mapped fields"
            raise ObjmapError(f"{term!r} names {listed(unknown)}, but the {what} are {listed(known)}.")
        if sum(bool(p.coupled) for p in term.factors) > 1:
            raise ObjmapError(f"In {term!r} only one factor may have an om.Cross.")
        if named or (self._direct if term.is_noise else POTENTIAL in self.fields or len(self.fields) == 1):
            yield term
        elif not term.is_noise:
            yield from (_only(term, name) for name in self.fields)
        else:
            # A size with units is for those variables that it suits, if the others have noise of their own.
            size = part._variance()
            own = {other._options.get("on") for other in components(model)}
            for name, unit in self.observed.items():
                if not (
                    size and size.units and name in own and units.factor(size.units, unit or "", 2) is None
                ):
                    yield part._with(part._amounts, {**part._options, "on": name})

    def _names(self, term: Covariance) -> tuple[str, ...]:
        """The fields, or for noise the observed variables, that an expanded term is about."""
        coupled = next((part.coupled for part in term.factors if part.coupled), ())
        first = next(iter(self.observed if term.is_noise else self.fields))
        return coupled or (term.factors[0]._options.get("on", first),)

    def _size_units(self, part: Component, key: str) -> tuple[str | None, str, int]:
        names, known = self._names(part), self.observed if part.is_noise else self.fields
        first, second = (names[int(i)] for i in key.split(".")[1:] or (0, 0))
        if first == second:
            return known[first], repr(first), 2
        unit = units.product(known[first], known[second])
        return unit, f"{first!r} times {second!r}", 1

    def _matrix(self, term: Covariance) -> Floats:
        """A bound term's variances and covariances, over all the fields or all the channels."""
        names, known = self._names(term), list(self.observed if term.is_noise else self.fields)
        own = np.ones((1, 1))
        for part in term.factors:
            size = range(len(part.coupled))
            entries = [[value_of(part, f"cross.{min(i, j)}.{max(i, j)}") for j in size] for i in size]
            own = own * (np.array(entries) if part.coupled else value_of(part, "variance"))
        check_definite(names, own)
        result, index = np.zeros((len(known), len(known))), [known.index(name) for name in names]
        result[np.ix_(index, index)] = own
        return result

    def kernel(self, bound: Covariance) -> JointKernel:
        signal = [
            (term, matrix)
            for term in bound.terms
            if not term.is_noise and (matrix := self._matrix(term)).any()
        ]
        variances = sum((np.diag(matrix) for _, matrix in signal), np.zeros(len(self.fields)))
        require_signal(variances[0])
        terms, couplings = [], []
        for term, matrix in signal:
            # A term counts in the searches by its largest share of any field.
            weight = float(variances[0] * np.max(np.diag(matrix) / variances.clip(1e-300)))
            terms.append(Term(weight, tuple(map(self._correlation, term.factors))))
            couplings.append(matrix / weight)
            self._check_smoothness(term, terms[-1], matrix)
        kernel = JointKernel(self.space, tuple(terms), tuple(couplings), self.channels)
        shared = [
            SharedError(
                self.labels[key := label_key(part)],
                self._matrix(part) + np.diag(self._ratio(part, kernel)),
                self._correlation(part, signal[0][0].factors[0] if key == POSITION else None)
                if length_keys(part)
                else None,
                reaches=key not in (ROW, POSITION),
            )
            for part in components(bound)
            if is_shared(part)
        ]
        return replace(kernel, shared=tuple(shared))

    def _ratio(self, part: Component, kernel: JointKernel) -> Floats:
        """The variance in each channel of noise that is given as a ratio to the signal."""
        if not (ratio := value_of(part, "ratio")):
            return np.zeros(len(self.observed))
        signals = (kernel.signal(points).mean() for points in self.examples)
        return np.array(
            [ratio * s * (name in self._names(part)) for name, s in zip(self.observed, signals, strict=True)]
        )

    def _check_smoothness(self, term: Covariance, numeric: Term, matrix: Floats) -> None:
        derivatives = [
            deriv
            for functional in self.channels.observed + self.channels.wanted
            for deriv, _ in functional.derivatives
        ]
        for part, correlation in zip(term.factors, numeric.correlations, strict=True):
            active = correlation.metric.active
            order = max(
                (sum(c in active for c in t.partial) for t in derivatives if matrix[t.field, t.field]),
                default=0,
            )
            if order >= correlation.smoothness:
                raise ObjmapError(
                    f"{type(part).__name__} is too rough: such a field has no "
                    f"{('first', 'second')[order - 1]} derivative. Use {'Markov, ' * (order == 1)}Gaussian, "
                    f"or Matern with nu above {order}."
                )
            if order > 1 and correlation.metric.varies:
                raise ObjmapError(
                    "A covariance that varies in space has first derivatives, but no second ones."
                )

    def noise(self, bound: Covariance, points: Floats, grows: frozenset[int]) -> tuple[Floats, Floats]:
        levels = np.zeros((2, len(self.observed)))
        for i, part in enumerate(components(bound)):
            if is_nugget(part):
                levels[int(i not in grows)] += np.diag(self._matrix(part))
                levels[0] += self._ratio(part, self.kernel(bound)) if value_of(part, "ratio") else 0.0
        growing, held = levels[:, self.channels.index(points)]
        return growing, held

    def typical(self, term: Covariance, variance: float) -> Floats:
        spreads = np.array(self.spreads)
        if term.is_noise:
            return spreads[[list(self.observed).index(name) for name in self._names(term)]]
        keys = [
            (axis, value_of(p, f"length.{k}"))
            for p in term.factors
            for k in length_keys(p)
            for axis in self.spanned(k)
        ]
        lengths = [
            dict(keys).get(axis, np.inf)
            / (KM_PER_DEGREE if self.space.sphere and axis in HORIZONTAL else 1.0)
            for axis in self.space.axes
        ]
        return np.array([self._typical(list(self.fields).index(name), lengths) for name in self._names(term)])

    def _typical(self, field: int, lengths: list[float]) -> float:
        """The variance that would explain the channel that sees a field most directly."""
        found = []
        for functional, points, spread in zip(
            self.channels.observed, self.examples, self.spreads, strict=True
        ):
            own = LinearFunctional(
                tuple((deriv, factor) for deriv, factor in functional.derivatives if deriv.field == field)
            )
            weights = self.channels.weights(own, self.space, points).items()
            gain = sum(
                np.mean(np.square(w.sum(axis=1))) / prod(lengths[c] for c in p) ** 2 for (_, p), w in weights
            )
            found += [(own.order, spread / gain)] if gain else []
        if not found:
            raise ObjmapError(
                f"No observation depends on {list(self.fields)[field]!r}, so its variance cannot be fitted."
            )
        return float(min(found, key=lambda pair: pair[0])[1])


def label_key(part: Component) -> tuple[str, ...]:
    """What the observations that share an error have in common. With nothing, all of them share it."""
    return tuple(part._options.get("by", ROW if part.coupled and not length_keys(part) else ()))


def _kept(part: Component, key: str) -> dict[str, Amount | None]:
    return {key: part._amounts[key]} if key in part._amounts else {}


def _only(term: Covariance, name: str) -> Covariance:
    """A term of the signal, made to describe one named field."""
    first, *rest = term.factors
    amounts = {key: amount for key, amount in first._amounts.items() if key not in ("variance", "std")}
    first = first._with({"cross.0.0": first._variance(), **amounts}, {**first._options, "cross": (name,)})
    return product_of((first, *rest))
