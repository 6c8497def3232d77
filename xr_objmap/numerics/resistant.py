"""Estimates that a few gross errors cannot move."""

from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats


def far_from_all(terms: Floats, values: Floats, threshold: float) -> Bools:
    """The values that lie more than `threshold` spreads from a mean with these terms.

    The spread comes from the ninth decile of the misfits, which suits skewed and two-peaked data better
    than their median does.

    >>> far_from_all(np.ones((21, 1)), np.append(np.arange(20.0), 200), 4).nonzero()
    (array([20]),)
    """
    misfit: Floats = values - np.median(values) * bool(terms.size)
    for _ in range(3):
        spread = np.quantile(np.abs(misfit), 0.9, method="lower") / 1.645
        far: Bools = (np.abs(misfit) > threshold * spread) & (spread > 0)
        misfit = values - terms @ np.linalg.lstsq(terms[~far], values[~far], rcond=1e-9)[0]
    return far


@dataclass(frozen=True)
class Tails:
    """Laplace noise with a given variance or, if there are `dof`, Student's with a given squared scale."""

    dof: float | None

    def variance(self, error: Floats, size: Floats, floor: float) -> Floats:
        """The variance of the normal noise whose log density has the same slope at this error.

        Under Laplace noise it vanishes with the error, so that is taken as at least `floor` of its scale.
        """
        if self.dof is not None:
            return (self.dof * size + error**2) / (self.dof + 1)
        scale = np.sqrt(size / 2)
        return scale * np.maximum(np.abs(error), floor * scale)

    def uncertainty(self, error: Floats, size: Floats) -> Floats:
        """The same, but no less than Laplace's variance, or the inverse of Student's Fisher information."""
        if self.dof is None:
            return self.variance(error, size, 2.0)
        return np.maximum(self.variance(error, size, 0.0), size * (self.dof + 3) / (self.dof + 1))
