"""The tolerance holds for every output where errors are shared or the observations are velocities."""

import numpy as np
import pytest
import xarray as xr

from tests.solvers.kinds import KINDS


@pytest.mark.parametrize("name", ["cast-offsets", "pass-offsets", "vectors"])
def test_the_default_tolerance_holds(name):
    np.testing.assert_array_less(KINDS[name](1400, 1).deviations(), (0.02, 0.1, 0.02))


def test_the_estimate_is_the_same_without_its_error_and_on_any_number_of_threads(monkeypatch):
    survey = KINDS["station-offsets"](1200, 2)
    both = survey.map()
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0}, raising=False)
    xr.testing.assert_allclose(survey.map(outputs=()).h, both.h, rtol=0, atol=1e-11)
