"""Cross-validation against gstat, and gross errors in real profiles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om


def test_leave_one_out_equals_gstat(data):
    meuse, expected = (
        pd.read_csv(data / "benchmarks" / f"{n}.csv") for n in ("meuse", "ref_gstat_meuse_loo")
    )
    ds = meuse.assign(log_zinc=np.log(meuse.zinc)).to_xarray()
    found = ds.objmap.cross_validate("log_zinc", covariance=om.Spherical(0.59, 897) + om.Noise(0.05))
    np.testing.assert_allclose(found.predicted, expected.pred, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.error**2, expected["var"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.rmse, 0.391749, atol=1e-6)


@pytest.mark.parametrize(("name", "low", "high"), [("temp", -2, 32), ("psal", 28, 38)])
@pytest.mark.slow
def test_gross_argo_values_are_found_without_flags_or_ranges(data, name, low, high):
    raw = xr.load_dataset(data / "argo" / "erddap_argo_gulf_stream_0-20dbar.nc")
    gross = (raw[name] < low) | (raw[name] > high)
    # The three months either side of the most extreme value.
    worst = raw.time[int(np.nanargmax(abs(raw[name] - (low + high) / 2).values))]
    near = (abs(raw.time - worst) < np.timedelta64(90, "D")).values & (raw.pres >= 0).values
    raw, gross = raw.isel(row=near), gross.isel(row=near)
    ds = raw[["longitude", "latitude", "time", "pres", name]].assign({name: raw[name].drop_attrs()})
    flags = ds.objmap.flag_outliers(name, covariance=om.Markov())[f"{name}_outlier"]
    assert gross.any()
    assert flags[gross].all()
    assert flags[(raw[f"{name}_qc"] == "1") & ~gross].mean() < 0.05
