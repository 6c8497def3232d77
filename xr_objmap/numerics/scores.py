"""How well predictions with normal errors meet observations."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .arrays import Floats

_QUANTILES = 200


def normal_crps(residual: Floats, error: Floats) -> Floats:
    """The continuous ranked probability score of each normal forecast (Gneiting and Raftery 2007).

    It is ``error * (z * (2 Phi(z) - 1) + 2 phi(z) - 1 / sqrt(pi))``, with ``z = residual / error``.
    """
    z = residual / error
    unit = z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
    return error * unit  # type: ignore[no-any-return]


def quantile_crps(values: Floats, quantile: Callable[[float], Floats]) -> Floats:
    """The same for any forecasts, given as their values at a normal score: twice the mean quantile loss.

    >>> one = np.ones(1)
    >>> quantile_crps(one, lambda score: score * one).round(3), normal_crps(one, one).round(3)
    (array([0.602]), array([0.602]))
    """
    total = np.zeros(values.shape)
    for level in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
        above = quantile(special.ndtri(level)) - values
        total += above * ((above > 0) - level)
    return 2 * total / _QUANTILES


def error_scores(residual: Floats, crps: Floats) -> dict[str, float]:
    """The scores that are in the units of the variable."""
    return {
        "rmse": float(np.sqrt(np.mean(np.square(residual)))),
        "bias": float(np.mean(residual)),
        "crps": float(np.mean(crps)),
    }


def calibration_scores(z: Floats, squares: float, freedom: int) -> dict[str, float]:
    """Those of standardised residuals. `squares` is the sum of the squares of the whitened ones.

    The test is two-sided, since errors can be too large as well as too small.

    >>> found = calibration_scores(np.array([0.5, -1.5]), 2.5, 2)
    >>> found["coverage_68"], found["chi2"], round(found["p_value"], 4)
    (0.5, 1.25, 0.573)
    """
    tails = special.chdtr(freedom, squares), special.chdtrc(freedom, squares)
    return {
        "coverage_68": float(np.mean(np.abs(z) <= 1.0)),
        "coverage_95": float(np.mean(np.abs(z) <= 1.96)),
        "chi2": squares / freedom if freedom else np.nan,
        "p_value": 2 * float(min(tails)) if freedom else np.nan,
    }
