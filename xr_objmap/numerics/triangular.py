"""Cholesky's method and triangular solves, in place and without the GIL.

Large matrices are halved, so that most of their work is `products`. Small ones go to a compiled loop.
"""

from . import lapack, products
from .arrays import Floats

#: The largest matrix that is not halved, in the bytes of a row. Its triangle stays in cache.
_SMALL = 3072
#: With no more columns than this, halves would gain nothing.
_FEW = 16


def factorise(a: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, and say whether it had one.

    It is quickest in Fortran's order. What lies above the diagonal does not matter, and is lost.
    """
    if a.shape[0] != a.shape[1]:
        raise ValueError(f"A matrix of shape {a.shape} has no Cholesky factor.")
    if len(a) * a.itemsize <= _SMALL:
        return _substitute(a, a.T, factorise=True)
    half = len(a) // 64 * 32
    below = a[half:, :half]
    if not factorise(a[:half, :half]):
        return False
    solve(a[:half, :half], below.T)
    products.subtract_square(a[half:, half:], below)
    return factorise(a[half:, half:])


def solve(lower: Floats, b: Floats, transposed: bool = False) -> None:
    """Overwrite `b` with ``lower^-1 b``, or ``lower'^-1 b``. The upper triangle is not read."""
    if lower.shape != (len(b), len(b)):
        raise ValueError(f"Shapes {lower.shape} and {b.shape} do not agree.")
    if not lapack.is_matrix(b, lower.dtype):
        raise TypeError(
            f"An array of {b.dtype} with strides {b.strides} can't be solved for in {lower.dtype}."
        )
    if len(b) * b.itemsize <= _SMALL or b.shape[1] <= _FEW:
        if transposed:
            _substitute(lower.T[::-1, ::-1], b[::-1])
        else:
            _substitute(lower, b)
        return
    first = slice(len(b) // 2)
    second = slice(len(b) // 2, None)
    between = lower[second, first]
    if transposed:
        first, second, between = second, first, between.T
    solve(lower[first, first], b[first], transposed)
    products.subtract_product(b[second], between, b[first])
    solve(lower[second, second], b[second], transposed)


def _substitute(lower: Floats, b: Floats, factorise: bool = False) -> bool:
    from . import lanes, triangular_loops  # numba takes half a second to import

    return triangular_loops.substitute(lower, b, lanes.work_space(len(b) + lanes.ROWS, b.dtype), factorise)
