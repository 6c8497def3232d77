import matplotlib.pyplot as plt
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr

import xr_objmap as om

MODEL = om.Markov(std=1.2, length="70 km") + om.Noise(std=0.2)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_figure_shows_the_result():
    obs = om.tutorial.survey(120)[["temp"]]
    check = obs.pint.quantify({"lon": None, "lat": None}).objmap.cross_validate(covariance=MODEL)
    pairs, histogram, where = check.objmap.plot.validation().axes[:3]
    np.testing.assert_allclose(np.sort(pairs.collections[0].get_offsets()[:, 1]), np.sort(obs.temp))
    np.testing.assert_allclose(np.sort(where.collections[0].get_offsets()[:, 0]), np.sort(obs.lon))
    assert sum(bar.get_height() for bar in histogram.patches) == 120


def test_one_axis_and_several_variables():
    ds = xr.Dataset({"a": ("z", [1.0, 2, 4]), "b": ("z", [0.0, 1, 0])}, {"z": [0.0, 1, 2]})
    check = ds.objmap.cross_validate(covariance=om.Markov(1.0, 1.0) + om.Noise(0.1))
    dots = check.objmap.plot.validation("b").axes[2].collections[0].get_offsets()
    np.testing.assert_allclose(sorted(dots.tolist()), np.column_stack([ds.z, check.b_z]))
    with pytest.raises(om.ObjmapError, match="Name one of 'a', 'b'"):
        check.objmap.plot.validation()
    with pytest.raises(om.ObjmapError, match="result of cross_validate"):
        ds.objmap.plot.validation()
