"""One call's use of the GPU: whether a step goes there, and what happens if it fails."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

from gpuoph._backends import choosing, patience, registry, trust
from gpuoph._backends.contract import GpuBackend

Result = TypeVar("Result")
_WORTH_UPLOADING = 1 << 17  # nanoseconds of one CPU thread: less is done before a GPU has the data
_THREADS_AT_ONCE = (
    2  # one prepares while the other waits; under "auto" the rest work on the CPU, in case the GPU is slow
)


class Gpu:
    """Threads may share it. Once it has failed, "auto" stays on the CPU."""

    def __init__(self, backend: str) -> None:
        self.backend, self._has_failed = backend, False
        self._lock, self._turns = threading.Lock(), threading.Semaphore(_THREADS_AT_ONCE)
        self._device: int | None = None
        if backend in ("auto", "cuda") and "cupy" in sys.modules and not registry.why_missing("cuda"):
            with contextlib.suppress(RuntimeError):  # if it is broken, using it will say so
                self._device = registry.load("cuda").current()

    @contextlib.contextmanager
    def current(self, use: str) -> Iterator[GpuBackend]:
        """The current GPU belongs to a thread, and this may be one of the pool's."""
        cuda = registry.load("cuda")
        with cuda.using(cuda.current() if self._device is None else self._device):
            yield trust.gpu(use)

    def is_worth_trying(self, work: int) -> bool:
        is_open = self.backend == "auto" and not self._has_failed
        return is_open and work >= _WORTH_UPLOADING and patience.gpu_is_worth_starting(work)

    def give_up(self, error: Exception) -> None:
        with self._lock:
            is_first, self._has_failed = not self._has_failed, True
        if is_first:
            choosing.warn_of_gpu(error)

    def attempt(self, use: str, work: int, step: Callable[[GpuBackend], Result], must: bool = False) -> Result | None:
        """What the step gave, or None if it is left to the CPU. It `must` run here if its data is on the device."""
        if must or self.backend == "cuda":
            with self.current(use) as cuda:
                return step(cuda)
        if not self.is_worth_trying(work) or not self._turns.acquire(blocking=False):
            return None
        try:
            with self.current(use) as cuda:
                return step(cuda)
        except Exception as error:  # CuPy's errors share no base class
            self.give_up(error)
            return None
        finally:
            self._turns.release()
