"""Every solver gives the maps, left-out data and area means of one dense reference."""

from functools import cache

import numpy as np
import pytest

from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.basis import Basis, Constant, FieldTrend, Polynomial
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import VALUE, Channels, Functionals, SharedError
from xr_objmap.numerics.geometry import Space
from xr_objmap.solvers.dense import DenseSolver
from xr_objmap.solvers.integrals import Sums
from xr_objmap.solvers.iterative.solver import IterativeSolver
from xr_objmap.solvers.source import Observations, Table
from xr_objmap.solvers.target import Target
from xr_objmap.solvers.tiled.solver import TiledSolver

TOLERANCE = 0.02
#: Each solver, with how far it may be from the reference in units of the error. Add a new one here.
SOLVERS = {
    "dense": (DenseSolver(), 1e-6),
    "tiled": (TiledSolver(TOLERANCE), TOLERANCE),
    "iterative": (IterativeSolver(TOLERANCE), TOLERANCE),
}
PLANE = Space(("x", "y"))
COUNT = 1700
WITHHELD = 100
LENGTH = 1.5
X, Y = np.linspace(0, 20, 25)[None], np.linspace(0, 14, 18)[:, None]
CELLS = np.column_stack([column.ravel() for column in np.broadcast_arrays(X, Y)])


def markov(r2):
    return (1 + np.sqrt(r2)) * np.exp(-np.sqrt(r2))


class Reference:
    """Universal kriging about a plane, in NumPy alone. Some observations may be slopes, or share an error."""

    def __init__(self, kind):
        random = np.random.default_rng(0)
        total = COUNT + WITHHELD
        points = random.uniform(0, (20, 14), (total, 2))
        self.groups = np.arange(total) // 4
        if kind == "shared errors":
            points = points[self.groups * 4] + random.normal(0, 0.05, (total, 2))
        slopes = (np.arange(total) % 3 == 0) & (kind == "slopes")
        self.common = 0.05 * (kind == "shared errors")
        self.at = Functionals(points, slopes.astype(int), np.zeros(total), self.groups[:, None])
        self.noise = random.uniform(0.05, 0.2, total)
        self.full = self.signal(points, slopes, points, slopes) + np.diag(self.noise)
        self.full += self.common * (self.groups[:, None] == self.groups)
        self.terms = np.where(slopes[:, None], [0.0, 1.0, 0.0], np.column_stack([np.ones(total), points]))
        self.values = np.linalg.cholesky(self.full) @ random.normal(size=(total, 2)) + self.terms[:, 1:2] / 5
        self.cross = self.signal(points, slopes, CELLS, np.zeros(len(CELLS), dtype=bool))[:COUNT]
        self.inverse = np.linalg.inv(self.full[:COUNT, :COUNT])
        self.weighted = self.inverse @ self.terms[:COUNT]
        self.spread = np.linalg.inv(self.terms[:COUNT].T @ self.weighted)
        self.projected = self.inverse - self.weighted @ self.spread @ self.weighted.T

    @staticmethod
    def signal(a, a_slopes, b, b_slopes):
        step = (a[:, None] - b) / LENGTH
        r, dx = np.linalg.norm(step, axis=2), step[..., 0]
        both = (1 - dx**2 / np.where(r > 0, r, 1)) / LENGTH**2
        choices = [a_slopes[:, None] & b_slopes, a_slopes[:, None] | (0 * r > 0), b_slopes | (0 * r > 0)]
        return np.exp(-r) * np.select(choices, [both, -dx / LENGTH, dx / LENGTH], 1 + r)

    def posterior(self, cross, prior, terms):
        """The mean and the covariance of any quantities."""
        unexplained = terms - cross.T @ self.weighted
        gain = cross.T @ self.inverse + unexplained @ self.spread @ self.weighted.T
        covariance = prior - cross.T @ self.inverse @ cross + unexplained @ self.spread @ unexplained.T
        return gain @ self.values[:COUNT], covariance

    def on_cells(self):
        none = np.zeros(len(CELLS), dtype=bool)
        prior = self.signal(CELLS, none, CELLS, none)
        return self.posterior(self.cross, prior, np.column_stack([np.ones(len(CELLS)), CELLS]))

    def model(self):
        observed = (VALUE, VALUE.derivative(PLANE, "x")) if self.at.channel.any() else (VALUE,)
        channels = Channels(observed)
        shared = (SharedError(0, np.array([[self.common]]), None, reaches=False),) if self.common else ()
        term = Term(1.0, (Correlation(markov, Metric(PLANE, (LENGTH, LENGTH)), 1.5),))
        trend = FieldTrend((Constant(), Polynomial.of(self.at.position, {"x": 0, "y": 1}, 1, False)))
        return Kernel(PLANE, (term,), channels, shared), Basis(
            PLANE, {"h": trend}, channels, np.full(2, 1e-3)
        )

    def observations(self, rows):
        return Observations(self.at[rows], self.values[rows], self.noise[rows])


reference_of = cache(Reference)


@pytest.fixture(params=["values", "slopes", "shared errors"])
def reference(request):
    return reference_of(request.param)


@pytest.fixture(params=SOLVERS)
def solved(request, reference):
    solver, limit = SOLVERS[request.param]
    return solver.condition(*reference.model(), Table.of(reference.observations(slice(COUNT)))), limit


def assert_conforms(values, variance, expected_values, expected_variance, limit):
    error = np.sqrt(expected_variance)
    deviation = (values - expected_values) / error[:, None]
    assert np.sqrt(np.mean(deviation**2)) < limit
    assert np.abs(deviation).max() < 5 * limit
    np.testing.assert_allclose(np.sqrt(variance), error, rtol=limit)


def test_a_map(reference, solved):
    posterior, limit = solved
    (found,) = posterior.predict(Target((X, Y), np.ones((1, 1), dtype=bool), (18, 25)), variance=True)
    estimate, variance = (np.asarray(layer).reshape(2, -1) for layer in (found.estimate, found.variance))
    mean, covariance = reference.on_cells()
    assert_conforms(estimate.T, variance[0], mean, np.diag(covariance), limit)


@pytest.mark.parametrize("size", [1, 4])
def test_left_out_groups(reference, solved, size):
    posterior, limit = solved
    rows = np.arange(COUNT).reshape(-1, size)
    covariances = np.linalg.inv(reference.projected[rows[:, :, None], rows[:, None]])
    weights = reference.projected @ reference.values[:COUNT]
    found = posterior.leave_out(None if size == 1 else reference.groups[:COUNT])
    expected = (covariances @ weights[rows]).reshape(COUNT, 2)
    assert_conforms(found.values, found.variance, expected, np.einsum("gii->gi", covariances).ravel(), limit)
    np.testing.assert_allclose(found.squares, (reference.values[:COUNT] * weights).sum(axis=0), rtol=limit)
    assert found.freedom == COUNT - 3


def test_withheld_observations(reference, solved):
    posterior, limit = solved
    rest = slice(COUNT, None)
    full = reference.full
    mean, covariance = reference.posterior(full[:COUNT, rest], full[rest, rest], reference.terms[rest])
    found = posterior.withhold(reference.observations(rest))
    assert_conforms(found.values, found.variance, reference.values[rest] - mean, np.diag(covariance), limit)


@pytest.mark.parametrize(("count", "nodes"), [(3, len(CELLS)), (220, 4)], ids=["area means", "short lines"])
def test_weighted_sums(reference, solved, count, nodes):
    posterior, limit = solved
    cells = (2 * np.arange(count)[:, None] + np.arange(nodes)) % len(CELLS)
    weights = (1 + CELLS[cells, 0]) * (CELLS[cells, 1] >= 4 * (np.arange(count)[:, None] == 1) * (nodes > 4))
    found = posterior.sums(Sums(0, CELLS[cells], weights))
    matrix = np.zeros((count, len(CELLS)))
    np.put_along_axis(matrix, cells, weights, axis=1)
    mean, covariance = reference.on_cells()
    assert_conforms(
        found.estimate.T, found.variance, matrix @ mean, np.diag(matrix @ covariance @ matrix.T), limit
    )
    none = np.zeros(len(CELLS), dtype=bool)
    prior = np.diag(matrix @ reference.signal(CELLS, none, CELLS, none) @ matrix.T)
    np.testing.assert_allclose(found.prior, prior, rtol=limit / 20)


def test_the_trend(reference, solved):
    posterior, limit = solved
    found = posterior.trend()
    terms = reference.model()[1].toward(CELLS)[:, 0]
    plane = np.column_stack([np.ones(len(CELLS)), CELLS])
    expected = plane @ reference.spread @ reference.weighted.T @ reference.values[:COUNT]
    variance = np.sum(terms @ found.covariance[0] * terms, axis=1)
    assert_conforms(
        terms @ found.coefficients,
        variance,
        expected,
        np.sum(plane @ reference.spread * plane, axis=1),
        limit,
    )
