"""The cost of geostrophic currents beside that of the height alone: python tests/benchmarks/currents.py"""

import time

import numpy as np
import xarray as xr

import xr_objmap as om


def main():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(0, 36, 12_000), random.uniform(28, 55, 12_000)
    ds = xr.Dataset(
        {
            "adt": ("obs", random.normal(0, 0.1, 12_000), {"units": "m"}),
            "lon": ("obs", lon),
            "lat": ("obs", lat),
        }
    )
    grid = om.grid(lon=np.linspace(0, 36, 512), lat=np.linspace(28, 55, 512))
    for signal in (om.Markov(0.01, "80 km"), om.Gaussian(0.01, "150 km")):
        seconds = {"adt": [], om.Currents(height="adt"): []}
        for _ in range(2):
            for var, times in seconds.items():
                start = time.perf_counter()
                ds.objmap.interpolate(grid, var, covariance=signal + om.Noise(ratio=0.1), mean=0).compute()
                times.append(time.perf_counter() - start)
        height, flow = map(min, seconds.values())
        print(f"{signal}: height {height:.2f} s, with both currents {flow:.2f} s, ratio {flow / height:.1f}")


if __name__ == "__main__":
    main()
