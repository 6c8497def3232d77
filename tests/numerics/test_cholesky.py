"""The growing factor, and the routines under it, against NumPy."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import xr_objmap as om
from xr_objmap.numerics import products, triangular
from xr_objmap.numerics.cholesky import Cholesky, pivoted, pivoted_stack


def covariance(size, seed=0):
    points = np.random.default_rng(seed).uniform(0, 5, (size, 2))
    return np.exp(-np.linalg.norm(points[:, None] - points, axis=2)) + 0.1 * np.eye(size)


def grown(matrix, *stops):
    """With NaN above the diagonal, which must never be read."""
    factor, lower = Cholesky(), np.where(np.tri(len(matrix), dtype=bool), matrix, np.nan)
    for stop in (*stops, len(matrix)):
        factor.extend(lower[factor.size : stop, :stop].copy())
    return factor


def inside(values, order):
    """The values as a part of a larger array, which is NaN elsewhere."""
    whole = np.full(np.add(values.shape, 3), np.nan, values.dtype, order)
    whole[1:-2, 2:-1] = values
    return whole[1:-2, 2:-1]


FORMS = {
    "rows": lambda b: inside(b, "C"),
    "columns": lambda b: inside(b, "F"),
    "every other": lambda b: b.repeat(2, axis=0).repeat(2, axis=1)[::2, ::2],
    "backwards": lambda b: b[::-1].copy()[::-1],
    "one column": lambda b: b[:, 1:2],
    "vector": lambda b: b[:, 0].copy(),
    "no columns": lambda b: b[:, :0],
    "single precision": lambda b: b.astype(np.float32),
}


@pytest.mark.parametrize("stops", [(), (1, 2, 2, 30), (39,)])
@pytest.mark.parametrize("form", FORMS)
def test_a_grown_factor_solves_in_place_whatever_the_layout(form, stops):
    matrix = covariance(40)
    factor, lower = grown(matrix, *stops), np.linalg.cholesky(matrix)
    for solve, triangle in ((factor.forward, lower), (factor.backward, lower.T)):
        b = FORMS[form](np.random.default_rng(1).normal(size=(40, 5)))
        expected = np.linalg.solve(triangle, b)
        assert solve(b) is b
        np.testing.assert_allclose(b, expected, atol=1e3 * np.finfo(b.dtype).eps)
    np.testing.assert_allclose(factor.log_diagonal(), np.log(np.diag(lower)), atol=1e-13)


def test_a_leading_part_is_the_factor_of_the_first_variables():
    matrix = covariance(40)
    part = grown(matrix, 10, 30).leading(17, np.float32)
    expected = np.linalg.inv(np.linalg.cholesky(matrix[:17, :17]))
    np.testing.assert_allclose(part.forward(np.eye(17, dtype=np.float32)), expected, atol=1e-5)


#: With whole vectors and parts of them, and several strips and runs of rows.
WIDE = [(13, 7, 64), (70, 193, 33), (391, 400, 101)]


@pytest.mark.parametrize("sizes", [(5, 3, 4), (1, 3, 4), (5, 1, 4), (5, 3, 1), (1, 1, 1), *WIDE])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("by_blas", [False, True])
def test_products_of_parts_of_arrays_in_either_order(monkeypatch, sizes, dtype, by_blas):
    if by_blas:
        monkeypatch.setattr(products, "_SMALL", 0)
    rng, (m, k, n) = np.random.default_rng(0), sizes
    a, b, c, square = (rng.normal(size=shape).astype(dtype) for shape in ((m, k), (k, n), (m, n), (m, m)))
    rounding = 20 * k * np.finfo(dtype).eps
    for first, second, third in product("CF", repeat=3):
        products.subtract_product(found := inside(c, first), inside(a, second), inside(b, third), 0.5)
        np.testing.assert_allclose(found, c - 0.5 * a @ b, atol=rounding)
        assert np.count_nonzero(~np.isnan(found.base)) == c.size
        products.subtract_square(found := inside(square, first), inside(a, second))
        np.testing.assert_allclose(found, square - np.tril(a @ a.T), atol=rounding)
        assert np.count_nonzero(~np.isnan(found.base)) == square.size


@pytest.mark.parametrize("size", [1, 5, 6, 7, 16, 33, 97, 400, 801])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_factors_and_solves_of_any_size_and_order(size, dtype):
    matrix = covariance(size, size)
    lower = np.linalg.cholesky(matrix)
    close = partial(np.testing.assert_allclose, atol=3e3 * np.finfo(dtype).eps)
    for first, second, columns in zip("FFCC", "CFCF", (70, 33, 1, 64), strict=True):
        factor = inside(np.where(np.tri(size, dtype=bool), matrix, np.nan).astype(dtype), first)
        assert triangular.factorise(factor)
        close(np.tril(factor), lower)
        assert np.isnan(factor.base[[0, -2]]).all() and np.isnan(factor.base[:, [1, -1]]).all()
        b = np.random.default_rng(0).normal(size=(size, columns)).astype(dtype)
        for transposed in (False, True):
            triangular.solve(factor, found := inside(b, second), transposed)
            close((lower.T if transposed else lower) @ found, b)
            assert np.count_nonzero(~np.isnan(found.base)) == b.size
    matrix[-1, -1] = -1.0
    assert not triangular.factorise(matrix.astype(dtype))


def test_a_factor_that_is_read_only_as_from_another_worker_solves():
    matrix, b = covariance(40), np.random.default_rng(1).normal(size=(40, 5))
    factor = grown(matrix, 10)
    for panel in factor.panels:
        panel.flags.writeable = False
    np.testing.assert_allclose(factor.backward(factor.forward(b.copy())), np.linalg.solve(matrix, b))


@pytest.mark.parametrize("rank", [0, 1, 7, 20])
def test_a_pivoted_factor_has_the_rank_and_falling_pivots(rank):
    root = np.random.default_rng(rank).normal(size=(20, rank))
    factor, order = pivoted(root @ root.T)
    assert factor.shape == (20, rank)
    np.testing.assert_allclose(factor @ factor.T, root[order] @ root[order].T, atol=1e-12)
    assert (np.diff(np.diag(factor)) <= 0).all()


def test_each_matrix_of_a_stack_has_its_own_size_and_rank():
    rng, sizes, ranks = np.random.default_rng(0), np.array([20, 9, 20, 2]), [20, 9, 4, 1]
    roots = [rng.normal(size=(20, rank)) for rank in ranks]
    factors, orders = pivoted_stack(np.array([root @ root.T for root in roots]), sizes)
    for factor, order, root, size, rank in zip(factors, orders, roots, sizes, ranks, strict=True):
        assert sorted(order[:size]) == list(range(size))
        assert not (order[size:].any() or factor[:, rank:].any())
        ordered = root[order[:size]]
        np.testing.assert_allclose(factor[:size] @ factor[:size].T, ordered @ ordered.T, atol=1e-12)


def test_arrays_that_blas_would_misread_are_refused():
    square = np.eye(4)
    with pytest.raises(TypeError, match="float32"):
        triangular.solve(square.astype(np.float32), np.ones((4, 2)))
    with pytest.raises(TypeError, match="strides"):
        triangular.solve(square, np.ones((8, 8))[::2, ::2])
    with pytest.raises(ValueError, match="do not agree"):
        triangular.solve(square, np.ones((5, 2)))
    with pytest.raises(ValueError, match="do not agree"):
        products.subtract_product(np.ones((4, 2)), square, np.ones((3, 2)))


def test_a_singular_matrix_gets_a_jitter_and_an_indefinite_one_an_error():
    with pytest.warns(om.ObjmapWarning, match="jitter of 1e-08"):
        factor = grown(np.ones((3, 3)), 1)
    assert np.exp(2 * factor.log_diagonal()) == pytest.approx([1, 1e-8, 1e-8], rel=1e-6)
    with pytest.raises(om.ObjmapError, match="singular"):
        grown(np.array([[1.0, 2.0], [2.0, 1.0]]))
