"""Exact partial derivatives of array expressions, each worked out only when it is asked for."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from ..numerics.arrays import Floats
from ..numerics.geometry import EARTH_RADIUS_KM, KM_PER_DEGREE
from ..numerics.neighbours import squared_distance
from .anisotropy import Metric
from .correlations import Correlation, matern
from .functionals import central_difference

#: The variables to differentiate by, in order and with repeats. Each is a point of a pair, and a column.
Wrt = tuple[tuple[int, int], ...]
#: A jet's variables are (side, column): side 0 is the first point of a pair, and 1 the second.
EmbeddingDerivatives = Callable[[tuple[int, ...]], Floats | None]


class Dual:
    """A quantity and its derivatives: ``jet[()]`` is its value. None stands for a derivative that is zero."""

    __array_ufunc__ = None

    def __init__(self, rule: Callable[[Wrt], Any]) -> None:
        self._rule = rule
        self._known: dict[Wrt, Any] = {}

    def __getitem__(self, partial: Wrt) -> Any:
        if partial not in self._known:
            self._known[partial] = self._rule(partial)
        return self._known[partial]

    def __add__(self, other: Any) -> "Dual":
        second = _lifted(other)
        return Dual(lambda partial: sum_present([self[partial], second[partial]]))

    def __sub__(self, other: Any) -> "Dual":
        return self + other * -1.0  # type: ignore[no-any-return]

    def __mul__(self, other: Any) -> "Dual":
        second = _lifted(other)
        return Dual(lambda partial: sum_present([_times(self, a, second, b) for a, b in _splits(partial)]))

    def __truediv__(self, other: Any) -> "Dual":
        return self * other**-1.0  # type: ignore[no-any-return]

    def __pow__(self, power: float) -> "Dual":
        return self.through(lambda k: np.prod(power - np.arange(k)) * self[()] ** (power - k))

    __radd__, __rmul__ = __add__, __mul__

    def through(self, derivative: Callable[[int], Any], order: int = 0) -> "Dual":
        """A function of this jet, given the function's derivative of any order at the jet's value."""
        outer: list[Dual] = []

        def rule(partial: Wrt) -> Any:
            if not partial:
                return derivative(order)
            outer[:] = outer or [self.through(derivative, order + 1)]
            return sum_present([_times(self, partial[:1] + a, outer[0], b) for a, b in _splits(partial[1:])])

        return Dual(rule)


def sum_present(terms: list[Any]) -> Any:
    """The sum of those terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _lifted(value: Any) -> Dual:
    return value if isinstance(value, Dual) else Dual(lambda partial: None if partial else value)


def _times(first: Dual, a: Wrt, second: Dual, b: Wrt) -> Any:
    return None if first[a] is None or second[b] is None else first[a] * second[b]


def _splits(partial: Wrt) -> Iterator[tuple[Wrt, Wrt]]:
    """Every way to share the derivatives between two factors, as the product rule does."""
    for sides in product((0, 1), repeat=len(partial)):
        pairs = list(zip(partial, sides, strict=True))
        yield tuple(v for v, side in pairs if side), tuple(v for v, side in pairs if not side)


def embedding_derivatives(metric: Metric, points: Floats) -> EmbeddingDerivatives:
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
            [cartesian @ metric.transform, central_difference(metric.local, points, partial, 1e-3 * steps)]
        )

    return derivative


def correlation_dual(
    part: Correlation, a: EmbeddingDerivatives, b: EmbeddingDerivatives, group: int = 0
) -> Dual:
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
    result = r2.through(RadialDerivatives(part, r2[()]))
    return result if amplitude is None else result * amplitude


def _on(partial: Wrt, side: int) -> tuple[int, ...]:
    return tuple(column for own, column in partial if own == side)


def _column(own: EmbeddingDerivatives, side: int, index: int, shape: tuple[int, ...]) -> Dual:
    def rule(partial: Wrt) -> Any:
        found = None if _on(partial, 1 - side) else own(_on(partial, side))
        return None if found is None else found[:, index].reshape(shape)

    return Dual(rule)


def _separation(a: EmbeddingDerivatives, b: EmbeddingDerivatives) -> Dual:
    """The squared distance between two sets of features, each derivative by one matrix product."""
    here, there = a(()), b(())
    assert here is not None and there is not None

    def one_sided(own: EmbeddingDerivatives, other: Floats, columns: tuple[int, ...]) -> Any:
        values, slope, first, last = own(()), own(columns), own(columns[:1]), own(columns[1:])
        bend = None
        if len(columns) == 2 and first is not None and last is not None:
            bend = 2 * np.einsum("ij,ij->i", first, last)
        if slope is None:
            return None if bend is None else bend[:, None]
        level = 2 * np.einsum("ij,ij->i", slope, values - other[0]) + (0.0 if bend is None else bend)
        return np.column_stack([-2 * slope, level]), np.column_stack([other - other[0], np.ones(len(other))])

    def rule(partial: Wrt) -> Any:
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

    return Dual(rule)


class RadialDerivatives:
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
