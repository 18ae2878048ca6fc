"""Filling the empty bins, by one of three methods, according to how full the row is.

`doubled` is the row twice over, so that offsets need not wrap round. `offsets` ends with eight spare zeros. A word of
`both` is a step's offset and salt, so that they take one load.
"""

from gpuoph._backends.cpu.loops.primitives import Buffer, i32, i64, inline, loop, prefetch, u8, u32, u64
from gpuoph._backends.cpu.loops.vectors import lanes_between, largest_lane, load_64, store, where_equal
from gpuoph._core.scheme import EMPTY

_MOST_BLENDS = 20  # with more, searching costs less
_ODDS = 24  # of blending leaving no bin empty
_SPARSE = 96  # below one filled bin in this many, offering costs less than searching
_SEARCHED = 249  # steps: the bin itself and 31 groups of eight, which a byte can count
_AHEAD = 1024  # bins


@inline
def _fetch_ahead(row: Buffer, first: int) -> None:
    """Called for every 64 bins: asking for a whole row at once would stall."""
    for line in range(0, 64, 16):
        prefetch(row, first + _AHEAD + line)


@inline
def _blend(row: Buffer, doubled: Buffer, offsets: Buffer, salts: Buffer, missing: int, result: Buffer) -> bool:
    """Lays shifted copies over each other, the last step first. False if that would be slow, or left a bin empty."""
    k = len(result)
    n_steps, left, share = 0, float(missing * _ODDS), missing / k
    if k < 64 or share > 0.75:
        return False
    while left > 1:
        n_steps, left = n_steps + 1, left * share
    if n_steps > _MOST_BLENDS:
        return False
    for start in range(0, k, 64):
        _fetch_ahead(row, start)
        first = u64(min(start, k - 64))
        bins = load_64(doubled, first, 0) | EMPTY
        for step in range(n_steps, -1, -1):
            donors = load_64(doubled, first + offsets[u64(step)], 64)
            bins = where_equal(donors, EMPTY, bins, donors + salts[u64(step)])
        if largest_lane(bins) == EMPTY:
            return False
        store(result, first, bins)
    return True


@inline
def _search(
    row: Buffer, doubled: Buffer, offsets: Buffer, salts: Buffer, both: Buffer, flags: Buffer, result: Buffer
) -> None:
    """Counts the steps to a filled bin, for 64 bins at once. `flags` is zero beyond the two copies of the row."""
    k = u64(len(result))
    steps, unfinished = flags[2 * len(result) + 64 :], u64(0)
    for j in range(k + k):
        flags[j] = u8(255) if doubled[j] == EMPTY else u8(0)
    for first in range(0, len(result), 64):
        _fetch_ahead(row, first)
        unfound = load_64(flags, first, 64)
        count, done = unfound & 1, 1
        while done < _SEARCHED and lanes_between(unfound, 128, 255):
            for ahead in range(8):
                unfound = unfound & load_64(flags, u64(first) + offsets[u64(done + ahead)], 64)
                count = count - unfound
            done += 8
        store(steps, first, count)
        unfinished |= lanes_between(unfound, 128, 255)
    for eight in range(u64(0), k - k % u64(8), u64(8)):
        ahead_of = doubled[eight:]
        for lane in range(8):
            word = both[steps[eight + u64(lane)]]
            result[eight + u64(lane)] = ahead_of[u64(u32(word)) + u64(lane)] + u32(word >> u64(32))
    for j in range(k - k % u64(8), k):
        result[j] = doubled[j + offsets[steps[j]]] + salts[steps[j]]
    for j in range(k if unfinished else u64(0)):
        if steps[j] == _SEARCHED:
            step = _SEARCHED
            while doubled[j + offsets[step]] == EMPTY:
                step += 1
            result[j] = doubled[j + offsets[step]] + salts[step]
    for j in range(k):
        result[j] = min(result[j], u32(EMPTY - 1))  # a salted value may overflow into EMPTY


@inline
def _offer(row: Buffer, offsets: Buffer, salts: Buffer, filled: Buffer, result: Buffer) -> None:
    """At each step, every filled bin offers its value to the one bin that looks at it."""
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
def densify(
    values: Buffer, offsets: Buffer, salts: Buffer, both: Buffer, doubled: Buffer, flags: Buffer, result: Buffer
) -> int:
    k = values.shape[1]
    second_copy = doubled[k:]
    for number in range(len(values)):
        row, full, missing = values[number], result[number], i32(0)
        for j in range(k):
            doubled[j] = second_copy[j] = row[j]
            missing = i32(missing + (row[j] == EMPTY))
        is_sparse = k > _SEARCHED and (k - missing) * _SPARSE < k
        if missing == 0 or missing == k or is_sparse:
            for j in range(k):
                full[j] = row[j]
            if is_sparse and missing < k:
                _offer(second_copy, offsets, salts, doubled, full)
        elif not _blend(row, doubled, offsets, salts, missing, full):
            _search(row, doubled, offsets, salts, both, flags, full)
    return 0
