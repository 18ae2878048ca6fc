"""Finding the keys of prefixes through which no two rows can meet: those seen only once, and those never seen early.

`table` is a Bloom filter. A key has three bits in each third of one word: for seen, seen again, and seen early. It can
only err towards keeping a key. Each pass is for the keys of one part, so that the table need not grow.
"""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, inline, loop, prefetch, u64

_AHEAD = 32  # keys: enough to hide the latency of memory
_THIRD = 21


@inline
def _scaled(key: Word, first_bit: int, n_bits: int, size: int) -> Word:
    return (key >> u64(first_bit) & u64((1 << n_bits) - 1)) * u64(size) >> u64(n_bits)


@inline
def _bits_of(key: Word) -> Word:
    bits = u64(0)
    for first_bit in range(25, 46, 7):
        bits |= u64(1) << _scaled(key, first_bit, 7, _THIRD)
    return bits


@inline
def _part_of(key: Word, n_parts: int) -> Word:
    return _scaled(key, 46, 10, n_parts)


@loop
def note(keys: Buffer, lefts: Buffer, early: int, part: int, n_parts: int, table: Buffer) -> int:
    mask = u64(len(table) - 1)
    for i in range(len(keys)):
        prefetch(table, keys[min(i + _AHEAD, len(keys) - 1)] & mask)
        if _part_of(keys[i], n_parts) == u64(part):
            bits, word = _bits_of(keys[i]), table[keys[i] & mask]
            again = bits << u64(_THIRD) if word & bits == bits else u64(0)
            table[keys[i] & mask] = word | bits | again | (bits << u64(2 * _THIRD) if lefts[i] >= early else u64(0))
    return 0


@loop
def strike_out(keys: Buffer, part: int, n_parts: int, table: Buffer, lefts: Buffer) -> int:
    """By setting what is left of the row to 0."""
    mask = u64(len(table) - 1)
    for i in range(len(keys)):
        prefetch(table, keys[min(i + _AHEAD, len(keys) - 1)] & mask)
        needed = _bits_of(keys[i]) << u64(_THIRD) | _bits_of(keys[i]) << u64(2 * _THIRD)
        lefts[i] *= (table[keys[i] & mask] & needed == needed) | (_part_of(keys[i], n_parts) != u64(part))
    return 0
