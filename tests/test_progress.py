"""The progress bar counts real work, and is silent unless asked for."""

import dask.array as da
import pytest

from xr_objmap import ObjmapError
from xr_objmap.progress import counted, showing, stage


def test_the_bar_counts_stages_items_and_tasks(capsys):
    with showing(True, "mapping"):
        stage("reading")
        assert list(counted("abc")) == ["a", "b", "c"]
        da.zeros(4, chunks=1).compute(scheduler="synchronous")
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert last.startswith("mapping: 100%")
    assert int(last.split("| ")[-1].split("/")[0]) >= 1 + 1 + 3 + 4


def test_nothing_is_shown_by_default(capsys):
    with showing(False, "mapping"):
        stage("reading")
        assert list(counted([1, 2])) == [1, 2]
    assert capsys.readouterr().err == ""


def test_a_failed_call_does_not_claim_to_be_done(capsys):
    with pytest.raises(KeyError), showing(True, "mapping"):
        raise KeyError
    assert "100%" not in capsys.readouterr().err


def test_progress_is_a_flag():
    with pytest.raises(ObjmapError, match="progress must be True or False"), showing("yes", "mapping"):
        pass
