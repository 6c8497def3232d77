"""Fitted maps of public data, against withheld values and other products."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from scipy.stats import norm

import xr_objmap as om

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


def rms(values):
    return float(np.sqrt(np.square(values).mean()))


def sampled(field, noise, seed=0):
    """Three cells in a hundred, with noise."""
    random, cells = np.random.default_rng(seed), field.stack(obs=[...]).dropna("obs").reset_index("obs")
    chosen = cells.isel(obs=random.choice(cells.size, round(0.03 * cells.size), replace=False))
    return chosen.copy(data=chosen.values + random.normal(0, noise, chosen.size)).to_dataset()


@pytest.fixture(scope="module")
def glorys(data):
    return xr.load_dataset(data / "model" / "small_glorys_region.nc")


@pytest.mark.slow
def test_a_sample_of_a_model_gives_its_height_and_currents(glorys):
    box = glorys.sel(longitude=slice(35, 55), latitude=slice(-45, -35))
    fitted = sampled(box.zos, 0.02).objmap.fit_covariance()
    assert rms(fitted.objmap.interpolate(box, outputs=()).zos - box.zos) <= 0.028
    flow = fitted.objmap.interpolate(box, om.Currents(height="zos"), outputs=())
    assert xr.corr(flow.u, box.uo) >= 0.93


@pytest.mark.slow
def test_a_local_fit_lowers_the_crps_of_a_model_field(glorys):
    obs, truth = sampled(glorys.zos, 0.0), glorys.zos[::7, ::7]

    def crps(fitted):
        out = fitted.objmap.interpolate(truth, include_noise=True).compute()
        z = ((truth - out.zos) / out.zos_error).values
        return float((out.zos_error * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)).mean())

    model = om.Matern(nu=2.5)
    assert crps(obs.objmap.fit_covariance("zos", model, local="500 km")) < crps(
        obs.objmap.fit_covariance("zos", model)
    )


def test_black_sea_currents_agree_with_the_products_own(data):
    product = xr.load_dataset(data / "altimetry" / "dt_blacksea_allsat_phy_l4_20160707_20200801.nc").squeeze()
    model = om.Gaussian(std="5 cm", length="40 km") + om.Noise(std="1 mm")
    flow = product.objmap.interpolate(
        product.ugos, om.Currents(height="adt"), covariance=model, outputs=()
    ).compute()
    for ours, theirs in ((flow.u, product.ugos), (flow.v, product.vgos)):
        assert xr.corr(ours, theirs) > 0.95
        assert rms(ours - theirs) < 0.3 * rms(theirs)


def test_withheld_radials_are_predicted(data):
    radials = pd.read_csv(data / "velocity" / "radials.csv").to_xarray()
    radials.radial_velocity_cm_s.attrs["units"] = "cm/s"
    withheld = radials.index.values % 5 == 0
    flow = om.Currents(radial="radial_velocity_cm_s", direction="direction_deg", divergent=True)
    test, fitted = radials.isel(index=withheld), radials.isel(index=~withheld).objmap.fit_covariance(flow)
    out, heading = fitted.objmap.interpolate(test, outputs=()).compute(), np.radians(test.direction_deg)
    assert rms(100 * (out.u * np.sin(heading) + out.v * np.cos(heading)) - test.radial_velocity_cm_s) <= 11

    # In the bay the beams cross. Far to the west they all run east and west, and say little of v.
    errors = fitted.objmap.interpolate(om.grid(lon=[-122.0, -122.4], lat=36.78)).compute()
    ratio = errors.v_error / errors.u_error
    assert errors.v_error[1] > 1.2 * errors.v_error[0] and ratio[1] > ratio[0]


@pytest.mark.slow
def test_the_argo_example(data, tmp_path, capsys):
    example = runpy.run_path(str(EXAMPLES / "argo.py"))
    misfit, covered = example["main"](data / "argo" / "erddap_argo_gulf_stream_0-20dbar.nc", tmp_path)
    assert misfit <= 2.40 and 0.92 <= covered <= 0.98
    assert (tmp_path / "argo_temperature.png").stat().st_size > 10_000
    CheckSuite.load_all_available_checkers()
    passed, _ = ComplianceChecker.run_checker(str(tmp_path / "argo_temperature.nc"), ["cf:1.11"], 0, "normal")
    assert passed, capsys.readouterr().out


@pytest.mark.slow
def test_casts_need_no_argument_but_a_grid(data):
    casts = xr.load_dataset(data / "argo" / "argo_sample_test.nc").drop_vars(["TIME", "SIG0", "BRV2", "PSAL"])
    grid = om.grid(lon=(-76, -72, 1), lat=(23, 33, 1), depth=50)
    with pytest.warns(om.ObjmapWarning, match="fitted again"):
        mapped = casts.objmap.fit_covariance().objmap.interpolate(grid).compute()
    seen = casts.sel(DEPTH=-50)
    observed = seen.TEMP[seen.LATITUDE < 27].mean() - seen.TEMP[seen.LATITUDE > 29].mean()
    found = mapped.TEMP.sel(lat=slice(23, 27)).mean() - mapped.TEMP.sel(lat=slice(29, 33)).mean()
    assert 0.6 < found / observed < 1.4
