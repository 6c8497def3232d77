"""Blocks are cut into as many tiles as cost least, which need not be a power of two."""

from dataclasses import replace

import numpy as np
import pytest

from tests.tiles.cases import square
from tests.tiles.dense import Case, assert_within, single
from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.basis import Basis
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.numerics.geometry import Space
from xr_objmap.solvers.kriging import Job, Sample
from xr_objmap.solvers.tiled import plan
from xr_objmap.solvers.tiled.tiling import BlockTargets, Tiling


@pytest.fixture
def tiles(monkeypatch):
    """The areas that are cut from a map of one block."""
    found, cut = [], Tiling.cut

    def recorded(self, share):
        found.append((tile := cut(self, share))[0])
        return tile

    monkeypatch.setattr(plan, "_WIDE", 1)
    monkeypatch.setattr(Tiling, "cut", recorded)
    return found


def lattice(side, cells):
    """Observations about 27 km apart, under a grid and for 200 km round it."""
    line = np.arange(-200.0, side + 200, 27)
    points = np.reshape(np.meshgrid(line, line), (2, -1))
    points += np.random.default_rng(0).uniform(-5, 5, points.shape)
    return Case(dict(zip("xy", points, strict=True)), square(side, cells), single("Markov", 80.0))


@pytest.mark.parametrize(("side", "cells", "across"), [(500, 84, 2), (750, 126, 3), (1000, 168, 4)])
def test_even_data_give_tiles_of_one_size_whatever_the_block(side, cells, across, tiles):
    case = lattice(side, cells)
    some = np.random.default_rng(0).choice(cells**2, 500)
    assert_within(case.map(), case.solve(some), cells=some)
    assert len(tiles) == across**2
    covered = np.zeros(cells**2)
    for tile in tiles:
        covered[tile.rows] += tile.weight
        assert tile.weight.sum() == pytest.approx((cells / across) ** 2, rel=0.1)  # cuts shift by a cell
    np.testing.assert_allclose(covered, 1.0, atol=1e-12)


@pytest.mark.parametrize("light", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_weights_of_every_target_sum_to_one(seed, light):
    """Also for times far from their origin, on a cut, and on both sides of an empty third."""
    rng = np.random.default_rng(seed)
    space = Space(("x", "time"), False)
    kernel = Kernel(space, (Term(1.0, (Correlation(lambda r2: np.exp(-r2), Metric(space, (1.0, 1.0))),)),))
    job, origin = Job(kernel, Basis(), 0.02, kernel.reach(0.02), True), np.array([0.0, 2.0**36 * (seed % 2)])
    width, steps = rng.integers(3, 9), 6 * rng.integers(1, 5)
    points = origin + rng.uniform(0, (width, steps), (40 * width * steps, 2))
    sample = Sample.of(kernel, points, np.ones(len(points)), points[:, :0], points[:, :1])
    times = np.arange(steps + 1.0)
    times = times[np.abs(times / steps - 0.5) > 0.2] if seed % 3 == 0 else times
    targets = origin + np.reshape(np.meshgrid(np.linspace(0, width, 400), times), (2, -1)).T
    cutter = Tiling(job, sample, BlockTargets.of(job, targets))
    share, covered, count = replace(cutter.whole(), light=light), np.zeros(len(targets)), 0
    while share.areas:
        area = cutter.cut(share)[0]
        covered[area.rows] += area.weight
        count += 1
    assert count > 1
    np.testing.assert_allclose(covered, 1.0, atol=1e-12)
