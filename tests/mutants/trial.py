"""One change against the tests that reach it. It is planted for good, so this runs in a process of its own."""

import importlib
import importlib.machinery
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from cupy.cuda.compiler import CompileException

from gpuoph._backends import registry
from gpuoph._backends.cuda import device, kernels
from tests.mutants.changes import BACK_END, KERNELS
from tests.mutants.survey import failure_of

KILLED, SURVIVED, SAME_CODE, NO_CODE = "killed", "survived", "compiles to the same code", "does not compile"
_COMPILE_SECONDS = 0.3


def _plant_in_python(change):
    loader, usual = importlib.machinery.SourceFileLoader, importlib.machinery.SourceFileLoader.get_code
    code = compile(change.source(), change.path, "exec")
    loader.get_code = lambda self, name: code if self.path == str(change.path) else usual(self, name)
    for name in [name for name in sys.modules if name.startswith("gpuoph._backends.cuda")]:
        del sys.modules[name]
    for function in vars(registry).values():
        getattr(function, "cache_clear", int)()


def _plant_in_a_kernel(change):
    device._owner = None  # unlike CUDA, the emulator survives a fork
    kernels.FOLDER = Path(shutil.copytree(KERNELS, Path(tempfile.mkdtemp(), "kernels")))
    (kernels.FOLDER / change.path.relative_to(KERNELS)).write_text(change.source())
    kernels.kernel.cache_clear()


def _fails(item, seconds, announce):
    """A kernel that would never end ends the process, and so is killed too."""
    announce((KILLED, item.nodeid))
    signal.setitimer(signal.ITIMER_PROF, 3 + 5 * seconds)
    signal.alarm(int(20 + 10 * seconds))  # for a wait, or a sanitizer's process
    failure = failure_of(item)
    signal.setitimer(signal.ITIMER_PROF, 0), signal.alarm(0)
    return failure


def _try_python(change, reaches, priority, announce):
    _plant_in_python(change)
    announce((KILLED, "importing"))
    importlib.import_module("gpuoph._backends.cuda")
    items = [item for item, reach in reaches.items() if (change.path.name, change.line) in reach.lines]
    in_file = [item for item, reach in reaches.items() if change.path.name in dict(reach.lines)]
    for item in sorted(items or in_file or reaches, key=lambda item: reaches[item].seconds / priority(item)):
        if _fails(item, reaches[item].seconds + _COMPILE_SECONDS * len(reaches[item].forms), announce):
            return KILLED, item.nodeid
    return SURVIVED, None


def _try_kernel(change, reaches, programs, priority, announce):
    forms = {form for form in programs if change.path.read_text() in kernels.source(form.name)}
    sources = {form: kernels.source(form.name) for form in forms}
    _plant_in_a_kernel(change)

    def differs(form):
        if form.program() is programs[form]:
            return False
        return form.machine_code(sources[form]) != form.machine_code(kernels.source(form.name))

    def cost(item):
        return (reaches[item].seconds + _COMPILE_SECONDS * len(reaches[item].forms & forms)) / priority(item)

    for item in sorted(reaches, key=cost):
        is_changed = [form.program() is not programs[form] for form in reaches[item].forms & forms]
        if any(is_changed) and _fails(item, reaches[item].seconds, announce):
            return KILLED, item.nodeid
    return SURVIVED if any(map(differs, forms)) else SAME_CODE, None


def trial(change, reaches, programs, priority, announce):
    """The verdict, and the test that killed. Each verdict announced before holds if the process then dies."""
    try:
        if change.path.parent == BACK_END:
            return _try_python(change, reaches, priority, announce)
        return _try_kernel(change, reaches, programs, priority, announce)
    except (SyntaxError, CompileException):
        return NO_CODE, None
