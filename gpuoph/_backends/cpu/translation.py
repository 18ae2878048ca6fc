"""Translate Python to LLVM code with Numba, and stop there.

Numba would optimise each helper and emit its machine code, and then do both again for each of its callers. Doing them
once, for the whole loop, saves a third of the time to compile.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target


class _Unoptimised(JITCodeLibrary):  # type: ignore[misc]
    """Should Numba rename these steps, they run again: slower to compile, but still right."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Lean(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's pipeline, less the passes for closures and array expressions, which the loops do not use."""

    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [
            one for one in passes.passes if one[0].name() not in ("inline_closure_likes", "nopython_rewrites")
        ]
        passes.finalize()
        return [passes]


@global_compiler_lock  # type: ignore[untyped-decorator]
@functools.cache
def translate(function: Callable[..., Any], argument_types: tuple[Any, ...], *, for_c: bool = False) -> Any:
    """Numba's CompileResult, whose library holds the function and all that it calls."""
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.forceinline = True
    flags.no_cfunc_wrapper, flags.nrt, flags.error_model = not for_c, False, "numpy"
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Unoptimised(cpu_target.target_context.codegen(), function.__name__)
    result = compiler.compile_extra(
        *contexts, function, argument_types, None, flags, {}, library=library, pipeline_class=_Lean
    )
    library.finalize()
    return result
