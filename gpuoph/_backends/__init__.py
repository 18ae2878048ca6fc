"""Choosing a back end. Nothing heavy is imported, and no GPU is probed, until some work needs it."""

import ctypes
import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import cast

from gpuoph import _arguments, _threads
from gpuoph._arrays import Array, on_device, to_host
from gpuoph._backends import patience, reference
from gpuoph._backends.contract import Backend, HostBackend, packed_width
from gpuoph._errors import BackendError
from gpuoph._threads import Item, Result

__all__ = [
    "NAMES",
    "Backend",
    "HostBackend",
    "Job",
    "for_host",
    "load",
    "on_this_device",
    "packed_width",
    "require",
    "select",
    "upload",
]

NAMES = ("cuda", "cpu", "numpy")

_UPLOAD_NS = 500_000  # less work than this is over before a GPU has the data


def _installed(module: str) -> bool:
    try:
        return sys.modules.get(module) is not None or importlib.util.find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _has_cuda_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@functools.cache
def why_missing(name: str) -> str | None:
    """Why a back end cannot run and what to do about it, or None if it can."""
    if name == "numpy":
        return None
    if name == "cpu":
        package, remedy = "numba", "pip install numba"
    else:
        package, remedy = "cupy", "pip install '.[cuda12]' in gpuoph's source folder ('.[cuda13]' for CUDA 13)"
    if not _installed(package):
        return f"{package} is not installed; install it with: {remedy}"
    # Importing CuPy only to learn that there is no driver would cost half a second.
    if name == "cuda" and "cupy" not in sys.modules and not _has_cuda_driver():
        return f"no NVIDIA driver was found; it needs a GPU, its driver, and: {remedy}"
    try:
        importlib.import_module(f"{__name__}.{name}").probe()
    except Exception as error:
        return f"{str(error).strip() or type(error).__name__}; it needs: {remedy}"
    return None


def require(name: str) -> str:
    """Check a `backend` argument."""
    if _arguments.choice("backend", name, ("auto", *NAMES)) != "auto" and (reason := why_missing(name)):
        raise BackendError(f"the {name} back end cannot run: {reason}")
    return name


@functools.cache
def load(name: str) -> Backend:
    return reference if require(name) == "numpy" else cast(Backend, importlib.import_module(f"{__name__}.{name}"))


_threads.after_fork(why_missing.cache_clear)
_threads.after_fork(load.cache_clear)


def select(name: str, numpy_ns: int, *, device_input: bool = False, worth_upload: bool = False) -> Backend:
    """The back end for work that would take NumPy about `numpy_ns` nanoseconds."""
    if name != "auto":
        return load(name)
    if device_input or (worth_upload and numpy_ns >= _UPLOAD_NS and not why_missing("cuda")):
        return load("cuda")
    return patience.for_small_work(numpy_ns) or (reference if why_missing("cpu") else load("cpu"))


def for_host(name: str, numpy_ns: int) -> HostBackend:
    """The back end that reads bytes on behalf of the one named."""
    return cast(HostBackend, select("auto" if name == "cuda" else name, numpy_ns))


def on_this_device(function: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """The current GPU belongs to a thread, so work for the pool has to take it along."""
    if "cupy" not in sys.modules or why_missing("cuda"):
        return function
    cuda = sys.modules["cupy"].cuda
    number = cuda.runtime.getDevice()

    def run(item: Item) -> Result:
        with cuda.Device(number):
            return function(item)

    return run


def upload(array: Array) -> Array:
    return array if on_device(array) else sys.modules["cupy"].asarray(array)


class Job:
    """Work on signature arrays: moves them to the chosen back end, and results back to where the input was."""

    def __init__(
        self, name: str, n_threads: int | None, *arrays: Array, ns_per_element: int, worth_upload: bool = False
    ) -> None:
        self._device_input = any(map(on_device, arrays))
        self._limit = _threads.Limit(n_threads)
        numpy_ns = ns_per_element * max(array.size for array in arrays)
        self.backend = select(name, numpy_ns, device_input=self._device_input, worth_upload=worth_upload)
        self.arrays = [(upload if self.backend.NAME == "cuda" else to_host)(array) for array in arrays]

    def __enter__(self) -> "Job":
        self._limit.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.__exit__()

    def result(self, array: Array) -> Array:
        return upload(array) if self._device_input else to_host(array)
