"""Finding each place's matches among the earlier ones of an index (see prefix_index.py), with ever dearer filters."""

from gpuoph._backends.cpu.loop_constants import (
    ALL,
    EARLIEST,
    FIRSTS,
    FOUND,
    HELD,
    HELD_MASK,
    SETTLE,
    STAMP,
    UNITE,
    WHOLE,
    WORK,
)
from gpuoph._backends.cpu.loops.linking import first_of
from gpuoph._backends.cpu.loops.measuring import count_held, hold, weighted_similarity
from gpuoph._backends.cpu.loops.prefix_index import AHEAD, bucket_of, tag_of, unpacked
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, prefetch, u32, u64
from gpuoph._backends.cpu.loops.ranking import table_mask
from gpuoph._backends.cpu.loops.signatures import count_matches
from gpuoph._scheme import EMPTY

_WORK_LIMIT = 1 << 22
_IDS_PER_FAULT = 1 << 10  # reading one id of a mapped file brings in many more


@inline
def _similarity(place: int, other: int, join: Buffer, weights: Buffer, facts: Buffer, space: Buffer) -> Word:
    rows, offsets, members, estimate = join
    slots, marks, counters = space
    a, a_end, b, b_end = offsets[rows[place]], offsets[rows[place] + 1], offsets[rows[other]], offsets[rows[other] + 1]
    counters[WORK] += b_end - b + _IDS_PER_FAULT
    if weights is not None:
        return weighted_similarity(members, weights, a, a_end, b, b_end)
    if estimate:
        matched, empty = count_matches(members[a:a_end], members[b:b_end], u32(EMPTY))
        return matched / (a_end - a - empty)
    if a_end - a == b_end - b and facts[place].bits == facts[other].bits:
        differences = u64(0)
        for i in range(u64(a_end - a)):
            differences |= members[u64(a) + i] ^ members[u64(b) + i]
        if not differences:  # copies are the commonest match, and comparing them costs a tenth of looking them up
            return 1.0
    if not counters[HELD]:
        counters[HELD] = counters[STAMP] = counters[STAMP] + 1
        counters[HELD_MASK] = hold(members[a:a_end], slots, marks, counters[HELD])
    counters[STAMP] += 1
    shared = count_held(members[b:b_end], u64(counters[HELD_MASK]), slots, marks, counters[HELD], counters[STAMP])
    return shared / (facts[place].size + facts[other].size - shared)


@inline
def _lacks_too_many(theirs: Buffer, last_key: Word, allowed: float, present: Buffer, mask: Word, stamp: Word) -> bool:
    """Up to the last key of our prefix, a key of theirs that is not in it is an id that we lack."""
    lacking = 0
    for i in range(len(theirs)):
        if theirs[i] > last_key or lacking > allowed:
            break
        lacking += present[theirs[i] & mask] != stamp
    return lacking > allowed


@loop
def probe(
    goal: int,
    place: int,
    end: int,
    first_indexed: int,
    threshold: float,
    share: float,
    early: int,
    rows: Buffer,
    is_fixed: Buffer,
    offsets: Buffer,
    members: Buffer,
    weights: Buffer,
    estimate: int,
    facts: Buffer,
    starts: Buffer,
    keys: Buffer,
    lefts: Buffer,
    lists: Buffer,
    entries: Buffer,
    skips: Buffer,
    originals: Buffer,
    similarities: Buffer,
    seen: Buffer,
    present: Buffer,
    slots: Buffer,
    marks: Buffer,
    counters: Buffer,
    pairs: Buffer,
    pair_similarities: Buffer,
) -> int:
    """Stops early when it has read many ids or might run out of room for pairs, and returns the place to go on from.

    Two rows match only if they share `share` of their sizes together. For UNITE, `originals` is a forest, and every
    entry between one and its skip is in its component.
    """
    join, space = (rows, offsets, members, estimate), (slots, marks, counters)
    while place < end and counters[WORK] < _WORK_LIMIT and (goal != ALL or counters[FOUND] + len(seen) <= len(pairs)):
        original, counters[HELD] = i64(originals[place]), 0
        is_done = is_fixed[place] != 0 or goal == FIRSTS or (goal == EARLIEST and original != place)
        if goal == SETTLE and not is_done:
            is_done = originals[original] == original
            if not is_done:
                originals[place], similarities[place] = place, 1.0
        if goal == FIRSTS and original != place:
            originals[place] = original = first_of(originals, original)
            similarities[place] = _similarity(place, original, join, weights, facts, space)
        if is_done:
            place += 1
            continue

        counters[STAMP] += 1
        stamp, size, bits, before = counters[STAMP], facts[place].size, facts[place].bits, place
        ours, present_mask = keys[starts[place] : starts[place + 1]], u64(0)
        for i in range(starts[place], starts[place + 1]):
            if not lefts[i]:
                continue
            prefetch(lists, bucket_of(keys[min(i + 2 * AHEAD, len(keys) - 1)], lists))
            prefetch(entries, lists[bucket_of(keys[min(i + AHEAD, len(keys) - 1)], lists)])
            bucket, tag, left = bucket_of(keys[i], lists), tag_of(keys[i]), lefts[i] * size / WHOLE
            for list_ in range(i64(bucket), i64(bucket) + (4 if lefts[i] >= early else 2), 2):
                position, stop = i64(lists[list_]), i64(lists[list_ + 1])
                counters[WORK] += (stop - position) >> 6 if goal != EARLIEST else 0
                while position < stop:
                    other, their_tag, their_left = unpacked(entries[position])
                    position += 1
                    if other >= before:
                        break
                    if goal == UNITE and first_of(originals, other) == first_of(originals, place):
                        run, position = position - 1, position + skips[position - 1]
                        while position < stop and first_of(originals, unpacked(entries[position])[0]) == first_of(
                            originals, place
                        ):
                            position += 1 + skips[position]
                        skips[run] = position - run - 1
                        continue
                    their_size = facts[other].size
                    needed = share * (size + their_size)
                    if (their_tag != tag) | (min(left, their_left * their_size / WHOLE) < needed):
                        continue
                    # Each bit that differs between two prints is an id in only one of the rows.
                    if weights is None and size + their_size - count_ones(bits ^ facts[other].bits) < 2 * needed:
                        continue
                    if seen[other - first_indexed] == stamp or (goal == SETTLE and originals[other] != other):
                        continue
                    seen[other - first_indexed] = stamp
                    if weights is None and len(ours) > 8:
                        if not present_mask:
                            present_mask = table_mask(4 * len(ours), present)
                            for j in range(len(ours)):
                                present[ours[j] & present_mask] = stamp
                        theirs = keys[starts[other] : starts[other + 1]]
                        if _lacks_too_many(
                            theirs, ours[len(ours) - 1], their_size - needed, present, present_mask, stamp
                        ):
                            continue
                    similarity = _similarity(place, other, join, weights, facts, space)
                    if similarity < threshold:
                        continue
                    if goal == ALL:
                        found = counters[FOUND]
                        pairs[found, 0], pairs[found, 1], pair_similarities[found] = other, place, similarity
                        counters[FOUND] = found + 1
                    elif goal == UNITE:
                        roots = first_of(originals, place), first_of(originals, other)
                        originals[max(roots[0], roots[1])] = min(roots[0], roots[1])
                    else:
                        originals[place], similarities[place], before = other, similarity, other
        place += 1
    return place
