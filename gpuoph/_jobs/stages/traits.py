"""What the comparison overlooks in a row, in 64 bits, so that we can say when dropped rows differ in it.

The top half is a digest of the row's label, and the rest of its symbols. The lowest bit says that it is no prose.
"""

import numpy as np

from gpuoph._base.arrays import HostArray
from gpuoph._base.strings import Strings
from gpuoph._hashing.batch import Batch
from gpuoph._hashing.shingling import digests, symbol_digests

_LOW = np.uint64(2**32 - 1)
_HEAD = 40  # bytes, in which prose has a space


def _are_codes(texts: Strings) -> HostArray:
    """Such as formulas and addresses, in which letter case and every symbol count."""
    head = texts.data.take(texts.offsets[:-1, None] + np.arange(_HEAD), mode="clip")
    is_past = np.arange(_HEAD) >= np.diff(texts.offsets)[:, None]
    return np.asarray((((head > ord(" ")) & (head < 128)) | is_past).all(axis=1))


def of(batch: Batch, by_words: bool, backend: str) -> HostArray | None:
    traits = None
    if batch.texts is not None and by_words:
        traits = symbol_digests(batch.texts, backend).astype(np.uint64) << 1 & _LOW
        if len(rows := np.flatnonzero(traits)) and len(codes := rows[_are_codes(batch.texts)[rows]]):
            traits[codes] = digests(batch.texts[codes], backend) & _LOW
    if batch.watched is not None:
        traits = digests(batch.watched, backend) & ~_LOW | (0 if traits is None else traits)
    return traits


def differ_in_symbols(ours: HostArray, theirs: HostArray, similarity: HostArray) -> HostArray:
    return np.asarray(((ours ^ theirs) & _LOW != 0) & ((similarity == 1) | (ours & theirs & 1 == 1)))


def differ_in_label(ours: HostArray, theirs: HostArray) -> HostArray:
    return np.asarray((ours >> 32 != theirs >> 32) & (ours > _LOW) & (theirs > _LOW))
