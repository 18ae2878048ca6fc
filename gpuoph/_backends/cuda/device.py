"""Whether the current device can be used, and can be trusted."""

import os
import sys
import threading
from typing import Any

import cupy

from gpuoph._arrays import Array, on_device
from gpuoph._errors import BackendError

_lock = threading.RLock()
_trusted: set[int] = set()
_being_checked: set[int] = set()
_owner: int | None = None


def probe() -> None:
    """Raise if this back end cannot run."""
    global _owner
    if _owner not in (None, os.getpid()):
        raise BackendError("CUDA does not survive fork: start workers with the 'spawn' method")
    if not cupy.cuda.runtime.getDeviceCount():
        raise BackendError("no CUDA device was found")
    cupy.cuda.nvrtc.getVersion()
    _owner = os.getpid()


def enter(*arrays: Array) -> int:
    """The current device's number, once the arrays are known to be on it and it has agreed with NumPy."""
    number: int = cupy.cuda.runtime.getDevice()
    for array in arrays:
        if on_device(array) and array.device.id != number:
            raise ValueError(
                f"the data is on GPU {array.device.id} but the current device is GPU {number}: "
                f"call this inside `with cupy.cuda.Device({array.device.id}):`"
            )
    if number not in _trusted:
        _check(number)
    return number


def _check(number: int) -> None:
    from gpuoph._backends import checks

    with _lock:
        if number in _trusted or number in _being_checked:  # the check's own launches come through here too
            return
        _being_checked.add(number)
        try:
            if not checks.agrees(sys.modules[__package__], checks.first_use):
                raise BackendError(
                    f"GPU {number} hashed a test batch differently from NumPy, so it will not be used: "
                    "run `gpuoph doctor` and send us its output, and use backend='cpu' meanwhile"
                )
            _trusted.add(number)
        finally:
            _being_checked.discard(number)


def resident(array: Array) -> Any:
    """A device copy that any stream may read from now on."""
    copy = cupy.asarray(array)
    cupy.cuda.get_current_stream().synchronize()
    return copy
