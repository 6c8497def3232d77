"""Speed, memory and loss of `assimilate`: python tests/benchmarks/assimilation.py [peer] [economies] [large].

Times are CPU seconds on one thread, from the call to the computed result.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xr_objmap as om

VELOCITY = (0.8, 0.3)
LARGE = {"Ensemble": om.Ensemble(50, seed=0), "Coarse": om.Coarse(8), "Modes": om.Modes(200)}


@contextmanager
def stopwatch():
    taken, start = [], time.process_time()
    yield taken
    taken.append(time.process_time() - start)


def waves(rng, length, count=200):
    """A random function of x and y with a variance of one and a Gaussian covariance."""
    k, phase = rng.normal(0, np.sqrt(2) / length, (2, count)), rng.uniform(0, 2 * np.pi, count)
    return lambda x, y: np.sqrt(2 / count) * np.cos(np.outer(x, k[0]) + np.outer(y, k[1]) + phase).sum(axis=1)


def problem(nx, ny, steps, count, length, fixed=False):
    """A field that drifts and is renewed over 25 steps; its observations; and the arguments that say so."""
    rng, grid = np.random.default_rng(0), om.grid(x=(0, nx - 1, 1), y=(0, ny - 1, 1), time=(0, steps, 1))
    x, y = rng.uniform(0, nx - 1, (steps, count)), rng.uniform(0, ny - 1, (steps, count))
    x, y = (np.tile(a[0], (steps, 1)) if fixed else a for a in (x, y))
    t = np.repeat(np.arange(1.0, steps + 1)[:, None], count, axis=1)
    first, second = waves(rng, length), waves(rng, length)
    values = [
        np.cos(c[0] / 12) * first(a - VELOCITY[0] * c, b - VELOCITY[1] * c)
        + np.sin(c[0] / 12) * second(a - VELOCITY[0] * c, b - VELOCITY[1] * c)
        for a, b, c in zip(x, y, t, strict=True)
    ]
    columns = {"h": values + rng.normal(0, 0.3, x.shape), "x": x, "y": y, "time": t}
    settings = {
        "covariance": om.Gaussian(1.0, length) + om.Noise(std=0.3),
        "mean": 0,
        "dynamics": om.Advection(VELOCITY, damping=25, boundary_error=1.0),
        "model_error": om.ModelError(om.Gaussian(0.08, length), per=1),
    }
    return xr.Dataset({name: ("obs", a.ravel()) for name, a in columns.items()}), grid, settings


def peer(steps=10, count=100):
    """The same filter on 2,000 cells, here and in filterpy."""
    from filterpy.kalman import KalmanFilter
    from scipy import sparse
    from scipy.spatial.distance import cdist

    obs, grid, settings = problem(50, 40, steps, count, 6.0, fixed=True)
    obs = obs.assign(x=obs.x.round(), y=obs.y.round())
    with stopwatch() as advected:
        obs.objmap.assimilate(grid, "h", **settings).compute()
    shifts = (
        sparse.diags_array([1 - c, c], offsets=[0, -1], shape=(n, n)) for c, n in ((0.3, 40), (0.8, 50))
    )
    matrix = 0.96 * sparse.kron(*shifts)
    with stopwatch() as ours:
        out = obs.objmap.assimilate(
            grid, "h", **settings | {"dynamics": om.LinearDynamics(matrix, 1)}
        ).compute()

    cells, theirs = np.indices((40, 50)).reshape(2, -1).T, KalmanFilter(2000, count)
    theirs.P = np.exp(-cdist(cells, cells, "sqeuclidean") / 36)
    theirs.F, theirs.Q, theirs.R = matrix.toarray(), 0.08 * theirs.P, 0.09 * np.eye(count)
    theirs.H = np.eye(2000)[(50 * obs.y + obs.x).values[:count].astype(int)]
    with stopwatch() as peers:
        for values in obs.h.values.reshape(steps, count):
            theirs.predict()
            theirs.update(values)
    gap = np.abs(out.h[-1].values.ravel() - theirs.x.ravel()).max()
    print(f"2,000 cells, {steps} analyses of {count}: filterpy {peers[0]:.1f} s")
    print(f"  the same matrix: {ours[0]:.1f} s, {peers[0] / ours[0]:.1f} times faster, within {gap:.0e}")
    print(f"  om.Advection: {advected[0]:.1f} s, {peers[0] / advected[0]:.1f} times faster")


def economies(steps=60):
    """Each economy beside the full filter, over the second half of a run. Times are the call and the rest."""
    obs, grid, settings = problem(41, 33, steps, 40, 8.0, fixed=True)
    full = None
    choices = om.Steady(), om.Coarse(2), om.Coarse(4), om.Modes(50), om.Modes(200)
    for economy in (None, *choices, om.Ensemble(50, seed=0), om.Ensemble(200, seed=0)):
        with stopwatch() as called:
            out = obs.objmap.assimilate(grid, "h", economy=economy, **settings)
        with stopwatch() as taken:
            out = out.compute().isel(time=slice(steps // 2, None))
        full = out if full is None else full
        departure = float(np.sqrt((((out.h - full.h) / full.h_error) ** 2).mean()))
        ratio = float(np.sqrt((out.h_error**2).mean() / (full.h_error**2).mean()))
        print(
            f"{economy}: {called[0]:.1f} + {taken[0]:.2f} s; departs by {departure:.3f} errors; error "
            f"{ratio:.2f} of the full one"
        )


def large():
    for name in LARGE:
        for steps in (25, 50, 100) if name == "Ensemble" else (100,):
            subprocess.run([sys.executable, __file__, "one", name, str(steps)], check=True)


def one(name, steps):
    """256 x 256 cells and 1,000 observations a step, streamed to Zarr in a process of its own."""
    obs, grid, settings = problem(256, 256, int(steps), 1000, 16.0)
    with tempfile.TemporaryDirectory() as folder, stopwatch() as taken:
        obs.objmap.assimilate(grid, "h", economy=LARGE[name], **settings).to_zarr(folder, consolidated=False)
        chi2 = float(xr.open_zarr(folder, consolidated=False).chi2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(f"256 x 256, {LARGE[name]}, {steps} analyses: {taken[0]:.0f} s, {peak:.2f} GB, chi2 {chi2:.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:2] == ["one"]:
            one(*sys.argv[2:])
        else:
            for part in sys.argv[1:] or ["peer", "economies", "large"]:
                {"peer": peer, "economies": economies, "large": large}[part]()
