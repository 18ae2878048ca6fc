"""When "auto" moves to a faster back end: once the slower one has used about as much time as starting it costs."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

from gpuoph._backends import reference, registry
from gpuoph._base import threads

_LOAD_NS = 20_000_000
_COMPILE_NS = 600_000_000
_CALL_NS = 40_000
_START_GPU_NS = 2_000_000_000  # importing CuPy, making a context, and the first-use check
_numpy_ns_so_far = 0
_cpu_ns_so_far = 0
_put_off_ns = 0
_has_warned = False


def _warn_of_numba(cause: str) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        warnings.warn(f"the work is done by NumPy, many times slower, because {cause}", RuntimeWarning, stacklevel=2)


class _CpuOrNumpy:
    """The cpu back end wherever its machine code can be had, and NumPy elsewhere."""

    NAME = "cpu"

    def __init__(self, may_compile: bool) -> None:
        self._may_compile = may_compile

    def __getattr__(self, name: str) -> Callable[..., Any]:
        from gpuoph._backends.cpu import native

        compiled = getattr(registry.load("cpu"), name)

        def run(*arguments: Any) -> Any:
            token = native.may_compile.set(self._may_compile)
            try:
                with threads.Limit(None if self._may_compile else 1):  # other threads would not see the setting
                    return compiled(*arguments)
            except native.NotCompiled as error:
                if self._may_compile:
                    _warn_of_numba(str(error))
            finally:
                native.may_compile.reset(token)
            return getattr(reference, name)(*arguments)

        setattr(self, name, run)
        return run


@functools.cache
def _compiled(may_compile: bool) -> Any:
    from gpuoph._backends.cpu import cache

    if (may_compile or cache.is_warm()) and not registry.why_missing("cpu"):
        return _CpuOrNumpy(may_compile)
    if may_compile:
        _warn_of_numba(str(registry.why_missing("cpu")))
    return reference


def on_host(numpy_ns: int) -> Any:
    """The back end for work that would take NumPy about this many nanoseconds."""
    global _numpy_ns_so_far
    _numpy_ns_so_far += numpy_ns + _CALL_NS
    if _numpy_ns_so_far < _LOAD_NS:
        return reference
    return _compiled(may_compile=_numpy_ns_so_far >= _COMPILE_NS + _put_off_ns)


def put_off_compiling(numpy_ns: int) -> None:
    """For when another process is seeing to it."""
    global _put_off_ns
    _put_off_ns = _numpy_ns_so_far + numpy_ns


def gpu_is_worth_starting(cpu_ns: int) -> bool:
    """For work that would take one CPU thread about this many nanoseconds."""
    global _cpu_ns_so_far
    _cpu_ns_so_far += cpu_ns // threads.count()
    return ("cupy" in sys.modules or _cpu_ns_so_far >= _START_GPU_NS) and not registry.why_missing("cuda")
