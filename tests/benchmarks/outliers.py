"""How well gross errors are found, and how little they move a Student map.

Run: python tests/benchmarks/outliers.py
"""

import numpy as np
import xarray as xr

import xr_objmap as om

COUNT, SIGNAL = 2000, om.Markov(1.0, 1.0)


def measure(noise, random):
    x, y = random.uniform(0, np.sqrt(COUNT) / 2, (2, 2 * COUNT))
    where = xr.Dataset(coords={"x": ("obs", x), "y": ("obs", y)})
    one, model = where.isel(obs=[0]).assign(h=("obs", [0.0])), SIGNAL + om.Noise(noise)
    field = where.assign(
        h=("obs", one.objmap.simulate(where, n=1, seed=random, covariance=model, mean=0).h.values[0])
    )
    clean, truth = (
        field.isel(obs=slice(COUNT)) + random.normal(0, np.sqrt(noise), COUNT),
        field.isel(obs=slice(COUNT, None)),
    )
    bad = random.permutation(COUNT) < 0.02 * COUNT
    dirty = clean + 10 * clean.objmap.cross_validate(covariance=model).error.values * bad * random.choice(
        [-1, 1], COUNT
    )

    def rmse(ds, covariance):
        return float(
            np.sqrt(
                ((ds.objmap.interpolate(truth, covariance=covariance, outputs=()).h - truth.h) ** 2).mean()
            )
        )

    flags, best = dirty.objmap.flag_outliers(covariance=om.Markov()).h_outlier.values, rmse(clean, model)
    student = rmse(dirty, SIGNAL + om.Noise(noise, distribution="student"))
    print(
        f"noise {noise}: flagged {flags[bad].mean():.1%} of the shifted and {flags[~bad].mean():.2%} of the "
        f"rest; rms error over the clean map's: Student {student / best:.2f}, normal "
        f"{rmse(dirty, model) / best:.2f}",
        flush=True,
    )


if __name__ == "__main__":
    for level in (0.1, 0.001):
        measure(level, np.random.default_rng(0))
