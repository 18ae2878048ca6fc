"""Tokenising and shingling. A text is first normalised into `folded`, which has room to read past its end."""

from gpuoph._backends.cpu.loop_arguments import TextRule, TextScratch
from gpuoph._backends.cpu.loops.folding import fold
from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    inline,
    load_word,
    loop,
    mix,
    note_bits,
    u64,
)
from gpuoph._backends.cpu.loops.unicode import character, decode
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_64
from gpuoph._core.seeds import GOLDEN
from gpuoph._core.text_rules import SOLO, SPACE, UNITS, WORD

_CHARACTERS, _CODE = UNITS.index("char"), UNITS.index("code")


@inline
def _token_id(data: Buffer, start: Word, end: Word) -> Word:
    """Of a non-empty token with seven readable bytes after it."""
    start, left = u64(start), u64(end - start)
    id_ = (left + u64(1)) * u64(GOLDEN)
    while left > u64(8):
        id_ = mix(id_ ^ load_word(data, start))
        start, left = start + u64(8), left - u64(8)
    return mix(id_ ^ (load_word(data, start) & (~u64(0) >> (u64(64) - u64(8) * left))))


@loop
def token_ids(offsets: Buffer, padded: Buffer, ids: Buffer) -> int:
    for i in range(len(ids)):
        ids[i] = _token_id(padded, offsets[i], offsets[i + 1]) if offsets[i + 1] > offsets[i] else u64(GOLDEN)
    return 0


@inline
def _ascii_tokens(folded: Buffer, length: int, marks_are_tokens: bool, edges: Buffer, tokens: Buffer) -> int:
    """Finds where tokens start and end 64 bytes at a time, so that no branch depends on a token's length."""
    starts, ends = edges[0], edges[1]
    count, n_starts, n_ends, word_carry, mark_carry = 0, 0, 0, u64(0), u64(0)
    for i in range(length, length + 64):
        folded[i] = 32
    for block in range(0, length + 1, 64):
        chunk = load_64(folded, block, 64)
        word = lanes_between(chunk | 32, 97, 122) | lanes_between(chunk, 48, 57) | lanes_between(chunk, 95, 95)
        mark = ~(word | lanes_between(chunk, 9, 13) | lanes_between(chunk, 28, 32)) if marks_are_tokens else u64(0)
        after_word, after_mark = word << u64(1) | word_carry, mark << u64(1) | mark_carry
        word_carry, mark_carry = word >> u64(63), mark >> u64(63)
        n_starts = note_bits(word & ~after_word | mark, block, starts, n_starts)
        n_ends = note_bits(after_word & ~word | after_mark, block, ends, n_ends)
        if n_starts > len(starts) - 96 or block + 64 > length:
            for i in range(u64(n_ends)):
                tokens[u64(count) + i] = _token_id(folded, starts[i], ends[i])
            starts[0] = starts[n_ends]  # of a token that goes on in the next block
            count, n_starts, n_ends = count + n_ends, n_starts - n_ends, 0
    return count


@inline
def _any_tokens(folded: Buffer, length: int, by_character: int, pages: Buffer, table: Buffer, tokens: Buffer) -> int:
    count, position, word_start, first_mark, last_mark = 0, 0, -1, -1, 0
    while position < length:
        code, end = decode(folded, position, length)
        kind = character(pages, table, code).kind
        if kind != SPACE:
            first_mark, last_mark = position if first_mark < 0 else first_mark, end
        if kind == WORD and not by_character:
            word_start = position if word_start < 0 else word_start
        else:
            if word_start >= 0:
                tokens[count] = _token_id(folded, word_start, position)
                count, word_start = count + 1, -1
            if kind == SOLO or by_character:
                tokens[count] = _token_id(folded, position, end)
                count += 1
        position = end
    if first_mark < 0:
        return 0
    if word_start >= 0 or not count:
        tokens[count] = _token_id(folded, word_start if word_start >= 0 else first_mark, last_mark)
        count += 1
    return count


@inline
def _to_shingles(ids: Buffer, count: int, size: int) -> int:
    """In place, by a rolling polynomial."""
    id_, power = u64(0), u64(1)
    for i in range(min(size, count)):
        id_, power = id_ * u64(GOLDEN) + ids[i], power * u64(GOLDEN)
    n_more = max(0, count - size)
    for i in range(u64(n_more)):
        change = ids[i + u64(size)] - ids[i] * power
        ids[i], id_ = id_, id_ * u64(GOLDEN) + change
    ids[n_more] = id_
    return n_more + (count > 0)


@loop
def shingle(
    offsets: Buffer, data: Buffer, size: int, rule: TextRule, space: TextScratch, indptr: Buffer, ids: Buffer
) -> int:
    """Continues from indptr[0], and returns how many texts it finished before `ids` ran out of room."""
    for row in range(len(offsets) - 1):
        text, tokens = data[offsets[row] : offsets[row + 1]], ids[indptr[row] :]
        length, seen = fold(text, rule.unit == _CODE, rule.drops_dots, rule.tables, space.codes, space.folded)
        if length >= len(tokens):
            return row
        count = (
            _ascii_tokens(space.folded, length, rule.unit == _CODE, space.edges, tokens)
            if seen < 128 and rule.unit != _CHARACTERS
            else 0
        )
        if not count:
            count = _any_tokens(
                space.folded, length, rule.unit == _CHARACTERS, rule.tables.pages, rule.tables.characters, tokens
            )
        indptr[row + 1] = indptr[row] + _to_shingles(tokens, count, size)
    return len(offsets) - 1


@loop
def shingle_tokens(offsets: Buffer, tokens: Buffer, size: int, indptr: Buffer, ids: Buffer) -> int:
    for row in range(len(offsets) - 1):
        sequence, mixed = tokens[offsets[row] : offsets[row + 1]], ids[indptr[row] :]
        for i in range(len(sequence)):
            mixed[i] = mix(u64(sequence[i]) + u64(GOLDEN))
        indptr[row + 1] = indptr[row] + _to_shingles(mixed, len(sequence), size)
    return 0
