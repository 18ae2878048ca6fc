"""Which back end does the work.

- A back end that the user names does the work, or its error is raised. So does the GPU, for data that is on it.
- Under "auto", work on the host is done by the C++ library, or by NumPy with a warning if that cannot be loaded. It
  moves to a GPU once the CPU has used about as much time as starting one costs.
- A GPU is used only after it has agreed with NumPy on a test batch.
- Under "auto", a GPU that is absent is not tried. One that is slow gets less, as the CPU takes from the same queue.
  One that is short of room gets smaller batches. If it is full, fails or is wrong, the CPU does its work again, and all
  the work of the next half minute. The user is warned once, and not again until the GPU has worked in between.
"""

import functools
import math
import threading
import time
import warnings
from collections.abc import Callable
from typing import TypeVar

from gpuoph._backends import checks, gpu_checks, registry
from gpuoph._backends.contract import Backend, GpuBackend, HostBackend
from gpuoph._base import streams, threads
from gpuoph._base.arrays import Array, on_device, to_device, to_host
from gpuoph._base.errors import BackendError
from gpuoph._core.costs import LEAST_UPLOADED_NS, START_GPU_NS

Result = TypeVar("Result")


_THREADS_AT_ONCE = 2  # one prepares while the other waits; the rest work on the CPU, in case the GPU is slow
_REST_SECONDS = 30
_LEAST_FREE_BYTES = 4 << 20  # with less, batches would be too small to pay for their launches


# Each use is checked when it first comes, so that a call waits only for kernels like its own to compile.
_FIRST_USE = {
    "sets": checks.first_use,
    "texts": gpu_checks.first_texts,
    "search": gpu_checks.first_search,
    "neighbors": gpu_checks.first_neighbors,
    "weighted neighbors": gpu_checks.first_weighted_neighbors,
    "sorting": gpu_checks.first_sorting,
    "bits": gpu_checks.first_bits,
    "weights": checks.first_weights,
    "learning": checks.first_learning,
}


_cpu_ns_so_far = 0
_lock = threading.Lock()
_agrees: dict[tuple[int, str], bool] = {}
_failed_at: dict[int, float] = {}  # by card


@functools.cache
def _best_on_host() -> str:
    if reason := registry.why_missing("cpu"):
        message = f"the work is done by NumPy, many times slower, because {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return "numpy" if reason else "cpu"


def for_host(name: str) -> HostBackend:
    """Return the back end that works on the host for the one named."""
    backend: HostBackend = registry.load(_best_on_host() if may_use_gpu(name) else name)
    return backend


def may_use_gpu(name: str) -> bool:
    return name in ("auto", "cuda")


def must_use_gpu(name: str, *arrays: Array) -> bool:
    """Say whether the work goes to the GPU, and fails if that fails."""
    return name == "cuda" or (name == "auto" and any(map(on_device, arrays)))


def _gpu_is_worth_starting(cpu_ns: int) -> bool:
    global _cpu_ns_so_far
    _cpu_ns_so_far += cpu_ns // threads.count()
    return (streams.has_started() or _cpu_ns_so_far >= START_GPU_NS) and not registry.why_missing("cuda")


def _card() -> int:
    """Return the number of the caller's device, or -1 if the driver cannot say."""
    try:
        streams.join_caller()
        return int(registry.load("cuda").current())
    except RuntimeError:
        return -1


def gpu(use: str = "sets") -> GpuBackend:
    """Return the cuda back end, once the current device has passed its first-use check."""
    backend: GpuBackend = registry.load("cuda")
    streams.join_caller()
    key = (number := backend.current()), use
    if key not in _agrees:
        streams.refuse_capture()
        with _lock:
            if key not in _agrees:
                _agrees[key] = all(checks.agrees(backend, check) for _, check in _FIRST_USE[use]())
    if not _agrees[key]:
        raise BackendError(
            f"GPU {number} hashed a test batch differently from NumPy, so it will not be used: "
            "run `gpuoph doctor` and send us its output, and use backend='cpu' meanwhile"
        )
    return backend


class Gpu:
    """The GPU as one call or command uses it, on any thread. Once it has failed, "auto" stays on the CPU."""

    def __init__(self, backend: str) -> None:
        self.backend, self._has_failed = backend, False
        self._lock, self._n_at_work = threading.Lock(), 0

    def current(self, use: str, is_optional: bool = False) -> GpuBackend:
        """Return the back end. Optional work fails at once on a full GPU, where each allocation is slow."""
        if is_optional:
            streams.join_caller()
            if registry.load("cuda").free_bytes() < _LEAST_FREE_BYTES:
                raise MemoryError("it is out of memory")
        return gpu(use)

    def is_worth_trying(self, work: int) -> bool:
        is_open = self.backend == "auto" and not self._has_failed
        if not (is_open and work >= LEAST_UPLOADED_NS and _gpu_is_worth_starting(work) and streams.may_offload()):
            return False
        return not _failed_at or time.monotonic() - _failed_at.get(_card(), -math.inf) >= _REST_SECONDS

    def note_success(self) -> None:
        if _failed_at and not self._has_failed:
            _failed_at.pop(_card(), None)

    def give_up(self, error: Exception) -> None:
        with self._lock:
            is_first = not self._has_failed and _card() not in _failed_at
            self._has_failed, _failed_at[_card()] = True, time.monotonic()
        if is_first:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            message = f"the GPU failed ({cause}), so the work was done on the CPU; backend='cpu' leaves the GPU alone"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def attempt(self, use: str, work: int, step: Callable[[GpuBackend], Result], must: bool = False) -> Result | None:
        """Run the step on the GPU, or return None to leave it to the CPU. It `must` run if its data is there."""
        if must or self.backend == "cuda":
            return step(self.current(use))
        if not self.is_worth_trying(work):
            return None
        with self._lock:
            if self._n_at_work == _THREADS_AT_ONCE:
                return None
            self._n_at_work += 1
        try:
            result = step(self.current(use, is_optional=True))
            self.note_success()
            return result
        except Exception as error:  # CuPy's errors share no base class
            self.give_up(error)
            return None
        finally:
            with self._lock:
                self._n_at_work -= 1


class Placement:
    """A context that moves signature arrays to the chosen back end, and results back to where the input was."""

    def __init__(self, name: str, n_threads: int | None, *arrays: Array) -> None:
        self._device_input = any(map(on_device, arrays))
        self._limit = threads.Limit(n_threads)
        self.on_gpu = must_use_gpu(name, *arrays)
        self.backend: Backend = gpu() if self.on_gpu else for_host(name)
        self.arrays = [(to_device if self.on_gpu else to_host)(array) for array in arrays]

    def __enter__(self) -> "Placement":
        self._limit.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self._limit.__exit__()

    def result(self, array: Array) -> Array:
        return to_device(array) if self._device_input else to_host(array)
