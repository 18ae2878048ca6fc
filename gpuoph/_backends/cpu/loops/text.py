"""Tokenising and shingling. A text is first normalised into `folded`, which has room to read past its end."""

from gpuoph._backends.cpu.loop_arguments import TextRule, TextScratch
from gpuoph._backends.cpu.loops.folding import fold
from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    i64,
    inline,
    load_word,
    loop,
    mix,
    note_bits,
    trailing_zeros,
    u64,
)
from gpuoph._backends.cpu.loops.unicode import character, decode, decode_sound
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
def _token_ids(folded: Buffer, starts: Buffer, ends: Buffer, count: int, long: Buffer, tokens: Buffer) -> None:
    """All are first taken to be short, so that no branch depends on a token's length."""
    n_long = u64(0)
    for i in range(u64(count)):
        size = u64(ends[i] - starts[i])
        word = load_word(folded, starts[i]) & ~u64(0) >> (u64(64) - u64(8) * size & u64(63))
        tokens[i], long[n_long] = mix((size + u64(1)) * u64(GOLDEN) ^ word), i
        n_long += u64(size > u64(8))
    for number in range(n_long):
        i = u64(long[number])
        tokens[i] = _token_id(folded, starts[i], ends[i])


@inline
def _tokens(folded: Buffer, length: int, rule: TextRule, edges: Buffer, tokens: Buffer) -> int:
    """Finds where tokens start and end 64 bytes at a time. Only the characters that are not ASCII are looked up."""
    starts, ends, pages, table = edges[0], edges[1], rule.tables.pages, rule.tables.characters
    count, n_starts, n_ends = 0, 0, 0
    word_carry, next_word, next_after_mark = u64(0), u64(0), u64(0)
    for i in range(length, length + 64):
        folded[i] = 32
    for block in range(0, length + 1, 64):
        chunk = load_64(folded, block, 64)
        word = lanes_between(chunk | 32, 97, 122) | lanes_between(chunk, 48, 57) | lanes_between(chunk, 95, 95)
        mark = u64(0)
        if rule.unit == _CODE:
            mark = lanes_between(chunk, 0, 127) & ~(word | lanes_between(chunk, 9, 13) | lanes_between(chunk, 28, 32))
        word, after_mark = word | next_word, mark << u64(1) | next_after_mark
        next_word, next_after_mark, leads = u64(0), mark >> u64(63), lanes_between(chunk, 0xC0, 0xFF)
        while leads:
            bit, leads = trailing_zeros(leads), leads & (leads - u64(1))
            code, after = decode_sound(folded, block + i64(bit), length)
            kind, size = character(pages, table, max(code, 0)).kind, u64(after - block) - bit
            own_word, is_solo = ((u64(1) << size) - u64(1)) * u64(kind == WORD), u64(kind == SOLO)
            word, next_word = word | own_word << bit, own_word >> u64(1) >> (u64(63) - bit)
            mark, after_mark = mark | is_solo << bit, after_mark | is_solo << size << bit
            next_after_mark |= is_solo << size >> u64(1) >> (u64(63) - bit)
        after_word, word_carry = word << u64(1) | word_carry, word >> u64(63)
        n_starts = note_bits(word & ~after_word | mark, block, starts, n_starts)
        n_ends = note_bits(after_word & ~word | after_mark, block, ends, n_ends)
        if n_starts > len(starts) - 96 or block + 64 > length:
            _token_ids(folded, starts, ends, n_ends, edges[2], tokens[count:])
            starts[0] = starts[n_ends]  # of a token that goes on in the next block
            count, n_starts, n_ends = count + n_ends, n_starts - n_ends, 0
    return count


@inline
def _other_tokens(folded: Buffer, length: int, rule: TextRule, tokens: Buffer) -> int:
    """Each character, or for a text that has no other token the text itself. A blank text has none."""
    count, position, first, last = 0, 0, -1, 0
    while position < length:
        code, end = decode(folded, position, length)
        if character(rule.tables.pages, rule.tables.characters, code).kind != SPACE:
            first, last = position if first < 0 else first, end
        tokens[count], count, position = _token_id(folded, position, end), count + 1, end
    if first < 0 or rule.unit == _CHARACTERS:
        return count * (first >= 0)
    tokens[0] = _token_id(folded, first, last)
    return 1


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
        tokens = ids[indptr[row] :]
        length = fold(data, offsets[row], offsets[row + 1], rule, space.codes, space.folded)
        if length >= len(tokens):
            return row
        count = _tokens(space.folded, length, rule, space.edges, tokens) if rule.unit != _CHARACTERS else 0
        count = count if count else _other_tokens(space.folded, length, rule, tokens)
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
