"""Three workloads beside pyinterp, then threads and batches: ``python -m tests.benchmarks.speed``."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from tests.benchmarks.timing import run, timed
from tests.solvers.cases import clusters, floats, space_time, square, tracks, uniform
from tests.solvers.dense import Case, deviations, seams, single

WORKLOADS = {
    "floats": lambda: floats(12_000, 0, cells=512),
    "tracks": lambda: tracks(11_200, 0, cells=512),
    "Gaussian tracks": lambda: tracks(11_200, 0, "Gaussian", 100.0, cells=512),
}
NEIGHBOURS = (50, 100, 150, 200, 300, 400, 600, 800)
PAIRS = 15


def pyinterp_map(case, cells, k):
    import pyinterp

    part = case.terms[0][1]
    gaussian, count = part.family == "Gaussian", len(case.values)
    length = part.length["horizontal"] * (1 if gaussian else np.sqrt(3))
    solver = pyinterp.OptimalInterpolation(
        np.column_stack([case.points["x"], case.points["y"], np.zeros(count)]),
        case.values,
        np.full(count, case.noise),
        covariance="gaussian" if gaussian else "matern_32",
    )
    query = np.column_stack([case.targets["x"][cells], case.targets["y"][cells], np.zeros(len(cells))])
    seconds, found = timed(lambda: solver(query, lx=length, ly=length, lt=1.0, sigma=1.0, k=k, num_threads=0))
    return seconds * len(case.targets["x"]) / len(cells), found


def peer():
    """estimate and error on 512 x 512 cells, planning included; pyinterp is timed on 1000 of them."""
    for name, make in WORKLOADS.items():
        case = make()
        ds, cells = case.dataset, np.random.default_rng(0).choice(512**2, 1000, replace=False)
        exact = case.solve(cells)
        seconds, mapped = timed(lambda case=case, ds=ds: case.map(ds).compute(), 3)
        bare = timed(lambda case=case, ds=ds: case.map(ds, outputs=()).compute(), 3)[0]
        rms, _, relative = deviations(
            mapped.v.values.ravel()[cells], mapped.v_error.values.ravel()[cells], exact
        )
        whole = case.solve(error=False)[0]
        largest = np.abs((mapped.v.values.ravel() - whole) / mapped.v_error.values.ravel()).max()
        print(
            f"{name}, {len(case.values):,} observations: {seconds:.2f} s, or {bare:.2f} s without the error"
        )
        print(
            f"  rms {rms:.4f}, largest {largest:.3f}, error {relative:.4f}, seams "
            f"{seams(mapped.v.values, whole):.2f}"
        )
        for k in NEIGHBOURS:
            theirs, found = pyinterp_map(case, cells, k)
            deviation = deviations(found.value, found.error, exact)[0]
            print(f"  pyinterp k={k}: rms {deviation:.4f}, {theirs:.0f} s, {theirs / seconds:.0f} times ours")
            if deviation <= rms:
                break


def products(count, workers, dtype=float):
    """Share some matrix products among threads, and return their GFlop. The caller limits BLAS."""
    a = np.ones((600, 600), dtype)
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda _: (a @ a).shape, range(count)))
    return count * 2 * len(a) ** 3 / 1e9


def product_rate(workers, dtype=float):
    """GFlop/s of matrix products on some threads."""
    with threadpool_limits(1):
        seconds, work = timed(lambda: products(60 * workers, workers, dtype), 3)
    return work / seconds


def wall_and_cpu(work, workers):
    start = time.process_time()
    return timed(lambda: work(workers))[0], time.process_time() - start


def report_gain(name, work):
    """Compare each run with the one beside it: the machine's speed drifts by more than a thread loses."""
    work(2)
    runs = np.empty((PAIRS, 2, 2))
    for pair in range(PAIRS):
        for workers in (2, 1) if pair % 2 else (1, 2):
            runs[pair, workers - 1] = wall_and_cpu(work, workers)
    (one, two), (_, cpu) = runs.T
    low, gain, high = np.percentile(one / two, [25, 50, 75])
    print(
        f"{name}: {np.median(one):.2f} s and {np.median(two):.2f} s, {gain:.2f} times "
        f"(quartiles {low:.2f} and {high:.2f}; shortest over shortest {one.min() / two.min():.2f}), "
        f"{np.median(cpu / two):.2f} cores busy"
    )


def report_gain_on_noise(name, case):
    """The values do not affect the work, and noise is quicker to draw than a field."""
    case.values = np.random.default_rng(1).normal(size=len(case.points["x"]))
    ds = case.dataset
    report_gain(name, lambda workers: case.map(ds, mean="constant").compute(num_workers=workers))


def threads():
    """two threads against one, taking turns: the median ratio of the pairs of runs."""
    with threadpool_limits(1):
        report_gain("matrix products alone", lambda workers: products(120, workers))
    for name, make in WORKLOADS.items():
        case = make()
        ds = case.dataset
        report_gain(name, lambda workers, case=case, ds=ds: case.map(ds).compute(num_workers=workers))


def coarse():
    """the same for grids of one chunk, about an estimated mean."""
    cases = {
        "floats": floats(12_000, 0, cells=64),
        "tracks": tracks(11_200, 0, cells=64),
        "Gaussian tracks": tracks(11_200, 0, "Gaussian", 100.0, cells=64),
        "clusters": clusters(12_000, 0),
        "space and time": space_time(8000, 0, single("Markov", 90.0, time=15.0)),
    }
    for name, case in cases.items():
        report_gain_on_noise(name, case)


def dense():
    """the same for 100,000 observations that are condensed, onto 128 x 128 cells, about an estimated mean."""
    rng = np.random.default_rng(0)
    for family, side in (("Gaussian", 1000), ("Gaussian", 70), ("Markov", 70)):
        points = uniform(rng, 100_000, x=(0, side), y=(0, side))
        case = Case(points, square(max(side, 470), 128), single(family, 100.0))
        report_gain_on_noise(f"{family}, {side} km", case)


def batches():
    """50 slices with the same gaps against one, about an estimated mean."""
    for name, make in WORKLOADS.items():
        case = make()
        single, stack = case.dataset, case.dataset.assign(v=(("obs", "run"), case.draw(50)))
        one, many = (
            timed(lambda case=case, ds=ds: case.map(ds, mean="constant").compute(), 3)[0]
            for ds in (single, stack)
        )
        print(f"{name}: {one:.2f} s and {many:.2f} s, {many / one:.2f} times")


def arithmetic():
    """the factorisations and products that the tiles need, over the time of the whole map."""
    from unittest.mock import patch

    from xr_objmap.solvers.kriging import KrigingPredictor

    flops, original = [], KrigingPredictor.__call__

    def counted(self, features, basis, error):
        rows, error_rows, targets = len(self.features), self.factor.size, len(features)
        flops.append((rows**3 / 3, targets * (2 * rows + error_rows**2)))
        return original(self, features, basis, error)

    rates = np.array([product_rate(os.cpu_count(), dtype) for dtype in (np.float64, np.float32)])
    print(
        f"matrix products on all cores: {rates[0]:.0f} GFlop/s in double precision, {rates[1]:.0f} in single"
    )
    for name, make in WORKLOADS.items():
        case = make()
        ds = case.dataset
        with patch.object(KrigingPredictor, "__call__", counted):
            seconds = timed(lambda case=case, ds=ds: (flops.clear(), case.map(ds).compute()), 3)[0]
        work = np.sum(flops, axis=0) / 1e9
        print(
            f"{name}: {work.sum() / seconds:.0f} GFlop/s, {np.sum(work / rates) / seconds:.0%} of those rates"
        )


if __name__ == "__main__":
    run(peer, threads, coarse, dense, batches, arithmetic)
