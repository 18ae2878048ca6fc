"""The places of the set bits in rows of bytes."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, count_ones, inline, load_word, loop, trailing_zeros, u64


@inline
def _word_at(data: Buffer, start: int, end: int) -> Word:
    if start + 8 <= end:
        return load_word(data, start)
    word = u64(0)
    for i in range(start, end):
        word |= u64(data[i]) << u64(8 * (i - start))
    return word


@loop
def count(offsets: Buffer, data: Buffer, counts: Buffer) -> int:
    for row in range(len(counts)):
        total = 0
        for start in range(offsets[row], offsets[row + 1], 8):
            total += count_ones(_word_at(data, start, offsets[row + 1]))
        counts[row] = total
    return 0


@loop
def write(offsets: Buffer, data: Buffer, indptr: Buffer, places: Buffer) -> int:
    position = indptr[0]
    for row in range(len(offsets) - 1):
        for start in range(offsets[row], offsets[row + 1], 8):
            word, base = _word_at(data, start, offsets[row + 1]), u64(8 * (start - offsets[row]))
            if position + 4 <= indptr[len(offsets) - 1]:  # four at once, needed or not, which spares most branches
                count = min(count_ones(word), 4)
                for i in range(4):
                    places[position + i] = base + (trailing_zeros(word) ^ u64(7))
                    word &= word - u64(1)
                position += count
            while word:
                places[position] = base + (trailing_zeros(word) ^ u64(7))
                word &= word - u64(1)
                position += 1
    return 0
