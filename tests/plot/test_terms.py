"""What plot.covariance adds for a model of several terms, or with a direction."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import xr_objmap as om
from tests.verbs.dense import plane

plt = pytest.importorskip("matplotlib.pyplot")


def test_each_term_and_direction_has_its_curve():
    random = np.random.default_rng(0)
    points = random.uniform(0, 1000, (80, 2))
    ds = plane(points, t=random.normal(size=80))
    short = om.Gaussian(1.0, "100 km", aspect=4, angle=30)
    figure = ds.objmap.plot.covariance(covariance=om.Exponential(2.0, "2000 km") + short + om.Noise(0.1))
    lines = {line.get_label(): line.get_data() for line in figure.axes[0].lines}
    plt.close(figure)
    lag, whole = lines["Exponential + Gaussian"]
    long = 2 * np.exp(-lag / 2000)
    np.testing.assert_allclose(lines["term 1: Exponential"][1], long)
    np.testing.assert_allclose(lines["term 2: Gaussian"][1], whole - long, atol=1e-12)
    for angle, length in ((30, 200), (120, 50)):
        np.testing.assert_allclose(
            lines[f"{angle}° from the x axis"][1], long + np.exp(-((lag / length) ** 2))
        )
    # A constant takes up the mean covariance of all pairs, nearly all of which is the long term's.
    absorbed = np.mean(2 * np.exp(-cdist(points, points) / 2000))
    np.testing.assert_allclose(whole - lines["less what the mean takes up"][1], absorbed, atol=0.06)
