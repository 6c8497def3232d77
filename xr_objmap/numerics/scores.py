"""How well predictions with normal errors meet observations."""

import numpy as np
from scipy import special

from .arrays import Floats


def scores(residual: Floats, error: Floats, squares: float, freedom: int) -> dict[str, float]:
    """The scores of some residuals. `squares` is the sum of the squares of the whitened ones.

    The test is two-sided, since errors can be too large as well as too small.

    >>> found = scores(np.array([0.5, -1.5]), np.ones(2), 2.5, 2)
    >>> found["bias"], found["coverage_68"], found["chi2"], round(found["p_value"], 4)
    (-0.5, 0.5, 1.25, 0.573)
    """
    z = residual / error
    # The continuous ranked probability score of a normal forecast.
    crps = error * (z * special.erf(z / np.sqrt(2)) + (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi))
    tails = special.chdtr(freedom, squares), special.chdtrc(freedom, squares)
    return {
        "rmse": float(np.sqrt(np.mean(np.square(residual)))),
        "bias": float(np.mean(residual)),
        "crps": float(np.mean(crps)),
        "coverage_68": float(np.mean(np.abs(z) <= 1.0)),
        "coverage_95": float(np.mean(np.abs(z) <= 1.96)),
        "chi2": squares / freedom if freedom else np.nan,
        "p_value": 2 * float(min(tails)) if freedom else np.nan,
    }
