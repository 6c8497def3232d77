"""The estimator written out in full, and simulated fields, for tests to compare with."""

import numpy as np
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import xr_objmap as om

KM = {"units": "km"}
RADIUS = 6371.0088

CORRELATIONS = {
    om.Gaussian: lambda r: np.exp(-(r**2)),
    om.Markov: lambda r: (1 + r) * np.exp(-r),
    om.Exponential: lambda r: np.exp(-r),
    om.Spherical: lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0),
}


def matern(r, nu):
    r = np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)


def covariance(a, b, family=om.Markov, length=1.0, variance=1.0):
    return variance * CORRELATIONS[family](cdist(a / length, b / length))


def posterior(between, cross, prior, values, terms=None, target_terms=None):
    """The estimate and its full error covariance, with an estimated mean if it has terms."""
    if terms is not None:
        zeros = np.zeros((terms.shape[1],) * 2)
        between = np.block([[between, terms], [terms.T, zeros]])
        cross, values = np.vstack([cross, target_terms.T]), np.append(values, zeros[0])
    gain = np.linalg.solve(between, cross)
    return gain.T @ values, prior - cross.T @ gain


def draw(matrix, random):
    return np.linalg.cholesky(matrix + 1e-9 * np.diag(np.diag(matrix))) @ random.normal(size=len(matrix))


def plane(points, units="K", dim="obs", **variables):
    """A table on a plane in km."""
    coords = {axis: (dim, column, KM) for axis, column in zip("xy", points.T, strict=False)}
    return xr.Dataset(
        {k: v if isinstance(v, tuple) else (dim, v, {"units": units}) for k, v in variables.items()}, coords
    )


def globe(lon, lat, **variables):
    return xr.Dataset(variables, {"lon": ("obs", lon), "lat": ("obs", lat)})


class Waves:
    """A field with a Gaussian covariance on a plane, and its exact derivatives."""

    def __init__(self, length, random, count=1500):
        # Short waves carry the error of a map, so more are drawn than the spectrum has, each weaker.
        normal = random.normal(size=(2, count))
        self.k, self.amplitude = 2 * normal * np.sqrt(2) / length, 2 * np.exp(-0.75 * (normal**2).sum(axis=0))
        self.phase = random.uniform(0, 2 * np.pi, count)

    def __call__(self, points, *axes):
        factor = (
            np.prod([self.k[axis] for axis in axes], axis=0) * self.amplitude * np.sqrt(2 / len(self.phase))
        )
        return (np.cos(points @ self.k + self.phase + np.pi / 2 * len(axes)) * factor).sum(axis=1)
