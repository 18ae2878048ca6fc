"""The text rule in Python and NumPy."""

import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from gpuoph import _text_rule
from gpuoph._base.arrays import HostArray, offsets_from, ranges
from gpuoph._base.strings import Strings, from_tokens
from gpuoph._seeding import GOLDEN, mix
from gpuoph._sets import SetBatch
from gpuoph._text_rule import Shingling

_ASCII_TOKEN = re.compile(r"[a-z0-9_]+")


class _Patterns(NamedTuple):
    assigned: re.Pattern[str]
    token: re.Pattern[str]


@functools.cache
def _patterns() -> _Patterns:
    tables = _text_rule.tables()

    def character_class(selected: HostArray) -> str:
        edges = np.flatnonzero(
            np.diff(selected.reshape(-1, _text_rule.PAGE)[tables.pages].ravel(), prepend=False, append=False)
        )
        return "[" + "".join(f"\\U{low:08x}-\\U{end - 1:08x}" for low, end in edges.reshape(-1, 2).tolist()) + "]"

    kinds = tables.characters["kind"]
    token = f"{character_class(kinds == _text_rule.WORD)}+|{character_class(kinds == _text_rule.SOLO)}"
    return _Patterns(re.compile(character_class(tables.characters["assigned"] != 0) + "+"), re.compile(token))


def _tokens(text: str, unit: str) -> list[str]:
    if text.isascii():
        text, token = text.lower(), _ASCII_TOKEN
    else:
        # Characters newer than Unicode 14 are left alone, whatever this Python knows about them.
        text = _patterns().assigned.sub(lambda run: unicodedata.normalize("NFKC", run[0]).casefold(), text)
        token = _patterns().token
    if not text.strip():
        return []
    return list(text) if unit == "char" else token.findall(text) or [text.strip()]


def token_ids(tokens: Strings) -> HostArray:
    starts, lengths = tokens.offsets[:-1], np.diff(tokens.offsets)
    ids = (lengths + 1).astype(np.uint64) * GOLDEN
    unfinished, done = np.flatnonzero(lengths), 0
    while len(unfinished):
        places = done + np.arange(8)
        chunks = tokens.data.take(starts[unfinished, None] + places, mode="clip") * (places < lengths[unfinished, None])
        ids[unfinished] = mix(ids[unfinished] ^ chunks.view("<u8").ravel())
        done += 8
        unfinished = unfinished[lengths[unfinished] > done]
    return ids


def shingle(texts: Strings, shingling: Shingling) -> SetBatch:
    size, unit = shingling.size, shingling.unit
    rows = [_tokens(text.decode("utf-8", "surrogatepass"), unit) for text in texts]
    tokens = token_ids(from_tokens(token for row in rows for token in row))
    n_tokens = np.array([len(row) for row in rows], np.int64)
    n_shingles = np.maximum(n_tokens - size + 1, n_tokens > 0)
    starts, lengths = ranges(offsets_from(n_tokens)[:-1], n_shingles), np.repeat(np.minimum(n_tokens, size), n_shingles)
    ids = np.zeros(len(starts), np.uint64)
    for place in range(size):
        ids = np.where(place < lengths, ids * GOLDEN + tokens.take(starts + place, mode="clip"), ids)
    return SetBatch(offsets_from(n_shingles), ids)
