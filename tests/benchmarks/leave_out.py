"""The cost of cross-validation beside that of a map onto as many points.

Run: python tests/benchmarks/leave_out.py [observations] [workload ...]
"""

import sys
import time

import dask
import numpy as np
import xarray as xr

import xr_objmap as om

NOISE = om.Noise(0.1)


def floats(n, random, spacing=27.4):
    x, y = random.uniform(0, spacing * np.sqrt(n), (2, n))
    return x, y, random.integers(n // 100, size=n)


def tracks(n, random):
    """Two families of tracks, 110 km apart and sampled every 6.5 km."""
    side = np.sqrt(n * 110 * 6.5 / 2)
    across, along, turn = np.meshgrid(
        np.arange(-side, side, 110), np.arange(-side, side, 6.5), np.radians([25, -25])
    )
    x, y = across * np.cos(turn) + along * np.sin(turn), along * np.cos(turn) - across * np.sin(turn)
    inside = (abs(x) < side / 2) & (abs(y) < side / 2)
    return x[inside] + side / 2, y[inside] + side / 2, (across + turn)[inside]


WORKLOADS = {
    "floats": (floats, om.Markov(1.0, 80.0)),
    "tracks": (tracks, om.Markov(1.0, 50.0)),
    "gaussian": (tracks, om.Gaussian(1.0, 100.0)),
    "dense": (lambda n, random: floats(n, random, 3.0), om.Markov(1.0, 80.0)),
}


def seconds(work):
    start = time.process_time()
    result = work().compute()
    return time.process_time() - start, result


def measure(n, name):
    layout, signal = WORKLOADS[name]
    random = np.random.default_rng(0)
    x, y, group = layout(n, random)
    where = xr.Dataset(coords={"x": ("obs", x), "y": ("obs", y)})
    one = xr.Dataset({"h": ("obs", [0.0])}, {"x": ("obs", [0.0]), "y": ("obs", [0.0])})
    model = signal + NOISE
    drawn = one.objmap.simulate(where, n=1, seed=0, covariance=model, mean=0, include_noise=True, tolerance=0)
    ds = where.assign(h=("obs", drawn.h.values[0]), group=("obs", group))
    axis = np.linspace(0, x.max(), round(np.sqrt(len(x))))
    grid = om.grid(x=axis, y=axis)
    mapping, _ = seconds(lambda: ds.objmap.interpolate(grid, "h", covariance=model))
    print(f"{name}: {len(x):,} observations; a map onto as many points takes {mapping:.1f} s", flush=True)
    for by in (None, "group"):
        taken, found = seconds(lambda by=by: ds.objmap.cross_validate("h", by=by, covariance=model))
        scores = ", ".join(f"{key} {float(found[key]):.3f}" for key in ("coverage_68", "coverage_95", "chi2"))
        print(f"  by={by}: {taken:.1f} s, {taken / mapping:.2f} maps; {scores}", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    with dask.config.set(scheduler="synchronous"):
        for workload in sys.argv[2:] or WORKLOADS:
            measure(count, workload)
