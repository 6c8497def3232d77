"""Time and memory of a reconstruction of a lazy target: python tests/benchmarks/reconstruction.py"""

import resource
import time

import dask.array as da
import numpy as np
import xarray as xr

import xr_objmap  # noqa: F401

TIMES, STATIONS, SIDE = 240, 40, 1000


def timed(label, work):
    start, clock = time.process_time(), time.perf_counter()
    result = work()
    spent, waited = time.process_time() - start, time.perf_counter() - clock
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{label:22} {spent:6.1f} s of CPU {waited:6.1f} s elapsed {peak:5.2f} GB at most", flush=True)
    return result


def main():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(TIMES, 5))
    gauges = factors @ rng.normal(size=(5, STATIONS)) + rng.normal(size=(TIMES, STATIONS))
    rain = xr.Dataset({"rain": (("time", "station"), gauges)})
    lazy = da.random.default_rng(0)
    patterns = lazy.random((5, SIDE, SIDE), chunks=(5, 20, SIDE))
    field = patterns.map_blocks(
        lambda block: np.tensordot(factors, block, 1), chunks=(TIMES, 20, SIDE), dtype=float
    )
    sst = xr.DataArray(
        field + lazy.random(field.shape, chunks=field.chunks), dims=("time", "y", "x"), name="sst"
    )
    print(f"{SIDE**2:,} cells at {TIMES} times: {sst.nbytes / 2**30:.1f} GB")
    timed("one pass of the target", lambda: sst.sum().compute())
    model = timed("fit", lambda: rain.objmap.fit_reconstruction(sst))
    model = timed("compute", model.compute)
    timed("predict a year", lambda: model.predict(rain.isel(time=slice(12))).compute())
    timed("design", lambda: model.design(10))
    timed("propagate", lambda: model.propagate(5))
    print(model)


if __name__ == "__main__":
    main()
