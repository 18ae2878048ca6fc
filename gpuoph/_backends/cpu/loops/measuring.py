"""The exact overlap of one row with many others."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, inline, u64
from gpuoph._backends.cpu.loops.ranking import table_mask
from gpuoph._core.seeds import GOLDEN


@inline
def _slot_of(id_: Word, mask: Word, slots: Buffer, marks: Buffer, stamp: Word) -> Word:
    """Marks below `stamp` are free, so the table never needs clearing."""
    slot = (id_ ^ id_ >> u64(29)) * u64(GOLDEN) >> u64(32) & mask
    while marks[slot] >= stamp and slots[slot] != id_:
        slot = (slot + u64(1)) & mask
    return slot


@inline
def hold(ids: Buffer, slots: Buffer, marks: Buffer, stamp: Word) -> Word:
    """Put the ids in the table, and return its mask."""
    mask = table_mask(len(ids), slots)
    for i in range(len(ids)):
        slot = _slot_of(u64(ids[i]), mask, slots, marks, stamp)
        slots[slot], marks[slot] = ids[i], stamp
    return mask


@inline
def count_held(ids: Buffer, mask: Word, slots: Buffer, marks: Buffer, held: Word, stamp: Word) -> int:
    """How many different ones are in the table, which was filled at stamp `held`. `stamp` is later than any before."""
    shared = 0
    for i in range(len(ids)):
        slot = _slot_of(u64(ids[i]), mask, slots, marks, held)
        is_new = (marks[slot] >= held) & (marks[slot] < stamp)
        marks[slot] = stamp if is_new else marks[slot]
        shared += is_new
    return shared


@inline
def weighted_similarity(ids: Buffer, weights: Buffer, a: int, a_end: int, b: int, b_end: int) -> float:
    least = most = 0.0
    while a < a_end or b < b_end:
        in_a = b == b_end or (a < a_end and ids[a] <= ids[b])
        in_b = a == a_end or (b < b_end and ids[b] <= ids[a])
        ours, theirs = weights[a] if in_a else 0.0, weights[b] if in_b else 0.0
        least, most, a, b = least + min(ours, theirs), most + max(ours, theirs), a + in_a, b + in_b
    return least / most
