"""What a user writes for an evolving field: its dynamics, their error, and an economy for the covariance."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np
import scipy

from ..exceptions import ObjmapError, listed
from ..model.amount import Amount, Parameter
from ..model.covariance import Covariance
from ..numerics import limits

_COMPONENTS = {"x": "x", "y": "y", "u": "x", "v": "y"}


class Setting:
    """A frozen dataclass that prints as it would be written."""

    def _keep(self, **values: Any) -> None:
        self.__dict__.update(values)

    def __repr__(self) -> str:
        given = {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]
        shown = (f"{name}={_brief(value)}" for name, value in given.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(one)}" for key, one in value.items()) + "}"
    return f"<{' x '.join(map(str, value.shape))} values>" if hasattr(value, "shape") else repr(value)


def positive(given: Parameter, name: str) -> Amount | None:
    """A parameter that must be above zero, if it is given."""
    amount = None if given is None else Amount.of(given, name)
    if amount is not None and amount.value <= 0:
        raise ObjmapError(f"{name} must be positive, but is {given!r}.")
    return amount


def _number_or_field(given: Any, name: str) -> Any:
    if given is None or (hasattr(given, "dims") and hasattr(given, "ndim") and given.ndim):
        return given
    if hasattr(given, "data_vars") or np.ndim(getattr(given, "magnitude", given)):
        raise ObjmapError(
            f"{name} takes one number or a DataArray with coordinates, not {type(given).__name__}."
        )
    return Amount.of(given, name)


def _components(velocity: Any) -> Any:
    """The velocity by axis, or as it is if it has one component."""
    if hasattr(velocity, "data_vars"):
        velocity = {name: velocity[name] for name in _COMPONENTS if name in velocity.data_vars} or velocity
    if isinstance(velocity, tuple | list) and len(velocity) in (1, 2):
        velocity = dict(zip("xy", velocity, strict=False))
    if velocity is None:
        raise ObjmapError("Advection needs a velocity. For a field that stays put, use om.Persistence().")
    if not isinstance(velocity, Mapping):
        return _number_or_field(velocity, "velocity")
    if not velocity or len({_COMPONENTS.get(key) for key in velocity} - {None}) < len(velocity):
        raise ObjmapError(
            f"velocity has the components 'x' and 'y' (or 'u' and 'v'), not {listed(velocity)}."
        )
    return {_COMPONENTS[key]: _number_or_field(value, "velocity") for key, value in velocity.items()}


@dataclass(frozen=True, repr=False, eq=False)
class Advection(Setting):
    """A tracer in a current: ``du/dt + velocity . grad u = diffusivity lap u - u / damping + forcing``.

    Parameters
    ----------
    velocity : number, str, DataArray, pair, mapping or Dataset
        One component along a line. In two dimensions ``(u, v)``, ``{"x": u, "y": v}`` or a Dataset with
        ``u`` and ``v``: east and north on the sphere. A DataArray may have its own grid and times.
    diffusivity : number or str
        Such as ``"100 m2/s"``. Nothing diffuses through a coast or an edge.
    damping : number, str or timedelta
        The time in which the field decays towards zero by a factor e. With units it may be a rate.
    forcing : number, str or DataArray
        A source, in the variable's units per time.
    boundary : number, str or DataArray
        The value of what flows in through the target's edges. By default, the initial state there.
    boundary_error : covariance, number or str
        The error of that value, such as ``om.Markov(std=0.5, length={"time": "2 days"})``; by default none.
        A number is a standard error, with the scales of the initial error as the current carries it in.
    step : number, str or timedelta
        The longest internal time step. By default the current crosses at most two cells in one.

    Examples
    --------
    >>> Advection(("10 cm/s", 0), damping="30 days")
    Advection(velocity={'x': '10 cm/s', 'y': 0.0}, diffusivity=0.0, damping='30 days')
    """

    velocity: Any
    _: KW_ONLY
    diffusivity: Parameter = 0
    damping: Parameter = None
    forcing: Any = None
    boundary: Any = None
    boundary_error: Any = None
    step: Parameter = None

    def __post_init__(self) -> None:
        error = self.boundary_error
        self._keep(
            velocity=_components(self.velocity),
            diffusivity=Amount.of(self.diffusivity, "diffusivity"),
            damping=positive(self.damping, "damping"),
            forcing=_number_or_field(self.forcing, "forcing"),
            boundary=_number_or_field(self.boundary, "boundary"),
            step=positive(self.step, "step"),
        )
        if not isinstance(error, Covariance | None):
            self._keep(boundary_error=Amount.of(error, "boundary_error"))
        for name in ("diffusivity", "boundary_error"):
            if isinstance(amount := getattr(self, name), Amount) and amount.value < 0:
                raise ObjmapError(f"{name} cannot be negative, but is {amount!r}.")


@dataclass(frozen=True, repr=False)
class Persistence(Setting):
    """A field that stays as it is or, with a `timescale`, relaxes to the mean: ``du/dt = (mean - u) / T``.

    Examples
    --------
    >>> Persistence("10 days")
    Persistence(timescale='10 days')
    """

    timescale: Parameter = None

    def __post_init__(self) -> None:
        self._keep(timescale=positive(self.timescale, "timescale"))


@dataclass(frozen=True, repr=False, eq=False)
class LinearDynamics(Setting):
    """Any linear model: ``u(t + step) = matrix u(t)``, on the target's cells in C order.

    Parameters
    ----------
    matrix_or_operator : array, sparse matrix or scipy.sparse.linalg.LinearOperator
        For the smoother and for representers an operator needs its adjoint, ``rmatvec``.
    step : number, str or timedelta
        The target's times must be whole steps apart.

    Examples
    --------
    >>> LinearDynamics(0.9 * np.eye(3), "6 h")
    LinearDynamics(matrix_or_operator=<3 x 3 values>, step='6 h')
    """

    matrix_or_operator: Any
    step: Parameter

    def __post_init__(self) -> None:
        matrix = self.matrix_or_operator
        if not isinstance(matrix, scipy.sparse.linalg.LinearOperator):
            matrix = (
                scipy.sparse.csr_array(matrix, copy=True)
                if scipy.sparse.issparse(matrix)
                else np.array(matrix)
            )
            entries: Any = matrix.data if scipy.sparse.issparse(matrix) else matrix
            if entries.dtype.kind not in "fiub" or not np.isfinite(entries).all():
                raise ObjmapError(
                    "LinearDynamics takes a matrix of finite real numbers, or a LinearOperator."
                )
            matrix = matrix.astype(float, copy=False)
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ObjmapError(f"LinearDynamics needs a square matrix, but its shape is {matrix.shape}.")
        self._keep(matrix_or_operator=matrix, step=positive(Amount.of(self.step, "step"), "step"))


@dataclass(frozen=True, repr=False)
class ModelError(Setting):
    """What the dynamics leave out, as a random forcing with a spatial covariance.

    Parameters
    ----------
    covariance : covariance
        For an error that is white in time, what is added to the field's error covariance in each `per`.
        For a coloured one, the covariance of the forcing error times `per`. `Noise` is white in space.
    per : number, str or timedelta
    timescale : number, str or timedelta
        Makes the error coloured, with the correlation ``exp(-|t - s| / timescale)``. It is then estimated.

    Examples
    --------
    >>> import xr_objmap as om
    >>> ModelError(om.Markov(std="1 cm", length="50 km"))
    ModelError(covariance=Markov(std='1 cm', length='50 km'), per='1 day')
    """

    covariance: Covariance
    per: Parameter = "1 day"
    timescale: Parameter = None

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise ObjmapError(
                f"ModelError takes a covariance, such as om.Markov(0.1, '50 km'), not {self.covariance!r}."
            )
        per = positive(Amount.of(self.per, "per"), "per")
        self._keep(per=per, timescale=positive(self.timescale, "timescale"))


Dynamics = Advection | Persistence | LinearDynamics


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
        limits.MEMBERS.check(self.n, "The ensemble")


Economy = Steady | Coarse | Modes | Ensemble
