"""Finding the wanted cells of a table. Whatever is unusual is left to Python's parser, which words any error."""

from gpuoph._backends.cpu.loop_arguments import Found
from gpuoph._backends.cpu.loops.pieces import NEWLINE, QUOTE, RETURN, byte_at, next_of, note_piece
from gpuoph._backends.cpu.loops.primitives import Buffer, inline, loop


@inline
def _is_filled(data: Buffer, start: int, end: int) -> bool:
    """Whether it surely holds more than white space, of which some begins with the bytes C2 and E1 to E3."""
    while start < end and (data[start] <= 32 or 0x80 <= data[start] <= 0xC2 or 0xE1 <= data[start] <= 0xE3):
        start += 1
    return start < end


@loop
def scan(data: Buffer, delimiter: int, has_quotes: int, fields: Buffer, found: Found) -> int:
    """Returns the number of records before the first that is unusual or unfinished. counts[1] says if it was unusual.

    `fields` has each column's field, or -1. A piece's field is twice that, and one more if the cell is in quotes.
    """
    position = row = 0
    while position < len(data):
        found.extents[row, 0], n_pieces, is_filled = position, found.counts[0], False
        for column in range(len(fields)):
            is_quoted = has_quotes != 0 and byte_at(data, position) == QUOTE
            start = position + is_quoted
            if is_quoted:
                end = next_of(data, start, QUOTE, QUOTE, QUOTE)
                while byte_at(data, end + 1) == QUOTE:
                    end = next_of(data, end + 2, QUOTE, QUOTE, QUOTE)
            else:
                end = next_of(data, start, delimiter, NEWLINE, RETURN)
            position, is_last = end + is_quoted, column == len(fields) - 1
            position += is_last and byte_at(data, position) == RETURN
            is_filled = is_filled or _is_filled(data, start, end)
            is_sound = byte_at(data, position) == (NEWLINE if is_last else delimiter) and (is_filled or not is_last)
            if position >= len(data) or not is_sound:
                found.counts[0], found.counts[1] = n_pieces, position < len(data)
                return row
            if fields[column] >= 0:
                note_piece(found, row, 2 * fields[column] + is_quoted, start, end)
            position += 1
        found.extents[row, 1] = position
        row += 1
    return row
