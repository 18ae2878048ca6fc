"""The current device: whether it can be used, and how large it is."""

import functools
import os
from typing import Any, NamedTuple

import cupy

from gpuoph._base.arrays import Array, on_device
from gpuoph._base.errors import BackendError, InputError

_owner: int | None = None


class Limits(NamedTuple):
    multiprocessors: int
    resident_threads: int


def probe() -> None:
    """Raise if this back end cannot run."""
    global _owner
    if _owner not in (None, os.getpid()):
        raise BackendError("CUDA does not survive fork: start workers with the 'spawn' method")
    if not cupy.cuda.runtime.getDeviceCount():
        raise BackendError("no CUDA device was found")
    cupy.cuda.nvrtc.getVersion()
    _owner = os.getpid()


def current(*arrays: Array) -> int:
    """The current device's number, once the arrays are known to be on it."""
    number: int = cupy.cuda.runtime.getDevice()
    for array in arrays:
        if on_device(array) and array.device.id != number:
            raise InputError(
                f"the data is on GPU {array.device.id} but the current device is GPU {number}: "
                f"call this inside `with cupy.cuda.Device({array.device.id}):`"
            )
    return number


def using(number: int) -> Any:
    """A context in which that device is this thread's current one."""
    return cupy.cuda.Device(number)


@functools.cache
def limits(number: int) -> Limits:
    runtime = cupy.cuda.runtime
    multiprocessors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, number)
    threads = runtime.deviceGetAttribute(runtime.cudaDevAttrMaxThreadsPerMultiProcessor, number)
    return Limits(multiprocessors, multiprocessors * threads)


def resident(array: Array) -> Any:
    """A device copy that any stream may read from now on."""
    copy = cupy.asarray(array)
    cupy.cuda.get_current_stream().synchronize()  # the upload is over
    return copy


def free_bytes() -> int:
    return int(cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes())


def all_ones(count: int) -> Any:
    words = cupy.empty(count, "uint32")
    if count:
        words.data.memset_async(0xFF, words.nbytes)
    return words


def new_signatures(n_rows: int, k: int) -> Any:
    return cupy.empty((n_rows, k), "uint32")
