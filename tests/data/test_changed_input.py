"""Input that changes between two steps: a store that goes, and superobservations that are renamed."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

MODEL = om.Markov(1.0, 20.0) + om.Noise(0.5)
GRID = xr.Dataset(coords={"x": np.linspace(0, 100, 5), "y": np.linspace(0, 100, 5)})


@pytest.fixture
def table():
    x, y, noise = np.random.default_rng(0).uniform(0, 100, (3, 600))
    return xr.Dataset({"v": ("obs", 10 * np.sin(x / 20) + noise / 50)}, {"x": ("obs", x), "y": ("obs", y)})


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize("gone", ["", "v/c/1"])
def test_a_store_that_goes_after_the_call_is_noticed(table, tmp_path, dtype, gone):
    store = tmp_path / "obs.zarr"
    table.astype(dtype).chunk(obs=200).to_zarr(store, consolidated=False, zarr_format=3)
    lazy = xr.open_zarr(store, consolidated=False).objmap.interpolate(GRID, "v", covariance=MODEL)
    if gone:
        (store / gone).unlink()
    else:
        shutil.rmtree(store)
    with pytest.raises(om.ObjmapError, match="changed or deleted"):
        lazy.compute()


def test_superobservations_keep_their_counts_or_say_that_they_are_lost(table):
    binned = table.objmap.superobs(size=20)
    expected = binned.objmap.interpolate(GRID, covariance=MODEL).v_error
    for names in ({"v": "w"}, {"v": "w", "v_count": "w_count"}):
        renamed = binned.rename(names)
        np.testing.assert_allclose(renamed.objmap.interpolate(GRID, covariance=MODEL).w_error, expected)
        assert renamed.objmap.superobs(size=50).w_count.sum() == 600
    with pytest.warns(om.ObjmapWarning, match="their counts, 'v_count', are not in the Dataset"):
        alone = binned[["v"]].objmap.interpolate(GRID, covariance=MODEL)
    assert (alone.v_error > expected).all()
    with (
        pytest.warns(om.ObjmapWarning, match="Arithmetic on a Dataset changes them too"),
        xr.set_options(keep_attrs=True),
    ):
        (binned - 0.3).objmap.interpolate(GRID, "v", covariance=MODEL)


def test_a_renamed_variable_is_told_how_to_keep_its_fit(table):
    fitted = table.isel(obs=slice(30)).objmap.fit_covariance("v", MODEL)
    renamed = fitted.rename(v="w").isel(obs=slice(20))
    with pytest.warns(om.ObjmapWarning) as said:
        renamed.objmap.cross_validate("w")
    assert "rename 'objmap_fit_v' to 'objmap_fit_w'" in str(said[0].message)
    kept = renamed.rename(objmap_fit_v="objmap_fit_w").objmap.interpolate(GRID)
    np.testing.assert_allclose(kept.w, fitted.isel(obs=slice(20)).objmap.interpolate(GRID).v)


def test_a_month_is_pooled_in_silence_and_the_advice_on_more_works(table):
    section = table.assign_coords(depth=table.y.variable).drop_vars("y")
    target = xr.Dataset(coords={"x": [20.0, 50.0], "depth": [10.0, 30.0]})
    model = om.Markov(1.0, {"x": 20, "z": 20}) + om.Noise(0.5)

    def mapped(hours, **options):
        time = np.datetime64("2020-01-01") + np.linspace(0, hours, 600).astype("timedelta64[h]")
        return section.assign_coords(time=("obs", time)).objmap.interpolate(
            target, covariance=model, **options
        )

    month = mapped(31 * 24 + 20)
    with pytest.warns(om.ObjmapWarning, match="span 40 days") as said:
        mapped(40 * 24)
    axes = re.findall(r"'(\w+)'", str(said[0].message).split("axes=")[1])
    xr.testing.assert_allclose(mapped(40 * 24, axes=axes).v, month.v)
