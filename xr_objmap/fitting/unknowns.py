"""The unknown parameters of a model as one vector, each of order one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..model.amount import Amount
from ..model.covariance import Covariance, Part, parts, transform
from ..model.frame import Frame, number
from ..numerics.arrays import Floats
from ..problems import ObjmapError
from .extents import Extent

#: The longest length, in spans of the data, and the shortest, in their spacings.
LONGEST, SHORTEST = 20.0, 0.05
_NOISE, _SIGNAL = (1e-7, 1e3), (1e-5, 1e5)


@dataclass(frozen=True)
class Unknown:
    """The parameter is ``unit * x`` if it is `linear`, and ``unit * exp(x)`` if not."""

    part: int  #: in the order of `parts`
    key: str
    unit: float
    start: float
    low: float
    high: float
    linear: bool = False

    def value(self, x: float) -> float:
        return self.unit * float(x if self.linear else np.exp(x))


@dataclass(frozen=True)
class Unknowns:
    """If `profiled`, every variance is free, so each is relative to the first, and scaled afterwards."""

    model: Covariance  #: bound
    free: tuple[Unknown, ...]
    profiled: bool
    scaled: frozenset[int]  #: the parts whose variance is fitted

    @classmethod
    def of(
        cls,
        frame: Frame,
        model: Covariance,
        extents: Mapping[str, Extent],
        variance: float,
        profile: bool = True,
    ) -> "Unknowns":
        """For a bound model, and data with these extents and this variance."""
        every = list(parts(model))
        fixed: dict[tuple[int, str], float] = {}
        sized, held, first = [], False, 0
        for term in model.terms:
            own = range(first, first := first + len(term.factors))
            open_ = [i for i in own if every[i]._amounts.get("variance", 0) is None]
            fixed |= {(i, "variance"): 1.0 for i in open_[1:]}  # a product has one size
            rest = float(np.prod([number(every[i], "variance") for i in own if i not in open_]))
            sized += [(i, rest or 1.0) for i in open_[:1]]
            held |= not open_ and (bool(rest) or "error" in every[own[0]]._options)
        signals = [i for i, _ in sized if not every[i].is_noise]
        profiled = profile and not held and bool(signals)
        free = []
        for i, rest in sized:
            if profiled and i == signals[0]:
                fixed[i, "variance"] = variance / rest
            else:
                start, limits = (0.1, _NOISE) if every[i].is_noise else (1.0, _SIGNAL)
                free.append(Unknown(i, "variance", variance / rest, np.log(start), *np.log(limits)))
        for i, part in enumerate(every):
            keys = [key for key, amount in part._amounts.items() if amount is None and key != "variance"]
            free += [_unknown(frame, extents, i, key, sum(u.key == key for u in free)) for key in keys]
        return cls(_filled(model, fixed), tuple(free), profiled, frozenset(i for i, _ in sized))

    def vector(self, field: str) -> Floats:
        return np.array([getattr(unknown, field) for unknown in self.free], dtype=float)

    def at(self, x: Floats) -> Covariance:
        return _filled(
            self.model, {(u.part, u.key): u.value(value) for u, value in zip(self.free, x, strict=True)}
        )

    def finished(self, x: Floats, scale: float = 1.0) -> Covariance:
        """The model at `x` with its fitted variances scaled, to the digits that a fit can claim."""
        every = list(parts(self.at(x)))
        values = {(u.part, u.key): number(every[u.part], u.key) for u in self.free}
        values |= {(i, "variance"): scale * number(every[i], "variance") for i in self.scaled}
        for i, key in list(values):
            if key == "angle":
                values[i, key] = (values[i, key] + 90) % 180 - 90
                pair = [(i, "length.x"), (i, "length.y")]
                # Of the two ways to say the same, the one with x along the longer length is chosen.
                if all(k in values for k in pair) and values[pair[0]] < values[pair[1]]:
                    values[pair[0]], values[pair[1]] = values[pair[1]], values[pair[0]]
                    values[i, key] = values[i, key] % 180 - 90
        return _filled(self.model, {key: float(f"{value:.6g}") for key, value in values.items()})


def _unknown(frame: Frame, extents: Mapping[str, Extent], part: int, key: str, earlier: int) -> Unknown:
    name, _, axis = key.partition(".")
    if name == "angle":
        return Unknown(part, key, 45.0, 0.0, -np.inf, np.inf, linear=True)
    if name == "nu":
        return Unknown(part, key, 1.0, 0.0, np.log(0.1), np.log(10.0))
    for along in (axis, "time") if name == "velocity" else (axis,):
        if not extents[along].span:
            raise ObjmapError(
                f"The data can't determine a {name} along {along!r}: all the observations of "
                f"{frame.variable!r} are at one place on it. Give that parameter, or leave the axis out "
                "with axes=."
            )
    extent = extents[axis]
    if name == "velocity":
        return Unknown(part, key, extent.middle / extents["time"].middle, 0.0, -100.0, 100.0, linear=True)
    low, high = np.log(np.array([SHORTEST * extent.spacing, LONGEST * extent.span]) / extent.middle)
    # The terms of a sum start at different lengths, or they would never part.
    return Unknown(part, key, extent.middle, min(1.5 * earlier, high), low, high)


def _filled(model: Covariance, values: Mapping[tuple[int, str], float]) -> Covariance:
    counter = iter(range(10**6))

    def fill(part: Part) -> Part:
        index = next(counter)
        return part._with(
            {**part._amounts, **{key: Amount(v) for (i, key), v in values.items() if i == index}}
        )

    return transform(model, fill)
