"""A GPU is used only once it has agreed with NumPy."""

import threading

from gpuoph._backends import checks, gpu_checks, registry
from gpuoph._backends.contract import GpuBackend
from gpuoph._base.errors import BackendError

_lock = threading.Lock()
_agrees: dict[tuple[int, str], bool] = {}
# Each use is checked when it first comes, so that a call waits only for kernels like its own to compile.
_FIRST_USE = {
    "sets": checks.first_use,
    "texts": gpu_checks.first_texts,
    "search": gpu_checks.first_search,
    "weights": checks.first_weights,
}


def gpu(use: str = "sets") -> GpuBackend:
    """The cuda back end, once the current device has passed its first-use check."""
    backend: GpuBackend = registry.load("cuda")
    key = (number := backend.current()), use
    if key not in _agrees:
        with _lock:
            if key not in _agrees:
                _agrees[key] = all(checks.agrees(backend, check) for _, check in _FIRST_USE[use]())
    if not _agrees[key]:
        raise BackendError(
            f"GPU {number} hashed a test batch differently from NumPy, so it will not be used: "
            "run `gpuoph doctor` and send us its output, and use backend='cpu' meanwhile"
        )
    return backend
