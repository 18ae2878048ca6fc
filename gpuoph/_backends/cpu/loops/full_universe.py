"""One permutation hashing in the default universe of 2^32 with fixed bins, tuned.

Permuting keeps the vector units busy and scattering the scalar ones, so each step scatters 16 ids of one block while it
permutes 16 of the next. Blocks run across row boundaries, so short rows vectorise as well as long ones.
"""

from typing import Any

from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    i64,
    inline,
    loop,
    note_bits,
    prefetch,
    u32,
    u64,
)
from gpuoph._backends.cpu.loops.vectors import (
    lanes_between,
    larger,
    largest_lane,
    load_16,
    load_32,
    ones_where_zero,
    store,
    to_u32,
    to_u64,
)
from gpuoph._core.plans import MULTIPLIERS
from gpuoph._core.scheme import EMPTY

_LANES = 16
_AHEAD = 512  # ids: enough to hide the latency of memory
_FEW = 4  # discarding pays once fewer than one id in this many can win a bin


@inline
def _permuted(ids: Any, p: Any) -> Any:
    addends, fold, wide = p[0], p[1], to_u64(ids)
    mixed = to_u32(wide >> 32) * fold[0]
    word = to_u32(wide) + (mixed ^ (mixed >> 16)) * fold[1]
    for number in range(4):
        word = word * MULTIPLIERS[number] + addends[number]
        word = word ^ (word >> 16)
    return word


@inline
def _split(words: Any, p: Any) -> Any:
    """Into bins and values."""
    _, _, n_bins, shift, width = p
    if shift < 32:
        return words >> shift, words & (width - 1)
    bins = to_u32((to_u64(words) * n_bins) >> 32)
    return bins, words - bins * width


@inline
def _bound(ids: Any, seen: Any) -> Any:
    wide = to_u64(ids)
    return larger(seen[0], to_u32(wide)), larger(seen[1], to_u32(wide >> 32))


@inline
def _locate(ids: Buffer, weights: Buffer, first: Word, count: int, p: Any, cells: Buffer, at: Word, seen: Any) -> Any:
    """Write the bins of `count` ids to cells[at:], and their values after them. Returns a new bound on the ids."""
    own = load_16(ids, first, count)
    bins, values = _split(_permuted(own, p), p)
    for line in range(0, _LANES, 8):
        if not line or ids.itemsize == 8:
            prefetch(ids, first + _AHEAD + line)
        if weights is not None:
            prefetch(weights, first + _AHEAD + line)
    if weights is not None:
        values = values | ones_where_zero(load_16(weights, first, count))
    store(cells, at, bins)
    store(cells, at + len(cells) // 2, values)
    return _bound(own, seen)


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
    """The rest of a long row, in whole 32s. What is above every bin's minimum cannot win, and is dropped in vectors.

    The few survivors of a block are scattered together, so that no unforeseen branch stalls the vectors.
    """
    block, (_, _, n_bins, _, width) = max(1, len(cells) // 4), p  # max() shows the compiler that range() cannot raise
    masks, survivors, n_blocks, worst = cells[block:], cells[2 * block :], 0, u32(0)
    for start in range(first, end, block):
        count = min(block, end - start)
        if not n_blocks:
            worst, n_blocks = _worst(minima), 4 + len(minima) // 128
        n_blocks -= 1
        for at in range(u64(0), u64(count), u64(32)):
            position = u64(start) + at
            words = _permuted(load_32(ids, position, 32), p)
            for line in range(0, 32, 8):
                if not line % 16 or ids.itemsize == 8:
                    prefetch(ids, position + u64(2 * _AHEAD + line))
                if not line % 16:
                    seen = _bound(load_16(ids, position + u64(line), 16), seen)
            store(cells, at, words)
            masks[at >> u64(5)] = lanes_between(_split(words, p)[1], 0, worst)
        masks[count >> 5], n_survivors = 0, 0
        for pair in range(0, count >> 5, 2):
            lanes = u64(masks[pair]) | u64(masks[pair + 1]) << u64(32)
            n_survivors = note_bits(lanes, 32 * pair, survivors, n_survivors)
        for number in range(u64(n_survivors)):
            place = survivors[number]
            bin_ = u64(cells[place]) * u64(n_bins) >> u64(32)
            value = u32(cells[place] - bin_ * u64(width))
            if weights is not None:
                value |= u32(-(not abs(weights[start + place]) > 0))
            minima[bin_] = min(minima[bin_], value)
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
                    stop = row_end - (row_end - start) % 32
                    seen = _discarding(ids, weights, start, stop, p, cells, minima, seen)
                    start, count = stop, 0
        for empty_row in range(row + 1, n_rows):
            for j in range(n_bins):
                signatures[empty_row, number * n_bins + j] = EMPTY
    return i64(u64(largest_lane(seen[1])) << u64(32) | u64(largest_lane(seen[0])))
