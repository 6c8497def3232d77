"""Public files, opened with plain xarray or pandas and mapped with few arguments.

Each map is compared with the observations near it, picked out here by hand.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om

pytestmark = pytest.mark.filterwarnings("ignore::xr_objmap.ObjmapWarning")

MODEL = om.Markov(1.0, {"horizontal": "30 km", "z": "50 m", "time": "10 days"}) + om.Noise(0.01)


def opened(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a Julian calendar
        return xr.load_dataset(path)


def at(ds, var, **point):
    return ds.objmap.interpolate(om.grid(**point), var, covariance=MODEL)[var].values.item()


def chosen(ds, **point):
    result = ds.objmap.interpolate(om.grid(**point), covariance=MODEL, outputs=())
    return set(result.data_vars)


@pytest.mark.parametrize("name", ["gulf_stream_0-20dbar", "labrador_0-10dbar"])
def test_erddap_tables(data, name):
    ds = opened(data / f"argo/erddap_argo_{name}.nc").isel(row=slice(3000))
    ds = ds.assign(temp=ds.temp.where(ds.temp_qc == "1"))
    row = ds.isel(row=np.flatnonzero(ds.temp.notnull())[200])
    point = {"lon": row.longitude, "lat": row.latitude, "time": row.time}
    profile = ds.temp.where(ds.time == row.time).mean()
    assert at(ds, "temp", **point) == pytest.approx(float(profile), abs=0.2)
    assert {name.removesuffix("_adjusted") for name in chosen(ds, **point)} - {"doxy"} == {"temp", "psal"}


def test_a_float_with_two_times_and_its_own_pressures(data):
    ds = opened(data / "argo/2901780_prof.nc").isel(N_PROF=slice(10))
    ds["TEMP"] = ds.TEMP.where(ds.TEMP_QC == b"1")
    cast = ds.isel(N_PROF=4, N_LEVELS=50)
    point = {"lon": cast.LONGITUDE, "lat": cast.LATITUDE, "time": cast.JULD, "pres": float(cast.PRES)}
    assert at(ds, "TEMP", **point) == pytest.approx(float(cast.TEMP), abs=0.2)
    assert chosen(ds, **point) == {"TEMP", "TEMP_ADJUSTED", "PSAL", "PSAL_ADJUSTED"}


def test_dates_as_digits(data):
    ds = opened(data / "argo/argo_reference_southern_ocean.nc").isel(profile=slice(10))
    cast = ds.isel(profile=3, level=20)
    time = pd.to_datetime(f"{float(cast.dates):.0f}", format="%Y%m%d%H%M%S")
    found = at(ds, "temp", lon=cast.long, lat=cast.lat, time=time, pres=cast.pres)
    assert found == pytest.approx(float(cast.temp), abs=0.1)


def test_negative_depths(data):
    ds = opened(data / "argo/argo_sample_test.nc").isel(N_PROF=slice(20))
    cast = ds.isel(N_PROF=7).sel(DEPTH=-80)
    point = {"lon": cast.LONGITUDE, "lat": cast.LATITUDE, "time": cast.TIME, "depth": 80}
    assert at(ds, "TEMP", **point) == pytest.approx(float(cast.TEMP), abs=0.2)
    assert chosen(ds, **point) == {"TEMP", "PSAL", "SIG0", "BRV2"}


def test_a_julian_calendar(data):
    ds = opened(data / "hydrography/netCDF_vertical_profiles_ctd.nc").isel(MAXZ=slice(0, 600, 20))
    cast = ds.isel(INSTANCE=2, MAXZ=10)
    time = pd.Timestamp(cast.TIME.item().isoformat()) + pd.Timedelta(days=13)
    point = {"lon": cast.LONGITUDE, "lat": cast.LATITUDE, "time": time, "pres": float(cast.PRES)}
    result = ds.objmap.interpolate(om.grid(**point), covariance=MODEL).compute()
    assert list(result)[::2] == ["TEMPPR01", "PSLTZZ01", "DOXMSDXX"]
    assert float(result.TEMPPR01) == pytest.approx(float(cast.TEMPPR01), abs=0.1)
    assert result.TEMPPR01_error < 0.1


def test_ragged_casts(data):
    ds = opened(data / "hydrography/ind199105_ctd.nc")
    ds["Temperature"] = ds.Temperature.where(np.arange(ds.sizes["Temperature_obs"]) % 40 == 0)
    sample = 30000
    cast = ds.isel(casts=int(np.searchsorted(ds.z_row_size.cumsum(), sample, side="right")))
    found = at(ds, "Temperature", lon=cast.lon, lat=cast.lat, time=cast.time, depth=float(ds.z[sample]))
    assert found == pytest.approx(float(ds.Temperature[sample]), abs=0.2)


@pytest.mark.parametrize(
    ("name", "skip", "pattern"), [("a03", [0, 1, 2, 3, 4, 6], "%Y%m%d"), ("WCOA2013", 31, "%m/%d/%y")]
)
def test_bottle_files(data, name, skip, pattern):
    frame = pd.read_csv(data / f"hydrography/{name}_hy1.csv", skiprows=skip)
    row = frame.iloc[300]
    time = pd.to_datetime(str(row.DATE).removesuffix(".0"), format=pattern)
    found = at(frame.to_xarray(), "CTDTMP", lon=row.LONGITUDE, lat=row.LATITUDE, time=time, pres=row.CTDPRS)
    assert found == pytest.approx(row.CTDTMP, abs=0.5)


def test_a_cruise_table(data):
    frame = pd.read_csv(data / "hydrography/calcofi_bottle_2016.csv")[:600]
    row = frame.iloc[300]
    point = {"lon": row.lon, "lat": row.lat, "time": row.date, "depth": row.depth_m}
    assert at(frame.to_xarray(), "t_degc", **point) == pytest.approx(row.t_degc, abs=0.5)
    assert chosen(frame.to_xarray(), **point) == {"t_degc", "salinity", "o2sat"}


def test_a_track_across_greenwich(data):
    ds = opened(data / "altimetry/dt_med_al_phy_vxxc_l3_20140605_20170110.nc")
    west = ds.isel(time=np.flatnonzero(ds.longitude > 180)[9])
    found = at(ds, "adt_unfiltered", lon=float(west.longitude) - 360, lat=west.latitude)
    assert found == pytest.approx(float(west.adt_unfiltered), abs=0.03)


def test_a_ships_currents(data):
    ds = opened(data / "velocity/gocd_v3_sadcp.nc").isel(time=slice(0, None, 10), z=slice(12))
    one = ds.isel(time=20, z=5)
    assert at(ds, "u", lat=one.latitude, depth=one.depth) == pytest.approx(float(one.u), abs=0.1)


def test_a_polar_grid_as_target_and_background(data):
    field = opened(data / "model/Arctic20_1to5Feb_2016.nc").temperature.isel(time=0, depth=3)
    some = field[::5, ::5].stack(n=["Y", "X"]).dropna("n")
    table = pd.DataFrame({"lon": some.longitude, "lat": some.latitude, "temp": some + 1}).to_xarray()
    model = om.Markov(1.0, "2000 km") + om.Noise(1e-4)
    result = table.objmap.interpolate(field, covariance=model, mean=field, mask=field.notnull())
    np.testing.assert_allclose(result.temp, field + 1, atol=0.02)
