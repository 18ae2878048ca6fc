"""Filling the empty bins. A borrowed value may overflow into EMPTY, so a finished row is clamped as a whole."""

from gpuoph._backends.cpu.loops.primitives import Buffer, i32, i64, inline, loop, trailing_zeros, u8, u32, u64
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_64, smaller, store
from gpuoph._scheme import EMPTY

# Below one filled bin in this many, offering each filled bin around is cheaper than searching from the empty ones.
_SPARSE = 96
_UNFOUND = 255


@inline
def _search_from_empty_bins(doubled: Buffer, offsets: Buffer, salts: Buffer, flags: Buffer, result: Buffer) -> None:
    """Finds the steps of 64 bins at once, as bytes. `flags` is 0 for a filled bin of `doubled`, else _UNFOUND."""
    k = len(result)
    last_step, steps = min(k, _UNFOUND) - 1, flags[2 * k + 64 :]
    for first in range(0, k, 64):
        found = load_64(flags, first, 64)
        empty = unfound = lanes_between(found, _UNFOUND, _UNFOUND) & (~u64(0) >> u64(max(0, first + 64 - k)))
        done = 0
        while unfound and done < last_step:
            for ahead in range(1, 9):
                step = min(done + ahead, last_step)
                found = smaller(found, load_64(flags, first + i64(offsets[u64(step)]), 64) | step)
            done, unfound = done + 8, unfound & lanes_between(found, _UNFOUND, _UNFOUND)
        store(steps, 0, found)
        donors, targets, empty = doubled[first:], result[first:], empty ^ unfound
        while empty:
            lane, empty = trailing_zeros(empty), empty & (empty - u64(1))
            targets[lane] = donors[lane + offsets[steps[lane]]] + salts[steps[lane]]
        while unfound:
            lane, unfound, late_step = trailing_zeros(unfound), unfound & (unfound - u64(1)), _UNFOUND
            while donors[lane + offsets[late_step]] == EMPTY:
                late_step += 1
            targets[lane] = donors[lane + offsets[late_step]] + salts[late_step]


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
            current, offer = result[target], min(u32(row[filled[i]] + salts[step]), u32(EMPTY - 1))
            missing -= current == EMPTY
            result[target] = offer if current == EMPTY else current
        if missing == 0:
            return


@loop
def densify(values: Buffer, offsets: Buffer, salts: Buffer, scratch: Buffer, flags: Buffer, result: Buffer) -> int:
    k = values.shape[1]
    second_copy, second_flags = scratch[k:], flags[k:]
    for number in range(len(values)):
        row, full, missing = values[number], result[number], i32(0)
        for j in range(k):
            full[j] = row[j]
            missing = i32(missing + (row[j] == EMPTY))
        if missing == 0 or missing == k:
            continue
        if k > _UNFOUND and (k - missing) * _SPARSE < k:
            _offer_filled_bins(row, offsets, salts, scratch, full)
            continue
        for j in range(k):
            scratch[j] = second_copy[j] = row[j]
        for j in range(k):
            flags[j] = second_flags[j] = u8(_UNFOUND) if row[j] == EMPTY else u8(0)
        _search_from_empty_bins(scratch, offsets, salts, flags, full)
        for j in range(k):
            full[j] = min(full[j], u32(EMPTY - 1))
    return 0
