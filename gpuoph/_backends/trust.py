"""A GPU is used only once it has agreed with NumPy."""

import threading

from gpuoph._backends import checks, registry
from gpuoph._backends.contract import GpuBackend
from gpuoph._base.errors import BackendError

_lock = threading.Lock()
_agrees: dict[int, bool] = {}


def gpu() -> GpuBackend:
    """The cuda back end, once the current device has passed its first-use check."""
    backend: GpuBackend = registry.load("cuda")
    number = backend.current()
    if number not in _agrees:
        with _lock:
            if number not in _agrees:
                _agrees[number] = all(checks.agrees(backend, check) for _, check in checks.first_use())
    if not _agrees[number]:
        raise BackendError(
            f"GPU {number} hashed a test batch differently from NumPy, so it will not be used: "
            "run `gpuoph doctor` and send us its output, and use backend='cpu' meanwhile"
        )
    return backend
