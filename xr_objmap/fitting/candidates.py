"""The models that the automatic fit builds, one term or one parameter at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from ..model.amount import Amount
from ..model.covariance import (
    Component,
    Covariance,
    changed,
    parameters_of,
    smoothness,
    sum_of,
    with_numbers,
    with_scale,
)
from ..model.families import Exponential, Gaussian, Markov, Matern
from ..model.frame import Frame, length_keys
from ..model.noise import FLOAT, POSITION, Noise
from ..model.parameters import ANGLE, ASPECT, LENGTH, POTENTIAL, VARIANCE, Key, NoiseOptions, Numbers
from ..numerics.arrays import Floats
from .parameters import FreeParameters

#: What a fit chooses among, from rough to smooth.
FAMILIES: tuple[Component, ...] = (Exponential(), Markov(), Matern(nu=2.5), Gaussian())
#: The label of an error that every observation shares, and that fades with distance and time.
EVERY: tuple[str, ...] = ()


class Role(Enum):
    """What a term is for."""

    MAIN = "signal"
    STEADY = "a term that is constant in time"
    SECOND = "a second scale"
    POTENTIAL = "a divergent flow"
    CAST = "an error shared by each cast"
    FLOAT = "an error shared by each float"
    PASS = "an error shared along each pass"


#: The entries of a vector of `FreeParameters`, by their term and key. A held term goes by its number.
Start = Mapping[tuple[Role | int, Key], float]


@dataclass(frozen=True)
class Structure:
    """The form of a model, with every number unknown."""

    families: Mapping[Role, Component]
    turned: bool = False  #: whether the main term has an aspect and an angle
    #: Those of the other terms, which take the main one's: too few data tell theirs, and they run wild.
    inherited: Numbers = field(default_factory=dict)
    #: The scale of some terms, over any that the data have been divided by.
    scales: Mapping[Role, Any] = field(default_factory=dict)
    travels: bool = False
    divergent: bool = False  #: whether a velocity potential, of the main term's family, is added
    casts: bool = False
    floats: bool = False
    crossing: float = 0.0  #: the time over which the error of a pass fades, if there is one

    def with_family(self, role: Role, family: Component) -> "Structure":
        return replace(self, families={**self.families, role: family})

    @property
    def roles(self) -> list[Role]:
        roles = list(self.families)
        if self.divergent:
            roles.append(Role.POTENTIAL)
        if self.casts:
            roles.append(Role.CAST)
        if self.floats:
            roles.append(Role.FLOAT)
        if self.crossing:
            roles.append(Role.PASS)
        return roles

    def model(self, frame: Frame, held: Covariance) -> Covariance:
        """The bound model, with some `held` bound terms last."""
        terms = {role: self._term(frame, role) for role in self.roles}
        terms |= {role: with_scale(terms[role], scale) for role, scale in self.scales.items()}
        return sum_of([*terms.values(), *held.terms])

    def _term(self, frame: Frame, role: Role) -> Component:
        if role is Role.CAST:
            along: dict[Key, Amount | None] = {Key("length", "z"): None} if "z" in frame.space.axes else {}
            return changed(Noise(), numbers={VARIANCE: None, **along}, noise=NoiseOptions(by=POSITION))
        if role is Role.FLOAT:
            return Noise(by=FLOAT)
        if role is Role.PASS:
            fading = {Key("length", "horizontal"): None, Key("length", "time"): Amount(self.crossing)}
            first = next(iter(frame.observed)) if len(frame.observed) > 1 else None
            return with_numbers(Noise(on=first), fading)
        axes = [axis for axis in length_keys(frame.space) if role is not Role.STEADY or axis != "time"]
        unknown = [Key("length", axis) for axis in axes]
        if role is Role.MAIN and self.turned:
            unknown += [ASPECT, ANGLE]
        if role is Role.MAIN and self.travels:
            unknown += [Key("velocity", axis) for axis in frame.space.horizontal]
        family = self.families[Role.MAIN if role is Role.POTENTIAL else role]
        numbers = {key: value for key, value in parameters_of(family).numbers.items() if key != LENGTH}
        if role is Role.POTENTIAL:
            del numbers[VARIANCE]
            family = changed(family, coupled=(POTENTIAL,))
            unknown.insert(0, Key.entry(0, 0))
        elif role is not Role.MAIN:
            numbers |= self.inherited
        return changed(family, numbers=numbers | dict.fromkeys(unknown), provisional=frame.coast is not None)

    def named(self, parameters: FreeParameters, x: Floats) -> Start:
        return dict(zip(self._names(parameters), x.tolist(), strict=True))

    def vector(self, parameters: FreeParameters, start: Start) -> Floats:
        """The entries of `start`, and the usual ones where it has none."""
        pairs = zip(self._names(parameters), parameters.free, strict=True)
        x = np.array([start.get(name, parameter.start) for name, parameter in pairs])
        return x.clip(parameters.vector("low"), parameters.vector("high"))

    def _names(self, parameters: FreeParameters) -> list[tuple[Role | int, Key]]:
        roles = self.roles
        return [
            (roles[one.part] if one.part < len(roles) else one.part - len(roles), one.key)
            for one in parameters.free
        ]


def usable_families(order: int) -> list[Component]:
    """Those whose fields have derivatives of this order."""
    return [family for family in FAMILIES if smoothness(family) > order]


def knee(family: Any) -> float:
    """The separation, in lengths, at which a family's correlation falls to 0.6."""
    r = np.geomspace(0.01, 10, 200)
    return float(r[np.argmax(family._shape(3)(r * r) < 0.6)])
