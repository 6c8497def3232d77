"""Binding a covariance to data: its parameters as bare numbers on the mapped axes, and back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from ..exceptions import ObjmapError, listed, warn
from ..kernels.coast import Coast
from ..kernels.contours import Contours
from ..kernels.functionals import Channels, Functionals
from ..numerics.geometry import HORIZONTAL, KM_PER_DEGREE, Space
from ..numerics.grid import Surface
from . import units
from .amount import Amount
from .covariance import (
    Component,
    Covariance,
    changed,
    component_of,
    components,
    length_axes,
    map_components,
    parameters_of,
    product_of,
    sum_of,
)
from .noise import Noise, is_nugget, noise_options
from .parameters import (
    ANGLE,
    ASPECT,
    CONTOUR,
    LENGTH,
    POTENTIAL,
    SCALE,
    STD,
    VARIANCE,
    Followed,
    Key,
    Parameters,
    Varying,
)

#: In sea water, for vertical lengths.
_DBAR_PER_METRE = 1.01
_HORIZONTAL = Key("length", "horizontal")
_EAST = Key("length", "x")
_NORTH = Key("length", "y")


@dataclass(frozen=True, eq=False)
class Frame:
    """The mapped axes, the fields and the observed variables, with the units in which the solver works.

    Separations are in km on the sphere and in days along dates. Those axes are `strict`: the user never
    saw these units, so a bare length would be a guess.
    """

    space: Space
    axis_units: Mapping[str, str | None]
    strict: frozenset[str]
    fields: Mapping[str, str | None]  #: the units of each field that the covariance describes
    observed: Mapping[str, str | None]  #: the units of each channel's variable
    channels: Channels = field(default_factory=Channels)
    labels: tuple[tuple[str, ...], ...] = ()  #: the `by` of each column of `Functionals.labels`
    spreads: tuple[float, ...] = ()  #: the variance of each channel's values
    examples: tuple[Functionals, ...] = ()  #: a few of each channel's observations
    potential: Covariance | bool = False  #: as `Currents.divergent`
    #: Turns a parameter that varies, to a power, into a function of the points.
    surfaces: Callable[[Varying, int], Surface | None] | None = None
    contours: Callable[[Followed], Contours | None] | None = None  #: does the same for a followed field
    coast: Coast | None = None
    in_degrees: bool = False  #: whether the user's x and y are degrees, in which a length may then be

    @property
    def variable(self) -> str:
        """The name of the first field."""
        return next(iter(self.fields))

    @property
    def units(self) -> str | None:
        return self.fields[self.variable]

    @property
    def order(self) -> int:
        """The highest derivative that is observed or mapped."""
        return max(functional.order for functional in self.channels.every)

    @property
    def pointwise(self) -> bool:
        """Whether one variable is mapped as it is observed, with independent errors."""
        return self.channels.direct and not self.labels

    @property
    def _observes_itself(self) -> bool:
        """Whether one variable is observed, and is the first field."""
        return list(self.observed) == [self.variable]

    def assuming(self, unit: str | None) -> "Frame":
        """The frame with these units for a variable that has none of its own."""
        if self.units or not self._observes_itself:
            return self
        return replace(self, fields={**self.fields, self.variable: unit}, observed={self.variable: unit})

    def for_lags(self) -> "Frame":
        """A frame whose points are separations on a plane, and whose covariances are the typical ones."""
        return replace(
            self,
            space=Space(self.space.axes),
            channels=Channels(),
            surfaces=lambda *_: None,
            contours=lambda _: None,
            coast=None,
        )

    def contours_of(self, part: Component) -> Contours | None:
        """The field that a component follows, if any."""
        followed = parameters_of(part).follow
        if followed is None:
            return None
        if self.contours is None:
            raise ObjmapError("A covariance with follow= cannot be used here. Leave that out.")
        return self.contours(followed)

    def contour_spread(self, part: Component) -> float:
        """The standard deviation, at the observations, of the field that a component follows."""
        contours = self.contours_of(part)
        return 1.0 if contours is None else contours.spread

    def _contour_units(self, part: Component) -> str | None:
        contours = self.contours_of(part)
        return None if contours is None else contours.units

    def length_units(self, axis: str) -> str | None:
        return self.axis_units[self.space.horizontal[0] if axis == "horizontal" else axis]

    def spanned(self, key: str) -> tuple[str, ...]:
        """The mapped axes that a key of a length mapping stands for."""
        return self.space.horizontal if key == "horizontal" else tuple(a for a in self.space.axes if a == key)

    def length(self, amount: Amount, axis: str, name: str = "length") -> float:
        """A separation along an axis, in the solver's units."""
        degrees = units.factor(amount.units or "degree", "degree")
        if self.in_degrees and self.space.sphere and axis in ("horizontal", *HORIZONTAL) and degrees:
            km = amount.value * degrees * KM_PER_DEGREE
            warn(
                f"By their grid mapping x and y are on the sphere, so a {name} of {amount!r} is taken as "
                f"degrees of arc. Write '{km:.4g} km' or, to map on a plane of degrees, drop the mapping."
            )
            return km
        if amount.units is None and self.strict.intersection(self.spanned(axis) or [axis]):
            where = "along dates" if axis == "time" else "on the sphere"
            example = "days" if axis == "time" else "km"
            raise ObjmapError(
                f"A bare {name} ({amount!r}) is ambiguous {where}. Write '{amount.value:g} {example}'."
            )
        amount = Amount(amount.value, units.as_distance(amount.units))
        own = self.length_units(axis)
        if axis == "z" and amount.units and own:
            for given, wanted, scale in (("m", "dbar", _DBAR_PER_METRE), ("dbar", "m", 1 / _DBAR_PER_METRE)):
                first = units.factor(amount.units, given)
                second = units.factor(wanted, own)
                if first and second:
                    return amount.value * first * scale * second
        return amount.to(own, f"The {axis} {name}", "that coordinate")

    def _speed_units(self, axis: str) -> str | None:
        return units.product(self.length_units(axis), self.length_units("time"), power=-1)

    def names(self, term: Covariance) -> tuple[str, ...]:
        """The fields, or for noise the observed variables, that a bound term is about."""
        coupled = next((part.coupled for part in term.factors if part.coupled), ())
        first = next(iter(self.observed if term.is_noise else self.fields))
        return coupled or (noise_options(term.factors[0]).on or first,)

    def _size_units(self, part: Component, key: Key) -> tuple[str | None, str, int]:
        """The units, to a power, of one of a component's variances, and whose they are."""
        known = self.observed if part.is_noise else self.fields
        first, second = (self.names(part)[i] for i in key.pair or (0, 0))
        if first == second:
            return known[first], repr(first), 2
        return units.product(known[first], known[second]), f"{first!r} times {second!r}", 1

    def with_noise(self, model: Covariance) -> Covariance:
        """The model as a fit takes it: with a nugget for each variable, as an instrument's is rarely all."""
        noisy = {
            name
            for part in components(self._expanded(model))
            if is_nugget(part) or (part.is_noise and part.coupled)
            for name in self.names(part)
        }
        lacking = (name for name in self.observed if name not in noisy)
        return sum_of(
            [*model.terms, *(Noise(on=None if self._observes_itself else name) for name in lacking)]
        )

    def bind(self, covariance: Covariance, whole: bool = True) -> Covariance:
        """The model with bare numbers in the solver's units, and its lengths named by axis.

        Unless it must be `whole`, it may lack a signal, or be constant along a mapped axis.
        """
        covariance = self._expanded(covariance)
        bound = map_components(covariance, self._bind_component)
        for original in covariance.terms:
            sizes = (part._variance() for part in original.factors)
            if sum(bool(size and size.units) for size in sizes) > 1:
                raise ObjmapError(
                    f"In {original!r} only one factor may have units. Give the others a variance of 1."
                )
        if whole:
            self._check_whole([term for term in bound.terms if not term.is_noise])
        return bound

    def _check_whole(self, signal: list[Covariance]) -> None:
        if not signal:
            raise ObjmapError("The covariance has only noise. Add a signal, such as om.Markov().")
        keys = {key for term in signal for part in term.factors for key in length_axes(part)}
        covered = {axis for key in keys for axis in self.spanned(key)}
        missing = [axis for axis in self.space.axes if axis not in covered]
        if missing:
            others = tuple(axis for axis in self.space.axes if axis in covered)
            raise ObjmapError(
                f"The covariance has no length along {listed(missing)}, which is mapped. Give one, as in "
                f"length={{'horizontal': ..., '{missing[-1]}': ...}} (None is fitted), or leave the axis "
                f"out with axes={others}, batch= or grid=."
            )
        described = {name for term in signal for name in self.names(term)}
        missing = [name for name in self.fields if name not in described]
        if missing:
            raise ObjmapError(f"The covariance has no signal for {listed(missing)}. Name it in an om.Cross.")

    def _expanded(self, model: Covariance) -> Covariance:
        """The model with each term for named variables, and with the velocity potential's terms."""
        terms = [each for term in model.terms for each in self._expand(term, model)]
        if not self.potential or any(POTENTIAL in part.coupled for part in components(model)):
            return sum_of(terms)
        first = next((part for part in components(model) if not part.is_noise), None)
        if isinstance(self.potential, Covariance):
            terms += [_only(term, POTENTIAL) for term in self.potential.terms]
        elif first is not None:
            numbers = {VARIANCE: None, LENGTH: None, **parameters_of(first).named("nu")}
            terms.append(_only(component_of(type(first), Parameters(numbers)), POTENTIAL))
        return sum_of(terms)

    def _expand(self, term: Covariance, model: Covariance) -> Iterator[Covariance]:
        part = term.factors[0]
        options = noise_options(part)
        known = self.observed if term.is_noise else self.fields
        named = [name for factor in term.factors for name in factor.coupled]
        if options.on:
            named.append(options.on)
        unknown = [name for name in named if name not in known]
        if unknown:
            what = "observed variables" if term.is_noise else "mapped fields"
            raise ObjmapError(f"{term!r} names {listed(unknown)}, but the {what} are {listed(known)}.")
        if sum(bool(factor.coupled) for factor in term.factors) > 1:
            raise ObjmapError(f"In {term!r} only one factor may have an om.Cross.")
        one_field = POTENTIAL in self.fields or len(self.fields) == 1
        if named or (self._observes_itself if term.is_noise else one_field):
            yield term
        elif not term.is_noise:
            yield from (_only(term, name) for name in self.fields)
        else:
            # A size with units is for those variables that it suits, if the others have noise of their own.
            size = part._variance()
            with_own = {noise_options(other).on for other in components(model)}
            for name, unit in self.observed.items():
                unsuited = size and size.units and units.factor(size.units, unit or "", 2) is None
                if not (unsuited and name in with_own):
                    yield changed(part, noise=replace(options, on=name))

    def _bind_component(self, part: Component) -> Component:
        bound: dict[Key, Amount | None] = {}
        for key, amount in self._named_lengths(part).items():
            unmapped = key.axis and key != CONTOUR and not self.spanned(key.axis)
            if unmapped and part.is_noise:
                raise ObjmapError(
                    f"{part!r} decays along {key.axis!r}, but only {listed(self.space.axes)} are mapped."
                )
            if not unmapped and (key.name != "velocity" or "time" in self.space.axes):
                bound[VARIANCE if key == STD else key] = amount and Amount(self._bare(part, key, amount))
        followed = parameters_of(part).follow
        if followed is not None and not followed.is_flow:
            bound.setdefault(CONTOUR, None)
        elif followed is not None and (_HORIZONTAL not in bound or len(self.space.horizontal) < 2):
            raise ObjmapError(
                f"{part!r} follows a flow, which needs a 'horizontal' length, and x and y mapped."
            )
        if _HORIZONTAL not in bound or len(self.space.horizontal) < 2:
            bound.pop(ASPECT, None)
        if not {_EAST, _NORTH, ASPECT} & bound.keys() or len(self.space.horizontal) < 2:
            bound.pop(ANGLE, None)
        varying = dict(parameters_of(part).fields)
        if LENGTH in varying:
            varying[next(key for key in bound if key.name == "length")] = varying.pop(LENGTH)
        varying = {key: one for key, one in varying.items() if key.name != "length" or key in bound}
        provisional = self.coast is not None and any(
            bound.get(key, 0) is None for key in (_HORIZONTAL, _EAST, _NORTH)
        )
        return changed(part, numbers=bound, fields=varying, provisional=provisional)

    def _bare(self, part: Component, key: Key, amount: Amount) -> float:
        """One number in the solver's units. A standard deviation becomes a variance."""
        if key == CONTOUR:
            return amount.to(self._contour_units(part), "The contour length", "the field to follow")
        if key.name == "length":
            return self.length(amount, key.axis)
        if key.name == "velocity":
            if amount.units is None and amount.value and self.strict & {key.axis, "time"}:
                raise ObjmapError(f"A bare velocity ({amount!r}) is ambiguous. Give units, as in '-5 cm/s'.")
            return amount.to(self._speed_units(key.axis), "velocity", "the coordinates")
        if key.name not in ("variance", "std"):
            return amount.to("degree" if key == ANGLE else "1", key.name, "the covariance")
        unit, owner, power = self._size_units(part, key)
        return amount.to(unit, "std", owner) ** 2 if key == STD else amount.to(unit, "variance", owner, power)

    def _named_lengths(self, part: Component) -> dict[Key, Amount | None]:
        """A component's numbers, with a lone length spelled out by axis."""
        numbers = dict(parameters_of(part).numbers)
        if LENGTH in numbers:
            length = numbers.pop(LENGTH)
            axes = length_keys(self.space)
            if length is not None:
                if not self.space.horizontal and len(axes) > 1:
                    raise ObjmapError(
                        f"One length cannot serve {listed(axes)}. Give a mapping, with one for each."
                    )
                axes = ["time"] if part.is_noise and units.measures(length.units, "s") else axes[:1]
            numbers |= {Key("length", axis): length for axis in axes}
        if numbers.get(ANGLE, 0) is None and numbers.get(_HORIZONTAL, 0) is None and ASPECT not in numbers:
            # An angle means nothing with equal lengths, so asking for it asks for two.
            del numbers[_HORIZONTAL]
            numbers |= {_EAST: None, _NORTH: None}
        return numbers

    def label(self, bound: Covariance) -> Covariance:
        """A bound model with its units put back, as a user would write it."""
        terms = []
        for term in bound.terms:
            sized = next((part for part in term.factors if part.coupled), term.factors[0])
            terms.append(product_of(tuple(self._labelled(part, part is sized) for part in term.factors)))
        return sum_of(terms)

    def _labelled(self, part: Component, carries_units: bool) -> Component:
        numbers: dict[Key, Amount | None] = {}
        varying = {key: one for key, one in parameters_of(part).fields.items() if key == SCALE}
        for key, amount in parameters_of(part).numbers.items():
            unit = None
            if key.name == "variance":
                own, _, power = self._size_units(part, key)
                if carries_units and units.parse(own or ""):
                    unit = units.for_difference(own, power)
            elif key == CONTOUR:
                own = self._contour_units(part)
                unit = units.for_difference(own, 1) if units.parse(own or "") else None
            elif key.axis:
                unit = self.length_units(key.axis) if key.name == "length" else self._speed_units(key.axis)
            lone = length_axes(part) == [key.axis] and (key == _HORIZONTAL or len(self.space.axes) == 1)
            lone = lone and CONTOUR not in parameters_of(part).numbers
            shown = LENGTH if key.name == "length" and lone else key
            numbers[shown] = amount and Amount(float(f"{amount.value:.15g}"), unit)
            found = varying_field(part, key)
            if amount and found:
                varying[shown] = found[0].rescaled(Amount(amount.value, unit), found[1])
        return changed(part, numbers=numbers, fields=varying, provisional=False)


def length_keys(space: Space) -> list[str]:
    """The keys of a length mapping that cover a space, with the horizontal as one."""
    others = [axis for axis in space.axes if axis not in HORIZONTAL]
    return ["horizontal", *others] if space.horizontal else others


def varying_field(part: Component, key: Key) -> tuple[Varying, int] | None:
    """The field, if any, by which a bound number varies, and the power to take it to."""
    varying = parameters_of(part).fields
    if key in (VARIANCE, Key.entry(0, 0)):
        return next(
            ((varying[own], power) for own, power in ((VARIANCE, 1), (STD, 2)) if own in varying), None
        )
    return (varying[key], 2 if key == SCALE else 1) if key in varying else None


def _only(term: Covariance, name: str) -> Covariance:
    """A term of the signal, made to describe one named field."""
    first, *rest = term.factors
    others = {
        key: amount for key, amount in parameters_of(first).numbers.items() if key not in (VARIANCE, STD)
    }
    first = changed(first, numbers={Key.entry(0, 0): first._variance(), **others}, coupled=(name,))
    return product_of((first, *rest))
