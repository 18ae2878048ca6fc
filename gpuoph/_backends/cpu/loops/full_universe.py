"""One permutation hashing in the default universe of 2^32 with fixed bins, tuned.

Permuting keeps the vector units busy and scattering the scalar ones, so each step scatters 16 ids of one block while it
permutes 16 of the next. Blocks run across row boundaries, so short rows vectorise as well as long ones.
"""

from typing import Any

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, prefetch, trailing_zeros, u32, u64
from gpuoph._backends.cpu.loops.vectors import (
    lanes_between,
    larger,
    largest_lane,
    load_16,
    load_32,
    load_64,
    ones_where_zero,
    store,
    to_u32,
    to_u64,
)
from gpuoph._core.plans import MULTIPLIERS
from gpuoph._core.scheme import EMPTY

_LANES = 16
_AHEAD = 512  # ids: enough to hide the latency of memory
_FEW = 3  # discarding pays once fewer than one id in this many can win a bin


@inline
def _cells(ids: Any, p: Any) -> Any:
    """Of a vector of ids: their bins, their values, and their own low and high halves."""
    addends, fold, n_bins, shift, width = p
    wide = to_u64(ids)
    low, high = to_u32(wide), to_u32(wide >> 32)
    mixed = high * fold[0]
    word = low + (mixed ^ (mixed >> 16)) * fold[1]
    for number in range(4):
        word = word * MULTIPLIERS[number] + addends[number]
        word = word ^ (word >> 16)
    if shift < 32:
        return word >> shift, word & (width - 1), low, high
    bins = to_u32((to_u64(word) * n_bins) >> 32)
    return bins, word - bins * width, low, high


@inline
def _locate(ids: Buffer, weights: Buffer, first: Word, count: int, p: Any, cells: Buffer, at: Word, seen: Any) -> Any:
    """Write the bins of `count` ids to cells[at:], and their values after them. Returns a new bound on the ids."""
    bins, values, low, high = _cells(load_16(ids, first, count), p)
    for line in range(0, _LANES, 8):
        if not line or ids.itemsize == 8:
            prefetch(ids, first + _AHEAD + line)
        if weights is not None:
            prefetch(weights, first + _AHEAD + line)
    if weights is not None:
        values = values | ones_where_zero(load_16(weights, first, count))
    store(cells, at, bins)
    store(cells, at + len(cells) // 2, values)
    return larger(seen[0], low), larger(seen[1], high)


@inline
def _worst(minima: Buffer) -> Word:
    worst = u32(0)
    for j in range(len(minima)):
        worst = max(worst, minima[j])
    return worst


@inline
def _discarding(
    ids: Buffer, weights: Buffer, first: int, end: int, p: Any, cells: Buffer, minima: Buffer, seen: Any
) -> Any:
    """The rest of a long row, in whole 64s. What is above every bin's minimum cannot win, and is dropped in vectors.

    A block is permuted whole before its few survivors are scattered, so that no unforeseen branch stalls the vectors.
    """
    block = len(cells) // 2
    values, n_blocks, worst = cells[block:], 0, u32(0)
    for start in range(first, end, block):
        count = min(block, end - start)
        if not n_blocks:
            worst, n_blocks = _worst(minima), 2 + len(minima) // 256
        n_blocks -= 1
        for at in range(u64(0), u64(count), u64(32)):
            position = u64(start) + at
            bins, own, _, _ = _cells(load_32(ids, position, 32), p)
            for line in range(0, 32, 8):
                if not line % 16 or ids.itemsize == 8:
                    prefetch(ids, position + u64(2 * _AHEAD + line))
                if not line % 16:
                    wide = to_u64(load_16(ids, position + u64(line), 16))
                    seen = larger(seen[0], to_u32(wide)), larger(seen[1], to_u32(wide >> 32))
            if weights is not None:
                own = own | ones_where_zero(load_32(weights, position, 32))
            store(cells, at, bins)
            store(values, at, own)
        for at in range(u64(0), u64(count), u64(64)):
            lanes = lanes_between(load_64(values, at, 64), 0, worst)
            while lanes:
                lane, lanes = at + trailing_zeros(lanes), lanes & (lanes - u64(1))
                minima[cells[lane]] = min(minima[cells[lane]], values[lane])
    return seen


@loop
def one_permutation(
    indptr: Buffer, ids: Buffer, weights: Buffer, permutations: Buffer, cells: Buffer, signatures: Buffer
) -> Word:
    """Returns a bound on the ids. `cells` has room for the bins of two blocks, and then for their values."""
    n_rows, block = len(signatures), len(cells) // 4
    bins, values, end = cells[: 2 * block], cells[2 * block :], indptr[n_rows]
    seen = load_16(cells, 0, 0), load_16(cells, 0, 0)
    for number in range(len(permutations)):
        record = permutations[number]
        keys, n_bins = record.addends, i64(record.n_bins)
        fold = record.fold[0], record.fold[1]
        p = (keys[0], keys[1], keys[2], keys[3]), fold, record.n_bins, record.bin_shift, record.bin_width
        row, row_end, minima = -1, indptr[0], cells[:0]
        start, count, half = indptr[0], 0, 0  # the block to scatter: at first there is none
        next_look = 0
        while start < end:
            next_id, next_end, next_at = start + count, min(start + count + block, end), block - half
            done = 0
            while done < count:
                while row_end <= start + done:
                    row += 1
                    row_end = indptr[row + 1]
                    minima = signatures[row][number * n_bins : (number + 1) * n_bins]
                    for j in range(len(minima)):
                        minima[j] = EMPTY
                stop = min(count, row_end - start)
                while done + _LANES <= stop and next_id + _LANES <= next_end:
                    seen = _locate(ids, weights, next_id, _LANES, p, cells, next_at, seen)
                    for lane in range(_LANES):
                        at = u64(half + done + lane)
                        bin_ = bins[at]
                        minima[bin_] = min(minima[bin_], values[at])
                    done, next_id, next_at = done + _LANES, next_id + _LANES, next_at + _LANES
                for at in range(u64(half + done), u64(half + stop)):
                    bin_ = bins[at]
                    minima[bin_] = min(minima[bin_], values[at])
                done = stop
            while next_id < next_end:
                seen = _locate(ids, weights, next_id, min(_LANES, next_end - next_id), p, cells, next_at, seen)
                next_id, next_at = next_id + _LANES, next_at + _LANES
            start, count, half = start + count, next_end - start - count, block - half
            if row_end - start >= 8 * n_bins + 1024 and start >= max(next_look, indptr[row] + 12 * n_bins):
                next_look = min(row_end, start + 2 * n_bins + (start - indptr[row]) // 8)
                if _worst(minima) < record.bin_width // _FEW:
                    stop = row_end - (row_end - start) % 64
                    seen = _discarding(ids, weights, start, stop, p, cells, minima, seen)
                    start, count = stop, 0
        for empty_row in range(row + 1, n_rows):
            for j in range(n_bins):
                signatures[empty_row, number * n_bins + j] = EMPTY
    return i64(u64(largest_lane(seen[1])) << u64(32) | u64(largest_lane(seen[0])))
