"""A fit travels with its Dataset."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import (
    DAYS,
    GRID_LAT,
    GRID_LON,
    LAT,
    LON,
    TEMP,
    N,
    assert_map,
    expected,
    grid,
    markov,
    places,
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


@pytest.fixture
def format_1():
    """Written by the first release. Never write it again: every later one must read it as it is."""
    return xr.load_dataset(Path(__file__).with_name("fit_format_1.nc"))


def test_format_1_with_a_trend(format_1):
    assert format_1[NAME].format_version == 1
    lon, lat = (nodes.ravel() for nodes in np.meshgrid(GRID_LON, GRID_LAT))
    terms = np.c_[np.ones(N), LON + 40, LAT - 30], np.c_[np.ones(12), lon + 40, lat - 30]
    result = format_1.objmap.interpolate(grid(time="2010-06-15"), "temp")
    assert_map(result, expected(along=[(DAYS / 5, 2)], terms=terms))


def test_format_1_with_a_background(format_1):
    estimate, error = expected(TEMP - 15, known_mean=True)
    assert_map(format_1.objmap.interpolate(grid(), "about"), (estimate + 15, error), "about")


def test_format_1_with_a_variance_for_each_slice(format_1):
    result = format_1.objmap.interpolate(grid(), "legs")
    for leg in (1, 2):
        own = format_1.legs.where(format_1.leg == leg).values
        points, values = places(LON, LAT)[np.isfinite(own)], own[np.isfinite(own)]
        # The restricted likelihood's variance, about the generalised least-squares mean.
        inverse = np.linalg.inv(markov(points, points) + 0.1 * np.eye(len(points)))
        left = values - (inverse @ values).sum() / inverse.sum()
        variance = left @ inverse @ left / (len(values) - 1)
        estimate, error = expected(own)
        assert_map(result.sel(leg=leg), (estimate, error * variance**0.5), "legs", atol=1e-4)
