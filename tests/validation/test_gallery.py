"""The gallery's scripts are short, run on the public files, and agree with what they did not use."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from scipy.interpolate import griddata

import xr_objmap as om

DOCS = Path(__file__).parents[2] / "docs"
NAMES = re.findall(r"\(examples/(\w+)\.py\)", (DOCS / "gallery.md").read_text("utf-8"))
# Real files have wild values and positions on land, which the verbs count aloud.
pytestmark = pytest.mark.filterwarnings("ignore::xr_objmap.ObjmapWarning")


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    def script(name):
        variables = runpy.run_path(str(DOCS / "examples" / f"{name}.py"), run_name="__main__")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return variables

    monkeypatch.chdir(tmp_path)
    yield script
    plt.close("all")


@pytest.mark.parametrize("name", NAMES)
def test_a_job_takes_ten_lines_once_its_file_is_open(name):
    lines = (DOCS / "examples" / f"{name}.py").read_text("utf-8").splitlines()
    opened = max(n for n, line in enumerate(lines) if re.search(r"read_csv|load_dataset", line))
    assert len([line for line in lines[opened + 1 :] if line.strip()]) <= 10


def test_the_section_ends_at_the_sea_floor(run):
    made = run("section")
    temperature = made["rows"][0, 0].collections[0].get_array()
    floors = made["stations"].sortby("LONGITUDE").DEPTH.values
    deepest = 40 * (temperature.count(axis=0) - 1)
    np.testing.assert_allclose(deepest, np.minimum(1.015 * floors, 5800), atol=80)
    assert 1 < temperature.min() < 2.5
    assert 24 < temperature.max() < 29


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_climatology_is_cf_and_serves_as_a_mean(run):
    run("climatology")
    CheckSuite.load_all_available_checkers()
    assert ComplianceChecker.run_checker("climatology.nc", ["cf:1.11"], 0, "normal")[0]
    stored = xr.load_dataset("climatology.nc").temp
    assert stored.sel(lon=-118, lat=35, method="nearest").isnull().all()
    assert stored.isel(depth=-1).count() < stored.isel(depth=0).count()
    place = {"lon": -121.0, "lat": 32.0, "depth": 50.0}
    coords = {
        name: ("obs", [at]) for name, at in {**place, "time": np.datetime64("2019-08-16", "ns")}.items()
    }
    one = xr.Dataset({"temp": ("obs", [15.0], {"units": "degC"})}, coords)
    model = om.Markov(1.0, "50 km") + om.Noise(0.1)
    back = one.objmap.interpolate(one, mean=stored, covariance=model, outputs="background")
    summer = stored.isel(time=2).sel(place, method="nearest")
    assert back.temp_background.values[0] == pytest.approx(float(summer), abs=0.02)


def test_the_errors_of_heat_content_agree_with_draws(run):
    made = run("heat_content")
    z = (made["draws"] - made["series"].heat) / made["series"].heat_error
    assert 0.85 < np.sqrt((z**2).mean()) < 1.15
    assert abs(z.mean()) < 0.2


def test_sea_level_follows_the_passes_and_stops_at_the_coast(run):
    made = run("sea_level")
    day = made["day"]
    passes = made["passes"].isel(index=(abs(made["passes"].time - 23520) < 0.5).values)
    assert (day.adt.interp(lon=passes.lon, lat=passes.lat) - passes.adt).std() < 0.025
    assert day.u.sel(lon=3, lat=39.6, method="nearest").isnull()  # Mallorca
    assert day.u.sel(lon=6, lat=39, method="nearest").notnull()


def test_radials_give_the_networks_totals(run):
    made = run("radar")
    ours = made["flow"]
    theirs = made["network"]
    missed = np.hypot(ours.u - theirs.u, ours.v - theirs.v)
    assert missed.median() < 0.5 * np.hypot(theirs.u, theirs.v).median()


def test_ice_from_points_lies_on_the_forecasts_own(run):
    made = run("sea_ice")
    ice = made["ice"].aice
    truth = made["forecast"].aice
    assert ice.min() >= 0
    assert ice.max() <= 1
    # The file's grid mapping lies 28 km off its own longitudes and latitudes, which costs both maps alike.
    points = made["points"]
    project = pyproj.Proj(pyproj.CRS.from_cf(made["forecast"].polar_stereographic.attrs))
    places = np.column_stack(project(points.longitude.values, points.latitude.values)) / 1000
    nearest = griddata(places, points.aice.values, (ice.X.values, ice.Y.values[:, None]), "nearest")
    assert np.nanstd(ice.values - truth.values) < np.nanstd(nearest - truth.values)
