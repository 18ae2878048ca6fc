"""When "auto" leaves NumPy for the compiled loops: once NumPy has used about as much time as starting them costs."""

import functools
from collections.abc import Callable
from typing import Any

from gpuoph import _threads
from gpuoph._backends import reference

_LOAD_NS = 20_000_000
_COMPILE_NS = 600_000_000
_CALL_NS = 40_000
_numpy_ns_so_far = 0


class _IfCompiled:
    """The cpu back end where its machine code is already on disk, and NumPy elsewhere."""

    NAME = "cpu"

    def __getattr__(self, name: str) -> Callable[..., Any]:
        from gpuoph._backends import cpu

        def run(*arguments: Any) -> Any:
            token = cpu.native.may_compile.set(False)
            try:
                with _threads.Limit(1):  # other threads would not see the setting
                    return getattr(cpu, name)(*arguments)
            except cpu.native.NotCompiled:
                pass
            finally:
                cpu.native.may_compile.reset(token)
            return getattr(reference, name)(*arguments)

        setattr(self, name, run)
        return run


@functools.cache
def _without_compiling() -> Any:
    from gpuoph._backends import why_missing
    from gpuoph._backends.cpu import cache

    return _IfCompiled() if cache.is_warm() and not why_missing("cpu") else reference


def for_small_work(numpy_ns: int) -> Any:
    """A back end that needs no compiler, or None once compiling is worth its time."""
    global _numpy_ns_so_far
    _numpy_ns_so_far += numpy_ns + _CALL_NS
    if _numpy_ns_so_far >= _COMPILE_NS:
        return None
    return reference if _numpy_ns_so_far < _LOAD_NS else _without_compiling()
