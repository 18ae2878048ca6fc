"""Exact nearest neighbours. A plain scan would spend its time on the most frequent ids, so those are bits instead."""

from gpuoph._backends.cpu.loop_constants import BITMAP_WORDS
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, u64


@inline
def _shared_bits(ours: Word, bitmaps: Buffer, rank: Word) -> Word:
    count = 0
    for word in range(BITMAP_WORDS):
        count += count_ones(ours[word] & bitmaps[u64(rank) * u64(BITMAP_WORDS) + u64(word)])
    return count


@inline
def _offer(row: Word, similarity: float, rows: Buffer, similarities: Buffer) -> None:
    position = len(rows)
    while position and (
        similarity > similarities[position - 1]
        or (similarity == similarities[position - 1] and row < rows[position - 1])
    ):
        position -= 1
        if position + 1 < len(rows):
            rows[position + 1], similarities[position + 1] = rows[position], similarities[position]
    if position < len(rows):
        rows[position], similarities[position] = row, similarity


@inline
def _first_of_size(ranks: Buffer, low: int, high: int, sizes: Buffer, size: Word) -> int:
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if sizes[ranks[middle]] < size else (low, middle)
    return low


@loop
def nearest(
    indptr: Buffer,
    ids: Buffer,
    query_sizes: Buffer,
    own_rows: Buffer,
    query_bitmaps: Buffer,
    rows: Buffer,
    sizes: Buffer,
    bitmaps: Buffer,
    list_starts: Buffer,
    ranks: Buffer,
    counts: Buffer,
    touched: Buffer,
    neighbors: Buffer,
    similarities: Buffer,
) -> int:
    """`counts` starts and ends as zeros. The results start as -1 and 0."""
    last = neighbors.shape[1] - 1
    for query in range(len(neighbors)):
        best_rows, best, size, own_row = neighbors[query], similarities[query], query_sizes[query], own_rows[query]
        ours, position, n_touched = (
            query_bitmaps[query * BITMAP_WORDS : (query + 1) * BITMAP_WORDS],
            indptr[query + 1],
            u64(0),
        )
        while position > indptr[query] and ids[position - 1] >= 64 * BITMAP_WORDS:
            position -= 1
            for entry in range(u64(list_starts[ids[position]]), u64(list_starts[ids[position] + 1])):
                touched[n_touched] = rank = ranks[entry]
                n_touched += u64(counts[rank] == 0)
                counts[rank] += 1
        floor = 0.0  # a little below the worst that is listed, as a part of both sizes together
        for i in range(n_touched):
            rank = touched[i]
            shared, both = counts[rank] + _shared_bits(ours, bitmaps, rank), size + sizes[rank]
            if shared >= floor * both and rows[rank] != own_row:
                _offer(rows[rank], shared / (both - shared), best_rows, best)
                floor = best[last] / (1 + best[last]) * (1 - 1e-9)

        # A set not met yet shares at most the ids that are left, so only those of some sizes can still be listed.
        while position > indptr[query]:
            left, position = position - indptr[query], position - 1
            stop = i64(list_starts[ids[position] + 1])
            entry = _first_of_size(ranks, i64(list_starts[ids[position]]), stop, sizes, best[last] * size * (1 - 1e-9))
            while entry < stop:
                their_size = i64(sizes[ranks[entry]])
                size_ends = (
                    _first_of_size(ranks, entry, stop, sizes, their_size + 1)
                    if entry + 8 < stop and sizes[ranks[entry + 8]] == their_size
                    else entry + 1
                )
                both, most = size + their_size, min(left, their_size)
                bound = most / (both - most)
                if bound < best[last] and their_size >= left:
                    break
                for rank in ranks[entry:size_ends]:
                    if bound <= best[last] and (bound < best[last] or rows[rank] > best_rows[last]):
                        break
                    if counts[rank]:
                        continue
                    counts[rank], touched[n_touched], n_touched = 1, rank, n_touched + u64(1)
                    shared = _shared_bits(ours, bitmaps, rank)
                    if shared >= floor * both and rows[rank] != own_row:
                        _offer(rows[rank], shared / (both - shared), best_rows, best)
                        floor = best[last] / (1 + best[last]) * (1 - 1e-9)
                entry = size_ends
        for i in range(n_touched):
            counts[touched[i]] = 0
    return 0
