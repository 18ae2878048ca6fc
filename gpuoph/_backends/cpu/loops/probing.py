"""Finding each place's matches among the earlier ones of an index (see prefix_index.py), with ever dearer filters."""

from gpuoph._backends.cpu.loop_arguments import (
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
    IndexArrays,
    JoinRows,
    Outcomes,
    PrefixArrays,
    ProbeScratch,
)
from gpuoph._backends.cpu.loops.linking import first_of
from gpuoph._backends.cpu.loops.measuring import count_held, hold, weighted_similarity
from gpuoph._backends.cpu.loops.prefix_index import AHEAD, bucket_of, tag_of, unpacked
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, prefetch, u32, u64
from gpuoph._backends.cpu.loops.ranking import table_mask
from gpuoph._backends.cpu.loops.signatures import count_matches
from gpuoph._core.scheme import EMPTY

_WORK_LIMIT = 1 << 22
_IDS_PER_FAULT = 1 << 10  # reading one id of a mapped file brings in many more


@inline
def _similarity(place: int, other: int, join: JoinRows, weights: Buffer, facts: Buffer, space: ProbeScratch) -> Word:
    rows, offsets, elements, estimate = join.rows, join.offsets, join.elements, join.estimate
    slots, marks, counters = space.slots, space.marks, space.counters
    a, a_end, b, b_end = offsets[rows[place]], offsets[rows[place] + 1], offsets[rows[other]], offsets[rows[other] + 1]
    counters[WORK] += b_end - b + _IDS_PER_FAULT
    if weights is not None:
        return weighted_similarity(elements, weights, a, a_end, b, b_end)
    if estimate:
        matched, empty = count_matches(elements[a:a_end], elements[b:b_end], u32(EMPTY))
        return matched / (a_end - a - empty)
    if a_end - a == b_end - b and facts[place].bits == facts[other].bits:
        differences = u64(0)
        for i in range(u64(a_end - a)):
            differences |= elements[u64(a) + i] ^ elements[u64(b) + i]
        if not differences:  # copies are the commonest match, and comparing them costs a tenth of looking them up
            return 1.0
    if not counters[HELD]:
        counters[HELD] = counters[STAMP] = counters[STAMP] + 1
        counters[HELD_MASK] = hold(elements[a:a_end], slots, marks, counters[HELD])
    counters[STAMP] += 1
    shared = count_held(elements[b:b_end], u64(counters[HELD_MASK]), slots, marks, counters[HELD], counters[STAMP])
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
    share: float,
    join: JoinRows,
    weights: Buffer,
    prefixes: PrefixArrays,
    index: IndexArrays,
    outcomes: Outcomes,
    space: ProbeScratch,
) -> int:
    """Stops early when it has read many ids or might run out of room for pairs, and returns the place to go on from.

    Two rows match only if they share `share` of their sizes together. For UNITE, `originals` is a forest, and every
    entry between one and its skip is in its component.
    """
    originals, similarities, skips = outcomes.originals, outcomes.similarities, outcomes.skips
    while (
        place < end
        and space.counters[WORK] < _WORK_LIMIT
        and (goal != ALL or space.counters[FOUND] + len(space.seen) <= len(space.pairs))
    ):
        original, space.counters[HELD] = i64(originals[place]), 0
        is_done = join.is_fixed[place] != 0 or goal == FIRSTS or (goal == EARLIEST and original != place)
        if goal == SETTLE and not is_done:
            is_done = originals[original] == original
            if not is_done:
                originals[place], similarities[place] = place, 1.0
        if goal == FIRSTS and original != place:
            originals[place] = original = first_of(originals, original)
            similarities[place] = _similarity(place, original, join, weights, prefixes.facts, space)
        if is_done:
            place += 1
            continue

        space.counters[STAMP] += 1
        stamp, size, bits, before = space.counters[STAMP], prefixes.facts[place].size, prefixes.facts[place].bits, place
        ours, present_mask = prefixes.keys[prefixes.starts[place] : prefixes.starts[place + 1]], u64(0)
        for i in range(prefixes.starts[place], prefixes.starts[place + 1]):
            if not prefixes.lefts[i]:
                continue
            prefetch(index.lists, bucket_of(prefixes.keys[min(i + 2 * AHEAD, len(prefixes.keys) - 1)], index.lists))
            prefetch(
                index.entries,
                index.lists[bucket_of(prefixes.keys[min(i + AHEAD, len(prefixes.keys) - 1)], index.lists)],
            )
            bucket, tag, left = (
                bucket_of(prefixes.keys[i], index.lists),
                tag_of(prefixes.keys[i]),
                prefixes.lefts[i] * size / WHOLE,
            )
            for list_ in range(i64(bucket), i64(bucket) + (4 if prefixes.lefts[i] >= index.early else 2), 2):
                position, stop = i64(index.lists[list_]), i64(index.lists[list_ + 1])
                space.counters[WORK] += (stop - position) >> 6 if goal != EARLIEST else 0
                while position < stop:
                    other, their_tag, their_left = unpacked(index.entries[position])
                    position += 1
                    if other >= before:
                        break
                    if goal == UNITE and first_of(originals, other) == first_of(originals, place):
                        run, position = position - 1, position + skips[position - 1]
                        while position < stop and first_of(originals, unpacked(index.entries[position])[0]) == first_of(
                            originals, place
                        ):
                            position += 1 + skips[position]
                        skips[run] = position - run - 1
                        continue
                    their_size = prefixes.facts[other].size
                    needed = share * (size + their_size)
                    if (their_tag != tag) | (min(left, their_left * their_size / WHOLE) < needed):
                        continue
                    # Each bit that differs between two prints is an id in only one of the rows.
                    if (
                        weights is None
                        and size + their_size - count_ones(bits ^ prefixes.facts[other].bits) < 2 * needed
                    ):
                        continue
                    if space.seen[other - index.first_indexed] == stamp or (
                        goal == SETTLE and originals[other] != other
                    ):
                        continue
                    space.seen[other - index.first_indexed] = stamp
                    if weights is None and len(ours) > 8:
                        if not present_mask:
                            present_mask = table_mask(4 * len(ours), space.present)
                            for j in range(len(ours)):
                                space.present[ours[j] & present_mask] = stamp
                        theirs = prefixes.keys[prefixes.starts[other] : prefixes.starts[other + 1]]
                        if _lacks_too_many(
                            theirs, ours[len(ours) - 1], their_size - needed, space.present, present_mask, stamp
                        ):
                            continue
                    similarity = _similarity(place, other, join, weights, prefixes.facts, space)
                    if similarity < join.threshold:
                        continue
                    if goal == ALL:
                        found = space.counters[FOUND]
                        space.pairs[found, 0], space.pairs[found, 1], space.pair_similarities[found] = (
                            other,
                            place,
                            similarity,
                        )
                        space.counters[FOUND] = found + 1
                    elif goal == UNITE:
                        roots = first_of(originals, place), first_of(originals, other)
                        originals[max(roots[0], roots[1])] = min(roots[0], roots[1])
                    else:
                        originals[place], similarities[place], before = other, similarity, other
        place += 1
    return place
