"""binned_covariance, and what plot.covariance draws."""

import numpy as np
import pytest

from tests.data.cases import (
    DAYS,
    DEPTH,
    LAT,
    LON,
    MODEL,
    MODEL_T,
    MODEL_Z,
    TEMP,
    TIME,
    N,
    places,
    table,
)

plt = pytest.importorskip("matplotlib.pyplot")


def test_bins_against_all_pairs():
    edges = [0, 80, 200, 350]
    binned = table().objmap.binned_covariance("temp", bins=edges, mean=15)
    i, j = np.triu_indices(N, 1)
    points = places(LON, LAT) * 100
    cell = np.searchsorted(edges, np.linalg.norm(points[i] - points[j], axis=1)) - 1
    for k in range(3):
        a, b = TEMP[i[cell == k]] - 15, TEMP[j[cell == k]] - 15
        assert binned["count"][k] == len(a)
        np.testing.assert_allclose(binned.covariance[k], np.mean(a * b))
        np.testing.assert_allclose(binned.semivariance[k], np.mean((a - b) ** 2) / 2)


@pytest.mark.parametrize(
    ("ds", "model", "along", "length", "label"),
    [
        (table(), MODEL, None, 100, "horizontal lag [km]"),
        (table(lon=None, lat=None, time=TIME), MODEL_T, None, 5, "time lag [days]"),
        (table(lon=None, lat=None, x=(20 * DAYS, "km"), depth=DEPTH), MODEL_Z, "depth", 150, "z lag [m]"),
    ],
)
def test_the_curve_is_the_model(ds, model, along, length, label):
    figure = ds.objmap.plot.covariance("temp", covariance=model, along=along)
    (axes,) = figure.axes
    lines = {line.get_label(): line.get_data() for line in axes.lines}
    lag, curve = lines["Markov"]
    np.testing.assert_allclose(curve, (1 + lag / length) * np.exp(-lag / length))
    np.testing.assert_allclose(lines["noise, 0.1"][1], [1, 1.1])
    assert (axes.get_xlabel(), axes.get_ylabel()) == (label, "covariance [K2]")
    plt.close(figure)
