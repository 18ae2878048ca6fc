"""Exact nearest neighbours. A plain scan would spend its time on the most frequent ids, so those are bits instead."""

from gpuoph._backends.cpu.loop_arguments import BITMAP_WORDS, PostingArrays, QueryArrays
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, prefetch, u64

_AHEAD = 16  # sets: enough to hide the latency of memory
_SCAN_SHARE = 4  # with entries for more than one set in this many, looking at every set in order costs less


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


@inline
def _consider(shared: Word, rank: Word, floor: float, query: Word, indexed: Word, found: Word) -> float:
    """Returns the new floor: a little below the worst that is listed, as a part of both sizes together."""
    (size, own_row, _), (rows, sizes, _), (best_rows, best) = query, indexed, found
    both = size + sizes[rank]
    if shared < floor * both or rows[rank] == own_row:
        return floor
    _offer(rows[rank], shared / (both - shared), best_rows, best)
    return float(best[-1] / (1 + best[-1]) * (1 - 1e-9))


@inline
def _scan_all(counts: Buffer, query: Word, indexed: Word, found: Word) -> None:
    floor = 0.0
    found[0][:], found[1][:] = -1, 0.0
    for rank in range(u64(len(counts))):
        shared = max(counts[rank], 0) + _shared_bits(query[2], indexed[2], rank)
        floor, counts[rank] = _consider(shared, rank, floor, query, indexed, found), 0


@loop
def nearest(
    queries: QueryArrays,
    postings: PostingArrays,
    counts: Buffer,
    touched: Buffer,
    neighbors: Buffer,
    similarities: Buffer,
) -> int:
    """`counts` starts and ends as zeros; -1 marks a set that was offered with no rare id. Results start as -1 and 0."""
    last, indexed = neighbors.shape[1] - 1, (postings.rows, postings.sizes, postings.bitmaps)
    for number in range(len(neighbors)):
        best_rows, best, size = neighbors[number], similarities[number], queries.query_sizes[number]
        ours = queries.query_bitmaps[number * BITMAP_WORDS : (number + 1) * BITMAP_WORDS]
        query, found = (size, queries.own_rows[number], ours), (best_rows, best)
        position, n_entries, n_touched, floor = queries.indptr[number + 1], 0, u64(0), 0.0
        while position > queries.indptr[number] and queries.ids[position - 1] >= 64 * BITMAP_WORDS:
            position -= 1
            n_entries += postings.list_starts[queries.ids[position] + 1] - postings.list_starts[queries.ids[position]]
        scans = _SCAN_SHARE * n_entries > len(counts)
        for id_ in queries.ids[position : queries.indptr[number + 1]]:
            for entry in range(u64(postings.list_starts[id_]), u64(postings.list_starts[id_ + 1])):
                rank = postings.ranks[entry]
                if not scans:
                    prefetch(counts, postings.ranks[min(entry + u64(_AHEAD), u64(len(postings.ranks) - 1))])
                    touched[n_touched], n_touched = rank, n_touched + u64(counts[rank] == 0)
                counts[rank] += 1
        for i in range(n_touched):
            rank, later = touched[i], touched[min(i + u64(_AHEAD), n_touched - u64(1))]
            prefetch(postings.bitmaps, later * BITMAP_WORDS)
            prefetch(postings.sizes, later)
            floor = _consider(
                counts[rank] + _shared_bits(ours, postings.bitmaps, rank), rank, floor, query, indexed, found
            )

        # A set not met yet shares at most the ids that are left, so only those of some sizes can still be listed.
        while position > queries.indptr[number] and not scans:
            left, position = position - queries.indptr[number], position - 1
            stop = i64(postings.list_starts[queries.ids[position] + 1])
            entry = _first_of_size(
                postings.ranks,
                i64(postings.list_starts[queries.ids[position]]),
                stop,
                postings.sizes,
                best[last] * size * (1 - 1e-9),
            )
            while entry < stop:
                their_size = i64(postings.sizes[postings.ranks[entry]])
                size_ends = (
                    _first_of_size(postings.ranks, entry, stop, postings.sizes, their_size + 1)
                    if entry + 8 < stop and postings.sizes[postings.ranks[entry + 8]] == their_size
                    else entry + 1
                )
                both, most = size + their_size, min(left, their_size)
                bound = most / (both - most)
                if bound < best[last] and their_size >= left:
                    break
                for i in range(entry, size_ends):
                    rank, n_entries = postings.ranks[i], n_entries + 1
                    if bound <= best[last] and (bound < best[last] or postings.rows[rank] > best_rows[last]):
                        break
                    prefetch(postings.bitmaps, postings.ranks[min(i + _AHEAD, size_ends - 1)] * BITMAP_WORDS)
                    shared = _shared_bits(ours, postings.bitmaps, rank)
                    if shared >= floor * both and not counts[rank]:
                        counts[rank], touched[n_touched], n_touched = -1, rank, n_touched + u64(1)
                        floor = _consider(shared, rank, floor, query, indexed, found)
                entry = size_ends
            scans = n_entries > len(counts)
        if scans:
            _scan_all(counts, query, indexed, found)
        for i in range(n_touched):
            counts[touched[i]] = 0
    return 0
