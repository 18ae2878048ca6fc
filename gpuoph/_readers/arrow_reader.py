"""Arrow's own files, in both layouts: the file, also called Feather, and the stream."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from gpuoph._base.arrays import HostArray
from gpuoph._io.sources import Source, damage_reported
from gpuoph._readers import data_sets
from gpuoph._readers.columnar import ColumnarReader
from gpuoph._readers.reading import FileReader, ReadOptions

_FILE_MARK = b"ARROW1"
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
_MOST_ROWS = 1 << 16
_CODECS = {b"\x04\x22\x4d\x18": "lz4", b"\x28\xb5\x2f\xfd": "zstd"}


def _codec_in(stream: Any) -> str | None:
    """PyArrow does not say, but a compressed buffer begins with its length and then its codec's mark."""
    for message in pa.ipc.MessageReader.open_stream(stream):
        if message.type != "schema" and message.body and message.body.size:
            return _CODECS.get(message.body[8:12].to_pybytes())
    return None


class ArrowReader(ColumnarReader):
    FORMAT = "arrow"

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> FileReader:
        return cls(source.seekable(), options)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Any, Iterator[Any]]]:
        with self.source.open() as stream, damage_reported(self.source.name, pa.ArrowException):
            if self._is_file:
                file = pa.ipc.open_file(stream)
                yield file.schema, map(file.get_batch, range(file.num_record_batches))
            else:
                batches = pa.ipc.open_stream(stream)
                yield batches.schema, iter(batches)

    def _describe(self) -> tuple[Any, bool]:
        self._is_file = self.source.head(len(_FILE_MARK)) == _FILE_MARK
        with self._opened() as (schema, batches):
            is_empty = not any(map(len, batches))
        with self.source.open_stored() as stream:
            stream.seek(8 * self._is_file)
            self._codec = _codec_in(stream)
            stream.seek(max(0, self.source.size - len(_END_OF_STREAM)))
            if not self._is_file and stream.read() != _END_OF_STREAM:
                self.options.notify(
                    f"{self.source.name} lacks the mark that ends an Arrow stream, so it may be cut short"
                )
        return schema, is_empty

    def batches(self, names: list[str] | None, size: int) -> Iterator[Any]:
        with self._opened() as (_, batches):
            for whole in batches:
                batch = whole if names is None else whole.select(names)
                batch.validate(full=True)  # the format has no checksum, and a bad offset must not reach our loops
                step = min(_MOST_ROWS, max(1, size * len(batch) // max(1, batch.get_total_buffer_size())))
                yield from (batch.slice(start, step) for start in range(0, len(batch), step))

    def writer(self, file: Any, schema: Any) -> Any:
        options = pa.ipc.IpcWriteOptions(compression=self._codec, unify_dictionaries=True, emit_dictionary_deltas=True)
        return (pa.ipc.new_file if self._is_file else pa.ipc.new_stream)(file, schema, options=options)

    def companions(self, marks: dict[str, HostArray] | None, digest: str) -> dict[str, bytes]:
        folder = self.source.original.data_set
        return data_sets.described(folder, marks, digest) if folder else {}
