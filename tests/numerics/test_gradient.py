"""The gradient and the information of the likelihood, against differences of the deviance."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from xr_objmap.fitting.fisher_scoring import minimise
from xr_objmap.fitting.reml import Objective


class Reached(Exception):
    pass


def observations(count, slices):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 5, (2, count)) + np.array([[0], [40]])
    phase = rng.uniform(0, 6, (slices, 1))
    values = np.sin(2 * lon + phase) * np.cos(1.5 * lat) + rng.normal(0, 0.2, (slices, count))
    variables = {
        "a": (("level", "obs"), values * (1 + phase), {"units": "m/s"}),
        "b": (("level", "obs"), values + rng.normal(0, 0.3, values.shape), {"units": "m/s"}),
        "heading": ("obs", rng.uniform(0, 360, count), {"units": "degree"}),
    }
    coords = {"lon": ("obs", lon), "lat": ("obs", lat), "track": ("obs", np.arange(count) % 30)}
    return xr.Dataset(variables, coords).squeeze()


def objective_of(monkeypatch, ds, var, model, options):
    """What a fit would minimise."""
    made = Objective.of

    def stop(*arguments, **keywords):
        raise Reached(arguments)

    monkeypatch.setattr(Objective, "of", stop)
    with pytest.raises(Reached) as caught:
        ds.objmap.fit_covariance(var, model, **options)
    data, parameters = caught.value.args[0][:2]
    x = parameters.vector("start") + 0.3 * np.cos(np.arange(len(parameters.free)))
    return lambda pool: made(data, parameters, x, 5, pool), parameters, x


CASES = {
    "sum": (700, 1, "a", om.Exponential() + om.Markov(length={"x": None, "y": None}, angle=None), {}),
    "order and trend": (200, 1, "a", om.Matern(), {"mean": "linear"}),
    "held noise": (700, 2, "a", om.Markov() + om.Noise(0.1), {"batch": "level"}),
    "many slices": (200, 9, "a", om.Matern(nu=2.5), {"batch": "level"}),
    "shared error": (700, 1, "a", om.Gaussian() + om.Noise(by="track", length=None) + om.Noise(), {}),
    "radials": (200, 1, om.Currents(radial="a", direction="heading", divergent=True), om.Markov(), {}),
    "vectors": (100, 1, om.Currents(u="a", v="b"), om.Markov(), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_the_deviance_with_any_number_of_threads(monkeypatch, case):
    count, slices, *call = CASES[case]
    build, parameters, x = objective_of(monkeypatch, observations(count, slices), *call)
    found = []
    for threads in (1, 3):
        with ThreadPoolExecutor(threads) as pool:
            objective = build(pool)
            (score,) = objective(parameters, [x])
            found.append((score.deviance, *score.derivatives()))
    np.testing.assert_equal(found[0], found[1])
    _, gradient, information = found[0]
    steps = 1e-4 * np.eye(len(x))
    differences = [
        objective.score(parameters, x + h).deviance - objective.score(parameters, x - h).deviance
        for h in steps
    ]
    np.testing.assert_allclose(gradient, np.array(differences) / 2e-4, rtol=1e-3, atol=0.01)
    assert np.linalg.eigvalsh(information)[0] > 0


@pytest.mark.parametrize(("count", "slices"), [(900, 1), (150, 9)])
def test_the_information_is_near_the_curvature_at_the_minimum(monkeypatch, count, slices):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 12, (2, count))
    r = np.hypot(x[:, None] - x, y[:, None] - y)
    root = np.linalg.cholesky((1 + r) * np.exp(-r) + 0.1 * np.eye(count))
    ds = xr.Dataset(
        {"a": (("obs", "level"), root @ rng.normal(size=(count, slices)))}, {"x": ("obs", x), "y": ("obs", y)}
    )
    build, parameters, start = objective_of(monkeypatch, ds, "a", om.Markov(), {"batch": "level"})
    with ThreadPoolExecutor(1) as pool:
        evaluate = partial(build(pool), parameters)
        best = minimise(evaluate, start, parameters.vector("low"), parameters.vector("high"), 1e-4, 20)
        here, *moved = (
            one.derivatives()[0] for one in list(evaluate([best.x, *(best.x + 0.01 * np.eye(2))]))
        )
    curvature = (np.array(moved) - here) / 0.01
    np.testing.assert_allclose(best.std, np.sqrt(2 * np.diag(np.linalg.inv(curvature))), rtol=0.2)
