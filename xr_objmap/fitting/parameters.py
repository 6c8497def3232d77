"""The unknown parameters of a model as one vector, each of order one."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

import numpy as np

from ..exceptions import ObjmapError
from ..model.amount import Amount
from ..model.covariance import Component, Covariance, components, map_components, value_of
from ..model.frame import Frame
from ..numerics.arrays import Floats
from .data import Extent

#: The longest length, in spans of the data, and the shortest, in their spacings.
LONGEST, SHORTEST = 20.0, 0.05
_NOISE, _SIGNAL = (1e-7, 1e3), (1e-5, 1e5)


@dataclass(frozen=True)
class FreeParameter:
    """The parameter is ``unit * x`` if it is `linear`, and ``unit * exp(x)`` if not."""

    part: int  #: in the order of `components`
    key: str
    unit: float
    start: float
    low: float
    high: float
    linear: bool = False
    usual: tuple[float, float] = (-np.inf, np.inf)

    def excess(self, x: float) -> float:
        return max(x - self.usual[1], 0.0) / 0.7 + max(self.usual[0] - x, 0.0) / 2.0

    def value(self, x: float) -> float:
        return self.unit * float(x if self.linear else np.exp(x))


@dataclass(frozen=True)
class FreeParameters:
    """If `profiled`, every variance is free, so each is relative to the first, and scaled afterwards."""

    frame: Frame
    model: Covariance  #: bound
    free: tuple[FreeParameter, ...]
    profiled: bool
    scaled: frozenset[int]  #: the parts whose variance is fitted
    variance: float  #: of the data

    @classmethod
    def of(
        cls,
        frame: Frame,
        model: Covariance,
        extents: Mapping[str, Extent],
        variance: float,
        profile: bool = True,
    ) -> "FreeParameters":
        """For a bound model, and data with these extents and this variance."""
        every = list(components(model))
        fixed: dict[tuple[int, str], float] = {}
        sized, held, first = [], False, 0
        for term in model.terms:
            own = range(first, first := first + len(term.factors))
            open_ = sorted(
                (i for i in own if None in _sizes(every[i]).values()), key=lambda i: not every[i].coupled
            )
            fixed |= {(i, "variance"): 1.0 for i in open_[1:]}  # a product has one size
            rest = prod(value_of(every[i], next(iter(_sizes(every[i])), "")) for i in own if i not in open_)
            sized += [(i, rest or 1.0) for i in open_[:1]]
            held |= not open_ and (bool(rest) or "error" in every[own[0]]._options)
        signals = [i for i, _ in sized if not every[i].is_noise]
        profiled = profile and not held and bool(signals) and not any(part.coupled for part in every)
        free = []
        for i, rest in sized:
            start, limits = (0.1, _NOISE) if every[i].is_noise else (1.0, _SIGNAL)
            for key in _sizes(every[i]):
                if profiled and i == signals[0]:
                    fixed[i, key] = 1 / rest
                elif key == "variance" or len(set(key.split("."))) == 2:
                    low, high = np.log(limits)
                    free.append(
                        FreeParameter(
                            i, key, 1 / rest, np.log(start), low, high, usual=(np.log(1e-4), np.inf)
                        )
                    )
                else:
                    free.append(FreeParameter(i, key, 1.0, 0.0, -30.0, 30.0, linear=True))
        for i, part in enumerate(every):
            keys = [
                key for key, amount in part._amounts.items() if amount is None and key not in _sizes(part)
            ]
            free += [
                _unknown(frame, extents, i, key, sum(u.key == key for u in free) * (not part.is_noise))
                for key in keys
            ]
        return cls(
            frame, _filled(model, fixed), tuple(free), profiled, frozenset(i for i, _ in sized), variance
        )

    def vector(self, field: str) -> Floats:
        return np.array([getattr(parameter, field) for parameter in self.free], dtype=float)

    def excess(self, x: Floats) -> Floats:
        """How far each parameter is outside its usual range, in standard deviations of a weak prior.

        Beyond the span of the data, and with next to no noise, the likelihood is flat and a search would run
        off.
        """
        return np.array([u.excess(value) for u, value in zip(self.free, x, strict=True)])

    def at(self, x: Floats) -> Covariance:
        """The model for a vector, whose variances are relative to what the frame finds typical."""
        model = _filled(self.model, {(u.part, u.key): u.value(v) for u, v in zip(self.free, x, strict=True)})
        owners = [(term, part) for term in model.terms for part in term.factors]
        sizes = {
            i: _sized(owners[i][1], self.frame.typical(owners[i][0], self.variance)) for i in self.scaled
        }
        return _filled(model, {(i, key): value for i, own in sizes.items() for key, value in own.items()})

    def finished(self, x: Floats, scale: float = 1.0) -> Covariance:
        """The model at `x` with its fitted variances scaled, to the digits that a fit can claim."""
        every = list(components(self.at(x)))
        values = {(u.part, u.key): value_of(every[u.part], u.key) for u in self.free}
        values |= {(i, key): scale * value_of(every[i], key) for i in self.scaled for key in _sizes(every[i])}
        for i, key in list(values):
            if key == "angle":
                values[i, key] = (values[i, key] + 90) % 180 - 90
                pair = [(i, "length.x"), (i, "length.y")]
                # Of the two ways to say the same, the one with x along the longer length is chosen.
                if all(k in values for k in pair) and values[pair[0]] < values[pair[1]]:
                    values[pair[0]], values[pair[1]] = values[pair[1]], values[pair[0]]
                    values[i, key] = values[i, key] % 180 - 90
        return _filled(self.model, {key: float(f"{value:.6g}") for key, value in values.items()})


def _sizes(part: Component) -> dict[str, Amount | None]:
    return {key: amount for key, amount in part._amounts.items() if key.startswith(("variance", "cross."))}


def _sized(part: Component, typical: Floats) -> dict[str, float]:
    """A part's variances, from relative ones. Off the diagonal they come as a triangular root's entries."""
    if not part.coupled:
        return {"variance": value_of(part, "variance") * float(typical[0])}
    size = range(len(part.coupled))
    root = np.array(
        [[value_of(part, f"cross.{j}.{i}") if j < i else float(i == j) for j in size] for i in size]
    )
    root *= (
        np.sqrt([value_of(part, f"cross.{i}.{i}") for i in size] * typical) / np.linalg.norm(root, axis=1)
    )[:, None]
    return {f"cross.{i}.{j}": float(root[i] @ root[j]) for i in size for j in size if i <= j}


def _unknown(frame: Frame, extents: Mapping[str, Extent], part: int, key: str, earlier: int) -> FreeParameter:
    name, _, axis = key.partition(".")
    if name == "angle":
        return FreeParameter(part, key, 45.0, 0.0, -np.inf, np.inf, linear=True)
    if name == "nu":
        return FreeParameter(
            part,
            key,
            frame.order + 1.0,
            0.0,
            *np.log(np.array([frame.order + 0.1, 10.0]) / (frame.order + 1)),
        )
    for along in (axis, "time") if name == "velocity" else (axis,):
        if not extents[along].span:
            raise ObjmapError(
                f"The data can't determine a {name} along {along!r}: all the observations of "
                f"{frame.variable!r} are at one place on it. Give that parameter, or leave the axis out "
                "with axes=."
            )
    extent = extents[axis]
    if name == "velocity":
        return FreeParameter(
            part, key, extent.middle / extents["time"].middle, 0.0, -100.0, 100.0, linear=True
        )
    low, high = np.log(
        np.array([max(SHORTEST * extent.spacing, extent.shortest), LONGEST * extent.span]) / extent.middle
    )
    # The terms of a sum start at different lengths, or they would never part.
    return FreeParameter(
        part, key, extent.middle, min(1.5 * earlier, high), low, high, usual=(-np.inf, high - np.log(LONGEST))
    )


def _filled(model: Covariance, values: Mapping[tuple[int, str], float]) -> Covariance:
    counter = iter(range(10**6))

    def fill(part: Component) -> Component:
        index = next(counter)
        return part._with(
            {**part._amounts, **{key: Amount(v) for (i, key), v in values.items() if i == index}}
        )

    return map_components(model, fill)
