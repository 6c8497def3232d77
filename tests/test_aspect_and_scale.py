"""`aspect=` and `scale=`, against the released ways to say the same."""

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om

X = np.linspace(0, 10, 9)
GRID = xr.Dataset(coords={"x": X, "y": X})
SCALE = xr.DataArray(1 + X / 2, coords={"x": X})


def mapped(signal):
    x, y, values = np.random.default_rng(0).uniform(0, 10, (3, 30))
    ds = xr.Dataset({"t": ("obs", values)}, {"x": ("obs", x), "y": ("obs", y)})
    found = ds.objmap.interpolate(GRID, "t", covariance=signal + om.Noise(0.1), mean=0)
    return found[["t", "t_error"]].to_dataarray().values


def test_the_length_is_the_geometric_mean_of_those_along_and_across():
    expected = mapped(om.Markov(1.0, {"x": 4.0, "y": 1.0}, angle=30))
    np.testing.assert_allclose(mapped(om.Markov(1.0, 2.0, aspect=4, angle=30)), expected, atol=1e-9)


def test_a_scale_multiplies_the_standard_deviation():
    expected = mapped(om.Markov(std=3 * SCALE, length=2.0))
    np.testing.assert_allclose(mapped(om.Markov(9.0, 2.0, scale=SCALE)), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: om.Markov(length={"x": 1, "y": 2}, aspect=2), "beside lengths"),
        (lambda: om.Markov(aspect=0), "positive"),
        (lambda: om.Markov(scale=2.0), "std="),
        (lambda: om.Noise(scale=SCALE.assign_attrs(units="K")), "no units"),
        (lambda: om.Noise(scale=SCALE, error="e"), "not both"),
    ],
)
def test_what_makes_no_sense_is_refused(make, message):
    with pytest.raises(om.ObjmapError, match=message):
        make()
