"""Cheaper ways to carry the error covariance of an evolving field. The estimate stays on the full grid."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from ..problems import ObjmapError
from .amount import Parameter
from .dynamics import Setting, positive


def _whole(given: Any, name: str, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise ObjmapError(f"{name} must be a whole number of at least {least}, but is {given!r}.")
    return int(given)


@dataclass(frozen=True, repr=False)
class Steady(Setting):
    """The equilibrium covariance at all times: for steady dynamics and a fixed network at a fixed interval.

    It is the solution of ``P = M (P - P H' (H P H' + R)^-1 H P) M' + Q``, and is found at the call.
    """


@dataclass(frozen=True, repr=False)
class Coarse(Setting):
    """The covariance on a grid that is `factor` times coarser along each dimension.

    Examples
    --------
    >>> Coarse(4)
    Coarse(factor=4)
    """

    factor: int

    def __post_init__(self) -> None:
        self._keep(factor=_whole(self.factor, "The factor of Coarse", 1))


@dataclass(frozen=True, repr=False)
class Modes(Setting):
    """The covariance in the `n` leading eigenvectors of the initial and model errors."""

    n: int

    def __post_init__(self) -> None:
        self._keep(n=_whole(self.n, "The number of modes", 1))


@dataclass(frozen=True, repr=False)
class Ensemble(Setting):
    """The covariance of `n` perturbed runs, tapered with distance.

    Parameters
    ----------
    n : int
    localisation : number, str or quantity
        The half-width of the taper: an observation has no effect beyond twice this distance.
        By default it follows the covariances' lengths, and grows slowly with `n`.
    seed : int
        The same seed gives the same result.
    """

    n: int
    localisation: Parameter = None
    seed: int | None = None

    def __post_init__(self) -> None:
        self._keep(
            n=_whole(self.n, "The size of an ensemble", 2),
            localisation=positive(self.localisation, "localisation"),
            seed=None if self.seed is None else _whole(self.seed, "seed", 0),
        )


Economy = Steady | Coarse | Modes | Ensemble
