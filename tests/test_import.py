"""What importing the package does, and what it offers."""

import subprocess
import sys

import pytest

import xr_objmap as om

PROBE = """
import sys, warnings
import numpy, xarray

def state():
    return repr((warnings.filters, numpy.geterr(), numpy.get_printoptions(), xarray.get_options()))

before = state()
import xr_objmap
assert state() == before
heavy = {"pint", "numba", "matplotlib", "cf_xarray", "dask.array", "scipy.linalg"} & set(sys.modules)
assert not heavy, heavy
import pint
registry = pint.get_application_registry().get()
survey = xr_objmap.tutorial.survey(50)
survey.objmap.interpolate(survey.truth, covariance=xr_objmap.Markov("1 K2", "70 km")).compute()
assert pint.get_application_registry().get() is registry
print("unchanged")
"""


def test_importing_changes_no_global_state():
    done = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True)
    assert done.stdout.strip() == "unchanged", done.stderr


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    survey = om.tutorial.survey(50)
    mapped = survey.objmap.interpolate(survey, covariance=om.Markov(1.0, "70 km") + om.Noise(0.1))
    with pytest.raises(ImportError, match=r"xr-objmap\[plot\]"):
        mapped.objmap.plot.map()
