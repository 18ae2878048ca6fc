"""A text as it is tokenised: normalised, and in one letter case unless it is code."""

from gpuoph._backends.cpu.loop_arguments import TextRule
from gpuoph._backends.cpu.loops.primitives import (
    Buffer,
    Word,
    i64,
    inline,
    load_word,
    loop,
    store_word,
    trailing_zeros,
    u8,
    u64,
)
from gpuoph._backends.cpu.loops.unicode import character, decode, decode_sound, encode, normalise
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_32, store
from gpuoph._core.text_rules import MOST_BYTES_PER_BYTE, SPACE, UNITS

NO_ROOM = -1
_NO_SHORTCUT = 1  # 0 stands for a character that has not been met
_SPARE = 48  # bytes that may be written past the end
_CHARACTERS, _CODE = UNITS.index("char"), UNITS.index("code")


@inline
def _fold_by_tables(text: Buffer, rule: TextRule, codes: Buffer, folded: Buffer, length: int) -> int:
    pages, table, pool, pairs, composites = rule.tables
    for i in range(normalise(text, pages, table, pool, pairs, composites, rule.drops_dots, codes)):
        mapping = i64(character(pages, table, codes[i]).folded)
        for j in range(mapping & 31 if mapping else 1):
            length = encode(i64(pool[(mapping >> 5) + j]) if mapping else i64(codes[i]), folded, length)
    return length


@inline
def _shortcut(code: int, rule: TextRule, folded: Buffer, start: int, end: int) -> Word:
    """For a character that was folded alone: those bytes under their count, if nothing before it can affect it."""
    mapping = i64(character(rule.tables.pages, rule.tables.characters, code).decomposed)
    first = character(
        rule.tables.pages, rule.tables.characters, i64(rule.tables.pool[mapping >> 5]) if mapping else code
    )
    if not 0 < end - start < 8 or first.order or first.composes:
        return u64(_NO_SHORTCUT)
    return load_word(folded, start) & ~u64(0) >> u64(64 - 8 * (end - start)) | u64(end - start) << u64(56)


@inline
def fold(data: Buffer, position: int, end: int, rule: TextRule, codes: Buffer, folded: Buffer) -> int:
    """Returns the length, or NO_ROOM.

    ASCII is folded a vector at a time, and most other characters by `rule.shortcuts`, which is filled as they are
    first met. Only a character that may combine with the one before sends both through the tables.
    """
    to_lower, length, first = u8(0 if rule.unit == _CODE else 32), 0, position
    if end - position + _SPARE > len(folded):
        return NO_ROOM
    while position < end:
        if position + 32 <= len(data):
            chunk = load_32(data, position, 32)
            store(folded, length, chunk | ((chunk + 63) & ((chunk + 37) ^ 255)) >> 2 & to_lower)
            high = lanes_between(chunk, 128, 255)
            if not high and position + 32 <= end:
                position, length = position + 32, length + 32
                continue
            count = min(i64(trailing_zeros(high)), end - position)
        else:
            byte = data[u64(position)]
            folded[u64(length)], count = byte | (to_lower if u8(byte - u8(65)) < u8(26) else u8(0)), i64(byte < 128)
        position, length = position + count, length + count
        back = i64(position > first)
        before, length_before = position - back, length - back
        while position < end and data[u64(position)] >= 128:
            code, after = decode_sound(data, position, end)
            shortcut = rule.shortcuts[u64(code)] if u64(code) < u64(len(rule.shortcuts)) else u64(_NO_SHORTCUT)
            if length + end - position + _SPARE > len(folded):
                return NO_ROOM
            if shortcut >> u64(56):
                store_word(folded, length, shortcut)
                before, length_before = position, length
                position, length = after, length + i64(shortcut >> u64(56))
                continue
            start, at = position, length
            if shortcut:
                start, at, after = before, length_before, position
                while after < end and data[u64(after)] >= 128:
                    after += 1
            if at + MOST_BYTES_PER_BYTE * (after - start) + end - after + _SPARE > len(folded):
                return NO_ROOM
            done = _fold_by_tables(data[start:after], rule, codes, folded, at)
            if shortcut:
                position, length = after, done
            else:
                rule.shortcuts[u64(code)] = _shortcut(code, rule, folded, at, done)
    return length


@inline
def _without_space(text: Buffer, pages: Buffer, table: Buffer) -> tuple[int, int]:
    start, end = 0, len(text)
    while start < end:
        code, after = decode(text, start, end)
        if character(pages, table, code).kind != SPACE:
            break
        start = after
    while end > start:
        last = end - 1
        while text[last] >> 6 == 2:
            last -= 1
        if character(pages, table, decode(text, last, end)[0]).kind != SPACE:
            break
        end = last
    return start, end


@loop
def normalise_all(
    offsets: Buffer, data: Buffer, rule: TextRule, codes: Buffer, new_offsets: Buffer, folded: Buffer
) -> int:
    """Returns the length of it all, or NO_ROOM."""
    total, keeps_space = 0, rule.unit == _CHARACTERS
    for row in range(len(offsets) - 1):
        first, own = offsets[row], folded[total:]
        while not keeps_space and first < offsets[row + 1] and (data[first] == 32 or data[first] == 10):
            first += 1  # which mostly spares moving the rest down
        length = fold(data, first, offsets[row + 1], rule, codes, own)
        if length == NO_ROOM:
            return NO_ROOM
        start, end = _without_space(own[:length], rule.tables.pages, rule.tables.characters)
        if keeps_space and start < end:
            start, end = 0, length
        for i in range(end - start if start else 0):
            own[i] = own[start + i]
        new_offsets[row + 1] = total = total + end - start
    return total
