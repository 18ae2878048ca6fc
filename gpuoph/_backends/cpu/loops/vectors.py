"""SIMD vectors as Numba values, for the loops that the compiler cannot vectorise by itself.

LLVM maps them to whatever the processor has. Operators work lane by lane, and a scalar on the right is broadcast.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gpuoph._backends.cpu.loops.primitives import pointer_to

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"gpuoph_vector({dtype}, {lanes})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes))


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)(None))


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    first = signature.args[0]
    return [
        value if kind == first else _broadcast(builder, context.cast(builder, value, kind, first.dtype), first.lanes)
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _define_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: a if isinstance(a, _Vector) else None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, arguments))

    for right in (_Vector, types.Integer):
        lower_builtin(function, _Vector, right)(lower)


for _name in ("add", "sub", "mul", "and_", "or_", "xor", "rshift", "lshift"):
    _define_operator(getattr(operator, _name), {"rshift": "lshr", "lshift": "shl"}.get(_name, _name))


def _loader(lanes: int) -> Any:
    """load(array, index, count): the first `count` lanes from there, and zeros in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        count = context.cast(builder, arguments[2], signature.args[2], types.int64)
        pointer = pointer_to(context, builder, signature, arguments, vector, span=count)
        numbers = ir.VectorType(_INT32, lanes)(list(range(lanes)))
        mask = builder.icmp_signed("<", numbers, _broadcast(builder, builder.trunc(count, _INT32), lanes))
        return _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, pointer, _INT32(1), mask, vector(None))

    return intrinsic(lambda context, array, index, count: (_Vector(array.dtype, lanes)(array, index, count), generate))


def _converter(dtype: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.zext if signature.args[0].dtype.bitwidth < dtype.bitwidth else builder.trunc
        return convert(arguments[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda context, vector: (_Vector(dtype, vector.lanes)(vector), generate))


load_4, load_16, load_32, load_64 = map(_loader, (4, 16, 32, 64))
to_u32, to_u64 = map(_converter, (types.uint32, types.uint64))


@intrinsic  # type: ignore[untyped-decorator]
def store(context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = pointer_to(context, builder, signature, arguments, arguments[2].type, span=_INT64(vector.lanes))
        builder.store(arguments[2], pointer, align=1)
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic  # type: ignore[untyped-decorator]
def store_past_cache(context: Any, array: Any, index: Any, vector: Any) -> Any:
    """To the start of a cache line, which is then not read first. Lanes are cut to fit. End with fence()."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow = builder.trunc(arguments[2], context.get_value_type(_Vector(array.dtype, vector.lanes)))
        pointer = pointer_to(context, builder, signature, arguments, narrow.type, span=_INT64(vector.lanes))
        builder.store(narrow, pointer, align=64).set_metadata("nontemporal", builder.module.add_metadata([_INT32(1)]))
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic  # type: ignore[untyped-decorator]
def fence(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic  # type: ignore[untyped-decorator]
def larger(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = _operands(context, builder, signature, arguments)
        return _call(builder, f"llvm.umax.{_suffix(a.type)}", a.type, a, b)

    return first(first, second), generate


@intrinsic  # type: ignore[untyped-decorator]
def ones_in_lanes(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.ctpop.{_suffix(arguments[0].type)}", arguments[0].type, arguments[0])

    return vector(vector), generate


@intrinsic  # type: ignore[untyped-decorator]
def largest_lane(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        return _call(builder, f"llvm.vector.reduce.umax.{_suffix(kind)}", kind.element, arguments[0])

    return vector.dtype(vector), generate


@intrinsic  # type: ignore[untyped-decorator]
def ones_where_zero(context: Any, vector: Any) -> Any:
    """uint32 lanes with every bit set where the lane is zero, minus zero or NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.fcmp_unordered if isinstance(vector.dtype, types.Float) else builder.icmp_unsigned
        return builder.sext(compare("==", arguments[0], arguments[0].type(None)), ir.VectorType(_INT32, vector.lanes))

    return _Vector(types.uint32, vector.lanes)(vector), generate


@intrinsic  # type: ignore[untyped-decorator]
def where_equal(context: Any, vector: Any, value: Any, if_equal: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, wanted, *choices = _operands(context, builder, signature, arguments)
        return builder.select(builder.icmp_unsigned("==", lanes, wanted), *choices)

    return vector(vector, value, if_equal, otherwise), generate


@intrinsic  # type: ignore[untyped-decorator]
def lanes_between(context: Any, vector: Any, low: Any, high: Any) -> Any:
    """A uint64 whose bit i says whether low <= lane i <= high."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, lowest, highest = _operands(context, builder, signature, arguments)
        inside = builder.icmp_unsigned("<=", builder.sub(lanes, lowest), builder.sub(highest, lowest))
        return builder.zext(builder.bitcast(inside, ir.IntType(vector.lanes)), _INT64)

    return types.uint64(vector, low, high), generate
