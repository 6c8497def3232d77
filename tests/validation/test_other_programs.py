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


def test_cokriging_equals_gstat(table, meuse):
    expected, names = table("ref_gstat_meuse_cokriging"), ["zinc", "copper"]
    logs = np.log(meuse[names]).assign(x=meuse.x, y=meuse.y)
    model = om.Spherical(om.Cross(names, [[0.59, 0.35], [0.35, 0.24]]), 900)
    model += om.Noise(om.Cross(names, [[0.05, 0.04], [0.04, 0.06]]))
    mapped = logs.assign(zinc=logs.zinc.where(logs.index % 2 == 0)).objmap.interpolate(
        expected, names, covariance=model, tolerance=0, include_noise=True
    )
    for name in names:
        np.testing.assert_allclose(mapped[name], expected[f"{name}_pred"], rtol=0, atol=1e-8)
        np.testing.assert_allclose(mapped[f"{name}_error"] ** 2, expected[f"{name}_var"], rtol=0, atol=1e-8)


def test_block_means_agree_with_gstat_as_well_as_its_two_rules_do(table, meuse):
    expected, derive = table("ref_gstat_meuse_block"), {"block": om.Average(x=400, y=400)}
    mapped = meuse.objmap.interpolate(
        expected, "log_zinc", covariance=GSTAT["ok_sph"][1], derive=derive
    ).compute()
    for ours, name in ((mapped.block, "pred"), (mapped.block_error**2, "var")):
        assert abs(ours - expected[name]).max() < abs(expected[f"regular_{name}"] - expected[name]).max()
    offsets, weights = np.polynomial.legendre.leggauss(4)
    nodes = om.grid(x=expected.x[0].item() + 200 * offsets, y=expected.y[0].item() + 200 * offsets)
    block = meuse.objmap.average(
        nodes, "log_zinc", covariance=GSTAT["ok_sph"][1], weights=np.outer(weights, weights)
    )
    np.testing.assert_allclose(
        [block.log_zinc, block.log_zinc_error**2], [expected.pred[0], expected["var"][0]], atol=1e-7
    )
