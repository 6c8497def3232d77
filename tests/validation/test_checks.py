"""Cross-validation against gstat, and gross errors in real profiles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om


def test_leave_one_out_equals_gstat(data):
    meuse, expected = (pd.read_csv(data / "benchmarks" / f"{n}.csv") for n in ("meuse", "ref_gstat_meuse_loo"))
    ds = meuse.assign(log_zinc=np.log(meuse.zinc)).to_xarray()
    found = ds.objmap.cross_validate("log_zinc", covariance=om.Spherical(0.59, 897) + om.Noise(0.05))
    np.testing.assert_allclose(found.predicted, expected.pred, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.error**2, expected["var"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.rmse, 0.391749, atol=1e-6)
