"""Texts to sets of shingles, on whichever back end reads bytes."""

from gpuoph import _backends
from gpuoph._base.strings import Strings
from gpuoph._sets import SetBatch
from gpuoph._text_rule import Shingling

_PYTHON_NS_PER_BYTE = 200


def shingle_sets(texts: Strings, shingling: Shingling, backend: str) -> SetBatch:
    return _backends.for_host(backend, _PYTHON_NS_PER_BYTE * texts.nbytes).shingle(texts, shingling)
