"""Gross errors: finding them, and mapping in spite of them."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import xr_objmap as om

SIGNAL = om.Markov(1.0, 1.0)


def markov(a, b):
    r = cdist(a, b)
    return (1 + r) * np.exp(-r)


def spoiled(n, side, noise, seed, share=0.02):
    """Clean data, the same with some shifted by 10 leave-one-out errors, their mask, and a true field."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, side, (n + 300, 2))
    matrix = markov(points, points)
    truth = np.linalg.cholesky(matrix + 1e-9 * np.eye(n + 300)) @ random.normal(size=n + 300)
    every = xr.Dataset({"h": ("obs", truth)}, {"x": ("obs", points[:, 0]), "y": ("obs", points[:, 1])})
    clean = every.isel(obs=slice(n)) + random.normal(0, np.sqrt(noise), n)
    error = np.diag(np.linalg.inv(matrix[:n, :n] + noise * np.eye(n))) ** -0.5
    bad = random.permutation(n) < share * n
    return clean, clean + 10 * error * bad * random.choice([-1, 1], n), bad, every.isel(obs=slice(n, None))


@pytest.mark.parametrize(
    ("n", "noise", "given"), [(1200, 0.1, True), (1200, 0.001, True), (500, 0.02, False)]
)
def test_shifted_values_are_flagged_and_the_rest_are_not(n, noise, given):
    _, dirty, bad, _ = spoiled(n, np.sqrt(n) / 2, noise, 0)
    result = dirty.objmap.flag_outliers(covariance=SIGNAL + om.Noise(noise) if given else None)
    assert result.h_outlier.dtype == bool
    assert result.h_outlier[bad].mean() >= 0.95
    assert result.h_outlier[~bad].mean() < 0.005
    xr.testing.assert_identical(result.drop_vars("h_outlier"), dirty)


def test_a_stored_fit_that_the_outliers_spoiled_is_made_again():
    _, dirty, bad, _ = spoiled(300, 8, 0.02, 1)
    dirty["h"][np.flatnonzero(bad)[0]] = 40.0
    fitted = dirty.objmap.fit_covariance("h", om.Markov())
    assert fitted.objmap.covariance().noise_variance > 1
    np.testing.assert_array_equal(fitted.objmap.flag_outliers().h_outlier, bad)


def test_one_error_neither_hides_another_nor_condemns_its_neighbours():
    x = np.arange(0, 20, 0.1)
    h = np.sin(x)
    h[[50, 52, 120, 121]] += [2.5, 0.5, 1.0, 1.0]
    ds = xr.Dataset({"h": ("x", h)}, {"x": x})
    flags = ds.objmap.flag_outliers(covariance=om.Gaussian(1.0, 2.0) + om.Noise(std=0.03)).h_outlier
    assert np.flatnonzero(flags).tolist() == [50, 52, 120, 121]


def test_the_levels_of_a_bad_profile_do_not_vouch_for_one_another():
    x, z = np.arange(0, 20, 0.5), np.arange(10.0)
    h = np.sin(x)[:, None] + 0.02 * z
    h[17] += 1.0
    ds = xr.Dataset({"h": (("x", "z"), h)}, {"x": x, "z": z})
    model = om.Gaussian(1.0, {"x": 2.0, "z": 30.0}) + om.Exponential(0.01, {"x": 0.01, "z": 100.0})
    flags = ds.objmap.flag_outliers(covariance=model + om.Noise(1e-4), mean=0).h_outlier
    assert flags.values.nonzero()[0].tolist() == [17] * 10


def test_invalid_values_are_flagged_and_gaps_are_not():
    clean = spoiled(100, 5, 0.1, 2)[0]
    clean["h"][:3] = [-999.0, np.nan, clean.h.max() + 0.02]
    clean.h.attrs["valid_max"] = float(clean.h[2]) - 0.01
    flags = clean.chunk(30).objmap.flag_outliers(covariance=SIGNAL + om.Noise(0.1), threshold=50).h_outlier
    assert np.flatnonzero(flags).tolist() == [0, 2]
    with pytest.raises(om.ObjmapError, match="threshold must be"):
        clean.objmap.flag_outliers(threshold=0)


@pytest.mark.parametrize(("distribution", "expected"), [("normal", 7.0), ("laplace", 3.0)])
def test_repeated_data_give_the_mean_or_the_median(distribution, expected):
    ds = xr.Dataset({"h": ("obs", [1.0, 2.0, 3.0, 4.0, 25.0])}, {"x": ("obs", np.zeros(5))})
    mapped = ds.objmap.interpolate(
        om.grid(x=[0.0]), covariance=SIGNAL + om.Noise(1.0, distribution=distribution)
    )
    np.testing.assert_allclose(mapped.h, expected, atol=1e-3)
    assert 0.25 < mapped.h_error.values.item() < 1


@pytest.mark.parametrize("distribution", ["laplace", "student"])
def test_the_map_is_the_most_likely_one(distribution):
    _, dirty, _, _ = spoiled(40, 4, 0.1, 3, share=0.05)
    points, d = np.column_stack([dirty.x, dirty.y]), dirty.h.values
    matrix = markov(points, points)
    if distribution == "laplace":
        # The dual problem is a quadratic one within a box.
        box = [(-np.sqrt(2 / 0.1), np.sqrt(2 / 0.1))] * 40
        found = minimize(
            lambda a: (a @ matrix @ a / 2 - a @ d, matrix @ a - d),
            0 * d,
            jac=True,
            bounds=box,
            method="SLSQP",
            tol=1e-14,
            options={"maxiter": 1000},
        )
        expected = matrix @ found.x
    else:
        root = np.linalg.cholesky(matrix)
        expected = (
            root @ minimize(lambda u: u @ u / 2 + 2.5 * np.log1p((d - root @ u) ** 2 / 0.4).sum(), 0 * d).x
        )
    model = SIGNAL + om.Noise(0.1, distribution=distribution)
    mapped = dirty.objmap.interpolate(dirty[["x", "y"]], covariance=model, mean=0, tolerance=0)
    np.testing.assert_allclose(mapped.h, expected, atol=1e-4)


@pytest.mark.parametrize(("n", "noise", "given"), [(900, 0.1, True), (450, 0.002, True), (450, 0.05, False)])
def test_the_student_map_is_nearly_that_of_clean_data(n, noise, given):
    clean, dirty, _, truth = spoiled(n, np.sqrt(n) / 2, noise, 4)

    def rmse(ds, model):
        return float(np.sqrt(((ds.objmap.interpolate(truth, covariance=model).h - truth.h) ** 2).mean()))

    student = SIGNAL + om.Noise(noise, distribution="student") if given else om.Noise(distribution="student")
    best = rmse(clean, SIGNAL + om.Noise(noise))
    assert rmse(dirty, student) < 1.15 * best < rmse(dirty, SIGNAL + om.Noise(noise))
