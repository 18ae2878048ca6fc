"""An emulated CUDA device for real CuPy: `python -m tests.emulator SCRIPT [ARGS]`. docs/gpus.md describes it."""

import importlib.util
import os
import platform
import shutil
import sys

cuda = None  # the Api, once installed


def why_missing():
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return "the emulator needs Linux on x86-64"
    if not importlib.util.find_spec("cupy"):
        return "the emulator needs CuPy: pip install '.[dev]'"
    return None if shutil.which("g++") else "the emulator needs g++"


def install():
    global cuda
    if reason := why_missing():
        raise RuntimeError(reason)
    if "cupy" in sys.modules:
        raise RuntimeError("the emulator must be installed before CuPy is imported")
    from tests.emulator import bindings, engine
    from tests.emulator.api import Api

    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(engine.CACHE / "cupy"))
    engine.load_driver_stub()
    cuda = Api()
    bindings.replace_function_tables(cuda)
    bindings.record_argument_sizes(cuda)
