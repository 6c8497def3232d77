"""The answers of gstat and KT3D."""

import numpy as np
import pandas as pd
import pytest

import xr_objmap as om


@pytest.fixture
def table(data):
    return lambda name: pd.read_csv(data / "benchmarks" / f"{name}.csv").to_xarray()


@pytest.fixture
def meuse(table):
    ds = table("meuse")
    return ds.assign(log_zinc=np.log(ds.zinc), root=np.sqrt(ds.dist))


GSTAT = {
    "sk_exp": (5.9, om.Exponential(0.59, 300) + om.Noise(0.05)),
    "ok_sph": ("constant", om.Spherical(0.59, 897) + om.Noise(0.05)),
    "ok_gau": ("constant", om.Gaussian(0.5, 400) + om.Noise(0.1)),
    "ok_mat15": ("constant", om.Matern(0.55, 200, nu=1.5) + om.Noise(0.08)),
    "ok_aniso": ("constant", om.Exponential(0.59, {"x": 500, "y": 200}, angle=60) + om.Noise(0.05)),
    "uk_xy": ("linear", om.Exponential(0.4, 300) + om.Noise(0.05)),
    "ked_dist": (om.Trend(covariates=["root"]), om.Exponential(0.15, 300) + om.Noise(0.05)),
}


@pytest.mark.parametrize("case", GSTAT)
def test_meuse_maps_equal_gstat(table, meuse, case):
    grid, expected = table("meuse_grid"), table("ref_gstat_meuse_grid")
    mean, model = GSTAT[case]
    mapped = meuse.objmap.interpolate(
        grid.assign(root=np.sqrt(grid.dist)),
        "log_zinc",
        covariance=model,
        mean=mean,
        tolerance=0,
        include_noise=True,
    )
    np.testing.assert_allclose(mapped.log_zinc, expected[f"{case}_pred"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(mapped.log_zinc_error**2, expected[f"{case}_var"], rtol=0, atol=1e-8)


def test_meuse_variogram_equals_gstat(table, meuse):
    expected = table("ref_gstat_meuse_variogram")
    binned = meuse.objmap.binned_covariance("log_zinc", bins=np.arange(0, 1501, 100))
    np.testing.assert_array_equal(binned["count"], expected.np)
    np.testing.assert_allclose(binned.lag, expected.dist, rtol=1e-12)
    np.testing.assert_allclose(binned.semivariance, expected.gamma, rtol=1e-12)


@pytest.mark.parametrize(("case", "mean"), [("ok", "constant"), ("uk", "linear")])
def test_maps_equal_kt3d(table, case, mean):
    expected = table(f"ref_kt3d_{case}")
    mapped = table("kt3d_data").objmap.interpolate(
        expected, "value", covariance=om.Exponential(500, 1000), mean=mean, tolerance=0
    )
    np.testing.assert_allclose(mapped.value, expected.pred, rtol=0, atol=1e-5)
