"""What must hold for any data, on seeded random problems solved whole."""

import pickle

import numpy as np
import pytest
import xarray as xr

import xr_objmap as om
from xr_objmap.analysis.fitted import fitted_problem
from xr_objmap.data.options import Options
from xr_objmap.data.problem import read_problem

FAMILIES = (om.Gaussian, om.Markov, om.Exponential, om.Matern, om.Spherical)
KINDS = ("isotropic", "turned", "travelling", "product", "sum")


def random_model(random, seed, km):
    family, kind = FAMILIES[seed % 5], KINDS[(seed + seed // 5) % 5]
    size = {"std": f"{random.uniform(0.5, 2)} m"} | ({"nu": random.uniform(0.3, 4)} if seed % 5 == 3 else {})
    x, y = (f"{km * scale} km" for scale in random.uniform(0.3, 2, 2))
    time = {"time": f"{random.uniform(5, 50)} days"}
    if kind == "product" or family is om.Spherical:
        signal = family(length=x, **size) * om.Exponential(1.0, time)
    elif kind == "turned":
        signal = family(length={"x": x, "y": y, **time}, angle=random.uniform(-90, 90), **size)
    elif kind == "travelling":
        signal = family(length={"horizontal": x, **time}, velocity={"x": "-5 cm/s"}, **size)
    else:
        signal = family(length={"horizontal": x, **time}, **size)
    if kind == "sum":
        signal += om.Markov(std="50 cm", length=y)
    return signal + om.Noise(ratio=random.uniform(0.01, 0.5))


@pytest.fixture(params=range(10))
def case(request):
    """Observations, a target and a model: in a region for even seeds, and all over the globe for odd ones."""
    seed = request.param
    random, width = np.random.default_rng(seed), (3, 90)[seed % 2]
    days = np.datetime64("2010-01-01", "s") + random.integers(0, 30 * 86400, 40).astype("timedelta64[s]")
    ds = xr.Dataset(
        {"h": (("obs", "run"), random.normal(size=(40, 2)), {"units": "m"})},
        {
            "lon": ("obs", random.uniform(-2 * width, 2 * width, 40)),
            "lat": ("obs", random.uniform(-width, width, 40)),
            "time": ("obs", days),
        },
    )
    target = om.grid(lon=(-width, width, width), lat=(-width, width, width / 2), time="2010-01-15")
    return ds, target, random_model(random, seed, 100 * width)


def mapped(ds, target, model):
    return ds.objmap.interpolate(target, "h", covariance=model, tolerance=0).compute()


def assert_same(one, other, scale=1.0):
    for name in ("h", "h_error"):
        np.testing.assert_allclose(one[name].transpose(*other.h.dims), scale * other[name], atol=1e-7 * scale)


def test_the_matrix_is_symmetric_and_positive(case):
    ds, target, model = case
    problem = read_problem(ds, "h", Options(model), target)
    kernel = fitted_problem(problem).kernel
    features = kernel.embed(problem.observed.table.points)
    matrix = kernel(features, features)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10


def test_more_data_never_raise_the_error(case):
    ds, *rest = case
    assert (mapped(ds, *rest).h_error <= mapped(ds.isel(obs=slice(25)), *rest).h_error + 1e-10).all()


def test_the_map_is_linear_in_the_data(case):
    ds, *rest = case
    both = mapped(ds, *rest).h
    mixed = (2 * ds.h[:, 0] - 3 * ds.h[:, 1] + 7).assign_attrs(units="m")
    np.testing.assert_allclose(mapped(mixed.to_dataset(), *rest).h, 2 * both[0] - 3 * both[1] + 7, atol=1e-8)


def test_longitude_units_and_order_change_nothing(case):
    ds, target, model = case
    clean, random = mapped(*case), np.random.default_rng(0)
    shift = random.uniform(0, 360)
    moved = (side.assign_coords(lon=side.lon + shift) for side in (ds, target))
    assert_same(mapped(*moved, model), clean)
    assert_same(mapped(ds.assign(h=(100 * ds.h).assign_attrs(units="cm")), target, model), clean, scale=100.0)
    turned = xr.DataArray(np.zeros((3, 5)), target.coords, ("lon", "lat"))
    assert_same(mapped(ds.isel(obs=random.permutation(40)).transpose(), turned, model), clean)


def test_a_model_survives_repr_pickle_and_storage(case, tmp_path):
    ds, target, model = case
    assert eval(repr(model), vars(om).copy()) == pickle.loads(pickle.dumps(model)) == model
    clean = mapped(*case)
    clean.to_netcdf(tmp_path / "map.nc")
    assert_same(mapped(ds, target, xr.load_dataset(tmp_path / "map.nc").objmap.covariance()), clean)


def test_inputs_are_unchanged(case):
    ds, target, model = case
    before = pickle.dumps(case), ds.copy(deep=True), target.copy(deep=True)
    mapped(ds.objmap.fit_covariance("h", model), target, None)
    ds.objmap.binned_covariance("h")
    xr.testing.assert_identical(ds, before[1])
    xr.testing.assert_identical(target, before[2])
    assert model == pickle.loads(before[0])[2]
    assert not any(v.encoding for side in (ds, target) for v in side.variables.values())
