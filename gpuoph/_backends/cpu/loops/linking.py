"""Uniting the rows that share a band key."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, prefetch, u64

_AHEAD = 16  # rows: enough to hide the latency of memory


@inline
def first_of(parents: Buffer, row: Word) -> Word:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = i64(parents[row])
    return row


@loop
def link(keys: Buffer, firsts: Buffer, parents: Buffer) -> int:
    """`firsts` is a zeroed hash table, of a power of two. A slot has a key's top half, and its first row + 1."""
    mask, low_half = u64(len(firsts) - 1), u64(0xFFFFFFFF)
    for row in range(len(keys)):
        prefetch(firsts, keys[min(row + _AHEAD, len(keys) - 1)] >> u64(1) & mask)
        key = keys[row]
        slot = key >> u64(1) & mask
        while key:
            if not firsts[slot]:
                firsts[slot] = key & ~low_half | u64(row + 1)
                break
            first = i64(firsts[slot] & low_half) - 1
            if firsts[slot] ^ key <= low_half and keys[first] == key:
                if parents[first] != parents[row]:
                    ours, theirs = first_of(parents, row), first_of(parents, first)
                    parents[max(ours, theirs)] = min(ours, theirs)
                break
            slot = (slot + u64(1)) & mask
    return 0
