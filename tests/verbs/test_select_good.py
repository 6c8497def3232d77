"""Quality flags, against the tables of their conventions and the counts in public files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_objmap as om

CODES = np.arange(10)
MODEL = om.Markov(1.0, "100 km") + om.Noise(0.1)
GRID = om.grid(lon=[1.0], lat=[31.0])
FORMS = {
    "integers": lambda codes: codes.astype("i1"),
    "floats": lambda codes: codes.astype("f4"),
    "text": lambda codes: codes.astype(str),
    "bytes": lambda codes: codes.astype("S1").astype(object),
    "nullable": lambda codes: pd.array(codes, "Int64"),
}
#: A flag's name and attributes, and the codes that its convention rejects.
CONVENTIONS = {
    "Argo": ("temp_qc", {"conventions": "Argo reference table 2"}, {3, 4, 9}),
    "WOCE": ("TEMP_FLAG_W", {}, {3, 4, 5, 9}),
    "QARTOD": ("temp_qartod_aggregate", {}, {3, 4, 9}),
    "SeaDataNet": ("temp_SEADATANET_QC", {}, {3, 4, 9}),
    "WOD": ("temp_WODflag", {}, set(range(1, 10))),
    "CF": ("QC_temp", {"flag_values": [0, 2, 7], "flag_meanings": "not_evaluated suspect no_error"}, {2}),
}


def table(count=10, **flags):
    values = np.arange(count, dtype=float)
    coords = {"lon": ("n", values / 5), "lat": ("n", 30 + values / 5)}
    columns = {name: ("n", *flag) if isinstance(flag, tuple) else ("n", flag) for name, flag in flags.items()}
    return xr.Dataset({"temp": ("n", values, {"units": "degC"}), **columns}, coords)


def dropped(ds, *var, **options):
    return set(np.flatnonzero(ds.objmap.select_good(*var, **options).temp.isnull()))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_each_convention_in_each_type(convention, form):
    name, attrs, rejected = CONVENTIONS[convention]
    ds = table(**{name: (FORMS[form](CODES), attrs)})
    before = ds.copy(deep=True)
    assert dropped(ds) == rejected
    assert dropped(ds, keep=[1, "2"]) == set(CODES) - {1, 2}
    xr.testing.assert_identical(ds, before)
    xr.testing.assert_identical(ds.objmap.select_good().drop_vars("temp"), before.drop_vars("temp"))


def test_seadatanets_character_codes():
    attrs = {"flag_values": [49, 52, 65], "flag_meanings": "good_value bad_value value_phenomenon_uncertain"}
    ds = table(3, judged=([49, 52, 65], attrs))
    ds.temp.attrs["ancillary_variables"] = "judged absent"
    assert dropped(ds) == dropped(ds, keep=1) == dropped(ds, keep=49) == dropped(ds, keep="good") == {1, 2}


def test_bits():
    attrs = {"flag_masks": [1, 2, 4], "flag_meanings": "interpolated spike_test_failed changed"}
    ds = table(8, temp_flags=(np.arange(8), attrs))
    assert dropped(ds) == {2, 3, 6, 7}
    assert dropped(ds, keep="changed") == set(range(8)) - {0, 4}


def test_the_flags_of_position_time_and_the_pressure_in_use_count():
    def flag(bad):
        return np.where(bad == CODES, "4", "1")

    flags = {"position_qc": flag(0), "time_qc": flag(1), "pres_qc": flag(2), "pres_adjusted_qc": flag(3)}
    ds = table(pres=CODES + 0.5, pres_adjusted=CODES + 0.6, psal_qc=flag(4), **flags)
    ds = ds.assign(temp_adjusted=ds.temp, time=("n", CODES.astype("datetime64[D]")))
    good = ds.objmap.select_good()
    assert set(np.flatnonzero(good.temp.isnull())) == {0, 1, 2}
    assert set(np.flatnonzero(good.temp_adjusted.isnull())) == {0, 1, 3}
    assert ds.objmap.select_good("temp").temp_adjusted.notnull().all()


def test_what_cannot_be_told_asks_for_keep():
    ds = table(temp_flag=CODES % 2)
    with pytest.raises(om.ObjmapError, match=r"'temp_flag'.*'0', '1'.*keep="):
        ds.objmap.select_good()
    assert dropped(ds, keep=0) == {1, 3, 5, 7, 9}
    with pytest.raises(om.ObjmapError, match="'god', which no flag means"):
        table(TEMP_FLAG_W=CODES).objmap.select_good(keep="god")
    with pytest.warns(om.ObjmapWarning, match="Found no quality flag for 'temp'"):
        table().objmap.select_good()


def test_lazy_values_stay_lazy_and_packed_ones_can_be_written(tmp_path):
    ds = table(TEMP_FLAG_W=CODES)
    ds.temp.encoding = {"dtype": np.dtype("i2"), "scale_factor": 0.5}
    good = ds.chunk(4).objmap.select_good()
    assert good.temp.chunks
    good.to_netcdf(tmp_path / "good.nc")
    with xr.open_dataset(tmp_path / "good.nc") as written:
        np.testing.assert_array_equal(written.temp, np.where(np.isin(CODES, [3, 4, 5, 9]), np.nan, CODES))


@pytest.mark.parametrize("chunks", [None, 4])
def test_a_verb_counts_the_bad_values_that_it_uses(chunks):
    ds = table(TEMP_FLAG_W=CODES)
    ds.temp[9] = np.nan
    ds = ds.chunk(chunks) if chunks else ds
    with pytest.warns(om.ObjmapWarning, match=r"^3 values of 'temp'.*'TEMP_FLAG_W'.*select_good"):
        ds.objmap.interpolate(GRID, covariance=MODEL)
    assert ds.objmap.select_good().objmap.interpolate(GRID, covariance=MODEL).temp.notnull().all()


def test_public_files(data):
    with xr.open_dataset(data / "velocity/hfr_rtv_midatl_6km_oi_maracoos_2022_02_21_1200.nc") as radar:
        assert (
            radar.objmap.select_good().u.count() == radar.u.where(radar.qc_primary_flag == 1).count() == 3213
        )
    with xr.open_dataset(data / "argo/erddap_argo_gulf_stream_0-20dbar.nc") as argo:
        flags = argo[["psal_qc", "pres_qc", "position_qc", "time_qc"]].to_dataarray()
        expected = argo.psal.where(~flags.isin(["3", "4", "9"]).any("variable"))
        np.testing.assert_array_equal(argo.objmap.select_good("psal").psal, expected)
