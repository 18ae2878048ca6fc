"""Similar pairs by each rival, as its users would write it: 128 hashes, estimates checked, one thread."""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

os.environ["RAYON_NUM_THREADS"] = "1"
Pairs = set[tuple[int, int]]
HASHES = 128
_WORD = re.compile(r"\w+")


def shingled(text: str) -> list[str]:
    words = _WORD.findall(unicodedata.normalize("NFKC", text).casefold())
    return [" ".join(words[start : start + 5]) for start in range(max(1, len(words) - 4))]


def _bands(threshold: float) -> int:
    return 16 if threshold >= 0.7 else 32


def _later(candidates: Iterable[Iterable[int]]) -> Pairs:
    return {(row, int(other)) for row, others in enumerate(candidates) for other in others if other > row}


def with_rensa(texts: list[str], threshold: float) -> Pairs:
    import rensa

    sketches = rensa.RMinHash.from_token_sets([shingled(text) for text in texts], HASHES, 0)
    index = rensa.RMinHashLSH(threshold, HASHES, _bands(threshold))
    index.insert_many(sketches)
    return {(i, j) for i, j in _later(index.query_all(sketches)) if sketches[i].jaccard(sketches[j]) >= threshold}


def with_fastsketch(texts: list[str], threshold: float) -> Pairs:
    from FastSketchLSH import LSH, FastSimilaritySketch

    sketches = FastSimilaritySketch(HASHES, 0).batch([shingled(text) for text in texts], num_threads=1)
    index = LSH(HASHES, _bands(threshold), num_threads=1)
    index.insert(sketches)
    return {(i, j) for i, j in _later(index.query(sketches)) if (sketches[i] == sketches[j]).mean() >= threshold}


def with_datasketch(texts: list[str], threshold: float) -> Pairs:
    import datasketch

    sketches = datasketch.MinHash.bulk(([one.encode() for one in shingled(text)] for text in texts), num_perm=HASHES)
    index = datasketch.MinHashLSH(num_perm=HASHES, params=(_bands(threshold), HASHES // _bands(threshold)))
    for row, sketch in enumerate(sketches):
        index.insert(row, sketch)
    return {(i, j) for i, j in _later(map(index.query, sketches)) if sketches[i].jaccard(sketches[j]) >= threshold}


def with_gaoya(texts: list[str], threshold: float) -> Pairs:
    """It tokenises by its own rule, so its precision is not comparable."""
    from gaoya.minhash import MinHashStringIndex

    bands = _bands(threshold)
    index: Any = MinHashStringIndex(32, threshold, bands, HASHES // bands, None, "word", True, (5, 5))
    for row, text in enumerate(texts):
        index.insert_document(row, text)
    return _later(map(index.query, texts))
