"""Walking the chains of candidates, and measuring each pair.

Each loop starts at `row`, stops early once it has read WORK_LIMIT ids, and returns the row to go on from. `evidence` is
(sketches, fewest_matches, offsets, members, estimate, slots, marks, counters, prints).
"""

from typing import Any

from gpuoph._backends.contract import EMPTY_BYTE
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, u8, u32, u64
from gpuoph._backends.cpu.loops.signatures import count_matches
from gpuoph._scheme import EMPTY
from gpuoph._seeding import GOLDEN

_STAMP, _WORK, _FOUND = range(3)
_WORK_LIMIT = 1 << 21
_TINY = 96
_IDS_PER_FAULT = 1 << 13  # reading one id of a mapped file brings in 64 kB


@inline
def _jaccard(a: Buffer, b: Buffer, slots: Buffer, marks: Buffer, stamp: Word) -> Word:
    """By a hash table in which marks below `stamp` are free, so it never needs clearing. Ids may repeat."""
    bits = 4
    while 1 << bits < 4 * (len(a) + len(b)) and 2 << bits <= len(slots):
        bits += 1
    shift, mask = u64(64 - bits), u64((1 << bits) - 1)
    shared = total = 0
    for side in range(2):
        ids = b if side else a
        for i in range(len(ids)):
            id_ = u64(ids[i])
            slot = (id_ ^ id_ >> u64(29)) * u64(GOLDEN) >> shift
            while marks[slot] >= stamp and slots[slot] != id_:
                slot = (slot + u64(1)) & mask
            total += marks[slot] < stamp
            shared += side & (marks[slot] == stamp)
            slots[slot], marks[slot] = id_, stamp + side
    return shared / total


@inline
def _similarity(i: Word, j: Word, evidence: Any) -> Word:
    _, _, offsets, members, estimate, slots, marks, counters, _ = evidence
    a, b = members[offsets[i] : offsets[i + 1]], members[offsets[j] : offsets[j + 1]]
    counters[_STAMP] += 2
    counters[_WORK] += len(a) + len(b) + _IDS_PER_FAULT
    if estimate:
        matched, empty = count_matches(a, b, u32(EMPTY))
        return matched / (len(a) - empty)
    return _jaccard(a, b, slots, marks, counters[_STAMP])


@inline
def _print_of(row: Word, offsets: Buffer, members: Buffer, prints: Buffer) -> Word:
    """One of 64 bits for each id."""
    if not prints[row]:
        for position in range(offsets[row], offsets[row + 1]):
            prints[row] |= u64(1) << (u64(members[position]) * u64(GOLDEN) >> u64(58))
    return prints[row]


@inline
def _if_hopeful(i: Word, j: Word, threshold: float, evidence: Any) -> Word:
    """The similarity, or 0 if something cheaper rules the pair out."""
    sketches, fewest_matches, offsets, members, estimate, _, _, _, prints = evidence
    size = offsets[i + 1] - offsets[i] + offsets[j + 1] - offsets[j]
    if size <= _TINY and not estimate:
        # Sketches say little about tiny sets. But each bit that differs is an id in only one, which bounds R exactly.
        unshared = count_ones(_print_of(i, offsets, members, prints) ^ _print_of(j, offsets, members, prints))
        if (size - unshared) / (size + unshared) < threshold:
            return 0.0
    matched, empty = count_matches(sketches[i], sketches[j], u8(EMPTY_BYTE))
    return _similarity(i, j, evidence) if matched >= fewest_matches[sketches.shape[1] - empty] else 0.0


@loop
def similar_pairs(
    row: int, threshold: float, links: Buffer, seen: Buffer, pairs: Buffer, similarities: Buffer, *evidence: Any
) -> int:
    counters = evidence[7]
    while row < len(seen) and counters[_WORK] < _WORK_LIMIT and counters[_FOUND] + row <= len(pairs):
        for band in range(len(links)):
            other = links[band, row]
            while other >= 0:
                if seen[other] != row:
                    seen[other] = row
                    similarity = _if_hopeful(row, i64(other), threshold, evidence)
                    if similarity >= threshold:
                        found = counters[_FOUND]
                        pairs[found, 0], pairs[found, 1], similarities[found] = other, row, similarity
                        counters[_FOUND] = found + 1
                other = links[band, other]
        row += 1
    return row


@loop
def survivors(
    row: int,
    threshold: float,
    links: Buffer,
    seen: Buffer,
    n_fixed: int,
    originals: Buffer,
    similarities: Buffer,
    *evidence: Any,
) -> int:
    while row < len(seen) and evidence[7][_WORK] < _WORK_LIMIT:
        for band in range(len(links)):
            other = links[band, row]
            if other >= 0 and originals[other] != other:
                other = links[band, row] = links[band, other]  # so chains hold kept rows only
            while other >= 0 and originals[row] >= n_fixed:
                if other < originals[row] and seen[other] != row:
                    seen[other] = row
                    similarity = _if_hopeful(row, i64(other), threshold, evidence)
                    if similarity >= threshold:
                        originals[row], similarities[row] = other, similarity
                other = links[band, other]
        row += 1
    return row


@inline
def _first_of(parents: Buffer, row: Word) -> Word:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = i64(parents[row])
    return row


@loop
def components(
    row: int, threshold: float, links: Buffer, seen: Buffer, skips: Buffer, parents: Buffer, *evidence: Any
) -> int:
    """Every row between one and its skip is in its component, so a bucket already joined costs one step."""
    while row < len(seen) and evidence[7][_WORK] < _WORK_LIMIT:
        for band in range(len(links)):
            other = i64(links[band, row])
            while other >= 0:
                ours, theirs = _first_of(parents, row), _first_of(parents, other)
                if ours != theirs and seen[other] != row and _if_hopeful(row, other, threshold, evidence) >= threshold:
                    parents[max(ours, theirs)] = min(ours, theirs)
                    ours = theirs
                seen[other] = row
                if ours == theirs and skips[band, row] == other:
                    skips[band, row] = skips[band, other]
                other = i64(skips[band, other] if ours == theirs else links[band, other])
        row += 1
    return row


@loop
def compare_with_first(row: int, parents: Buffer, similarities: Buffer, *evidence: Any) -> int:
    while row < len(parents) and evidence[7][_WORK] < _WORK_LIMIT:
        parents[row] = _first_of(parents, row)
        if parents[row] != row:
            similarities[row] = _similarity(row, i64(parents[row]), evidence)
        row += 1
    return row
