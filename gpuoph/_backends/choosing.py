"""Choosing the back end for a piece of work, and moving its arrays there."""

import warnings
from typing import cast

from gpuoph._backends import patience, registry, trust
from gpuoph._backends.contract import Backend, HostBackend
from gpuoph._base import threads
from gpuoph._base.arrays import Array, on_device, to_device, to_host


def for_host(name: str, numpy_ns: int) -> HostBackend:
    """The back end that works on the host on behalf of the one named, for about `numpy_ns` of NumPy's time."""
    is_open = name in ("auto", "cuda")
    return cast(HostBackend, patience.on_host(numpy_ns) if is_open else registry.load(name))


def wants_gpu(name: str, *arrays: Array) -> bool:
    """Whether the work must go to the GPU, and so fail if that fails."""
    return name == "cuda" or (name == "auto" and any(map(on_device, arrays)))


def warn_of_gpu(error: BaseException) -> None:
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    message = f"the GPU failed ({cause}), so the work was done on the CPU; backend='cpu' leaves the GPU alone"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


class Job:
    """Work on signature arrays: moves them to the chosen back end, and results back to where the input was."""

    def __init__(self, name: str, n_threads: int | None, *arrays: Array, ns_per_element: int) -> None:
        self._device_input = any(map(on_device, arrays))
        self._limit = threads.Limit(n_threads)
        self.on_gpu = wants_gpu(name, *arrays)
        numpy_ns = ns_per_element * max(array.size for array in arrays)
        self.backend: Backend = trust.gpu() if self.on_gpu else for_host(name, numpy_ns)
        self.arrays = [(to_device if self.on_gpu else to_host)(array) for array in arrays]

    def __enter__(self) -> "Job":
        self._limit.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.__exit__()

    def result(self, array: Array) -> Array:
        return to_device(array) if self._device_input else to_host(array)
