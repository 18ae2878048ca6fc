"""Write gpuoph/_core/unicode14/ from the Unicode 14 database of Python 3.11.

The tables are part of the scheme, so they never change: a newer Python knows more characters, and would give some
texts other signatures.
"""

import sys
import unicodedata

import numpy as np

from gpuoph._core import text_rules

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
# Default_Ignorable_Code_Point, which Python's database lacks.
INVISIBLE = [
    (0x00AD, 0x00AD), (0x034F, 0x034F), (0x061C, 0x061C), (0x115F, 0x1160), (0x17B4, 0x17B5), (0x180B, 0x180F),
    (0x200B, 0x200F), (0x202A, 0x202E), (0x2060, 0x206F), (0x3164, 0x3164), (0xFE00, 0xFE0F), (0xFEFF, 0xFEFF),
    (0xFFA0, 0xFFA0), (0xFFF0, 0xFFF8), (0x1BCA0, 0x1BCA3), (0x1D173, 0x1D17A), (0xE0000, 0xE0FFF),
]  # fmt: skip
# Persian yeh and kaf become the Arabic ones, and the tatweel, which only stretches a word, goes.
RULE_2 = {0x06CC: "\u064a", 0x06A9: "\u0643", 0x0640: ""}
RULE_2 |= {code: "" for low, high in INVISIBLE for code in range(low, high + 1)}


def decomposed(character: str, rule: int, keeps_case: bool) -> str:
    if 0xAC00 <= ord(character) <= 0xD7A3:  # Hangul can stay whole: composing by arithmetic gives the same either way
        return character
    text = unicodedata.normalize("NFD" if keeps_case else "NFKD", character)
    if rule == 1:
        return text
    while not keeps_case and (folded := unicodedata.normalize("NFKD", text.casefold())) != text:
        text = folded
    return text.translate(RULE_2)


def kind_of(code: int, marks_are_tokens: bool) -> int:
    character = chr(code)
    category = unicodedata.category(character)
    if code in IDEOGRAPHIC_PLANES:
        return text_rules.SOLO
    if character.isspace():
        return text_rules.SPACE
    is_selector = any(low <= code <= high for low, high in VARIATION_SELECTORS)
    if (category[0] in "LNM" or character == "_") and not is_selector:
        return text_rules.SOLO if any(low <= code <= high for low, high in UNSPACED) else text_rules.WORD
    if marks_are_tokens:
        return text_rules.SOLO
    is_symbol = character in text_rules.ASCII_SYMBOLS or (category[0] == "S" and category != "Sk" and code > 127)
    return text_rules.SYMBOL if is_symbol else text_rules.OTHER


def composing_pairs() -> dict[int, int]:
    pairs = {}
    for code in range(0x110000):
        parts = unicodedata.decomposition(chr(code)).split()
        if len(parts) == 2 and parts[0][0] != "<" and unicodedata.normalize("NFC", chr(code)) == chr(code):
            pairs[int(parts[0], 16) << 21 | int(parts[1], 16)] = code
    return dict(sorted(pairs.items()))


def tables(rule: int, is_code: bool) -> dict[str, np.ndarray]:
    pool: list[int] = []

    def stored(character: str, mapped: str) -> int:
        if mapped == character:
            return 0
        pool.extend(map(ord, mapped))
        return (len(pool) - len(mapped)) << 5 | len(mapped) if mapped else 1 << 5

    pairs = composing_pairs()
    seconds = {pair % 2**21 for pair in pairs} | {*range(0x1161, 0x1176), *range(0x11A8, 0x11C3)}
    records = np.zeros(0x110000, text_rules.CHARACTER)
    for code in range(0x110000):
        character = chr(code)
        folded = character.casefold() if rule == 1 and not is_code else character
        mappings = stored(character, decomposed(character, rule, is_code)), stored(character, folded)
        assigned = unicodedata.category(character) != "Cn"
        records[code] = *mappings, kind_of(code, is_code), unicodedata.combining(character), code in seconds, assigned
    distinct, pages = np.unique(
        records.view(np.uint8).reshape(0x110000 // text_rules.PAGE, -1), axis=0, return_inverse=True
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
    for rule in text_rules.RULES:
        for is_code in (False, True):
            np.savez_compressed(text_rules.tables_path(rule, is_code), **tables(rule, is_code))
