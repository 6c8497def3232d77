"""The free parameters of a model as one vector, each of order one: logarithms, but for angles and speeds."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod

import numpy as np

from ..exceptions import ObjmapError
from ..model.amount import Amount
from ..model.covariance import (
    Component,
    Covariance,
    components,
    map_components,
    parameters_of,
    value_of,
    with_numbers,
)
from ..model.frame import Frame
from ..model.noise import noise_options
from ..model.numeric import typical_variances
from ..model.parameters import ANGLE, ASPECT, CONTOUR, NU, VARIANCE, Key
from ..numerics.arrays import Floats
from .data import Extent, FittingData

#: The longest length, in spans of the data, and the shortest, in their spacings.
LONGEST = 20.0
SHORTEST = 0.05
_NOISE = (1e-7, 1e3)
_SIGNAL = (1e-5, 1e5)
_ASPECT = 30.0


@dataclass(frozen=True)
class FreeParameter:
    """The parameter is ``unit * x`` if it is `linear`, and ``unit * exp(x)`` if not."""

    part: int  #: in the order of `components`
    key: Key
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
        fixed: dict[tuple[int, Key], float] = {}
        sized: dict[int, float] = {}  # for each component whose size is fitted, that of the rest of its term
        any_held = False
        for own in term_spans(model):
            unknown = sorted(
                (i for i in own if None in _sizes(every[i]).values()), key=lambda i: not every[i].coupled
            )
            known = (_sizes(every[i]) for i in own if i not in unknown)
            rest = prod(next((amount.value for amount in sizes.values() if amount), 0.0) for sizes in known)
            if unknown:
                sized[unknown[0]] = rest or 1.0
                fixed |= {(i, VARIANCE): 1.0 for i in unknown[1:]}  # a product has one size
            elif rest or noise_options(every[own[0]]).error:
                any_held = True
        signals = [i for i in sized if not every[i].is_noise]
        profiled = profile and not any_held and bool(signals) and not any(part.coupled for part in every)
        free = []
        for i, rest in sized.items():
            if profiled and i == signals[0]:
                fixed[i, VARIANCE] = 1 / rest
            else:
                free += [_free_size(i, key, rest, every[i].is_noise) for key in _sizes(every[i])]
        for i, part in enumerate(every):
            keys = [key for key in parameters_of(part).unknown if key.name != "variance"]
            earlier = [] if part.is_noise else [one.key for one in free]
            free += [
                _free_following(frame, part, i, key)
                or _free_shape(frame, extents, i, key, earlier.count(key))
                for key in keys
            ]
        return cls(frame, _filled(model, fixed), tuple(free), profiled, frozenset(sized), variance)

    @classmethod
    def for_data(cls, data: FittingData, model: Covariance) -> "FreeParameters":
        """Errors that come with the observations do not grow with the signal, so they forbid profiling."""
        given = any(one.noise.any() for one in data.series)
        return cls.of(data.frame, model, data.extents, data.variance, profile=not given)

    def vector(self, field: str) -> Floats:
        return np.array([getattr(parameter, field) for parameter in self.free], dtype=float)

    def excess(self, x: Floats) -> Floats:
        """How far each parameter is outside its usual range, in standard deviations of a weak prior.

        Beyond the span of the data, and with next to no noise, the likelihood is flat and a search would run
        off.
        """
        return np.array([u.excess(value) for u, value in zip(self.free, x, strict=True)])

    def at(self, x: Floats) -> Covariance:
        """The model for a vector, whose variances are relative to what is typical of the data."""
        values = {(one.part, one.key): one.value(entry) for one, entry in zip(self.free, x, strict=True)}
        model = _filled(self.model, values)
        owners = [(term, part) for term in model.terms for part in term.factors]
        sizes: dict[tuple[int, Key], float] = {}
        for i in self.scaled:
            term, part = owners[i]
            own = _sized(part, typical_variances(self.frame, term, self.variance))
            sizes |= {(i, key): value for key, value in own.items()}
        return _filled(model, sizes)

    def finished(self, x: Floats, scale: float = 1.0) -> Covariance:
        """The model at `x` with its fitted variances scaled, to the digits that a fit can claim."""
        every = list(components(self.at(x)))
        values = {(one.part, one.key): value_of(every[one.part], one.key) for one in self.free}
        values |= {(i, key): scale * value_of(every[i], key) for i in self.scaled for key in _sizes(every[i])}
        for i in [i for i, key in values if key == ANGLE]:
            values[i, ANGLE] = (values[i, ANGLE] + 90) % 180 - 90
            along = (i, Key("length", "x"))
            across = (i, Key("length", "y"))
            # Of the two ways to say the same, the one with x along the longer length is chosen.
            if along in values and across in values and values[along] < values[across]:
                values[along], values[across] = values[across], values[along]
                values[i, ANGLE] = values[i, ANGLE] % 180 - 90
            if values.get((i, ASPECT), 1.0) < 1:
                values[i, ASPECT] = 1 / values[i, ASPECT]
                values[i, ANGLE] = values[i, ANGLE] % 180 - 90
        return _filled(self.model, {key: float(f"{value:.6g}") for key, value in values.items()})


def _sizes(part: Component) -> dict[Key, Amount | None]:
    return parameters_of(part).named("variance")


def term_spans(model: Covariance) -> list[range]:
    """The components of each term, by their place in `components`."""
    ends = accumulate((len(term.factors) for term in model.terms), initial=0)
    return [range(start, stop) for start, stop in pairwise(ends)]


def _sized(part: Component, typical: Floats) -> dict[Key, float]:
    """A component's variances, from relative ones. Off the diagonal those are a triangular root's."""
    if not part.coupled:
        return {VARIANCE: value_of(part, VARIANCE) * float(typical[0])}
    size = range(len(part.coupled))
    entries = np.array([[value_of(part, Key.entry(i, j)) for j in size] for i in size])
    root = np.tril(entries, -1) + np.eye(len(entries))
    root *= (np.sqrt(np.diag(entries) * typical) / np.linalg.norm(root, axis=1))[:, None]
    return {Key.entry(i, j): float(root[i] @ root[j]) for i in size for j in size if i <= j}


def _free_size(part: int, key: Key, rest: float, is_noise: bool) -> FreeParameter:
    """A variance or a covariance. `rest` is the variance of the other factors of its term."""
    if key.pair and key.pair[0] != key.pair[1]:
        return FreeParameter(part, key, 1.0, 0.0, -30.0, 30.0, linear=True)
    low, high = np.log(_NOISE if is_noise else _SIGNAL)
    start = np.log(0.1 if is_noise else 1.0)
    return FreeParameter(part, key, 1 / rest, start, low, high, usual=(np.log(1e-4), np.inf))


def _free_following(frame: Frame, part: Component, index: int, key: Key) -> FreeParameter | None:
    """The length across the contours of a followed field, or the stretch along a followed flow."""
    followed = parameters_of(part).follow
    if key == CONTOUR:
        return FreeParameter(index, key, frame.contour_spread(part), 0.0, np.log(1e-2), np.log(1e3))
    if key == ASPECT and followed is not None and followed.is_flow:
        return FreeParameter(index, key, 1.0, np.log(3.0), 0.0, np.log(_ASPECT))
    return None


def _free_shape(
    frame: Frame, extents: Mapping[str, Extent], part: int, key: Key, earlier: int
) -> FreeParameter:
    """Any other parameter. `earlier` counts the terms before this one that have it free too."""
    if key == ANGLE:
        return FreeParameter(part, key, 45.0, 0.0, -np.inf, np.inf, linear=True)
    if key == ASPECT:
        # With equal lengths the angle would have no gradient, so the search starts beside them.
        return FreeParameter(part, key, 1.0, 0.2, -np.log(_ASPECT), np.log(_ASPECT))
    if key == NU:
        unit = frame.order + 1.0
        return FreeParameter(part, key, unit, 0.0, np.log((frame.order + 0.1) / unit), np.log(10.0 / unit))
    for along in (key.axis, "time") if key.name == "velocity" else (key.axis,):
        if not extents[along].span:
            raise ObjmapError(
                f"The data can't determine a {key.name} along {along!r}: all the observations of "
                f"{frame.variable!r} are at one place on it. Give that parameter, or leave the axis out "
                "with axes=."
            )
    extent = extents[key.axis]
    if key.name == "velocity":
        return FreeParameter(
            part, key, extent.middle / extents["time"].middle, 0.0, -100.0, 100.0, linear=True
        )
    low = np.log(max(SHORTEST * extent.spacing, extent.shortest) / extent.middle)
    high = np.log(LONGEST * extent.span / extent.middle)
    start = min(
        1.5 * earlier, high
    )  # the terms of a sum start at different lengths, or they would never part
    return FreeParameter(part, key, extent.middle, start, low, high, usual=(-np.inf, high - np.log(LONGEST)))


def _filled(model: Covariance, values: Mapping[tuple[int, Key], float]) -> Covariance:
    indices = iter(range(len(list(components(model)))))

    def fill(part: Component) -> Component:
        index = next(indices)
        return with_numbers(part, {key: Amount(value) for (i, key), value in values.items() if i == index})

    return map_components(model, fill)
