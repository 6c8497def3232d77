"""The parameters of one component of a covariance: numbers, fields that vary in space, and matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from ..exceptions import ObjmapError, listed
from . import units
from .amount import Amount, as_names, is_quantity, units_of


class Key(NamedTuple):
    """Names one number of a component: a constructor's argument, or one entry of it."""

    name: Literal["variance", "std", "ratio", "length", "angle", "velocity", "nu", "aspect", "scale"]
    axis: str = ""  #: of a mapping, such as a length's "time"
    pair: tuple[int, int] | None = None  #: of a `Cross`, in its upper triangle

    @classmethod
    def entry(cls, row: int, column: int) -> "Key":
        """An entry of a `Cross`."""
        return cls("variance", pair=(min(row, column), max(row, column)))


VARIANCE = Key("variance")
STD = Key("std")
RATIO = Key("ratio")
LENGTH = Key("length")
ANGLE = Key("angle")
NU = Key("nu")
ASPECT = Key("aspect")
#: It is among a component's `fields`, and has no number.
SCALE = Key("scale")
CONTOUR = Key("length", "contour")
#: A component's numbers, with None for those to be fitted.
Numbers = Mapping[Key, Amount | None]


@dataclass(frozen=True)
class NoiseOptions:
    """The arguments of `Noise` that are no numbers to fit."""

    error: str | None = None
    by: tuple[str, ...] = ()
    on: str | None = None
    distribution: str | None = None  #: None if it is normal
    dof: float | None = None


@dataclass(frozen=True)
class LagTable:
    """The columns of a `Tabulated` covariance."""

    lag: tuple[float, ...]
    covariance: tuple[float, ...]
    lag_units: str | None
    covariance_units: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Followed:
    """What a family follows: a variable by `name`, or `fields`: one scalar, or the two parts of a flow."""

    name: str | None = None
    fields: tuple[Any, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Followed":
        if isinstance(given, cls):
            return given
        if isinstance(given, str) and given:
            return cls(given)
        if hasattr(given, "data_vars"):
            fields = [given[name] for name in _flow_names(given)]
        elif hasattr(given, "dims") and given.size > 1:
            fields = [given]
        else:
            raise ObjmapError(
                "follow= takes the name of a variable, a DataArray on a grid, or a Dataset with u and v, not "
                f"{type(given).__name__}."
            )
        fields = [_in_memory(one, "A field to follow") for one in fields]
        if any(one.dtype.kind not in "fiu" or not np.isfinite(one.values).any() for one in fields):
            raise ObjmapError("The field to follow holds no finite number. Check the selection that made it.")
        if set(fields[0].dims) != set(fields[-1].dims):
            raise ObjmapError(
                f"The flow to follow has u along {fields[0].dims} and v along {fields[-1].dims}. Interpolate "
                "them to one grid."
            )
        return cls(None, tuple(one.astype(float) for one in fields))

    @property
    def is_flow(self) -> bool:
        return len(self.fields) == 2

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Followed) or (self.name, self.is_flow) != (other.name, other.is_flow):
            return False
        return all(ours.equals(theirs) for ours, theirs in zip(self.fields, other.fields, strict=True))

    def __hash__(self) -> int:
        return hash((self.name, tuple(one.shape for one in self.fields)))

    def __repr__(self) -> str:
        if self.name is not None:
            return repr(self.name)
        return f"<a {'flow' if self.is_flow else 'field'} along {', '.join(map(str, self.fields[0].dims))}>"


#: The usual names of the two parts of a flow, and what their standard names say.
_FLOWS = (("u", "v"), ("uo", "vo"), ("ugos", "vgos"), ("u10", "v10"), ("water_u", "water_v"))
_HEADINGS = (("eastward", "_x_velocity", "x_wind"), ("northward", "_y_velocity", "y_wind"))


def _flow_names(flow: Any) -> list[Any]:
    names = {str(name).lower(): name for name in flow.data_vars}
    for pair in _FLOWS:
        if set(pair) <= names.keys():
            return [names[name] for name in pair]
    standard = {name: str(flow[name].attrs.get("standard_name")) for name in flow.data_vars}
    found = [[name for name in standard if any(word in standard[name] for word in own)] for own in _HEADINGS]
    if [len(one) for one in found] != [1, 1]:
        raise ObjmapError(
            f"A Dataset to follow needs one eastward and one northward velocity, but has "
            f"{listed(flow.data_vars)}. Rename the two to 'u' and 'v', or give one variable as a DataArray."
        )
    return [one[0] for one in found]


def _in_memory(given: Any, what: str) -> Any:
    """A copy of a DataArray, with any units as an attribute."""
    field = given.copy(deep=True).compute()
    if is_quantity(field.data):
        field = field.copy(data=field.data.magnitude).assign_attrs(units=units_of(field.data))
    packed = field.attrs.keys() & {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if packed:
        raise ObjmapError(f"{what} must be decoded, but has a {min(packed)}. Use xr.decode_cf.")
    return field


@dataclass(frozen=True)
class Parameters:
    """All that defines a component. Binding, fitting, storage and printing work on this alone."""

    numbers: Numbers = field(default_factory=dict)
    fields: Mapping[Key, "Varying"] = field(default_factory=dict)  #: for the numbers that vary in space
    coupled: tuple[str, ...] = ()  #: the variables of a `Cross`
    noise: NoiseOptions = field(default_factory=NoiseOptions)
    table: LagTable | None = None
    follow: Followed | None = None
    provisional: bool = False  #: whether it was bound with a horizontal length that a fit is to find

    @property
    def unknown(self) -> list[Key]:
        """The numbers that are to be fitted."""
        return [key for key, amount in self.numbers.items() if amount is None]

    def named(self, name: str) -> dict[Key, Amount | None]:
        """The entries of one argument."""
        return {key: amount for key, amount in self.numbers.items() if key.name == name}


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
        self.__dict__.update(names=names, entries=None if matrix is None else _checked_matrix(names, matrix))

    @property
    def matrix(self) -> Any:
        """The numbers, or None if they are to be fitted."""
        return None if self.entries is None else np.array([[a.value for a in row] for row in self.entries])

    def __repr__(self) -> str:
        matrix = "" if self.entries is None else f", {[list(row) for row in self.entries]}"
        return f"Cross({list(self.names)}{matrix})"


def _checked_matrix(names: tuple[str, ...], matrix: Any) -> tuple[tuple[Amount, ...], ...]:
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


@dataclass(frozen=True, eq=False, repr=False)
class Varying:
    """A DataArray of positive values. A model holds its `typical` value, and the rest relative to that."""

    field: Any

    @classmethod
    def of(cls, given: Any, name: str) -> "Varying | None":
        """None unless a DataArray with more than one value was given."""
        if isinstance(given, cls):
            return given
        if not hasattr(given, "dims") or given.size == 1:
            return None
        field = _in_memory(given, f"A {name} that varies")
        named = [text for text in units.BRACKETS.findall(str(field.name)) if units.parse(text) is not None]
        if named and not field.attrs.get("units"):
            field.attrs["units"] = named[0]
        if field.dtype.kind == "m":
            field = field.copy(data=field.values / np.timedelta64(1, "D")).assign_attrs(units="days")
        known = field.values[~np.isnan(field.values)]
        if not known.size or not np.isfinite(known).all() or known.min() <= 0:
            worst = known.min() if known.size else np.nan
            raise ObjmapError(f"A {name} that varies must be positive and finite, but reaches {worst:g}.")
        return cls(field.astype(float))

    def typical(self, power: int = 1) -> Amount:
        """The mean, or with a `power` of 2 the root mean square."""
        return Amount(
            float(np.nanmean(self.field.values**power) ** (1 / power)), self.field.attrs.get("units")
        )

    def rescaled(self, typical: Amount, power: int = 1) -> "Varying":
        """The field to a power, scaled to another typical value."""
        values = self.field.values**power
        field = self.field.copy(data=values * (typical.value / np.nanmean(values)))
        field.attrs = {"units": typical.units} if typical.units else {}
        return Varying(field)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Varying)
            and self.typical() == other.typical()
            and self.field.equals(other.field)
        )

    def __hash__(self) -> int:
        return hash(self.typical())

    def __repr__(self) -> str:
        values = self.field.values
        unit = self.typical().units or ""
        span = f"{np.nanmin(values):.3g} to {np.nanmax(values):.3g} {unit}".strip()
        return f"<{span} along {', '.join(map(str, self.field.dims))}>"


STREAMFUNCTION = "streamfunction"
POTENTIAL = "velocity_potential"
