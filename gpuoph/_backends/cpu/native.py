"""Call the compiled loops.

Importing Numba and loading even one function from its own cache takes 0.6 s, longer than most jobs. So each loop is
kept as plain machine code, linked by llvmlite and called through ctypes, which also releases the GIL.
"""

import contextvars
import ctypes
import functools
import hashlib
import importlib
import os
import platform
import struct
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuoph._backends.cpu import cache, processor
from gpuoph._base import threads
from gpuoph._base.errors import BackendError

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_loops: dict[tuple[Any, ...], Callable[..., int]] = {}
_failures: dict[tuple[Any, ...], Exception] = {}
_lock = threading.Lock()
may_compile = contextvars.ContextVar("gpuoph_may_compile", default=True)


class NotCompiled(BackendError):
    """A loop has no machine code yet, and Numba is broken or `may_compile` is off."""


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


threads.after_fork(_renew_lock)


def _needs_jit_link() -> bool:
    """On ARM the default linker aborts the process if a loop's code and constants land more than 4 GiB apart."""
    return sys.platform == "linux" and platform.machine() == "aarch64"


@functools.cache
def linker() -> tuple[Any, Any]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm, llvm.create_lljit_compiler(use_jit_link=_needs_jit_link(), suppress_errors=True)


@functools.cache
def _imported_compiler() -> Any:
    """The module, or what went wrong, so that a broken Numba is tried only once."""
    try:
        return importlib.import_module(f"{__package__}.compiler")
    except Exception as error:
        return error


def compiler() -> Any:
    if isinstance(found := _imported_compiler(), Exception):
        raise NotCompiled(f"Numba cannot be imported ({found}); repair it, or use the numpy back end") from found
    return found


def _compile(name: str, kinds: tuple[Any, ...], symbol: str, target: processor.Processor) -> bytes | None:
    if not may_compile.get():
        raise NotCompiled(f"{name} is not compiled yet")
    module, key = compiler(), (name, kinds)
    if key not in _failures:
        try:
            return module.object_code(name, kinds, symbol, target)  # type: ignore[no-any-return]
        except Exception as error:
            _failures[key] = error
    cause = f"Numba cannot compile {name} ({_failures[key]}); repair it, or use the numpy back end"
    raise NotCompiled(cause) from _failures[key]


def _load(name: str, kinds: tuple[Any, ...]) -> Callable[..., int]:
    llvm, jit = linker()
    target = processor.target()
    key = f"{name} {kinds} {target} {sys.platform}"
    symbol = "loop_" + hashlib.sha256(key.encode()).hexdigest()[:16]
    code = None if os.environ.get("NUMBA_BOUNDSCHECK", "0") != "0" else cache.read(key)
    if code is None:
        code = _compile(name, kinds, symbol, target)
        if code is None:
            return compiler().dispatcher(name)  # type: ignore[no-any-return]
        cache.write(key, code)
    try:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        library = builder.export_symbol(symbol).link(jit, symbol)
    except RuntimeError:  # a platform whose objects this linker cannot load: slower to start, but the same loops
        return compiler().dispatcher(name)  # type: ignore[no-any-return]
    return functools.partial(_enter, _ENTRY(library[symbol]), library)


def _enter(entry: Any, library: object, *arguments: Any) -> int:
    """`library` is an argument only so that it, and with it the code, stays alive."""
    words: list[int] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise ValueError("compiled loops take contiguous arrays")
            words += (argument.ctypes.data, *argument.shape)
        elif isinstance(argument, float):
            words += struct.unpack("q", struct.pack("d", argument))
        elif argument is not None:
            words.append(argument)
    return int(entry(struct.pack(f"{len(words)}q", *words)))


def call(name: str, *arguments: Any) -> int:
    """Run `module.function` of the loops package on arrays, Python ints and floats, and Nones."""
    kinds = [(a.dtype, a.ndim) if isinstance(a, np.ndarray) else None if a is None else type(a) for a in arguments]
    key = (name, *kinds)
    if key not in _loops:
        with _lock:
            if key not in _loops:
                _loops[key] = _load(name, key[1:])
    return _loops[key](*arguments)
