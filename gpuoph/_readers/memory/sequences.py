"""Readers of what is already in memory: texts and signatures."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gpuoph._backends import dispatch
from gpuoph._base import strings
from gpuoph._base.arrays import gathered, offsets_from, row_slices, spans_of, to_host
from gpuoph._base.arrow_device import DeviceStrings
from gpuoph._base.errors import InputTypeError
from gpuoph._base.strings import Strings
from gpuoph._core.sets import DeviceTexts
from gpuoph._hashing.batch import Batch
from gpuoph._hashing.signatures import Signatures
from gpuoph._readers.options import ReadOptions
from gpuoph._readers.reader import LazyBatch, Reader, ready

BATCH_BYTES = 1 << 20  # of text: its shingles stay in the second-level cache or near it
BATCH_IDS = 1 << 18
DEVICE_ITEMS = 1 << 26  # bytes or token ids: shingling them takes up to sixteen times as many bytes


def scale(options: ReadOptions) -> int:
    """Return how many times the usual size a batch should be, since a GPU needs thousands of rows at once."""
    return 8 if options.policy.backend == "cuda" else 1


def batch_bytes(options: ReadOptions) -> int:
    return BATCH_BYTES * scale(options)


class TextsReader(Reader):
    holds = "texts"
    lends_texts = True

    def __init__(self, texts: Any, options: ReadOptions) -> None:
        super().__init__(options)
        self._batches = text_batches(texts, batch_bytes(options))

    def lazy_batches(self) -> Iterator[LazyBatch]:
        return (ready(Batch(texts=texts)) for texts in self._batches)


class DeviceTextsReader(Reader):
    holds = "texts"
    most_ahead = 2  # the caller's device and stream belong to this thread

    def __init__(self, texts: DeviceStrings, options: ReadOptions) -> None:
        super().__init__(options)
        self._texts = texts

    def _batch(self, rows: slice) -> Batch:
        offsets, is_valid = self._texts.offsets[rows.start : rows.stop + 1], self._texts.is_valid[rows]
        data, starts = self._texts.data[int(offsets[0]) : int(offsets[-1])], offsets[:-1] - offsets[0]
        lengths = np.diff(offsets) * is_valid
        if self.options.policy.needs_host_texts or not dispatch.may_use_gpu(self.options.policy.backend):
            return Batch(texts=Strings(offsets_from(lengths), gathered(to_host(data), starts, lengths)))
        if lengths.sum() < len(data):  # a null may have bytes
            data = dispatch.gpu("texts").gathered(data, starts, lengths)
        return Batch(sets=DeviceTexts(offsets_from(lengths), data))

    def lazy_batches(self) -> Iterator[LazyBatch]:
        return (functools.partial(self._batch, rows) for rows in spans_of(np.diff(self._texts.offsets), DEVICE_ITEMS))


class SignaturesReader(Reader):
    holds = "signatures"

    def __init__(self, signatures: Signatures, options: ReadOptions) -> None:
        super().__init__(options)
        self._signatures = signatures.to_host()
        self.template = self._signatures[:0]

    def lazy_batches(self) -> Iterator[LazyBatch]:
        spans = row_slices(len(self._signatures), self._signatures.scheme.k, BATCH_IDS)
        return (ready(Batch(signatures=self._signatures[rows])) for rows in spans)


def text_batches(texts: Any, budget: int) -> Iterator[Strings]:
    """Return whatever users pass as texts, in batches of about `budget` bytes."""
    if hasattr(getattr(texts, "array", None), "__arrow_array__") and "str" in str(texts.dtype):
        texts = texts.array.__arrow_array__()  # pandas, which may hold Arrow buffers already
    if strings.is_arrow_like(texts):
        return _arrow_batches(strings.as_arrow(texts), budget)
    if isinstance(texts, str | bytes | Mapping) or hasattr(texts, "columns") or not isinstance(texts, Iterable):
        way_out = "; for a file, pass gpuoph.Files(name)" * isinstance(texts, str)
        raise InputTypeError(f"texts must be a list or a column of strings, got one {type(texts).__name__}{way_out}")
    return _python_batches(texts, budget)


def _arrow_batches(column: Any, budget: int) -> Iterator[Strings]:
    import pyarrow as pa

    from gpuoph._readers.memory import arrow_sizes

    if "binary" in str(column.type):
        raise InputTypeError("texts must be strings, got bytes: cast the column to a string type")
    for chunk in getattr(column, "chunks", [column]):
        for rows in arrow_sizes.in_slices(pa.RecordBatch.from_arrays([chunk], ["texts"]), budget):
            yield strings.from_arrow(rows.column(0))


def _python_batches(texts: Iterable[Any], budget: int) -> Iterator[Strings]:
    batch: list[str] = []
    size = 0
    for number, text in enumerate(texts):
        if not isinstance(text, str):
            if not strings.is_missing(text):
                raise InputTypeError(f"text {number} must be a str or None, got {type(text).__name__}")
            text = ""
        batch.append(text)
        size += len(text) + 64
        if size >= budget:
            yield strings.from_tokens(batch)
            batch, size = [], 0
    if batch:
        yield strings.from_tokens(batch)
