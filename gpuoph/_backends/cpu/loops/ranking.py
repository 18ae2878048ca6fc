"""Putting a row's ids in the join's order, rarest first, as far as its prefix goes.

An id's key is 56 bits of its hash, under a byte that says how often it was seen. The hash takes in the row's group, so
that groups share no keys. Any order loses nothing as long as it is the same for all rows, so rough counts will do.
"""

from gpuoph._backends.cpu.loop_arguments import HASH_BITS, WHOLE, JoinRows, PrefixArrays, RankScratch
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, mix, u64
from gpuoph._core.scheme import EMPTY
from gpuoph._core.seeds import GOLDEN

_FEW = 12  # keys, which are sorted by insertion


@inline
def hash_of(id_: Word, salt: Word) -> Word:
    return mix(u64(id_) + salt) >> u64(64 - HASH_BITS)


@inline
def _salt_of(group: Word) -> Word:
    return u64(group) * u64(GOLDEN)


@inline
def _hash_members(elements: Buffer, estimate: int, group: Word, hashes: Buffer) -> int:
    salt = _salt_of(group)
    if not estimate:
        for i in range(len(elements)):
            hashes[i] = hash_of(elements[i], salt)
        return len(elements)
    count = 0
    for i in range(len(elements)):
        hashes[count] = hash_of(u64(i) << u64(32) | u64(elements[i]), salt)
        count += elements[i] != EMPTY
    return count


@loop
def tally(
    rows: Buffer, groups: Buffer, offsets: Buffer, elements: Buffer, estimate: int, hashes: Buffer, counts: Buffer
) -> int:
    mask = u64(len(counts) - 1)
    for place in range(len(rows)):
        own = elements[offsets[rows[place]] : offsets[rows[place] + 1]]
        for i in range(_hash_members(own, estimate, groups[place], hashes)):
            counts[hashes[i] & mask] += 1
    return 0


@inline
def table_mask(n_ids: int, table: Buffer) -> Word:
    """Of a part of the table in which probes seldom collide, and which is no larger, so that it stays in the cache."""
    size = 16
    while size < 8 * n_ids and size < len(table):
        size *= 2
    return u64(size - 1)


@inline
def _slot_of(hash_: Word, mask: Word, table: Buffer) -> Word:
    slot = hash_ & mask
    while table[slot] != 0 and table[slot] != hash_ + u64(1):
        slot = (slot + u64(1)) & mask
    return slot


@inline
def _sort_lowest(keys: Buffer, count: int, wanted: int, stack: Buffer) -> None:
    """Quicksort of distinct keys, without branches on them, that leaves all but the lowest `wanted` in any order."""
    low, high, depth = 0, count, 0
    while True:
        if high - low > _FEW:
            middle, last = (low + high) >> 1, u64(high - 1)
            keys[middle], keys[last] = keys[last], keys[middle]
            pivot, split = keys[last], u64(low)
            for i in range(u64(low), last):
                key = keys[i]
                keys[i] = keys[split]
                keys[split] = key
                split += u64(key < pivot)
            keys[last], keys[split] = keys[split], pivot
            if i64(split) + 1 < wanted:
                stack[depth], depth = high, depth + 1
            high = i64(split)
            continue
        for i in range(low + 1, high):
            key, j = keys[u64(i)], i
            while j > low and keys[u64(j - 1)] > key:
                keys[u64(j)] = keys[u64(j - 1)]
                j -= 1
            keys[u64(j)] = key
        if not depth:
            return
        low, high, depth = high + 1, i64(stack[depth - 1]), depth - 1


@loop
def rank(
    join: JoinRows, weights: Buffer, meets_all: Buffer, levels: Buffer, space: RankScratch, made: PrefixArrays
) -> int:
    """Writes each place's size, print and prefix length, and the prefixes end to end. Returns their total length.

    `keys` has room for the prefixes and for one whole row more, which is worked on in place. A place that
    `meets_all` of its group gets the group's own key as its prefix.
    """
    total, level_mask = 0, u64(len(levels) - 1)
    for place in range(len(join.rows)):
        start, own = join.offsets[join.rows[place]], made.keys[total:]
        n_ids = _hash_members(
            join.elements[start : join.offsets[join.rows[place] + 1]], join.estimate, join.groups[place], own
        )
        mask, count, print_, size = table_mask(n_ids, space.table), 0, u64(0), 0.0
        for slot in range(mask + u64(1)):
            space.table[slot] = 0
        for i in range(n_ids):
            hash_ = own[i]
            slot = _slot_of(hash_, mask, space.table)
            own[count] = hash_
            count += space.table[slot] == 0
            space.table[slot], print_ = hash_ + u64(1), print_ | u64(1) << (hash_ >> u64(HASH_BITS - 6))
            if weights is not None:
                space.slot_weights[slot] = weights[start + i]
                size += weights[start + i]
        wanted = count
        if weights is None:
            size, wanted = float(count), min(count, i64(count * (1 - join.threshold)) + 2)
        made.facts[place].size, made.facts[place].bits = size, print_
        if meets_all[place] and count:
            own[0], made.lefts[total], made.starts[place] = hash_of(0, _salt_of(join.groups[place])), WHOLE, 1
            total += 1
            continue
        for i in range(count):
            own[i] |= u64(levels[own[i] & level_mask]) << u64(HASH_BITS)
        _sort_lowest(own, count, wanted, space.stack)

        length, left = 0, size
        while length < wanted and left >= join.threshold * size * (1 - 1e-9):
            made.lefts[total + length] = min(WHOLE, i64(left / size * WHOLE) + 1)
            if weights is None:
                left -= 1
            else:
                left -= space.slot_weights[
                    _slot_of(own[length] << u64(64 - HASH_BITS) >> u64(64 - HASH_BITS), mask, space.table)
                ]
            length += 1
        made.starts[place] = length
        total += length
    return total
