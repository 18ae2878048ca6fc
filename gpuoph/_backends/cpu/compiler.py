"""Compile a Numba loop into an object file that needs neither Numba nor Python to run."""

import importlib
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpuoph._backends.cpu.loops.primitives import inline

_C_LIBRARY = ("llvm.", "memset", "memcpy", "memmove")


def dispatcher(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"{__package__}.loops.{module}"), function)


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple):
        dtype, ndim = kind
        return types.Array(numba.from_dtype(dtype), ndim, "C")
    return {None: types.none, bool: types.int64, int: types.int64, float: types.float64}[kind]


def _argument_reader(argument_types: Sequence[Any]) -> Any:
    """Reads a tuple of arguments from 8-byte words: a scalar is one word, an array its address and then its shape."""
    result_type = types.Tuple(argument_types)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        words = (builder.load(builder.gep(arguments[0], [word(index)])) for index in range(1 << 10))

        def read(kind: Any) -> Any:
            if kind == types.none:
                return context.get_dummy_value()
            if not isinstance(kind, types.Array):
                return builder.bitcast(next(words), context.get_value_type(kind))
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(words), array.data.type)
            shape = [next(words) for _ in range(kind.ndim)]
            strides = [word(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
            for extent in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], extent))
            context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
            return array._getvalue()

        return context.make_tuple(builder, result_type, [read(kind) for kind in argument_types])

    return intrinsic(lambda typing_context, block: (result_type(block), generate))


def object_code(name: str, kinds: Sequence[Any], symbol: str) -> bytes | None:
    """`int64 symbol(const int64 *arguments)`, or None if the loop needs Numba's runtime, as with bounds checks on."""
    if numba.config.BOUNDSCHECK:
        return None
    loop, read_arguments = inline(dispatcher(name).py_func), _argument_reader([_numba_type(kind) for kind in kinds])
    compile_entry = numba.cfunc(types.int64(types.CPointer(types.int64)), error_model="numpy", _nrt=False)
    entry = compile_entry(lambda block: loop(*read_arguments(block)))

    module = llvm.parse_assembly(entry.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == entry.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=3, reloc="pic"
    )
    passes = llvm.create_new_module_pass_manager()
    # A loop that cannot raise always returns Numba's status 0; propagating that removes the calls into Python.
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    if any(function.is_declaration and not function.name.startswith(_C_LIBRARY) for function in module.functions):
        return None
    return bytes(machine.emit_object(module))
