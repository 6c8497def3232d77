"""A few routines of SciPy's BLAS and LAPACK, called in place and without the GIL.

SciPy's Python wrappers hold the GIL and copy any part of a larger array, and NumPy cannot add to a result or
fill one triangle. The same routines are exported for Cython, and a call to those through ctypes does neither.
"""

import ctypes
import sys
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

from .arrays import Floats, Ints

#: On a little-endian machine a long integer also serves a library that was built for short ones.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int
_REALS = {np.dtype(np.float64): ("d", ctypes.c_double), np.dtype(np.float32): ("s", ctypes.c_float)}


@cache
def _routine(name: str, dtype: np.dtype[Any], arguments: int) -> Any:
    module = cython_lapack if name == "pstrf" else cython_blas
    exported = LowLevelCallable.from_cython(module, _REALS[dtype][0] + name)
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(
        exported.function, exported.signature.encode()
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@cache
def _real(value: float, dtype: np.dtype[Any]) -> Any:
    return ctypes.byref(_REALS[dtype][1](value))


@lru_cache(maxsize=4096)
def _integer(value: int) -> Any:
    return ctypes.byref(_Integer(value))


def is_matrix(a: Floats, dtype: np.dtype[Any]) -> bool:
    """Whether an array can be passed as it is: a part of a matrix of that type, in either order."""
    return a.dtype == dtype and a.flags.aligned and _layout(a) is not None


def _layout(a: Floats) -> tuple[bool, int] | None:
    """Whether Fortran sees the transpose, and its leading dimension."""
    rows, columns = a.shape
    down, across = a.strides
    size = a.itemsize
    if (across == size or columns == 1) and (down >= columns * size or rows == 1):
        return True, columns if rows == 1 else down // size
    if (down == size or rows == 1) and (across >= rows * size or columns == 1):
        return False, rows if columns == 1 else across // size
    return None


def _matrix(a: Floats, like: Floats) -> tuple[bool, int, Any]:
    """Whether Fortran sees the transpose, then the two arguments that describe it."""
    if a.dtype != like.dtype or (layout := _layout(a)) is None or not like.flags.writeable:
        raise TypeError(f"BLAS can't take an array of {a.dtype} with strides {a.strides} in place.")
    return layout[0], _address(a), _integer(layout[1])


def _address(a: Floats) -> int:
    # Every call holds the GIL until it starts, and `a.ctypes` would be a third of that time.
    if a.size and a.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(a[:1, :1]))  # type: ignore[arg-type]
    return a.ctypes.data


def pivot(a: Floats, least: float) -> tuple[Ints, int]:
    """Overwrite the lower triangle with a pivoted Cholesky factor, and give its order and its rank.

    It stops at the `least` variance or, if that is negative, at rounding.
    """
    upper, *matrix = _matrix(a, a)
    if a.shape[0] != a.shape[1]:
        raise ValueError(f"A matrix of shape {a.shape} has no Cholesky factor.")
    order = np.zeros(len(a), np.int64)
    work = np.empty(2 * len(a), a.dtype)
    rank = _Integer(0)
    limit = ctypes.byref(_REALS[a.dtype][1](least))
    found = (order.ctypes.data, ctypes.byref(rank), limit, work.ctypes.data, ctypes.byref(_Integer(0)))
    _routine("pstrf", a.dtype, 9)(b"U" if upper else b"L", _integer(len(a)), *matrix, *found)
    # The integers are long only in some builds. None is zero.
    return (order if order.all() and len(a) > 1 else order.view(np.int32)[: len(a)]) - 1, rank.value


def subtract_product(c: Floats, a: Floats, b: Floats, times: float) -> None:
    """``c -= times * a @ b``."""
    flipped, *result = _matrix(c, c)
    (turn_a, *first), (turn_b, *second) = (_matrix(x, c) for x in ((b, a) if flipped else (a, b)))
    form = b"T" if turn_a ^ flipped else b"N", b"T" if turn_b ^ flipped else b"N"
    sizes = map(_integer, (*(c.shape[::-1] if flipped else c.shape), len(b)))
    minus = _real(-times, c.dtype)
    one = _real(1.0, c.dtype)
    _routine("gemm", c.dtype, 13)(*form, *sizes, minus, *first, *second, one, *result)


def subtract_square(c: Floats, a: Floats, times: float) -> None:
    """``c -= times * a @ a.T``, in the lower triangle alone."""
    (upper, *result), (flipped, *matrix) = _matrix(c, c), _matrix(a, c)
    form = b"U" if upper else b"L", b"T" if flipped else b"N"
    minus = _real(-times, c.dtype)
    one = _real(1.0, c.dtype)
    _routine("syrk", c.dtype, 10)(*form, *map(_integer, a.shape), minus, *matrix, one, *result)


def symmetric_product(lower: Floats, b: Floats) -> Floats:
    """``S @ b`` for a few columns, where ``S`` is symmetric. The upper triangle is not read."""
    if lower.shape != (len(b), len(b)):
        raise ValueError(f"Shapes {lower.shape} and {b.shape} do not agree.")
    columns = np.ascontiguousarray(b.T, dtype=lower.dtype)
    result = np.zeros_like(columns)
    upper, *matrix = _matrix(lower, result)
    one = _real(1.0, lower.dtype)
    step = _integer(1)
    first = (b"U" if upper else b"L", _integer(len(b)), one, *matrix)
    source = _address(columns)
    target = _address(result)
    for offset in range(0, columns.nbytes, len(b) * columns.itemsize):
        _routine("symv", lower.dtype, 10)(*first, source + offset, step, one, target + offset, step)
    return result.T
