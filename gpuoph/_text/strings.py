"""Many strings in one buffer, as Arrow holds them."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuoph._arrays import HostArray, dense, offsets_from, ranges

BATCH_BYTES = 1 << 20  # of text: its shingles stay in the second-level cache or near it


@dataclass(frozen=True)
class Strings:
    """String i is the UTF-8 in data[offsets[i]:offsets[i + 1]]. The offsets need not start at 0."""

    offsets: HostArray
    data: HostArray

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[bytes]:
        view = self.data.data
        return (bytes(view[start:end]) for start, end in itertools.pairwise(self.offsets.tolist()))

    def __getitem__(self, rows: slice | HostArray) -> "Strings":
        if isinstance(rows, slice):
            return Strings(self.offsets[rows.start : rows.stop + 1], self.data)
        starts, lengths = self.offsets[:-1][rows], np.diff(self.offsets)[rows]
        return Strings(offsets_from(lengths), self.data[ranges(starts, lengths)])

    @property
    def nbytes(self) -> int:
        return int(self.offsets[-1] - self.offsets[0])

    def trimmed(self) -> "Strings":
        """With offsets from 0, and a view of only the bytes that they cover."""
        return Strings(self.offsets - self.offsets[0], self.data[self.offsets[0] : self.offsets[-1]])

    def to_arrow(self, empty_is_null: bool = False) -> Any:
        import pyarrow as pa

        valid = pa.py_buffer(np.packbits(np.diff(self.offsets) > 0, bitorder="little")) if empty_is_null else None
        # Not pa.array(), which takes 0.2 s to import pandas.
        return pa.LargeStringArray.from_buffers(len(self), pa.py_buffer(self.offsets), pa.py_buffer(self.data), valid)


def blank(count: int) -> Strings:
    return Strings(np.zeros(count + 1, np.int64), np.zeros(0, np.uint8))


def joined(pieces: Sequence[Strings]) -> Strings:
    lengths = np.concatenate([np.zeros(0, np.int64), *(np.diff(piece.offsets) for piece in pieces)])
    data = [piece.trimmed().data for piece in pieces]
    return Strings(offsets_from(lengths), np.concatenate([np.zeros(0, np.uint8), *data]))


def from_tokens(tokens: Iterable[str | bytes]) -> Strings:
    # JSON can hold half of a surrogate pair, and such a text still deserves a signature.
    encoded = [token if isinstance(token, bytes) else token.encode("utf-8", "surrogatepass") for token in tokens]
    offsets = np.array([0, *itertools.accumulate(map(len, encoded))], np.int64)
    return Strings(offsets, np.frombuffer(b"".join(encoded), np.uint8))


def is_arrow_like(data: Any) -> bool:
    """An Arrow or Polars column."""
    return type(data).__module__.startswith(("pyarrow", "polars")) and not hasattr(data, "columns")


def as_arrow(column: Any) -> Any:
    """An Arrow array or chunked array for an Arrow or Polars column."""
    return column.to_arrow() if hasattr(column, "to_arrow") else column


def from_arrow(array: Any) -> Strings:
    """Strings or bytes in any of Arrow's layouts. A null is an empty string."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = pa.concat_arrays([_as_large_binary(chunk) for chunk in array.chunks] or [pa.nulls(0)])
    array = _as_large_binary(array)
    if not len(array):
        return from_tokens([])
    _, offsets, data = array.buffers()
    offsets = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return Strings(dense(offsets), np.frombuffer(data or b"", np.uint8))


def _as_large_binary(array: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        array = _as_large_binary(array.dictionary).take(array.indices)
    if not any(word in str(array.type) for word in ("string", "binary", "null")) or array.type.num_fields:
        raise TypeError(f"expected a column of strings, got {array.type}")
    array = array.cast(pa.large_binary())
    return array.fill_null(b"") if array.null_count else array


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value) or type(value).__name__ == "NAType"


def text_batches(texts: Any) -> Iterator[Strings]:
    """Whatever users pass as texts, in batches of about BATCH_BYTES."""
    if hasattr(getattr(texts, "array", None), "__arrow_array__") and "str" in str(texts.dtype):
        texts = texts.array.__arrow_array__()  # pandas, which may hold Arrow buffers already
    if is_arrow_like(texts):
        return _arrow_batches(as_arrow(texts))
    if isinstance(texts, str | bytes | Mapping) or hasattr(texts, "columns") or not isinstance(texts, Iterable):
        raise TypeError(f"texts must be a list or a column of strings, got one {type(texts).__name__}")
    return _python_batches(texts)


def _arrow_batches(column: Any) -> Iterator[Strings]:
    for chunk in getattr(column, "chunks", [column]):
        if "binary" in str(chunk.type):
            raise TypeError("texts must be strings, got bytes: cast the column to a string type")
        strings = from_arrow(chunk)
        weight = strings.offsets + 64 * np.arange(len(strings) + 1)
        cuts = np.unique(np.searchsorted(weight, np.arange(weight[0], weight[-1], BATCH_BYTES), side="right") - 1)
        for start, end in itertools.pairwise([*cuts.tolist(), len(strings)]):
            yield strings[start:end]


def _python_batches(texts: Iterable[Any]) -> Iterator[Strings]:
    batch: list[str] = []
    size = 0
    for number, text in enumerate(texts):
        if not isinstance(text, str):
            if not is_missing(text):
                raise TypeError(f"text {number} must be a str or None, got {type(text).__name__}")
            text = ""
        batch.append(text)
        size += len(text) + 64
        if size >= BATCH_BYTES:
            yield from_tokens(batch)
            batch, size = [], 0
    if batch:
        yield from_tokens(batch)


def looks_like_texts(data: Any) -> bool:
    """Whether a column or sequence holds texts, as opposed to sets."""
    if is_arrow_like(data):
        return not hasattr(as_arrow(data).type, "value_field")
    if isinstance(data, str | bytes) or hasattr(data, "columns"):
        return True  # so that text_batches says what is wrong
    if not isinstance(data, Sequence) and getattr(data, "ndim", None) != 1:
        return False
    return isinstance(next((item for item in data if not is_missing(item)), ""), str | bytes)
