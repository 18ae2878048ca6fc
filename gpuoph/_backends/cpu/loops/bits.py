"""b-bit signatures and their expansion into features."""

import math

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, i64, inline, loop, mix, u32, u64
from gpuoph._core.scheme import EMPTY
from gpuoph._core.seeds import GOLDEN


@inline
def bits_at(words: Buffer, position: int) -> Word:
    """32 bits from any position. Those past the end of the row are arbitrary."""
    first = position >> 5
    pair = u64(words[min(first + 1, len(words) - 1)]) << u64(32) | u64(words[first])
    return u64(u32(pair >> u64(position & 31)))


@loop
def pack(values: Buffer, b: int, words: Buffer) -> int:
    """`words` starts as zeros."""
    k = values.shape[1]
    for row in range(len(values)):
        for first in range(0, k, 32):
            group = values[row][first : first + 32]
            for plane in range(b + 1):
                bits = u32(0)
                for j in range(len(group)):
                    code = u32(1 << b) if group[j] == EMPTY else u32(group[j] & ((1 << b) - 1))
                    bits = u32(bits | u32(u32(code >> u32(plane)) & u32(1)) << u32(j))
                position = plane * k + first
                shifted = u64(bits) << u64(position & 31)
                words[row, position >> 5] |= u32(shifted)
                if shifted >> u64(32):
                    words[row, (position >> 5) + 1] |= u32(shifted >> u64(32))
    return 0


@loop
def unpack(words: Buffer, b: int, values: Buffer) -> int:
    """`values` starts as zeros."""
    k = values.shape[1]
    for row in range(len(values)):
        for first in range(0, k, 32):
            group = values[row][first : first + 32]
            for plane in range(b + 1):
                bits, weight = bits_at(words[row], plane * k + first), u32(EMPTY if plane == b else 1 << plane)
                for j in range(len(group)):
                    group[j] |= u32((bits >> u64(j)) & u64(1)) * weight
    return 0


@loop
def packed_counts(
    a: Buffer, b: Buffer, k: int, bits: int, cross: int, agree: Buffer, both: Buffer, either: Buffer
) -> int:
    for pair in range(len(agree)):
        left = a[pair // len(b) if cross else min(pair, len(a) - 1)]
        right = b[pair % len(b) if cross else min(pair, len(b) - 1)]
        n_agree = n_both = n_either = 0
        for first in range(0, k, 32):
            real = (u64(1) << u64(min(32, k - first))) - u64(1)
            filled_left = ~bits_at(left, bits * k + first) & real
            filled_right = ~bits_at(right, bits * k + first) & real
            same = filled_left & filled_right
            n_both += count_ones(same)
            n_either += count_ones(filled_left | filled_right)
            for plane in range(bits):
                same &= ~(bits_at(left, plane * k + first) ^ bits_at(right, plane * k + first))
            n_agree += count_ones(same)
        agree[pair], both[pair], either[pair] = n_agree, n_both, n_either
    return 0


@loop
def expand(values: Buffer, b: int, coding_key: int, indptr: Buffer, data: Buffer, indices: Buffer) -> int:
    """A negative key asks for zero coding."""
    k, mask = values.shape[1], (1 << b) - 1
    for row in range(len(values)):
        bins, position, end = values[row], i64(indptr[row]), i64(indptr[row + 1])
        weight = 1.0 / math.sqrt(max(1, end - position))
        for cell in range(position, end):
            data[cell] = weight
        if coding_key < 0:
            for j in range(k):
                if position == end:
                    break
                indices[position] = (j << b) + mask - (i64(bins[j]) & mask)
                position += bins[j] != EMPTY
            continue
        digest = u64(0)
        for j in range(k):
            digest += mix(u64(EMPTY if bins[j] == EMPTY else i64(bins[j]) & mask) + u64(j + 1) * u64(GOLDEN))
        digest = mix(digest + u64(coding_key))
        for j in range(k):
            drawn = i64(mix(digest + u64(j + 1) * u64(GOLDEN)) >> u64(64 - b))
            indices[position + j] = (j << b) + mask - (drawn if bins[j] == EMPTY else i64(bins[j]) & mask)
    return 0
