"""What algebra says of the estimator."""

import numpy as np
import pytest

import xr_objmap as om
from tests.verbs.dense import CORRELATIONS, covariance, matern, plane, posterior


def line(x, **variables):
    return plane(np.array(x, dtype=float)[:, None], **variables)


@pytest.mark.parametrize("noise", [0.0, 0.5, 3.0])
def test_one_datum_has_the_gain_of_signal_over_total(noise):
    model = om.Markov(2.0, 10) + om.Noise(noise)
    out = line([0], t=[1.0]).objmap.interpolate(
        line([0, 1e4]), covariance=model, mean=0, outputs=("error", "skill")
    )
    gain = 2 / (2 + noise)
    np.testing.assert_allclose(out.t, [gain, 0], atol=1e-12)
    np.testing.assert_allclose(out.t_error**2, [2 * (1 - gain), 2], atol=1e-12)
    np.testing.assert_allclose(out.t_skill, [gain, 0], atol=1e-12)


@pytest.mark.parametrize("family", [om.Gaussian, om.Markov, om.Exponential])
def test_two_close_data_are_interpolated_linearly(family):
    x = np.linspace(-1, 1, 7)
    out = line([-1, 1], t=[3.0, 5.0]).objmap.interpolate(line(x), covariance=family(1.0, 1e4), mean=0)
    np.testing.assert_allclose(out.t, 4 + x, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "correlation"),
    [(family(1.0, 7.0), shape) for family, shape in CORRELATIONS.items()]
    + [(om.Matern(1.0, 7.0, nu=nu), lambda r, nu=nu: matern(r, nu)) for nu in (0.3, 1.0, 2.5, 4.2)],
)
def test_one_datum_spreads_as_the_correlation(model, correlation):
    x = np.linspace(0, 40, 81)
    out = line([0], t=[1.0]).objmap.interpolate(line(x), covariance=model, mean=0)
    np.testing.assert_allclose(out.t, correlation(x / 7), atol=1e-7)


def test_repeats_have_the_noise_of_their_mean():
    target, model = line([0, 3]), om.Markov(1.0, 5)
    four = line([0] * 4, t=[1.0, 2, 3, 6]).objmap.interpolate(
        target, covariance=model + om.Noise(0.8), mean=0
    )
    one = line([0], t=[3.0]).objmap.interpolate(target, covariance=model + om.Noise(0.2), mean=0)
    np.testing.assert_allclose(four.to_dataarray(), one.to_dataarray(), rtol=1e-12)


def test_a_feature_travels_at_its_speed():
    ds = line([0], t=[1.0]).assign_coords(time=("obs", np.array(["2020-01-01"], "M8[ns]")))
    model = om.Gaussian(1.0, {"x": "20 km", "time": "10 days"}, velocity={"x": "-5 km/day"})
    out = ds.objmap.interpolate(om.grid(x=(-60, 20, 5), time="2020-01-05"), covariance=model, mean=0)
    np.testing.assert_allclose(out.t, np.exp(-(((out.x + 20) / 20) ** 2) - 0.16), atol=1e-12)


def test_an_estimated_trend_and_given_errors_match_the_bordered_system():
    random = np.random.default_rng(0)
    a, b = random.uniform(0, 100, (60, 2)), random.uniform(-20, 120, (15, 2))
    values, std = random.normal(size=60) + a[:, 0] / 20, random.uniform(0.1, 0.5, 60)

    def signal(p, q):
        along = [
            covariance(p[:, [i]], q[:, [i]], f, length)
            for i, f, length in ((0, om.Markov, 15), (1, om.Exponential, 40))
        ]
        return 2 * along[0] * along[1] + covariance(p, q, om.Gaussian, 60, 0.5)

    def terms(p):
        return np.column_stack([p[:, 0] ** i * p[:, 1] ** j for i in range(3) for j in range(3 - i)])

    model = (
        om.Markov(2, {"x": 15}) * om.Exponential(1, {"y": 40}) + om.Gaussian(0.5, 60) + om.Noise(error="e")
    )
    out = plane(a, t=values, e=std).objmap.interpolate(plane(b), "t", covariance=model, mean="quadratic")
    mean, error = posterior(
        signal(a, a) + np.diag(std**2), signal(a, b), signal(b, b), values, terms(a), terms(b)
    )
    np.testing.assert_allclose(out.t, mean, atol=1e-8)
    np.testing.assert_allclose(out.t_error**2, np.diag(error), atol=1e-8)
