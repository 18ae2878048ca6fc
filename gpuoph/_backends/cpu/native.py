"""Call the compiled loops.

Importing Numba and loading even one function from its own cache takes 0.6 s, longer than most jobs. So each loop is
kept as plain machine code, linked by llvmlite and called through ctypes, which also releases the GIL.
"""

import bisect
import contextvars
import ctypes
import functools
import gc
import hashlib
import importlib
import itertools
import os
import platform
import struct
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuoph._backends.cpu import cache, processor
from gpuoph._base import threads
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import BackendError

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
_SHORT_ENTRY = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)


class _Loop(NamedTuple):
    entry: Callable[..., int]
    library: object = None  # which keeps the machine code alive; None if Numba runs the loop


_loops: dict[tuple[Any, ...], _Loop] = {}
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
    _announce()
    module, key = compiler(), (name, kinds)
    if key not in _failures:
        collects = gc.isenabled()
        gc.disable()  # Numba makes so many objects that looking for garbage takes a tenth of its time
        try:
            return module.object_code(name, kinds, symbol, target)  # type: ignore[no-any-return]
        except Exception as error:
            _failures[key] = error
        finally:
            if collects:
                gc.enable()
    cause = f"Numba cannot compile {name} ({_failures[key]}); repair it, or use the numpy back end"
    raise NotCompiled(cause) from _failures[key]


def _load(name: str, kinds: tuple[Any, ...]) -> _Loop:
    llvm, jit = linker()
    target = processor.target()
    key = f"{name} {kinds} {target} {sys.platform} {object.__basicsize__}"
    symbol = "loop_" + hashlib.sha256(key.encode()).hexdigest()[:16]
    checks_bounds = os.environ.get("NUMBA_BOUNDSCHECK", "0") != "0"
    if checks_bounds or (code := cache.read(key)) is None:
        if not may_compile.get():
            raise NotCompiled(f"{name} is not compiled yet")
        with cache.turn_for(key):
            if checks_bounds or (code := cache.read(key)) is None:
                if (code := _compile(name, kinds, symbol, target)) is None:
                    return _Loop(compiler().dispatcher(name))
                cache.write(key, code)
    try:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        library = builder.export_symbol(symbol).link(jit, symbol)
    except RuntimeError:  # a platform whose objects this linker cannot load: slower to start, but the same loops
        return _Loop(compiler().dispatcher(name))
    return _Loop(_ENTRY(library[symbol]), library)


def _gather(arguments: tuple[Any, ...], kinds: list[Any], words: list[int]) -> None:
    """An array goes as its own address, from which the loop reads where its data is, and its shape."""
    for argument in arguments:
        kind = type(argument)
        if kind is np.ndarray or isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous:
                raise ValueError("compiled loops take contiguous arrays")
            kinds += argument.dtype, argument.ndim
            words.append(id(argument))
            continue
        kinds.append(kind)
        if kind is int:
            words.append(argument)
        elif kind is float:
            words += struct.unpack("q", struct.pack("d", argument))
        elif isinstance(argument, tuple):
            _gather(argument, kinds, words)
        elif argument is not None:
            words.append(int(argument))


def _kind_of(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.dtype, argument.ndim
    if isinstance(argument, tuple):
        return type(argument), tuple(map(_kind_of, argument))
    return None if argument is None else type(argument)


def _prepared(name: str, arguments: tuple[Any, ...]) -> tuple[_Loop, bytes]:
    kinds: list[Any] = [name]
    words: list[int] = []
    _gather(arguments, kinds, words)
    if (loop := _loops.get(key := tuple(kinds))) is None:
        with _lock:
            loop = _loops[key] = _loops.get(key) or _load(name, tuple(map(_kind_of, arguments)))
    return loop, struct.pack(f"{len(words)}q", *words)


def call(name: str, *arguments: Any) -> int:
    """Run `module.function` of the loops package on arrays, Python ints and floats, Nones, and named tuples of them."""
    loop, words = _prepared(name, arguments)
    return loop.entry(*arguments) if loop.library is None else loop.entry(words)


def bound(name: str, *arguments: Any) -> Callable[[], int]:
    """A short call, to be repeated on the same arrays. It keeps the GIL, since handing that over would take longer."""
    loop, words = _prepared(name, arguments)
    if loop.library is None:
        return functools.partial(loop.entry, *arguments)
    repeat = functools.partial(ctypes.cast(loop.entry, _SHORT_ENTRY), words)  # type: ignore[arg-type]
    vars(repeat)["arguments"] = arguments  # which `words` points at
    return repeat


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
