"""How loops are compiled: by numba, each at its first use, without the GIL, and once for all later processes.

The machine code is kept in ``NUMBA_CACHE_DIR``, beside the source, or in the user's cache: the first of them
that can be written. If none can, each process compiles for itself.
"""

from collections.abc import Callable
from functools import cache
from threading import Lock
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from .lanes import Lanes, Vectors

Function = TypeVar("Function", bound=Callable[..., Any])

#: A product and a sum may be fused, but nothing is reordered, and NaN keeps its meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
#: No loop makes an array, so none need count references. That and the unused wrapper are slow to compile.
_LOOP = _OPTIONS | {"_nrt": False, "no_cfunc_wrapper": True}
_REALS = numba.types.CPointer(numba.float64)


def _step_signature(real: Any) -> Any:
    vectors = Vectors(Lanes.of(real))
    return numba.void(numba.types.CPointer(numba.int64), _REALS, vectors, vectors, _REALS, numba.int64)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # no folder can be written
        return compiler(cache=False)(function)


def compiled(function: Function) -> Function:
    """A loop that Python calls."""
    return cast(Function, _cached(lambda cache: numba.njit(cache=cache, nogil=True, **_LOOP), function))


def for_matrices(read: int, *scalars: type) -> Callable[[Function], Function]:
    """The same for some matrices to `read`, one to write, a work space and `scalars`, in any layouts."""

    @cache
    def of_type(function: Function, dtype: np.dtype[Any]) -> Any:
        real = numba.from_dtype(dtype)
        given = [numba.types.Array(real, 2, "A", readonly=True)] * read
        signature = (*given, real[:, :], real[::1], *(numba.typeof(kind()) for kind in scalars))
        return _cached(lambda cache: numba.njit(signature, cache=cache, nogil=True, **_LOOP), function)

    def decorate(function: Function) -> Function:
        return cast(Function, lambda a, *others: of_type(function, a.dtype)(a, *others))

    return decorate


def inlined(function: Function) -> Function:
    """A formula in a loop."""
    return cast(Function, register_jitable(forceinline=True, **_LOOP)(function))


class Step:
    """A loop that a `compiled` one can `call` by its address, so that only those in use are ever compiled.

    It takes pointers to integers, to reals, twice to vectors and again to reals, and then a count.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[Any, Any] = {}
        self._lock = Lock()

    def address(self, dtype: Any) -> int:
        """Where it is in this process, for vectors of one type."""
        with self._lock:
            if dtype not in self._compiled:
                signature = _step_signature(numba.from_dtype(np.dtype(dtype)))
                self._compiled[dtype] = _cached(
                    lambda cache: numba.cfunc(signature, cache=cache, **_OPTIONS), self._function
                )
        return int(self._compiled[dtype].address)


def _call(context: Any, step: Any, code: Any, a: Any, b: Any, work: Any, tables: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in _step_signature(numba.float64).args]
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), kinds).as_pointer())
        pointers = map(builder.inttoptr, arguments[1:-1], kinds)
        builder.call(function, [*pointers, arguments[-1]])
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 7), generate


#: Run a `Step`, given its address, those of its five arrays, and its count.
call: Callable[..., None] = intrinsic(_call)
