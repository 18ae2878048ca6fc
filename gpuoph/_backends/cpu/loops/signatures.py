"""Counting and banding whole signatures."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i32, i64, inline, loop, mix, u32, u64
from gpuoph._core.scheme import EMPTY


@inline
def count_matches(a: Buffer, b: Buffer, blank: Word) -> tuple[Word, Word]:
    equal, empty = i32(0), i32(0)
    for j in range(len(a)):
        equal = i32(equal + (a[j] == b[j]))
        empty = i32(empty + ((a[j] & b[j]) == blank))
    return equal - empty, empty


@loop
def match_counts(a: Buffer, b: Buffer, cross: int, matched: Buffer, empty: Buffer) -> int:
    if cross:
        tile = max(1, 8192 // b.shape[1])  # rows of b that stay in the first-level cache
        for first in range(0, len(b), tile):
            for i in range(len(a)):
                for j in range(first, min(first + tile, len(b))):
                    matched[i * len(b) + j], empty[i * len(b) + j] = count_matches(a[i], b[j], u32(EMPTY))
    else:
        for i in range(len(matched)):
            matched[i], empty[i] = count_matches(a[min(i, len(a) - 1)], b[min(i, len(b) - 1)], u32(EMPTY))
    return 0


@loop
def bin_totals(values: Buffer, filled: Buffer, total: Buffer) -> int:
    k = values.shape[1]
    for row in range(len(values)):
        count, everything = 0, 0
        for j in range(k):
            count += values[row, j] != EMPTY
            everything += i64(values[row, j])
        filled[row], total[row] = count, everything - (k - count) * EMPTY
    return 0


@loop
def band_keys(full: Buffer, rows: int, mask: int, powers: Buffer, keys: Buffer, first: int) -> int:
    """Keys for densified rows, into the columns of `keys` from `first` on. `powers` spell out Horner's rule."""
    for band in range(len(keys)):
        band_out = keys[band][first:]
        for i in range(len(full)):
            key = u64(0)
            for row in range(u64(rows)):
                key += (full[i, u64(band * rows) + row] & u64(mask)) * powers[row]
            band_out[i] = u64(0) if full[i, 0] == EMPTY else mix(key) | u64(1)
    return 0
