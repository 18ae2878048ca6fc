"""What the parsers of JSON and CSV share: looking for bytes, checking UTF-8, and joining the pieces that they find."""

from gpuoph._backends.cpu.loop_arguments import CSV_ESCAPES, JSON_ESCAPES, Found
from gpuoph._backends.cpu.loops.primitives import Buffer, i64, inline, loop, trailing_zeros, u64
from gpuoph._backends.cpu.loops.unicode import decode_sound, encode
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_32, store

NEWLINE, RETURN, QUOTE, BACKSLASH = b'\n\r"\\'
UNUSUAL = -1


@inline
def byte_at(data: Buffer, position: int) -> int:
    """Past the end there are only newlines."""
    return i64(data[u64(position)]) if position < len(data) else NEWLINE


@inline
def next_of(data: Buffer, position: int, first: int, second: int, third: int) -> int:
    """Where the next of those bytes is, or the end."""
    while position + 32 <= len(data):
        chunk = load_32(data, position, 32)
        found = (
            lanes_between(chunk, first, first)
            | lanes_between(chunk, second, second)
            | lanes_between(chunk, third, third)
        )
        if found:
            return position + i64(trailing_zeros(found))  # type: ignore[no-any-return]
        position += 32
    while position < len(data) and not (
        (data[position] == first) | (data[position] == second) | (data[position] == third)
    ):
        position += 1
    return position


@inline
def hexadecimal(data: Buffer, position: int) -> int:
    """Of four digits; negative if they are none."""
    if position + 4 > len(data):
        return -1
    value, is_sound = 0, True
    for i in range(4):
        byte = i64(data[u64(position + i)])
        is_sound &= (u64(byte - 48) < u64(10)) | (u64((byte | 32) - 97) < u64(6))
        value = value << 4 | (byte & 15) + 9 * (byte >> 6)
    return value if is_sound else -1


@inline
def escaped(letter: int) -> int:
    """What a backslash before it stands for in JSON, or 0."""
    if letter == 110:
        return NEWLINE
    if (letter == QUOTE) | (letter == BACKSLASH) | (letter == 47):
        return letter
    return 9 * (letter == 116) + 13 * (letter == 114) + 8 * (letter == 98) + 12 * (letter == 102)


@inline
def note_piece(found: Found, row: int, field: int, start: int, end: int) -> None:
    piece = found.pieces[u64(found.counts[0])]
    piece.row, piece.field, piece.start, piece.end = row, field, start, end
    found.counts[0] += end > start


@loop
def is_utf8(data: Buffer) -> int:
    position = 0
    while position < len(data):
        if position + 32 <= len(data):
            high = lanes_between(load_32(data, position, 32), 128, 255)
            if not high:
                position += 32
                continue
            position += i64(trailing_zeros(high))
        elif data[position] < 128:
            position += 1
        while position < len(data) and data[u64(position)] >= 128:
            code, position = decode_sound(data, position, len(data))
            if code < 0 or 0xD800 <= code < 0xE000:
                return 0
    return 1


@loop
def join(data: Buffer, pieces: Buffer, escapes: int, offsets: Buffer, joined: Buffer) -> int:
    """Each row's pieces without their escapes, a piece to a line. `offsets` gets the ends of the rows that have any."""
    special, other = (BACKSLASH, BACKSLASH) if escapes == JSON_ESCAPES else (QUOTE, RETURN)
    length, last_row = 0, -1
    for number in range(len(pieces)):
        position, end, row = i64(pieces[number].start), i64(pieces[number].end), i64(pieces[number].row)
        joined[length], length, last_row = NEWLINE, length + (row == last_row), row
        has_escapes = escapes == JSON_ESCAPES or (escapes == CSV_ESCAPES and pieces[number].field & 1 == 1)
        while position < end:
            if position + 32 <= len(data):
                chunk = load_32(data, position, 32)
                store(joined, length, chunk)
                stops = (
                    lanes_between(chunk, special, special) | lanes_between(chunk, other, other)
                    if has_escapes
                    else u64(0)
                )
                count = min(i64(trailing_zeros(stops | u64(1 << 32))), end - position)
                # A newline is by far the commonest escape, and takes no branch that could be guessed wrong.
                is_newline = (count < 31) & (position + count < end) & (escapes == JSON_ESCAPES)
                is_newline &= data[u64(position + min(count + 1, 31))] == 110
                if is_newline | (count == 32):
                    joined[u64(length + count)] = NEWLINE
                    position, length = position + count + 2 * is_newline, length + count + is_newline
                    continue
            else:
                joined[length] = byte = data[position]
                count = i64(not has_escapes or (byte != special and byte != other))
                if count:
                    position, length = position + 1, length + 1
                    continue
            position, length = position + count, length + count
            if position == end:
                break
            following = byte_at(data, position + 1)
            if escapes == CSV_ESCAPES:  # two quotes are one, and a return before a newline is none
                if data[position] == RETURN and position + 1 == end:
                    return UNUSUAL
                is_pair = data[position] == QUOTE or following == NEWLINE
                joined[length], position, length = following if is_pair else RETURN, position + 1 + is_pair, length + 1
            elif following != 117:
                joined[length], position, length = escaped(following), position + 2, length + 1
                if not escaped(following):
                    return UNUSUAL
            else:
                code, position = hexadecimal(data, position + 2), position + 6
                if code < 0:
                    return UNUSUAL
                if 0xD800 <= code < 0xE000:
                    is_pair = (
                        code < 0xDC00 and byte_at(data, position) == BACKSLASH and byte_at(data, position + 1) == 117
                    )
                    low = hexadecimal(data, position + 2)
                    if not is_pair or not 0xDC00 <= low < 0xE000:
                        return UNUSUAL
                    code, position = 0x10000 + (code - 0xD800 << 10) + low - 0xDC00, position + 6
                length = encode(code, joined, length)
        offsets[row + 1] = length
    return length


@loop
def line_ends(data: Buffer, ends: Buffer) -> int:
    position = count = 0
    while position < len(data):
        ends[count] = position = min(next_of(data, position, NEWLINE, NEWLINE, NEWLINE) + 1, len(data))
        count += 1
    return count
