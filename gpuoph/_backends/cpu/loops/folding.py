"""A text as it is tokenised: normalised, and in one letter case unless it is code."""

from gpuoph._backends.cpu.loop_arguments import TextRule
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, u8, u64
from gpuoph._backends.cpu.loops.unicode import character, decode, encode, normalise
from gpuoph._core.text_rules import MOST_BYTES_PER_BYTE, SPACE, UNITS

NO_ROOM = -1
_CHARACTERS, _CODE = UNITS.index("char"), UNITS.index("code")


@inline
def fold(
    text: Buffer, keeps_case: bool, drops_dots: int, tables: Buffer, codes: Buffer, folded: Buffer
) -> tuple[int, Word]:
    """Returns the length or NO_ROOM, and the OR of all the bytes.

    Nothing combines with an ASCII character that follows it, so only the stretches between those need the tables.
    """
    pages, table, pool, pairs, composites = tables
    seen, to_lower = u8(0), u8(0 if keeps_case else 32)
    if len(text) > len(folded):
        return NO_ROOM, seen
    for i in range(len(text)):
        seen = u8(seen | text[i])
        folded[i] = text[i] | (to_lower if u8(text[i] - u8(65)) < u8(26) else u8(0))
    if seen < 128:
        return len(text), seen
    length = position = 0
    while position < len(text):
        byte, end = text[u64(position)], position + 1
        while end < len(text) and text[u64(end)] >= 128:
            end += 1
        if end == position + 1 and byte < 128:
            folded[u64(length)] = byte | (to_lower if u8(byte - u8(65)) < u8(26) else u8(0))
            length += 1
        elif length + MOST_BYTES_PER_BYTE * (end - position) + len(text) - end > len(folded):
            return NO_ROOM, seen
        else:
            for i in range(normalise(text[position:end], pages, table, pool, pairs, composites, drops_dots, codes)):
                mapping = i64(character(pages, table, codes[i]).folded)
                for j in range(mapping & 31 if mapping else 1):
                    length = encode(i64(pool[(mapping >> 5) + j]) if mapping else i64(codes[i]), folded, length)
        position = end
    seen = u8(0)
    for i in range(length):  # what is left may be ASCII
        seen = u8(seen | folded[i])
    return length, seen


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
    total, keeps_case, keeps_space = 0, rule.unit == _CODE, rule.unit == _CHARACTERS
    for row in range(len(offsets) - 1):
        first, own = offsets[row], folded[total:]
        while not keeps_space and first < offsets[row + 1] and (data[first] == 32 or data[first] == 10):
            first += 1  # which mostly spares moving the rest down
        length, _ = fold(data[first : offsets[row + 1]], keeps_case, rule.drops_dots, rule.tables, codes, own)
        if length == NO_ROOM:
            return NO_ROOM
        start, end = _without_space(own[:length], rule.tables.pages, rule.tables.characters)
        if keeps_space and start < end:
            start, end = 0, length
        for i in range(end - start if start else 0):
            own[i] = own[start + i]
        new_offsets[row + 1] = total = total + end - start
    return total
