"""A matrix of scattered blocks multiplies as the same matrix does whole."""

import numpy as np
import pytest

from xr_objmap.numerics.blocks import Blocks, padded

SIZE = 40


def random_blocks(seed, dtype):
    """Some blocks, which may overlap, and each as a whole matrix."""
    random = np.random.default_rng(seed)
    patterns = [np.split(random.permutation(SIZE)[:20], [random.integers(1, 20)]) for _ in range(6)]
    entries = [random.normal(size=(len(rows), len(columns))).astype(dtype) for rows, columns in patterns]
    whole = np.zeros((len(patterns), SIZE, SIZE))
    for matrix, pattern, block in zip(whole, patterns, entries, strict=True):
        matrix[np.ix_(*pattern)] = block
    return Blocks.of(patterns, entries.__getitem__, dtype), whole, random.normal(size=(SIZE, 1 + 20 * seed))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("plain", "transposed"), [(True, False), (False, True), (True, True)])
def test_products(seed, plain, transposed):
    blocks, whole, x = random_blocks(seed, np.float32)
    rows, values = blocks.product(padded(x, np.float32), plain, transposed)
    found = np.zeros_like(x)
    found[rows] = values[:, : x.shape[1]]
    matrix = whole.sum(axis=0)
    np.testing.assert_allclose(found, (plain * matrix + transposed * matrix.T) @ x, atol=2e-5)


def test_columns_that_were_not_padded_are_refused():
    blocks, _, x = random_blocks(0, np.float32)
    for wrong in (x.astype(np.float32), padded(x, np.float64)):
        with pytest.raises(TypeError, match="padded"):
            blocks.sweep(wrong)


@pytest.mark.parametrize("back", [False, True])
def test_a_sweep_is_a_product_of_shears(back):
    blocks, whole, x = random_blocks(1, np.float64)
    matrix = np.linalg.multi_dot(list(np.eye(SIZE) + whole[::-1]))
    expected = (matrix.T if back else matrix) @ x
    blocks.sweep(found := padded(x, np.float64), back)
    np.testing.assert_allclose(found[:, : x.shape[1]], expected, rtol=1e-10)
