"""A fit travels with its Dataset."""

import json
import pickle

import pytest
import xarray as xr

import xr_objmap as om
from tests.labelled.cases import (
    TEMP,
    assert_map,
    expected,
    grid,
    refused,
    table,
    warned,
)

NAME = "objmap_fit_temp"


@pytest.fixture(scope="module")
def fitted():
    return table().set_coords(["lon", "lat"]).objmap.fit_covariance("temp", om.Markov(length="100 km"))


def through_netcdf(ds, folder):
    ds.to_netcdf(folder / "fit.nc")
    return xr.load_dataset(folder / "fit.nc")


def through_zarr(ds, folder):
    ds.to_zarr(folder / "fit.zarr", consolidated=False)
    return xr.open_zarr(folder / "fit.zarr", consolidated=False)


@pytest.mark.parametrize(
    "journey",
    [
        lambda ds, _: ds.sel(obs=slice(None, None, -1)),
        lambda ds, _: ds.where(ds.temp > 0, drop=True),
        lambda ds, _: ds[["temp"]],
        lambda ds, _: ds.temp.to_dataset(),
        lambda ds, _: xr.concat([ds.isel(obs=slice(9)), ds.isel(obs=slice(9, None))], "obs"),
        lambda ds, _: pickle.loads(pickle.dumps(ds)),
        through_netcdf,
        through_zarr,
    ],
)
def test_a_fit_survives(fitted, journey, tmp_path):
    model, later = fitted.objmap.covariance(), journey(fitted, tmp_path)
    assert later.objmap.covariance() == model
    estimate, error = expected(noise=model.noise_variance / model.signal_variance)
    assert_map(later.objmap.interpolate(grid()), (estimate, error * model.signal_variance**0.5))


@pytest.mark.parametrize("journey", [through_netcdf, through_zarr])
def test_a_result_keeps_its_model(fitted, journey, tmp_path):
    result = fitted.objmap.interpolate(grid())
    later = journey(result, tmp_path)
    xr.testing.assert_allclose(later, result)
    assert later.objmap.covariance() == fitted.objmap.covariance()


def test_a_fit_notices_scaled_data(fitted):
    with warned("100 times"):
        fitted.assign(temp=fitted.temp.copy(data=TEMP * 100)).objmap.interpolate(grid())


def edited(ds, **attrs):
    return ds.assign_coords({NAME: ds[NAME].variable.copy()}).assign_coords(
        {NAME: ((), 0, ds[NAME].attrs | attrs)}
    )


@pytest.mark.parametrize("text", ["", "[]", "{}", "null", '{"variable": "te', "__import__('os')", 3])
def test_a_damaged_fit(fitted, text):
    with refused("damaged.*fit_covariance"):
        edited(fitted, fit=text).objmap.interpolate(grid())


def test_any_damaged_entry_is_refused_or_harmless(fitted):
    def damaged(data):
        yield from ("x", [], -1)
        if isinstance(data, dict | list):
            for key in data if isinstance(data, dict) else range(len(data)):
                for wrong in damaged(data[key]):
                    copy = data.copy()
                    copy[key] = wrong
                    yield copy

    for data in damaged(json.loads(fitted[NAME].fit)):
        try:
            model = edited(fitted, fit=json.dumps(data)).objmap.covariance()
        except om.ObjmapError:
            continue
        assert model.signal_variance > 0


def test_a_fit_that_lost_its_attributes(fitted):
    with refused("damaged"):
        fitted.drop_attrs().objmap.interpolate(grid())


def test_a_newer_fit(fitted):
    with refused("version 99, newer.*Upgrade"):
        edited(fitted, format_version=99).objmap.covariance()
