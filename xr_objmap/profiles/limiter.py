"""A limiter that keeps a sum of modes from reversing a gradient that the casts hardly ever reverse.

Each mode is smoothed by its own covariance, so their sum can ring, as a truncated series does: a mixed layer
gains an inversion that no cast has. A map of every level by one covariance is a weighted mean of the casts,
and does not ring. As in flux-corrected transport, that map sets the bound. A column that reverses a gradient
by more is replaced by the nearest that does not, which has the same integral.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..numerics.arrays import Floats, Ints

#: A gradient is limited if less than this share of its size, summed over the casts, has the rarer sign.
_REVERSED = 0.15


@dataclass(frozen=True)
class Limiter:
    layers: Ints  #: the upper level of each layer that is limited
    signs: Floats  #: of the usual change across each
    weights: Floats  #: of all the levels

    @classmethod
    def of(cls, profiles: Floats, weights: Floats) -> "Limiter | None":
        """From (cast, level) profiles. None if they agree in no layer."""
        changes = np.diff(profiles, axis=1)
        signs = np.sign(changes.sum(axis=0))
        reversals = np.maximum(-signs * changes, 0.0).sum(axis=0)
        signs[reversals >= _REVERSED * np.abs(changes).sum(axis=0)] = 0.0
        # The layer below an extreme is left free, so that runs of one sign share no level.
        signs[1:][signs[1:] * signs[:-1] < 0] = 0.0
        layers = np.flatnonzero(signs)
        return cls(layers, signs[layers], weights) if len(layers) else None

    def changes(self, profiles: Floats) -> Floats:
        """The change across each limited layer, positive if it is of the usual sign."""
        return (profiles[..., self.layers + 1] - profiles[..., self.layers]) * self.signs

    def correction(self, profiles: Floats, bounds: Floats) -> Floats:
        """What to add to (..., level) profiles, given the `changes` of the map that does not ring.

        >>> limiter = Limiter(np.arange(2), -np.ones(2), np.ones(3))
        >>> limiter.correction(np.array([9.0, 10, 5]), np.ones(2)) + np.array([9.0, 10, 5])
        array([9.5, 9.5, 5. ])
        """
        slack = self.changes(profiles) - np.minimum(bounds, 0.0)
        shape = slack.shape[:-1]
        slack = slack.reshape(-1, len(self.layers))
        result = np.zeros((len(slack), len(self.weights)))
        for run in np.split(np.arange(len(self.layers)), np.flatnonzero(np.diff(self.layers) > 1) + 1):
            levels = slice(self.layers[run[0]], self.layers[run[-1]] + 2)
            rows = np.flatnonzero((slack[:, run] < 0).any(axis=1) & np.isfinite(slack[:, run]).all(axis=1))
            rising = np.cumsum(np.pad(slack[np.ix_(rows, run)], ((0, 0), (1, 0))), axis=1)
            for row, values in zip(rows, rising, strict=True):
                nearest = isotonic_regression(values, weights=self.weights[levels]).x
                result[row, levels] = self.signs[run[0]] * (nearest - values)
        return result.reshape(*shape, -1)
