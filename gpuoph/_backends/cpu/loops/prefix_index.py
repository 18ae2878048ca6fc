"""The index of a run of places' prefixes.

A bucket has two lists, each in order of place. The first is for keys so early in their row that a row of its size or
more could match through them. The second is for the rest, which only a smaller row's early keys need meet. `lists`
holds each one's start and end in `entries`. An entry is a place, 16 bits of the key, and what is left of the row from
it on. Keys that are struck out (see lone_keys.py) have none.
"""

from gpuoph._backends.cpu.loop_arguments import COUNT, INSERT, RETRACT, IndexArrays, PrefixArrays
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, prefetch, u64

AHEAD = 12  # keys: enough to hide the latency of memory


@inline
def bucket_of(key: Word, lists: Buffer) -> Word:
    """Its position in `lists`."""
    return key << u64(2) & u64(len(lists) - 1)


@inline
def tag_of(key: Word) -> Word:
    return key >> u64(32) & u64(0xFFFF)


@inline
def unpacked(entry: Word) -> tuple[Word, Word, Word]:
    return i64(entry >> u64(32)), entry >> u64(16) & u64(0xFFFF), i64(entry & u64(0xFFFF))


@loop
def update(action: int, first: int, end: int, is_wanted: Buffer, prefixes: PrefixArrays, index: IndexArrays) -> int:
    """For the wanted places from `first` to `end`. Retracting is for those last inserted, and keeps the wanted."""
    last_key = len(prefixes.keys) - 1
    for place in range(first, end):
        if (is_wanted[place] != 0) == (action == RETRACT):
            continue
        for i in range(prefixes.starts[place], prefixes.starts[place + 1]):
            if not prefixes.lefts[i]:
                continue
            prefetch(index.lists, bucket_of(prefixes.keys[min(i + 2 * AHEAD, last_key)], index.lists))
            list_ = bucket_of(prefixes.keys[i], index.lists) + u64(0 if prefixes.lefts[i] >= index.early else 2)
            stop = i64(index.lists[list_ + u64(1)])
            if action == INSERT:
                prefetch(
                    index.entries, index.lists[bucket_of(prefixes.keys[min(i + AHEAD, last_key)], index.lists) + u64(1)]
                )
                index.entries[stop] = (
                    u64(place) << u64(32) | tag_of(prefixes.keys[i]) << u64(16) | u64(prefixes.lefts[i])
                )
            if action != RETRACT:
                index.lists[list_ + u64(1)] = stop + 1
                continue
            kept = stop
            while kept > index.lists[list_] and unpacked(index.entries[kept - 1])[0] >= place:
                kept -= 1
            for position in range(kept, stop):
                index.entries[kept] = entry = index.entries[position]
                kept += is_wanted[unpacked(entry)[0]] != 0
            index.lists[list_ + u64(1)] = kept
    if action == COUNT:
        total = 0
        for list_ in range(0, len(index.lists), 2):
            count = i64(index.lists[list_ + 1])
            index.lists[list_] = index.lists[list_ + 1] = total
            total += count
    return 0
