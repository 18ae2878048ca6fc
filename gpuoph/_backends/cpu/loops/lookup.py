"""One row against an index's segments, whose tables are sorted words of (tag | row).

A line of `segments` holds a segment's number of rows, and the addresses of its values, its tables and its `alive`.
`hashes` holds the row's band keys and then its own key's hash.
"""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, array_at, i64, inline, loop, prefetch, u8, u32, u64
from gpuoph._backends.cpu.loops.signatures import count_matches
from gpuoph._core.scheme import EMPTY

_ROW = 2**32 - 1


@inline
def _tag(hash_: Word) -> Word:
    return (hash_ >> u64(32) | hash_ & u64(1)) << u64(32)


@inline
def _guess(table: Buffer, word: Word) -> Word:
    return i64((word >> u64(32)) * u64(len(table)) >> u64(32))


@inline
def _nearer(table: Buffer, word: Word, place: int) -> int:
    """Tags are spread evenly, so how far off one is says how far to go."""
    step: int = (i64(word >> u64(33)) - i64(table[place] >> u64(33))) * (len(table) >> 1) >> 30
    return min(max(place + step, 0), len(table) - 1)


@inline
def _first_from(table: Buffer, word: Word, place: int) -> int:
    """The first place that holds `word` or more, looked for around `place`."""
    low, high, step = place, place + 1, 4
    while low > 0 and table[low - 1] >= word:
        low, high, step = max(low - step, 0), low, 2 * step
    while high < len(table) and table[high] < word:
        low, high, step = high, min(high + step, len(table)), 2 * step
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[middle] < word else (low, middle)
    return low


@loop
def similar(row: Buffer, hashes: Buffer, segments: Buffer, places: Buffer, seen: Buffer, found: Buffer) -> int:
    """The rows that share a band and reach `found[0, 0]`: their segment, row and similarity. -1 if there are too many.

    `seen` is a hash table of twice as many words, and zero before and after.
    """
    least, n_seen, n_found, mask = found[0, 0], 0, 0, len(found) * 2 - 1
    taken = seen[mask + 1 :]
    for number in range(len(segments) if hashes[0] else 0):
        segment = segments[number]
        tables, alive = array_at(segment[2], (len(hashes), segment[0]), u64), array_at(segment[3], (segment[0],), u8)
        values = array_at(segment[1], (segment[0], len(row)), u32)
        for turn in range(3):  # all bands take each step together, so that they wait for memory together
            for band in range(len(places)):
                table, tag = tables[band], _tag(hashes[band])
                places[band] = _nearer(table, tag, places[band]) if turn else _guess(table, tag)
                prefetch(table, places[band])
        for band in range(len(places)):
            table, tag = tables[band], _tag(hashes[band])
            for place in range(_first_from(table, tag, places[band]), len(table)):
                other = i64(table[place] & u64(_ROW))
                if table[place] ^ u64(other) != tag or n_seen == len(found):
                    break
                name = (number + 1) << 32 | other
                slot = (other * 40503 + number) & mask
                while seen[slot] and seen[slot] != name:
                    slot = (slot + 1) & mask
                if seen[slot] or not alive[other]:
                    continue
                seen[slot], taken[n_seen], n_seen = name, slot, n_seen + 1
                matched, empty = count_matches(row, values[other], u32(EMPTY))
                if matched / (len(row) - empty) >= least:
                    found[n_found, 0], found[n_found, 1], found[n_found, 2] = (
                        number,
                        other,
                        matched / (len(row) - empty),
                    )
                    n_found += 1
    for place in range(n_seen):
        seen[taken[place]] = 0
    return n_found if n_seen < len(found) else -1


@loop
def with_key(hashes: Buffer, segments: Buffer, found: Buffer) -> int:
    """The segments and rows whose keys have the same tag, or -1."""
    tag, n_found = _tag(hashes[len(hashes) - 1]), 0
    for number in range(len(segments)):
        table = array_at(segments[number, 2], (len(hashes), segments[number, 0]), u64)[len(hashes) - 1]
        for place in range(_first_from(table, tag, _nearer(table, tag, _guess(table, tag))), len(table)):
            if (table[place] ^ tag) >> u64(32):
                break
            if n_found == len(found):
                return -1
            found[n_found, 0], found[n_found, 1], n_found = number, table[place] & u64(_ROW), n_found + 1
    return n_found


@loop
def insert(row: Buffer, hashes: Buffer, segments: Buffer, target: Buffer) -> int:
    """Into the last segment as its row `target[0]`, which so far had the tag 0 in every table."""
    segment, number = segments[len(segments) - 1], u64(target[0])
    tables, values = (
        array_at(segment[2], (len(hashes), segment[0]), u64),
        array_at(segment[1], (segment[0], len(row)), u32),
    )
    for j in range(len(row)):
        values[number, j] = row[j]
    for band in range(len(hashes)):
        table, word = tables[band], _tag(hashes[band]) | number
        old, end = _first_from(table, number, 0), _first_from(table, word + u64(1), _guess(table, word))
        run = table[old:end]
        for place in range(len(run) - 1):
            run[place] = run[place + 1]
        run[len(run) - 1] = word
    return 0
