"""The decorators for loops, and the machine operations that Numba does not expose."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpuoph._backends.cpu.translation import translate
from gpuoph._core.seeds import MIX_FIRST, MIX_SECOND

Function = TypeVar("Function", bound=Callable[..., Any])
Buffer: TypeAlias = Any  # a C-contiguous array, as Numba sees it
Word: TypeAlias = Any  # a machine integer

# Numba widens all arithmetic to 64 bits and makes a float of signed with unsigned, so the loops cast often.
u8, u32, u64, i32, i64 = numba.uint8, numba.uint32, numba.uint64, numba.int32, numba.int64

_BYTE, _INT32, _INT64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def loop(function: Function) -> Function:
    return cast(Function, numba.njit(nogil=True, error_model="numpy", _nrt=False)(function))


def inline(function: Function) -> Function:
    """For helpers, which only loops call."""

    def typer(typing_context: Any, *argument_types: Any) -> Any:
        helper = translate(function, tuple(map(types.unliteral, argument_types)))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.add_linking_libs([helper.library])
            values = cgutils.unpack_tuple(builder, arguments[0])
            return context.call_internal(builder, helper.fndesc, helper.signature, values)

        return helper.signature.return_type(types.StarArgTuple.from_types(helper.signature.args)), generate

    return cast(Function, intrinsic(typer))


def _operation(result: Any, arity: int) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function that emits its LLVM code."""

    def define(generate: Callable[..., Any]) -> Any:
        typers = {
            1: lambda context, a: (result(a), generate),
            2: lambda context, a, b: (result(a, b), generate),
            3: lambda context, a, b, c: (result(a, b, c), generate),
        }
        return intrinsic(typers[arity])

    return define


def pointer_to(context: Any, builder: Any, signature: Any, arguments: Any, target: Any, span: Any = None) -> Any:
    """The address of array[index] as a pointer to `target`. With bounds checks on, `span` items there must exist."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    if span is not None and context.enable_boundscheck:
        for position in (index, builder.add(index, span)):
            cgutils.do_boundscheck(context, builder, position, builder.add(array.nitems, _INT64(1)))
    return builder.bitcast(builder.gep(array.data, [index]), target.as_pointer())


@_operation(types.uint64, 2)
def load_word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """load_word(bytes, index): the eight bytes there, little-endian."""
    return builder.load(pointer_to(context, builder, signature, arguments, _INT64, span=_INT64(8)), align=1)


@_operation(types.none, 3)
def store_word(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """store_word(bytes, index, word): the inverse of load_word."""
    builder.store(arguments[2], pointer_to(context, builder, signature, arguments, _INT64, span=_INT64(8)), align=1)
    return context.get_dummy_value()


@_operation(types.none, 2)
def prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """prefetch(array, index): start loading that cache line. It never faults, so the index may be past the end."""
    pointer = pointer_to(context, builder, signature, arguments, _BYTE)
    function_type = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    builder.call(function, [pointer, _INT32(0), _INT32(3), _INT32(1)])
    return context.get_dummy_value()


@intrinsic  # type: ignore[untyped-decorator]
def array_at(context: Any, address: Any, shape: Any, item: Any) -> Any:
    """array_at(address, shape, item type): a view of memory that the caller keeps alive."""
    kind = types.Array(item.instance_type, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, sizes = context.make_array(kind)(context, builder), cgutils.unpack_tuple(builder, arguments[1])
        strides = [item_size := _INT64(kind.dtype.bitwidth // 8)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()  # noqa: SLF001 - Numba's way to finish a value

    return kind(address, shape, item), generate


@_operation(types.uint64, 1)
def trailing_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a uint64; 64 for zero."""
    return builder.cttz(arguments[0], ir.IntType(1)(0))


@_operation(types.uint64, 1)
def leading_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a uint64; 64 for zero."""
    return builder.ctlz(arguments[0], ir.IntType(1)(0))


@_operation(types.uint64, 2)
def folded_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of two uint64: the halves of their 128-bit product, XORed."""
    product = builder.mul(*(builder.zext(word, ir.IntType(128)) for word in arguments))
    return builder.trunc(builder.xor(product, builder.lshr(product, ir.IntType(128)(64))), _INT64)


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
    """Append base + the position of each set bit, sixteen at a time, needed or not, to keep branches predictable."""
    end = count + count_ones(bits)
    while count < end:
        for i in range(16):
            positions[u64(count + i)] = base + i64(trailing_zeros(bits))
            bits &= bits - u64(1)
        count += 16
    return int(end)
