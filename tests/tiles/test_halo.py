"""Great pools of observations, with the size of a tile cut down so that a dense solve can judge them."""

import numpy as np
import pytest

import xr_objmap as om
from tests.tiles.cases import square
from tests.tiles.dense import Case, assert_within, single
from xr_objmap.numerics.basis import Basis
from xr_objmap.numerics.geometry import Space
from xr_objmap.numerics.kernel import Correlation, Kernel, Term
from xr_objmap.numerics.metrics import Metric
from xr_objmap.numerics.partition import spacing
from xr_objmap.numerics.sample import Sample
from xr_objmap.tiles import halo
from xr_objmap.tiles.job import Job


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(halo, "LARGEST", 1400)


@pytest.mark.parametrize(("noise", "all_kept"), [(1e-5, False), (0.1, True)])
def test_only_precise_observations_are_shortlisted(noise, all_kept):
    space, points = Space(("x", "y")), np.random.default_rng(0).uniform(0, 1, (5000, 2))
    kernel = Kernel(
        space, (Term(1.0, (Correlation(lambda r2: np.exp(-np.sqrt(r2)), Metric(space, (1, 1))),)),)
    )
    sample = Sample.of(kernel, points, np.full(5000, noise), points[:, :0], points[:, :1])
    sample.spacing[:] = spacing(points)
    job, corner = Job(kernel, Basis(), 0.02, kernel.reach(0.02), True), np.zeros(2)
    near, distance = halo.shortlist(job, sample, np.arange(5000), points.T, corner, corner)
    np.testing.assert_allclose(distance, np.hypot(*points[near].T))
    assert set(np.argsort(np.hypot(*points.T))[:1400]) <= set(near)
    assert len(near) == 5000 if all_kept else len(near) < 1700 and distance.max() > 1


def lattice(noise, axes):
    x, y = map(np.ravel, np.meshgrid(*[np.linspace(0, 20, 58)] * 2))
    return Case({"x": x, "y": y}, axes, single("Exponential", 100.0), noise=noise, mean="constant")


def test_a_shortlist_keeps_the_tolerance():
    case = lattice(1e-4, square(26, 24))
    assert_within(case.map(), case.solve())


@pytest.mark.filterwarnings("ignore:A tile stopped")
def test_a_crowd_of_noisy_observations_under_a_rough_covariance_is_reported():
    with pytest.warns(om.ObjmapWarning, match="noisy observations lie close together.*superobs"):
        lattice(0.1, square(40, 4)).map().compute()
