"""The variances and covariances of several variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problems import ObjmapError, listed
from .amount import Amount
from .names import as_names


@dataclass(frozen=True, init=False, repr=False)
class Cross:
    """Given as the `variance` of a family, it couples variables; in `Noise`, the errors of one observation.

    Parameters
    ----------
    names : the variables
    matrix : symmetric and positive semi-definite
        Bare numbers are in the product of the two variables' units. Left out, it is fitted.

    Examples
    --------
    >>> Cross(["zinc", "copper"], [[0.59, 0.35], [0.35, 0.24]])
    Cross(['zinc', 'copper'], [[0.59, 0.35], [0.35, 0.24]])
    """

    names: tuple[str, ...]
    entries: tuple[tuple[Amount, ...], ...] | None

    def __init__(self, names: Sequence[str], matrix: Any = None) -> None:
        names = as_names(names, "om.Cross")
        if not names or len(set(names)) < len(names):
            raise ObjmapError(f"om.Cross takes a list of different names, not {listed(names)}.")
        self.__dict__.update(names=names, entries=None if matrix is None else _checked(names, matrix))

    @property
    def matrix(self) -> Any:
        """The numbers, or None if they are to be fitted."""
        return None if self.entries is None else np.array([[a.value for a in row] for row in self.entries])

    def __repr__(self) -> str:
        matrix = "" if self.entries is None else f", {[list(row) for row in self.entries]}"
        return f"Cross({list(self.names)}{matrix})"


def _checked(names: tuple[str, ...], matrix: Any) -> tuple[tuple[Amount, ...], ...]:
    size = len(names)
    if (
        not hasattr(matrix, "__len__")
        or [len(r) if hasattr(r, "__len__") else 0 for r in matrix] != [size] * size
    ):
        raise ObjmapError(f"The matrix of om.Cross must be {size} by {size}, for {listed(names)}.")
    entries = tuple(tuple(Amount.of(value, "An entry of om.Cross") for value in row) for row in matrix)
    values = np.array([[amount.value for amount in row] for row in entries])
    if not np.allclose(values, values.T, rtol=1e-9, atol=0):
        raise ObjmapError(f"The matrix of om.Cross must be symmetric, but is {values.tolist()}.")
    if all(amount.units is None for row in entries for amount in row):
        check_definite(names, values)
    return entries


def check_definite(names: Sequence[str], values: Any) -> None:
    std = np.sqrt(np.abs(np.diag(values))) + 1e-150
    if np.linalg.eigvalsh(values / np.outer(std, std)).min() < -1e-9:
        raise ObjmapError(
            f"The matrix of om.Cross for {listed(names)} must be positive semi-definite, but "
            f"{values.tolist()} has a negative variance or correlations that cannot all hold."
        )
