"""A numba type for a short vector of reals, which the processor works on all at once.

A loop that is written with `Lanes` is vector code on any processor, and in either precision: a plain number
that meets one takes on its type. Numba alone would widen single precision at every constant.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

#: The processor that code is compiled for. Numba keeps a cache for each.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
#: The width of a vector. It is two registers or more, as one chain of dependent sums leaves a core half idle.
BYTES = 128 if "+avx512f" in _FEATURES else 64
#: The rows of a product that are summed at a time. Their sums fill most of the registers.
ROWS = 6
_INDEX = ir.IntType(32)


def work_space(count: int, dtype: Any) -> Any:
    """Zeros for so many vectors, from the entry that is `aligned`.

    A loop cannot make its own: numba frees an array after its last use, and `Vectors` do not count as one.
    """
    return np.zeros((count + 1) * BYTES, np.uint8).view(dtype)


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, real: Any, count: int) -> None:
        self.real = real
        self.count = count
        super().__init__(f"Lanes({real}, {count})")

    @classmethod
    def of(cls, real: Any, width: int = BYTES) -> "Lanes":
        return cls(real, 8 * width // real.bitwidth)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer | types.Boolean) else None


class Vectors(types.Type):  # type: ignore[misc]
    """A pointer to reals, which is indexed a vector at a time."""

    def __init__(self, lanes: Lanes) -> None:
        self.lanes = lanes
        super().__init__(f"Vectors({lanes})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.real).get_value_type(), kind.count))


@register_model(Vectors)
class _VectorsModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Vectors) -> None:
        super().__init__(manager, kind, manager.lookup(kind.lanes).get_value_type().as_pointer())


def _to_every_lane(context: Any, builder: Any, source: Any, target: Lanes, value: Any) -> Any:
    empty = context.get_value_type(target)(None)
    first = builder.insert_element(empty, context.cast(builder, value, source, target.real), _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, target.count)(None))


def _typed(function: Any, rule: Callable[..., Any]) -> None:
    """Give one of Python's operators the signatures that a rule finds for its arguments."""
    members = {"key": function, "generic": lambda _, kinds, __: rule(*kinds)}
    infer_global(function)(type("Typing", (AbstractTemplate,), members))


def _common(*kinds: Any) -> Any:
    """The signature of a function of vectors, some of which may be given as plain numbers."""
    found = next((kind for kind in kinds if isinstance(kind, Lanes)), None)
    return None if found is None else found(*[found] * len(kinds))


def _arithmetic(name: str, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=("contract",))

    for function in (getattr(operator, name), getattr(operator, "i" + name)):
        _typed(function, _common)
        lower_builtin(function, Lanes, Lanes)(generate)


_arithmetic("add", "fadd")
_arithmetic("sub", "fsub")
_arithmetic("mul", "fmul")
_arithmetic("truediv", "fdiv")
_typed(operator.neg, _common)
lower_builtin(operator.neg, Lanes)(lambda context, builder, signature, values: builder.fneg(*values))
_typed(operator.getitem, lambda at, _: at.lanes(at, types.intp) if isinstance(at, Vectors) else None)
_typed(
    operator.setitem, lambda at, *_: types.void(at, types.intp, at.lanes) if isinstance(at, Vectors) else None
)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(builder.gep(values[0], [values[1]]), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], builder.gep(values[0], [values[1]]), align=4)
    return context.get_dummy_value()


lower_cast(types.Number, Lanes)(_to_every_lane)
lower_cast(types.Boolean, Lanes)(_to_every_lane)
lower_builtin(operator.getitem, Vectors, types.Integer)(_load)
lower_builtin(operator.setitem, Vectors, types.Integer, Lanes)(_store)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


def _vectors(width: int) -> Any:
    def typed(context: Any, array: Any, start: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return builder.bitcast(_address(context, builder, signature, values), kind)

        return Vectors(Lanes.of(array.dtype, width))(array, types.intp), generate

    return intrinsic(typed)


def _prefetch(context: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


def _entry(context: Any, at: Vectors, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        reals = builder.bitcast(values[0], context.get_value_type(at.lanes.real).as_pointer())
        return builder.load(builder.gep(reals, [values[1]]))

    return at.lanes.real(at, types.intp), generate


def _aligned(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.ptrtoint(
            context.make_array(array)(context, builder, values[0]).data, cgutils.intp_t
        )
        ahead = builder.and_(builder.neg(address), cgutils.intp_t(BYTES - 1))
        return builder.udiv(ahead, cgutils.intp_t(array.dtype.bitwidth // 8))

    return types.intp(array), generate


def _lanes_in(context: Any, array: Any) -> Any:
    return types.intp(array), lambda context, *_: context.get_constant(
        types.intp, Lanes.of(array.dtype).count
    )


def _is_single(context: Any, x: Lanes) -> Any:
    return types.boolean(x), lambda *_: ir.IntType(1)(x.real == types.float32)


def _choice(comparison: str) -> Any:
    def typed(context: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *values[:2]), *values[2:])

        return _common(x, limit, then, otherwise), generate

    return intrinsic(typed)


def _builtin(name: str) -> Any:
    def typed(context: Any, x: Lanes) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = ir.FunctionType(values[0].type, [values[0].type])
            full = f"llvm.{name}.v{x.count}f{x.real.bitwidth}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), values)

        return x(x), generate

    return intrinsic(typed)


def _bits(builder: Any, x: Any, kind: Lanes) -> tuple[Any, Any]:
    """A vector's bits as integers, and the length of its mantissas."""
    integers = ir.VectorType(ir.IntType(kind.real.bitwidth), kind.count)
    return builder.bitcast(x, integers), integers([int(np.finfo(kind.real.name).nmant)] * kind.count)


def _two_to(context: Any, x: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.shl(*_bits(builder, values[0], x)), values[0].type)

    return x(x), generate


def _exponent(context: Any, x: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.trunc(builder.lshr(*_bits(builder, values[0], x)), ir.VectorType(_INDEX, x.count))
        bias = biased.type([int(np.finfo(x.real.name).maxexp) - 1] * x.count)
        return builder.sitofp(builder.sub(biased, bias), values[0].type)

    return x(x), generate


def _every_lane(context: Any, value: Any, like: Lanes) -> Any:
    return like(like, like), lambda context, builder, signature, values: values[0]


def _any_lane(context: Any, x: Lanes) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(x.count)
        differs = builder.fcmp_unordered("!=", values[0], values[0].type(None))
        return builder.icmp_unsigned("!=", builder.bitcast(differs, bits), bits(0))

    return types.boolean(x), generate


def _look_up(context: Any, table: Any, index: Lanes, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[2]])
        whole = builder.fptosi(values[1], ir.VectorType(_INDEX, index.count))
        result = values[1]
        for lane in map(_INDEX, range(index.count)):
            found = builder.load(builder.gep(start, [builder.extract_element(whole, lane)]))
            found = context.cast(builder, found, table.dtype, index.real)
            result = builder.insert_element(result, found, lane)
        return result

    return index(table, index, types.intp), generate


#: The `Vectors` that start so many entries after an array's first in memory.
vectors: Callable[[Any, int], Any] = _vectors(BYTES)
#: The same at half the width.
registers: Callable[[Any, int], Any] = _vectors(BYTES // 2)
#: The one real that lies so many after the start of some `Vectors`.
entry: Callable[[Any, int], Any] = intrinsic(_entry)
#: Start to bring an entry into cache. It may lie beyond the array.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
#: The first entry of an array that lies at the edge of a vector.
aligned: Callable[[Any], int] = intrinsic(_aligned)
#: The lanes of a vector of an array's entries, as a constant.
lanes_in: Callable[[Any], int] = intrinsic(_lanes_in)
#: Whether a vector is in single precision. It is a constant, so the other branch is compiled away.
is_single: Callable[[Any], bool] = intrinsic(_is_single)
#: ``then if x < limit else otherwise``, lane by lane; and the same for ``x == limit``.
where_less: Callable[[Any, Any, Any, Any], Any] = _choice("<")
where_equal: Callable[[Any, Any, Any, Any], Any] = _choice("==")
sqrt: Callable[[Any], Any] = _builtin("sqrt")
floor: Callable[[Any], Any] = _builtin("floor")
#: The power of two whose biased exponent is in the last bits of a real, and the exponent of a positive real.
two_to: Callable[[Any], Any] = intrinsic(_two_to)
exponent: Callable[[Any], Any] = intrinsic(_exponent)
#: A number as a vector like another.
every_lane: Callable[[float, Any], Any] = intrinsic(_every_lane)
#: Whether any lane is not zero.
any_lane: Callable[[Any], bool] = intrinsic(_any_lane)
#: ``table[offset + index]`` for the whole number in each lane.
look_up: Callable[[Any, Any, int], Any] = intrinsic(_look_up)
