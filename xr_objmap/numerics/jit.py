"""How loops are compiled: by numba, each at its first use, without the GIL, and once for all later processes.

The machine code is kept in ``NUMBA_CACHE_DIR``, beside the source, or in the user's cache: the first of them
that can be written. If none can, each process compiles for itself.
"""

from collections.abc import Callable
from threading import Lock
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

#: A product and a sum may be fused, but nothing is reordered, and NaN keeps its meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_REALS = numba.types.CPointer(numba.float64)
_STEP = numba.void(numba.types.CPointer(numba.int64), _REALS, _REALS, _REALS, _REALS, numba.int64)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # no folder can be written
        return compiler(cache=False)(function)


def compiled(function: Function) -> Function:
    """A loop that Python calls."""
    return cast(Function, _cached(lambda cache: numba.njit(cache=cache, nogil=True, **_OPTIONS), function))


def inlined(function: Function) -> Function:
    """A formula in a loop."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


class Step:
    """A loop that a `compiled` one can `call` by its address, so that only those in use are ever compiled.

    It takes a pointer to integers, four pointers to reals, and a count.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: Any = None
        self._lock = Lock()

    @property
    def address(self) -> int:
        """Where it is in this process."""
        with self._lock:
            if self._compiled is None:
                self._compiled = _cached(
                    lambda cache: numba.cfunc(_STEP, cache=cache, **_OPTIONS), self._function
                )
        return int(self._compiled.address)


def _call(context: Any, step: Any, code: Any, a: Any, b: Any, work: Any, tables: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in _STEP.args]
        function = builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), kinds).as_pointer())
        pointers = map(builder.inttoptr, arguments[1:-1], kinds)
        builder.call(function, [*pointers, arguments[-1]])
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 7), generate


def _widest(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own `add` takes only the attributes that have no value.
        builder.function.attributes.update({'"prefer-vector-width"="512"', "noinline"})
        return context.get_dummy_value()

    return numba.void(), generate


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


#: Run a `Step`, given its address, those of its five arrays, and its count.
call: Callable[..., None] = intrinsic(_call)
#: Let the calling loop use the widest vectors that the processor has. LLVM would use half of AVX-512.
widest: Callable[[], None] = intrinsic(_widest)
#: The same 64 bits as the other type.
as_integer: Callable[[float], int] = _reinterpreting(numba.float64, numba.int64)
as_float: Callable[[int], float] = _reinterpreting(numba.int64, numba.float64)
