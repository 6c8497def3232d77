"""The covariance of derivatives, by forward-mode automatic differentiation of the correlations.

A `Dual` carries a value with its partial derivatives by the positions of the two points, each worked out only
when it is asked for. The chain and product rules are exact, so no step size enters but where lengths vary in
space.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, reduce
from itertools import product
from operator import mul
from typing import Any

import numpy as np
from scipy import special

from ..numerics.arrays import Floats
from ..numerics.geometry import EARTH_RADIUS_KM, KM_PER_DEGREE, Space, squared_distance
from .anisotropy import Metric
from .correlations import Correlation, Lookup, Term, matern
from .functionals import Functionals, LinearFunctional, central_difference, latitude_of

#: The variables to differentiate by, in order and with repeats. Each is a point of a pair, and a column.
Wrt = tuple[tuple[int, int], ...]
#: A jet's variables are (side, column): side 0 is the first point of a pair, and 1 the second.
EmbeddingDerivatives = Callable[[tuple[int, ...]], Floats | None]


#: Pairs of nodes evaluated at a time. A dual number holds a dozen such arrays.
_PAIRS = 1 << 15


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

    __radd__ = __add__
    __rmul__ = __mul__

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
    space = metric.space
    flat = len(metric.space.horizontal)

    @cache
    def derivative(partial: tuple[int, ...]) -> Floats | None:
        if not partial:
            return metric.embed(points)
        if not metric.warps and not set(partial) <= set(metric.active):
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
        elif metric.linear and not metric.warps:
            return None
        coordinates = cartesian @ metric.transform
        if metric.warps:
            coordinates = np.hstack([coordinates, metric.warped(points, partial)])
        if metric.linear:
            return coordinates
        steps = np.minimum(metric.lengths, 1e4) / np.where(
            np.arange(len(space.axes)) < flat * space.sphere, KM_PER_DEGREE, 1.0
        )
        return np.hstack([coordinates, central_difference(metric.local, points, partial, 1e-3 * steps)])

    return derivative


def correlation_dual(
    part: Correlation, a: EmbeddingDerivatives, b: EmbeddingDerivatives, group: int = 0
) -> Dual:
    """The correlation of every point of `a` with every one of `b`; or, with a `group` size, within groups."""
    if part.metric.linear and not group:
        r2 = _separation(a, b)
        amplitude = None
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
    here = a(())
    there = b(())
    assert here is not None and there is not None

    def one_sided(own: EmbeddingDerivatives, other: Floats, columns: tuple[int, ...]) -> Any:
        values = own(())
        slope = own(columns)
        first = own(columns[:1])
        last = own(columns[1:])
        bend = None
        if len(columns) == 2 and first is not None and last is not None:
            bend = 2 * np.einsum("ij,ij->i", first, last)
        if slope is None:
            return None if bend is None else bend[:, None]
        level = 2 * np.einsum("ij,ij->i", slope, values - other[0]) + (0.0 if bend is None else bend)
        return np.column_stack([-2 * slope, level]), np.column_stack([other - other[0], np.ones(len(other))])

    def rule(partial: Wrt) -> Any:
        first = _on(partial, 0)
        second = _on(partial, 1)
        if first and second:
            left = a(first)
            right = b(second)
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
        self.part = part
        self.r2 = r2
        self.known: dict[str, Floats] = {}

    def __call__(self, order: int) -> Floats:
        nu = self.part.smoothness
        r2 = self.r2
        if nu == 1.5 and not order:
            return (1 + self._kept("r", lambda: np.sqrt(r2))) * self._decay()
        if not order or np.isinf(nu):
            value = self._kept("value", lambda: self.part.shape(r2.copy()))
            return -value if order % 2 else value
        factor = float((-0.5) ** order * 2 ** (1 - nu) / special.gamma(nu))
        mu = nu - order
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


@lru_cache(maxsize=16)
def matern_derivative_lookups(nu: float) -> tuple[Lookup, Lookup]:
    """For an order above one: the first derivative by the squared separation, and the second times that."""
    constant = 2 ** (1 - nu) / special.gamma(nu)

    def slope(r: Floats) -> Any:
        return -constant / 2 * _power_bessel(r, nu - 1, nu - 1)

    def bend(r: Floats) -> Any:
        return constant / 4 * _power_bessel(r, nu, nu - 2)

    return Lookup(slope, -0.25 / (nu - 1)), Lookup(bend, 0.0)


def _power_bessel(r: Floats, power: float, order: float) -> Any:
    """``r**power * K_order(r)``."""
    return np.exp(power * np.log(r) + np.log(special.kve(order, r)) - r)


def functional_covariance(
    space: Space,
    terms: Sequence[Term],
    functional: LinearFunctional,
    a: Functionals,
    others: Sequence[LinearFunctional],
    b: Functionals,
) -> Floats:
    """The covariance of one functional at `a` with several others at `b`, as (a, other, b)."""
    result = np.zeros((len(a), len(others), len(b)))
    if not result.size:
        return result
    nodes = len(functional.offsets)
    for offsets in dict.fromkeys(other.offsets for other in others):
        alike = [i for i, other in enumerate(others) if other.offsets == offsets]
        there = _embedded(space, terms, others[alike[0]], b)
        weights = [others[i].weights(space, b) for i in alike]
        step = max(_PAIRS // (len(b) * len(offsets) * nodes), -(-24 // nodes))
        for start in range(0, len(a), step):
            rows = slice(start, start + step)
            part = a[rows]
            duals = _duals(terms, _embedded(space, terms, functional, part), there)
            own = {key: w[:, :, None, None] for key, w in functional.weights(space, part).items()}
            for i, theirs in zip(alike, weights, strict=True):
                found = _weighted_sum(terms, duals, own, theirs, (len(part), nodes, len(b), len(offsets)))
                if found is not None:
                    result[rows, i] = (
                        found[:, 0, :, 0] if nodes * len(offsets) == 1 else found.sum(axis=(1, 3))
                    )
    return result


def functional_variance(
    space: Space,
    terms: Sequence[Term],
    functional: LinearFunctional,
    at: Functionals,
    derivatives: Callable[[Metric, Floats], EmbeddingDerivatives] = embedding_derivatives,
) -> Floats:
    """The variance of a functional at each point. `derivatives` may know those of the embedding there."""
    if not len(at):
        return np.empty(0)
    linear = all(part.metric.linear for term in terms for part in term.correlations)
    if linear and functional.order < 2 and functional.offsets == ((),):
        return _variance_at_points(terms, functional.weights(space, at), at.position, derivatives)
    if not any(part.metric.varies or part.metric.warps for term in terms for part in term.correlations):
        # It then depends on nothing but latitude and direction, which a grid repeats.
        key = np.broadcast_to(latitude_of(space, at.position), len(at))
        if any(deriv.heading for deriv, _ in functional.derivatives):
            key = key + 1j * at.direction
        _, first, back = np.unique(key, return_index=True, return_inverse=True)
        if len(first) < len(at):
            return functional_variance(space, terms, functional, at[first])[back]
    nodes = len(functional.offsets)
    step = max(_PAIRS // nodes**2, 1)
    result = np.zeros(len(at))
    for start in range(0, len(at), step):
        part = at[start : start + step]
        own = _embedded(space, terms, functional, part)
        weights = functional.weights(space, part)
        left = {key: w[:, :, None] for key, w in weights.items()}
        right = {key: w[:, None] for key, w in weights.items()}
        found = _weighted_sum(terms, _duals(terms, own, own, nodes), left, right, (len(part), nodes, nodes))
        if found is not None:
            result[start : start + step] = found.sum(axis=(1, 2))
    return result


def _variance_at_points(
    terms: Sequence[Term],
    weights: dict[tuple[int, tuple[int, ...]], Floats],
    position: Floats,
    derivatives: Callable[[Metric, Floats], EmbeddingDerivatives],
) -> Floats:
    """That of a sum of values and first derivatives, which at one point are uncorrelated with each other."""
    result = np.zeros(len(position))
    for term in terms:
        # For each key of `weights`: vectors whose dot products are correlations.
        values = {key: weight for key, weight in weights.items() if not key[1]}
        groups = [values]
        for part in term.correlations:
            own = derivatives(part.metric, position)
            slopes = {key: own(key[1]) for key in weights if key[1] and term.coupling[key[0]][key[0]]}
            if part.smoothness > 1:  # a rough one is constant along those axes, or it was refused
                steepness = np.sqrt(-2 * RadialDerivatives(part, np.zeros(1))(1).item())
                groups.append(
                    {key: steepness * weights[key] * s for key, s in slopes.items() if s is not None}
                )
        for group in groups:
            for ((first, _), a), ((second, _), b) in product(group.items(), repeat=2):
                result += term.variance * term.coupling[first][second] * np.einsum("ij,ij->i", a, b)
    return result


def _embedded(
    space: Space, terms: Sequence[Term], functional: LinearFunctional, at: Functionals
) -> list[list[EmbeddingDerivatives]]:
    """The nodes of a functional, embedded by each correlation of each term."""
    nodes = functional.nodes(space, at.position)
    return [[embedding_derivatives(part.metric, nodes) for part in term.correlations] for term in terms]


def _duals(terms: Sequence[Term], a: list[list[Any]], b: list[list[Any]], group: int = 0) -> list[Dual]:
    """The product of each term's correlations."""
    duals = []
    for term, left, right in zip(terms, a, b, strict=True):
        factors = zip(term.correlations, left, right, strict=True)
        duals.append(reduce(mul, (correlation_dual(*factor, group) for factor in factors)))
    return duals


def _weighted_sum(
    terms: Sequence[Term], duals: list[Dual], left: Any, right: Any, shape: tuple[int, ...]
) -> Any:
    """The weighted sum of the terms' derivatives, node by node, or None if it is zero."""
    flat = (shape[0] * shape[1], shape[2] * shape[3]) if len(shape) == 4 else shape
    rows = []
    for (first, alpha), outer in left.items():
        constant = outer.item() if outer.size == 1 else 1.0
        inner = []
        for (second, beta), weight in right.items():
            wrt = (*((0, column) for column in alpha), *((1, column) for column in beta))
            for term, dual in zip(terms, duals, strict=True):
                size = term.variance * term.coupling[first][second]
                value = dual[wrt] if size else None
                if value is not None:
                    inner.append(np.broadcast_to(value, flat).reshape(shape) * (constant * size * weight))
        row = sum_present(inner)
        rows.append(row if outer.size == 1 or row is None else row * outer)
    return sum_present(rows)
