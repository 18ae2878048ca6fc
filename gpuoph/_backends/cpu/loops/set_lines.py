"""The fast parser of svmlight and set lines. It gives up at anything unusual, and the reference parser takes over."""

from gpuoph._backends.contract import NO_QID
from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, load_word, loop, trailing_zeros, u8, u64
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_32

GAVE_UP = -1
_ZEROS = 0x3030303030303030
_QID = int.from_bytes(b"qid:", "little")
_TAB, _NEWLINE, _RETURN, _SPACE, _HASH, _PLUS, _COMMA, _MINUS, _POINT, _COLON, _E = b"\t\n\r #+,-.:e"


@inline
def _leading_digits(data: Buffer, position: Word) -> tuple[Word, Word]:
    """Of the next eight bytes: how many are digits before the first that is not, and those digits, right-aligned."""
    word = load_word(data, position) ^ u64(_ZEROS)
    count = trailing_zeros(((word + u64(0x7676767676767676)) | word) & u64(0x8080808080808080)) >> u64(3)
    return count, (word << (u64(64) - u64(8) * count)) if count else u64(0)


@inline
def _decimal(digits: Word) -> Word:
    digits = (digits * u64(10) + (digits >> u64(8))) & u64(0x00FF00FF00FF00FF)
    digits = (digits * u64(100) + (digits >> u64(16))) & u64(0x0000FFFF0000FFFF)
    return (digits * u64(10000) + (digits >> u64(32))) & u64(0xFFFFFFFF)


@inline
def _plain_entries(data: Buffer, position: Word, base: int, ids: Buffer, count: Word) -> tuple[Word, Word]:
    """Reads on while entries look like "123:-4.5 ". Each is checked by bit masks, so the next need not wait for it."""
    while True:
        chunk = load_32(data, position, 32)
        digits, spaces = lanes_between(chunk, 48, 57), lanes_between(chunk, _SPACE, _SPACE)
        colon, space = ~digits & (digits + u64(1)), spaces & (~spaces + u64(1))  # the lowest bit of each
        value = space - (colon << u64(1))
        points = value & ~digits & ~(lanes_between(chunk, _MINUS, _MINUS) & colon << u64(1))
        odd = points & (points - u64(1) | ~lanes_between(chunk, _POINT, _POINT)) | colon & u64(0xFFFE0001)
        if odd or not (space and value & digits and colon & lanes_between(chunk, _COLON, _COLON)):
            return position, count
        length = trailing_zeros(colon)
        id_ = _decimal((load_word(data, position) ^ u64(_ZEROS)) << (u64(-8) * length & u64(63)))
        if length > u64(8):
            id_ = id_ * u64(10**8) + _decimal(load_word(data, position + length - u64(8)) ^ u64(_ZEROS))
        if id_ < u64(base):
            return position, count
        ids[count] = id_ - u64(base)
        count += u64(value & lanes_between(chunk, 49, 57) != 0)
        position += trailing_zeros(spaces) + u64(1)


@inline
def _integer(data: Buffer, position: Word) -> tuple[Word, Word]:
    """The value and the next position, which is unmoved if there is no integer or it might overflow."""
    count, digits = _leading_digits(data, position)
    value, end = _decimal(digits), position + count
    while u8(data[end] - u8(48)) < 10:
        if value > u64(1844674407370955160):
            return value, position
        value, end = value * u64(10) + u64(data[end] - u8(48)), end + u64(1)
    return value, end


@inline
def _skip_digits(data: Buffer, position: Word, seen: Word) -> tuple[Word, Word]:
    while True:
        count, digits = _leading_digits(data, position)
        position, seen = position + count, seen | digits
        if count < u64(8):
            return position, seen


@inline
def _number(data: Buffer, start: Word) -> tuple[Word, Word]:
    """Whether it is non-zero and the next position, which is unmoved if there is no number or it might underflow."""
    first = start + u64((data[start] == _PLUS) | (data[start] == _MINUS))
    position, seen = _skip_digits(data, first, u64(0))
    if data[position] == _POINT:
        first += u64(1)
        position, seen = _skip_digits(data, position + u64(1), seen)
    if position == first or position - first > u64(100):
        return seen, start
    if data[position] | 32 == _E:
        first = position + u64(1 + ((data[position + u64(1)] == _PLUS) | (data[position + u64(1)] == _MINUS)))
        position, _ = _skip_digits(data, first, u64(0))
        if position == first or position - first > u64(2):
            return seen, start
    return seen, position


@inline
def _is_blank(byte: Word) -> bool:
    return bool((byte == _SPACE) | (byte == _TAB) | (byte == _RETURN))


@inline
def _skip_blanks(data: Buffer, position: Word) -> Word:
    while _is_blank(data[position]):
        position += u64(1)
    return position


@inline
def _ends_field(byte: Word) -> bool:
    return bool(_is_blank(byte) | (byte == _NEWLINE) | (byte == _HASH))


@inline
def _next_line(data: Buffer, position: Word) -> Word:
    while data[position] != _NEWLINE:
        position += u64(1)
    return position + u64(1)


@loop
def svmlight(
    data: Buffer, length: int, base: int, indptr: Buffer, ids: Buffer, label_ends: Buffer, labels: Buffer, qids: Buffer
) -> int:
    """`data` is whole lines and their padding. Returns the number of rows, or one more than there is room for."""
    position, rows, count, label_bytes = u64(0), 0, u64(0), 0
    while position < u64(length):
        position = start = _skip_blanks(data, position)
        if data[position] == _NEWLINE or data[position] == _HASH:
            position = _next_line(data, position)
            continue
        _, end = _number(data, position)
        while end > position and data[end] == _COMMA:
            position = end + u64(1)
            _, end = _number(data, position)
        if end > position and _ends_field(data[end]):
            for i in range(start, end):
                labels[label_bytes] = data[i]
                label_bytes += 1
            start = _skip_blanks(data, end)
        position, qids[rows] = start, NO_QID
        if load_word(data, position) & u64(0xFFFFFFFF) == u64(_QID):
            qid, end = _integer(data, position + u64(4))
            if end == position + u64(4) or i64(qid) < 0 or not _ends_field(data[end]):
                return GAVE_UP
            position, qids[rows] = end, qid

        while True:
            position, count = _plain_entries(data, position, base, ids, count)
            id_, end = _integer(data, position)
            if end == position:
                if _is_blank(data[position]):
                    position += u64(1)
                    continue
                if not _ends_field(data[position]):
                    return GAVE_UP
                break
            if id_ < u64(base):
                return GAVE_UP
            ids[count] = id_ - u64(base)
            if data[end] != _COLON:
                return GAVE_UP
            non_zero, position = _number(data, end + u64(1))
            if position == end + u64(1) or not _ends_field(data[position]):
                return GAVE_UP
            position, count = position + u64(data[position] == _SPACE), count + u64(non_zero != 0)
        position, rows = _next_line(data, position), rows + 1
        if rows == len(indptr):
            break
        indptr[rows], label_ends[rows] = count, label_bytes
    return rows


@loop
def sets(data: Buffer, length: int, base: int, indptr: Buffer, ids: Buffer) -> int:
    position, rows, count = u64(0), 0, u64(0)
    while position < u64(length):
        id_, end = _integer(data, position)
        if end > position:
            if id_ < u64(base):
                return GAVE_UP
            ids[count] = id_ - u64(base)
            count += u64(1)
        if data[end] == _NEWLINE:
            rows += 1
            if rows == len(indptr):
                break
            indptr[rows] = count
        elif not _is_blank(data[end]) and data[end] != _COMMA:
            return GAVE_UP
        position = end + u64(1)
    return rows
