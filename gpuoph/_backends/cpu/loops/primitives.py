"""The decorators for loops, and the machine operations that Numba does not expose."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuoph._seeding import MIX_FIRST, MIX_SECOND

Function = TypeVar("Function", bound=Callable[..., Any])
Buffer: TypeAlias = Any  # a C-contiguous array, as Numba sees it
Word: TypeAlias = Any  # a machine integer

# Numba widens all arithmetic to 64 bits and makes a float of signed with unsigned, so the loops cast often.
u8, u32, u64, i32, i64 = numba.uint8, numba.uint32, numba.uint64, numba.int32, numba.int64

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
_BYTE, _INT32, _INT64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def loop(function: Function) -> Function:
    return cast(Function, numba.njit(**_OPTIONS)(function))


def inline(function: Function) -> Function:
    """For helpers, which only loops call: leaving out the Python wrapper halves the time to compile."""
    options = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def _operation(result: Any, arity: int) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function that emits its LLVM code."""

    def define(generate: Callable[..., Any]) -> Any:
        typers = {
            1: lambda context, a: (result(a), generate),
            2: lambda context, a, b: (result(a, b), generate),
            3: lambda context, a, b, c: (result(a, b, c), generate),
            4: lambda context, a, b, c, d: (result(a, b, c, d), generate),
        }
        return intrinsic(typers[arity])

    return define


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, target: Any, span: int = 0) -> Any:
    """The address of array[index] as a pointer to `target`. With bounds checks on, `span` items there must exist."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    if span and context.enable_boundscheck:
        for position in (index, builder.add(index, _INT64(span - 1))):
            cgutils.do_boundscheck(context, builder, position, array.nitems)
    return builder.bitcast(builder.gep(array.data, [index]), target.as_pointer())


@_operation(types.uint64, 2)
def load_word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """load_word(bytes, index): the eight bytes there, little-endian."""
    return builder.load(_pointer(context, builder, signature, arguments, _INT64, span=8), align=1)


@_operation(types.uint64, 4)
def bytes_between(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """bytes_between(bytes, index, low, high): bit i says whether low <= bytes[index + i] <= high, for 64 bytes."""
    vector = ir.VectorType(_BYTE, 64)

    def broadcast(position: int) -> Any:
        byte = context.cast(builder, arguments[position], signature.args[position], types.uint8)
        first = builder.insert_element(vector(None), byte, _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, 64)(None))

    block = builder.load(_pointer(context, builder, signature, arguments, vector, span=64), align=1)
    low, high = broadcast(2), broadcast(3)
    return builder.bitcast(builder.icmp_unsigned("<=", builder.sub(block, low), builder.sub(high, low)), _INT64)


@_operation(types.none, 2)
def prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """prefetch(array, index): start loading that cache line. It never faults, so the index may be past the end."""
    pointer = _pointer(context, builder, signature, arguments, _BYTE)
    function_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    builder.call(function, [pointer, _INT32(0), _INT32(3), _INT32(1)])
    return context.get_dummy_value()


@_operation(types.uint64, 1)
def trailing_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a uint64; 64 for zero."""
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@_operation(types.int64, 1)
def count_ones(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a uint64."""
    return builder.ctpop(arguments[0])


@inline
def mix(word: Word) -> Word:
    word = (word ^ (word >> u64(30))) * u64(MIX_FIRST)
    word = (word ^ (word >> u64(27))) * u64(MIX_SECOND)
    return word ^ (word >> u64(31))


@inline
def note_bits(bits: Word, base: int, positions: Buffer, count: int) -> int:
    """Append base + the position of each set bit. Writing sixteen at a time, needed or not, keeps branches predictable."""
    end = count + count_ones(bits)
    while count < end:
        for i in range(16):
            positions[u64(count + i)] = base + i64(trailing_zeros(bits))
            bits &= bits - u64(1)
        count += 16
    return int(end)
