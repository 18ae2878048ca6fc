"""Bringing rows into the form that the GPU searches: ids of 64 bits that do not repeat, and any weights in float64."""

from collections.abc import Iterable, Sequence

import cupy
import numpy as np

from gpuoph._backends.contract import HostBackend, Rows
from gpuoph._backends.cuda import device
from gpuoph._backends.cuda.kernels import kernel, launch
from gpuoph._backends.cuda.overlaps import members_of
from gpuoph._backends.cuda.resident import copy_runs
from gpuoph._backends.cuda.sorting import sorted_segments
from gpuoph._base.arrays import Array, offsets_from, spans_of, to_device
from gpuoph._core.sets import DeviceSets, SetBatch

_IDS_AT_ONCE = 1 << 22  # on their way in, at 24 bytes each
_SAFE_WEIGHT = 1e100  # gpuoph/_core/weights.py refuses none below this, however long its row


def distinct(batches: Iterable[Sequence[Rows]], most_ids: int, host: HostBackend) -> DeviceSets:
    ids, lengths, end = cupy.empty(most_ids, np.uint64), [np.zeros(0, np.int64)], 0
    for parts in batches:
        members = members_of(parts, host)
        n_rows, slots = len(members.n_members), device.all_ones(2 * len(members.ids))
        unique_ids, sizes = cupy.empty_like(members.ids), cupy.empty(n_rows, np.uint32)
        launch(kernel("distinct_members"), n_rows, *members, np.int64(n_rows), slots, unique_ids, sizes)
        lengths.append(sizes.get().astype(np.int64))
        offsets = end + offsets_from(lengths[-1])
        copy_runs(unique_ids, ids, (members.begins[:-1].get(), offsets[:-1], lengths[-1]))
        end = int(offsets[-1])
    return DeviceSets(offsets_from(np.concatenate(lengths)), ids[:end])


def searchable(sets: SetBatch, host: HostBackend) -> DeviceSets:
    if sets.values is None:
        spans = spans_of(np.diff(sets.indptr) + 1, _IDS_AT_ONCE)
        return distinct(([sets[span]] for span in spans), len(sets.ids), host)
    ids = to_device(sets.unsigned_ids).astype(np.uint64, copy=False)
    return DeviceSets(sets.indptr.copy(), ids, to_device(sets.values))


def _is_in_order(offsets: Array, ids: Array) -> bool:
    may_fall = cupy.zeros(len(ids) + 1, bool)
    may_fall[offsets] = True
    return bool((may_fall[1:-1] | (ids[1:] > ids[:-1])).all())


def ordered_weights(sets: DeviceSets, signed: bool) -> DeviceSets | None:
    device.current(sets.ids, sets.values)
    if sets.values is not None and sets.values.dtype.kind not in "biuf":
        return None
    ids = sets.unsigned_ids.astype(np.uint64)
    weights = cupy.ones(len(ids)) if sets.values is None else sets.values.astype(np.float64)
    magnitudes = cupy.abs(weights) if signed else weights
    if not ((magnitudes > 0) & (magnitudes < _SAFE_WEIGHT)).all():
        return None
    if not _is_in_order(sets.indptr, ids):
        if max(len(ids), int(ids.max())) >= 2**32:
            return None
        half = np.uint64(32)
        keys = sorted_segments(ids << half | cupy.arange(len(ids), dtype=np.uint64), sets.offsets)
        ids, weights = keys >> half, weights[keys.view(np.int64) & 0xFFFFFFFF]
        if not _is_in_order(sets.indptr, ids):
            return None
    return DeviceSets(sets.offsets, ids, weights)
