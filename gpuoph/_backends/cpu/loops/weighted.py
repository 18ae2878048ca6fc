"""Weighted hashing, by the method of reference/weighted.py.

How many darts a strip has cannot be predicted, so the strips that are still under the limit are kept in a list, and
each pass over it throws two more darts in each, without a branch.
"""

from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    folded_product,
    i64,
    inline,
    leading_zeros,
    loop,
    mix,
    trailing_zeros,
    u32,
    u64,
)
from gpuoph._backends.cpu.loops.ranking import table_mask
from gpuoph._plans import GAP_BITS, STRIPS
from gpuoph._scheme import EMPTY
from gpuoph._seeding import GOLDEN, MIX_FIRST, MIX_SECOND


@inline
def _split(bits: Word) -> tuple[Word, Word]:
    """A positive float64's exponent, and the top 32 bits of its fraction."""
    if bits >> u64(52):
        return i64(bits >> u64(52)) - 1023, u64(u32(bits >> u64(20)))
    zeros = leading_zeros(bits)
    return -1011 - i64(zeros), u64(u32(bits << zeros >> u64(31)))


@inline
def _scrambled(state: Word) -> Word:
    return folded_product(state, state ^ u64(MIX_FIRST))


@inline
def _throw(strips: Buffer, count: Word, limit: Word, quantiles: Buffer, ranks: Buffer) -> None:
    """A strip is three words: its state, its rank so far, and its last place that is a hit above its depth."""
    k = u64(len(ranks))
    while count:
        kept = i = u64(0)
        while i < count:
            state, total, shape = strips[i], strips[i + u64(1)], strips[i + u64(2)]
            depth, last_hit = shape & u64(63), u32(shape >> u64(32))
            own_limit = limit >> depth
            for _ in range(2):
                hash_, state = _scrambled(state), state + u64(GOLDEN)
                low, high = u64(quantiles[hash_ >> u64(52)]), u64(quantiles[(hash_ >> u64(52)) + u64(1)])
                total += (low << u64(5)) + ((high - low) * (hash_ >> u64(32) & u64(2**20 - 1)) >> u64(15)) + u64(1)
                place = u64(u32(hash_)) * k
                misses = u64(0) - u64(total > own_limit) | u64(0) - u64(u32(place) > last_hit)
                ranks[place >> u64(32)] = min(ranks[place >> u64(32)], total << depth | misses)
            strips[kept], strips[kept + u64(1)], strips[kept + u64(2)] = state, total, shape
            kept, i = kept + u64(3) * u64(total <= own_limit), i + u64(3)
        count = kept


@inline
def _list_strips(state: Word, depth: Word, reach: Word, limit: Word, strips: Buffer, count: Word) -> Word:
    """Those of one entry whose first dart may be under the limit: a gap is never less than its uniform number."""
    shape, end = (reach - u64(1)) << u64(32), min(depth + u64(STRIPS), u64(63))
    if not reach:
        state, depth = state - u64(MIX_SECOND), depth + u64(1)
    while depth < end and limit >> depth >= u64(1 << GAP_BITS - 4):  # a branch could not foretell these
        strips[count], strips[count + u64(1)], strips[count + u64(2)] = state, u64(0), shape | depth
        count += u64(3) * u64(_scrambled(state) >> u64(31) <= limit >> depth)
        state, depth, shape = state - u64(MIX_SECOND), depth + u64(1), u64(EMPTY << 32)
    first_depth = depth
    while depth < end:
        if _scrambled(state) >> u64(31) <= limit >> depth:
            own = shape if depth == first_depth else u64(EMPTY << 32)
            strips[count], strips[count + u64(1)], strips[count + u64(2)] = state, u64(0), own | depth
            count += u64(3)
        state, depth = state - u64(MIX_SECOND), depth + u64(1)
    return count


@inline
def _repeats(ids: Buffer, slots: Buffer, stamp: Word) -> bool:
    """A slot is an id, and the stamp of the row that wrote it."""
    mask = table_mask(len(ids), slots[: len(slots) // 2])
    for i in range(len(ids)):
        slot = mix(u64(ids[i])) & mask
        while slots[u64(2) * slot] == stamp:
            if slots[u64(2) * slot + u64(1)] == ids[i]:
                return True
            slot = (slot + u64(1)) & mask
        slots[u64(2) * slot], slots[u64(2) * slot + u64(1)] = stamp, ids[i]
    return False


@loop
def any_repeats(indptr: Buffer, ids: Buffer, slots: Buffer) -> int:
    for row in range(len(indptr) - 1):
        if _repeats(ids[indptr[row] : indptr[row + 1]], slots, u64(row + 1)):
            return 1
    return 0


@loop
def hash_rows(
    indptr: Buffer,
    ids: Buffer,
    weights: Buffer,
    key: int,
    darts: float,
    quantiles: Buffer,
    strips: Buffer,
    ranks: Buffer,
    out: Buffer,
) -> int:
    """`weights` are seen as uint64, which keeps their order."""
    for row in range(len(out)):
        start, end, largest, total = u64(indptr[row]), u64(indptr[row + 1]), u64(0), 0.0
        for j in range(len(ranks)):
            out[row, j] = EMPTY
        if start == end:
            continue
        for i in range(start, end):
            largest = max(largest, weights[i])
        highest, _ = _split(largest)
        for i in range(start, end):
            exponent, fraction = _split(weights[i])
            total += i64((fraction + u64(1 << 32)) >> u64(min(63, highest - exponent)))
        limit, worst = u64(i64(darts * 2.0 ** (GAP_BITS + 32) / total)), ~u64(0)
        for j in range(len(ranks)):
            ranks[j] = worst
        while worst > limit:
            count = u64(0)
            for i in range(start, end):
                exponent, reach = _split(weights[i])
                state = mix(mix(u64(ids[i])) + u64(key)) + u64(exponent) * u64(MIX_SECOND)
                count = _list_strips(state, u64(highest - exponent), reach, limit, strips, count)
                if i64(count) + 3 * STRIPS >= len(strips) or i + u64(1) == end:
                    _throw(strips, count, limit, quantiles, ranks)
                    count = u64(0)
            worst = u64(0)
            for j in range(len(ranks)):
                worst = max(worst, ranks[j])
            limit += limit // u64(3) if worst > limit else u64(0)
        for j in range(len(ranks)):
            zeros = trailing_zeros(ranks[j])
            out[row, j] = min(mix(mix(ranks[j] >> zeros) + zeros - u64(highest)) >> u64(32), u64(EMPTY - 1))
    return 0
