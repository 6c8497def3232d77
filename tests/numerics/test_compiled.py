"""The compiled loops against the NumPy forms of the same kernels."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from xr_objmap.kernels import correlations as shapes
from xr_objmap.kernels.anisotropy import Metric
from xr_objmap.kernels.base import Kernel
from xr_objmap.kernels.correlations import Correlation, Term
from xr_objmap.kernels.functionals import VALUE, Channels, Functionals, LinearFunctional, SharedError
from xr_objmap.numerics.geometry import Space

AXES = ("x", "y", "z", "time")
TABLE = shapes.fit_mixture((0.0, 0.3, 0.6, 1.0), (1.0, 0.7, 0.3, 0.1), 3)
SMOOTH = [(shapes.gaussian, np.inf), (shapes.markov, 1.5)]
SMOOTH += [(partial(shapes.matern, nu=nu), nu) for nu in (1.2, 2.0, 2.5, 3.7)]
ROUGH = [
    (shapes.exponential, 0.5),
    (shapes.spherical, 0.5),
    (TABLE, 0.5),
    (partial(shapes.matern, nu=0.3), 0.3),
]


class Wavy:
    """Stands for a field by which a length or a variance varies."""

    def __init__(self, phase):
        self.phase = phase

    def __call__(self, points):
        return 1.0 + 0.4 * np.sin(points[:, 0] / 3 + points[:, 1] / 2 + self.phase)


def random_metric(rng, space):
    lengths = rng.uniform(2, 6, 4) * ([100, 100, 1, 1] if space.sphere else 1)
    kind = rng.integers(7)
    if kind in (0, 4, 6):
        lengths[1] = lengths[0]
    if rng.random() < 0.3:
        lengths[2] = np.inf
    metric = Metric(space, tuple(lengths), angle=rng.uniform(0, 3) * (kind in (2, 3)))
    one = Wavy(rng.random())
    if kind == 3:
        return replace(metric, velocity=(lengths[0] / 5, -lengths[1] / 7, 0.0, 0.0))
    if kind == 4:
        return replace(metric, scales=(one, one, None, Wavy(1.0)))
    if kind == 5:
        return replace(metric, scales=(None, one, None, None), size=Wavy(2.0))
    return replace(metric, size=one) if kind == 6 else metric


def random_kernel(rng, families, channels=None, fields=1):
    space = Space(AXES, sphere=bool(rng.integers(2)))

    def correlation(among=families):
        shape, smoothness = among[rng.integers(len(among))]
        return Correlation(shape, random_metric(rng, space), smoothness)

    def definite(size):
        root = rng.normal(size=(size, size))
        return root @ root.T

    terms = tuple(
        Term(rng.uniform(0.5, 2), tuple(correlation() for _ in range(rng.integers(1, 3))), definite(fields))
        for _ in range(rng.integers(1, 4))
    )
    own = channels(space) if channels else Channels()
    decays = [None, correlation(ROUGH)][: rng.integers(3)]
    shared = (SharedError(i, definite(len(own.observed)), decay, True) for i, decay in enumerate(decays))
    return Kernel(space, terms, own, tuple(shared))


def random_features(rng, kernel, count):
    position = rng.uniform(0, 8, (count, 4)) + np.array([0, 30, 0, 0])
    position[count // 2 :: 7] = position[:1]
    channel = rng.integers(len(kernel.channels.observed), size=count)
    labels = np.column_stack([rng.integers(-1, 4, count), np.arange(count) // 40 - 1])
    return kernel.embed(Functionals(position, channel, rng.uniform(0, 360, count), labels))


def assert_as_numpy(rng, kernel, tolerance):
    reference = replace(kernel, compile=False)
    a = random_features(rng, kernel, 9)
    b = random_features(rng, kernel, 270)
    b[:5] = a[:5]

    def close(found, expected):
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=0))

    expected = reference(a, b)
    close(kernel(a, b), expected)
    close(kernel(b, a), expected.T)
    close(np.triu(kernel.pairs(b, b)(upper=0))[::9], np.triu(kernel(b, b))[::9])
    close(kernel.toward(b[:30], a[:3]), reference.toward(b[:30], a[:3]))
    close(kernel.among(a, a, kernel.outputs - 1), reference.among(a, a, kernel.outputs - 1))
    close(kernel(a[:0], b), np.empty((0, len(b))))
    close(kernel(a, b[:0]), np.empty((len(a), 0)))
    close(np.triu(kernel.pairs(b, b[70:])(upper=70), -70), np.triu(kernel(b, b[70:]), -70))
    rows = np.array([3, 40, 41, 7, 200])
    close(np.triu(kernel.matrices(b)(rows)), np.triu(reference(b[rows], b[rows])))
    for own, expected in (
        (kernel.pairs(a, b), reference(a, b)),
        (kernel.pairs_toward(b, a), reference.toward(b, a)),
    ):
        single = own(dtype=np.float32)
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, expected, rtol=0, atol=1e-6 * np.abs(expected).max())
    singly = [filler for (ours, outputs), filler in kernel._fillers.items() if len(ours) == len(outputs) == 1]
    assert None not in singly


def two_fields(space):
    other = LinearFunctional.value(1)
    return Channels((VALUE.times(2.0), other), (other.times(-3.0), VALUE))


@pytest.mark.parametrize("seed", range(12))
def test_values_of_random_models(seed):
    rng = np.random.default_rng(seed)
    kernel = random_kernel(rng, SMOOTH + ROUGH, *((two_fields, 2) if seed % 3 == 0 else ()))
    assert_as_numpy(rng, kernel, 1e-12)


def radials(space):
    potential = LinearFunctional.value(1)
    u = VALUE.derivative(space, "y").times(-1.0) + potential.derivative(space, "x")
    v = VALUE.derivative(space, "x") + potential.derivative(space, "y")
    return Channels((u.times(heading=1) + v.times(heading=2),), (u, v, VALUE))


def heights_and_drifters(space):
    u = VALUE.derivative(space, "y").times(-100.0, sine=-space.sphere)
    tendency = VALUE.derivative(space, "time") + LinearFunctional.value(1)
    return Channels((VALUE, u, tendency), (VALUE, u))


def means(space):
    layer = VALUE.averaged(space, "z", 2.0, 2)
    return Channels((layer,), (VALUE, layer.derivative(space, "x").averaged(space, "y", 1.0, 2)))


@pytest.mark.parametrize("seed", range(9))
def test_first_derivatives_and_means_of_random_models(seed):
    rng = np.random.default_rng(seed)
    kernel = random_kernel(rng, SMOOTH, (radials, heights_and_drifters, means)[seed % 3], fields=2)
    assert_as_numpy(rng, kernel, 1e-9)


@pytest.mark.parametrize(("shape", "smoothness"), SMOOTH + ROUGH)
def test_a_correlation_at_every_separation(shape, smoothness):
    line = Space(("x",))
    kernel = Kernel(line, (Term(1.0, (Correlation(shape, Metric(line, (1.0,)), smoothness),)),))
    r = np.r_[0.0, np.geomspace(1e-20, 1e20, 4000), np.nan][:, None]
    found = kernel(r[:1], r)[0]
    assert found[0] == 1.0
    assert np.isnan(found[-1])
    np.testing.assert_allclose(found[:-1], shape(np.square(r[:-1, 0])), rtol=1e-13, atol=1e-15)


def test_a_rough_factor_along_another_axis_has_no_derivative_taken():
    rng = np.random.default_rng(0)
    space = Space(AXES)
    across = Correlation(shapes.markov, Metric(space, (3.0, 2.0, np.inf, np.inf)), 1.5)
    in_time = Correlation(shapes.exponential, Metric(space, (np.inf, np.inf, np.inf, 4.0)))
    term = Term(2.0, (in_time, across), ((1.0, 0.3), (0.3, 0.5)))
    assert_as_numpy(rng, Kernel(space, (term,), radials(space)), 1e-12)


def test_a_kernel_can_be_sent_to_a_worker_after_it_has_been_used():
    rng = np.random.default_rng(0)
    line = Space(("x",))
    kernel = Kernel(line, (Term(1.0, (Correlation(shapes.markov, Metric(line, (1.0,))),)),))
    points = rng.uniform(size=(5, 1))
    expected = kernel(points, points)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(kernel))(points, points), expected)


def test_an_unknown_family_is_left_to_numpy():
    line = Space(("x",))
    kernel = Kernel(line, (Term(2.0, (Correlation(lambda r2: 1 / (1 + r2), Metric(line, (1.0,))),)),))
    np.testing.assert_allclose(kernel(np.zeros((1, 1)), np.array([[0.0], [3.0]])), [[2.0, 0.2]])
