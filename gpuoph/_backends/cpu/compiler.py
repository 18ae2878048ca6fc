"""Compile a Numba loop into an object file that needs neither Numba nor Python to run."""

import importlib
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpuoph._backends.cpu.loops.primitives import i64, inline
from gpuoph._backends.cpu.processor import Processor
from gpuoph._backends.cpu.translation import translate

_C_LIBRARY = ("llvm.", "memset", "memcpy", "memmove", "sqrt")


def dispatcher(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__package__}.loops.{module}"), function)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple) and isinstance(kind[1], tuple):
        return types.BaseTuple.from_types([_numba_type(member) for member in kind[1]], kind[0])
    if isinstance(kind, tuple):
        dtype, ndim = kind
        return types.Array(numba.from_dtype(dtype), ndim, "C")
    return {None: types.none, bool: types.int64, int: types.int64, float: types.float64}[kind]


def _parameter_types(function: Any, kinds: Sequence[Any]) -> list[Any]:
    """Numba takes a function's *arguments as one tuple."""
    argument_types, n_named = [_numba_type(kind) for kind in kinds], function.__code__.co_argcount
    named, rest = argument_types[:n_named], argument_types[n_named:]
    return [*named, types.Tuple(rest)] if rest else named


def _argument_reader(argument_types: Sequence[Any]) -> Any:
    """Reads a tuple of arguments from 8-byte words: a scalar's value, or the address of a NumPy array."""
    result_type = types.Tuple(argument_types)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        words = (builder.load(builder.gep(arguments[0], [word(index)])) for index in range(1 << 10))

        def word_at(address: Any, index: int) -> Any:
            return builder.load(builder.gep(builder.inttoptr(address, word.as_pointer()), [word(index)]))

        def read(kind: Any) -> Any:
            if kind == types.none:
                return context.get_dummy_value()
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(member) for member in kind])
            if not isinstance(kind, types.Array):
                return builder.bitcast(next(words), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            fields = builder.add(next(words), word(object.__basicsize__))  # data, nd, dimensions: NumPy's fixed ABI
            data, dimensions = builder.inttoptr(word_at(fields, 0), array.data.type), word_at(fields, 2)
            shape = [word_at(dimensions, axis) for axis in range(kind.ndim)]
            strides = [word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for extent in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], extent))
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
            return array._getvalue()  # noqa: SLF001 - Numba's documented way

        return read(result_type)

    return intrinsic(lambda typing_context, block: (result_type(block), generate))


def _optimise(module: Any, machine: Any) -> None:
    """A loop that cannot raise always returns Numba's status 0; propagating that removes the calls into Python."""
    if hasattr(llvm, "create_module_pass_manager"):  # llvmlite before 0.45, whose new manager lacks these passes
        passes = llvm.create_module_pass_manager()
        machine.add_analysis_passes(passes)
        builder = llvm.create_pass_manager_builder()
        builder.opt_level, builder.inlining_threshold, builder.loop_vectorize = 3, 275, True
        builder.populate(passes)
        passes.add_ipsccp_pass()
        passes.add_cfg_simplification_pass()
        passes.add_global_dce_pass()
        passes.run(module)
        return
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes = builder.getModulePassManager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, builder)


def object_code(name: str, kinds: Sequence[Any], symbol: str, target: Processor) -> bytes | None:
    """`int64 symbol(const int64 *arguments)`, or None if the loop needs Numba's runtime, as with bounds checks on."""
    if numba.config.BOUNDSCHECK:
        return None
    function = dispatcher(name).py_func
    loop, read_arguments = inline(function), _argument_reader(_parameter_types(function, kinds))
    entry = translate(lambda block: i64(loop(*read_arguments(block))), (types.CPointer(types.int64),), for_c=True)

    module = llvm.parse_assembly(entry.library.get_llvm_str())
    for value in (*module.functions, *module.global_variables):
        if value.name == entry.fndesc.llvm_cfunc_wrapper_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=target.name, features=target.features, opt=3, reloc="pic"
    )
    _optimise(module, machine)
    if any(callee.is_declaration and not callee.name.startswith(_C_LIBRARY) for callee in module.functions):
        return None
    return bytes(machine.emit_object(module))
