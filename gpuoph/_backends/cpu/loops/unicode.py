"""UTF-8 and normalisation (Unicode Standard Annex 15), on the tables of gpuoph/_core/text_rules.py."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, u64
from gpuoph._core.text_rules import DOT_ABOVE, PAGE

_SMALL_I = ord("i")


@inline
def character(pages: Buffer, table: Buffer, code: Word) -> Word:
    return table[u64(pages[u64(code) // u64(PAGE)]) * u64(PAGE) + u64(code) % u64(PAGE)]


@inline
def decode(data: Buffer, position: int, end: int) -> tuple[int, int]:
    """The code point and the next position. Invalid bytes give some code point, and never a read past `end`."""
    lead = i64(data[u64(position)])
    if lead < 0xC0:
        return lead & 0x7F, position + 1
    length = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    code = lead & (0x7F >> length)
    for i in range(position + 1, min(position + length, end)):
        code = code << 6 | (i64(data[u64(i)]) & 0x3F)
    return (min(code, 0x10FFFF) if position + length <= end else 0), min(position + length, end)


@inline
def decode_sound(data: Buffer, position: int, end: int) -> tuple[int, int]:
    """For a character that is not ASCII. The code point is -1 unless its bytes have the shape of UTF-8."""
    lead = i64(data[u64(position)])
    second = i64(data[u64(position + 1)]) ^ 0x80 if position + 1 < end else 64
    if lead < 0xE0:
        return (lead & 31) << 6 | second if (lead >= 0xC2) & (second < 64) else -1, position + 2
    third = i64(data[u64(position + 2)]) ^ 0x80 if position + 2 < end else 64
    if lead < 0xF0:
        code = (lead & 15) << 12 | second << 6 | third
        return code if (second | third < 64) & (code >= 0x800) else -1, position + 3
    fourth = i64(data[u64(position + 3)]) ^ 0x80 if position + 3 < end else 64
    code = (lead & 15) << 18 | second << 12 | third << 6 | fourth
    return code if (second | third | fourth < 64) & (0x10000 <= code <= 0x10FFFF) else -1, position + 4


@inline
def encode(code: int, data: Buffer, position: int) -> int:
    if code < 0x80:
        data[u64(position)] = code
        return position + 1
    length = 2 + (code >= 0x800) + (code >= 0x10000)
    data[u64(position)] = (0xF00 >> length & 0xFF) | code >> 6 * (length - 1)
    for i in range(1, length):
        data[u64(position + i)] = 0x80 | (code >> 6 * (length - 1 - i) & 0x3F)
    return position + length


@inline
def _composite(first: int, second: int, pairs: Buffer, composites: Buffer) -> int:
    """0 if the two do not compose."""
    if 0x1100 <= first < 0x1113 and 0x1161 <= second < 0x1176:
        return 0xAC00 + ((first - 0x1100) * 21 + second - 0x1161) * 28
    if 0xAC00 <= first < 0xD7A4 and (first - 0xAC00) % 28 == 0 and 0x11A8 <= second < 0x11C3:
        return first + second - 0x11A7
    pair, low, high = first << 21 | second, 0, len(pairs)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if pairs[middle] <= pair else (low, middle)
    return i64(composites[low]) if pairs[low] == pair else 0


@inline
def _sort_marks(codes: Buffer, count: int, pages: Buffer, table: Buffer) -> None:
    """A stable sort of each run of marks, in a pass for each class in it. `codes` has room for a run after `count`."""
    start = 0
    while start < count:
        end = start
        while end < count and character(pages, table, codes[end]).order:
            end += 1
        done, order = 0, 0
        while end - start > 1 and done < end - start:
            next_order = 256
            for i in range(start, end):
                own = i64(character(pages, table, codes[i]).order)
                if own == order:
                    codes[count + done] = codes[i]
                    done += 1
                elif own > order:
                    next_order = min(next_order, own)
            order = next_order
        for i in range(done):
            codes[start + i] = codes[count + i]
        start = end + 1


@inline
def normalise(
    text: Buffer,
    pages: Buffer,
    table: Buffer,
    pool: Buffer,
    pairs: Buffer,
    composites: Buffer,
    drops_dots: int,
    codes: Buffer,
) -> int:
    """Decompose the text by the table, compose it again into `codes`, and return its length."""
    count, position, composable, is_sorted, last_order = 0, 0, False, True, 0
    while position < len(text):
        code, position = decode(text, position, len(text))
        mapping = i64(character(pages, table, code).decomposed)
        for i in range(mapping & 31 if mapping else 1):
            part = i64(pool[(mapping >> 5) + i]) if mapping else code
            if part == DOT_ABOVE and drops_dots and count and codes[count - 1] == _SMALL_I:
                continue
            record = character(pages, table, part)
            composable |= record.composes != 0
            is_sorted &= (record.order == 0) | (record.order >= last_order)
            codes[u64(count)], last_order = part, i64(record.order)
            count += 1
    if not is_sorted:
        _sort_marks(codes, count, pages, table)
    if not composable:
        return count

    kept, starter, last_order = 0, -1, 0
    for i in range(count):
        record = character(pages, table, codes[i])
        if record.composes and starter >= 0 and (starter == kept - 1 or last_order < record.order):
            composite = _composite(i64(codes[starter]), i64(codes[i]), pairs, composites)
            if composite:
                codes[starter] = composite
                continue
        starter, last_order = starter if record.order else kept, i64(record.order)
        codes[kept] = codes[i]
        kept += 1
    return kept
