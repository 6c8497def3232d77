"""Mapping problems with a known answer: one dense solve, written without the package."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import add, mul

import numpy as np
import xarray as xr
from scipy import linalg, special
from scipy.spatial.distance import cdist

import xr_objmap as om

RADIUS = 6371.0088
UNITS = {"x": "km", "y": "km", "lon": "degrees_east", "lat": "degrees_north", "depth": "m", "time": "days"}
SHAPES = {
    "Gaussian": lambda r: np.exp(-np.minimum(r * r, 200)),
    "Markov": lambda r: (1 + r) * np.exp(-r),
    "Exponential": lambda r: np.exp(-r),
    "Spherical": lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r * r * r, 0.0),
    "Matern": lambda r: np.where(r > 1e-9, r * special.k1(r + 1e-99), 1.0),  # nu = 1
}


@dataclass(frozen=True)
class Part:
    """One correlation. `length` is keyed by horizontal, x, y, z and time."""

    family: str
    length: dict

    def model(self, variance):
        units = {"z": "m", "time": "days"}
        length = {axis: f"{value} {units.get(axis, 'km')}" for axis, value in self.length.items()}
        return getattr(om, self.family)(variance, length, **({"nu": 1.0} if self.family == "Matern" else {}))

    def __call__(self, a, b):
        if "lon" in a and "x" in self.length:
            return self._east_and_north(a, b)
        return SHAPES[self.family](cdist(self._scaled(a), self._scaled(b)))

    def _scaled(self, p):
        columns = {"z": [p.get("depth")], **{axis: [p.get(axis)] for axis in ("x", "y", "time")}}
        columns["horizontal"] = RADIUS * compass(p)[2].T if "lon" in p else [p.get("x"), p.get("y")]
        return np.column_stack([c / length for axis, length in self.length.items() for c in columns[axis]])

    def _east_and_north(self, a, b):
        """Paciorek and Schervish on chords, away from the poles."""
        lengths = np.array([self.length["x"], self.length["y"], np.sqrt(self.length["x"] * self.length["y"])])
        sa, sb = (np.einsum("k,kni,knj->nij", lengths**2 / 2, compass(p), compass(p)) for p in (a, b))
        ua, ub, result = RADIUS * compass(a)[2], RADIUS * compass(b)[2], np.empty((len(sa), len(sb)))
        for i in range(len(sa)):
            u, v, w = (sa[i] + sb).transpose(1, 0, 2)
            adjugate, h = np.array([np.cross(v, w), np.cross(w, u), np.cross(u, v)]), ua[i] - ub
            determinant = np.sum(u * adjugate[0], axis=1)
            r = np.sqrt(np.einsum("ni,inj,nj->n", h, adjugate, h) / determinant)
            result[i] = lengths.prod() / np.sqrt(determinant) * SHAPES[self.family](r)
        return result


def compass(p):
    """East, north and up at each point."""
    lon, lat = np.radians(p["lon"]), np.radians(p["lat"])
    east = np.column_stack([-np.sin(lon), np.cos(lon), 0 * lon])
    up = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])


def single(family, length=None, **lengths):
    """The terms of a covariance of one family, with a variance of one."""
    return [(1.0, Part(family, lengths if length is None else {"horizontal": length, **lengths}))]


def labelled(dims, name, values):
    if name == "time":
        return dims, np.datetime64("2020-01-01", "ns") + np.round(values * 86400e9).astype("m8[ns]")
    return dims, values, {"units": UNITS[name]}


@dataclass
class Case:
    """Observations drawn from a covariance, and a grid (or points, if `scattered`) to map them onto."""

    points: dict
    axes: dict
    terms: list  #: each a variance, and then the parts that multiply it
    noise: float | np.ndarray = 0.1
    mean: float | str = 0.0
    scattered: bool = False
    seed: int = 0
    change: Callable = field(default=lambda values: values)  #: makes the values break the model

    def covariance(self, a, b):
        return sum(variance * reduce(mul, (p(a, b) for p in parts)) for variance, *parts in self.terms)

    def basis(self, p):
        one = np.ones(len(next(iter(p.values()))))
        if self.mean == "linear":
            return np.column_stack([one, *(p[k] / 100 for k in ("x", "y", "lon", "lat") if k in p)])
        return one[:, None] if self.mean == "constant" else np.empty((len(one), 0))

    @cached_property
    def factor(self):
        count = len(next(iter(self.points.values())))
        matrix = np.empty((count, count))
        for rows in np.array_split(np.arange(count), count // 200 + 1):
            matrix[rows] = self.covariance({k: v[rows] for k, v in self.points.items()}, self.points)
        matrix[np.diag_indices(count)] += self.noise
        return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def draw(self, slices):
        white = np.random.default_rng(self.seed).normal(size=(slices, len(self.factor))).T
        return self.change(self.factor @ white) + 3.0 * self.basis(self.points).sum(axis=1, keepdims=True)

    @cached_property
    def values(self):
        return self.draw(1)[:, 0]

    @property
    def dataset(self):
        ds = xr.Dataset(
            {"v": ("obs", self.values)}, {k: labelled("obs", k, v) for k, v in self.points.items()}
        )
        return ds.assign(sigma=("obs", np.sqrt(self.noise))) if np.ndim(self.noise) else ds

    @property
    def grid(self):
        return xr.Dataset(
            coords={k: labelled("at" if self.scattered else k, k, v) for k, v in self.axes.items()}
        )

    @property
    def model(self):
        terms = [
            reduce(mul, (part.model(1.0 if i else variance) for i, part in enumerate(parts)))
            for variance, *parts in self.terms
        ]
        return reduce(add, terms) + (om.Noise(error="sigma") if np.ndim(self.noise) else om.Noise(self.noise))

    def map(self, ds=None, **options):
        options = {"covariance": self.model, "mean": self.mean, **options}
        return (self.dataset if ds is None else ds).objmap.interpolate(self.grid, "v", **options)

    @cached_property
    def targets(self):
        """The coordinates of every cell, in the order of the flattened map."""
        if self.scattered:
            return self.axes
        return dict(
            zip(self.axes, map(np.ravel, np.meshgrid(*self.axes.values(), indexing="ij")), strict=True)
        )

    def solve(self, cells=slice(None), error=True):
        """The estimate and its error at some cells, by universal kriging."""

        def whiten(b):
            return linalg.solve_triangular(self.factor, b, lower=True, check_finite=False)

        terms, values = whiten(self.basis(self.points)), whiten(self.values)
        spread = np.linalg.inv(terms.T @ terms)
        coefficients = spread @ terms.T @ values
        weights = linalg.solve_triangular(self.factor, values - terms @ coefficients, lower=True, trans="T")
        cells = np.arange(len(next(iter(self.targets.values()))))[cells]
        estimates, variances = [], []
        for part in np.array_split(cells, len(cells) // (500 if error else 50) + 1):
            at = {k: v[part] for k, v in self.targets.items()}
            cross = self.covariance(at, self.points).T
            estimates.append(self.basis(at) @ coefficients + weights @ cross)
            if error:
                white = whiten(cross)
                rest = self.basis(at) - white.T @ terms
                left = sum(term[0] for term in self.terms) - np.sum(white**2, axis=0)
                variances.append(left + np.sum(rest @ spread * rest, axis=1))
        return np.concatenate(estimates), np.sqrt(np.concatenate(variances).clip(0)) if error else None


def deviations(estimate, error, exact):
    """The rms and the largest of (map - global solve) / error, and the error's largest relative misfit."""
    true_estimate, true_error = exact
    scaled = (np.ravel(estimate) - true_estimate) / true_error
    return np.sqrt(np.mean(scaled**2)), np.abs(scaled).max(), np.abs(np.ravel(error) / true_error - 1).max()


def assert_within(mapped, exact, tolerance=0.02, cells=slice(None)):
    mapped = mapped.compute()
    rms, largest, relative = deviations(
        mapped.v.values.ravel()[cells], mapped.v_error.values.ravel()[cells], exact
    )
    assert rms < tolerance
    assert largest < 5 * tolerance
    assert relative < tolerance


def seams(estimate, exact):
    """The largest second difference of (map - global solve), over the global solve's rms one."""
    exact = exact.reshape(estimate.shape)
    return max(
        np.abs(np.diff(estimate - exact, 2, axis)).max() / np.sqrt(np.mean(np.diff(exact, 2, axis) ** 2))
        for axis in (-1, -2)
    )
