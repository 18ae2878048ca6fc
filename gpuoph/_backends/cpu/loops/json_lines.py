"""Finding the wanted values in JSON Lines. Whatever is unusual is left to Python's parser, which words any error."""

from gpuoph._backends.cpu.loop_arguments import KNOWN, PASSED_OVER, ROLE, SYSTEM, Found, JsonKeys
from gpuoph._backends.cpu.loops.pieces import (
    BACKSLASH,
    NEWLINE,
    QUOTE,
    RETURN,
    UNUSUAL,
    byte_at,
    escaped,
    hexadecimal,
    next_of,
    note_piece,
)
from gpuoph._backends.cpu.loops.primitives import Buffer, i64, inline, loop, u64

# What a value is for: a node of the tree of keys, from 0 up, or one of these.
_IGNORED, _A_ROLE = -1, -2
_MOST_KEYS = 64  # of an object whose text is wanted
# For each open object or list: its closing bracket, its node, the keys seen, and where its keys and its pieces begin.
_CLOSER, _NODE, _SEEN, _FIRST_KEY, _FIRST_PIECE = range(5)
_IS_SYSTEM = 1 << 62


@inline
def _after_space(data: Buffer, position: int) -> int:
    while (byte_at(data, position) == 32) | (byte_at(data, position) == 9) | (byte_at(data, position) == RETURN):
        position += 1
    return position


@inline
def _closing_quote(data: Buffer, position: int) -> int:
    position = next_of(data, position, QUOTE, BACKSLASH, NEWLINE)
    while byte_at(data, position) == BACKSLASH:
        letter = byte_at(data, position + 1)
        if not escaped(letter) and (letter != 117 or hexadecimal(data, position + 2) < 0):
            return UNUSUAL
        position = next_of(data, position + 2, QUOTE, BACKSLASH, NEWLINE)
    return position if byte_at(data, position) == QUOTE else UNUSUAL


@inline
def _closing_quote_of_text(data: Buffer, position: int) -> int:
    """For a text that is wanted, whose escapes are checked when they are undone."""
    while True:
        first = position = next_of(data, position, QUOTE, NEWLINE, NEWLINE)
        while data[u64(first - 1)] == BACKSLASH:
            first -= 1
        if byte_at(data, position) == NEWLINE or not (position - first) & 1:
            return position if byte_at(data, position) == QUOTE else UNUSUAL
        position += 1


@inline
def _after_digits(data: Buffer, position: int) -> int:
    """There must be one."""
    end = position
    while 48 <= byte_at(data, end) <= 57:
        end += 1
    return end if 0 < end - position < 100 else len(data) + 9


@inline
def _after_scalar(data: Buffer, start: int) -> tuple[int, bool]:
    """The end of a number or a word, or one past the data; and whether Python would write it as it stands."""
    word = 0
    for i in range(4):
        word = word << 8 | byte_at(data, start + i)
    is_false = word == 0x66616C73 and byte_at(data, start + 4) == 101
    if (word == 0x74727565) | (word == 0x6E756C6C) | is_false:
        return start + 4 + is_false, True
    first = start + (byte_at(data, start) == 45)
    end = whole = first + 1 if byte_at(data, first) == 48 else _after_digits(data, first)
    if byte_at(data, end) == 46:
        end = _after_digits(data, end + 1)
    if byte_at(data, end) | 32 == 101:
        end = _after_digits(data, end + 1 + ((byte_at(data, end + 1) == 43) | (byte_at(data, end + 1) == 45)))
    return end, end == whole and (first == start or byte_at(data, first) != 48)


@inline
def _find(keys: JsonKeys, owner: int, data: Buffer, start: int, end: int) -> int:
    for number in range(len(keys.owners)):
        if keys.owners[number] == owner and keys.offsets[number + 1] - keys.offsets[number] == end - start:
            same = 0
            while same < end - start and keys.text[keys.offsets[number] + same] == data[start + same]:
                same += 1
            if same == end - start:
                return number
    return _IGNORED


@inline
def _digest(data: Buffer, start: int, end: int) -> int:
    """Negative if the text has an escape, and so could be spelled in another way."""
    digest, is_plain = u64(0), True
    for i in range(start, end):
        digest, is_plain = digest * u64(257) + u64(data[u64(i)]), is_plain & (data[u64(i)] != BACKSLASH)
    return i64(digest >> u64(1)) if is_plain else UNUSUAL


@inline
def _node_after_key(data: Buffer, start: int, end: int, keys: JsonKeys, level: Buffer, digests: Buffer) -> int:
    """What the value of this key is for. Less than any such if the key is repeated, or is not plain."""
    node: int = level[_NODE]
    digest = _digest(data, start, end)
    if digest < 0:
        return -9
    if keys.fields[node] < 0:
        child = _find(keys, node, data, start, end)
        if child >= 0 and level[_SEEN] >> child & 1:
            return -9
        if child < 0 and not node and keys.is_closed and _find(keys, KNOWN, data, start, end) < 0:
            return -9
        level[_SEEN] |= (child >= 0) << max(child, 0)
        return _A_ROLE if child < 0 and keys.skips_system and _find(keys, ROLE, data, start, end) >= 0 else child
    first, count = level[_FIRST_KEY], level[_SEEN] & 0xFF
    for number in range(first, first + count):
        if digests[number] == digest:
            return -9
    digests[first + count], level[_SEEN] = digest, level[_SEEN] + 1
    if count + 1 == _MOST_KEYS:
        return -9
    if _find(keys, PASSED_OVER, data, start, end) < 0:
        return node
    return _A_ROLE if keys.skips_system and _find(keys, ROLE, data, start, end) >= 0 else _IGNORED


@loop
def scan(data: Buffer, keys: JsonKeys, levels: Buffer, digests: Buffer, found: Found) -> int:
    """Returns the number of records. Each must be an object with every wanted key, once."""
    position = row = 0
    while position < len(data):
        found.extents[row, 0], position = position, _after_space(data, position)
        if byte_at(data, position) == NEWLINE:
            position += 1
            continue
        if byte_at(data, position) != 123:
            return UNUSUAL
        depth, node, n_lists, awaits_key = 0, 0, 0, False
        while True:
            start = position = _after_space(data, position)
            byte, field = byte_at(data, position), keys.fields[node] if node >= 0 else -1
            is_opener, is_plain = byte | 32 == 123, True
            if byte == QUOTE:
                if 0 <= field < keys.n_texts and not (awaits_key | keys.skips_system):
                    position = _closing_quote_of_text(data, position + 1) + 1
                else:
                    position = _closing_quote(data, position + 1) + 1
                if not position:
                    return UNUSUAL
            elif awaits_key:
                return UNUSUAL
            elif not is_opener:
                position, is_plain = _after_scalar(data, position)
            if awaits_key:
                level = levels[depth - 1]
                node = (
                    _node_after_key(data, start + 1, position - 1, keys, level, digests)
                    if level[_NODE] >= 0
                    else _IGNORED
                )
                position, awaits_key = _after_space(data, position) + 1, False
                if node < _A_ROLE or byte_at(data, position - 1) != 58:
                    return UNUSUAL
                continue
            is_null = byte == 110
            if is_opener:
                is_list = byte == 91
                is_text = field >= 0 or (is_list and node >= 0)
                if depth == len(levels) or field >= keys.n_texts or (is_text and not keys.is_nested):
                    return UNUSUAL
                level, n_lists = levels[depth], n_lists + (is_list and node >= 0)
                level[_CLOSER], level[_NODE], level[_SEEN] = byte + 2, max(node, _IGNORED), 0
                level[_FIRST_KEY], level[_FIRST_PIECE] = depth * _MOST_KEYS, found.counts[0]
                depth, position = depth + 1, _after_space(data, position + 1)
                if byte_at(data, position) != byte + 2:
                    node, awaits_key = level[_NODE], not is_list
                    continue
            elif (
                position > len(data) or (node >= 0 and field < 0 and not is_null) or (field >= keys.n_texts and n_lists)
            ):
                return UNUSUAL
            elif field > keys.n_texts:
                note_piece(found, row, field, start, position)
            elif field >= 0 and not is_null:
                if not is_plain:
                    return UNUSUAL
                note_piece(found, row, field, start + (byte == QUOTE), position - (byte == QUOTE))
            elif node == _A_ROLE and byte == QUOTE:
                if _digest(data, start, position) < 0:
                    return UNUSUAL
                levels[depth - 1, _SEEN] |= _IS_SYSTEM * (_find(keys, SYSTEM, data, start + 1, position - 1) >= 0)
            position = _after_space(data, position)
            while depth and byte_at(data, position) == levels[depth - 1, _CLOSER]:
                depth, position = depth - 1, _after_space(data, position + 1)
                level = levels[depth]
                if level[_NODE] >= 0 and level[_CLOSER] == 93:
                    n_lists -= 1
                elif level[_NODE] >= 0 and keys.fields[level[_NODE]] < 0:
                    if level[_SEEN] & ~_IS_SYSTEM != keys.children[level[_NODE]]:
                        return UNUSUAL
                    if level[_SEEN] & _IS_SYSTEM and depth and levels[depth - 1, _CLOSER] == 93:
                        found.counts[0] = level[_FIRST_PIECE]
                elif level[_SEEN] & _IS_SYSTEM:
                    found.counts[0] = level[_FIRST_PIECE]
            if not depth:
                break
            if byte_at(data, position) != 44:
                return UNUSUAL
            position, node, awaits_key = position + 1, levels[depth - 1, _NODE], levels[depth - 1, _CLOSER] == 125
        if byte_at(data, position) != NEWLINE:
            return UNUSUAL
        found.extents[row, 1] = position = min(position + 1, len(data))
        row += 1
    return row
