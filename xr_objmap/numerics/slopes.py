"""Correlations as jets, so that they can be differentiated by the position of either point."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from .arrays import Floats
from .forms import KM_PER_DEGREE, difference
from .geometry import EARTH_RADIUS_KM
from .jets import Jet, Partial
from .kernel import Correlation
from .metrics import Metric, squared_distance
from .shapes import matern

#: A jet's variables are (side, column): side 0 is the first point of a pair, and 1 the second.
Features = Callable[[tuple[int, ...]], Floats | None]


def features(metric: Metric, points: Floats) -> Features:
    """The partial derivatives of `metric.embed`, or None for those that are zero."""
    space, flat = metric.space, len(metric.space.horizontal)

    @cache
    def derivative(partial: tuple[int, ...]) -> Floats | None:
        if not partial:
            return metric.embed(points)
        if not set(partial) <= set(metric.active):
            return None
        cartesian = np.zeros((len(points), len(space.directions)))
        if space.sphere and max(partial) < flat:
            # Each derivative of a sine or cosine turns it by a right angle.
            turns = [np.pi / 2 * sum(space.axes[c] == axis for c in partial) for axis in ("x", "y")]
            lon, lat = (angle + turn for angle, turn in zip(space._angles(points), turns, strict=True))
            up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) * (not turns[0])]
            cartesian[:, :3] = EARTH_RADIUS_KM * np.radians(1.0) ** len(partial) * np.column_stack(up)
        elif len(partial) == 1:
            cartesian[:, partial[0] + len(space.directions) - len(space.axes)] = 1.0
        elif metric.linear:
            return None
        if metric.linear:
            return cartesian @ metric.transform
        steps = np.minimum(metric.lengths, 1e4) / np.where(
            np.arange(len(space.axes)) < flat * space.sphere, KM_PER_DEGREE, 1.0
        )
        return np.hstack(
            [cartesian @ metric.transform, difference(metric.local, points, partial, 1e-3 * steps)]
        )

    return derivative


def correlation_jet(part: Correlation, a: Features, b: Features, group: int = 0) -> Jet:
    """The correlation of every point of `a` with every one of `b`; or, with a `group` size, within groups."""
    if part.metric.linear and not group:
        r2, amplitude = _separation(a, b), None
    else:
        shapes = ((-1, group, 1), (-1, 1, group)) if group else ((-1, 1), (1, -1))
        left, right = (
            [_column(own, side, i, shapes[side]) for i in range(part.metric.width)]
            for side, own in enumerate((a, b))
        )
        r2, amplitude = part.metric.between(left, right)
    result = r2.through(Slopes(part, r2[()]))
    return result if amplitude is None else result * amplitude


def _on(partial: Partial, side: int) -> tuple[int, ...]:
    return tuple(column for own, column in partial if own == side)


def _column(own: Features, side: int, index: int, shape: tuple[int, ...]) -> Jet:
    def rule(partial: Partial) -> Any:
        found = None if _on(partial, 1 - side) else own(_on(partial, side))
        return None if found is None else found[:, index].reshape(shape)

    return Jet(rule)


def _separation(a: Features, b: Features) -> Jet:
    """The squared distance between two sets of features, each derivative by one matrix product."""
    here, there = a(()), b(())
    assert here is not None and there is not None

    def one_sided(own: Features, other: Floats, columns: tuple[int, ...]) -> Any:
        values, slope, first, last = own(()), own(columns), own(columns[:1]), own(columns[1:])
        bend = None
        if len(columns) == 2 and first is not None and last is not None:
            bend = 2 * np.einsum("ij,ij->i", first, last)
        if slope is None:
            return None if bend is None else bend[:, None]
        level = 2 * np.einsum("ij,ij->i", slope, values - other[0]) + (0.0 if bend is None else bend)
        return np.column_stack([-2 * slope, level]), np.column_stack([other - other[0], np.ones(len(other))])

    def rule(partial: Partial) -> Any:
        first, second = _on(partial, 0), _on(partial, 1)
        if first and second:
            left, right = a(first), b(second)
            return None if left is None or right is None else (-2 * left) @ right.T
        if not partial:
            return squared_distance(here, there)
        found = one_sided(a, there, first) if first else one_sided(b, here, second)
        if isinstance(found, tuple):
            return found[0] @ found[1].T if first else found[1] @ found[0].T
        return found if first or found is None else found.T

    return Jet(rule)


class Slopes:
    """The derivatives of a correlation by the squared separation.

    That of order k of a Matern correlation is ``(-1/2)**k r**(nu - k) K_(nu - k)(r)`` times its constant.
    """

    def __init__(self, part: Correlation, r2: Floats) -> None:
        self.part, self.r2 = part, r2
        self.known: dict[str, Floats] = {}

    def __call__(self, order: int) -> Floats:
        nu, r2 = self.part.smoothness, self.r2
        if nu == 1.5 and not order:
            return (1 + self._kept("r", lambda: np.sqrt(r2))) * self._decay()
        if not order or np.isinf(nu):
            value = self._kept("value", lambda: self.part.shape(r2.copy()))
            return -value if order % 2 else value
        factor, mu = float((-0.5) ** order * 2 ** (1 - nu) / special.gamma(nu)), nu - order
        if mu in (1.5, 0.5, -0.5, -1.5):
            r = self._kept("r", lambda: np.sqrt(r2))
            value = self._decay() * (factor * (np.pi / 2) ** 0.5)
            value = value * (1 + r) if abs(mu) > 1 else value
        elif mu:
            value = matern(r2.copy(), abs(mu)) * (factor * 2 ** (abs(mu) - 1) * special.gamma(abs(mu)))
        else:
            value = factor * special.k0(np.sqrt(r2.clip(1e-16)))
        # Those that are infinite at no separation only ever multiply a higher power of it.
        return value if mu > 0 else np.where(r2 > 1e-16, value * r2.clip(1e-16) ** mu, 0.0)

    def _decay(self) -> Floats:
        return self._kept("decay", lambda: np.exp(-self._kept("r", lambda: np.sqrt(self.r2))))

    def _kept(self, name: str, work: Callable[[], Floats]) -> Floats:
        if name not in self.known:
            self.known[name] = work()
        return self.known[name]
