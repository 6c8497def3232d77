"""Masks, chunks, outputs and CF metadata."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DEPTH,
    GRID_LAT,
    GRID_LON,
    MODEL,
    TEMP,
    TIME,
    assert_map,
    expected,
    grid,
    mapped,
    refused,
    table,
)

WANTED = np.arange(12).reshape(3, 4) % 5 > 0
MASK = xr.DataArray(WANTED, grid().coords, ("lat", "lon"))


@pytest.mark.parametrize(
    "mask",
    [WANTED, MASK, MASK.T[::-1], MASK.where(MASK), "sea", MASK.rename(lon="longitude", lat="latitude")],
)
def test_masks(mask):
    assert_map(mapped(table(), grid().assign(sea=MASK), mask=mask), np.where(WANTED, expected(), np.nan))


def test_a_mask_for_each_slice_and_one_that_wants_nothing():
    ds = table().assign(temp=(("run", "obs"), [TEMP, TEMP]))
    result = mapped(ds, mask=xr.concat([MASK, ~MASK], "run"))
    assert_map(result.isel(run=1), np.where(WANTED, np.nan, expected()))
    assert mapped(table(), mask=MASK & False).temp.isnull().all()


@pytest.mark.parametrize("mask", [WANTED.T, MASK.assign_coords(lon=GRID_LON + 1), MASK.expand_dims(k=2)])
def test_masks_that_do_not_fit(mask):
    with refused("mask="):
        mapped(table(), mask=mask)


@pytest.mark.parametrize(("chunks", "sizes"), [(2, ((2, 1), (2, 2))), ({"lon": 3}, ((3,), (3, 1)))])
def test_chunks(chunks, sizes):
    result = table().objmap.interpolate(grid(), covariance=MODEL, chunks=chunks)
    assert result.temp.chunks == result.temp_error.chunks == sizes
    assert_map(result)


def test_outputs():
    estimate, error = expected(TEMP - 15, known_mean=True)
    result = mapped(table(), mean=15, outputs=("skill", "error"), include_noise=True)
    assert_map(result, (estimate + 15, np.sqrt(error**2 + 0.1)))
    np.testing.assert_allclose(result.temp_skill, 1 - error**2)
    assert list(mapped(table(), outputs=()).data_vars) == ["temp"]
    with refused("'variance'"):
        mapped(table(), outputs=("variance",))


STORED = {"standard_name": "sea_water_temperature", "units": "degrees C", "valid_range": [-2.0, 40.0]}


def test_attributes():
    ds = table(temp=(TEMP, STORED))
    ds.temp.encoding = {"scale_factor": 0.5, "dtype": "int8"}
    result = mapped(ds)
    assert result.temp.encoding == {}
    assert result.temp.attrs.keys() == {
        *("standard_name", "long_name", "units", "units_metadata", "ancillary_variables")
    }
    assert result.temp_error.standard_name == "sea_water_temperature standard_error"
    assert result.temp_error.units_metadata == "temperature: difference"


TARGETS = {
    "grid": grid(time=("2010-06-10", "2010-06-12", "1D"), depth=[10, 50]),
    "scalars": grid(time="2010-06-10", pres=10),
    "track": om.track((-42, 28), (-39, 31), spacing="100 km", depth=10, time="2010-06-10"),
    "bare": xr.Dataset(coords={"time": TIME[:1], "depth": [10], "lat": GRID_LAT, "lon": GRID_LON}),
}


@pytest.mark.parametrize("target", TARGETS)
def test_cf_compliance(target, tmp_path):
    ds = table(temp=(TEMP, STORED), psal=(TEMP + 20, "PSU"), time=TIME, depth=DEPTH)
    model = om.Markov(1.0, {"horizontal": "100 km", "z": "150 m", "time": "5 days"}) + om.Noise(0.1)
    result = mapped(ds, TARGETS[target], None, model, outputs=("error", "skill", "background"))
    result.to_netcdf(tmp_path / "map.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runner = pytest.importorskip("compliance_checker.runner")
        runner.CheckSuite.load_all_available_checkers()
        report = tmp_path / "report.json"
        runner.ComplianceChecker.run_checker(
            str(tmp_path / "map.nc"),
            ["cf:1.11"],
            0,
            "normal",
            output_filename=str(report),
            output_format="json",
        )
    found = json.loads(report.read_text())["cf:1.11"]
    assert found["possible_points"] > 50
    assert [m for check in found["high_priorities"] + found["medium_priorities"] for m in check["msgs"]] == []
