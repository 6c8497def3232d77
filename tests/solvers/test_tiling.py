"""The tiles of a block cover it once."""

import numpy as np
import pytest

from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.basis import Basis
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import Functionals
from xr_objmap.numerics.geometry import Space
from xr_objmap.solvers.kriging import Job, Sample
from xr_objmap.solvers.tiled.tiling import BlockTargets, Tiling


@pytest.mark.parametrize("seed", range(12))
def test_the_weights_of_every_target_sum_to_one(seed):
    """Also for times far from their origin, on a cut, and on both sides of an empty third."""
    rng = np.random.default_rng(seed)
    space = Space(("x", "time"), False)
    kernel = Kernel(space, (Term(1.0, (Correlation(lambda r2: np.exp(-r2), Metric(space, (1.0, 1.0))),)),))
    job, origin = Job(kernel, Basis(space), 0.02), np.array([0.0, 2.0**36 * (seed % 2)])
    width, steps = rng.integers(3, 9), 6 * rng.integers(1, 5)
    points = origin + rng.uniform(0, (width, steps), (40 * width * steps, 2))
    sample = Sample.of(kernel, Functionals.at(points), np.ones(len(points)), points[:, :0], points[:, :1])
    times = np.arange(steps + 1.0)
    times = times[np.abs(times / steps - 0.5) > 0.2] if seed % 3 == 0 else times
    targets = origin + np.reshape(np.meshgrid(np.linspace(0, width, 400), times), (2, -1)).T
    areas = [area for area, _ in Tiling(job, sample, BlockTargets.of(job, targets))]
    covered = np.zeros(len(targets))
    for area in areas:
        covered[area.rows] += area.weight
    assert len(areas) > 1
    np.testing.assert_allclose(covered, 1.0, atol=1e-12)
