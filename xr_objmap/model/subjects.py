"""What is mapped, where the name of a variable does not say it all."""

from collections.abc import Collection, Hashable, Mapping, Set
from dataclasses import dataclass, field, replace
from math import inf
from numbers import Real
from typing import Any

from ..exceptions import ObjmapError, listed
from .amount import Amount, Parameter, check_name
from .covariance import Covariance
from .operators import Operator
from .parameters import STREAMFUNCTION

DIRECTION = "direction"
TRANSFORMS = ("log", "normal_score", DIRECTION)


@dataclass(frozen=True)
class Field:
    """A variable that is bounded or transformed, or that other variables observe too.

    Parameters
    ----------
    name : str
    transform : "log", "normal_score" or "direction"
        For a skewed variable, a two-peaked one, or an angle. The covariance describes the transformed values.
        The map is the median, and ``<name>_lower`` and ``<name>_upper`` bound the central 68%.
    bounds : (lower, upper)
        Limits that the variable cannot pass, in its units or with their own; None for no limit. A value on
        a bound says that the latent field, which the covariance describes, is at or beyond it.
    observe : mapping from names to operators
        Each of these variables measures that operator of the field, such as a slope or a box's mean.
    """

    name: Hashable
    transform: str | None = field(default=None, kw_only=True)
    bounds: tuple[Parameter, Parameter] | None = field(default=None, kw_only=True)
    observe: Mapping[str, Operator] = field(default_factory=dict, kw_only=True, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "observe", checked_operators(self.observe, "observe"))
        check_name(self.name, "om.Field")
        if self.transform not in (None, *TRANSFORMS):
            raise ObjmapError(f"transform= must be one of {listed(TRANSFORMS)}, not {self.transform!r}.")
        object.__setattr__(self, "bounds", _checked_bounds(self.bounds))
        if self.bounds and self.transform == DIRECTION:
            raise ObjmapError("A direction goes round the circle, and has no bounds. Leave bounds= out.")
        if self.is_transformed and self.observe:
            raise ObjmapError(
                "A bounded or transformed field cannot be observed through operators, as they are not "
                "linear in it."
            )
        if self.name in self.observe:
            raise ObjmapError(
                f"{self.name!r} cannot be both the field and an operator of it. Name the field otherwise."
            )

    @property
    def is_transformed(self) -> bool:
        """Whether what is mapped is a latent field, and not the variable itself."""
        return bool(self.transform or self.bounds)

    def about(self, name: Hashable) -> "Field":
        """The description that a stored fit supplies when only a name is asked for."""
        return replace(self, name=name)


@dataclass(frozen=True, kw_only=True)
class Currents:
    """A horizontal flow, from any of sea surface height, velocities and radial velocities.

    It gives ``u`` and ``v`` in m s-1, and the height or else the ``streamfunction``, which `covariance` and
    `mean` describe: ``u = -(g/f) dh/dy`` and ``v = (g/f) dh/dx``, or ``u = -dpsi/dy`` and ``v = dpsi/dx``.

    Parameters
    ----------
    height : str
        The variable of sea surface height. If the Dataset has none, the height is found from the velocities.
    u, v : str
        The variables of eastward and northward velocity.
    radial, direction : str
        A component of the velocity, and where it points when positive, in degrees clockwise from north.
    divergent : bool or covariance
        Whether to add the gradient of a velocity potential, or that potential's covariance.
    latitude : float
        For geostrophy on a plane, where the observations have no latitude.
    """

    height: str | None = None
    u: str | None = None
    v: str | None = None
    radial: str | None = None
    direction: str | None = None
    divergent: bool | Covariance = False
    latitude: float | None = None

    def __post_init__(self) -> None:
        for key in ("height", "u", "v", "radial", "direction"):
            check_name(getattr(self, key), f"{key}=")
        if not (self.height or self.u or self.v or self.radial):
            raise ObjmapError(
                "om.Currents needs observations: name a height=, u= and v=, or radial= and direction=."
            )
        if (self.radial is None) != (self.direction is None):
            raise ObjmapError("om.Currents takes radial= and direction= together.")
        if not isinstance(self.divergent, bool | Covariance):
            raise ObjmapError(
                f"divergent= takes True or the velocity potential's covariance, not {self.divergent!r}."
            )
        if isinstance(self.divergent, Covariance) and any(term.is_noise for term in self.divergent.terms):
            raise ObjmapError(
                "The covariance in divergent= cannot have noise. Put om.Noise(...) in covariance=."
            )
        if self.divergent is True and not (self.u or self.v or self.radial):
            raise ObjmapError(
                "Heights alone say nothing of a divergent flow. Add velocities, or leave divergent= out."
            )

    @property
    def name(self) -> str:
        """That of the field which the covariance describes."""
        return self.height or STREAMFUNCTION

    def about(self, name: Hashable) -> "Currents":
        return self


@dataclass(frozen=True)
class Coupled:
    """Variables that an `om.Cross` couples, and those of them that are to be mapped."""

    names: tuple[Hashable, ...]
    wanted: tuple[Hashable, ...]

    @property
    def name(self) -> Hashable:
        return self.names[0]

    def about(self, name: Hashable) -> "Coupled":
        return Coupled(self.names, (name,))


Description = Field | Currents | Coupled


def essence(description: Description | None) -> object:
    """What is equal for two descriptions that one fit serves: those that observe the same in the same way."""
    if isinstance(description, Coupled):
        return description.names
    if isinstance(description, Currents):
        return (
            None
            if description == Currents(height=description.name, latitude=description.latitude)
            else description
        )
    if description and description.is_transformed:
        return description.transform, description.bounds
    return description and (description.observe or None)


def _checked_bounds(given: Any) -> tuple[Parameter, Parameter] | None:
    """Each bound as None, a float, or an `Amount` with units."""
    if given is None:
        return None
    if isinstance(given, str | Mapping | Set) or not isinstance(given, Collection) or len(given) != 2:
        raise ObjmapError(f"bounds= takes (lower, upper), such as (0, 1) or (0, None), not {given!r}.")
    ends: list[Parameter] = []
    for bound, unlimited in zip(given, (-inf, inf), strict=True):
        if bound is None or (isinstance(bound, Real) and bound == unlimited):
            ends.append(None)
        else:
            amount = Amount.of(bound, "bounds")
            ends.append(amount if amount.units else amount.value)
    low, high = ends
    if isinstance(low, float) and isinstance(high, float) and low >= high:
        raise ObjmapError(f"bounds= takes (lower, upper) with the lower first, not {given!r}.")
    return None if low is None and high is None else (low, high)


def checked_operators(given: Mapping[str, Operator] | None, argument: str) -> dict[str, Operator]:
    if not isinstance(given, Mapping | None) or not all(
        isinstance(v, Operator) for v in (given or {}).values()
    ):
        raise ObjmapError(
            f"{argument}= takes a mapping such as {{'dTdx': om.Derivative('x')}}, not {given!r}."
        )
    return dict(given or {})
