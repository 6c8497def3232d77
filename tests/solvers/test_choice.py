"""A map gets the solver that costs least. Only the graphs are made."""

import dask
import numpy as np
import pytest
from dask.utils import key_split

from tests.solvers.cases import floats, one_cluster, square, uniform
from tests.solvers.dense import Case, Part
from tests.solvers.kinds import KINDS

STEPS = {"objmap_factorise": "dense", "objmap_solve": "iterative", "objmap_prepare": "tiled"}


def solvers(array):
    names = {key_split(key) for key in array.data.__dask_graph__()}
    return {solver for step, solver in STEPS.items() if any(name.startswith(step) for name in names)}


@pytest.mark.parametrize(("cells", "expected"), [(10, "dense"), (400, "tiled")])
def test_the_size_of_the_target_decides_between_one_solve_and_tiles(cells, expected):
    assert solvers(floats(1200, 0, cells=cells).map().v) == {expected}


@pytest.mark.parametrize(
    ("family", "expected"), [("Exponential", "iterative"), ("Markov", "iterative"), ("Gaussian", "tiled")]
)
def test_a_large_crowd_is_solved_whole_unless_it_condenses_to_a_few(family, expected):
    case = one_cluster(20_000, 0, family)
    case.values = np.sin(case.points["x"])
    assert solvers(case.map().v) == {expected}


@pytest.mark.parametrize(("days", "expected"), [(30, "iterative"), (365, "tiled")])
def test_a_long_record_is_mapped_in_tiles_so_that_one_day_needs_little_of_it(days, expected):
    points = uniform(np.random.default_rng(0), 100_000, x=(0, 1000), y=(0, 1000), time=(0, days))
    terms = [(1.0, Part("Markov", {"horizontal": 30.0, "time": 2.0}))]
    case = Case(points, {"time": np.arange(days + 0.0), **square(1000, 200)}, terms)
    case.values = np.sin(points["x"])
    assert solvers(case.map().v) == {expected}


@pytest.mark.parametrize(("limit", "expected"), [("2 GiB", "dense"), ("10 MiB", "iterative")])
def test_shared_errors_are_solved_globally_within_the_limit_on_memory(limit, expected):
    survey = KINDS["pass-offsets"](1200, 0)
    with dask.config.set({"objmap.memory-limit": limit}):
        assert solvers(survey.ds.objmap.interpolate(survey.grid, **survey.options).h) == {expected}
