"""Texts to sets of shingles, on whichever back end reads bytes."""

from gpuoph import _backends
from gpuoph._base.arrays import HostArray
from gpuoph._base.strings import Strings
from gpuoph._sets import SetBatch
from gpuoph._text_rule import Shingling

_PYTHON_NS_PER_BYTE = 200


def shingle_sets(texts: Strings, shingling: Shingling, backend: str) -> SetBatch:
    return _backends.for_host(backend, _PYTHON_NS_PER_BYTE * texts.nbytes).shingle(texts, shingling)


def shingle_tokens(sequences: SetBatch, size: int, backend: str) -> SetBatch:
    if sequences.width is not None:
        raise ValueError("the unit 'token' needs sequences of token ids, and a sparse matrix's rows have no order")
    if sequences.unsigned_ids.max(initial=0) > sequences.largest_allowed(None):
        sequences.check_ids(None)
    return _backends.for_host(backend, 10 * size * len(sequences.ids)).shingle_tokens(sequences, size)


def symbol_digests(texts: Strings, backend: str) -> HostArray:
    return _backends.for_host(backend, _PYTHON_NS_PER_BYTE // 4 * texts.nbytes).symbol_digests(texts)
