"""Reading the parameters of a model, most of them once a `Frame` has made them bare numbers."""

from .covariance import Covariance, Part, parts
from .noise import is_white


def smoothness(part: Part) -> float:
    """A family's fields have derivatives of every order below this."""
    return number(part, "nu") or float(getattr(part, "_smoothness", 0.5))


def length_keys(part: Part) -> list[str]:
    return [key.partition(".")[2] for key in part._amounts if key.startswith("length.")]


def number(part: Part, key: str) -> float:
    """A parameter of a bound part, or zero if it has none."""
    amount = part._amounts.get(key)
    return 0.0 if amount is None else amount.value


def axes_with_length(covariance: Covariance) -> dict[str, bool]:
    """The axes that a model's lengths name, each with whether one is given rather than left to be fitted."""
    named = [(key, part._amounts[f"length.{key}"]) for part in parts(covariance) for key in length_keys(part)]
    return {axis: any(amount for key, amount in named if key == axis) for axis, _ in named}


def white_noise(bound: Covariance, signal: float) -> tuple[float, float]:
    """A bound model's uniform noise over its `signal` variance, and the part given as a variance."""
    variance = sum(number(part, "variance") for part in parts(bound) if is_white(part))
    return sum(number(part, "ratio") for part in parts(bound) if is_white(part)) + variance / signal, variance


def error_names(covariance: Covariance, observed: str | None = None) -> list[str]:
    """The variables that hold errors for each observation, of any variable or of one."""
    options = (part._options for part in parts(covariance) if "error" in part._options)
    return [own["error"] for own in options if observed is None or own.get("on", observed) == observed]
