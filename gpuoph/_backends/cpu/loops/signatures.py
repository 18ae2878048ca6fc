"""Counting, densifying and banding whole signatures."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i32, i64, inline, loop, mix, u32, u64
from gpuoph._scheme import EMPTY

# Below one filled bin in this many, offering each filled bin around is cheaper than blending whole rows.
_SPARSE = 24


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


@inline
def _densify_row(row: Buffer, offsets: Buffer, salts: Buffer, scratch: Buffer, result: Buffer) -> None:
    k = len(row)
    missing = i32(0)
    for j in range(k):
        result[j] = row[j]
        missing = i32(missing + (row[j] == EMPTY))
    if missing == 0 or missing == k:
        return
    if (k - missing) * _SPARSE < k:
        _offer_filled_bins(row, offsets, salts, scratch, result)
    else:
        _blend_shifted_rows(row, offsets, salts, scratch, result)


@inline
def _borrowed(current: Word, donor: Word, salt: Word) -> Word:
    offer = u32(EMPTY) if donor == EMPTY else min(u32(donor + salt), u32(EMPTY - 1))
    return offer if current == EMPTY else current


@inline
def _blend_shifted_rows(row: Buffer, offsets: Buffer, salts: Buffer, doubled: Buffer, result: Buffer) -> None:
    """Four steps to a pass. The last pass may repeat its last step, which changes nothing."""
    k = len(row)
    for j in range(k):
        doubled[j] = doubled[u64(j + k)] = row[j]
    for step in range(1, k, 4):
        second, third, fourth = min(step + 1, k - 1), min(step + 2, k - 1), min(step + 3, k - 1)
        o0, o1, o2, o3 = offsets[step], offsets[second], offsets[third], offsets[fourth]
        s0, s1, s2, s3 = salts[step], salts[second], salts[third], salts[fourth]
        largest = u32(0)
        for j in range(u64(k)):
            value = _borrowed(_borrowed(result[j], doubled[j + o0], s0), doubled[j + o1], s1)
            value = _borrowed(_borrowed(value, doubled[j + o2], s2), doubled[j + o3], s3)
            result[j] = value
            largest = max(largest, value)
        if largest != EMPTY:
            return


@inline
def _offer_filled_bins(row: Buffer, offsets: Buffer, salts: Buffer, filled: Buffer, result: Buffer) -> None:
    k = len(row)
    count = 0
    for j in range(k):
        filled[count] = j
        count += row[j] != EMPTY
    missing = k - count
    for step in range(1, k):
        for i in range(count):
            target = i64(filled[i]) - i64(offsets[step])
            target = u64(target + (k if target < 0 else 0))
            current = result[target]
            missing -= current == EMPTY
            result[target] = _borrowed(current, row[filled[i]], salts[step])
        if missing == 0:
            return


@loop
def densify(values: Buffer, offsets: Buffer, salts: Buffer, scratch: Buffer, result: Buffer) -> int:
    for row in range(len(values)):
        _densify_row(values[row], offsets, salts, scratch, result[row])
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
