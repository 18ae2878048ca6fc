"""Parquet."""

import itertools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from gpuoph._io.decoding import BLOCK
from gpuoph._io.sources import Source, damage_reported
from gpuoph._readers.columnar import ColumnarReader
from gpuoph._readers.reading import FileReader, ReadOptions
from gpuoph._readers.signature_reader import SignatureReader
from gpuoph._store import signature_file

_MOST_ROWS = 1 << 16
_CODECS = {"UNCOMPRESSED": "none", "LZ4_RAW": "lz4", "LZ4_HADOOP": "lz4"}  # where reading and writing name them apart


def _metadata(source: Source) -> Any:
    with source.open_stored() as stream, damage_reported(source.name, pa.ArrowException):
        return pq.read_metadata(stream)


def _start_of(group: Any) -> int:
    chunk = group.column(0)
    return int((chunk.has_dictionary_page and chunk.dictionary_page_offset) or chunk.data_page_offset)


class ParquetReader(ColumnarReader):
    FORMAT = "parquet"

    @classmethod
    def open(cls, source: Source, options: ReadOptions) -> FileReader:
        source = source.seekable()
        is_ours = signature_file.SCHEME_KEY in (_metadata(source).metadata or {})
        return SignatureReader(source, options) if is_ours else cls(source, options)

    def _describe(self) -> tuple[Any, bool]:
        with self.source.open_stored() as stream:
            file = pq.ParquetFile(stream)
            has_chunk = file.num_row_groups and file.metadata.num_columns
            codec = file.metadata.row_group(0).column(0).compression if has_chunk else "snappy"
            self._codec = _CODECS.get(codec, codec)
            return file.schema_arrow, not file.metadata.num_rows

    def spans(self, size: int) -> list[tuple[int, int] | None]:
        """Runs of row groups."""
        if self.source.size <= size or self.source.original.compression:
            return [None]
        metadata, cuts = _metadata(self.source), [0]
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        starts = [_start_of(group) for group in groups if group.num_rows]
        if starts != sorted(starts):
            return [None]
        for start in starts[1:]:
            if start - cuts[-1] >= size:
                cuts.append(start)
        return list(itertools.pairwise([*cuts, self.source.size]))

    def batches(self, names: list[str] | None, size: int) -> Iterator[Any]:
        with self.source.open() as stream, damage_reported(self.source.name, pa.ArrowException):
            file = pq.ParquetFile(stream, buffer_size=BLOCK, pre_buffer=False, page_checksum_verification=True)
            for number in range(file.num_row_groups):
                group = file.metadata.row_group(number)
                if self.source.span and not (group.num_rows and _start_of(group) in range(*self.source.span)):
                    continue
                # Repeated long texts take little room in a dictionary, so a row counts as at least 512 bytes.
                n_rows = min(_MOST_ROWS, max(1, size // max(512, group.total_byte_size // max(1, group.num_rows))))
                yield from file.iter_batches(n_rows, [number], names, use_threads=False)

    def writer(self, file: Any, schema: Any) -> Any:
        return pq.ParquetWriter(file, schema, compression=self._codec, write_page_checksum=True)
