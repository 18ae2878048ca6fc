"""Hashing in any scheme: permute a block of ids in loops that vectorise, then scatter the minima without branches."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, prefetch, u32, u64
from gpuoph._core.plans import MULTIPLIERS
from gpuoph._core.scheme import EMPTY


@inline
def _folded(id_: Word, first: Word, second: Word) -> Word:
    high = u32(u32(u64(id_) >> u64(32)) * first)
    return u32(u32(id_) + u32(high ^ (high >> u32(16))) * second)


@inline
def _four_rounds(word: Word, multipliers: Buffer, addends: Buffer, half: Word, mask: Word) -> Word:
    for number in range(4):
        word = u32(word * multipliers[number] + addends[number])
        word = u32(word ^ (u32(word >> half) & mask))
    return word


@inline
def _four(array: Buffer, first: int) -> tuple[Word, Word, Word, Word]:
    """Copied into registers, where the compiler can see that stores do not change them."""
    return array[first], array[first + 1], array[first + 2], array[first + 3]


@inline
def _permute(ids: Buffer, p: Buffer, words: Buffer) -> Word:
    """Leaves each position in the top bits of its word, and returns the largest id."""
    first, second, raise_by, half, mask = p.fold[0], p.fold[1], p.raise_by, u32(p.half & 31), p.top_mask
    multipliers, addends = _four(p.multipliers, 0), _four(p.addends, 0)
    largest = ids[0]
    for i in range(len(ids)):
        largest = max(largest, ids[i])
        words[i] = _four_rounds(u32(_folded(ids[i], first, second) * raise_by), multipliers, addends, half, mask)
    for done in range(4, p.n_rounds, 4):
        addends = _four(p.addends, done)
        for i in range(len(ids)):
            words[i] = _four_rounds(words[i], multipliers, addends, half, mask)
    return largest


@inline
def _look_up(ids: Buffer, p: Buffer, table: Buffer, positions: Buffer) -> Word:
    first, second, last = p.fold[0], p.fold[1], u32(len(table) - 1)
    largest = ids[0]
    for i in range(len(ids)):
        largest = max(largest, ids[i])
        positions[i] = table[min(_folded(ids[i], first, second), last)]
    return largest


@inline
def _split(count: int, p: Buffer, lower_by: Word, values: Buffer, bins: Buffer) -> None:
    """Turn the positions in `values` into bins, and values that still include their bin's excess."""
    if p.bin_shift < 32:
        shift, mask = u32(p.bin_shift & 31), u32(p.bin_width - 1)
        for i in range(count):
            position = u32(values[i] >> lower_by)
            bins[i], values[i] = position >> shift, position & mask
    elif p.variable:
        n_bins, addends = p.n_bins, _four(p.bin_addends, 0)
        for i in range(count):
            position = u32(values[i] >> lower_by)
            scattered = _four_rounds(position, MULTIPLIERS, addends, u32(16), u32(EMPTY))
            bins[i], values[i] = u64(scattered) * n_bins >> u64(32), min(position, u32(EMPTY - 1))
    else:
        whole, high, low, width = p.bin_whole, u32(p.bin_fraction >> u64(32)), u32(p.bin_fraction), p.bin_width
        for i in range(count):
            position = u64(u32(values[i] >> lower_by))
            bin_ = u32(position * whole + ((position * high + (position * low >> u64(32))) >> u64(32)))
            bins[i], values[i] = bin_, min(u32(position - bin_ * width), u32(EMPTY - 1))


@loop
def one_permutation(
    indptr: Buffer,
    ids: Buffer,
    weights: Buffer,
    permutations: Buffer,
    tables: Buffer,
    scratch: Buffer,
    signatures: Buffer,
) -> Word:
    """Returns the largest id. Blocks run across row boundaries, so short rows vectorise as well as long ones."""
    n_rows = len(signatures)
    values, bins = scratch[0], scratch[1]
    block, end = max(1, len(values)), indptr[n_rows]  # max() shows the compiler that range() cannot raise
    largest = u64(0)
    for number in range(len(permutations)):
        p = permutations[number]
        first_bin, end_bin = number * i64(p.n_bins), (number + 1) * i64(p.n_bins)
        row, row_end = -1, indptr[0]
        minima = values[:0]
        for start in range(indptr[0], end, block):
            count = min(block, end - start)
            if tables is None:
                largest = max(largest, u64(_permute(ids[start : start + count], p, values)))
                _split(count, p, u32(p.lower_by & 31), values, bins)
            else:
                largest = max(largest, u64(_look_up(ids[start : start + count], p, tables[number], values)))
                _split(count, p, u32(0), values, bins)
            for ahead in range(start + 2 * block, start + 3 * block, max(1, 64 // ids.itemsize)):
                prefetch(ids, ahead)
            if weights is not None:
                stored = weights[start : start + count]
                for i in range(count):
                    values[i] |= u32(-(stored[i] == 0))
                for ahead in range(start + 2 * block, start + 3 * block, max(1, 64 // weights.itemsize)):
                    prefetch(weights, ahead)
            done = 0
            while done < count:
                while row_end <= start + done:
                    row += 1
                    row_end = indptr[row + 1]
                    minima = signatures[row][first_bin:end_bin]
                    _clear(minima)
                stop = min(count, row_end - start)
                for i in range(u64(done), u64(stop)):
                    minima[bins[i]] = min(minima[bins[i]], values[i])
                done = stop
        for empty_row in range(row + 1, n_rows):
            _clear(signatures[empty_row][first_bin:end_bin])
    return i64(largest)


@inline
def _clear(minima: Buffer) -> None:
    for i in range(len(minima)):
        minima[i] = EMPTY


@loop
def subtract_excess(signatures: Buffer, excess: Buffer) -> int:
    for row in range(len(signatures)):
        for j in range(len(excess)):
            signatures[row, j] -= excess[j] if signatures[row, j] != EMPTY else u32(0)
    return 0


@loop
def k_permutation(
    indptr: Buffer,
    ids: Buffer,
    premix: Buffer,
    multipliers: Buffer,
    addends: Buffer,
    words: Buffer,
    signatures: Buffer,
) -> Word:
    """Returns the largest id. Vectorised over the permutations, eight ids to each load and store of the minima."""
    k, block = len(multipliers), max(1, len(words) - 8)
    largest = u64(0)
    for row in range(len(signatures)):
        minima = signatures[row]
        blank = u32(EMPTY - (indptr[row + 1] > indptr[row]))
        for j in range(k):
            minima[j] = blank
        for start in range(indptr[row], indptr[row + 1], block):
            count = min(block, indptr[row + 1] - start)
            largest = max(largest, u64(_permute(ids[start : start + count], premix[0], words)))
            for i in range(count, count + 8):
                words[i] = words[0]  # a repeated id changes nothing
            for i in range(0, count, 8):
                eight = _four(words, i) + _four(words, i + 4)
                for j in range(k):
                    smallest = minima[j]
                    for word in eight:
                        smallest = min(smallest, u32(word * multipliers[j] + addends[j]))
                    minima[j] = smallest
    return i64(largest)


@loop
def tabulate(ids: Buffer, permutations: Buffer, positions: Buffer) -> int:
    _permute(ids, permutations[0], positions)
    for i in range(len(ids)):
        positions[i] >>= permutations[0].lower_by
    return 0
