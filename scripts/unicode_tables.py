"""Write gpuoph/_unicode14.npz from the Unicode 14 database of Python 3.11.

The tables are part of the scheme, so they never change: a newer Python knows more characters, and would give some
texts other signatures.
"""

import sys
import unicodedata
from pathlib import Path

import numpy as np

from gpuoph import _text_rule

# Scripts written without spaces between words.
UNSPACED = [
    (0x0E00, 0x0FFF),  # Thai, Lao, Tibetan
    (0x1000, 0x109F), (0xA9E0, 0xA9FF), (0xAA60, 0xAA7F),  # Myanmar
    (0x1780, 0x17FF), (0x19E0, 0x19FF),  # Khmer
    (0x1950, 0x19DF), (0x1A20, 0x1AAF), (0xAA80, 0xAADF),  # Tai Le, New Tai Lue, Tai Tham, Tai Viet
    (0x1B00, 0x1B7F), (0xA980, 0xA9DF),  # Balinese, Javanese
    (0x2E80, 0x312F), (0x3190, 0x31FF), (0x3400, 0x9FFF), (0xF900, 0xFAFF),  # Han, Kana, Bopomofo
    (0xA000, 0xA4CF),  # Yi
    (0x16FE0, 0x18D7F), (0x1AFF0, 0x1B2FF),  # Tangut, Khitan, more Kana, Nushu
]  # fmt: skip
IDEOGRAPHIC_PLANES = range(0x20000, 0x40000)  # assigned yet or not
VARIATION_SELECTORS = [(0x180B, 0x180D), (0x180F, 0x180F), (0xFE00, 0xFE0F), (0xE0100, 0xE01EF)]


def kind_of(code: int) -> int:
    character = chr(code)
    if code in IDEOGRAPHIC_PLANES:
        return _text_rule.SOLO
    if character.isspace():
        return _text_rule.SPACE
    if unicodedata.category(character)[0] not in "LNM" and character != "_":
        return _text_rule.OTHER
    if any(low <= code <= high for low, high in VARIATION_SELECTORS):
        return _text_rule.OTHER
    return _text_rule.SOLO if any(low <= code <= high for low, high in UNSPACED) else _text_rule.WORD


def composing_pairs() -> dict[int, int]:
    pairs = {}
    for code in range(0x110000):
        parts = unicodedata.decomposition(chr(code)).split()
        if len(parts) == 2 and parts[0][0] != "<" and unicodedata.normalize("NFC", chr(code)) == chr(code):
            pairs[int(parts[0], 16) << 21 | int(parts[1], 16)] = code
    return dict(sorted(pairs.items()))


def tables() -> dict[str, np.ndarray]:
    pool: list[int] = []

    def stored(character: str, mapped: str) -> int:
        if mapped == character:
            return 0
        pool.extend(map(ord, mapped))
        return (len(pool) - len(mapped)) << 5 | len(mapped)

    pairs = composing_pairs()
    seconds = {pair % 2**21 for pair in pairs} | {*range(0x1161, 0x1176), *range(0x11A8, 0x11C3)}
    records = np.zeros(0x110000, _text_rule.CHARACTER)
    for code in range(0x110000):
        character = chr(code)
        # A Hangul syllable can stay whole: composing by arithmetic gives the same result either way.
        decomposed = character if 0xAC00 <= code <= 0xD7A3 else unicodedata.normalize("NFKD", character)
        mappings = stored(character, decomposed), stored(character, character.casefold())
        assigned = unicodedata.category(character) != "Cn"
        records[code] = *mappings, kind_of(code), unicodedata.combining(character), code in seconds, assigned
    distinct, pages = np.unique(
        records.view(np.uint8).reshape(0x110000 // _text_rule.PAGE, -1), axis=0, return_inverse=True
    )
    return {
        "pages": pages.astype(np.uint16).ravel(),
        "characters": distinct.ravel(),
        "pool": np.array(pool, np.uint32),
        "pairs": np.array(list(pairs), np.int64),
        "composites": np.array(list(pairs.values()), np.uint32),
    }


if __name__ == "__main__":
    if unicodedata.unidata_version != "14.0.0":
        sys.exit("run this with Python 3.11")
    np.savez_compressed(Path(_text_rule.__file__).with_name("_unicode14.npz"), **tables())
