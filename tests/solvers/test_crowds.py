"""Thousands of observations within one length, against a dense solve."""

from dataclasses import replace

import numpy as np
import pytest

import xr_objmap as om
from tests.solvers.cases import square, uniform
from tests.solvers.dense import Case, Part, assert_within, single
from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import Functionals
from xr_objmap.numerics.geometry import Space
from xr_objmap.numerics.neighbours import thinning_scales
from xr_objmap.solvers import choice
from xr_objmap.solvers.kriging import Sample
from xr_objmap.solvers.tiled import averages, halo, solver
from xr_objmap.solvers.tiled.averages import CellAverages

COUNT = 2200
EXPONENTIAL = single("Exponential", 100.0)


def crowd(terms=EXPONENTIAL, strays=0, **options):
    rng = np.random.default_rng(0)
    points = uniform(rng, COUNT, x=(40, 60), y=(40, 60))
    for column in points.values():
        column[:strays] = rng.uniform(-200, 300, strays)
    return Case(points, square(100, 12), terms, **options)


def on_the_sphere():
    points = uniform(np.random.default_rng(1), COUNT, lon=(179.9, 180.1), lat=(40, 40.15))
    axes = {"lat": np.linspace(39.8, 40.4, 8), "lon": np.linspace(179.6, 180.4, 8)}
    return Case(points, axes, single("Exponential", x=150.0, y=70.0), mean="constant")


def in_time():
    points = uniform(np.random.default_rng(2), COUNT, x=(45, 55), y=(45, 55), time=(0, 2))
    terms = [(1.0, Part("Gaussian", {"horizontal": 100.0}), Part("Exponential", {"time": 20.0}))]
    return Case(points, {"time": np.array([1.0, 5.0]), **square(100, 5)}, terms, mean="constant")


def moorings():
    case = crowd(mean="constant")
    return replace(case, points={k: np.resize(v[:700], COUNT) for k, v in case.points.items()})


CASES = {
    "known mean": crowd,
    "strays and a trend": lambda: crowd(strays=200, mean="linear"),
    "uneven noise": lambda: crowd(noise=np.random.default_rng(3).uniform(0.01, 2, COUNT), mean="constant"),
    "Matern": lambda: crowd(single("Matern", 100.0), noise=0.003, mean="constant"),
    "sum": lambda: crowd([(0.8, Part("Gaussian", {"horizontal": 60.0})), (0.2, EXPONENTIAL[0][1])]),
    "sphere": on_the_sphere,
    "product": in_time,
    "repeats": moorings,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_crowd_under_a_rough_covariance_is_within_tolerance(name):
    case = CASES[name]()
    assert_within(case.map(), case.solve())


def test_crowds_of_several_patches_with_different_gaps_share_one_mean(monkeypatch):
    monkeypatch.setattr(solver, "PATCH", 1600)
    case = replace(crowd(mean="constant"), axes=square(400, 6))
    values = case.draw(3)
    values[np.arange(COUNT) % 3 == 0, 1] = np.nan
    mapped = case.map(case.dataset.assign(v=(("obs", "run"), values)))
    assert any(key[0].startswith("objmap_summarise") for key in mapped.v.data.dask)
    mapped = mapped.compute()
    for run, column in enumerate(values.T):
        rows = np.isfinite(column)
        one = replace(case, points={k: v[rows] for k, v in case.points.items()})
        one.values = column[rows]
        assert_within(mapped.isel(run=run), one.solve())


@pytest.mark.slow
def test_a_covariate_that_varies_within_the_averages_is_not_averaged_away():
    case, rng = replace(crowd(), axes=square(100, 4)), np.random.default_rng(4)
    height = rng.normal(size=COUNT)
    ds = case.dataset.assign(v=("obs", case.values + 2 * height), h=("obs", height))
    grid = case.grid.assign(h=(("y", "x"), rng.normal(size=(4, 4))))
    tiled, whole = (
        ds.objmap.interpolate(
            grid, "v", covariance=case.model, mean=om.Trend(0, covariates=["h"]), tolerance=t
        )
        for t in (0.02, 0)
    )
    assert_within(tiled, (whole.v.values.ravel(), whole.v_error.values.ravel()))


def test_the_order_of_a_crowd_does_not_change_its_map():
    case = replace(crowd(mean="constant"), axes=square(100, 4))
    shuffled = case.dataset.isel(obs=np.random.default_rng(5).permutation(COUNT))
    np.testing.assert_allclose(case.map(shuffled).v, case.map().v, atol=1e-8)


def test_averages_that_cannot_be_split_enough_are_reported(monkeypatch):
    monkeypatch.setattr(halo, "LARGEST_TILE", 60)
    monkeypatch.setattr(averages, "LARGEST_TILE", 60)
    case = replace(crowd(), axes={"y": np.array([50.0]), "x": np.array([150.0])})
    with pytest.warns(om.ObjmapWarning, match="stopped at 60 observations"):
        case.map().compute()


@pytest.mark.parametrize("seed", range(4))
def test_every_view_of_a_pyramid_counts_each_observation_once(seed):
    rng = np.random.default_rng(seed)
    space = Space(("x", "y"), sphere=False)
    shape = Correlation(lambda r2: np.exp(-np.sqrt(r2)), Metric(space, (1.0, 1.0)))
    kernel, points = Kernel(space, (Term(1.0, (shape,)),)), rng.normal(0, 0.1, (COUNT, 2))
    noise, values = rng.uniform(0.1, 1, COUNT), rng.normal(size=(COUNT, 1))
    sample = replace(
        Sample.of(kernel, Functionals.at(points), noise, points, values), spacing=thinning_scales(points)
    )
    pyramid = CellAverages.of(kernel, sample, 0.02)
    seen = pyramid.sample.take(pyramid.seen_from(rng.normal(0, 0.5, (1, 2))))
    assert len(seen) < COUNT
    for name in ("values", "features", "basis"):
        np.testing.assert_allclose(1 / seen.noise @ getattr(seen, name), 1 / noise @ getattr(sample, name))
    assert np.sum(1 / seen.noise) == pytest.approx(np.sum(1 / noise))


@pytest.mark.parametrize("side", [40, 70])
@pytest.mark.slow
def test_condensing_a_smooth_crowd_keeps_the_curvature_that_its_cells_share(side):
    points = uniform(np.random.default_rng(0), 6000, x=(200, 200 + side), y=(200, 200 + side))
    case = Case(points, square(470, 40), single("Gaussian", 100.0), mean="constant")
    assert_within(case.map(), case.solve())


@pytest.mark.parametrize(
    ("family", "side", "noise", "strays"),
    [
        ("Markov", 10, 0.02, 0),
        ("Markov", 70, 0.005, 0),
        ("Matern", 2, 0.04, 0),
        ("Gaussian", 1, 0.004, 1500),
        ("Gaussian", 35, 0.004, 1500),
    ],
)
def test_one_solve_serves_a_crowd_whose_error_is_far_below_its_noise(
    monkeypatch, family, side, noise, strays
):
    monkeypatch.setattr(choice, "_suits_tiles", lambda *_: False)
    rng = np.random.default_rng(0)
    points = uniform(rng, 4000, x=(0, side), y=(0, side))
    for column in points.values():
        column[:strays] = rng.uniform(-1500, 1500, strays)
    case = Case(points, square(side, 24), single(family, 100.0), noise=noise, mean="constant")
    assert_within(case.map(), case.solve(), tolerance=0.013)
