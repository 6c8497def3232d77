"""Under dask's ``array.query-planning``, whatever cannot be done is refused at the call."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.data.cases import MODEL, TEMP, TIME, assert_map, grid, mapped, table


def _profiles():
    levels = TEMP[:, None] + np.sin(TEMP[:, None] * np.arange(3))
    ds = table().assign(temp=(("obs", "depth"), levels)).assign_coords(depth=[0.0, 10, 20])
    return ds.objmap.interpolate_profiles(grid(), "temp", covariance=MODEL)


def _assimilation():
    return table(time=TIME).objmap.assimilate(
        grid(time=("2010-06-05", "2010-06-25", "5D")),
        covariance=MODEL,
        dynamics=om.Persistence(),
        model_error=om.ModelError(om.Markov(0.1, "100 km")),
    )


def _reconstruction():
    ds = xr.Dataset({"temp": (("time", "station"), TEMP.reshape(10, 3))}).chunk(time=5)
    return ds.objmap.fit_reconstruction(ds.temp.rename("other"))


LEVEL = xr.DataArray(np.full((2, 2), 15.0), {"lat": [20, 40], "lon": [-50, -30]})
CALLS = {
    "loaded": lambda: assert_map(mapped(table().chunk(obs=7).load())),
    "lazy positions": lambda: assert_map(mapped(table().assign(lon=table().lon.chunk(obs=7)))),
    "lazy values": lambda: mapped(table().chunk(obs=7)),
    "lazy records": _reconstruction,
    "background": lambda: mapped(table(), mean=LEVEL),
    "transform": lambda: mapped(table(), var=om.Field("temp", transform="log")),
    "interpolate_profiles": _profiles,
    "assimilate": _assimilation,
    "simulate": lambda: table().objmap.simulate(grid(), "temp", n=2, covariance=MODEL),
    "skill": lambda: mapped(table(), derive={"slope": om.Derivative("x")}, outputs=("skill",)),
}


def refusal(call):
    try:
        call()
    except om.ObjmapError as error:
        return str(error)
    return None


@pytest.fixture(scope="module")
def refusals():
    # The setting is read when dask.array is imported, so it needs a process of its own.
    environment = {"DASK_ARRAY__QUERY_PLANNING": "True", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, __file__], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if not done.stdout:
        pytest.skip("with this dask, xarray itself cannot chunk an array under query planning")
    return json.loads(done.stdout)


@pytest.mark.parametrize("case", ["loaded", "lazy positions"])
def test_values_in_memory_are_mapped(refusals, case):
    assert refusals[case] is None


@pytest.mark.parametrize("case", ["lazy values", "lazy records"])
def test_lazy_values_are_refused_with_both_remedies(refusals, case):
    assert all(words in refusals[case] for words in ("dask-backed", "array.query-planning", ".load()"))


@pytest.mark.parametrize(
    "case", ["background", "transform", "interpolate_profiles", "assimilate", "simulate", "skill"]
)
def test_results_that_dask_cannot_build_are_refused(refusals, case):
    assert case in refusals[case] and "array.query-planning" in refusals[case]


if __name__ == "__main__":
    try:
        xr.DataArray([0]).chunk()
    except TypeError:
        sys.exit()
    print(json.dumps({case: refusal(call) for case, call in CALLS.items()}))
