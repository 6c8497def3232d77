"""What was released keeps working: stored files, signatures and the programs of the manual."""

import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from tests.released import samples, signatures
from tests.test_docs import BLOCK, PAGES, run

FOLDER = samples.FOLDER
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text("utf-8"))
MANUAL = json.loads((FOLDER / "manual.json").read_text("utf-8"))


def cases():
    for path in sorted(FOLDER.glob("*.nc")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # netCDF4 on import, of NumPy's binary layout
            with xr.open_datatree(path) as tree:
                names = list(tree.children)
        yield from (pytest.param(path, name, id=f"{path.stem}-{name}") for name in names)


@pytest.mark.parametrize(("path", "name"), list(cases()))
def test_a_stored_sample_gives_what_it_gave(path, name):
    stored = xr.load_dataset(path, group=f"{name}/stored")
    gave = xr.load_dataset(path, group=f"{name}/gave")
    gives = samples.USES[path.stem.split("_")[0]](name, stored)
    for key, expected in gave.data_vars.items():
        if key == "streamfunction_error":
            continue  # no velocity sees a streamfunction's constant, so this has no one right value
        size = float(np.abs(expected).max())
        np.testing.assert_allclose(gives[key], expected, rtol=0, atol=1e-5 * size, err_msg=key)


def test_every_case_has_a_sample():
    stored = {(case.values[0].stem.split("_")[0], case.values[1]) for case in cases()}
    assert {("fit", name) for name in samples.fit_cases()} <= stored
    assert {("restart", name) for name in samples.restart_cases()} <= stored


def test_released_signatures_accept_the_same_calls():
    now = signatures.public()
    for name, released in SIGNATURES.items():
        assert name in now
        if released is None:
            continue
        positional = [one for one in released if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [one for one in released if one not in now[name]] == [], name
        added = [one for one in now[name] if one not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("page", MANUAL)
def test_the_code_of_the_released_manual_runs(page, tmp_path, monkeypatch):
    current = [BLOCK.findall(path.read_text("utf-8")) for path in PAGES if path.name == page]
    if current == [MANUAL[page]]:
        pytest.skip("the page's code is unchanged, and is run with the manual")
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.ObjmapWarning)
        assert "om" in run(page, MANUAL[page])
    plt.close("all")
