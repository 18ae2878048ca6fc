"""Each query's most similar rows by their signatures. A tile of rows lies across the lanes, and all queries pass it."""

from gpuoph._backends.cpu.loop_arguments import TILE_ROWS, Lists
from gpuoph._backends.cpu.loops.bits import bits_at
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, trailing_zeros, u32, u64
from gpuoph._backends.cpu.loops.signatures import count_matches
from gpuoph._backends.cpu.loops.vectors import (
    lanes_between,
    larger,
    load_16,
    load_64,
    ones_in_lanes,
    store,
    to_u32,
    where_equal,
)
from gpuoph._core.scheme import EMPTY

_FEW_QUERIES = 6  # for which laying a tile out costs more than it saves


@inline
def _offer(lists: Lists, query: int, row: int, similarity: float) -> None:
    rows, similarities = lists.rows[query], lists.similarities[query]
    place = len(rows) - 1
    is_self = lists.first_self >= 0 and row == lists.first_self + query
    if similarity > similarities[place] and not is_self and (not len(lists.is_alive) or lists.is_alive[row]):
        while place and similarities[place - 1] < similarity:
            rows[place], similarities[place] = rows[place - 1], similarities[place - 1]
            place -= 1
        rows[place], similarities[place] = row, similarity


@inline
def _mark_filled(row: Buffer, mask: Buffer) -> None:
    """A bit for each filled bin."""
    for word in range(len(mask)):
        n_bins = min(64, len(row) - 64 * word)
        mask[word] = lanes_between(load_64(row, 64 * word, n_bins), 0, EMPTY - 1) & ~u64(0) >> u64(64 - n_bins)


@inline
def _n_either(first: Buffer, second: Buffer) -> int:
    count = 0
    for word in range(len(first)):
        count += count_ones(first[word] | second[word])
    return count


@inline
def _count_digests(tile: Buffer, first: Buffer, second: Buffer) -> None:
    """Each row's matches with two queries, into lines k and k + 1 of the tile. One alone would wait for the loads."""
    k = len(first)
    of_first = of_second = load_64(tile, 0, 0)
    for j in range(k):
        theirs = load_64(tile, u64(j * TILE_ROWS), 64)
        of_first = where_equal(theirs, first[j], of_first + 1, of_first)
        of_second = where_equal(theirs, second[j], of_second + 1, of_second)
    store(tile, k * TILE_ROWS, of_first)
    store(tile, (k + 1) * TILE_ROWS, of_second)


@inline
def _may_reach(matches: Word, n_filled: Word, similarity: float) -> Word:
    """A bit for each lane. Two rows have at least as many filled bins between them as the fuller one has."""
    have, need = to_u32(matches) << 16, to_u32(n_filled) * u32(min(similarity, 1.0) * 2**16)
    return lanes_between(larger(have, need) - have, 0, 0) & lanes_between(matches, 1, 2**16 - 1)


@loop
def whole(queries: Buffer, digests: Buffer, rows: Buffer, tile: Buffer, masks: Buffer, lists: Lists) -> int:
    """`digests` are 16 bits of the queries' bins: odd, or 2 if empty. They bound the matches from above.

    `tile` has room for k + 3 numbers for each row, and `masks` for the bits of each row and then of each query.
    """
    k, last = rows.shape[1], lists.rows.shape[1] - 1
    has_tile, sizes = len(queries) > _FEW_QUERIES and k < 2**16, (k + 2) * TILE_ROWS
    for query in range(len(queries)):
        _mark_filled(queries[query], masks[TILE_ROWS + query])
    for first in range(0, len(rows), TILE_ROWS):
        count = min(TILE_ROWS, len(rows) - first)
        for lane in range(count if has_tile else 0):
            _mark_filled(rows[first + lane], masks[lane])
            tile[sizes + lane] = _n_either(masks[lane], masks[lane])
            for j in range(k):
                value = rows[first + lane, j]
                tile[u64(j * TILE_ROWS + lane)] = 0 if value == EMPTY else value | 1
        for query in range(len(queries)):
            lanes, worst = ~u64(0) >> u64(TILE_ROWS - count), lists.similarities[query, last]
            is_bounded, filled = has_tile and worst >= 0, masks[TILE_ROWS + query]
            if has_tile and not query & 1:
                _count_digests(tile, digests[query], digests[min(query + 1, len(queries) - 1)])
            counts = (k + (query & 1)) * TILE_ROWS
            if is_bounded:
                n_filled = larger(load_64(tile, sizes, 64), _n_either(filled, filled))
                lanes &= _may_reach(load_64(tile, counts, 64), n_filled, worst)
            while lanes:
                lane, lanes = i64(trailing_zeros(lanes)), lanes & (lanes - u64(1))
                if is_bounded and tile[counts + lane] < (worst - 1e-9) * _n_either(filled, masks[lane]):
                    continue
                matched, empty = count_matches(queries[query], rows[first + lane], u32(EMPTY))
                _offer(lists, query, first + lane, matched / (k - empty))
    return 0


@inline
def _spread(row: Buffer, k: int, bits: int, target: Buffer, at: int, step: int) -> None:
    """For each 32 bins, the mask of the filled ones and then the planes."""
    for first in range(0, k, 32):
        target[at] = ~bits_at(row, bits * k + first) & ((u64(1) << u64(min(32, k - first))) - u64(1))
        for plane in range(bits):
            target[at + (plane + 1) * step] = bits_at(row, plane * k + first)
        at += (bits + 1) * step


@loop
def spread(words: Buffer, k: int, bits: int, target: Buffer) -> int:
    for row in range(len(words)):
        _spread(words[row], k, bits, target[row], 0, 1)
    return 0


@loop
def packed(queries: Buffer, rows: Buffer, k: int, bits: int, odds: float, tile: Buffer, lists: Lists) -> int:
    """The queries are spread already. `tile` has room for as many words for each of its rows, and for three more."""
    width, last = queries.shape[1], lists.rows.shape[1] - 1
    counts = tile[width * TILE_ROWS :]
    for first in range(0, len(rows), TILE_ROWS):
        count = min(TILE_ROWS, len(rows) - first)
        for lane in range(count):
            _spread(rows[first + lane], k, bits, tile, lane, TILE_ROWS)
        for query in range(len(queries)):
            own = queries[query]
            for start in range(0, count, 16):
                agree = both = either = load_16(tile, 0, 0)
                for group in range(0, width, max(1, bits + 1)):
                    theirs, differ = load_16(tile, u64(group * TILE_ROWS + start), 16), load_16(tile, 0, 0)
                    for word in range(u64(group + 1), u64(group + bits + 1)):
                        differ = differ | (load_16(tile, word * u64(TILE_ROWS) + u64(start), 16) ^ own[word])
                    same = theirs & own[u64(group)]
                    both, either = both + ones_in_lanes(same), either + ones_in_lanes(theirs | own[u64(group)])
                    agree = agree + ones_in_lanes(same & (differ ^ EMPTY))
                store(counts, start, agree)
                store(counts, TILE_ROWS + start, both - agree)
                store(counts, 2 * TILE_ROWS + start, either)
            for lane in range(count):
                excess, n_either = counts[lane] - counts[TILE_ROWS + lane] * odds, counts[2 * TILE_ROWS + lane]
                if excess >= (lists.similarities[query, last] - 1e-9) * n_either:  # which spares most divisions
                    _offer(lists, query, first + lane, excess / n_either)
    return 0
