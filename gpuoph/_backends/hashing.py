"""Sets to signature arrays, on whichever back ends the data and the user call for."""

import contextlib
from collections.abc import Iterator

from gpuoph._backends import choosing, trust
from gpuoph._backends.contract import Feeder, HostBackend
from gpuoph._backends.offloading import Gpu
from gpuoph._backends.sharing import SharedHashing
from gpuoph._base.arrays import Array, HostArray, copy_rows, new_signatures, on_device
from gpuoph._plans import SetPlan
from gpuoph._sets import SetBatch

_WORTH_COMPILING = 1 << 22  # ids: from here on, staging them with NumPy would starve the GPU


class Signer:
    """The hashing of one call or one command. Threads may share it."""

    def __init__(self, gpu: Gpu, plan: SetPlan, stated_universe: int | None) -> None:
        self._gpu, self._backend, self._plan, self._universe = gpu, gpu.backend, plan, stated_universe

    def values(self, sets: SetBatch, out: Array = None, may_share: bool = True) -> Array:
        """The signatures, in `out`, or else in a new array beside the sets."""
        if out is None:
            out = new_signatures(len(sets), self._plan.k, beside=sets.ids)
        limit = sets.largest_allowed(self._universe)
        if choosing.wants_gpu(self._backend, sets.ids, out):
            has_fault = self._on_gpu(sets, limit, out)
        elif may_share and self._gpu.is_worth_trying(self._plan.work(len(sets), len(sets.ids))):
            has_fault = self._on_both(sets, limit, out)
        else:
            has_fault = self._on_host(sets.to_host(), limit, out)
        if has_fault:
            sets.to_host().check_ids(self._universe)
        return out

    def _host(self, sets: SetBatch) -> HostBackend:
        return choosing.for_host(self._backend, self._plan.numpy_ns(len(sets), len(sets.ids)))

    def _on_host(self, sets: SetBatch, limit: int, out: Array) -> bool:
        target = new_signatures(*out.shape) if on_device(out) else out
        has_fault = self._host(sets).hash_sets(sets, self._plan, limit, target)
        copy_rows(target, out)
        return has_fault

    def _on_gpu(self, sets: SetBatch, limit: int, out: Array) -> bool:
        if not on_device(sets.ids):
            with self._feeder(sets, out) as feeder:
                feeder.submit(slice(0, len(sets)))
            return feeder.largest_id > limit
        target = out if on_device(out) else new_signatures(len(sets), self._plan.k, beside=sets.ids)
        has_fault = trust.gpu().hash_sets(sets, self._plan, limit, target)
        copy_rows(target, out)
        return has_fault

    @contextlib.contextmanager
    def _feeder(self, sets: SetBatch, out: Array) -> Iterator[Feeder]:
        stager = choosing.for_host("auto", 2**62 if len(sets.ids) >= _WORTH_COMPILING else 2 * len(sets.ids))
        with self._gpu.current("sets") as cuda, cuda.Feeder(sets, self._plan, out, stager.stage) as feeder:
            yield feeder

    def _on_both(self, sets: SetBatch, limit: int, out: HostArray) -> bool:
        shared = SharedHashing(sets, self._plan, limit, out, self._host(sets))
        shared.run(lambda: self._feeder(sets, out))
        if shared.gpu_error:
            self._gpu.give_up(shared.gpu_error)
        return shared.has_fault
