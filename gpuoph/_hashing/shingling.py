"""Texts to sets of shingles, on whichever back end reads bytes."""

from collections.abc import Iterable

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._backends.contract import HostBackend, Sequences
from gpuoph._base.arrays import HostArray, dense
from gpuoph._base.errors import InputError
from gpuoph._base.strings import Strings
from gpuoph._core.sets import SetBatch
from gpuoph._core.text_rules import Shingling

_PYTHON_NS_PER_BYTE = 200


def shingle_sets(texts: Strings, shingling: Shingling, backend: str) -> SetBatch:
    return dispatch.for_host(backend, _PYTHON_NS_PER_BYTE * texts.nbytes).shingle(texts, shingling)


def of_texts(texts: Strings, shingling: Shingling) -> Sequences:
    texts = texts.trimmed()
    return Sequences(texts.offsets, texts.data, shingling)


def of_tokens(tokens: SetBatch, shingling: Shingling) -> Sequences:
    if tokens.width is not None:
        raise InputError("the unit 'token' needs sequences of token ids, and a sparse matrix's rows have no order")
    if tokens.unsigned_ids.max(initial=0) > tokens.largest_allowed(None):
        tokens.check_ids(None)
    return Sequences(tokens.indptr, dense(tokens.unsigned_ids, np.uint64), shingling)


def shingled(rows: Sequences, backend: str) -> SetBatch:
    if rows.are_texts:
        return shingle_sets(rows.texts, rows.shingling, backend)
    return dispatch.for_host(backend, 10 * rows.shingling.size * len(rows.ids)).shingle_tokens(
        rows, rows.shingling.size
    )


def normaliser(rows: Iterable[object]) -> HostBackend:
    """For the texts among these rows, on their way to a GPU."""
    return dispatch.for_host(
        "auto", _PYTHON_NS_PER_BYTE * sum(len(one.ids) for one in rows if isinstance(one, Sequences))
    )


def symbol_digests(texts: Strings, backend: str) -> HostArray:
    return dispatch.for_host(backend, _PYTHON_NS_PER_BYTE // 4 * texts.nbytes).symbol_digests(texts)
