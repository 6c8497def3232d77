"""Great pools of observations, with the size of a tile cut down so that a dense solve can judge them."""

import numpy as np
import pytest

from tests.solvers.cases import square
from tests.solvers.dense import Case, assert_within, single
from xr_objmap.solvers.tiled import halo, tiling


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(halo, "LARGEST_TILE", 1400)
    monkeypatch.setattr(tiling, "_CROWDED", 440)


def lattice(noise, axes):
    x, y = map(np.ravel, np.meshgrid(*[np.linspace(0, 20, 58)] * 2))
    return Case({"x": x, "y": y}, axes, single("Exponential", 100.0), noise=noise, mean="constant")


def test_targets_beside_an_image_find_the_whole_of_its_edge():
    case = lattice(1e-4, square(26, 24))
    assert_within(case.map(), case.solve())


def test_the_error_holds_at_targets_that_all_but_touch_exact_observations():
    x, y = map(np.ravel, np.meshgrid(*[np.arange(30.0)] * 2))
    along = np.sort(np.r_[np.arange(29) + 0.5, 11.00001, 17.00001])
    case = Case({"x": x, "y": y}, {"y": along, "x": along}, single("Exponential", 20.0), noise=0.0)
    assert_within(case.map(), case.solve())
