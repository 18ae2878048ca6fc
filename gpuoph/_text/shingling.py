"""Texts to sets of shingles, on whichever back end reads bytes."""

from gpuoph import _backends
from gpuoph._sets import Sets
from gpuoph._text.strings import Strings

_PYTHON_NS_PER_BYTE = 200


def shingle_sets(texts: Strings, size: int, unit: str, backend: str) -> Sets:
    return _backends.for_host(backend, _PYTHON_NS_PER_BYTE * texts.nbytes).shingle(texts, size, unit)
