"""Profiles and reconstructions against withheld observations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om

LEVELS = np.array([20.0, 50, 75, 100, 150, 200, 300, 400, 500, 600, 700, 800, 1000, 1200, 1500])


def rms(values):
    return float(np.sqrt((values**2).mean()))


def on_levels(pressure, values):
    known = np.isfinite(pressure + values)
    return np.interp(LEVELS, pressure[known], values[known], left=np.nan, right=np.nan)


@pytest.mark.filterwarnings("ignore:The horizontal length")
@pytest.mark.slow
def test_southern_ocean_profiles(data):
    argo = xr.load_dataset(data / "argo/argo_reference_southern_ocean.nc").drop_vars("dates")
    levelled = xr.DataArray(
        list(map(on_levels, argo.pres.values, argo.temp.values)), dims=("profile", "pres")
    )
    complete = np.flatnonzero(levelled.notnull().all("pres"))
    withheld, truth = argo.isel(profile=complete[::5]), levelled[complete[::5]]
    target = xr.Dataset(coords={"lon": withheld.long, "lat": withheld.lat, "pres": LEVELS})
    train = argo.isel(profile=np.setdiff1d(complete, complete[::5]))
    found = train.objmap.interpolate_profiles(target, "temp", include_noise=True).compute()
    assert rms(found.temp - truth) <= 0.50
    assert 0.93 <= (abs(found.temp - truth) <= 1.96 * found.temp_error).mean() <= 0.99


def test_the_casts_of_bottle_files_are_found(data):
    bottles = pd.read_csv(data / "hydrography/calcofi_bottle_2016.csv").to_xarray()
    assert bottles.objmap.vertical_modes("t_degc").sizes["profile"] == 348
    rows = {"skiprows": [0, 1, 2, 3, 4, 6], "skipfooter": 1, "engine": "python"}
    found = pd.read_csv(data / "hydrography/a03_hy1.csv", **rows).to_xarray().objmap.vertical_modes("CTDTMP")
    assert found.coefficient.dims == ("profile", "mode")
    assert (found.sizes["profile"], found["mean"].dims) == (124, ("CTDPRS",))


def test_pacific_temperature_from_rainfall(data):
    rain = xr.load_dataset(data / "climate/coarse_global_prcp.nc").sel(lat=slice(21, -21))
    sst = xr.load_dataset(data / "climate/oisst_tropical_pacific_1982-2010.nc").sst
    sst = sst.where(sst != 0)
    train, test = sst.sel(time=slice("1982", "2000")), sst.sel(time=slice("2001", "2010"))
    model, nino = (
        rain.objmap.fit_reconstruction(train, climatology="month"),
        {"lat": slice(5, -5), "lon": slice(190, 240)},
    )

    def index(field):
        anomalies = field.sel(nino).groupby("time.month") - train.sel(nino).groupby("time.month").mean()
        return anomalies.mean(["lat", "lon"])

    assert isinstance(model, om.Reconstruction)
    assert xr.corr(index(model.predict(rain).sst), index(test)) >= 0.86
    skill = model.skill(rain, test)
    assert skill.expected.item() == pytest.approx(skill.observed.item(), rel=0.15)

    def misfit(lat, lon):
        gauges = rain.sel(lat=xr.DataArray(lat, dims="gauge"), lon=xr.DataArray(lon, dims="gauge"))
        own = gauges.objmap.fit_reconstruction(train.sel(nino), climatology="month", modes="all")
        return own.skill(gauges, test.sel(nino)).observed.item()

    design, rng = model.design(5, nino), np.random.default_rng(0)
    draws = (np.divmod(rng.choice(54, 5, replace=False), 18) for _ in range(10))
    random = [misfit(rain.lat.values[i], rain.lon.values[j]) for i, j in draws]
    assert misfit(design.lat.values, design.lon.values) < min(random)
