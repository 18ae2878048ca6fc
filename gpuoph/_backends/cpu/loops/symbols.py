"""A digest of each text's symbols, which words and shingles leave out."""

from gpuoph._backends.cpu.loops.primitives import Buffer, Word, i64, inline, loop, trailing_zeros, u8, u64
from gpuoph._backends.cpu.loops.unicode import character, decode
from gpuoph._backends.cpu.loops.vectors import lanes_between, load_64
from gpuoph._core.seeds import GOLDEN
from gpuoph._core.text_rules import DIGESTED_SYMBOLS, SYMBOL

_HYPHEN = ord("-")


@inline
def _is_letter(byte: Word) -> bool:
    return bool(u8((byte | 32) - 97) < 26)


@inline
def _is_mere_hyphen(text: Buffer, position: int) -> bool:
    before = text[position - 1] if position else u8(0)
    after = text[position + 1] if position + 1 < len(text) else u8(0)
    return bool((before == _HYPHEN) | (after == _HYPHEN) | (_is_letter(before) & _is_letter(after)))


@inline
def _candidates(data: Buffer, start: int, count: int) -> Word:
    """A bit for each ASCII symbol, and for the first byte of each longer character."""
    chunk = load_64(data, start, 64) if start + 64 <= len(data) else load_64(data, start, count)
    found = lanes_between(chunk, 35, 38) | lanes_between(chunk, 42, 43) | lanes_between(chunk | 2, 47, 47)
    found |= lanes_between(chunk, 60, 62) | lanes_between(chunk, 64, 64) | lanes_between(chunk | 32, 123, 126)
    within = ~u64(0) >> u64(64 - count)
    hyphens = lanes_between(chunk, _HYPHEN, _HYPHEN) & within
    dashes = hyphens & (hyphens << u64(1) | hyphens >> u64(1))  # rules drawn with them are most of what prose has
    return (found & ~dashes | lanes_between(chunk, 0xC0, 0xFF)) & within


@loop
def digests(offsets: Buffer, data: Buffer, pages: Buffer, table: Buffer, found: Buffer) -> int:
    for row in range(len(found)):
        text, digest, wanted = data[offsets[row] : offsets[row + 1]], u64(0), DIGESTED_SYMBOLS
        for block in range(0, len(text), 64):
            bits = _candidates(data, offsets[row] + block, min(64, len(text) - block))
            while bits and wanted:
                position, bits = block + i64(trailing_zeros(bits)), bits & (bits - u64(1))
                code = i64(text[u64(position)])
                if code >= 128:
                    code, _ = decode(text, position, len(text))
                    if character(pages, table, code).kind != SYMBOL:
                        continue
                elif code == _HYPHEN and _is_mere_hyphen(text, position):
                    continue
                digest, wanted = (digest + u64(code)) * u64(GOLDEN), wanted - 1
            if not wanted:
                break
        found[row] = digest >> u64(32)
    return 0
