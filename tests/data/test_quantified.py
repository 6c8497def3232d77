"""pint-xarray in and out."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DEPTH,
    LAT,
    LON,
    MODEL,
    TEMP,
    assert_map,
    expected,
    grid,
    mapped,
    replaced,
    table,
    warned,
    without,
)


@pytest.fixture
def registry():
    return pytest.importorskip("pint_xarray").unit_registry


@pytest.mark.parametrize("lazy", [False, True])
def test_quantified_in_and_out(registry, lazy):
    ds = table(lon=(LON, "degree"), lat=(LAT, "degree"), depth=(DEPTH / 1e3, "km"))
    ds = (ds.chunk(obs=9) if lazy else ds).pint.quantify()
    model = om.Markov(std=1 * registry.K, length={"horizontal": 1e5 * registry.m, "z": "150 m"})
    target = grid(depth=[100]).pint.quantify(lon="degree", lat="degree")
    result = mapped(ds, target, None, model + om.Noise(0.1), mean="constant")
    assert (result.temp.pint.units, result.temp_error.pint.units) == (registry.degC, registry.K)
    assert_map(result.pint.dequantify().squeeze(), expected(along=[(DEPTH / 150, 100 / 150)]))
    assert result.pint.sel(depth=0.1 * registry.km).temp.shape == (3, 4)


def test_a_quantified_background_and_fit(registry):
    ds = table(temp=(TEMP, "cm")).pint.quantify()
    field = xr.DataArray(0.15, grid().coords, ("lat", "lon")).pint.quantify("m", lon=None, lat=None)
    fitted = ds.objmap.fit_covariance("temp", MODEL, mean=field.reindex(lat=[28, 32], method="nearest"))
    estimate, error = expected(TEMP - 15, known_mean=True)
    result = fitted.pint.to(temp="mm").objmap.interpolate(grid())
    assert_map(result.pint.to(temp="cm", temp_error="cm").pint.dequantify(), (estimate + 15, error))


def test_a_mask_on_a_quantified_target(registry):
    target = grid().pint.quantify(lon="degree", lat="degree")
    wanted = xr.DataArray(np.eye(3, 4) > 0, target.coords, ("lat", "lon"))
    assert_map(mapped(table(), target, mask=wanted[::-1]), np.where(np.eye(3, 4), expected(), np.nan))


def test_a_quantified_difference_of_temperature(registry):
    ds = table(temp=(TEMP, "delta_degC")).pint.quantify()
    result = mapped(ds, mean="15 degC")
    estimate, error = expected(TEMP - 15, known_mean=True)
    assert_map(result.pint.dequantify(), (estimate + 15, error))
    assert result.temp.units_metadata == "temperature: difference"


def test_a_packed_valid_range_outlasts_quantifying(registry):
    attrs = {"units": "m", "scale_factor": 0.01, "valid_range": np.array([0, 4000], "i2")}
    ds = xr.decode_cf(table(temp=(np.round(replaced(TEMP, 2, 60) * 100).astype("i2"), attrs)))
    with warned("Left out 1 of 30.*0 to 40"):
        assert_map(mapped(ds.pint.quantify()).pint.dequantify(), expected(without(2)))
