"""Weighted hashing, by the method of reference/weighted.py.

How many darts a strip has cannot be predicted, so the strips that are still under the limit are kept in a list, and
each pass over it throws two more darts in each, without a branch. The last few are finished one by one. A dart that
misses has the top bit of its rank set.
"""

from gpuoph._backends.cpu.loop_arguments import MOST_STRIPS
from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    folded_product,
    i64,
    inline,
    leading_zeros,
    load_word,
    loop,
    mix,
    trailing_zeros,
    u32,
    u64,
)
from gpuoph._backends.cpu.loops.ranking import table_mask
from gpuoph._backends.cpu.loops.vectors import load_4, store
from gpuoph._core.plans import GAP_BITS, STRIPS
from gpuoph._core.scheme import EMPTY
from gpuoph._core.seeds import GOLDEN, MIX_FIRST, MIX_SECOND

# The list's columns. A shape is the last place in the strip that is a hit, above its depth. Then two for each dart.
_STATE, _TOTAL, _SHAPE, _IS_LIVE, _BIN, _RANK = (u64(MOST_STRIPS * number) for number in (0, 1, 2, 3, 4, 6))
_DARTS_A_PASS = 2
_STRIDE = u64(_DARTS_A_PASS * GOLDEN % 2**64)
_FEW_STRIPS = 64  # with fewer, a pass waits for its own stores
_LOW, _TOP_BIT = 2**32 - 1, u64(2**63)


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
def _draw(strips: Buffer, count: Word, quantiles: Buffer) -> None:
    """Each strip's next hashes, and for each the two quantiles that its gap lies between."""
    for i in range(count):
        state = strips[_STATE + i]
        for dart in range(_DARTS_A_PASS):
            hash_, state, own = _scrambled(state), state + u64(GOLDEN), u64(dart * MOST_STRIPS) + i
            strips[_BIN + own], strips[_RANK + own] = hash_, load_word(quantiles, hash_ >> u64(52) << u64(2))


@inline
def _aim(strips: Buffer, first: Word, limit: Word, k: Word) -> None:
    """Turns what four strips drew into bins and ranks."""
    totals, shapes = load_4(strips, _TOTAL + first, 4), load_4(strips, _SHAPE + first, 4)
    depths = shapes & 63
    own_limits = ((depths & 0) + limit) >> depths
    for dart in range(_DARTS_A_PASS):
        own = u64(dart * MOST_STRIPS) + first
        hashes, ends = load_4(strips, _BIN + own, 4), load_4(strips, _RANK + own, 4)
        widths = (ends >> 32) - ends & _LOW
        totals = totals + ((ends & _LOW) << 5) + (widths * (hashes >> 32 & 2**20 - 1) >> 15) + 1
        places = (hashes & _LOW) * (k & u64(_LOW))
        misses = (own_limits - totals | (shapes >> 32) - (places & _LOW)) & _TOP_BIT
        store(strips, _BIN + own, places >> 32)
        store(strips, _RANK + own, totals << depths | misses)
    store(strips, _TOTAL + first, totals)
    store(strips, _IS_LIVE + first, totals - own_limits - 1 >> 63)


@inline
def _throw_together(strips: Buffer, count: Word, until: int, limit: Word, quantiles: Buffer, ranks: Buffer) -> Word:
    """Returns how many strips are left, which is at most `until`."""
    while count > u64(until):
        _draw(strips, count, quantiles)
        for first in range(u64(0), count, u64(4)):
            _aim(strips, first, limit, u64(len(ranks)))
        kept = u64(0)
        for i in range(count):
            for dart in range(_DARTS_A_PASS):
                bin_ = strips[_BIN + u64(dart * MOST_STRIPS) + i]
                ranks[bin_] = min(ranks[bin_], strips[_RANK + u64(dart * MOST_STRIPS) + i])
            strips[_STATE + kept], strips[_TOTAL + kept] = strips[_STATE + i] + _STRIDE, strips[_TOTAL + i]
            strips[_SHAPE + kept] = strips[_SHAPE + i]
            kept += strips[_IS_LIVE + i]
        count = kept
    return count


@inline
def _throw_alone(state: Word, total: Word, shape: Word, limit: Word, quantiles: Buffer, ranks: Buffer) -> None:
    depth, last_hit = shape & u64(63), shape >> u64(32)
    while True:
        hash_, state = _scrambled(state), state + u64(GOLDEN)
        ends = load_word(quantiles, hash_ >> u64(52) << u64(2))
        low, place = u64(u32(ends)), u64(u32(hash_)) * u64(len(ranks))
        total += (low << u64(5)) + (((ends >> u64(32)) - low) * (hash_ >> u64(32) & u64(2**20 - 1)) >> u64(15)) + u64(1)
        if total > limit >> depth:
            return
        rank = total << depth | last_hit - u64(u32(place)) & _TOP_BIT
        ranks[place >> u64(32)] = min(ranks[place >> u64(32)], rank)


@inline
def _under_gap(state: Word) -> Word:
    """A dart's gap is always more than this, its uniform number."""
    return _scrambled(state) >> u64(32) << u64(1)


@inline
def _put(strips: Buffer, place: Word, state: Word, shape: Word) -> None:
    strips[_STATE + place], strips[_TOTAL + place], strips[_SHAPE + place] = state, u64(0), shape


@inline
def _list_strips(
    state: Word, depth: Word, reach: Word, limit: Word, strips: Buffer, count: Word, n_likely: Word
) -> Word:
    """Those of one entry whose first dart may be under the limit."""
    own_limit = limit >> min(depth, u64(63))
    _put(strips, count, state, (reach - u64(1)) << u64(32) | depth)
    count += u64((_under_gap(state) < own_limit) & (reach != 0))
    for number in range(u64(1), n_likely):  # a branch could not foretell these
        state, own_limit = state - u64(MIX_SECOND), own_limit >> u64(1)
        _put(strips, count, state, u64(EMPTY << 32) | depth + number)
        count += u64(_under_gap(state) < own_limit)
    for number in range(n_likely, u64(STRIPS)):
        state, own_limit = state - u64(MIX_SECOND), own_limit >> u64(1)
        if _under_gap(state) < own_limit:
            _put(strips, count, state, u64(EMPTY << 32) | depth + number)
            count += u64(1)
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
        # The strips of an average entry that have more than one chance in eight of a dart.
        n_likely = u64(min(STRIPS, 67 - i64(leading_zeros(u64(i64(darts)) // (end - start) | u64(1)))))
        while worst > limit:
            count = u64(0)
            for i in range(start, end):
                exponent, reach = _split(weights[i])
                state = mix(mix(u64(ids[i])) + u64(key)) + u64(exponent) * u64(MIX_SECOND)
                count = _list_strips(state, u64(highest - exponent), reach, limit, strips, count, n_likely)
                count = _throw_together(strips, count, MOST_STRIPS - STRIPS - 4, limit, quantiles, ranks)
            for i in range(_throw_together(strips, count, _FEW_STRIPS, limit, quantiles, ranks)):
                _throw_alone(strips[_STATE + i], strips[_TOTAL + i], strips[_SHAPE + i], limit, quantiles, ranks)
            worst = u64(0)
            for j in range(len(ranks)):
                worst = max(worst, ranks[j])
            limit += limit // u64(3) if worst > limit else u64(0)
        for j in range(len(ranks)):
            zeros = trailing_zeros(ranks[j])
            out[row, j] = min(mix(mix(ranks[j] >> zeros) + zeros - u64(highest)) >> u64(32), u64(EMPTY - 1))
    return 0
