"""Exact partial derivatives of array expressions, each worked out only when it is asked for."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

#: The variables to differentiate by, in order and with repeats. Each is a point of a pair, and a column.
Partial = tuple[tuple[int, int], ...]


class Jet:
    """A quantity and its derivatives: ``jet[()]`` is its value. None stands for a derivative that is zero."""

    __array_ufunc__ = None

    def __init__(self, rule: Callable[[Partial], Any]) -> None:
        self._rule = rule
        self._known: dict[Partial, Any] = {}

    def __getitem__(self, partial: Partial) -> Any:
        if partial not in self._known:
            self._known[partial] = self._rule(partial)
        return self._known[partial]

    def __add__(self, other: Any) -> "Jet":
        second = _lifted(other)
        return Jet(lambda partial: total([self[partial], second[partial]]))

    def __sub__(self, other: Any) -> "Jet":
        return self + other * -1.0  # type: ignore[no-any-return]

    def __mul__(self, other: Any) -> "Jet":
        second = _lifted(other)
        return Jet(lambda partial: total([_times(self, a, second, b) for a, b in _splits(partial)]))

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1.0  # type: ignore[no-any-return]

    def __pow__(self, power: float) -> "Jet":
        return self.through(lambda k: np.prod(power - np.arange(k)) * self[()] ** (power - k))

    __radd__, __rmul__ = __add__, __mul__

    def through(self, derivative: Callable[[int], Any], order: int = 0) -> "Jet":
        """A function of this jet, given the function's derivative of any order at the jet's value."""
        outer: list[Jet] = []

        def rule(partial: Partial) -> Any:
            if not partial:
                return derivative(order)
            outer[:] = outer or [self.through(derivative, order + 1)]
            return total([_times(self, partial[:1] + a, outer[0], b) for a, b in _splits(partial[1:])])

        return Jet(rule)


def total(terms: list[Any]) -> Any:
    """The sum of those terms that are not None, or None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _lifted(value: Any) -> Jet:
    return value if isinstance(value, Jet) else Jet(lambda partial: None if partial else value)


def _times(first: Jet, a: Partial, second: Jet, b: Partial) -> Any:
    return None if first[a] is None or second[b] is None else first[a] * second[b]


def _splits(partial: Partial) -> Iterator[tuple[Partial, Partial]]:
    """Every way to share the derivatives between two factors, as the product rule does."""
    for sides in product((0, 1), repeat=len(partial)):
        pairs = list(zip(partial, sides, strict=True))
        yield tuple(v for v, side in pairs if side), tuple(v for v, side in pairs if not side)
