"""Fits recover what was simulated, hold what is given, and say what they could not find."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import xr_objmap as om
from tests.solvers import kinds
from tests.solvers.cases import track_points
from tests.verbs.dense import CORRELATIONS, covariance, draw, matern, plane


def simulated(count, matrix, seed=0, size=1000.0, noise=0.2):
    random = np.random.default_rng(seed)
    points = random.uniform(0, size, (count, 2))
    return points, plane(points, t=10 + draw(matrix(points) + noise * np.eye(count), random))


def numbers(fitted):
    model = fitted.objmap.covariance()
    return model.signal_variance, model.terms[0].length.m_as("km"), model.noise_variance


@pytest.mark.parametrize(
    ("family", "length"), [(om.Gaussian, 60), (om.Markov, 30), (om.Exponential, 60), (om.Spherical, 150)]
)
def test_each_family_is_recovered(family, length):
    fields = [
        simulated(1500, lambda p: covariance(p, p, family, length, 2.0), s, noise=0.5)[1] for s in range(3)
    ]
    found = numbers(fields[0].objmap.fit_covariance("t", family()))
    np.testing.assert_allclose(found, [2.0, length, 0.5], rtol=0.25)
    # One field leaves the binned fit's split between signal and noise uncertain, so it is given three.
    binned = [numbers(ds.objmap.fit_covariance("t", family(), method="binned")) for ds in fields]
    np.testing.assert_allclose(np.mean(binned, axis=0), [2.0, length, 0.5], rtol=0.4)


def test_the_order_of_a_matern_field_is_recovered():
    ds = simulated(1200, lambda p: matern(cdist(p, p) / 60, 1.0), noise=0.01)[1]
    assert ds.objmap.fit_covariance("t", om.Matern()).objmap.covariance().terms[0].nu == pytest.approx(
        1.0, abs=0.25
    )


@pytest.mark.parametrize("family", [om.Exponential, om.Gaussian])
def test_the_family_is_chosen(family):
    ds = simulated(400, lambda p: covariance(p, p, family, 100), size=670.0, noise=0.02)[1]
    assert type(ds.objmap.fit_covariance().objmap.covariance().terms[0]) is family


@pytest.mark.parametrize("held", [None, 0.3])
def test_a_small_fit_is_the_maximum_of_the_restricted_likelihood(held):
    points, ds = simulated(150, lambda p: covariance(p, p, length=100), seed=1)
    terms, distance = np.column_stack([np.ones(150), points]), cdist(points, points)
    contrasts = np.linalg.svd(terms)[0][:, 3:]

    def deviance(logs):
        variance, length, noise = np.exp(logs)
        matrix = variance * CORRELATIONS[om.Markov](distance / length) + (held or noise) * np.eye(150)
        matrix, z = contrasts.T @ matrix @ contrasts, contrasts.T @ ds.t.values
        return np.linalg.slogdet(matrix)[1] + z @ np.linalg.solve(matrix, z)

    found = numbers(ds.objmap.fit_covariance("t", om.Markov() + om.Noise(held), mean="linear"))
    assert deviance(np.log(found)) < minimize(deviance, np.log([1, 100, 0.2])).fun + 0.01
    assert held is None or found[2] == held


def test_two_lengths_and_an_angle_are_recovered():
    turn = np.array([[np.cos(1.0), -np.sin(1.0)], [np.sin(1.0), np.cos(1.0)]])
    ds = simulated(1200, lambda p: covariance(p @ turn, p @ turn, length=np.array([90, 30])), noise=0.05)[1]
    signal = ds.objmap.fit_covariance("t", om.Markov(angle=None)).objmap.covariance().terms[0]
    assert signal.angle == pytest.approx(np.degrees(1.0), abs=5)
    np.testing.assert_allclose([signal.length[axis].m for axis in "xy"], [90, 30], rtol=0.25)


def test_a_time_scale_and_a_speed_are_recovered():
    random = np.random.default_rng(2)
    x, t = random.uniform(0, [[1000], [100]], (2, 900))
    moving = np.column_stack([(x + 4 * t) / 40, t / 20])
    ds = plane(x[:, None], h=draw(covariance(moving, moving) + 0.05 * np.eye(900), random))
    ds = ds.assign_coords(time=("obs", np.datetime64("2020-01-01") + (t * 86400).astype("m8[s]")))
    signal = ds.objmap.fit_covariance("h", om.Markov(velocity={"x": None})).objmap.covariance().terms[0]
    found = (
        signal.length["horizontal"].m_as("km"),
        signal.length["time"].m_as("day"),
        signal.velocity["x"].m_as("km/day"),
    )
    np.testing.assert_allclose(found, [40, 20, -4], rtol=0.25)


def test_the_time_along_a_pass_does_not_stand_in_for_distance():
    """Two whole cycles of tracks, and as many points from all over a long record."""
    random = np.random.default_rng(3)
    cycle = track_points(1000)
    n = len(cycle["x"])
    runs = np.add.outer(random.integers(0, 7000 * n, 2), np.arange(n))
    number = np.append(runs, random.integers(0, 7000 * n, 2 * n))
    points = {k: v[number % n] for k, v in cycle.items()} | {"time": number * 10 / n}
    values = kinds.draw(random, points, "Markov", 1.0, {"horizontal": 30.0, "time": 2.0})[0]
    values += random.normal(0, 0.3, len(values))
    ds = xr.Dataset({"v": ("obs", values)}, {k: ("obs", v) for k, v in points.items()})
    length = ds.objmap.fit_covariance("v", om.Markov()).objmap.covariance().terms[0].length
    np.testing.assert_allclose([length["horizontal"], length["time"]], [30, 2], rtol=0.2)


def test_the_order_of_rows_does_not_change_a_fit():
    ds = simulated(900, lambda p: covariance(p, p, length=50))[1]
    one, other = (d.objmap.fit_covariance("t", om.Markov()) for d in (ds, ds.isel(obs=slice(None, None, -1))))
    np.testing.assert_allclose(numbers(one), numbers(other), rtol=1e-5)


@pytest.mark.parametrize("noise", [om.Noise(), om.Noise(0.02)])
def test_each_slice_has_its_own_variance_by_label(noise):
    random = np.random.default_rng(3)
    points, std = random.uniform(0, 1000, (300, 2)), np.array([5.0, 1.0, 0.5])
    values = [s * draw(covariance(points, points, length=40) + 0.05 * np.eye(300), random) for s in std]
    ds = plane(points, t=(("depth", "obs"), np.array(values))).assign_coords(depth=[0, 100, 500])
    fitted, far = ds.objmap.fit_covariance("t", om.Markov() + noise), om.grid(x=[0.0, 5000.0], y=0.0)
    errors = fitted.objmap.interpolate(far).t_error.isel(x=1).compute()
    np.testing.assert_allclose(errors, std, rtol=0.25)
    for part in (fitted.sel(depth=[500, 0]), fitted.sel(depth=100)):
        xr.testing.assert_allclose(
            part.objmap.interpolate(far).t_error.isel(x=1), errors.sel(depth=part.depth.values)
        )
    renamed = fitted.assign_coords(depth=[1, 2, 3]).objmap.interpolate(far).t_error.isel(x=1)
    np.testing.assert_allclose(renamed, errors, rtol=0.02)


def test_noise_alone_is_reported():
    ds = simulated(300, lambda p: 0.0, noise=1.0)[1]
    with pytest.warns(om.ObjmapWarning, match="no spatial signal"):
        ds.objmap.fit_covariance()


def test_a_length_on_its_bound_is_reported():
    points, ds = simulated(100, lambda p: 0.0, noise=1e-4)
    with pytest.warns(om.ObjmapWarning, match="upper bound"):
        ds.assign(t=ds.t + points[:, 0] / 100).objmap.fit_covariance("t", om.Markov())


@pytest.mark.parametrize("values", [[1.0, 2.0], [3.0] * 30])
def test_data_that_say_nothing_are_refused(values):
    ds = plane(np.random.default_rng(4).uniform(size=(len(values), 2)), t=values)
    with pytest.raises(om.ObjmapError, match="can't determine"):
        ds.objmap.fit_covariance("t")


def test_what_is_common_to_a_cast_does_not_shrink_the_length():
    random = np.random.default_rng(5)
    stations, depth = random.uniform(0, 600, (120, 2)), np.arange(0, 80, 10.0)
    down = covariance(depth[:, None], depth[:, None], length=40)
    matrix = np.kron(covariance(stations, stations, length=80) + 0.7 * np.eye(120), down) + 1e-3 * np.eye(960)
    ds = plane(stations, t=(("obs", "depth"), draw(matrix, random).reshape(120, 8))).assign_coords(
        depth=depth
    )
    grid = om.grid(x=(0, 600, 100), y=(0, 600, 100), depth=25)
    mapped = ds.objmap.interpolate(grid)
    assert 50 < mapped.objmap.covariance().terms[0].length["horizontal"].m_as("km") < 300
    few = ds.isel(obs=slice(60), depth=slice(3))
    xr.testing.assert_allclose(
        few.objmap.fit_covariance(grid=grid).objmap.interpolate(grid), few.objmap.interpolate(grid)
    )
