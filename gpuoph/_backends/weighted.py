"""Weighted sets to signature arrays, on whichever back end the data and the user call for."""

import functools

import numpy as np

from gpuoph import _weights
from gpuoph._backends import choosing
from gpuoph._backends.contract import GpuBackend
from gpuoph._backends.offloading import Gpu
from gpuoph._base import threads
from gpuoph._base.arrays import Array, copy_rows, new_signatures, on_device, spans_of, to_device
from gpuoph._plans import WeightedPlan
from gpuoph._sets import BadId, SetBatch

_HOST_BATCH = 1 << 23  # nanoseconds of one CPU thread, in which a batch's entries stay in the cache
_GPU_BATCH = 1 << 28


class WeightedSigner:
    """As Signer."""

    def __init__(self, gpu: Gpu, plan: WeightedPlan) -> None:
        self._gpu, self._plan = gpu, plan

    def values(self, sets: SetBatch, out: Array = None, may_share: bool = True) -> Array:
        if out is None:
            out = new_signatures(len(sets), self._plan.k, beside=sets.ids)
        must = choosing.wants_gpu(self._gpu.backend, sets.ids, out)
        if must and on_device(sets.ids):
            sets.check_offsets()
            with self._gpu.current("weights") as cuda:
                if cuda.is_plainly_weighted(sets):
                    self._on_gpu(sets, out, cuda)
                    return out
        sets = sets.to_host()
        costs = self._plan.work(1, 0) + self._plan.work(0, 1) * np.diff(sets.indptr)
        is_large = must or self._gpu.is_worth_trying(int(costs.sum()))
        spans = list(spans_of(costs, _GPU_BATCH if is_large else _HOST_BATCH))
        with threads.Limit(1 if on_device(out) else None):  # the caller's stream belongs to this thread
            for _ in threads.stream(
                functools.partial(self._batch, sets, out, must), spans, 16 if len(spans) > 1 else 2
            ):
                pass
        return out

    def _on_gpu(self, sets: SetBatch, out: Array, cuda: GpuBackend) -> bool:
        target = out if on_device(out) else cuda.new_signatures(*out.shape)
        cuda.hash_weighted(SetBatch(*map(to_device, (sets.indptr, sets.ids, sets.values))), self._plan, target)
        copy_rows(target, out)
        return True

    def _batch(self, sets: SetBatch, out: Array, must: bool, rows: slice) -> None:
        own, out = sets[rows], out[rows]
        size = len(own), len(own.ids)
        host = choosing.for_host(self._gpu.backend, self._plan.numpy_ns(*size))
        try:
            own = _weights.weighted(own, host.any_repeats)
        except BadId as error:
            raise error.after(rows.start) from None
        if not self._gpu.attempt("weights", self._plan.work(*size), functools.partial(self._on_gpu, own, out), must):
            target = new_signatures(*out.shape) if on_device(out) else out
            host.hash_weighted(own, self._plan, target)
            copy_rows(target, out)
