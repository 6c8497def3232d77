"""A block measures the halo that its tiles will need, and so spares most of them from growing one."""

from dataclasses import replace

import numpy as np
import pytest
from xr_objmap.tiles import blocks, pilot, plan, tiler

from tests.tiles.cases import floats, tracks
from tests.tiles.dense import assert_within
from xr_objmap.solvers.tiled.tiling import Tiling


def guess_at_middle(case, monkeypatch, tolerance=0.02):
    shares = []

    def recorded(cutter):
        shares.append((share := pilot.first_share(cutter)).copy())
        return share

    monkeypatch.setattr(blocks, "first_share", recorded)
    case.axes = {axis: line.mean(keepdims=True) for axis, line in case.axes.items()}
    case.map(tolerance=tolerance).compute()
    (share,) = shares
    return share


def excess_variance(case, count):
    """How much larger the error variance of the only target is from its nearest observations alone."""
    toward = case.covariance(case.points, case.targets)[:, 0]
    matrix = case.covariance(case.points, case.points) + case.noise * np.eye(len(toward))
    order = np.argsort(-toward)
    some, whole = (
        1 - toward[rows] @ np.linalg.solve(matrix[np.ix_(rows, rows)], toward[rows])
        for rows in (order[:count], order)
    )
    return some / whole - 1


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [
        (floats(1500, 0), 0.02),
        (floats(1500, 0), 0.004),
        (floats(1500, 1, noise=2.0), 0.02),
        (floats(1500, 2, "Gaussian", 50.0), 0.02),
        (floats(1500, 2, "Gaussian", 50.0), 0.004),
        (tracks(1500, 0), 0.02),
    ],
    ids=["floats", "floats-tight", "noisy", "gaussian", "gaussian-tight", "tracks"],
)
def test_the_measured_neighbours_are_about_enough_and_no_more(case, tolerance, monkeypatch):
    share = guess_at_middle(case, monkeypatch, tolerance)
    assert share.measured
    assert excess_variance(case, int(1.25 * share.neighbours)) < 1.5 * tolerance**2
    assert excess_variance(case, int(0.75 * share.neighbours)) > 1.5 * tolerance**2


@pytest.mark.parametrize("hindrance", ["gap", "cluster"])
def test_uneven_data_are_not_measured(hindrance, monkeypatch):
    case = floats(1500, 0, "Exponential")
    if hindrance == "gap":
        kept = np.hypot(case.points["x"] - 530, case.points["y"] - 530) > 200
        case = replace(case, points={axis: column[kept] for axis, column in case.points.items()})
    else:
        case.points["x"][:700], case.points["y"][:700] = np.random.default_rng(0).normal(770, 25, (2, 700))
    assert not guess_at_middle(case, monkeypatch).measured


@pytest.mark.parametrize("case", [floats(1500, 1, noise=2.0), tracks(1500, 0)], ids=["noisy", "tracks"])
def test_a_need_that_the_rows_tried_cannot_show_is_left_to_the_tiles(case, monkeypatch):
    share = guess_at_middle(case, monkeypatch, 0.001)
    assert excess_variance(case, 360) > 1.5 * 0.001**2
    assert not share.measured


@pytest.mark.parametrize(
    ("case", "light"),
    [
        (floats(1500, 0, cells=64), False),
        (floats(1500, 0, cells=192), True),
        (floats(1500, 1, noise=2.0, cells=192), False),
    ],
    ids=["coarse", "fine", "noisy"],
)
def test_tiles_are_light_only_with_small_halos_under_a_fine_grid(case, light, monkeypatch):
    shares = []
    monkeypatch.setattr(plan, "_WIDE", 1)
    monkeypatch.setattr(blocks, "first_share", lambda c: shares.append(pilot.first_share(c)) or shares[-1])
    case.map().compute()
    assert [share.light for share in shares] == [light]


def test_far_fewer_tiles_must_grow_their_halos(monkeypatch):
    case, grown, grow = floats(3000, 0, noise=1.0, cells=128), [], tiler.grow

    def counted(system, *arguments):
        size, halo = len(system.rows), grow(system, *arguments)
        grown.append(len(system.rows) > size)
        return halo

    monkeypatch.setattr(tiler, "grow", counted)
    assert_within(case.map().compute(), case.solve())
    measured = sum(grown)
    monkeypatch.setattr(blocks, "first_share", Tiling.whole)
    case.map().compute()
    assert measured < (sum(grown) - measured) / 2
