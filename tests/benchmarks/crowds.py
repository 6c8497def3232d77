"""100,000 observations within one length, against the global solve: ``python -m tests.benchmarks.crowds``.

They lie on random nodes of a fine lattice, so that Fourier transforms multiply by their covariance matrix
and conjugate gradients can solve it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from tests.benchmarks.timing import alone, run, timed
from tests.solvers.cases import square
from tests.solvers.dense import Case, single

COUNT, NODES, CORNER, SIDE = 100_000, 512, 200.0, 70.0
STEP = SIDE / NODES


@dataclass
class Crowd:
    terms: list
    noise: float = 0.1
    holes: bool = False  #: whether some discs are left empty, as by clouds

    @cached_property
    def nodes(self):
        rng, free = np.random.default_rng(0), np.ones((NODES, NODES), dtype=bool)
        j, i = np.indices(free.shape)
        for x, y, radius in rng.uniform([0, 0, 10], [NODES, NODES, 60], (8 * self.holes, 3)):
            free &= np.hypot(i - x, j - y) > radius
        return np.divmod(rng.choice(np.flatnonzero(free), COUNT, replace=False), NODES)

    @cached_property
    def case(self):
        y, x = (CORNER + STEP * index for index in self.nodes)
        return Case({"x": x, "y": y}, square(470, 128), self.terms, noise=self.noise)

    def _spectrum(self, size):
        """That of the covariance on a periodic lattice, tapered so that it is valid there."""
        lags = STEP * np.abs(fft.fftfreq(size, 1 / size))
        r = np.linspace(0, 2 * lags.max(), 64 * size)
        curve = self.case.covariance({"x": r, "y": 0 * r}, {"x": r[:1], "y": r[:1]})[:, 0]
        return fft.rfft2(np.interp(np.hypot(lags[:, None], lags), r, curve * np.exp(-((r / 80.0) ** 2)))).real

    def draw(self, slices):
        rng, size = np.random.default_rng(1), 8 * NODES
        amplitude = np.sqrt(self._spectrum(size).clip(0))
        fields = [
            fft.irfft2(fft.rfft2(rng.normal(size=(size, size))) * amplitude)[self.nodes]
            for _ in range(slices)
        ]
        return np.column_stack(fields) + np.sqrt(self.noise) * rng.normal(size=(COUNT, slices))

    def solver(self):
        """``C^-1 b``, guided by the covariance that 1,500 of the observations explain."""
        lags = STEP * np.abs(fft.fftfreq(2 * NODES, 0.5 / NODES))
        x, y = map(np.ravel, np.meshgrid(lags, lags))
        row = self.case.covariance({"x": x, "y": y}, {"x": x[:1], "y": y[:1]})
        spectrum, knots = fft.rfft2(row.reshape(2 * NODES, -1)).real, self._at(slice(1500))
        lower = linalg.cholesky(self.case.covariance(knots, knots) + 1e-8 * np.eye(1500), lower=True)
        low = linalg.solve_triangular(lower, self.case.covariance(knots, self.case.points), lower=True)
        inner = linalg.cho_factor(low @ low.T + self.noise * np.eye(1500))

        def multiply(v):
            field = np.zeros((2 * NODES, 2 * NODES))
            field[self.nodes] = v
            return fft.irfft2(fft.rfft2(field) * spectrum)[self.nodes] + self.noise * v

        def solve(b):
            x, step, last, residual = np.zeros_like(b), 0.0, 1.0, b.copy()
            while (np.linalg.norm(residual, axis=0) > 1e-7 * np.linalg.norm(b, axis=0)).any():
                guided = residual - low.T @ linalg.cho_solve(inner, low @ residual)
                size = np.sum(guided * residual, axis=0)
                step, last = guided + size / last * step, size + 1e-300
                image = np.column_stack([multiply(v) for v in step.T])
                length = size / (np.sum(step * image, axis=0) + 1e-300)
                x, residual = x + length * step, residual - length * image
            return x

        return solve

    def _at(self, rows):
        return {axis: values[rows] for axis, values in self.case.points.items()}

    def exact(self, values):
        """For a known mean and an estimated one: cells and their estimates, and fewer and their errors."""
        case, solve = self.case, self.solver()
        near = np.hypot(*(v - CORNER - SIDE / 2 for v in case.targets.values())) < 0.85 * SIDE
        cells = np.union1d(np.flatnonzero(near), np.arange(0, len(near), 17))
        few = cells[:: len(cells) // 8]

        def toward(cells):
            return case.covariance({k: v[cells] for k, v in case.targets.items()}, case.points)

        weights = solve(np.column_stack([np.ones(COUNT), values]))
        mapped = np.vstack([toward(part) @ weights for part in np.array_split(cells, 40)])
        variance = 1 - np.sum(toward(few).T * solve(toward(few).T), axis=0)
        precision, unexplained = weights[:, 0].sum(), 1 - mapped[:, 0]
        estimate = mapped[:, 1:] + np.outer(unexplained, weights[:, 1:].sum(axis=0) / precision)
        more = unexplained[np.isin(cells, few)] ** 2 / precision
        return {
            0.0: (cells, mapped[:, 1:], few, np.sqrt(variance)),
            "constant": (cells, estimate, few, np.sqrt(variance + more)),
        }

    def map(self, values, mean):
        case = replace(self.case)
        case.values = values[:, 0]
        ds = case.dataset.assign(v=(("obs", "run"), values))
        return timed(lambda: case.map(ds, mean=mean).compute().transpose(..., "run"))


def misfits(mapped, cells, estimate, few, error):
    """The rms and largest of (map - global solve) / error, and the error's largest relative misfit."""
    ours, spread = (mapped[name].values.reshape(-1, estimate.shape[1]) for name in ("v", "v_error"))
    scaled = (ours[cells] - estimate) / spread[cells]
    return np.sqrt(np.mean(scaled**2)), np.abs(scaled).max(), np.abs(spread[few, 0] / error - 1).max()


CROWDS = {
    "Gaussian": Crowd(single("Gaussian", 100.0)),
    "Markov": Crowd(single("Markov", 100.0)),
    "Markov, quiet": Crowd(single("Markov", 100.0), noise=0.001),
    "exponential": Crowd(single("Exponential", 100.0)),
    "exponential, noisy": Crowd(single("Exponential", 100.0), noise=1.0),
    "exponential, quiet": Crowd(single("Exponential", 100.0), noise=0.01, holes=True),
    "Matern": Crowd(single("Matern", 100.0), holes=True),
    "spherical": Crowd(single("Spherical", 100.0)),
    "sum": Crowd([(0.8, single("Gaussian", 100.0)[0][1]), (0.2, single("Exponential", 70.0)[0][1])]),
}


def _report(*names):
    for name in names:
        crowd = replace(CROWDS[name])
        values = alone(crowd.draw, 4)[0]
        (seconds, mapped), peak = alone(crowd.map, values, "constant")
        rms, largest, relative = misfits(mapped, *alone(crowd.exact, values)[0]["constant"])
        print(
            f"{name}: {seconds:.0f} s, {peak:.2f} GB; rms {rms:.4f}, largest {largest:.3f}, "
            f"error {relative:.4f}"
        )


def smooth():
    """families whose observations are condensed."""
    _report("Gaussian", "Markov", "Markov, quiet")


def exponential():
    """at three levels of noise."""
    _report("exponential", "exponential, noisy", "exponential, quiet")


def rough():
    """other covariances whose observations are averaged."""
    _report("spherical", "sum", "Matern")


if __name__ == "__main__":
    run(smooth, exponential, rough)
