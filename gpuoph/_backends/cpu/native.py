"""Call the compiled loops.

Importing Numba and loading even one function from its own cache takes 0.6 s, longer than most jobs. So each loop is
kept as plain machine code, linked by llvmlite and called through ctypes, which also releases the GIL.
"""

import bisect
import contextvars
import ctypes
import functools
import hashlib
import importlib
import itertools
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
from gpuoph._base.arrays import HostArray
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


@functools.cache
def _announce() -> None:
    import logging

    logging.getLogger("gpuoph").warning("gpuoph: compiling for this processor; later runs will not have to")


def _compile(name: str, kinds: tuple[Any, ...], symbol: str, target: processor.Processor) -> bytes | None:
    if not may_compile.get():
        raise NotCompiled(f"{name} is not compiled yet")
    _announce()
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


def _words_of(arguments: tuple[Any, ...], words: list[int]) -> list[int]:
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise ValueError("compiled loops take contiguous arrays")
            words += (argument.ctypes.data, *argument.shape)
        elif isinstance(argument, tuple):
            _words_of(argument, words)
        elif isinstance(argument, float):
            words += struct.unpack("q", struct.pack("d", argument))
        elif argument is not None:
            words.append(argument)
    return words


def _enter(entry: Any, library: object, *arguments: Any) -> int:
    """`library` is an argument only so that it, and with it the code, stays alive."""
    words = _words_of(arguments, [])
    return int(entry(struct.pack(f"{len(words)}q", *words)))


def _kind_of(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim
    if isinstance(argument, tuple):
        return type(argument), tuple(map(_kind_of, argument))
    return None if argument is None else type(argument)


def call(name: str, *arguments: Any) -> int:
    """Run `module.function` of the loops package on arrays, Python ints and floats, Nones, and named tuples of them."""
    key = (name, *map(_kind_of, arguments))
    if key not in _loops:
        with _lock:
            if key not in _loops:
                _loops[key] = _load(name, key[1:])
    return _loops[key](*arguments)


_MIN_TASK = 1 << 18  # elements; a smaller task costs more to hand over than to do
_TASKS_PER_THREAD = 4


def over_rows(
    task: Callable[[slice], int], n_rows: int, row_size: int, offsets: HostArray | None = None, id_size: int = 1
) -> list[int]:
    """Run `task` on slices of rows of about equal work: `row_size` a row, and `id_size` for each of a row's ids."""
    n_ids = 0 if offsets is None else int(offsets[-1] - offsets[0])
    work = n_rows * row_size + n_ids * id_size
    if work < 2 * _MIN_TASK or threads.count() == 1:
        return [task(slice(0, n_rows))]
    n_tasks = min(work // _MIN_TASK, _TASKS_PER_THREAD * threads.count(), n_rows)

    def work_before(row: int) -> int:
        return row * row_size + (0 if offsets is None else int(offsets[row] - offsets[0]) * id_size)

    cuts = (bisect.bisect_left(range(n_rows), number * work // n_tasks, key=work_before) for number in range(n_tasks))
    bounds = sorted({*cuts, n_rows})
    return threads.run_all(task, [slice(*pair) for pair in itertools.pairwise(bounds)])
