"""A mean that is estimated with the map."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from ..exceptions import ObjmapError, listed
from ..numerics import limits
from ..numerics.geometry import AXES
from .amount import Amount, Parameter, as_names


@dataclass(frozen=True, init=False)
class Trend:
    """A mean made of a polynomial, harmonics in time and covariates, found by generalised least squares.

    Parameters
    ----------
    degree : int
        Of the polynomial; 0 is a constant.
    harmonics : int
        How many harmonics of each period. Any period but the default has at least one.
    period : str, quantity or timedelta, or a list of them
    covariates : names
        Variables that both the observations and the target have. Numbers get a slope. Classes (text, a
        categorical, or codes with CF's ``flag_values``) get an offset each.
    axes : names
        The polynomial's axes. By default the horizontal ones, or the only one.

    Examples
    --------
    >>> Trend(degree=1, harmonics=2)
    Trend(degree=1, harmonics=2, period=('1 year',), covariates=(), axes=None)
    """

    degree: int
    harmonics: int
    period: tuple[Amount, ...]
    covariates: tuple[str, ...]
    axes: tuple[str, ...] | None

    def __init__(
        self,
        degree: int = 0,
        harmonics: int = 0,
        period: Parameter = "1 year",
        covariates: str | Sequence[str] = (),
        axes: str | Sequence[str] | None = None,
    ) -> None:
        for name, count in (("degree", degree), ("harmonics", harmonics)):
            if not isinstance(count, Integral) or count < 0:
                raise ObjmapError(f"{name} must be a whole number, zero or more, but is {count!r}.")
        periods = tuple(
            Amount.of(p, "period") for p in (period if isinstance(period, list | tuple) else [period])
        )
        if not periods or min(p.value for p in periods) <= 0:
            raise ObjmapError(f"A period must be positive, but period={period!r}.")
        limits.DEGREE.check(int(degree), "om.Trend")
        limits.TREND_TERMS.check(2 * max(int(harmonics), 1) * len(periods), "om.Trend")
        self.__dict__.update(
            degree=int(degree),
            harmonics=max(int(harmonics), int(periods != (Amount(1.0, "year"),))),
            period=periods,
            covariates=as_names(covariates, "covariates="),
            axes=None if axes is None else axis_names(axes),
        )


def axis_names(given: str | Sequence[str]) -> tuple[str, ...]:
    """Axes as a user lists them, checked and in the standard order."""
    names = set(as_names(given, "axes="))
    names = names - {"horizontal"} | ({"x", "y"} if "horizontal" in names else set())
    if not names or names - set(AXES):
        raise ObjmapError(f"axes= takes some of {listed(AXES)}, not {given!r}. Name variables with coords=.")
    return tuple(axis for axis in AXES if axis in names)
