"""Copying ids into pinned memory for a GPU, at the speed of memory."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, u64
from gpuoph._backends.cpu.loops.vectors import (
    fence,
    larger,
    largest_lane,
    load_16,
    ones_where_zero,
    store_past_cache,
    to_u64,
)

_LANES = 16


@inline
def _one_by_one(ids: Buffer, weights: Buffer, staged: Buffer, start: int, end: int) -> Word:
    largest = u64(0)
    for i in range(start, end):
        largest = max(largest, u64(ids[i]))
        staged[i] = ids[i]
        if weights is not None:
            staged[i] = ids[i] | u64(-(not abs(weights[i]) > 0))
    return largest


@loop
def stage(ids: Buffer, weights: Buffer, first_aligned: int, staged: Buffer) -> Word:
    """Returns the largest id. `staged[first_aligned]` starts a cache line."""
    start = min(first_aligned, len(ids))
    end = len(ids) - (len(ids) - start) % _LANES
    seen = load_16(ids, 0, 0)
    for first in range(start, end, _LANES):
        loaded = load_16(ids, first, _LANES)
        seen, marked = larger(seen, loaded), to_u64(loaded)
        if weights is not None:
            zeros = to_u64(ones_where_zero(load_16(weights, first, _LANES)))
            marked = marked | (zeros * 0x100000001 if staged.itemsize == 8 else zeros)
        store_past_cache(staged, first, marked)
    fence()
    edges = max(_one_by_one(ids, weights, staged, 0, start), _one_by_one(ids, weights, staged, end, len(ids)))
    return i64(max(edges, u64(largest_lane(seen))))
