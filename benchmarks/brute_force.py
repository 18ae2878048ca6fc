"""Exact Jaccard for all pairs by sparse matrix products, and the text rule in plain Python. It uses none of gpuoph."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import scipy.sparse

_UNSPACED = re.compile(
    r"CJK (UNIFIED|COMPATIBILITY) IDEO|IDEOGRAPHIC (ITERATION|CLOSING|NUMBER)|"
    r"(COMBINING KATAKANA|HIRAGANA|KATAKANA|BOPOMOFO|THAI|LAO|KHMER|MYANMAR)\b"
)


def tokens(text: str) -> list[str]:
    return split(unicodedata.normalize("NFKC", text).casefold())


def split(text: str, symbols: bool = False) -> list[str]:
    if text.isascii():
        found = re.findall(r"\w+|\S" if symbols else r"\w+", text)
    else:
        spaced = []
        for character in text:
            name = unicodedata.name(character, "")
            in_token = (unicodedata.category(character)[0] in "LMN" or character == "_") and "VARIATION SEL" not in name
            if in_token and not _UNSPACED.match(name):
                spaced.append(character)
            else:
                spaced.append(f" {character} " if in_token or symbols else " ")
        found = "".join(spaced).split()
    return found or [text.strip()] * bool(text.strip())


def shingles(text: str, size: int = 5) -> set[tuple[str, ...]]:
    words = tokens(text)
    return {tuple(words[start : start + size]) for start in range(max(len(words) - size + 1, bool(words)))}


def similar_pairs(sets: Sequence[Iterable[Hashable]], threshold: float) -> dict[tuple[int, int], float]:
    numbers: dict[Hashable, int] = {}
    rows = [[numbers.setdefault(item, len(numbers)) for item in set(row)] for row in sets]
    sizes = np.array([len(row) for row in rows], np.int32)
    indices = np.array([number for row in rows for number in row], np.int32)
    arrays = np.ones(len(indices), np.int32), indices, np.concatenate([[0], sizes.cumsum()])
    matrix = scipy.sparse.csr_array(arrays, (len(rows), len(numbers) + 1))
    transposed, pairs = matrix.T.tocsr(), {}
    for start in range(0, len(rows), 500):
        shared = (matrix[start : start + 500] @ transposed).tocoo()
        left, right = shared.row + start, shared.col
        similarity = shared.data / (sizes[left] + sizes[right] - shared.data)
        chosen = (left < right) & (similarity >= threshold)
        keys = zip(left[chosen].tolist(), right[chosen].tolist(), strict=True)
        pairs.update(zip(keys, similarity[chosen].tolist(), strict=True))
    return pairs
