"""The competition of Heaton et al. (2019), beside GPBoost: ``python -m tests.benchmarks.heaton``.

XR_OBJMAP_DATA names the folder of public data.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.stats import norm

import xr_objmap as om
from tests.benchmarks.timing import run, timed

TURNED = om.Exponential(length={"x": None, "y": None}, angle=None)


def read(folder, name):
    """The coordinates are called longitude and latitude, but are those of a plane."""
    ds = xr.load_dataset(Path(folder) / "benchmarks" / f"heaton_{name}.nc")
    return ds.rename(lon="x", lat="y").assign_coords(x=ds.lon.values, y=ds.lat.values)


def fill(ds, model, **options):
    """Fit the training cells, and predict an observation at each test cell."""
    fitted = ds[["train"]].objmap.fit_covariance("train", model)
    mapped = fitted.objmap.interpolate(
        ds.train, mask=ds.is_test == 1, include_noise=True, **options
    ).compute()
    return mapped.train.values, mapped.train_error.values


def scores(ds, estimate, error):
    """The RMSE, the CRPS and the coverage of the 95% interval."""
    test = ds.is_test.values == 1
    misfit, error = (ds.truth.values - estimate)[test], np.broadcast_to(error, test.shape)[test]
    z = misfit / error
    crps = error * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
    return np.sqrt(np.mean(misfit**2)), crps.mean(), np.mean(np.abs(z) < 1.959964)


def vecchia(ds):
    import gpboost

    known, test = np.isfinite(ds.train.values), ds.is_test.values == 1
    points = np.stack(np.meshgrid(ds.x, ds.y), axis=-1)
    model = gpboost.GPModel(
        gp_coords=points[known], cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(ds.train.values[known].astype(float), X=np.ones((known.sum(), 1)))
    found = model.predict(gp_coords_pred=points[test], X_pred=np.ones((test.sum(), 1)), predict_var=True)
    result = np.full((2, *test.shape), np.nan)
    result[:, test] = found["mu"], np.sqrt(found["var"])
    return result


def report(label, name, work):
    ds = read(os.environ["XR_OBJMAP_DATA"], name)
    seconds, found = timed(lambda: work(ds))
    print(
        "{}, {}: {:.1f} s, RMSE {:.3f}, CRPS {:.3f}, coverage {:.3f}".format(
            name, label, seconds, *scores(ds, *found)
        )
    )
    return seconds


def models():
    """fit and map, scored on the test cells."""
    for name in ("satellite", "simulated"):
        report("exponential, two lengths and an angle", name, lambda ds: fill(ds, TURNED))
        report("default", name, lambda ds: fill(ds, None))


def peer():
    """against GPBoost's Vecchia approximation with 20 neighbours."""
    ours = report("exponential, two lengths and an angle", "satellite", lambda ds: fill(ds, TURNED))
    print(f"{report('GPBoost', 'satellite', vecchia) / ours:.1f} times ours")


if __name__ == "__main__":
    warnings.simplefilter("ignore", om.ObjmapWarning)
    run(models, peer)
